"""Whether a run fits in the nodes' memory and on the disk."""

from collections import Counter
from pathlib import Path
from typing import NamedTuple

from mpisync.driver.output import free_bytes, result_bytes
from mpisync.driver.past_room import advice_on_past, with_shorter_past
from mpisync.driver.plan import Plan
from mpisync.driver.resume import from_the_beginning
from mpisync.driver.sharing import batch_size, plan_phases
from mpisync.errors import InputError, warn
from mpisync.kernels.job import TILE
from mpisync.machine.memory import in_units
from mpisync.simulation.allocation import ring_bytes, slice_bytes
from mpisync.simulation.geometries import geometry_bytes
from mpisync.simulation.history import turns_before_the_start
from mpisync.simulation.point import PointPlan
from mpisync.simulation.structure_factor import transform_bytes
from mpisync.simulation.tangents import tangent_bytes
from mpisync.storage.datasets import has_restart, saved_bytes, state_dtype

BUFFER_BYTES = 3 * 2**24  # Each rank needs this much for pieces in transit.
# With [rare] the leader holds a pool of states, and up to three copies of the trials' last states.
POOLS, FEWEST_STATES = 4, 256
# In a study a rank holds a batch, the start of its trials, their extreme speeds, and for a moment a smaller batch.
BATCH_COPIES = 4


class Needs(NamedTuple):
    """What a run needs, in bytes. The memory is on top of that of the interpreter and its libraries."""

    memory_per_rank: int
    result: int
    checkpoint: int
    largest: "SystemMemory | None" = None


class SystemMemory(NamedTuple):
    """The bytes that each of the ranks which share a batch of one point's replicas needs for it."""

    total: int
    history: int  # This part of the total grows with the delays.
    point: PointPlan


def system_memory(point: PointPlan, ranks: int, replicas: int, rotors: int) -> SystemMemory:
    """Size a batch of which each rank holds `rotors` rotors, counted over all its replicas."""

    def beside_the_slice(point: PointPlan) -> int:
        parts = ring_bytes, geometry_bytes, tangent_bytes, transform_bytes
        return sum(part(point, ranks, replicas) for part in parts)

    own, others = slice_bytes(point, rotors), beside_the_slice(point)
    if not point.schedule.contents.pasts:
        return SystemMemory(own + others, 0, point)
    if turns_before_the_start(point):  # The initial phases and velocities are put aside while the past is made.
        own += 2 * rotors * state_dtype(point.settings).itemsize
    return SystemMemory(own + others, others - beside_the_slice(with_shorter_past(point, 0.0)), point)


def needs(plan: Plan, ranks: int, ranks_per_system: int | None) -> Needs:
    itemsize, work, saved, systems = _largest_itemsize(plan), plan.work, 0, []
    if plan.settings.rare:
        pool = max(map(_shown_numbers, plan.points)) * itemsize
        pool *= max(FEWEST_STATES, *(point.settings.rare.trials for point in plan.points if point.settings.rare))
        return Needs(POOLS * pool + BUFFER_BYTES, result_bytes(plan), 2 * pool)
    if plan.settings.study:
        return _needs_of_study(plan, ranks)
    for phase in plan_phases(plan, from_the_beginning(plan), ranks, ranks_per_system):
        for point in (plan.points[index] for index in phase.points):
            together, size = batch_size(work, point, ranks), phase.ranks // phase.groups
            systems.append(system_memory(point, size, together, point.n * together // size))
            saved = max(saved, together * saved_bytes(point.settings, point.schedule) * phase.groups)
    most = max(systems, key=lambda system: system.total)
    return Needs(most.total + BUFFER_BYTES, result_bytes(plan), saved, most)


def _shown_numbers(point: PointPlan) -> int:
    """Return how many numbers a state has that a rare search copies."""
    contents = point.schedule.contents
    return sum(point.edges if name in contents.of_edges else point.n for name in contents.states)


def _needs_of_study(plan: Plan, ranks: int) -> Needs:
    from mpisync.studies.origin import batch_trials

    sizes = [(point, batch_trials(point)) for point in plan.points]
    systems = (system_memory(point, 1, count, point.n * count) for point, count in sizes)
    most = max(systems, key=lambda system: system.total)
    saved = max(count * (saved_bytes(point.settings, point.schedule) + 32 * point.n) for point, count in sizes)
    return Needs(BATCH_COPIES * most.total + BUFFER_BYTES, result_bytes(plan), saved * ranks, most)


def all_states_bytes(plan: Plan) -> int:
    """Return the size of the checkpoint that is written when a run's length is changed."""
    return sum(point.replicas * saved_bytes(point.settings, point.schedule) for point in plan.points)


def _largest_itemsize(plan: Plan) -> int:
    return max(state_dtype(point.settings).itemsize for point in plan.points)


def check_memory(plan: Plan, needed: Needs, nodes: list[tuple[str, int]]) -> None:
    ranks_on = Counter(host for host, _ in nodes)
    for host, free in nodes:
        holders = int(host == nodes[0][0]) if plan.settings.rare else ranks_on[host]
        if (wanted := (needed.memory_per_rank - BUFFER_BYTES) * holders) > free:
            remedy = "fewer ranks on each node" if plan.settings.study else "more nodes"
            remedy = "fewer rare.trials" if plan.settings.rare else remedy
            largest = max(plan.points, key=lambda point: (point.n, point.edges))
            has_laws = largest.program and largest.program.edges
            subject = f"{'scan.n' if plan.settings.scan and plan.settings.scan.n else 'model.n'} = {largest.n:_}"
            if largest.settings.lattice:
                subject = f"lattice.shape = {list(largest.settings.lattice.shape)}"
            elif largest.settings.network:
                subject = f"a network of {largest.n:_} nodes and {largest.edges:_} weights"
            subject += f" with laws on its {largest.edges:_} edges" * bool(largest.settings.lattice and has_laws)
            subject += " with [pairs]" * bool(largest.settings.pairs)
            subject += f" with lyapunov.count = {largest.vectors}" * bool(largest.vectors)
            advice = f'Use {remedy}, a smaller system or precision = "single"'
            if needed.largest and (history := needed.largest.history * holders) > wanted - free:
                point = needed.largest.point
                others = _more_memory(point, holders)
                advice = advice_on_past(point, history, free - (wanted - history), others)
            raise InputError(
                f"{subject} needs {in_units(wanted)} of memory on {host}, which has {in_units(free)} free. {advice}"
            )


def _more_memory(point: PointPlan, ranks_on_node: int) -> list[str]:
    """Return the ways to leave each rank more room for its history, where they may help."""
    is_divisible = point.n > TILE and any(array.per_rotor for array in point.schedule.contents.pasts)
    return ["enough nodes"] * is_divisible + ["fewer ranks on each node"] * (ranks_on_node > 1)


def _stored_history(point: PointPlan) -> int:
    """Return the part of a point's result that grows with its delays."""
    if not (point.schedule.contents.pasts and has_restart(point.settings, point.schedule)):
        return 0
    whole, least = (saved_bytes(point.settings, each.schedule) for each in (point, with_shorter_past(point, 0.0)))
    return point.replicas * (whole - least)


def check_disk(plan: Plan, path: Path, needed: Needs) -> None:
    free = free_bytes(path)
    if needed.result > free:
        advice = "Free some space, or write less: see model.n, run.replicas, output.every and output.snapshot_every"
        if (history := sum(map(_stored_history, plan.points))) > needed.result - free:
            point, room = max(plan.points, key=_stored_history), free - (needed.result - history)
            advice = advice_on_past(point, history, room, ["output.final = false, which stores no history"])
        raise InputError(
            f"the disk is too full for {path}: it needs {in_units(needed.result)}, and {in_units(free)} is free. "
            + advice
        )
    if needed.result + 3 * needed.checkpoint > free:
        warn(f"the disk has room for {path}, but not for three checkpoints of {in_units(needed.checkpoint)} beside it")
