"""The periodic array in which a lattice is convolved, seen as a matrix and cut into blocks.

The blocks do not depend on the number of ranks, and each rank gets whole blocks. The transforms therefore round alike
on any number of ranks.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpisync.model.lattice import Lattice, distance

LONGEST_ROW = 2**14  # A longer ring is folded into a matrix.
FEWEST_ROWS = 16  # A ring that cannot be folded into this many rows is padded.
BLOCK = 2**14  # A block has about this many numbers, so that it fits in a core's own cache.
LEAST_COLUMNS = 16  # A block has at least this many columns, so that it uses whole cache lines.


@dataclass(frozen=True)
class Grid:
    lattice: Lattice
    lengths: tuple[int, ...]  # The periodic array has these lengths along the lattice's sides.
    shape: tuple[int, ...]  # This is the same array as a number of rows, and then the axes within a row.
    filled: tuple[int, ...]  # The sites fill this part of `shape`.

    @classmethod
    def of(cls, lattice: Lattice) -> "Grid":
        """Return a lattice's grid. An open lattice is padded with zeros, which keep its images out of its reach."""
        sides = lengths = lattice.sides
        if not lattice.periodic:
            reaches = (moves.stop - 1 for moves in lattice.displacements)
            lengths = tuple(smooth_length(side + reach) for side, reach in zip(sides, reaches, strict=True))
        if len(sides) > 1:
            return cls(lattice, lengths, lengths, sides)
        if lengths[0] <= LONGEST_ROW:
            return cls(lattice, lengths, (1, *lengths), (1, *sides))
        if _middle_divisor(lengths[0]) < FEWEST_ROWS:
            lengths = (smooth_length(2 * sides[0] - 1),)
        rows = _middle_divisor(lengths[0])
        return cls(lattice, lengths, (rows, lengths[0] // rows), (rows, lengths[0] // rows))

    @classmethod
    def unpadded(cls, lattice: Lattice) -> "Grid":
        """Return the grid of exactly the lattice's size, whose transform has the lattice's own wave vectors."""
        shape = lattice.sides
        if len(shape) == 1:
            rows = _middle_divisor(lattice.n) if lattice.n > LONGEST_ROW else 1
            shape = rows, lattice.n // rows
        return cls(lattice, lattice.sides, shape, shape)

    @property
    def is_ring(self) -> bool:
        return len(self.lengths) == 1

    @property
    def rows(self) -> int:
        return self.shape[0]

    @property
    def columns(self) -> int:
        return math.prod(self.shape[1:])

    def row_blocks(self, rows: int, rank: int, ranks: int) -> range:
        """Return the rows at which a rank's blocks begin, when the ranks share the first `rows`."""
        least = 4 if len(self.shape) == 2 else 1  # SciPy transforms several lines at once.
        return _share(rows, max(BLOCK // self.columns // least, 1) * least, rank, ranks)

    def column_blocks(self, rank: int, ranks: int) -> range:
        return _share(self.columns, max(BLOCK // self.rows // LEAST_COLUMNS, 1) * LEAST_COLUMNS, rank, ranks)

    def largest_share(self, ranks: int) -> int:
        """Return how many places one rank's rows have at most."""
        rows = self.row_blocks(self.rows, ranks - 1, ranks)
        return min(self.rows, rows.stop - rows.start + rows.step) * self.columns

    def distances(self, rows: range) -> NDArray[np.float64]:
        """Return the distance of each place in these rows from the origin, or 0 if no two sites lie that far apart."""
        places = np.unravel_index(np.arange(rows.start * self.columns, rows.stop * self.columns), self.lengths)
        gaps, possible = [], np.ones(len(places[0]), bool)
        for place, length, side in zip(places, self.lengths, self.lattice.sides, strict=True):
            gap = np.minimum(place, length - place)
            possible &= gap < side
            gaps.append(np.minimum(gap, side - gap) if self.lattice.periodic else gap)
        return (distance(gaps) * possible).reshape(len(rows), *self.shape[1:])


def smooth_length(least: int) -> int:
    """Return the next length with no prime factor above 5. SciPy's own choice may change, and the bits with it."""
    odd = (3**i * 5**j for i in range(least.bit_length()) for j in range(least.bit_length() // 2 + 1))
    return min(part << ((least - 1) // part).bit_length() for part in odd)


def _middle_divisor(length: int) -> int:
    return next(rows for rows in range(math.isqrt(length), 0, -1) if length % rows == 0)


def _share(count: int, size: int, rank: int, ranks: int) -> range:
    blocks = -(-count // size)
    start, stop = (min(count, blocks * part // ranks * size) for part in (rank, rank + 1))
    return range(start, stop, size)
