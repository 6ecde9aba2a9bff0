"""A network as it was read, and the limits on its size."""

import os
from dataclasses import dataclass
from typing import BinaryIO

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError
from mpisync.inputs.labels import Labels
from mpisync.inputs.oscillators import OscillatorTable
from mpisync.machine.memory import in_units, node_memory

# Both directions of every edge, and the nodes, are counted in 32 bits.
MAX_EDGES = 10**9
MAX_NODES = 10**9

# At the peak of reading a network and building its matrix.
_BYTES_PER_EDGE = 90
_BYTES_PER_NODE = 60
_SAMPLES = 16
_SAMPLE_BYTES = 2**14


@dataclass(frozen=True)
class Links:
    """Each source acts on its target, and unless the links are directed the target acts back."""

    form: str  # such as "edge list"
    n: int
    labels: Labels | None  # in their order; a bare matrix has none
    sources: NDArray[np.int32]
    targets: NDArray[np.int32]
    weights: NDArray[np.float64]
    directed: bool | None = None  # None where network.directed decides
    is_matrix: bool = False  # then `directed` is true, and the entries show whether it is symmetric
    assumed: tuple[str, ...] = ()
    table: OscillatorTable | None = None  # the values that a case file has for its buses


def check_size(name: object, edges: int, nodes: int = 0, about: str = "") -> None:
    for count, limit, things in ((edges, MAX_EDGES, "edges"), (nodes, MAX_NODES, "nodes")):
        if count > limit:
            raise InputError(f"{name} has {about}{count:,} {things}, more than the limit of {limit:,}.")
    needed, (host, free) = edges * _BYTES_PER_EDGE + nodes * _BYTES_PER_NODE, node_memory()
    if needed > free:
        size = f"{edges:,} edges" + (f" and {nodes:,} nodes" if nodes else "")
        raise InputError(
            f"{name} has {about}{size}, and reading it needs {in_units(needed)} of memory on {host}, which has "
            f"{in_units(free)} free. Give the first rank a node with more memory."
        )


def estimate_lines(stream: BinaryIO) -> int:
    """From samples spread over the file, so that one that is too large is refused without being read."""
    size = os.fstat(stream.fileno()).st_size
    samples = b"".join(os.pread(stream.fileno(), _SAMPLE_BYTES, size * part // _SAMPLES) for part in range(_SAMPLES))
    return max(samples.count(b"\n"), samples.count(b"\r")) * size // max(len(samples), 1)
