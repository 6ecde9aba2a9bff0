"""A Fourier transform there and back, shared by the ranks: each holds some rows of a `Grid`, then some columns."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import TWIDDLE
from mpisync.machine.parallel import Team
from mpisync.simulation.geometries.grid import Grid
from mpisync.simulation.geometries.transfer import Transfer
from mpisync.simulation.slices import aligned_zeros, padded

Block = NDArray[np.complexfloating[Any, Any]]
Visit = Callable[[int, Block], None]  # is given a block, and its number among this rank's
Compiled = Callable[[str, int], None]  # runs an entry point of `kernels.geometries.convolution` on a request


class Transform:
    """Only the first `held` rows are given and wanted back; the others are zero."""

    def __init__(self, grid: Grid, held: int, team: Team, real: np.dtype[Any], compiled: Compiled) -> None:
        from scipy import fft  # slow to import, and wanted by few runs

        self._grid, self._held, self._compiled, self._fft = grid, held, compiled, fft
        rows = [grid.row_blocks(held, rank, team.size) for rank in range(team.size)]
        columns = [grid.column_blocks(rank, team.size) for rank in range(team.size)]
        self.row_ranges, self.rows = _blocks(rows[team.rank]), [range(part.start, part.stop) for part in rows]

        own_rows, own_columns, kind = rows[team.rank], columns[team.rank], np.result_type(real, np.complex64)
        by_columns = _matrix(grid.rows, own_columns.stop - own_columns.start, kind)
        by_rows = by_columns if team.size == 1 else _matrix(own_rows.stop - own_rows.start, grid.columns, kind)
        self._row_blocks = [
            by_rows[_within(own_rows, part), : grid.columns].reshape(len(part), *grid.shape[1:])
            for part in self.row_ranges
        ]
        self._column_blocks = [by_columns[:, _within(own_columns, part)] for part in _blocks(own_columns)]
        self._twiddles = [
            np.array([(block.ctypes.data, by_rows.shape[1], part.start, *block.shape, turn) for turn in turns], TWIDDLE)
            for turns in [(-1 / grid.lengths[0], 1 / grid.lengths[0])] * grid.is_ring
            for block, part in zip(self._row_blocks, self.row_ranges, strict=True)
        ]
        self._transposition = _Transposition(team, rows, columns, by_rows, by_columns) if team.size > 1 else None

    def run(self, load: Visit, filter_waves: Visit, store: Visit) -> None:
        """`load` and `store` visit the blocks of rows. In between, `filter_waves` visits the spectrum, in any order."""
        if not self._grid.is_ring:
            self._rows_first(load, filter_waves, store)
        elif self._grid.rows > 1:
            self._folded(load, filter_waves, store)
        else:
            for index, block in enumerate(self._row_blocks):
                load(index, block)
                self._there_and_back(index, block, 1, filter_waves)
                store(index, block)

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
        """One long transform is that of the columns, a twiddle, and that of the rows (Bailey 1990)."""
        for index, block in enumerate(self._row_blocks):
            load(index, block)
        self._along_columns(self._there)
        for index, (block, twiddles) in enumerate(zip(self._row_blocks, self._twiddles, strict=True)):
            self._compiled("twiddle", twiddles.ctypes.data)
            self._there_and_back(index, block, 1, filter_waves)
            self._compiled("twiddle", twiddles.ctypes.data + TWIDDLE.itemsize)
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
        """Without dividing by the length."""
        _put(block, self._fft.ifft(block, axis=axis, norm="forward", overwrite_x=True, workers=1))

    def _to_columns(self) -> None:
        if self._transposition:
            for part, box in self._transposition.parts:
                box[:] = part
            self._compiled("transfer", self._transposition.there.address)

    def _to_rows(self) -> None:
        if self._transposition:
            self._compiled("transfer", self._transposition.back.address)
            for part, box in self._transposition.parts:
                part[:] = box


class _Transposition:
    """A rank's rows are cut into `parts`, one for each rank. Each has a box, laid out as that rank's columns are."""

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
        self.there, self.back = Transfer(with_columns, with_rows), Transfer(with_rows, with_columns)


def _matrix(rows: int, columns: int, kind: np.dtype[Any]) -> Block:
    """Rows a power of two apart would all fall into the same few cache sets."""
    return aligned_zeros((rows, padded(columns) + 4 * bool(columns)), kind)


def _blocks(starts: range) -> list[range]:
    return [range(start, min(start + starts.step, starts.stop)) for start in starts]


def _within(whole: range, part: range) -> slice:
    return slice(part.start - whole.start, part.stop - whole.start)


def _put(block: Block, transformed: Block) -> None:
    """SciPy works in place, but does not promise to."""
    if not np.may_share_memory(block, transformed):
        block[:] = transformed
