"""Random numbers for frequencies and initial states, always in double precision."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.job import BLOCK, OK, TILE
from mpisync.kernels.memory import pointer_to
from mpisync.kernels.noise import fill_bits, fill_normals
from mpisync.kernels.simd import Record


def normals(job: Record) -> int:
    """Fill `job.replicas` rows of `job.out` for the `job.count` rotors from `job.first`, rounded up to blocks."""
    bits = pointer_to(job.bits, 0, np.int64)
    for row in range(job.replicas):
        replica = job.first_replica + row
        for start in range(0, job.count, TILE):
            count = min(TILE, job.count - start)
            fill_bits(bits, count, job.seed, job.purpose, replica, job.step, job.first + start)
            fill_normals(pointer_to(job.out, row * job.out_row + start, np.float64), count, job.bits, np.float64)
    return OK


def uniforms(job: Record) -> int:
    """Likewise in (0, 1), with 52 bits. A word is needed for each rotor, so a block takes those of two steps."""
    bits = pointer_to(job.bits, 0, np.int64)
    for row in range(job.replicas):
        replica = job.first_replica + row
        out = pointer_to(job.out, row * job.out_row, np.float64)
        for start in range(0, job.count, BLOCK):
            for half in range(2):
                fill_bits(bits, BLOCK, job.seed, job.purpose, replica, 2 * job.step + half, job.first + start)
                for i in range(BLOCK // 2):
                    out[start + half * (BLOCK // 2) + i] = (((bits[i] >> 12) & (2**52 - 1)) + 0.5) * 2.0**-52
    return OK


def entry_points() -> dict[str, Callable[[Record], int]]:
    return {"normals": normals, "uniforms": uniforms}
