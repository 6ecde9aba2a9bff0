"""Random numbers as a pure function of (seed, purpose, replica, step, rotor): Philox4x32-10 into Box–Muller.

Each block of 64 rotors uses 16 counters. Counter j gives two 64-bit words, for the pairs j and j + 16, and pair p
gives normal numbers to the partners p and p + 32. Nothing here depends on the vector width or on the partition.
"""

from typing import Any

import numpy as np

from mpisync.kernels.elementary import cos_sin, log
from mpisync.kernels.job import BLOCK, NOISE, SECOND_NOISE, TILE
from mpisync.kernels.memory import load, load_like, load_long, load_wide, pointer_to, store
from mpisync.kernels.simd import (
    Lanes,
    Pointer,
    Record,
    compiled,
    convert,
    filled,
    fma,
    from_bits,
    halves,
    inlined,
    interleaved,
    is_double,
    lane_numbers,
    sqrt,
    to_bits,
    width,
    zeros,
)

LOW = 0xFFFFFFFF
PAIRS = BLOCK // 2
COUNTERS = BLOCK // 4


Words = tuple[Lanes, Lanes, Lanes, Lanes, int, int]  # the counter and the key


@inlined
def one_round(words: Words) -> Words:
    c0, c1, c2, c3, k0, k1 = words
    p0, p1 = (c0 & LOW) * 0xD2511F53, (c2 & LOW) * 0xCD9E8D57
    return (p1 >> 32) ^ c1 ^ k0, p1, (p0 >> 32) ^ c3 ^ k1, p0, k0 + 0x9E3779B9, k1 + 0xBB67AE85


@inlined
def five_rounds(words: Words) -> Words:
    """Written out, since whether LLVM unrolls a loop depends on the processor."""
    return one_round(one_round(one_round(one_round(one_round(words)))))


@inlined
def philox(c0: Lanes, c1: Lanes, c2: Lanes, c3: Lanes, key: int) -> tuple[Lanes, Lanes]:
    """Salmon, Moraes, Dror and Shaw's generator. Each 32-bit word sits in a 64-bit lane whose top half is ignored."""
    c0, c1, c2, c3, _, _ = five_rounds(five_rounds((c0, c1, c2, c3, key & LOW, (key >> 32) & LOW)))
    return (c0 << 32) | (c1 & LOW), (c2 << 32) | (c3 & LOW)


@inlined
def counter_words(like: Lanes, index: int, purpose: int, step: int) -> tuple[Lanes, Lanes]:
    """The middle two of four: 40 bits for the rotors, 8 for the purpose, 48 for the step and 32 for the replica."""
    return filled(like, (index >> 32) | purpose << 8 | (step >> 32) << 16), filled(like, step)


@compiled
def fill_bits(bits: Pointer, count: int, seed: int, purpose: int, replica: int, step: int, first: int) -> None:
    """One word for each pair of the `count` rotors from `first`, which are within one tile. Perhaps one block more."""
    zero, index = filled(load_long(bits, 0), 0), first // 4
    (c1, c2), c3 = counter_words(zero, index, purpose, step), filled(zero, replica)
    for i in range(0, (count + BLOCK - 1) // BLOCK * COUNTERS, width(zero)):
        former, latter = philox(lane_numbers(zero) + (index + i), c1, c2, c3, seed)
        store(bits, 2 * i, interleaved(former, latter, COUNTERS))


@inlined
def uniform_pair(word: Lanes, like: Lanes) -> tuple[Lanes, Lanes]:
    """The top 40 bits as a number in (0, 1), so that normals reach 7.5, and the other 24 as a wrapped angle.

    Both precisions get the same numbers, up to rounding.
    """
    if is_double(like):
        one = to_bits(filled(from_bits(word), 1.0))
        level = from_bits(((word >> 24) << 12) & 0xFFFFFFFFFFFFF | one) - (1.0 - 2.0**-41)
        angle = from_bits(((word & 0xFFFFFF) << 28) | one) - (1.5 - 2.0**-25)
        return convert(level, like), convert(angle, like)
    top, bottom = halves(word)
    rest = convert((top & 0xFF) << 8 | bottom >> 24, like)
    coarse = fma(convert(top >> 8, like), 2.0**-24, fma(rest, 2.0**-40, 2.0**-41))
    return coarse, fma(convert((bottom & 0xFFFFFF) - 2**23, like), 2.0**-24, 2.0**-25)


@compiled
def to_polar(bits: int, pairs: int, working: Any) -> tuple[Pointer, Pointer]:
    """Squared radii and angles for the words at the address `bits`, kept in the room of twice as many after them.

    `pairs` is a multiple of the widest vector. Short loops overlap their iterations, where a long one would wait on
    its own latency.
    """
    words, squares = pointer_to(bits, 0, np.int64), pointer_to(bits + 8 * pairs, 0, working)
    angles, like = pointer_to(bits + 8 * pairs, pairs, working), zeros(squares)
    for i in range(0, pairs, width(like)):
        level, angle = uniform_pair(load_like(words, i, like), like)
        store(squares, i, level)
        store(angles, i, angle)
    for i in range(0, pairs, width(load_wide(squares, 0))):
        store(squares, i, log(load_wide(squares, i)) * -2.0)
    return squares, angles


@compiled
def fill_normals(normals: Pointer, count: int, bits: int, working: Any) -> None:
    """Standard normal numbers for `count` rotors, rounded up to whole blocks, worked out in the type `working`."""
    pairs = (count + BLOCK - 1) // BLOCK * PAIRS
    squares, angles = to_polar(bits, pairs, working)
    for pair in range(0, pairs, width(angles)):
        radius, (cos, sin) = sqrt(load(squares, pair)), cos_sin(load(angles, pair))
        place = pair + (pair & -PAIRS)
        store(normals, place, convert(radius * cos, normals))
        store(normals, place + PAIRS, convert(radius * sin, normals))


@inlined
def draw_noise(
    job: Record, out: int, real: Any, normals: int, working: Any, replica: int, step: int, first: int, count: int
) -> None:
    """A step's `normals` numbers for each rotor of a tile, as rows of a tile's length at the address `out`."""
    bits = pointer_to(job.bits, 0, np.int64)
    for draw in range(normals):
        purpose = SECOND_NOISE if draw else NOISE
        # Closing a leg uses up one step's numbers, so the next leg counts from one further.
        fill_bits(bits, count, job.seed, purpose, job.first_replica + replica, step + job.leg, first)
        fill_normals(pointer_to(out, draw * TILE, real), count, job.bits, working)
