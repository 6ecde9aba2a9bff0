"""A rank's part of a network: its own rows, and a halo of the other ranks' nodes that act on them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from mpisync.kernels.geometries.records import NetworkData, ReplicaBlock
from mpisync.kernels.job import TILE
from mpisync.machine.parallel import Team
from mpisync.simulation.fast_paths import block_size
from mpisync.simulation.geometries.base import Geometry
from mpisync.simulation.geometries.halo import make_halo
from mpisync.simulation.geometries.rows import PIECE_EDGES, InterleavedRows, Reader
from mpisync.simulation.point import PointPlan
from mpisync.simulation.slices import aligned_zeros, padded
from mpisync.simulation.tables import Tables
from mpisync.storage.datasets import state_dtype

if TYPE_CHECKING:
    from mpisync.networks.events import LineChange

NEAR_BYTES = 2**19  # Phasors within this distance of each other stay in a core's own cache.


class NetworkGeometry(Geometry):
    module = "network"

    def __init__(self, point: PointPlan, tables: Tables, team: Team, replicas: int) -> None:
        super().__init__(point, tables, team, replicas)
        read_indptr, read_indices, read_weights = (_reader(tables, name) for name in ("indptr", "indices", "weights"))
        own = self.rotors
        self._rows = rows = InterleavedRows(read_indptr(range(own.start, own.stop + 1)), self.real)
        sources = (read_indices(entries) for _, entries in rows.pieces())
        halo, places = make_halo(team, self.slices, sources, self.planes, self.real)
        changing = [line.row - own.start for event in point.events for line in event.lines if line.row in own]
        rows.fill(lambda entries: places[read_indices(entries)], read_weights, changing)

        self.data = NetworkData(halo=halo, distant=self._is_scattered())
        self.data.update(sums=aligned_zeros((TILE, 2), self.real))
        names = ("places", "starts", "sources", "weights", "uniform", "factors", "strengths", "net_weights")
        self.data.update(**{name: getattr(rows, name) for name in names})
        if size := block_size(point, replicas, team.size):
            self.data.block = self._make_block(size, point.local_planes)

    @classmethod
    def bytes_needed(cls, point: PointPlan, ranks: int, replicas: int) -> int:
        itemsize, rows = state_dtype(point.settings).itemsize, -(-point.n // ranks) + TILE
        edges = -(-point.edges // ranks)
        halo = min(edges, max(point.n - rows, 0))
        phasors = 2 * itemsize * point.local_planes * replicas * (rows + 2 * halo)
        working = 64 * min(edges, PIECE_EDGES) + 4 * (rows + halo)
        phasors += 2 * itemsize * (2 * point.local_planes + 1) * block_size(point, replicas, ranks) * rows
        return phasors + rows * (12 + 3 * itemsize) + edges * (4 + itemsize) + working

    def reweigh(self, lines: Sequence["LineChange"]) -> None:
        for line in lines:
            if line.row in self.rotors:
                self._rows.reweigh(line.row - self.rotors.start, line.entry, line.weight)

    def _make_block(self, size: int, planes: int) -> ReplicaBlock:
        pitch = padded(len(self.rotors))
        members, rows = np.zeros((2, size), np.int64)
        return ReplicaBlock(
            members=members,
            rows=rows,
            phasors=aligned_zeros((planes, pitch + 1, 2, size), self.real),
            plane=(pitch + 1) * 2 * size,
            sums=aligned_zeros((min(pitch, TILE), 2, size), self.real, 2048),
            fields=aligned_zeros((planes, 2, size, pitch), self.real, 3072),
        )

    def _is_scattered(self) -> bool:
        """Return whether prefetching pays, which it does if the first tiles' sources alone overflow the cache."""
        starts, line = self._rows.starts, 64 // self.real.itemsize
        sample = self._rows.sources[: min(starts[-1], 2**16)]
        lines = len(np.unique(sample // line))
        return 64 * lines > NEAR_BYTES and 4 * lines > len(sample)


def _reader(tables: Tables, name: str) -> Reader:
    """Return a reader that remembers its last answer, since a small network's sources are asked for twice."""
    return lru_cache(1)(lambda part: tables[f"network/{name}"].read(range(1), part)[0])
