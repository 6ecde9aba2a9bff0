"""Sums over all rotors that do not depend on how the rotors are split.

Within a tile, which is the same on any number of ranks, they are rounded in a fixed order. Beyond it they are
integers, which add exactly in any order.
"""

import math

import numpy as np

from mpisync.kernels.job import MOMENT_LIMBS
from mpisync.kernels.memory import load_half_wide, load_wide, pointer_to
from mpisync.kernels.simd import (
    Pointer,
    Record,
    compiled,
    filled,
    first_lanes,
    fma,
    inlined,
    lane_sum,
    width,
)

# A tile adds less than this to each limb, so an int64 has room for 2³² tiles: 2·10¹² rotors.
LIMB_BITS = 31
LIMB = 2.0**LIMB_BITS
LIMB_MASK = 2**LIMB_BITS - 1
# A moment's first limb counts units of this, and its last counts 2⁻⁹³.
MOMENT_UNIT = LIMB

Phasor = tuple[float, float]


@inlined
def sum_between(cos: Pointer, sin: Pointer, start: int, stop: int) -> Phasor:
    """In the lanes of the widest vector, so that all processors round alike."""
    x = y = filled(load_wide(cos, start), 0.0)
    last = stop - (stop - start - 1) % width(x) - 1
    for i in range(start, last, width(x)):
        x, y = x + load_wide(cos, i), y + load_wide(sin, i)
    x, y = x + first_lanes(load_wide(cos, last), stop - last), y + first_lanes(load_wide(sin, last), stop - last)
    return lane_sum(x), lane_sum(y)


@compiled
def sum_of_products(cos: Pointer, sin: Pointer, other_cos: Pointer, other_sin: Pointer, count: int) -> Phasor:
    """Of two rows of phasors, without storing any product. Its lanes too are the same on all processors."""
    cc = ss = cs = sc = filled(load_half_wide(cos, 0), 0.0)
    last = (count - 1) // width(cc) * width(cc)
    for i in range(0, last, width(cc)):
        c, x, y = load_half_wide(cos, i), load_half_wide(other_cos, i), load_half_wide(other_sin, i)
        cc, cs = fma(c, x, cc), fma(c, y, cs)
        s = load_half_wide(sin, i)
        sc, ss = fma(s, x, sc), fma(s, y, ss)
    c, s = load_half_wide(cos, last), load_half_wide(sin, last)
    x, y = load_half_wide(other_cos, last), load_half_wide(other_sin, last)
    real, imaginary = first_lanes(c * x - s * y, count - last), first_lanes(c * y + s * x, count - last)
    return lane_sum(cc - ss + real), lane_sum(cs + sc + imaginary)


@inlined
def add_to_field(limbs: Pointer, word: int, total: float) -> None:
    """Add the sum of at most a tile's sines or cosines to two limbs, in units of 2⁻⁵¹."""
    units = np.int64(total * 2.0**51)
    limbs[word] += units >> LIMB_BITS
    limbs[word + 1] += units & LIMB_MASK


@inlined
def field_mean(limbs: Pointer, word: int, n: int) -> float:
    high, low = limbs[word] + (limbs[word + 1] >> LIMB_BITS), limbs[word + 1] & LIMB_MASK
    return (high * LIMB + low) * 2.0**-51 / n


@inlined
def add_moment(limbs: Pointer, moment: int, total: float) -> None:
    """Velocities are unbounded, so they are taken per step, which makes them free of units, and get more limbs."""
    rest = total / MOMENT_UNIT
    if not abs(rest) < LIMB:
        limbs[0] += 1
        return
    for limb in range(MOMENT_LIMBS):
        whole = np.int64(rest)
        limbs[1 + moment * MOMENT_LIMBS + limb] += whole
        rest = (rest - whole) * LIMB


@inlined
def moment_mean(limbs: Pointer, moment: int, n: int) -> float:
    total = 0.0
    for limb in range(MOMENT_LIMBS - 1, -1, -1):
        total = total / LIMB + limbs[1 + moment * MOMENT_LIMBS + limb]
    return total * MOMENT_UNIT / n


@inlined
def field_limbs(job: Record, sums: int, replica: int) -> Pointer:
    """A replica's part of `job.sums` or `job.totals`."""
    return pointer_to(sums, replica * job.field_words, np.int64)


@inlined
def moment_limbs(job: Record, sums: int, replica: int) -> Pointer:
    return pointer_to(sums, job.replicas * job.field_words + replica * job.moment_words, np.int64)


@inlined
def modulus(field: Pointer) -> float:
    return math.sqrt(field[0] * field[0] + field[1] * field[1])
