"""From the links that were read to one normalised matrix, with a record of all that was done to them."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from mpisync.errors import InputError, warn
from mpisync.inputs.files import quoted
from mpisync.inputs.labels import Labels
from mpisync.inputs.links import Links
from mpisync.networks.components import component_sizes
from mpisync.networks.graph import Facts, Graph, entry_rows, row_sums


def assemble(name: str, links: Links, labels: Labels, directed: bool | None, normalize: str) -> Graph:
    """The links must count their nodes as `labels` does. `directed` and `normalize` are the keys of [network]."""
    n, sources, targets, values = len(labels), links.sources, links.targets, links.weights
    is_directed = bool(directed) if links.directed is None else links.directed
    is_doubled = links.directed is None and not is_directed and _gives_both_directions(name, links, n)
    if is_doubled:
        once = sources <= targets
        sources, targets, values = sources[once], targets[once], values[once]
    if not is_directed:
        sources, targets = np.minimum(sources, targets), np.maximum(sources, targets)
    weights = csr_array((values, (targets, sources)), (n, n))
    parallel, pairs = len(values) - weights.nnz, weights.nnz
    weights.eliminate_zeros()
    loops, negative = np.count_nonzero(weights.diagonal()), np.count_nonzero(weights.data < 0)
    edges, weightless = weights.nnz - loops, pairs - weights.nnz
    if not is_directed:
        weights = _mirrored(weights, has_loops=bool(loops))
    elif links.is_matrix and _is_symmetric(weights):
        is_directed, edges, negative = False, edges // 2, (negative + np.count_nonzero(weights.diagonal() < 0)) // 2
    if directed is not None and directed != is_directed:
        kind = "directed" if is_directed else "undirected"
        warn(f"network.directed applies to edge lists only. {name} is {kind}, and was taken as it is.")

    sizes = component_sizes(weights)
    divisors = _normalize(name, weights, labels, normalize)
    facts: Facts = {
        "format": links.form,
        "nodes": n,
        "edges": int(edges),
        "directed": is_directed,
        "both_directions_taken_once": is_doubled,
        "parallel_lines": parallel,
        "self_loops": int(loops),
        "negative_weights": int(negative),
        "zero_weights": weightless,
        "components": len(sizes),
        "isolated_nodes": int(np.count_nonzero(sizes == 1)),
        "normalize": normalize,
        "assumed": "; ".join(links.assumed),
    }
    if normalize != "degree":
        facts["divisor"] = float(divisors[0])
    return Graph(labels, weights, divisors, facts)


def _gives_both_directions(name: str, links: Links, n: int) -> bool:
    """True if every line is listed from each end with the same weight. Warns if that is nearly so."""
    halves = links.sources < links.targets, links.sources > links.targets
    fewer, more = sorted(map(np.count_nonzero, halves))
    if 2 * fewer <= more:
        return False
    keys = np.minimum(links.sources, links.targets).astype(np.int64) * n + np.maximum(links.sources, links.targets)
    forth, back = (np.sort(keys[half]) for half in halves)
    if np.array_equal(forth, back):
        there, here = (np.bincount(np.searchsorted(forth, keys[half]), links.weights[half]) for half in halves)
        if np.allclose(there, here, rtol=1e-12, atol=0):
            return True
        doubt = "gives every edge in both directions, but with other weights"
    elif 2 * np.count_nonzero(back[np.searchsorted(back, forth).clip(max=len(back) - 1)] == forth) > more:
        doubt = "gives most edges in both directions, but not all"
    else:
        return False
    warn(f"{name} {doubt}, so they were added as parallel lines. If the network is directed, set network.directed.")
    return False


def _mirrored(lower: csr_array, has_loops: bool) -> csr_array:
    if has_loops:  # they lie in both triangles, and act once
        lower.data[lower.indices == entry_rows(lower)] /= 2
    return csr_array(lower + lower.T)


def _is_symmetric(weights: csr_array) -> bool:
    transpose = csr_array(weights.T)
    return all(
        np.array_equal(getattr(weights, part), getattr(transpose, part)) for part in ("indptr", "indices", "data")
    )


def _normalize(name: str, weights: csr_array, labels: Labels, normalize: str) -> NDArray[np.float64]:
    """Divide in place, and return each row's divisor."""
    n = len(labels)
    with np.errstate(over="ignore", invalid="ignore"):
        if not np.isfinite(np.abs(weights.data).sum()):
            raise InputError(f"the weights of {name} are too large to be added. Rescale them.")
    if normalize == "degree":
        divisors = np.where(np.diff(weights.indptr), row_sums(weights), 1.0)
        for row in np.flatnonzero(divisors <= 1e-12 * row_sums(weights, np.abs(weights.data)))[:1]:
            raise InputError(
                f'network.normalize = "degree" needs a positive sum of weights, but that of node '
                f"{quoted(str(labels[row]))} is {divisors[row]:g}. Choose another normalisation."
            )
        weights.data /= np.repeat(divisors, np.diff(weights.indptr))
        return divisors
    divisor = {"none": 1.0, "n": float(n), "mean-degree": weights.data.sum() / n if weights.nnz else 1.0}[normalize]
    if normalize == "mean-degree" and divisor <= 1e-12 * np.abs(weights.data).sum() / n:
        raise InputError(
            f'network.normalize = "mean-degree" needs a positive mean sum of weights, but that of {name} is '
            f"{divisor:g}. Choose another normalisation."
        )
    weights.data /= divisor
    return np.broadcast_to(divisor, n)
