"""Sums beyond the paper's: higher harmonics, populations, the local order, weighted moments and probes.

All take a fixed number of lanes at a time, so that they round alike on every processor.
"""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.job import (
    FIELD_LIMBS,
    LOCAL_MOMENTS,
    MOMENT_LIMBS,
    OK,
    PLAIN_MOMENTS,
    TILE_ROOM,
    WEIGHTED_MOMENTS,
)
from mpisync.kernels.memory import load, load_16, pointer_to, store
from mpisync.kernels.simd import (
    Lanes,
    Pointer,
    Record,
    convert,
    filled,
    first_lanes,
    fma,
    if_less,
    inlined,
    lane_sum,
    sqrt,
    width,
)
from mpisync.kernels.sums import add_moment, add_to_field, field_limbs, moment_limbs, sum_between, sum_of_products
from mpisync.kernels.tiles import REALS, Tile, call_part, tile_of


@inlined
def add_field(limbs: Pointer, slot: int, total: tuple[float, float]) -> None:
    add_to_field(limbs, 1 + slot * FIELD_LIMBS, total[0])
    add_to_field(limbs, 3 + slot * FIELD_LIMBS, total[1])


@inlined
def population_part(job: Record, population: int) -> tuple[int, int]:
    """Where it starts and stops within the tile; perhaps nowhere."""
    edges, first = pointer_to(job.edges, 0, np.int64), job.first + job.tile.start
    return max(edges[population] - first, 0), min(edges[population + 1] - first, job.tile.count)


@inlined
def wide(values: Pointer, i: int, count: int) -> Lanes:
    """In double precision, and zero from `count` on."""
    return first_lanes(convert(load_16(values, i), np.float64), count - i)


@inlined
def add_local_order(job: Record, limbs: Pointer, strengths: Pointer) -> None:
    local_x, local_y = pointer_to(job.local, 0, strengths), pointer_to(job.local, TILE_ROOM, strengths)
    count = job.tile.count
    order = members = filled(wide(local_x, 0, 0), 0.0)
    for i in range(0, count, 16):
        x, y, strength = wide(local_x, i, count), wide(local_y, i, count), wide(strengths, i, count)
        order = order + if_less(0.0, strength, sqrt(fma(x, x, y * y)) / strength, 0.0)
        members = members + if_less(0.0, strength, 1.0, 0.0)
    add_moment(limbs, PLAIN_MOMENTS, lane_sum(order))
    add_moment(limbs, PLAIN_MOMENTS + 1, lane_sum(members))


@inlined
def add_weighted(job: Record, limbs: Pointer, moment: int, tile: Tile, speeds: Pointer, weights: Pointer) -> None:
    count = job.tile.count
    first = second = mixed = plain = driven = filled(load_16(weights, 0), 0.0)
    for i in range(0, count, 16):
        w, v, omega = first_lanes(load_16(weights, i), count - i), wide(speeds, i, count), wide(tile.omega, i, count)
        moved = w * v
        first, second, mixed = first + moved, fma(moved, v, second), fma(moved, omega, mixed)
        plain, driven = plain + w, fma(w, omega, driven)
    dt = job.dt
    totals = (lane_sum(first) * dt, lane_sum(second) * dt * dt, lane_sum(mixed) * dt, lane_sum(plain), lane_sum(driven))
    for offset in range(WEIGHTED_MOMENTS):
        add_moment(limbs, moment + offset, totals[offset])


@inlined
def add_probes(job: Record, limbs: Pointer, tile: Tile, speeds: Pointer) -> None:
    probes = pointer_to(job.extras.probes, 0, np.int64)
    for probe in range(job.extras.probe_count):
        i, word = probes[probe] - job.first - job.tile.start, 1 + job.moments * MOMENT_LIMBS + 2 * probe
        if 0 <= i < job.tile.count:
            limbs[word], limbs[word + 1] = (
                np.float64(tile.theta[i]).view(np.int64),
                np.float64(speeds[i]).view(np.int64),
            )


def entry_points(precision: str) -> dict[str, Callable[[Record], int]]:
    real = REALS[precision]

    def sum_fields(job: Record) -> int:
        """For a tile whose first harmonic has been summed. The others follow by e^{ikθ} = e^{i(k−1)θ} e^{iθ}."""
        replica, start, count = job.tile.replica, job.tile.start, job.tile.count
        tile, limbs = tile_of(job, replica, start, real), field_limbs(job, job.sums, replica)
        cos, sin = tile.cos, tile.sin
        for order in range(max(job.tile.orders, job.local_orders)):
            if order:
                lower_cos, lower_sin = cos, sin
                if order < job.tile.orders:
                    add_field(limbs, order, sum_of_products(tile.cos, tile.sin, lower_cos, lower_sin, count))
                if order == job.tile.orders - 1 and order >= job.local_orders and not job.populations:
                    break  # nothing else needs this harmonic
                if order < job.local_orders:
                    at = order * job.phasor_plane + replica * job.phasor_row + start
                    cos, sin = pointer_to(job.cos, at, real), pointer_to(job.sin, at, real)
                else:
                    cos, sin = pointer_to(job.extras.scratch, 0, real), pointer_to(job.extras.scratch, TILE_ROOM, real)
                for i in range(0, count, width(cos)):
                    c, s, x, y = load(tile.cos, i), load(tile.sin, i), load(lower_cos, i), load(lower_sin, i)
                    store(cos, i, fma(x, c, y * s * -1.0))
                    store(sin, i, fma(y, c, x * s))
                if order >= job.tile.orders:
                    continue
            for population in range(job.populations):
                low, high = population_part(job, population)
                if low < high:
                    add_field(limbs, (population + 1) * job.orders + order, sum_between(cos, sin, low, high))
        return OK

    def observe(job: Record) -> int:
        """For a tile whose local fields have been gathered, and whose whole-step velocities are in the scratch."""
        tile, limbs = (
            tile_of(job, job.tile.replica, job.tile.start, real),
            moment_limbs(job, job.sums, job.tile.replica),
        )
        speeds, moment = pointer_to(job.extras.scratch, 0, real), PLAIN_MOMENTS
        if job.geometry.strength:
            moment += LOCAL_MOMENTS
        for weight in range(job.extras.weight_count):
            weights = pointer_to(job.extras.weights, weight * job.row + job.tile.start, np.float64)
            add_weighted(job, limbs, moment + weight * WEIGHTED_MOMENTS, tile, speeds, weights)
        add_probes(job, limbs, tile, speeds)
        if job.geometry.strength:
            job.out = job.extras.scratch
            call_part(job, job.geometry.strength)
            add_local_order(job, limbs, speeds)
        return OK

    return {"sum_fields": sum_fields, "observe": observe}
