"""The sums that only some runs need: higher harmonics, populations, local order and energy, weighted moments, probes.

They serve the layout in which a vector's lanes hold rotors. Each sum takes a fixed number of lanes at a time, so it
rounds alike on every processor.
"""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.jit import inlined
from mpisync.kernels.job import FIELD_LIMBS, OK, TILE_ROOM, Job
from mpisync.kernels.lanes import columns_of_population
from mpisync.kernels.memory import load, load_16, store
from mpisync.kernels.simd import Lanes, Pointer, convert, filled, first_lanes, fma, if_less, lane_sum, sqrt, width
from mpisync.kernels.sums import add_moment, add_to_field, field_limbs, probe_words, sum_between, sum_of_products
from mpisync.kernels.tiles import tile_of

PLAIN_MOMENTS = 3  # The stepping loop's own moments come first.


def add_fields(job: Job, replica: int, start: int, count: int, orders: int) -> int:
    """Add the other fields of a tile whose first harmonic has been summed. Use e^{ikθ} = e^{i(k−1)θ} e^{iθ}."""
    tile, limbs = tile_of(job, replica, start), field_limbs(job, job.sums.own, replica)
    cos, sin, phasors, populations = tile.cos, tile.sin, job.phasors, job.layout.populations
    for order in range(max(orders, phasors.orders)):
        if order:
            lower_cos, lower_sin = cos, sin
            if order < orders:
                add_to_field(limbs + order * FIELD_LIMBS, sum_of_products(tile.cos, tile.sin, cos, sin, count))
            if order == orders - 1 and order >= phasors.orders and not populations:
                break  # Nothing else needs this harmonic, so it is not stored.
            if order < phasors.orders:
                cos, sin = tile.cos + order * phasors.plane, tile.sin + order * phasors.plane
            else:
                cos, sin = job.fields.scratch, job.fields.scratch + TILE_ROOM
            for i in range(0, count, width(cos)):
                c, s, x, y = load(tile.cos, i), load(tile.sin, i), load(lower_cos, i), load(lower_sin, i)
                store(cos, i, fma(x, c, y * s * -1.0))
                store(sin, i, fma(y, c, x * s))
        for population in range(populations if order < orders else 0):
            low, high = columns_of_population(job, population, replica, start, count)
            if low < high:
                field = (population + 1) * job.fields.orders + order
                add_to_field(limbs + field * FIELD_LIMBS, sum_between(cos, sin, low, high))
    return OK


@inlined
def widened(values: Pointer, i: int, count: int) -> Lanes:
    """Load 16 values in double precision, with zeros in place of those from `count` on."""
    return first_lanes(convert(load_16(values, i), np.float64), count - i)


@inlined
def add_weighted(job: Job, replica: int, moment: int, omega: Pointer, weights: Pointer, count: int) -> None:
    """Add the sums of w v, w v², w ω v, w and w ω to five consecutive moments."""
    velocities = job.recorder.velocities
    first = second = mixed = plain = driven = filled(load_16(weights, 0), 0.0)
    for i in range(0, count, 16):
        w, v, frequency = widened(weights, i, count), widened(velocities, i, count), widened(omega, i, count)
        moved = w * v
        first, second, mixed = first + moved, fma(moved, v, second), fma(moved, frequency, mixed)
        plain, driven = plain + w, fma(w, frequency, driven)
    for offset, total in enumerate((first, second, mixed, plain, driven)):
        add_moment(job, replica, moment + offset, lane_sum(total))


@inlined
def add_local_order(job: Job, replica: int, moment: int, start: int, count: int) -> None:
    """Add the local order parameters of the rotors that have neighbours, and count those rotors."""
    geometry, strengths = job.geometry, job.fields.scratch
    geometry.strength(geometry.data, job, start, count, False, strengths)
    order = members = filled(widened(strengths, 0, 0), 0.0)
    for i in range(0, count, 16):
        x, y = widened(geometry.local, i, count), widened(geometry.local + TILE_ROOM, i, count)
        strength = widened(strengths, i, count)
        order = order + if_less(0.0, strength, sqrt(fma(x, x, y * y)) / strength, 0.0)
        members = members + if_less(0.0, strength, 1.0, 0.0)
    add_moment(job, replica, moment, lane_sum(order))
    add_moment(job, replica, moment + 1, lane_sum(members))


@inlined
def add_coupling_energy(job: Job, replica: int, moment: int, start: int, count: int) -> None:
    """Add Σⱼ Wᵢⱼ (1 − cos(θᵢ − θⱼ)) of each rotor i, which is Σⱼ Wᵢⱼ less the part of its local field along θᵢ."""
    geometry, weights, tile = job.geometry, job.fields.scratch, tile_of(job, replica, start)
    geometry.strength(geometry.data, job, start, count, True, weights)
    total = filled(widened(weights, 0, 0), 0.0)
    for i in range(0, count, 16):
        x, y = widened(geometry.local, i, count), widened(geometry.local + TILE_ROOM, i, count)
        along = fma(x, widened(tile.cos, i, count), y * widened(tile.sin, i, count))
        total = total + (widened(weights, i, count) - along)
    add_moment(job, replica, moment, lane_sum(total) / job.recorder.weight_unit)


def add_moments(job: Job, replica: int, start: int, count: int) -> int:
    """Add the other moments and the probes of a tile whose local fields and whole-step velocities are known."""
    recorder, tile, moment = job.recorder, tile_of(job, replica, start), PLAIN_MOMENTS
    for weight in range(recorder.weight_count):
        add_weighted(job, replica, moment, tile.omega, recorder.weights + (weight * job.layout.pitch + start), count)
        moment += 5
    if job.geometry:
        add_local_order(job, replica, moment, start, count)
        if recorder.weight_unit:
            add_coupling_energy(job, replica, moment + 2, start, count)
    words = probe_words(job, job.sums.own, replica)
    for probe in range(recorder.probe_count):
        i = recorder.probes[probe] - job.layout.first - start
        if 0 <= i < count:
            words[probe] = np.float64(tile.theta[i]).view(np.int64)
            words[recorder.probe_count + probe] = np.float64(recorder.velocities[i]).view(np.int64)
            for variable in range(recorder.probed_variables):
                value = job.state.variables[variable][replica * job.layout.pitch + start + i]
                words[(2 + variable) * recorder.probe_count + probe] = np.float64(value).view(np.int64)
    return OK


def entry_points() -> dict[str, Callable[..., int]]:
    return {"add_fields": add_fields, "add_moments": add_moments}
