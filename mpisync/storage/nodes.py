"""What a result says of its oscillators: their labels, their network and the lists that were given for them."""

from typing import TYPE_CHECKING, Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from mpisync.model.settings import Settings

if TYPE_CHECKING:
    from mpisync.networks.graph import Graph

MOST_STORED_ENTRIES = 10**6  # beyond it nobody draws the lines


class NodeNames(NamedTuple):
    datasets: dict[str, NDArray[Any]]
    facts: dict[str, Any]

    @property
    def bytes(self) -> int:
        return sum(values.nbytes + 2**12 for values in self.datasets.values())

    def write(self, file: h5py.File, prefixes: list[str]) -> None:
        """Once, and linked into every other point."""
        first = file[prefixes[0]]
        for name, values in self.datasets.items():
            first[name] = values
            # netCDF cannot follow a link to another point's dimension.
            scale = {"final/id": "oscillator", "probes/id": "probes/probe"}.get(name)
            if len(prefixes) == 1 and scale and scale in first:
                first[name].dims[0].attach_scale(first[scale])
        if self.facts:
            first.require_group("network").attrs.update(self.facts)
        linked = [name for name in ("final/id", "probes/id", "network", "given") if name in first]
        for prefix in prefixes[1:]:
            for name in linked:
                file[prefix + name] = first[name]


def node_names(
    settings: Settings, labels: NDArray[Any] | None, graph: "Graph | None", probes: tuple[int, ...]
) -> NodeNames:
    datasets = {} if labels is None else {"final/id": _storable(labels)}
    lists = {
        "omega": settings.frequencies.values,
        "theta": settings.initial.theta,
        "velocity": settings.initial.velocity,
    }
    for name, given in lists.items():
        if given and isinstance(given.written(), str):  # too long for the stored run file
            datasets[f"given/{name}"] = given.data
    if probes:
        datasets["probes/id"] = np.array(probes) if labels is None else datasets["final/id"][list(probes)]
    if graph and graph.weights.nnz <= MOST_STORED_ENTRIES:
        entries = graph.weights.tocoo()
        datasets |= {"network/source": entries.col, "network/target": entries.row, "network/weight": entries.data}
    return NodeNames(datasets, dict(graph.facts) if graph else {})


def same_labels(stored: NDArray[Any], labels: NDArray[Any]) -> bool:
    return bool(stored.tolist() == _storable(labels).tolist())


def _storable(labels: NDArray[Any]) -> NDArray[Any]:
    if labels.dtype.kind != "U":
        return labels
    encoded = np.char.encode(labels, "utf-8", "backslashreplace")
    return encoded.astype(h5py.string_dtype("utf-8", max(encoded.itemsize, 1)))
