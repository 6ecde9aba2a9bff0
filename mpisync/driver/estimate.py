"""What a run would take, without writing anything."""

import math
import time
import timeit
from dataclasses import replace
from typing import Any

from mpisync.driver.costs import Latency
from mpisync.driver.past_room import with_shorter_past
from mpisync.driver.plan import Plan
from mpisync.driver.planning import plan_run
from mpisync.driver.request import Request
from mpisync.driver.resources import needs
from mpisync.driver.resume import from_the_beginning
from mpisync.driver.sharing import batch_size, plan_phases
from mpisync.errors import InputError, warn
from mpisync.machine.parallel import Team
from mpisync.model.schemes import SCHEMES
from mpisync.model.settings import with_values
from mpisync.simulation.fast_paths import lanes_of
from mpisync.simulation.filling import fill_initial_state
from mpisync.simulation.linking import all_recipes
from mpisync.simulation.lyapunov import system_for
from mpisync.simulation.point import PointPlan
from mpisync.simulation.structure_factor import StructureFactor
from mpisync.simulation.system import NotFinite, System
from mpisync.simulation.tables import Tables
from mpisync.studies.origin import copied_point

LARGEST_TRIAL = 2**22  # So many rotors exceed every cache, and more would not change the cost of each.
TRIAL_VECTORS = 16  # A trial has at most so many tangent vectors. The cost of more is in proportion to their number.
TRIAL_SECONDS = 0.1
# A trial keeps about this many samples of each signal over all rotors, within these limits on the length of a ring.
TRIAL_SAMPLES, SHORTEST_RING, LONGEST_RING = 2**23, 16, 2**12


def estimate(request: Request, ranks: int, latency: Latency) -> dict[str, Any]:
    """Estimate a run. Its time comes from trial steps on this core, and leaves out start-up, output and early stops."""
    settings = request.checked_settings(ranks)
    plan, inputs = plan_run(settings, request.earlier_result(request.checked_output(settings)))
    if settings.rare:
        warn("with [rare] the work and the time are those of one plain run of run.time; the search forecasts its own")
    needed, work = needs(plan, ranks, request.ranks_per_system), plan.work
    trials: dict[tuple[Any, ...], float] = {}
    seconds, per_system = 0.0, request.ranks_per_system
    if settings.study:  # Its trials cost what so many replicas would, each whole on one rank.
        plan, per_system = Plan(plan.settings, tuple(copied_point(point, point.trials) for point in plan.points)), 1
        work = plan.work
    for phase in plan_phases(plan, from_the_beginning(plan), ranks, per_system):
        size, costs = phase.ranks // phase.groups, []
        for point in (plan.points[index] for index in phase.points):
            together, share = batch_size(work, point, ranks), -(-point.n // size)
            key = (*all_recipes(point), together, share.bit_length(), point.edges, point.vectors)
            if key not in trials:
                tables = inputs.files[point.variant].in_memory()
                trials[key] = rotor_step_seconds(point, together, min(share, LARGEST_TRIAL), tables)
            step = latency.step_seconds(share * trials[key], len(SCHEMES[point.scheme].substeps.times), size)
            costs.append((point.schedule.steps * step, point.replicas))
        seconds += max(sum(cost * count for cost, count in costs) / phase.groups, max(costs)[0])
    delays = [array.delay for point in plan.points for array in point.schedule.contents.pasts]
    return {
        "ranks": ranks,
        "points": len(plan.points),
        "replicas": plan.settings.run.replicas,
        "dt": sorted({point.schedule.dt for point in plan.points}),
        **({"longest_delay": max(delays)} if delays else {}),
        "rotor_steps": work,
        "memory_bytes_per_rank": needed.memory_per_rank,
        "output_bytes": needed.result + inputs.node_bytes,
        "checkpoint_bytes": needed.checkpoint,
        "seconds": seconds,
    }


def rotor_step_seconds(point: PointPlan, replicas: int, rotors: int, tables: Tables) -> float:
    """Time one rotor's step, in a slice of so many rotors if that is possible.

    A slice would lack its neighbours, so a network is tried whole and a lattice smaller. A system with replicas in the
    lanes is tried whole too, because its kernels cannot step a slice. A long history is cut short, and so is a long
    list of tangent vectors.
    """
    if point.settings.lattice:
        shape = list(point.settings.lattice.shape)
        while math.prod(shape) > LARGEST_TRIAL:
            shape[shape.index(max(shape))] //= 2
        smaller = {"lattice.shape": tuple(shape), "model.n": math.prod(shape)}
        point = replace(point, settings=with_values(point.settings, smaller))
    rotors = point.n if point.is_local or lanes_of(point) == "replicas" else rotors
    asked = point.vectors
    if asked > (most := min(TRIAL_VECTORS, max(LARGEST_TRIAL // rotors, 1))):
        point = _with_vectors(point, most)
    if point.schedule.contents.pasts:
        samples = min(max(TRIAL_SAMPLES // (rotors * replicas), SHORTEST_RING), LONGEST_RING)
        point = with_shorter_past(point, samples * point.schedule.dt)
    system = system_for(point)(point, range(replicas), Team(), range(rotors), tables)
    fill_initial_state(system, tables)
    system.job.clock.stop_above = math.inf
    system.begin(0)
    steps, best, began = max(2**16 // (rotors * replicas), point.fewest_steps), float("inf"), time.perf_counter()
    for trial in range(1000):
        before = time.perf_counter()
        try:
            system.advance(system.step + steps)
        except NotFinite as error:
            raise InputError(f"in a trial of the first steps, {error}") from None
        best = min(best, time.perf_counter() - before)
        if trial and before - began > TRIAL_SECONDS:
            break
    return (best / steps * (1 + asked) / (1 + point.vectors) + _transform_seconds(system)) / (rotors * replicas)


def _transform_seconds(system: System) -> float:
    """Return the seconds that the structure factor adds to an average step, by timing one of its transforms."""
    schedule = system.point.schedule
    if "structure_factor" not in system.point.settings.output.asked:
        return 0.0
    records = sum(len(schedule.averaged_frames(stage)) for stage in range(len(schedule.models)))
    return min(timeit.repeat(StructureFactor(system).add, number=1, repeat=3)) * records / max(schedule.steps, 1)


def _with_vectors(point: PointPlan, vectors: int) -> PointPlan:
    contents = point.schedule.contents
    assert contents.spectrum is not None
    arrays = tuple(array._replace(vectors=vectors) if array.vectors else array for array in contents.arrays)
    contents = replace(contents, arrays=arrays, spectrum=contents.spectrum._replace(exponents=vectors))
    return replace(point, schedule=replace(point.schedule, contents=contents))
