"""The mean phases of many records. NumPy's arctangent is scalar on most processors, and differs between them."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.elementary import arctangent
from mpisync.kernels.job import OK
from mpisync.kernels.memory import load, load_one, pointer_to, store
from mpisync.kernels.simd import Record, width


def angles(job: Record) -> int:
    """Of the `job.count` points with x at `job.cos` and y at `job.sin`, to `job.out`."""
    x, y = pointer_to(job.cos, 0, np.float64), pointer_to(job.sin, 0, np.float64)
    out, whole = pointer_to(job.out, 0, np.float64), job.count - job.count % width(x)
    for i in range(0, whole, width(x)):
        store(out, i, arctangent(load(y, i), load(x, i)))
    for i in range(whole, job.count):
        store(out, i, arctangent(load_one(y, i), load_one(x, i)))
    return OK


def entry_points() -> dict[str, Callable[[Record], int]]:
    return {"angles": angles}
