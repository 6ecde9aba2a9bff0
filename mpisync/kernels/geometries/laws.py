"""Sums of any formula over the edges, variables on the edges, and lines that trip.

The edges into a tile are handled a chunk at a time. The rotors' values at both ends are fetched into rows, the run's
compiled formulas turn those into terms, and the terms are added up for each rotor. The chunks are counted from the
tile's first edge, so the sums round alike on any number of ranks.
"""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.halo import exchange_halo
from mpisync.kernels.geometries.parts import copy_vectors, deliver, gather_pairs, load_pair
from mpisync.kernels.geometries.records import LawData, PassPlan
from mpisync.kernels.geometries.rings import complete_rings, older_sample, rings_of, store_samples
from mpisync.kernels.history import present_step
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import AT_REST, EDGE_CHUNK, OK, PADDING, TILE_ROOM, Job
from mpisync.kernels.lanes import replica_is_running
from mpisync.kernels.memory import load, load_half_wide, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Pointer, filled, first_lanes, fma, if_less, lane_sum, width, zeros
from mpisync.model.program import RECORD_PASS, TRIP_PASS


@inlined
def fetch_present(present: Pointer, places: Pointer, count: int, out: Pointer) -> None:
    for i in range(0, count, width(gather_pairs(present, places, 0)[0])):
        x, y = gather_pairs(present, places, i)
        store(out, i, x)
        store(out, TILE_ROOM + i, y)


@compiled
def fetch_delayed(data: LawData, plane: int, step: int, first: int, count: int, out: Pointer) -> None:
    """Interpolate each source between two samples. Below one step, the present value stands for the newer one."""
    past, present, pair = data.past, data.halo.phasors + plane * data.halo.pitch, data.spare
    rings, place = rings_of(past, plane), step % past.length
    for i in range(count):
        source, lag, fraction = data.sources[first + i], data.lags[first + i], data.fractions[first + i]
        at = older_sample(past, source, lag, place)
        newer = load_pair(rings, at + 2) if lag else load_pair(present, 2 * np.int64(source))
        store(pair, 0, fma(load_pair(rings, at) - newer, fraction, newer))
        out[i], out[TILE_ROOM + i] = pair[0], pair[1]


@inlined
def fetch_ends(data: LawData, job: Job, replica: int, first: int, count: int, which: int) -> None:
    plan, edges, planes = data.passes + which, job.edges, job.phasors.planes
    for index in range(plan.fetch_count):
        wanted = plan.fetches[index]
        is_source, out = wanted >= planes, edges.ends + 2 * wanted * TILE_ROOM
        plane = (wanted - planes * is_source) * job.layout.replicas + replica
        if is_source and data.past:
            fetch_delayed(data, plane, present_step(job, replica, 0), first, count, out)
        else:
            places = data.sources if is_source else data.targets
            fetch_present(data.halo.phasors + plane * data.halo.pitch, places + first, count, out)


@compiled
def run_pass(data: LawData, job: Job, replica: int, first: int, count: int, which: int) -> None:
    """Evaluate the formulas of one pass for a chunk of edges."""
    edges = job.edges
    fetch_ends(data, job, replica, first, count, which)
    if data.trajectory:
        fetch_ends(data.trajectory, job.twin, replica // job.tangents.vectors, first, count, which)
    # The last vector of a short chunk runs into the next tile's edges, whose variables must stay as they are.
    overrun, end = data.variables if count < EDGE_CHUNK else 0, replica * edges.pitch + first + count
    for index in range(overrun):
        copy_vectors(edges.variables[index] + end, data.spare + index * PADDING, PADDING)
    edges.evaluate(job, replica, first, count, which)
    for index in range(overrun):
        copy_vectors(data.spare + index * PADDING, edges.variables[index] + end, PADDING)


@inlined
def sum_of(terms: Pointer, start: int, stop: int) -> float:
    """Add up some terms, in a fixed number of lanes so that every processor rounds alike."""
    total = filled(load_half_wide(terms, 0), 0.0)
    while stop - start > width(total):
        total, start = total + load_half_wide(terms, start), start + width(total)
    return lane_sum(total + first_lanes(load_half_wide(terms, start), stop - start))


@compiled
def add_terms(job: Job, plan: PassPlan, starts: Pointer, rows: tuple[int, int], first: int, count: int) -> None:
    """Add a chunk's terms to the sums of the rows that it touches."""
    for index in range(plan.word_count):
        terms, sums = job.edges.terms + index * TILE_ROOM, job.geometry.local + plan.words[index] * TILE_ROOM
        for row in range(rows[0], rows[1]):
            sums[row] += sum_of(terms, max(starts[row] - first, 0), min(starts[row + 1] - first, count))


def gather(data: LawData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    which = RECORD_PASS if substep == AT_REST else min(substep, data.stages - 1)
    plan, starts, row = data.passes + which, data.starts + start, 0
    for index in range(plan.word_count):
        sums = job.geometry.local + plan.words[index] * TILE_ROOM
        for i in range(0, count, width(sums)):
            store(sums, i, zeros(sums))
    for first in range(starts[0], starts[count], EDGE_CHUNK):
        stop, low = min(first + EDGE_CHUNK, starts[count]), row
        while starts[row + 1] < stop:
            row += 1
        run_pass(data, job, replica, first, stop - first, which)
        add_terms(job, plan, starts, (low, row + 1), first, stop - first)
    return OK


def strength(data: LawData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    """Copy the strengths that the record's pass has just summed for this tile."""
    word = data.net_weight_word if signed else data.strength_word
    copy_vectors(job.geometry.local + word * TILE_ROOM, out, count)
    return OK


@inlined
def take_out(data: LawData, job: Job, replica: int, entry: int) -> None:
    at = replica * job.edges.pitch + entry
    if job.edges.intact[at]:
        job.edges.intact[at], data.lines.times[at] = 0, job.clock.step * job.clock.dt


@inlined
def any_is_positive(values: Pointer, count: int) -> bool:
    found = zeros(values)
    for i in range(0, count, width(values)):
        found = found + if_less(0.0, first_lanes(load(values, i), count - i), 1.0, 0.0)
    return lane_sum(found) > 0


def trip(data: LawData, job: Job) -> int:
    """Take out every line that is over its limit. No formula sees another line's trip, so they all go together."""
    lines, edges, replicas, total = data.lines, job.edges, job.layout.replicas, data.starts[job.layout.columns]
    job.torque.prepare(job, AT_REST, 0.0)
    if data.block:  # A block has no use for the halo's phasors, so they are out of date.
        exchange_halo(data.halo, job)
    for replica in range(replicas):
        for first in range(0, total if replica_is_running(job, replica) else 0, EDGE_CHUNK):
            count = min(EDGE_CHUNK, total - first)
            run_pass(data, job, replica, first, count, TRIP_PASS)
            for i in range(count if any_is_positive(edges.terms, count) else 0):
                if edges.terms[i] > 0:
                    take_out(data, job, replica, first + i)
                    take_out(data, job, replica, lines.reverse[first + i])
    for index in range(lines.cut_count):
        for replica in range(replicas):
            lines.outbox[index * replicas + replica] = edges.intact[replica * edges.pitch + lines.cut[index]]
    status = deliver(job.mpi, lines.messages)
    for index in range(lines.cut_count):
        for replica in range(replicas):
            if not lines.inbox[index * replicas + replica]:
                take_out(data, job, replica, lines.cut[index])
    return status


def keep(data: LawData, job: Job) -> int:
    for plane in range(job.phasors.planes * job.layout.replicas):
        if replica_is_running(job, plane % job.layout.replicas):
            store_samples(data.past, data.halo, plane, job.history.reached % data.past.length)
    return OK


def share_past(data: LawData, job: Job) -> int:
    return complete_rings(data.past, data.halo, job)


def exchange(data: LawData, job: Job) -> int:
    return exchange_halo(data.halo, job)


def entry_points() -> dict[str, Callable[..., int]]:
    return {function.__name__: function for function in (exchange, gather, strength, trip, keep, share_past)}
