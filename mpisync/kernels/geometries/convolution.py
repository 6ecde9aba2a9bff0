"""The compiled steps around the Fourier transforms of a long-range lattice, whose `exchange` is written in Python."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.elementary import cos_sin
from mpisync.kernels.geometries.parts import copy_vectors, deliver, interleaved, separated
from mpisync.kernels.geometries.records import ConvolutionData, ParcelList, Twiddle
from mpisync.kernels.job import OK, TILE_ROOM, Job
from mpisync.kernels.memory import load, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import convert, fma, lane_numbers, nearest_integer, width, zeros


def gather(data: ConvolutionData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    for word in range(2 * job.phasors.planes):
        row = 2 * (word // 2 * job.layout.replicas + replica) + word % 2
        copy_vectors(data.fields + (row * job.layout.pitch + start), job.geometry.local + word * TILE_ROOM, count)
    return OK


def strength(data: ConvolutionData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    copy_vectors((data.net_weights if signed else data.strengths) + start, out, count)
    return OK


def transfer(parcels: ParcelList, job: Job) -> int:
    return deliver(job.mpi, parcels)


def twiddle(request: Twiddle, job: Job) -> int:
    """Multiply a block by its twiddle factors. NumPy's complex product would round differently between processors."""
    for row in range(request.rows):
        numbers, k = request.block + 2 * row * request.pitch, float(request.first_row + row)
        lanes = convert(lane_numbers(zeros(numbers)), np.float64)
        for j in range(0, request.columns, width(numbers)):
            turns = (lanes + j) * k * request.turn
            cos, sin = cos_sin(convert(turns - nearest_integer(turns), numbers))
            x, y = separated(load(numbers, 2 * j), load(numbers, 2 * j + width(numbers)))
            store(numbers, 2 * j, interleaved(fma(x, cos, y * sin * -1.0), fma(y, cos, x * sin)))
    return OK


def entry_points() -> dict[str, Callable[..., int]]:
    return {"gather": gather, "strength": strength, "transfer": transfer, "twiddle": twiddle}
