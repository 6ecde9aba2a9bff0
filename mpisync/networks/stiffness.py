"""How fast a network can oscillate or relax, which limits the step."""

import hashlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import csr_array

from mpisync.networks.events import ResolvedEvent
from mpisync.networks.graph import Graph, entry_rows, row_sums

_MOST_ITERATIONS = 30
_CLOSE_ENOUGH = 1.02


class Stiffness(NamedTuple):
    """Bounds for a coupling K = 1. They hold in any state, and before and after each event."""

    oscillation: float  # on the eigenvalues of L/m among the nodes with inertia: the square of a frequency
    relaxation: float  # on those of L/γ among the nodes without: a rate


class Springs:
    """A graph's weights at their strongest during the run. One serves all points of a scan."""

    def __init__(self, graph: Graph, events: Sequence[ResolvedEvent] = ()) -> None:
        weights = graph.weights
        strengths = np.abs(weights.data)
        for line in (line for event in events for line in event.lines):
            strengths[line.entry] = max(strengths[line.entry], abs(line.weight))
        if graph.facts["self_loops"]:  # they do not depend on the phases
            strengths[weights.indices == entry_rows(weights)] = 0
        self._links = csr_array((strengths, weights.indices, weights.indptr), weights.shape)
        self._is_symmetric = not graph.directed and bool(np.ptp(graph.divisors) == 0)
        self._n, self._events = graph.n, events
        self._known: dict[bytes, float] = {}

    @property
    def largest_sum(self) -> float:
        """Of the weights on one node."""
        return float(self._links.sum(axis=1).max())

    def stiffness(self, inertia: ArrayLike, friction: ArrayLike) -> Stiffness:
        """`inertia` and `friction` are numbers, or have one value for each node."""
        return Stiffness(*map(self._bound, _largest_scales(self._n, inertia, friction, self._events)))

    def _bound(self, scale: NDArray[np.float64]) -> float:
        """Scales that differ only by a factor share one search, which takes seconds on a large graph."""
        if not scale.any():
            return 0.0
        shape = scale / scale.max()
        key = hashlib.sha256(shape.tobytes()).digest()
        if key not in self._known:
            self._known[key] = _largest_eigenvalue(self._links, shape, self._is_symmetric)
        return self._known[key] * float(scale.max())


def _largest_scales(
    n: int, inertia: ArrayLike, friction: ArrayLike, events: Sequence[ResolvedEvent]
) -> NDArray[np.float64]:
    """For each node 1/m, or if it has no inertia 1/γ, at their largest during the run."""
    values = {"inertia": np.full(n, inertia, np.float64), "friction": np.full(n, friction, np.float64)}

    def scales(nodes: slice) -> NDArray[np.float64]:
        mass = values["inertia"][nodes]
        divisors = np.stack([mass, np.where(mass > 0, 0, values["friction"][nodes])])
        return np.divide(1, divisors, out=np.zeros_like(divisors), where=divisors > 0)

    largest = scales(slice(None))
    for node, column, value in (change for event in events for change in event.nodes if change.column in values):
        values[column][node] = value
        largest[:, node] = np.maximum(largest[:, node], scales(slice(node, node + 1))[:, 0])
    return largest


def _largest_eigenvalue(links: csr_array, scale: NDArray[np.float64], is_symmetric: bool) -> float:
    """No Jacobian exceeds S(D + |W|) in any entry, and for x > 0 no eigenvalue of that exceeds max (S(D + |W|)x)/x.

    Power iteration lowers this bound, of Collatz and Wielandt, towards the largest eigenvalue.
    """
    if not links.data.any():
        return 0.0
    degrees = row_sums(links)
    moving = scale * degrees > 0
    if not moving.any():
        return 0.0
    # Dense graphs: no Laplacian exceeds that of the complete graph with the largest weight.
    bound = len(scale) * float(links.data.max() * scale.max()) if is_symmetric else np.inf
    vector = moving.astype(np.float64)
    for _ in range(_MOST_ITERATIONS):
        image = scale * (degrees * vector + (degrees if vector.min() == 1 else links @ vector))
        earlier, bound = bound, min(bound, float((image[moving] / vector[moving]).max()))
        # The largest diagonal entry is a lower bound, and otherwise slow progress shows that little is left.
        if bound <= _CLOSE_ENOUGH * (scale * degrees).max() or earlier <= bound * (1 + (_CLOSE_ENOUGH - 1) / 2):
            break
        vector = np.maximum(image / image.max(), 1e-100) * moving
    return bound
