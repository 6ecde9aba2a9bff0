"""A Fourier transform that the ranks share: each holds some rows of a `Grid`, then some columns."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.kernels.geometries.records import Twiddle
from mpisync.kernels.job import OK, Job
from mpisync.kernels.library import Recipe, load_library
from mpisync.kernels.records import Record
from mpisync.machine.parallel import Team
from mpisync.simulation.geometries.grid import Grid
from mpisync.simulation.geometries.transfer import transfer_of
from mpisync.simulation.slices import aligned_zeros, padded

Block = NDArray[np.complexfloating[Any, Any]]
Visit = Callable[[int, Block], None]  # It is given a block's number among this rank's, and the block.
Compiled = Callable[[str, Record], None]  # It runs an entry point of `kernels.geometries.convolution` on a request.


def transform_recipe(precision: str) -> Recipe:
    return Recipe("geometries.convolution", precision)


def run_compiled(precision: str, job: Job, name: str, request: Record) -> None:
    if load_library(transform_recipe(precision))[name](request, job) != OK:
        raise RunError("an exchange over MPI failed. Check the network and the other ranks, then use --resume")


class Transform:
    """The transform of a grid of which only the first `held` rows are given and wanted back. The others are zero."""

    def __init__(self, grid: Grid, held: int, team: Team, real: np.dtype[Any], compiled: Compiled) -> None:
        from scipy import fft  # It is slow to import, and few runs need it.

        self._grid, self._held, self._compiled, self._fft = grid, held, compiled, fft
        rows = [grid.row_blocks(held, rank, team.size) for rank in range(team.size)]
        columns = [grid.column_blocks(rank, team.size) for rank in range(team.size)]
        self.row_ranges, self.rows = _blocks(rows[team.rank]), [range(part.start, part.stop) for part in rows]
        self._is_folded = grid.is_ring and grid.rows > 1
        parts, size = (columns, grid.rows) if self._is_folded else (rows, grid.columns)
        self.waves = [range(part.start * size, part.stop * size) for part in parts]  # Each rank's `spectrum` has these.

        own_rows, own_columns, kind = rows[team.rank], columns[team.rank], np.result_type(real, np.complex64)
        by_columns = _matrix(grid.rows, own_columns.stop - own_columns.start, kind)
        by_rows = by_columns if team.size == 1 else _matrix(own_rows.stop - own_rows.start, grid.columns, kind)
        self._row_blocks = [
            by_rows[_within(own_rows, part), : grid.columns].reshape(len(part), *grid.shape[1:])
            for part in self.row_ranges
        ]
        self._column_blocks = [by_columns[:, _within(own_columns, part)] for part in _blocks(own_columns)]
        self._twiddles = [
            [_twiddle(block, by_rows.shape[1], part.start, turn) for turn in turns]
            for turns in [(-1 / grid.lengths[0], 1 / grid.lengths[0])] * grid.is_ring
            for block, part in zip(self._row_blocks, self.row_ranges, strict=True)
        ]
        self._transposition = _Transposition(team, rows, columns, by_rows, by_columns) if team.size > 1 else None

    def run(self, load: Visit, filter_waves: Visit, store: Visit) -> None:
        """Transform there and back. `load` and `store` visit the rows, and `filter_waves` the spectrum in between."""
        if not self._grid.is_ring:
            self._rows_first(load, filter_waves, store)
        elif self._is_folded:
            self._folded(load, filter_waves, store)
        else:
            for index, block in enumerate(self._row_blocks):
                load(index, block)
                self._there_and_back(index, block, 1, filter_waves)
                store(index, block)

    def spectrum(self, load: Visit) -> Iterator[Block]:
        """Transform a grid that is held whole, and yield this rank's `waves` in blocks, in the order of NumPy's FFT."""
        for index, block in enumerate(self._row_blocks):
            load(index, block)
        if self._grid.rows > 1:
            self._along_columns(self._there)
        for index, block in enumerate(self._row_blocks):
            if self._is_folded:
                self._compiled("twiddle", self._twiddles[index][0])
            for axis in range(1, block.ndim):
                self._there(block, axis)
        if self._is_folded:  # The waves of a folded ring are numbered down the columns.
            self._to_columns()
        yield from (block.T for block in self._column_blocks) if self._is_folded else self._row_blocks

    def _rows_first(self, load: Visit, filter_waves: Visit, store: Visit) -> None:
        axes = range(1, len(self._grid.shape))
        for index, block in enumerate(self._row_blocks):
            load(index, block)
            for axis in axes:
                self._there(block, axis)
        self._to_columns()
        for index, block in enumerate(self._column_blocks):
            block[self._held :] = 0
            self._there_and_back(index, block, 0, filter_waves)
        self._to_rows()
        for index, block in enumerate(self._row_blocks):
            for axis in axes:
                self._back(block, axis)
            store(index, block)

    def _folded(self, load: Visit, filter_waves: Visit, store: Visit) -> None:
        """Do one long transform as transforms of the columns, a twiddle, and transforms of the rows (Bailey 1990)."""
        for index, block in enumerate(self._row_blocks):
            load(index, block)
        self._along_columns(self._there)
        for index, (block, twiddles) in enumerate(zip(self._row_blocks, self._twiddles, strict=True)):
            self._compiled("twiddle", twiddles[0])
            self._there_and_back(index, block, 1, filter_waves)
            self._compiled("twiddle", twiddles[1])
        self._along_columns(self._back)
        for index, block in enumerate(self._row_blocks):
            store(index, block)

    def _along_columns(self, transform: Callable[[Block, int], None]) -> None:
        self._to_columns()
        for block in self._column_blocks:
            transform(block, 0)
        self._to_rows()

    def _there_and_back(self, index: int, block: Block, axis: int, filter_waves: Visit) -> None:
        self._there(block, axis)
        filter_waves(index, block)
        self._back(block, axis)

    def _there(self, block: Block, axis: int) -> None:
        _put(block, self._fft.fft(block, axis=axis, overwrite_x=True, workers=1))

    def _back(self, block: Block, axis: int) -> None:
        """Transform back, without dividing by the length."""
        _put(block, self._fft.ifft(block, axis=axis, norm="forward", overwrite_x=True, workers=1))

    def _to_columns(self) -> None:
        if self._transposition:
            for part, box in self._transposition.parts:
                box[:] = part
            self._compiled("transfer", self._transposition.there)

    def _to_rows(self) -> None:
        if self._transposition:
            self._compiled("transfer", self._transposition.back)
            for part, box in self._transposition.parts:
                part[:] = box


class _Transposition:
    """The exchange between rows and columns.

    A rank's rows are cut into one part for each rank. Each part has a buffer in the layout of that rank's columns.
    """

    def __init__(
        self, team: Team, rows: Sequence[range], columns: Sequence[range], by_rows: Block, by_columns: Block
    ) -> None:
        places = [by_columns[part.start : part.stop] for part in rows]
        widths = [part.stop - part.start for part in columns]
        boxes = [
            places[rank] if rank == team.rank else _matrix(len(by_rows), width, by_rows.dtype)
            for rank, width in enumerate(widths)
        ]
        self.parts = [
            (by_rows[:, part.start : part.stop], box[:, :width])
            for part, box, width in zip(columns, boxes, widths, strict=True)
        ]
        others = [(team.rank + shift) % team.size for shift in range(1, team.size)]
        with_columns, with_rows = ([(rank, arrays[rank]) for rank in others] for arrays in (places, boxes))
        self.there, self.back = transfer_of(with_columns, with_rows), transfer_of(with_rows, with_columns)


def _twiddle(block: Block, pitch: int, first_row: int, turn: float) -> Twiddle:
    rows, columns = block.shape
    return Twiddle(block=block.ctypes.data, pitch=pitch, first_row=first_row, rows=rows, columns=columns, turn=turn)


def _matrix(rows: int, columns: int, kind: np.dtype[Any]) -> Block:
    """Return a padded matrix. Rows a power of two apart would all fall into the same few sets of the cache."""
    return aligned_zeros((rows, padded(columns) + 4 * bool(columns)), kind)


def _blocks(starts: range) -> list[range]:
    return [range(start, min(start + starts.step, starts.stop)) for start in starts]


def _within(whole: range, part: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _put(block: Block, transformed: Block) -> None:
    """Copy a result back into its block, unless SciPy has worked in place, which it does but does not promise."""
    if not np.may_share_memory(block, transformed):
        block[:] = transformed
