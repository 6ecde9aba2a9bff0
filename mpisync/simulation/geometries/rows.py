"""A rank's rows of a network, laid out for summing several at a time."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import AHEAD, GROUP
from mpisync.kernels.job import TILE
from mpisync.simulation.slices import aligned_zeros, padded

PIECE_EDGES = 2**20  # This many edges are laid out at a time, which bounds the working memory.

Reader = Callable[[range], NDArray[Any]]  # It reads some entries of the whole matrix.


class InterleavedRows:
    """The rows of a slice, sorted by length within each tile and interleaved in groups, as `NetworkData` describes.

    The layout of a tile depends on that tile alone, so the sums round alike on any number of ranks.
    """

    def __init__(self, indptr: NDArray[Any], real: np.dtype[Any]) -> None:
        self.count, tiles = len(indptr) - 1, -(-(len(indptr) - 1) // TILE)
        self._indptr = np.pad(indptr.astype(np.int64), (0, tiles * TILE - self.count), "edge")
        lengths = np.diff(self._indptr).reshape(tiles, TILE)
        self.places = np.argsort(-lengths, axis=1, kind="stable").astype(np.uint16)
        longest = np.take_along_axis(lengths, self.places[:, ::GROUP], axis=1)
        self.starts = np.concatenate([[0], np.cumsum(GROUP * longest.ravel())])
        # Unused slots point to a phasor that is always zero.
        self.sources = np.full(self.starts[-1] + AHEAD, 2 * padded(self.count), np.uint32)
        self.weights = np.zeros(self.starts[-1], real)  # The pages of uniform tiles are never touched.
        self.uniform = np.zeros(tiles, bool)
        self.factors = aligned_zeros((tiles, TILE), real)
        self.strengths, self.net_weights = aligned_zeros((2, tiles * TILE), real)

    def pieces(self) -> Iterator[tuple[slice, range]]:
        """Yield consecutive tiles with their entries, a bounded number of edges at a time."""
        edges, start = self._indptr[::TILE], 0
        while start < len(self.uniform):
            stop = max(int(np.searchsorted(edges, edges[start] + PIECE_EDGES, "right")) - 1, start + 1)
            yield slice(start, stop), range(edges[start], edges[stop])
            start = stop

    def fill(self, read_nodes: Reader, read_weights: Reader, changing_rows: list[int]) -> None:
        """Store the sources and the weights. `read_nodes` gives the sources' places among this rank's phasors."""
        self.uniform[:] = True
        self.uniform[np.array(changing_rows, int) // TILE] = False
        for tiles, entries in self.pieces():
            rows, weights = slice(tiles.start * TILE, tiles.stop * TILE), read_weights(entries)
            firsts, lengths = self._indptr[rows] - entries.start, np.diff(self._indptr[rows.start : rows.stop + 1])
            owners = np.repeat(np.arange(len(lengths)), lengths)
            slots = (self._first_slots(tiles) - GROUP * firsts)[owners] + GROUP * np.arange(len(entries))
            self.sources[slots] = 2 * read_nodes(entries)
            self.strengths[rows] = np.bincount(owners, np.abs(weights), len(lengths))
            self.net_weights[rows] = np.bincount(owners, weights, len(lengths))

            leading = np.where(lengths > 0, np.append(weights, 0.0)[firsts], 0.0)
            self.uniform[tiles][owners[weights != leading[owners]] // TILE] = False
            self.factors[tiles] = np.where(self.uniform[tiles, np.newaxis], leading.reshape(-1, TILE), 1.0)
            if not self.uniform[tiles].all():
                self.weights[slots] = weights

    def reweigh(self, row: int, entry: int, weight: float) -> None:
        """Change one weight, in a row that `fill` was told is changing."""
        first = self._first_slots(slice(row // TILE, row // TILE + 1))[row % TILE]
        weights = self.weights[first::GROUP][: self._indptr[row + 1] - self._indptr[row]]
        weights[entry - self._indptr[row]] = weight
        self.strengths[row], self.net_weights[row] = math.fsum(np.abs(weights)), math.fsum(weights)

    def _first_slots(self, tiles: slice) -> NDArray[np.int64]:
        """Return where each row of these tiles has its first edge. The others follow at intervals of GROUP."""
        ranks = np.argsort(self.places[tiles], axis=1) + TILE * np.arange(tiles.start, tiles.stop)[:, np.newaxis]
        return (self.starts[ranks // GROUP] + ranks % GROUP).ravel()
