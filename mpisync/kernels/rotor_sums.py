"""The fields and records of a system with rotors in the lanes: summed a tile at a time, and reduced over the ranks."""

import math
from collections.abc import Callable

import numpy as np

from mpisync.kernels.elementary import cos_of, signed, unsigned_sin_of
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import BAD_MOMENTS, BAD_PHASES, FIELD_LIMBS, FLAG_WORDS, OK, TILE, WIDE_LIMBS, Job
from mpisync.kernels.lanes import replica_is_running
from mpisync.kernels.memory import column_zeros, load_16, load_column, load_wide, store, store_column
from mpisync.kernels.reduction import begin_allreduce, finish_allreduce
from mpisync.kernels.simd import COLUMN_ROWS, add_rows, convert, filled, first_lanes, fma, lane_sum, width
from mpisync.kernels.sums import (
    Phasor,
    add_moment,
    add_to_field,
    failure,
    field_limbs,
    field_mean,
    moment_mean,
    own_record_limbs,
    probe_words,
    sum_between,
)
from mpisync.kernels.tiles import Tile, lag_of, prefetch_next, prefetch_variables, store_cos_sin, tile_of
from mpisync.kernels.wide_sums import wide_mean


@compiled
def take_cos_sin(tile: Tile, count: int, lag: int) -> None:
    for i in range(0, count, width(load_wide(tile.theta, 0))):
        turns = load_wide(tile.theta, i)
        prefetch_next(tile, i, lag, turns)
        store_cos_sin(tile, i, turns)


@inlined
def sum_whole_tile(job: Job, tile: Tile, at: int, storing: bool) -> Phasor:
    """Do `take_cos_sin` and `sum_between` for a whole tile in one loop, with the same bits.

    The tile is seen as rows of the widest vector. The loop goes down one narrow column of them after another, so that
    the running sums need few registers. `at` is the tile's place in the arrays of the state.
    """
    sums, zero = job.fields.scratch, column_zeros(tile.theta)
    row, lag, fetched = width(load_wide(sums, 0)), lag_of(job), 0
    for lane in range(0, row, width(zero)):
        x = y = zero
        for i in range(lane, lane + TILE, COLUMN_ROWS * row):
            turns = load_column(tile.theta, i)
            if storing:
                prefetch_next(tile, fetched, lag, turns)
            else:  # The loop that recomputed the phasors has already prefetched the next tile's θ, v and ω.
                prefetch_variables(job, at + TILE + fetched, turns)
            fetched += width(turns)
            cos = cos_of(turns)
            if storing:
                store_column(tile.cos, i, cos)
            x = add_rows(x, cos)
            sin = signed(unsigned_sin_of(turns), load_column(tile.theta, i))
            if storing:
                store_column(tile.sin, i, sin)
            y = add_rows(y, sin)
        store(sums, lane, x)
        store(sums, row + lane, y)
    return lane_sum(load_wide(sums, 0)), lane_sum(load_wide(sums, row))


@inlined
def add_phasors(job: Job, replica: int, start: int, count: int, orders: int) -> None:
    """Take the cosine and sine of a tile's phases, and add them to the fields."""
    tile, fields, at = tile_of(job, replica, start), job.fields, replica * job.layout.pitch + start
    if count < TILE:
        take_cos_sin(tile, count, lag_of(job))
        total = sum_between(tile.cos, tile.sin, 0, count)
    elif job.phasors.recomputed and not job.phasors.are_reused:
        total = sum_whole_tile(job, tile, at, False)
    else:
        total = sum_whole_tile(job, tile, at, True)
    if math.isnan(total[0]):
        job.sums.own[BAD_PHASES] += 1
        return
    add_to_field(field_limbs(job, job.sums.own, replica), total)
    if fields.add_extras:
        fields.add_extras(job, replica, start, count, orders)


def add_tile(job: Job, replica: int, start: int, orders: int) -> int:
    """Add a tile that has moved to every field. If `orders` is 0, its phases and phasors are not computed."""
    count, fields = min(TILE, job.layout.columns - start), job.fields
    if orders:
        if fields.take_phases:
            fields.take_phases(job, replica, start, count)
        add_phasors(job, replica, start, count, orders)
    if fields.add_own:
        fields.add_own(job, replica, start, count)
    return OK


def store_phasors(job: Job, replica: int, start: int, count: int) -> int:
    take_cos_sin(tile_of(job, replica, start), count, 0)
    return OK


def add_moments(job: Job, replica: int, start: int, count: int) -> int:
    """Add a tile's sums of v, v² and ω v, which are the first three moments."""
    velocities, frequencies = job.recorder.velocities, tile_of(job, replica, start).omega
    first = second = mixed = filled(convert(load_16(velocities, 0), np.float64), 0.0)
    for i in range(0, count, 16):
        v, omega = convert(load_16(velocities, i), np.float64), convert(load_16(frequencies, i), np.float64)
        if i + 16 > count:
            v = first_lanes(v, count - i)
        first, second, mixed = first + v, fma(v, v, second), fma(v, omega, mixed)
    for moment, total in enumerate((lane_sum(first), lane_sum(second), lane_sum(mixed))):
        add_moment(job, replica, moment, total)
    return OK


@compiled
def reduce(job: Job, with_moments: bool, with_halo: bool) -> int:
    """Add the sums of all ranks. A geometry exchanges its halo while the sums are on their way."""
    sums, geometry = job.sums, job.geometry
    words = FLAG_WORDS + job.layout.replicas * (sums.field_words + with_moments * sums.moment_words)
    begin_allreduce(job, words)
    if with_halo and geometry:
        status = geometry.exchange(geometry.data, job)
        if status != OK:
            return status
    return finish_allreduce(job, words)


@inlined
def take_fields(job: Job, replica: int) -> None:
    layout, orders, limbs = job.layout, job.fields.orders, field_limbs(job, job.sums.totals, replica)
    values, bounds, word = job.fields.values + replica, layout.population_bounds, 0
    for group in range(layout.populations + 1):
        size = bounds[group] - bounds[group - 1] if group else layout.n
        for _ in range(2 * orders):
            values[word * layout.replica_pitch] = field_mean(limbs, word * (FIELD_LIMBS // 2), size)
            word += 1
    for index in range(job.fields.own_count):
        mean = wide_mean(limbs + (job.fields.count * FIELD_LIMBS + index * WIDE_LIMBS), job.fields.own_sizes[index])
        job.fields.own_values[index * layout.replica_pitch + replica] = mean


@inlined
def record_word(job: Job, replica: int, word: int) -> float:
    """Return one word of a replica's record, in the order of `simulation.recording.RecordLayout`."""
    recorder, totals = job.recorder, job.sums.totals
    moments = 2 * job.fields.count  # Each part begins at one of these words.
    probes = moments + recorder.moments
    means = probes + (2 + recorder.probed_variables) * recorder.probe_count
    if word < moments:
        return job.fields.values[word * job.layout.replica_pitch + replica]
    if word < probes:
        return moment_mean(job, replica, word - moments)
    if word < means:  # The rank that holds the probe wrote a double's bits, and all others added 0.
        return np.int64(probe_words(job, totals, replica)[word - probes]).view(np.float64)
    if word < means + recorder.own_count:
        limbs = own_record_limbs(job, totals, replica) + (word - means) * WIDE_LIMBS
        return wide_mean(limbs, recorder.own_sizes[word - means])
    return job.state.shared_variables[word - means - recorder.own_count][replica]


@compiled
def take_record(job: Job) -> None:
    """Write the record of every replica. A stopped replica gets NaN."""
    recorder, replicas = job.recorder, job.layout.replicas
    if job.sums.totals[BAD_MOMENTS]:
        return
    for replica in range(replicas):
        record, running = recorder.records + (recorder.taken * replicas + replica), replica_is_running(job, replica)
        for word in range(recorder.words):
            record[word * recorder.frames * replicas] = record_word(job, replica, word) if running else math.nan
    recorder.taken += 1


def finish_substep(job: Job, orders: int, recording: int) -> int:
    """Reduce the sums to new fields. A record belongs to the start of the step, so it takes the old fields."""
    status = reduce(job, recording != 0, True)
    if status != OK:
        return status
    if recording:
        take_record(job)
    for replica in range(job.layout.replicas):
        if replica_is_running(job, replica):
            take_fields(job, replica)
    return failure(job.sums.totals)


def finish_record(job: Job) -> int:
    status = reduce(job, True, False)
    if status != OK:
        return status
    take_record(job)
    return failure(job.sums.totals)


def compute_fields(job: Job) -> int:
    """Compute the fields of all replicas from their phases, which must lie within half a turn of zero."""
    if job.fields.prepare:
        job.fields.prepare(job, 0.0)
    for replica in range(job.layout.replicas):
        for start in range(0, job.layout.columns, TILE):
            job.fields.add_tile(job, replica, start, job.fields.orders)
    status = reduce(job, False, True)
    if status != OK:
        return status
    for replica in range(job.layout.replicas):
        take_fields(job, replica)
    return failure(job.sums.totals)


def entry_points() -> dict[str, Callable[..., int]]:
    functions = (add_tile, store_phasors, add_moments, finish_substep, finish_record, compute_fields)
    return {function.__name__: function for function in functions}
