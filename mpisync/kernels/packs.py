"""The stepping loop for replicas too small to fill a vector: here a lane is a replica. The bits are the same.

A pack is `job.row` replicas of `job.n` rotors, laid out rotor by rotor. It stays in L1 for all the steps of a call.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpisync.kernels.job import NOISE, OK, REPORT, SCHEME_TERMS, SECOND_NOISE
from mpisync.kernels.memory import load, load_like, pointer_to, store
from mpisync.kernels.noise import counter_words, normal_pair, philox
from mpisync.kernels.schemes import SCHEMES, Terms
from mpisync.kernels.simd import (
    Lanes,
    Pointer,
    Record,
    compiled,
    convert,
    filled,
    fma,
    if_less,
    inlined,
    lane_numbers,
    magnitude,
    nearest_integer,
    sqrt,
    truncated,
    width,
    zeros,
)
from mpisync.kernels.tiles import Tile, acceleration, shared_terms, take_trigonometry

# Blocks of n × row numbers at `job.noise`: z and its partner, the second z and its partner, and working space.
SECOND, SUMMANDS, HALVES = 2, 4, 7


@inlined
def block(job: Record, index: int) -> Pointer:
    return pointer_to(job.noise, index * job.n * job.row, np.float64)


@compiled
def add_up(job: Record, values: Pointer, out: Pointer) -> None:
    """Over the rotors, by halves, as `lane_sum` does."""
    count, half, row = job.n, 8, job.row
    while half:
        if half < count or half == 1:
            target = out if half == 1 else block(job, HALVES)
            for i in range(0, (count - half) * row, width(out)):
                store(target, i, load(values, i) + load(values, half * row + i))
            for i in range((count - half) * row, half * row, width(out)):
                store(target, i, load(values, i))
            count, values = half, target
        half //= 2


@inlined
def to_whole_units(total: Lanes, units: float) -> Lanes:
    """As the exact sums of `kernels.sums` round."""
    return fma(truncated(total * units), 1 / units, 0.0)


@inlined
def find_fields(job: Record, tile: Tile) -> None:
    field = pointer_to(job.field, 0, np.float64)
    take_trigonometry(tile, job.n * job.row, job.geometry.lag)
    add_up(job, tile.cos, field)
    add_up(job, tile.sin, pointer_to(job.field, job.row, np.float64))
    n, end = job.n, 2 * job.row
    if n & (n - 1):
        for i in range(0, end, width(field)):
            store(field, i, to_whole_units(load(field, i), 2.0**51) / n)
    else:  # the same, without dividing
        for i in range(0, end, width(field)):
            store(field, i, to_whole_units(load(field, i), 2.0**51) * (1 / n))


@inlined
def pull_at(field: Pointer, lane: int, row: int, coupling: float, drive: float) -> tuple[Lanes, Lanes, float, float]:
    return load(field, row + lane) * coupling, load(field, lane) * -coupling, drive, -0.0


@compiled
def draw_noise(job: Record, purpose: int, step: int, first_replica: int, index: int, working: Any) -> None:
    bits, like = pointer_to(job.bits, 0, np.int64), zeros(pointer_to(0, 0, working))
    zero, own, partners = zeros(bits), block(job, index), block(job, index + 1)
    c1, c2 = counter_words(zero, 0, purpose, step)
    for rotor in range(job.n):
        for lane in range(0, job.row, width(bits)):
            word, _ = philox(filled(zero, rotor), c1, c2, lane_numbers(zero) + (first_replica + lane), job.seed)
            store(bits, rotor * job.row + lane, word)
    for i in range(0, job.n * job.row, width(like)):
        z, partner = normal_pair(load_like(bits, i, like), like)
        store(own, i, convert(z, own))
        store(partners, i, convert(partner, own))


@compiled
def take_record(job: Record, tile: Tile, terms: Terms, at: int) -> None:
    """Each word of the record is a row over all packs. A moment that is out of range becomes NaN."""
    noise, summands, size = block(job, 0), block(job, SUMMANDS), job.n * job.row
    for lane in range(0, job.row, width(noise)):
        pull = pull_at(pointer_to(job.field, 0, np.float64), lane, job.row, job.coupling, job.drive)
        for word in range(2):
            record = pointer_to(job.records, at + word * job.out_row, np.float64)
            store(record, lane, load(pointer_to(job.field, word * job.row, np.float64), lane))
        for i in range(lane, size, job.row):
            thermal = fma(load(noise, i), terms[REPORT + 1], load(noise, size + i) * terms[REPORT + 2])
            v = fma(load(tile.velocity, i), terms[REPORT], thermal)
            if job.reports_torque:
                v = fma(acceleration(tile, i, pull, terms, v), terms[REPORT + 3], v)
            store(summands, i, v)
            store(summands, size + i, v * v)
            store(summands, 2 * size + i, v * load(tile.omega, i))
    for moment in range(3):
        record = pointer_to(job.records, at + (2 + moment) * job.out_row, np.float64)
        add_up(job, block(job, SUMMANDS + moment), record)
        dt, again = job.dt, job.dt if moment == 1 else 1.0
        for lane in range(0, job.row, width(record)):
            total = load(record, lane) * dt * again
            mean = to_whole_units(total, 2.0**93) / job.n / dt / again
            store(record, lane, if_less(magnitude(total), 2.0**62, mean, np.nan))


def entry_points(scheme: str) -> dict[str, Callable[[Record], int]]:
    move, times, normals, remembers = SCHEMES[scheme]
    substeps = len(times)

    def advance(job: Record) -> int:
        """`job.replicas` counts the packs. Whether all stayed finite is for the caller to check."""
        for pack in range(job.replicas):
            at = pack * job.n * job.row
            tile = Tile(
                pointer_to(job.theta, at, np.float64),
                pointer_to(job.velocity, at, np.float64),
                pointer_to(job.omega, at, np.float64),
                pointer_to(job.cos, 0, np.float64),
                pointer_to(job.sin, 0, np.float64),
            )
            advance_pack(job, tile, pack * job.row)
        return OK

    @inlined
    def advance_pack(job: Record, tile: Tile, first: int) -> None:
        find_fields(job, tile)
        frame, field, r_sums = 0, pointer_to(job.field, 0, np.float64), pointer_to(job.r_sums, first, np.float64)
        for step in range(job.step, job.stop):
            terms = shared_terms(job, step, 0, np.float64)
            for draw in range(normals if job.noisy else 0):
                purpose, replica = SECOND_NOISE if draw else NOISE, job.first_replica + first
                if job.quick_noise:
                    draw_noise(job, purpose, step + job.leg, replica, draw * SECOND, np.float32)
                else:
                    draw_noise(job, purpose, step + job.leg, replica, draw * SECOND, np.float64)
            if step % job.record_stride == 0:
                take_record(job, tile, terms, frame * job.record_words * job.out_row + first)
                frame += 1
            for k in range(substeps):
                move_pack(job, tile, k, terms)
                find_fields(job, tile)
            for lane in range(0, job.row if step >= job.measure_after else 0, width(field)):
                x, y = load(field, lane), load(field, job.row + lane)
                store(r_sums, lane, load(r_sums, lane) + sqrt(x * x + y * y))

    @inlined
    def move_pack(job: Record, tile: Tile, k: int, terms: Terms) -> None:
        noise, second, memory = block(job, 0), block(job, SECOND), pointer_to(job.memory, 0, np.float64)
        dt, row, field = job.dt, job.row, pointer_to(job.field, 0, np.float64)
        coupling, drive = job.coupling, job.drive
        for first in range(0, job.n * row, row):
            for lane in range(0, row, width(noise)):
                i, pull = first + lane, pull_at(field, lane, row, coupling, drive)
                theta = load(tile.theta, i)
                rotor = theta, load(tile.velocity, i), load(memory, i) if remembers else theta
                a, z = acceleration(tile, i, pull, terms, theta), (load(noise, i), load(second, i))
                theta, v, kept = move(k, rotor, a, z, dt, terms[SCHEME_TERMS:])
                store(tile.theta, i, theta - nearest_integer(theta))
                store(tile.velocity, i, v)
                if remembers and k == 0:
                    store(memory, i, kept)

    return {"advance": advance}
