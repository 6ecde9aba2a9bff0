"""The stepping loop: steps, substeps, rows, tiles and vectors, with a reduction of the fields after every substep."""

import math
from collections.abc import Callable

from mpisync.kernels.elementary import cos_of, signed, unsigned_sin_of
from mpisync.kernels.history import remember
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import AT_REST, CLOSING, MOVE_TERMS, OK, TILE, Job
from mpisync.kernels.lanes import LANES
from mpisync.kernels.memory import load, load_16, load_like, load_long, operands_at, store
from mpisync.kernels.moves import MOVES, Terms
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Lanes, Pointer, fma, if_less, lane_sum, nearest_integer, sqrt, width, zeros
from mpisync.kernels.tiles import (
    Linear,
    Tile,
    acceleration,
    acceleration_at,
    lag_of,
    own_terms,
    prefetch_state,
    shared_terms,
    tile_of,
)
from mpisync.model.schemes import Substeps


def entry_points(substeps: Substeps, lanes: str, heterogeneous: bool) -> dict[str, Callable[..., int]]:
    """Return the loop for one scheme. Rotors are heterogeneous if they differ in inertia, friction, T or σ."""
    move, times, remembers, last = MOVES[substeps.move], substeps.times, substeps.remembers, len(substeps.times) - 1
    next_times = (*times[1:], 1.0)
    of_replicas, _, is_running, step_reached, partner, _ = LANES[lanes]
    terms_of, may_recompute = own_terms if heterogeneous else shared_terms, lanes == "rotors"

    def advance(job: Job, stop: int) -> int:
        """Take steps up to `stop`, or until every replica has stopped."""
        while job.clock.step < stop:
            due = job.clock.step % job.recorder.stride == 0
            if due and job.recorder.needs_own_pass:
                due, status = False, take_record(job)
            else:
                status = add_bonds(job) if due else OK
            if status != OK:
                return status
            for k in range(last + 1):
                recording, orders = due and k == 0, orders_to_sum(job, stop, k == last)
                if job.history:
                    job.history.substep = k
                prepare_substep(job, k, times[k], next_times[k])
                for row in range(job.layout.rows):
                    if is_running(job, row):
                        substep(job, row, k, recording, orders)
                status = job.fields.finish_substep(job, orders, recording)
                if job.tangents and status == OK:
                    status = job.tangents.finish_substep(job)
                if status != OK:
                    return status
            if job.tangents:
                job.tangents.finish_step(job)
            if job.history:
                remember(job, job.clock.step + 1)
            if not finish_step(job):
                break
            if job.geometry and job.geometry.trip:
                status = job.geometry.trip(job.geometry.data, job)
                if status != OK:
                    return status
        return OK

    @inlined
    def substep(job: Job, row: int, k: int, recording: bool, orders: int) -> None:
        """Move one row, and add it to the fields. A tile stays in the first cache through all its short loops."""
        step, columns, lag = job.clock.step, job.layout.columns, lag_of(job)
        fused = may_recompute and job.phasors.recomputed and not recording
        if job.state.laps or job.torque.evaluate:
            fused = False
        for start in range(0, columns, TILE):
            count, terms = min(TILE, columns - start), terms_of(job, row, step, start)
            tile = tile_of(job, row, start) if fused else tile_with_torques(job, row, start, count, k)
            at, linear = row * job.layout.pitch + start, linear_coefficients(job, row, start)
            if not job.torque.moves_rotors:
                pass
            elif k == 0:  # The moves branch on k, so the branch is taken here, outside their loops.
                if job.noise.active:
                    job.noise.draw(job, row, step, start, count, recording)
                if recording:
                    record_tile(job, row, start, count, tile)
                move_tile(job, at, tile, count, 0, terms, linear, fused)
            else:
                move_tile(job, at, tile, count, k, terms, linear, fused)
            # The tile `lag` rotors back can get its new phasors, since no neighbour still needs the old.
            if start >= lag:
                add_tile(job, row, start - lag, orders)
        for start in range(max(-(-columns // TILE) * TILE - lag, 0), columns, TILE):
            add_tile(job, row, start, orders)

    @inlined
    def linear_coefficients(job: Job, row: int, start: int) -> Linear:
        linear, pitch = job.torque.linear, job.layout.replica_pitch
        of_cos, of_sin = of_replicas(linear, row, start), of_replicas(linear + pitch, row, start)
        return of_cos, of_sin, of_replicas(job.leg.drive, row, start), of_replicas(linear + 2 * pitch, row, start)

    @inlined
    def move_tile(job: Job, at: int, tile: Tile, count: int, k: int, terms: Terms, linear: Linear, fused: bool) -> None:
        """Apply one substep to a tile. If `fused`, the cosines and sines are computed in the same loop."""
        noise, memory, dt = job.noise.normals, job.state.memory + at, job.clock.dt
        if fused:
            for i in range(0, count, width(load_long(noise, 0))):
                theta = load_long(tile.theta, i)
                prefetch_state(tile, i + TILE, theta)
                cos, sin = cos_of(theta), signed(unsigned_sin_of(theta), load_long(tile.theta, i))
                move_vector(tile, i, k, acceleration_at(cos, sin, tile, i, linear, terms), noise, memory, dt, terms)
        elif job.state.laps:
            laps = job.state.laps + at
            for i in range(0, count, width(noise)):
                a = acceleration(tile, i, linear, terms, zeros(noise))
                store(laps, i, load(laps, i) + move_vector(tile, i, k, a, noise, memory, dt, terms))
        else:
            for i in range(0, count, width(noise)):
                move_vector(tile, i, k, acceleration(tile, i, linear, terms, zeros(noise)), noise, memory, dt, terms)

    @inlined
    def move_vector(
        tile: Tile, i: int, k: int, a: Lanes, noise: Pointer, memory: Pointer, dt: float, terms: Terms
    ) -> Lanes:
        """Apply the scheme's move, wrap the phases, and return the whole turns that were taken off them."""
        theta, z = load_like(tile.theta, i, a), (load_like(noise, i, a), load_like(noise, TILE + i, a))
        rotor = theta, load_like(tile.velocity, i, a), load_like(memory, i, a) if remembers else theta
        theta, v, kept = move(k, rotor, a, z, dt, operands_at(terms, i, a)[MOVE_TERMS:])
        whole_turns = nearest_integer(theta)
        store(tile.theta, i, theta - whole_turns)
        store(tile.velocity, i, v)
        if remembers and k == 0:
            store(memory, i, kept)
        return whole_turns

    @compiled
    def close_velocities(job: Job, row: int, start: int, count: int, tile: Tile, out: Pointer) -> None:
        """Write the whole-step velocities of a tile whose noise has been drawn, and leave its state as it is.

        Half a bath needs a second normal number, for which the partner's serves. The two rotors of a pair take it with
        opposite signs, which only rotates their numbers. So both halves of the bath stay independent between rotors,
        and together they still make the whole bath of the next step.
        """
        noise, with_torque = job.noise.normals, job.leg.closes_with_torque
        terms, linear = terms_of(job, row, step_reached(job, row), start), linear_coefficients(job, row, start)
        for i in range(0, count, 16):
            z, (place, sign) = load_16(noise, i), partner(i)
            of_v, of_z, of_partner, of_a = operands_at(terms, i, z)[CLOSING:MOVE_TERMS]
            v = fma(load_16(tile.velocity, i), of_v, fma(z, of_z, load_16(noise, place) * (of_partner * sign)))
            store(out, i, fma(acceleration(tile, i, linear, terms, z), of_a, v) if with_torque else v)

    @inlined
    def record_tile(job: Job, row: int, start: int, count: int, tile: Tile) -> None:
        recorder = job.recorder
        close_velocities(job, row, start, count, tile, recorder.velocities)
        recorder.add_moments(job, row, start, count)
        if recorder.add_extras:
            recorder.add_extras(job, row, start, count)
        if recorder.add_own:
            recorder.add_own(job, row, start, count)

    @compiled
    def tile_at_rest(job: Job, row: int, start: int, count: int, with_torques: bool) -> Tile:
        """Return a tile between two steps, with the noise that its whole-step velocities need, and perhaps torques."""
        if job.noise.active:
            job.noise.draw(job, row, step_reached(job, row), start, count, True)
        return tile_with_torques(job, row, start, count, AT_REST) if with_torques else tile_of(job, row, start)

    @compiled
    def take_record(job: Job) -> int:
        """Take a record without stepping. Stopped replicas are checked for being finite, but are not recorded."""
        status = add_bonds(job)
        if status != OK:
            return status
        job.torque.prepare(job, AT_REST, 0.0)
        for row in range(job.layout.rows):
            for start in range(0, job.layout.columns, TILE):
                count = min(TILE, job.layout.columns - start)
                record_tile(job, row, start, count, tile_at_rest(job, row, start, count, True))
        return job.recorder.finish_record(job)

    def observe(job: Job) -> int:
        return take_record(job)

    def write_velocities(job: Job, first: int, stop: int, out: Reals, out_pitch: int) -> int:
        """Write the whole-step velocities of the columns from `first` to `stop`, each at the step that it reached."""
        with_torques = job.leg.closes_with_torque
        if with_torques:
            job.torque.prepare(job, AT_REST, 0.0)
        for row in range(job.layout.rows):
            for start in range(first, stop, TILE):
                count, target = min(TILE, stop - start), out + (row * out_pitch + start - first)
                close_velocities(job, row, start, count, tile_at_rest(job, row, start, count, with_torques), target)
        return OK

    return {"advance": advance, "observe": observe, "write_velocities": write_velocities, "keep_sample": keep_sample}


def keep_sample(job: Job, step: int) -> int:
    remember(job, step)
    return OK


@inlined
def add_bonds(job: Job) -> int:
    """Begin a record with the sums that need the phases of neighbours, before any tile has moved."""
    return job.recorder.add_bonds(job.recorder.bonds, job) if job.recorder.add_bonds else OK


@inlined
def prepare_substep(job: Job, k: int, now: float, then: float) -> None:
    """Work out what the rotors share, for the torques `now` and for the sums `then`. Both are fractions of the step."""
    if job.tangents:  # They need the shared variables before those move.
        job.tangents.prepare(job.twin, k, now)
    job.torque.prepare(job, k, now)
    if job.fields.prepare:
        job.fields.prepare(job, then)
    if job.tangents:
        job.tangents.prepare_sums(job.twin, then)


@inlined
def add_tile(job: Job, row: int, start: int, orders: int) -> None:
    job.fields.add_tile(job, row, start, orders)
    if job.tangents:
        job.tangents.add_tile(job, row, start)


@inlined
def tile_with_torques(job: Job, row: int, start: int, count: int, k: int) -> Tile:
    """Return the tile as `acceleration` must see it. A torque that is not linear is evaluated, and replaces cos θ."""
    tile, geometry, torque = tile_of(job, row, start), job.geometry, job.torque
    if job.phasors.recomputed and (job.fields.stepping_orders or k == AT_REST):
        job.fields.store_phasors(job, row, start, count)
    if job.tangents and k != AT_REST:  # This also sums the trajectory's local fields.
        job.tangents.move_tile(job, row, start, count, k)
    elif geometry:
        geometry.gather(geometry.data, job, row, start, count, k)
    if torque.evaluate:
        torque.evaluate(job, row, start, count, k)
    return tile if torque.is_linear else Tile(tile.theta, tile.velocity, tile.omega, torque.values, tile.sin)


@inlined
def orders_to_sum(job: Job, stop: int, ends_step: bool) -> int:
    """Return how many harmonics a substep sums. Those that only the output needs count if a record may follow."""
    fields, after = job.fields, job.clock.step + 1
    if fields.orders > fields.stepping_orders and ends_step and (after == stop or after % job.recorder.stride == 0):
        return fields.orders
    return fields.stepping_orders


@inlined
def finish_step(job: Job) -> bool:
    """Count the step, add r to its sums, and stop the replicas whose r is too high. Return whether any runs on."""
    clock, fields = job.clock, job.fields.values
    measuring = clock.step >= clock.measure_from
    clock.step += 1
    if not measuring and clock.stop_above == math.inf:
        return True
    running = zeros(fields)
    for i in range(0, job.layout.replicas, width(fields)):
        x, y, stops = load(fields, i), load(fields, job.layout.replica_pitch + i), load(clock.stop_steps, i)
        r = sqrt(x * x + y * y)
        if measuring:
            store(clock.r_sums, i, load(clock.r_sums, i) + if_less(stops, math.inf, 0.0, r))
        stops = if_less(clock.stop_above, r, if_less(stops, math.inf, stops, clock.step), stops)
        store(clock.stop_steps, i, stops)
        running = running + if_less(stops, math.inf, 0.0, 1.0)
    return lane_sum(running) > 0
