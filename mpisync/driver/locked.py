"""The initial states for initial.state = "locked".

Before the first step, the leader finds the locked state of every point and passes it to the other ranks as a table.
A signal that is at rest equals its own past, so the search leaves any delays out.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mpisync.activity import interruptible, working
from mpisync.driver.files import InputFiles
from mpisync.driver.locked_edges import edge_start_values, edge_starts, lawful_edges, with_overloads
from mpisync.driver.plan import Plan
from mpisync.driver.traits import FileTraits
from mpisync.errors import InputError, warn
from mpisync.expressions.nodes import (
    AtEnd,
    Column,
    EdgeSum,
    Field,
    Harmonic,
    Node,
    OwnField,
    Parameter,
    Theta,
    Time,
    Variable,
    Velocity,
    walk,
)
from mpisync.inputs.files import quoted
from mpisync.locking.balance import Balance, Group, Weights
from mpisync.locking.coupled import CoupledBalance
from mpisync.locking.coupled_verdict import lock_coupled
from mpisync.locking.lattices import lattice_weights
from mpisync.locking.verdict import Locked, NotLocked, lock
from mpisync.machine.memory import in_units, node_memory
from mpisync.model.edge_formulas import edge_section
from mpisync.model.equations import EdgeLaws, equations_of
from mpisync.model.formulas import RANDOM_LEAVES
from mpisync.model.lattice import lattice_of
from mpisync.model.rotors import Array, population_edges, rotor_values
from mpisync.model.schedule import stage_values
from mpisync.model.settings import Settings, with_values
from mpisync.model.starts import OMEGA, start_tree, variable_key
from mpisync.model.torque import has_default_torque, parameter_values, turns_with_frame
from mpisync.networks.graph import summed
from mpisync.simulation.columns import column_values
from mpisync.simulation.point import PointPlan
from mpisync.simulation.starts import frequencies_of, start_values
from mpisync.simulation.tables import locked_table

KEY = 'initial.state = "locked"'
MOST_ROTORS = 10**7

_NEGLIGIBLE_LAG = 1e-6  # Rotors that turn by less than this angle during a delay count as being at rest.
_BYTES_PER_ROTOR = 700
_BYTES_PER_WEIGHT = 100
_BYTES_PER_LAW = 500  # An edge takes this much more for its sums, and again for each of its variables.


def add_locked_states(plan: Plan, files: InputFiles) -> None:
    _check_size(plan, files)
    doubts = dict[str, None]()
    for point in plan.points:
        rows, states = _rows(point, files), dict[str, Array]()
        for replica, search in enumerate(_searches(point, files, rows)):
            try:
                with working("searching for the locked state") as phase:
                    if plan.settings.scan or rows > 1:
                        phase.report(f"point {point.index + 1}, replica {replica}")
                    found = interruptible(search)
                _refuse_delayed_turning(point, files, found)
            except NotLocked as reason:
                place = [plan.describe(point)] if plan.settings.scan else []
                place += [f"replica {replica}"] * (rows > 1)
                where = f" for {', '.join(place)}" if place else ""
                where += " (the search leaves the delays out)" * bool(point.schedule.contents.pasts)
                raise InputError(f"{KEY}, but no such state was found{where}: {reason}") from None
            doubts |= dict.fromkeys(found.doubts)
            of_rotors = point.settings.variables or ()
            arrays = {
                f"{'variables' if name in of_rotors else 'edges'}/{name}": values
                for name, values in found.variables.items()
            }
            arrays |= {"theta": found.theta, "velocity": found.speed}
            states = states or {name: np.empty((rows, len(values))) for name, values in arrays.items()}
            for name, values in arrays.items():
                states[name][replica] = values
        files.columns |= {locked_table(point.index, name): values for name, values in states.items()}
    for doubt in doubts:
        warn(f"{KEY}: {doubt}")


def _refuse_delayed_turning(point: PointPlan, files: InputFiles, found: Locked) -> None:
    """Raise `NotLocked` if the rotors turn and their phases are delayed, since these then differ from their past."""
    speed = float(found.speed[np.abs(found.speed).argmax()])
    if abs(speed) * point.schedule.contents.longest_delay <= _NEGLIGIBLE_LAG:
        return
    equations = equations_of(point.settings, files.traits.columns)
    signals = (dict(equations.fields)[s.name] if isinstance(s, OwnField) else s for s in equations.delayed_signals)
    if any(isinstance(node, Theta | Harmonic | Field) for node in walk(*signals)):
        raise NotLocked(
            f"the rotors would turn at the speed {speed:.6g}, and delayed phases then lag behind, which changes that "
            'speed and the state. Let initial.state = "synchronized" settle, and give that result as initial.file'
        )


def _rows(point: PointPlan, files: InputFiles) -> int:
    """Return how many states must be found: one for each replica if these may differ, and otherwise one.

    They differ with the frequencies, and with the random start of a variable whose rate does not pull it back.
    """
    settings, columns = point.settings, files.traits.columns
    differ = (
        "omega" not in files.columns and settings.frequencies.sampling == "random" and not settings.frequencies.shared
    )
    equations, of_edges = equations_of(settings, columns), edge_starts(settings, columns)
    starts = [(law, start_tree(settings, variable_key(law.name), columns)) for law in equations.variables]
    starts += [(law, of_edges[Variable(law.name)][1]) for law in equations.edges.variables] if equations.edges else []
    for law, start in starts:
        is_random = not set(RANDOM_LEAVES).isdisjoint(walk(start))
        differ |= is_random and Variable(law.name, law.shared) not in walk(law.rate)
    return point.replicas if differ else 1


def _check_size(plan: Plan, files: InputFiles) -> None:
    n, graph = max(point.n for point in plan.points), files.traits.graph
    if n > MOST_ROTORS:
        raise InputError(f"{KEY} is limited to {MOST_ROTORS:,} oscillators; let a synchronized start settle instead")
    weights = graph.weights.nnz if graph else 0
    if (settings := plan.points[0].settings).lattice and (lattice := lattice_of(settings)).short_range:
        weights = n * len(lattice.stencil())
    unknowns = 1 + sum(not variable.shared for variable in (settings.variables or {}).values())  # for each rotor
    needed = n * _BYTES_PER_ROTOR * unknowns + weights * _BYTES_PER_WEIGHT * unknowns**2
    needed += 8 * (1 + unknowns) * sum(point.n * _rows(point, files) for point in plan.points)
    if plan.points[0].program and plan.points[0].program.edges:
        of_edges = len(edge_section(settings)[1].variables or ())
        needed += weights * _BYTES_PER_LAW * unknowns * (1 + of_edges)
        needed += 8 * of_edges * sum(point.edges * _rows(point, files) for point in plan.points)
    host, free = node_memory()
    if needed > free:
        raise InputError(f"{KEY} needs {in_units(needed)} of memory on {host}, which has {in_units(free)} free")


def _searches(point: PointPlan, files: InputFiles, rows: int) -> Iterator[Callable[[], Locked]]:
    """Yield the search for each replica's state. It is found before any event, even one at time 0."""
    settings, traits, tables = (
        with_values(point.settings, stage_values(point.settings)[0]),
        files.traits,
        files.in_memory(),
    )
    equations, edges = equations_of(settings, traits.columns).without_delays(), population_edges(settings)
    has_delays = bool(point.schedule.contents.pasts)
    rates = {Variable(law.name, law.shared): law.rate for law in equations.variables}
    moving, laws = set(walk(*equations.torques, *rates.values())), equations.edges or EdgeLaws()
    laws = replace(laws, sums=tuple((name, tree) for name, tree in laws.sums if EdgeSum(name) in moving))
    edge_trees = [*(tree for _, tree in laws.sums), *(law.rate for law in laws.variables)]
    of_edges = edge_starts(settings, traits.columns)
    # The starts of the edges are not among their laws, but may use the same leaves of the rotors.
    in_starts = walk(*(tree for _, tree in of_edges.values()))
    nodes = moving.union(laws.outside_leaves, (leaf.signal for leaf in in_starts if isinstance(leaf, AtEnd)))
    sources = {
        name: tree
        for name, tree in equations.fields
        if any(isinstance(node, OwnField) and node.name == name for node in nodes)
    }
    nodes.update(walk(*sources.values()))
    moving.update(walk(*sources.values()))
    if Time() in moving or Time() in walk(*edge_trees):
        subject = "a torque that does" if Time() in walk(*equations.torques) else "rates and fields that do"
        subject = subject if Time() in moving else "sums and rates on the edges that do"
        raise InputError(f"{KEY} needs {subject} not depend on t; switch a drive on with an event instead")
    rotors, names = range(edges[-1]), settings.populations or [""]
    groups = [Group(*parts) for parts in zip(names, map(slice, edges, edges[1:]), equations.torques, strict=False)]
    mass, friction, _, sigma = (
        np.broadcast_to(own, len(rotors)) for own in rotor_values(settings, traits.columns, rotors)
    )
    constants: dict[Node, Any] = {Parameter(name): value for name, value in parameter_values(settings).items()}
    constants[Time()] = 0.0  # A trip or a start may use it.
    lawful = lawful_edges(laws, settings, tables, rotors) if laws.trees else None
    columns = (leaf for leaf in nodes - {OMEGA} if isinstance(leaf, Column))
    constants |= {leaf: column_values(leaf.name, point, tables, rotors) for leaf in columns}
    weights, turns = _weights(settings, traits), turns_with_frame(settings, traits.columns)
    divisors = traits.graph.divisors if traits.graph else 1.0
    coupling = parameter_values(settings)["K"] if has_default_torque(settings, traits.columns) else None

    def name(rotor: int) -> str:
        return quoted(str(rotor if traits.labels is None else traits.labels[rotor]))

    for replicas in (range(replica, replica + 1) for replica in range(rows)):
        omega = frequencies_of(point, tables, replicas, rotors)[0]
        drive = friction * sigma * omega
        balance = Balance(groups, constants | {OMEGA: omega}, weights, drive, mass, friction, turns, divisors)
        balance = replace(balance, refines=settings.frequencies.include_sigma)  # These often lie far from 0.
        system = CoupledBalance(balance, rates, sources, lawful)
        if not (rates or edge_trees or Velocity() in moving or any(isinstance(node, OwnField) for node in moving)):
            yield partial(with_overloads, partial(lock, balance, name, coupling, has_delays), system, name)
            continue
        known: dict[Node, Array] = {OMEGA: omega, Theta(): np.zeros(1)}
        starts = {
            each: start_values(
                variable_key(each.name), point, tables, replicas, range(1) if each.shared else rotors, known
            )[0]
            for each in rates
        }
        if lawful:
            starts |= edge_start_values(lawful, of_edges, {**balance.constants, **starts}, settings.seed, replicas)
        yield partial(with_overloads, partial(lock_coupled, system, starts, name, has_delays), system, name)


def _weights(settings: Settings, traits: FileTraits) -> Weights | None:
    if settings.lattice:
        return lattice_weights(settings)
    return summed(traits.graph.weights) if traits.graph else None
