"""The local fields of edges that each have a delay.

Each source's past is contiguous in time. An edge whose delay is at least STEPS_AT_ONCE steps therefore gives its part
of that many coming fields in two vector loads. Shorter edges are added step by step. An edge that is shorter than one
step also takes a part of the source's present value, in every substep.
"""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.halo import exchange_halo
from mpisync.kernels.geometries.parts import copy_vectors, load_pair, prefetch_line
from mpisync.kernels.geometries.records import DELAYED_AHEAD, STEPS_AT_ONCE, SUMS_PITCH, DelayedData, EdgeList
from mpisync.kernels.geometries.rings import complete_rings, older_sample, rings_of, store_samples
from mpisync.kernels.history import present_step
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import OK, TILE_ROOM, Job
from mpisync.kernels.lanes import replica_is_running, step_of_replica
from mpisync.kernels.memory import load_16, load_like, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Lanes, Pointer, filled, fma, width


@inlined
def row_sum(
    data: DelayedData, edges: EdgeList, weights: Pointer, rings: Pointer, row: int, place: int, like: Lanes
) -> Lanes:
    """Add up a row's edges for as many consecutive steps as `like` has pairs of lanes."""
    past, newer, older = data.past, filled(like, 0.0), filled(like, 0.0)
    for edge in range(edges.starts[row], edges.starts[row + 1]):
        if data.distant:
            coming = older_sample(past, edges.sources[edge + DELAYED_AHEAD], edges.lags[edge + DELAYED_AHEAD], place)
            for offset in range(0, width(like) + 1, STEPS_AT_ONCE):
                prefetch_line(rings, coming + offset)
        at = older_sample(past, edges.sources[edge], edges.lags[edge], place)
        newer = fma(load_like(rings, at + 2, like), weights[2 * edge], newer)
        older = fma(load_like(rings, at, like), weights[2 * edge + 1], older)
    return newer + older


@inlined
def add_times_i(target: Pointer, values: Lanes, scratch: Pointer) -> None:
    """Add i times some complex numbers to those at `target`."""
    store(scratch, 0, values)
    for i in range(0, width(values), 2):
        target[i] -= scratch[i + 1]
        target[i + 1] += scratch[i]


@inlined
def sums_at(data: DelayedData, job: Job, plane: int, step: int) -> Pointer:
    """Return where the first row's field at a step lies. The next row's is SUMS_PITCH further on."""
    return data.sums + (plane * job.layout.pitch * SUMS_PITCH + 2 * ((step - 1) % (2 * STEPS_AT_ONCE)))


@compiled
def sum_long_edges(data: DelayedData, job: Job, plane: int, first_step: int) -> None:
    """Write the long edges' part of the fields at STEPS_AT_ONCE steps, from `first_step` on."""
    rings, sums, edges = rings_of(data.past, plane), sums_at(data, job, plane, first_step), data.long
    place, like = first_step % data.past.length, load_16(sums, 0)
    for row in range(job.layout.columns):
        store(sums, row * SUMS_PITCH, row_sum(data, edges, edges.weights, rings, row, place, like))
        if edges.imaginary:
            total = row_sum(data, edges, edges.imaginary, rings, row, place, like)
            add_times_i(sums + row * SUMS_PITCH, total, data.scratch)


@compiled
def add_short_edges(data: DelayedData, job: Job, plane: int, step: int) -> None:
    rings, sums, edges = rings_of(data.past, plane), sums_at(data, job, plane, step), data.short
    place = step % data.past.length
    for row in range(job.layout.columns if edges.starts[job.layout.columns] else 0):
        field = load_pair(sums, row * SUMS_PITCH)
        store(sums, row * SUMS_PITCH, field + row_sum(data, edges, edges.weights, rings, row, place, field))
        if edges.imaginary:
            total = row_sum(data, edges, edges.imaginary, rings, row, place, field)
            add_times_i(sums + row * SUMS_PITCH, total, data.scratch)


@inlined
def sum_next_step(data: DelayedData, job: Job, plane: int, reached: int) -> None:
    """Complete the field at the step after `reached`, but for the parts of present values."""
    if reached % STEPS_AT_ONCE == 0:
        sum_long_edges(data, job, plane, reached + 1)
    add_short_edges(data, job, plane, reached + 1)


def keep(data: DelayedData, job: Job) -> int:
    for plane in range(job.phasors.planes * job.layout.replicas):
        if replica_is_running(job, plane % job.layout.replicas):
            store_samples(data.past, data.halo, plane, job.history.reached % data.past.length)
            if job.history.reached > 0:  # While the past before the start is filled, no field is needed yet.
                sum_next_step(data, job, plane, job.history.reached)
    return OK


def sum_again(data: DelayedData, job: Job) -> int:
    """Sum the present field and the coming ones as the last steps would have, but with the present edges."""
    for plane in range(job.phasors.planes * job.layout.replicas):
        step = step_of_replica(job, plane % job.layout.replicas)
        sum_long_edges(data, job, plane, step - (step - 1) % STEPS_AT_ONCE)
        add_short_edges(data, job, plane, step)
        sum_next_step(data, job, plane, step)
    return OK


def share_past(data: DelayedData, job: Job) -> int:
    return complete_rings(data.past, data.halo, job)


def exchange(data: DelayedData, job: Job) -> int:
    return exchange_halo(data.halo, job)


@inlined
def present_sum(edges: EdgeList, weights: Pointer, present: Pointer, row: int) -> Lanes:
    total = filled(load_pair(present, 0), 0.0)
    for edge in range(edges.starts[row], edges.starts[row + 1]):
        total = fma(load_pair(present, 2 * np.int64(edges.sources[edge])), weights[edge], total)
    return total


def gather(data: DelayedData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    edges, step, pair = data.instant, present_step(job, replica, 0), data.scratch + 2 * STEPS_AT_ONCE
    has_instant_edges = edges.starts[start + count] > edges.starts[start]
    for order in range(job.phasors.planes):
        plane, local = order * job.layout.replicas + replica, job.geometry.local + 2 * order * TILE_ROOM
        sums, present = sums_at(data, job, plane, step), data.halo.phasors + plane * data.halo.pitch
        for i in range(count):
            field = sums + (start + i) * SUMS_PITCH
            if has_instant_edges:
                store(pair, 0, load_pair(field, 0) + present_sum(edges, edges.weights, present, start + i))
                if edges.imaginary:
                    add_times_i(pair, present_sum(edges, edges.imaginary, present, start + i), data.scratch)
                field = pair
            local[i], local[TILE_ROOM + i] = field[0], field[1]
    return OK


def strength(data: DelayedData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    """Write Σⱼ |Wᵢⱼ|. Only the energy asks for signed weights, and edges with delays have none."""
    copy_vectors(data.strengths + start, out, count)
    return OK


def entry_points() -> dict[str, Callable[..., int]]:
    return {function.__name__: function for function in (exchange, gather, strength, keep, sum_again, share_past)}
