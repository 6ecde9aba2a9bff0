"""The choices that a run file leaves open for one point: its scheme, its frame and its step."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from msgspec import structs

from mpisync.driver.pasts import SAVED_FRAME_SPEED, past_arrays
from mpisync.driver.samples import column_sample, with_sampled_traits
from mpisync.driver.traits import FileTraits
from mpisync.errors import InputError, warn
from mpisync.expressions.algebra import ZERO
from mpisync.expressions.nodes import (
    LOCAL,
    SOURCE,
    Column,
    Delayed,
    EdgeSum,
    Field,
    Harmonic,
    Node,
    OwnField,
    Time,
    Velocity,
    delayed_leaves,
    substituted,
    walk,
)
from mpisync.expressions.rates import Table, TorqueRates, highest_harmonic
from mpisync.model import timestep
from mpisync.model.contents import contents_of
from mpisync.model.equations import Equations, equations_of
from mpisync.model.formulas import COORDINATES, DEGREE, INDEX, SIGMA_COLUMNS
from mpisync.model.lattice import check_weights, lattice_of, weight_parameters
from mpisync.model.lyapunov import with_tangents
from mpisync.model.one_edge import with_one_edge
from mpisync.model.program import Program
from mpisync.model.pulses import resolving_dt, warn_of_unresolved_pulses
from mpisync.model.rotors import OWN_COLUMNS, Columns, Rotors, population_edges, rotor_values
from mpisync.model.schedule import make_schedule, settings_passed, whole_interval
from mpisync.model.schemes import SCHEMES, STIFF_SCHEME
from mpisync.model.settings import Settings, with_values
from mpisync.model.stages import program_of
from mpisync.model.timestep import Pace, Step
from mpisync.model.torque import has_default_torque, torque_rates
from mpisync.simulation.frame import Frame
from mpisync.simulation.point import PointPlan

if TYPE_CHECKING:
    from mpisync.driver.edge_sample import EdgeSample
    from mpisync.model.trial import Findings

HELD = 1.25  # A mean torque up to this multiple of the estimated stiffness cannot tear a locked rotor loose.


class Choices:
    """The defaults of one point, worked out over all the values that its sweep and its events lead through."""

    def __init__(self, settings: Settings, traits: FileTraits, sibling: "Choices | None" = None) -> None:
        """`sibling` is another point of the same variant of a scan. It has the same formulas, with other values."""
        traits = with_sampled_traits(settings, traits)
        self._settings, self._traits = settings, traits
        self._variants = [(variant, columns) for variant in settings_passed(settings) for columns in self._tables()]
        self._rotors = [rotor_values(*pair) for pair in self._variants]
        models = (variant.equation() for variant, _ in self._variants)
        may_differ = bool(settings.populations or traits.columns)
        self._heterogeneous = may_differ and not all(map(Rotors.all_follow, self._rotors, models))
        self._refuse_kicks_without_inertia()
        self._is_default = has_default_torque(settings, traits.columns)
        if settings.lattice:
            for variant in {repr(weight_parameters(each)): each for each, _ in self._variants}.values():
                check_weights(variant)
        self._equations: Equations = sibling._equations if sibling else equations_of(settings, traits.columns)
        self._moving = with_one_edge(self._equations).equations  # The rates are those of these equations.
        self._edges: EdgeSample | None = None
        if self._moving != self._equations:
            from mpisync.driver import edge_sample

            self._edges = edge_sample.EdgeSample(self._equations, settings, traits, sibling._edges if sibling else None)
        self._program: Program | None
        if sibling and sibling._rotates == self._rotates and not settings.lattice:
            self._program = sibling._program
        else:
            self._program = program_of(settings, self._equations, self._is_default, self._rotates)

    def point(self, index: int, prefix: str, noise_seed: int | None, settled: Step | None) -> PointPlan:
        """Return the point's plan. `settled` is the step of an earlier run or a pilot, which replaces the default."""
        settings, traits, integrator = self._settings, self._traits, self._settings.integrator
        named = integrator.scheme or (settled.scheme if settled else None)
        named = named or (STIFF_SCHEME if self._equations.needs_two_stages else None)
        scheme = timestep.choose_scheme(named, self.paces, any(each.has_inertia for each in self._rotors))
        dt = integrator.dt or (settled.dt if settled else self.default_dt(scheme))
        timestep.check_dt(settings, self.paces, scheme, dt)
        warn_of_unresolved_pulses(settings, dt)
        if not (integrator.dt or settled) and self._findings:
            timestep.warn_of_tiny_step(self.paces, scheme, dt, settings.duration)
        if named is None and integrator.dt is None:
            timestep.advise_on_scheme(self.paces, scheme)
        chosen: dict[str, object] = {"scheme": scheme, "dt": dt} | ({"frame": "rotating"} if self._rotates else {})
        accuracy = settled if settled and settled.tolerance else None
        chosen |= {"tolerance": None} if settled else {}  # A run file cannot give both a dt and a tolerance.
        settings = structs.replace(settings, integrator=structs.replace(integrator, **chosen))
        settings = with_values(settings, {"output.every": settings.output.every or whole_interval(settings)})
        has_one_noise = self._equations.noise == self._equations.common_noise == ZERO
        has_potential = self._is_default and has_one_noise and (traits.graph is None or traits.graph.is_symmetric)
        orders = self._program.highest_order if self._program else 1
        has_potential &= not self._equations.edge_delay
        contents = contents_of(settings, self._rotors, has_potential, orders, self._edge_count)
        if self._program and self._equations.has_delays:
            pasts = past_arrays(settings, self._equations, self._program, traits)
            contents = replace(contents, arrays=(*contents.arrays, *pasts, SAVED_FRAME_SPEED))
        if settings.lyapunov:
            contents = with_tangents(contents, settings, self._rotors)
        schedule = make_schedule(settings, contents)
        frame = (
            Frame(traits.median, None if self._has_steady_frame else self._first_speed).rescheduled(schedule)
            if self._rotates
            else None
        )
        return PointPlan(
            index=index,
            prefix=prefix,
            settings=settings,
            schedule=schedule,
            noise_seed=noise_seed,
            program=self._program,
            heterogeneous=self._heterogeneous,
            frame=frame,
            events=traits.events,
            probes=traits.probes,
            targets=traits.targets,
            accuracy=accuracy,
            edges=self._edge_count,
            weight_unit=traits.weight_unit,
            is_directed=bool(traits.graph and traits.graph.directed),
        )

    def default_dt(self, scheme: str) -> float:
        settings, times = self._settings, list[float]()
        if is_trial := self._traits.targets is not None:  # Its records must not change the step of a replay.
            times = [settings.duration, *(event.time for event in settings.events or ())]
            times += settings.outages.times if settings.outages else ()
        dt = timestep.default_dt(self.paces, scheme, times)
        if self._findings:  # Equations that the scheme solves exactly have no rate that would limit the step.
            dt = timestep.within(dt, (not is_trial and settings.output.every) or settings.duration)
        if self._equations.edges and self._equations.edges.trip:
            dt = timestep.within(dt, timestep.trip_dt(self.paces))
        return resolving_dt(settings, dt)

    @cached_property
    def paces(self) -> list[Pace]:
        return [self._pace(variant, rotors) for (variant, _), rotors in zip(self._variants, self._rotors, strict=True)]

    @property
    def _edge_count(self) -> int:
        if self._settings.lattice and (self._equations.edge_delay or self._equations.edges):
            return lattice_of(self._settings).edge_count
        return self._traits.graph.weights.nnz if self._traits.graph else 0

    def _refuse_kicks_without_inertia(self) -> None:
        basin, targets, mass = self._settings.basin, self._traits.targets, self._rotors[0].mass
        if not (basin and targets and any(basin.velocity or ())) or mass.all():
            return
        masses = rotor_values(*self._variants[0], range(int(targets.keys.max()) + 1)).mass
        for label in targets.labels["id"][masses[targets.keys % len(masses)] == 0][:1]:
            raise InputError(
                f"basin.velocity cannot kick node {label}, which has no inertia, so that its speed follows from the "
                "phases. Kick with basin.theta alone, or list only nodes with inertia in basin.nodes"
            )

    def _tables(self) -> Iterator[Columns]:
        """Yield the table's columns at the start, and again after each event that changes a column other than omega."""
        columns = self._traits.columns
        yield columns
        for event in self._traits.events:
            if changes := [change for change in event.nodes if change.column != "omega"]:
                columns = columns | {change.column: columns[change.column].copy() for change in changes}
                for node, name, value in changes:
                    columns[name][node] = value
                yield columns

    def _pace(self, settings: Settings, rotors: Rotors) -> Pace:
        pace = Pace() if self._equations.phase else self._pace_of_rotors(settings, rotors)
        if self._equations.has_delays:
            pace = pace._replace(delayed=max(self._delayed_turning(rotors), self._delayed_response(rotors)))
        if not self._findings:
            return pace
        return timestep.with_own_equations(pace, self._findings.response, self._findings.noise, *self._drive_and_order)

    def _pace_of_rotors(self, settings: Settings, rotors: Rotors) -> Pace:
        traits = self._traits
        stiffness = abs(settings.equation().coupling) if self._is_default else self._torque_rates.stiffness
        reach, spread = self._reach, traits.velocity_spread
        spread += max(map(abs, (settings.basin and settings.basin.velocity) or [0.0]))
        if not self._rotates and (self._findings or not settings.is_classic) and abs(traits.median) > reach:
            reach += abs(traits.median)
        if self._rotates and self._has_steady_frame and self._first_speed is not None:
            spread += abs(self._first_speed - float(rotors.sigma[0]) * traits.median)
        pace = timestep.pace_of(rotors, stiffness, reach, spread)
        if not self._is_default:
            pace = timestep.with_torque(pace, rotors, self._torque_rates, settings.duration)
        if traits.graph is None:
            return pace
        used = list(walk(*self._equations.torques))
        if self._edges and any(isinstance(node, EdgeSum) for node in used):
            # So far the stiffness is that of the largest hub. Each node has only its share of it, and the rest of the
            # torque is treated as it is without sums.
            of_nodes = timestep.pace_of(self._nodes(settings, rotors), stiffness * self._edges.shares, reach)
            stiffness = self._rates_beside_sums(1.0).stiffness
            pace = timestep.with_springs(pace, of_nodes, timestep.pace_of(rotors, stiffness, reach))
            if not any(getattr(node, "over", None) == LOCAL for node in used):
                return pace
        # The largest eigenvalue of a graph's Laplacian is up to twice a row's sum. In the mean field, which the rule
        # for the step was made for, it equals that sum. The graph's bounds are therefore halved.
        per_weight = stiffness if self._is_default else max(stiffness, self._stiffness_at_hubs)
        oscillation, relaxation, creep = (per_weight * bound / 2 for bound in self._graph_bounds)
        of_graph = Pace(oscillation=math.sqrt(oscillation), relaxation=relaxation, creep=creep)
        return timestep.with_springs(pace, of_graph, Pace() if self._is_default else pace)

    def _nodes(self, settings: Settings, rotors: Rotors) -> Rotors:
        """Return the values of each node, where `rotors` may have those of each population."""
        sizes = np.diff(population_edges(settings))
        return Rotors(*(np.repeat(values, sizes) if len(values) == len(sizes) else values for values in rotors))

    def _delayed_turning(self, rotors: Rotors) -> float:
        """Return the speed at which the rotors may turn together, since a delayed phasor is interpolated along a chord.

        A delay turns the coupling into a steady torque. A rotating frame does not help while a constant past is read.
        """
        equations, settings = self._moving, self._settings
        orders = [leaf.signal.order for leaf in equations.delayed if isinstance(leaf.signal, Field | Harmonic)]
        orders += [highest_harmonic(equations.trees)] if equations.edge_delay else []
        if not orders or equations.phase:
            return 0.0
        is_absorbed = self._rotates and settings.initial.history == "free"
        common = 0.0 if is_absorbed else float(rotors.sigma.max()) * abs(self._traits.median)
        return max(orders) * (common + timestep.speed_under(self._torque_rates.strength, rotors, settings.duration))

    def _delayed_response(self, rotors: Rotors) -> float:
        """Return the rate of a feedback through a delayed variable or velocity, which no step solves exactly."""
        equations = self._moving
        sources = (leaf for leaf in walk(*equations.trees) if isinstance(leaf, OwnField) and leaf.over == SOURCE)
        late: dict[Node, Node] = {leaf: Delayed(leaf, ZERO) for leaf in sources if equations.edge_delay}
        of_rotors = equations.variables[: len(self._equations.variables)]
        rates = tuple(filter(delayed_leaves, (substituted(law.rate, late) for law in of_rotors)))
        response = self._rates_at(1.0, rates).delayed_gain if rates else 0.0
        if any(leaf.signal == Velocity() for leaf in delayed_leaves(*equations.torques)):
            response = max(response, self._torque_rates.delayed_gain / float(rotors.mass.min()))
        return response

    @cached_property
    def _torque_rates(self) -> TorqueRates:
        rates = self._rates_at(1.0)
        # In a locked state the sums balance, and no rotor feels their mean over a turn unless it can break loose.
        if self._edges and self._settings.initial.state == "locked" and rates.push <= HELD * rates.stiffness:
            return replace(rates, push=min(rates.push, self._rates_at(1.0, self._torques_without_sums).push))
        return rates

    @cached_property
    def _torques_without_sums(self) -> tuple[Node, ...]:
        sums = {total: ZERO for total, _ in with_one_edge(self._equations).sums}
        return tuple(substituted(torque, sums) for torque in self._equations.torques)

    def _rates_beside_sums(self, local_r: float) -> TorqueRates:
        """Return the rates of the torques if each sum over the edges is held fixed, at values up to its largest."""
        sums = with_one_edge(self._equations).sums
        held = {total: self._rates_at(1.0, (tree,)).strength * np.linspace(-1, 1, 5) for total, tree in sums}
        return self._rates_at(local_r, self._equations.torques, held)

    @cached_property
    def _stiffness_at_hubs(self) -> float:
        """The stiffness per unit of weight at the largest hub.

        The local r can exceed 1 there, and a torque may grow faster than in proportion to r.
        """
        largest = self._traits.springs.largest_sum
        return self._rates_beside_sums(largest).stiffness / largest if largest > 1 else 0.0

    def _rates_at(
        self, local_r: float, trees: tuple[Node, ...] = (), held: dict[Node, Any] | None = None
    ) -> TorqueRates:
        settings, traits, trees = self._settings, self._traits, trees or self._moving.torques
        used = set(walk(*trees))
        computed = (column for column in (INDEX, DEGREE, *COORDINATES, *SIGMA_COLUMNS) if column in used)
        others: dict[Node, Any] = {column: column_sample(column.name, settings, traits) for column in computed}
        others = (self._findings.values if self._findings else {}) | others | (held or {})
        rotors = tuple(column for column in self._rotors_with_edges if column[0] in used)
        return torque_rates(settings, traits.columns, abs(traits.median) + self._reach, local_r, others, trees, rotors)

    @cached_property
    def _rotors_with_edges(self) -> Table:
        if not self._edges:
            return ()
        from mpisync.driver.own_rates import rotors_with_edges

        trees = (*self._moving.trees, *(tree for _, tree in with_one_edge(self._equations).sums))
        return rotors_with_edges(trees, self._settings, self._traits, list(self._tables()), self._edges)

    @cached_property
    def _findings(self) -> "Findings | None":
        """What a trial of the user's own equations finds, or None if only torques of the phases move the system."""
        equations = self._moving.without_delays()
        if not (equations.needs_two_stages or equations.used_fields or equations.phase):
            return None
        from mpisync.driver.own_rates import own_rates

        return own_rates(equations, self._settings, self._traits, list(self._tables()), self._reach, self._edges)

    @cached_property
    def _drive_and_order(self) -> tuple[float, float]:
        """The highest frequency in t of any formula, and the ratio of their highest harmonic to that of the torques."""
        trees = (*self._moving.dynamics, *self._moving.used_fields.values())
        drive = self._rates_at(1.0, trees).drive if Time() in walk(*trees) else 0.0
        return drive, highest_harmonic(trees) / highest_harmonic(self._moving.torques)

    @cached_property
    def _graph_bounds(self) -> tuple[float, float, float]:
        settings, traits = self._variants[0][0], self._traits
        assert traits.graph is not None
        own = {name: traits.columns[name] for name in OWN_COLUMNS if name in traits.columns}
        mass, friction, _, _ = rotor_values(settings, own, range(traits.graph.n))
        oscillation, relaxation = traits.springs.stiffness(mass, friction)
        creep = traits.springs.stiffness(0.0, friction).relaxation if friction.all() else math.inf
        return oscillation, relaxation, creep

    @cached_property
    def _reach(self) -> float:
        traits = self._traits
        steps = [change.value for event in traits.events for change in event.nodes if change.column == "omega"]
        reach = timestep.frequency_reach(self._settings) if traits.reach is None else traits.reach
        return max([reach, *(abs(omega - traits.median) for omega in steps)])

    @property
    def _has_steady_frame(self) -> bool:
        """Whether a rotating frame turns at its final speed from the start, and does not follow a typical rotor."""
        return self._heterogeneous or self._equations.has_delays or self._traits.targets is not None

    @property
    def _first_speed(self) -> float | None:
        """The typical initial speed, or None if the rotors start at the speeds that their frequencies give them."""
        initial = self._settings.initial
        return (
            None
            if initial.state in ("incoherent", "locked") and initial.velocity is None
            else self._traits.median_velocity
        )

    @cached_property
    def _rotates(self) -> bool:
        integrator, frequencies, median = self._settings.integrator, self._settings.frequencies, self._traits.median
        obstacle = self._obstacle() if median or integrator.frame else ""
        if integrator.frame == "rotating" and obstacle:
            raise InputError(f'integrator.frame = "rotating" cannot be used, because {obstacle}')
        if integrator.frame or obstacle or abs(median) <= self._reach or not any(r.sigma.any() for r in self._rotors):
            return integrator.frame == "rotating" and median != 0
        if self._equations.has_delays:  # A constant past would turn backwards in the frame, and need the short step.
            return self._settings.initial.history == "free"
        if integrator.scheme and SCHEMES[integrator.scheme].keeps_first_bits and not frequencies.include_sigma:
            warn(
                f"the frequencies lie about {median:g}, and in a frame at rest that can cost accuracy; "
                'set integrator.frame = "rotating", or "fixed" to keep it'
            )
            return False
        return True

    def _obstacle(self) -> str:
        """Return the reason why a rotating frame cannot absorb a common frequency, or "" if it can."""
        equations = self._equations
        if Column("omega") in walk(*equations.trees) or equations.uses_velocity or not equations.turns_with_frame:
            return "a formula depends on omega or velocity, or on the phases and not only their differences"
        if not all(rotors.friction.all() for rotors in self._rotors):
            return "some rotors have no friction"
        sigmas = [set(rotors.sigma.tolist()) for rotors in self._rotors]
        if self._heterogeneous and len(set().union(*sigmas)) > 1:
            return "the rotors differ, and sigma is not the same for all of them throughout"
        if equations.has_delays and len(set().union(*sigmas)) > 1:
            return "the run has delays, and sigma changes"
        if self._traits.targets is not None and len(set().union(*sigmas)) > 1:
            return "a study compares the speeds with those at the start, and sigma changes"
        if equations.edge_delay and equations.edges:
            return "the edges have both delays and laws"
        local = [node for node in walk(*equations.trees) if isinstance(node, Field | OwnField) and node.over == LOCAL]
        if equations.edge_delay and any(isinstance(node, OwnField) or node.order > 1 for node in local):
            return "the edges have delays, and carry more than the first harmonic of the phases"
        return ""
