"""How rotors are dealt to the ranks, and how a rank lays them out in memory."""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpisync.kernels.job import PADDING, TERMS, TILE
from mpisync.kernels.target import target
from mpisync.simulation.point import PointPlan
from mpisync.storage.layout import state_dtype

_NO_BYTES = ctypes.c_char * 0


class Limits(NamedTuple):
    """Up to so many bytes on a rank, fetching cosines and sines is faster than computing them again."""

    surely: int
    perhaps: int


# AVX-512 computes them so fast that only a core's own cache is sure to win.
WIDE_LIMITS, NARROW_LIMITS = Limits(2**21, 2**23), Limits(2**23, 2**26)


def slice_of(n: int, rank: int, ranks: int) -> range:
    """A rank's rotors: whole tiles, as even as can be. It may be empty."""
    tiles = -(-n // TILE)
    start, stop = (min(n, tiles * part // ranks * TILE) for part in (rank, rank + 1))
    return range(start, stop)


def largest_slice(n: int, ranks: int) -> int:
    return min(n, -(-n // (TILE * ranks)) * TILE)


def padded(count: int) -> int:
    return -(-count // PADDING) * PADDING


def state_arrays(point: PointPlan) -> list[str]:
    names = ["theta", "velocity", "omega"] + ["memory"] * (point.scheme == "exponential")
    return names + ["laps", "first_theta"] * point.schedule.contents.counts_laps


def is_lean(point: PointPlan, rotors: int) -> bool:
    """Beyond the caches a slice keeps no cosines and sines. baoab's one pass a step can afford them."""
    return _can_be_lean(point, rotors, _limits().perhaps)


def tries_lean(point: PointPlan, rotors: int) -> bool:
    """Whether it has room for them, and finds out as it runs if they are worth keeping."""
    return _can_be_lean(point, rotors, _limits().surely) and not is_lean(point, rotors)


def _limits() -> Limits:
    return WIDE_LIMITS if target().register_bits == 512 else NARROW_LIMITS


def _can_be_lean(point: PointPlan, rotors: int, beyond: int) -> bool:
    return rotors * 5 * state_dtype(point.settings).itemsize > beyond and point.scheme != "baoab" and not point.is_local


def slice_bytes(point: PointPlan, rotors: int) -> int:
    """Besides what a geometry keeps."""
    program = point.program
    rows = len(state_arrays(point)) + (0 if is_lean(point, rotors) else 2 * (program.local_orders if program else 1))
    rows += (len(program.columns) * 3 if program else 0) + 2 * len(point.weights) + (2 * TERMS if point.unlike else 0)
    return rotors * rows * state_dtype(point.settings).itemsize


def address_of(array: NDArray[Any]) -> int:
    """Of a contiguous, writable array. NumPy's own way is slow enough to show in a scan of small systems."""
    return ctypes.addressof(_NO_BYTES.from_buffer(array))  # type: ignore[arg-type]


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, offset: int = 0) -> NDArray[Any]:
    """Starts `offset` bytes into a page. Arrays that are walked together must differ in that, or they collide in L1.

    A vector that starts within the array may be read whole.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 4096 + 8 * PADDING, np.uint8)
    start = (offset - address_of(raw)) % 4096
    return np.ndarray(shape, dtype, raw, start)
