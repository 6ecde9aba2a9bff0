"""The compiled steps around the Fourier transforms of a long-range lattice. Its `exchange` is Python's."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.elementary import cos_sin
from mpisync.kernels.geometries.parts import carry_out, copy_vectors, interleaved, record_reader, separated
from mpisync.kernels.geometries.records import CONVOLUTION, TWIDDLE
from mpisync.kernels.job import OK, TILE_ROOM
from mpisync.kernels.memory import load, pointer_to, store
from mpisync.kernels.simd import Record, convert, fma, lane_numbers, nearest_integer, width, zeros
from mpisync.kernels.tiles import REALS

convolution_at, twiddle_at = record_reader(CONVOLUTION), record_reader(TWIDDLE)


def entry_points(precision: str) -> dict[str, Callable[[Record], int]]:
    real = REALS[precision]

    def gather(job: Record) -> int:
        fields = convolution_at(job.geometry.data).fields
        for word in range(2 * job.local_orders):
            row = 2 * (word // 2 * job.replicas + job.tile.replica) + word % 2
            source = pointer_to(fields, row * job.row + job.tile.start, real)
            copy_vectors(source, pointer_to(job.local, word * TILE_ROOM, real), job.tile.count)
        return OK

    def strength(job: Record) -> int:
        strengths = pointer_to(convolution_at(job.geometry.data).strengths, job.tile.start, real)
        copy_vectors(strengths, pointer_to(job.out, 0, real), job.tile.count)
        return OK

    def transfer(job: Record) -> int:
        return carry_out(job, convolution_at(job.geometry.data).request)

    def twiddle(job: Record) -> int:
        """NumPy's complex product would round differently from one processor to the next."""
        request = twiddle_at(convolution_at(job.geometry.data).request)
        for row in range(request.rows):
            numbers, k = pointer_to(request.block, 2 * row * request.pitch, real), float(request.first_row + row)
            lanes = convert(lane_numbers(zeros(numbers)), np.float64)
            for j in range(0, request.columns, width(numbers)):
                turns = (lanes + j) * k * request.turn
                cos, sin = cos_sin(convert(turns - nearest_integer(turns), real))
                x, y = separated(load(numbers, 2 * j), load(numbers, 2 * j + width(numbers)))
                store(numbers, 2 * j, interleaved(fma(x, cos, y * sin * -1.0), fma(y, cos, x * sin)))
        return OK

    return {"gather": gather, "strength": strength, "transfer": transfer, "twiddle": twiddle}
