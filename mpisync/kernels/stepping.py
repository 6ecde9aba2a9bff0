"""The stepping loop: steps, substeps, replicas, tiles and vectors, with an allreduce after every substep."""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpisync.kernels.elementary import cos_sin, wrapped
from mpisync.kernels.job import BLOCK, FIELD_WORDS, MOMENT_WORDS, NOISE, NOT_FINITE, OK, RECORD_WORDS, TILE
from mpisync.kernels.noise import PAIRS, fill_bits, fill_normals
from mpisync.kernels.schemes import Scheme
from mpisync.kernels.simd import (
    Lanes,
    Pointer,
    Record,
    compiled,
    convert,
    filled,
    first_lanes,
    fma,
    inlined,
    lane_sum,
    load,
    load_16,
    load_like,
    pointer_to,
    prefetch,
    store,
    width,
)
from mpisync.kernels.sums import (
    add_moments,
    add_tile,
    allreduce,
    empty_sum,
    field_mean,
    modulus,
    moment_mean,
    with_term,
)

Pull = tuple[float, float, float]
Terms = tuple[float, float, float, float]


@inlined
def tile_of(job: Record, replica: int, start: int, real: Any) -> tuple[Pointer, ...]:
    at = replica * job.row + start
    return (
        pointer_to(job.theta, at, real),
        pointer_to(job.velocity, at, real),
        pointer_to(job.omega, at, real),
        pointer_to(job.cos, 0 if job.lean else at, real),
        pointer_to(job.sin, 0 if job.lean else at, real),
    )


@compiled
def recall_trigonometry(tile: tuple[Pointer, ...], count: int) -> None:
    """For a lean slice, which keeps none: beyond the caches, computing it again is faster than fetching it."""
    phases, velocities, _, cosines, sines = tile
    for i in range(0, count, width(phases)):
        prefetch(phases, i + TILE)
        prefetch(velocities, i + TILE)
        cos, sin = cos_sin(load(phases, i))
        store(cosines, i, cos)
        store(sines, i, sin)


@inlined
def sum_tile(job: Record, replica: int, tile: tuple[Pointer, ...], count: int) -> None:
    """Take the cosine and sine of every phase, keep them for the next kick, and add them to the mean field."""
    phases, velocities, omega, cosines, sines = tile
    lean, sum_cos, sum_sin = job.lean, empty_sum(phases), empty_sum(phases)
    for i in range(0, count, width(phases)):
        prefetch(omega, i + TILE)  # this loop only computes, so the memory is free to fetch the next tile
        cos, sin = cos_sin(load(phases, i))
        sum_cos, sum_sin = with_term(sum_cos, cos), with_term(sum_sin, sin)
        if not lean:
            store(cosines, i, cos)
            store(sines, i, sin)
            for array in (phases, velocities, cosines, sines):
                prefetch(array, i + TILE)
    limbs = pointer_to(job.sums, replica * FIELD_WORDS, np.int64)
    add_tile(limbs, 0, sum_cos, count)
    add_tile(limbs, 2, sum_sin, count)


@inlined
def pull_of(job: Record, replica: int) -> Pull:
    """The factors of cos θ, sin θ and ω in a rotor's acceleration: r sin(ψ − θ) = r_y cos θ − r_x sin θ."""
    field = pointer_to(job.field, 2 * replica, np.float64)
    return job.coupling * field[1], -job.coupling * field[0], job.torque


@inlined
def acceleration(tile: tuple[Pointer, ...], i: int, pull: Pull, like: Lanes) -> Lanes:
    omega, cos, sin = load_like(tile[2], i, like), load_like(tile[3], i, like), load_like(tile[4], i, like)
    return fma(cos, pull[0], fma(sin, pull[1], omega * pull[2]))


@inlined
def handover_of(job: Record, step: int) -> Record:
    return job.opening if step == job.stage_start else job.running


@inlined
def open_tile(job: Record, replica: int, step: int, start: int, count: int, real: Any) -> None:
    """Draw a step's noise, and have the trigonometry at hand."""
    if job.lean:
        recall_trigonometry(tile_of(job, replica, start, real), count)
    if job.noisy:
        # Closing a stage uses up one step's numbers, so the next stage counts from one further.
        bits = pointer_to(job.bits, 0, np.int64)
        fill_bits(bits, count, job.seed, NOISE, job.first_replica + replica, step + job.stage, job.first + start)
        fill_normals(pointer_to(job.noise, 0, real), count, bits)


@inlined
def whole_step_velocity(tile: tuple[Pointer, ...], noise: Pointer, i: int, terms: Terms, pull: Pull) -> Lanes:
    """Of 16 rotors of an opened tile, leaving the state as it is.

    Half a bath needs a second normal number. The partner's serves: with opposite signs for the two, the pair is only
    rotated, so both halves stay independent between rotors and consistent with the whole bath that follows.
    """
    keep, own, partner, time = terms
    z = load_16(noise, i)
    v = fma(load_16(tile[1], i), keep, fma(z, own, load_16(noise, i ^ PAIRS) * partner))
    return fma(acceleration(tile, i, pull, z), time, v) if time else v


@inlined
def terms_of(job: Record, step: int, start: int) -> Terms:
    """For the `PAIRS` rotors from `start`."""
    handover = handover_of(job, step)
    partner = -handover.report_partner if start & PAIRS else handover.report_partner
    return handover.report_keep, handover.report_own, partner, handover.report_time


@inlined
def report_tile(job: Record, replica: int, step: int, start: int, count: int, out: Pointer) -> None:
    tile, noise, pull = tile_of(job, replica, start, out), pointer_to(job.noise, 0, out), pull_of(job, replica)
    for i in range(0, count, 16):
        store(out, i, whole_step_velocity(tile, noise, i, terms_of(job, step, i), pull))


@compiled
def observe_tile(job: Record, replica: int, step: int, start: int, count: int, real: Any) -> None:
    """Add the sums of v, v² and ω v."""
    tile, noise, pull = tile_of(job, replica, start, real), pointer_to(job.noise, 0, real), pull_of(job, replica)
    former, latter = terms_of(job, step, 0), terms_of(job, step, PAIRS)
    first = second = mixed = filled(convert(load_16(noise, 0), np.float64), 0.0)
    for block in range(0, count, BLOCK):
        for offset in range(0, BLOCK, 16):  # unrolled, so that the choice of terms costs nothing
            i = block + offset
            if i >= count:
                break
            v = convert(whole_step_velocity(tile, noise, i, latter if offset & PAIRS else former, pull), np.float64)
            if i + 16 > count:
                v = first_lanes(v, count - i)
            first, second, mixed = first + v, fma(v, v, second), fma(v, convert(load_16(tile[2], i), np.float64), mixed)
    limbs = pointer_to(job.sums, job.replicas * FIELD_WORDS + replica * MOMENT_WORDS, np.int64)
    add_moments(limbs, (lane_sum(first), lane_sum(second), lane_sum(mixed)), job.dt)


@inlined
def is_running(job: Record, replica: int) -> bool:
    return pointer_to(job.steps, 0, np.int64)[replica] == job.step


@compiled
def reduce(job: Record, recording: bool, moved: bool) -> int:
    """Sum over all ranks. A record belongs to the start of the step, so it is taken before the field is replaced."""
    status = allreduce(job, job.replicas * (FIELD_WORDS + (MOMENT_WORDS if recording else 0)))
    for replica in range(job.replicas):
        if not is_running(job, replica):
            continue
        field = pointer_to(job.field, 2 * replica, np.float64)
        if recording:
            moments = pointer_to(job.totals, job.replicas * FIELD_WORDS + replica * MOMENT_WORDS, np.int64)
            if moments[MOMENT_WORDS - 1]:
                return NOT_FINITE
            record = pointer_to(job.records, (job.recorded * job.replicas + replica) * RECORD_WORDS, np.float64)
            record[0], record[1] = field[0], field[1]
            record[2] = moment_mean(moments, 0, job.n) / job.dt
            record[3] = moment_mean(moments, 1, job.n) / job.dt / job.dt
            record[4] = moment_mean(moments, 2, job.n) / job.dt
        if moved:
            limbs = pointer_to(job.totals, replica * FIELD_WORDS, np.int64)
            field[0], field[1] = field_mean(limbs, 0, job.n), field_mean(limbs, 2, job.n)
    job.recorded += recording
    return status


@compiled
def finish_step(job: Record) -> bool:
    """Count the step for every replica that took it. Returns whether any goes on."""
    steps, r_sums = pointer_to(job.steps, 0, np.int64), pointer_to(job.r_sums, 0, np.float64)
    going = False
    for replica in range(job.replicas):
        if steps[replica] == job.step:
            r = modulus(pointer_to(job.field, 2 * replica, np.float64))
            if job.step >= job.measure_after:
                r_sums[replica] += r
            # A stopped replica is marked by the complement of its step count.
            steps[replica] = ~(job.step + 1) if r > job.stop_above else job.step + 1
            going |= steps[replica] > 0
    job.step += 1
    return going


def entry_points(scheme: Scheme, real: Any) -> dict[str, Callable[[Record], int]]:
    """The functions that Python calls, for one scheme in one precision."""
    move, substeps = scheme

    @inlined
    def move_tile(job: Record, replica: int, tile: tuple[Pointer, ...], count: int, k: int) -> None:
        phases, velocities, noise = tile[0], tile[1], pointer_to(job.noise, 0, real)
        handover, pull, dt = handover_of(job, job.step), pull_of(job, replica), job.dt
        bath = (handover.keep, handover.spread, handover.kick_time)
        for i in range(0, count, width(phases)):
            theta = load(phases, i)
            a = acceleration(tile, i, pull, theta)
            theta, v = move(k, theta, load(velocities, i), a, load(noise, i), dt, bath)
            store(phases, i, wrapped(theta))
            store(velocities, i, v)

    @inlined
    def substep(job: Record, replica: int, k: int, recording: bool) -> None:
        """One pass over memory. A tile stays in L1 through short loops, which overlap better than a long one."""
        for start in range(0, job.count, TILE):
            tile, count = tile_of(job, replica, start, real), min(TILE, job.count - start)
            if k == 0:
                open_tile(job, replica, job.step, start, count, real)
                if recording:
                    observe_tile(job, replica, job.step, start, count, real)
                move_tile(job, replica, tile, count, 0)
            else:
                if job.lean:
                    recall_trigonometry(tile, count)
                move_tile(job, replica, tile, count, k)
            sum_tile(job, replica, tile, count)

    def advance(job: Record) -> int:
        """Step up to `job.stop`, or until every replica has stopped."""
        while job.step < job.stop:
            due = job.step % job.record_stride == 0
            for k in range(substeps):
                recording = due and k == 0
                for replica in range(job.replicas):
                    if is_running(job, replica):
                        substep(job, replica, k, recording)
                status = reduce(job, recording, True)
                if status != OK:
                    return status
            if not finish_step(job):
                break
        return OK

    def survey(job: Record) -> int:
        """Find the mean field of phases that have just been loaded, within half a turn of zero."""
        for replica in range(job.replicas):
            for start in range(0, job.count, TILE):
                sum_tile(job, replica, tile_of(job, replica, start, real), min(TILE, job.count - start))
        return reduce(job, False, True)

    def observe(job: Record) -> int:
        """Take a record without stepping."""
        for replica in range(job.replicas):
            for start in range(0, job.count if is_running(job, replica) else 0, TILE):
                count = min(TILE, job.count - start)
                open_tile(job, replica, job.step, start, count, real)
                observe_tile(job, replica, job.step, start, count, real)
        return reduce(job, True, False)

    def report(job: Record) -> int:
        """Write whole-step velocities for a part of the slice to `job.out`, each replica at the step it reached."""
        for replica in range(job.replicas):
            step = pointer_to(job.steps, 0, np.int64)[replica]
            step = max(step, ~step)
            for start in range(job.part_start, job.part_stop, TILE):
                count = min(TILE, job.part_stop - start)
                open_tile(job, replica, step, start, count, real)
                out = pointer_to(job.out, replica * job.out_row + start - job.part_start, real)
                report_tile(job, replica, step, start, count, out)
        return OK

    return {"advance": advance, "survey": survey, "observe": observe, "report": report}
