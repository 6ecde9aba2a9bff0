"""The pilot, which chooses the scheme and the step for integrator.tolerance.

It makes two short runs, one with a long step and one with half of it. Their difference in ⟨r⟩ gives the bias, and the
scheme's order says how much shorter the step must be.

The pilot's effort is counted in steps, and the leader does all of it. The choice therefore depends neither on timing
nor on the number of ranks.
"""

import math
import warnings
from dataclasses import replace
from itertools import pairwise
from typing import Any

import msgspec
import numpy as np
from scipy.special import stdtrit

from mpisync.activity import working
from mpisync.driver.choices import Choices
from mpisync.driver.traits import FileTraits
from mpisync.errors import MpisyncWarning, warn
from mpisync.expressions.nodes import walk
from mpisync.machine.parallel import Team
from mpisync.model import timestep
from mpisync.model.contents import edge_series
from mpisync.model.equations import equations_of
from mpisync.model.formulas import DEGREE, INDEX, RANDOM_LEAVES, SIZE
from mpisync.model.linear_parts import is_constant
from mpisync.model.rotors import Array, population_edges
from mpisync.model.schemes import DEFAULT_SCHEME, SCHEMES
from mpisync.model.settings import Settings, with_values
from mpisync.model.starts import FREQUENCY_KEY, start_tree, used_nodes
from mpisync.model.timestep import Step
from mpisync.simulation.filling import fill_initial_state
from mpisync.simulation.point import PointPlan
from mpisync.simulation.system import NotFinite, System
from mpisync.simulation.tables import HeldTable, Tables

ROTORS, REPLICAS, FEWEST_REPLICAS = 2048, 8, 4
# The pilot may use this share of the run's work at the longest step, within these limits in rotor-steps.
SHARE, LEAST_WORK, MOST_WORK = 0.07, 3e7, 2e9
FEWEST_STEPS = 100  # A stage of the pilot with fewer steps says nothing.
# A stage must last this many of the longest delays, or it would mostly feel the past that it was given.
FEWEST_DELAYS = 4
MOST_PAST_BYTES = 2**30
WORK_PER_CALL = 2**21  # One call of the kernel, which cannot be interrupted, updates about this many rotors and edges.
STEP_COST = {name: scheme.cost for name, scheme in SCHEMES.items() if scheme.cost}
WORTH_A_TRIAL = 1.5  # A scheme is tried if it costs at most this multiple of the cheapest, both at their longest step.
CONFIDENCE = 0.975
DEFAULT_BIAS = 1e-3  # The default step keeps the bias in r below this.
MOST_DRIFT = 0.25  # An edge variable's size may change by this fraction between the pilot's end and the run's.


class _StillDrifting(Exception):
    """The edges' variables have not settled in the pilot, so it has not seen the coupling that the run will have."""


def choose_step(point: PointPlan, asked: Settings, traits: FileTraits, tables: Tables) -> Step:
    """Return the cheapest scheme and step that meet the tolerance.

    `point` has the default step, and `asked` is the run file as it was given.
    """
    point = replace(point, settings=with_values(point.settings, {"output.every": asked.output.every}))
    tolerance = point.settings.integrator.tolerance
    assert tolerance is not None
    pilot = _Pilot(point, traits, tables)
    schemes = [point.scheme]
    if asked.integrator.scheme is None and point.scheme == DEFAULT_SCHEME:
        costs = {scheme: cost / timestep.longest_dt(pilot.paces, scheme) for scheme, cost in STEP_COST.items()}
        schemes = [scheme for scheme, cost in costs.items() if cost <= WORTH_A_TRIAL * min(costs.values())]
    steps = [pilot.step(scheme, tolerance, 1 / len(schemes)) for scheme in schemes]
    best = min(steps, key=lambda step: (math.isnan(step.bias), STEP_COST.get(step.scheme, 1) / step.dt))
    if math.isnan(best.bias):
        warn(
            "integrator.tolerance could not be confirmed: r is too unsteady, the edges' variables still drift, or the "
            f"run is too short for a pilot. dt = {best.dt:g} should meet it; compare with a run at half of that"
        )
    return best


class _Pilot:
    def __init__(self, point: PointPlan, traits: FileTraits, tables: Tables) -> None:
        self._point, settings = point, with_values(point.settings, {"pairs": None, "lyapunov": None})
        self.paces, equations = Choices(settings, traits).paces, equations_of(settings, traits.columns)
        laws = *equations.variables, *(equations.edges.variables if equations.edges else ())
        noises = equations.noise, equations.common_noise, *(law.noise for law in laws)
        self._has_multiplicative_noise = not all(map(is_constant, noises))
        self._traits, self._tables = replace(traits, probes=()), tables
        self._changes = sorted({event.time for event in settings.events or () if 0 < event.time < settings.duration})
        dropped = (
            "rare",
            "run.stop_above",
            "output.snapshot_every",
            "output.mean_frequency_from",
            "output.observables",
        )
        changes: dict[str, Any] = dict.fromkeys((*dropped, "output.probes", "output.harmonics", "integrator.tolerance"))
        if settings.sweep:
            changes |= {"sweep.points": min(settings.sweep.points, 3), "sweep.settle": 0.0}
        only_frequencies = set(tables) <= ({"omega"} if not settings.populations else set())
        is_size_free = not point.is_local and {SIZE, INDEX, DEGREE}.isdisjoint(used_nodes(settings, traits.columns))
        if point.n > ROTORS and only_frequencies and is_size_free and not any(e.nodes for e in traits.events):
            changes |= self._smaller()
        n = changes.get("model.n", point.n)
        changes["run.replicas"] = max(REPLICAS * ROTORS // max(n, 64), FEWEST_REPLICAS)
        # Every replica starts as the run's first does.
        self._tables = {name: _first_row(table, point.n) for name, table in self._tables.items()}
        self._settings = with_values(settings, changes)

    def step(self, scheme: str, tolerance: float, share: float) -> Step:
        lacks_mass = self.paces[0].has_massless and SCHEMES[scheme].needs_inertia
        order = 1 if lacks_mass or self._has_multiplicative_noise else SCHEMES[scheme].order
        usual = timestep.default_dt(self.paces, scheme) * min(tolerance / DEFAULT_BIAS, 1) ** (1 / order)
        longest, settings = timestep.longest_dt(self.paces, scheme), self._point.settings
        for dt in (longest, longest / 2):
            bias = self._bias_bound(scheme, dt, order, share)
            allowed = dt * min(tolerance / (bias or 1e-300), 1) ** (1 / order)
            if allowed >= usual / 2:
                chosen = _round_step(allowed, settings)
                return Step(scheme, chosen, tolerance, bias * (chosen / dt) ** order)
            if not math.isnan(bias):
                break
        return Step(scheme, _round_step(usual / 2, settings), tolerance, math.nan)

    def _smaller(self) -> dict[str, Any]:
        """Return the changes that shrink the system, whose bias in a mean field hardly depends on n."""
        settings, n = self._point.settings, self._point.n
        sizes = [max((stop - start) * ROTORS // n, 1) for start, stop in pairwise(population_edges(settings))]
        changes = {f"populations.{name}.n": size for name, size in zip(settings.populations or (), sizes, strict=False)}
        if self._tables:
            given = self._tables["omega"].read(range(1), range(n))[0]
            self._tables = {"omega": HeldTable(np.quantile(given, (np.arange(ROTORS) + 0.5) / ROTORS))}
        elif settings.frequencies.sampling == "random" and not _draws_twice(settings):
            return changes | {"model.n": sum(sizes), "frequencies.sampling": "quantile"}
        return changes | {"model.n": sum(sizes)}

    def _bias_bound(self, scheme: str, dt: float, order: int, share: float) -> float:
        """Return the bias at `dt` in the worst stage plus its statistical error, or NaN if it cannot be measured."""
        settings, point = self._settings, self._point
        whole = point.work * point.replicas * point.schedule.dt / dt
        stages = settings.sweep.points * (1 + settings.sweep.back) if settings.sweep else 1 + len(self._changes)
        rotors = max(settings.model.n or 0, 64) * settings.run.replicas
        steps = int(share * min(max(SHARE * whole, LEAST_WORK), MOST_WORK) / (3 * rotors * stages))
        if steps < FEWEST_STEPS or (settings.sweep and self._changes):
            return math.nan
        contents = point.schedule.contents
        numbers = sum(
            array.delay / (dt / 2) * (rotors if array.per_rotor else settings.run.replicas) for array in contents.pasts
        )
        if steps * dt < FEWEST_DELAYS * contents.longest_delay or 8 * numbers > MOST_PAST_BYTES:
            return math.nan
        try:
            differences = self._mean_r(scheme, dt, steps) - self._mean_r(scheme, dt / 2, 2 * steps)
        except (NotFinite, _StillDrifting):
            return math.nan
        count = differences.shape[1]
        margin = stdtrit(count - 1, CONFIDENCE) * differences.std(axis=1, ddof=1) / math.sqrt(count)
        return float(f"{(np.abs(differences.mean(axis=1)) + margin).max() / (1 - 0.5**order):.3g}")

    def _mean_r(self, scheme: str, dt: float, steps: int) -> Array:
        """Return the mean r over the last three quarters of each stage, as stages × replicas.

        The stages are those of a sweep. Without a sweep, a new stage begins at each time that has events.
        """
        length = "sweep.measure" if self._settings.sweep else "run.time"
        stage, starts = steps * dt, [0.0, *self._changes]
        events = [each for each in self._settings.events or () if each.time in starts]
        moved = tuple(msgspec.structs.replace(each, time=stage * starts.index(each.time)) for each in events)
        changes = {"integrator.scheme": scheme, "integrator.dt": dt, length: stage * len(starts), "output.every": stage}
        settings = with_values(self._settings, changes | {"events": moved or None})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", MpisyncWarning)
            point = Choices(settings, self._traits).point(self._point.index, "/", (settings.seed or 0) ^ 1, None)
        system, means = System(point, range(point.replicas), Team(), tables=self._tables), []
        fill_initial_state(system, self._tables)
        system.begin(0)
        stride = max(WORK_PER_CALL // ((point.n + point.edges) * point.replicas), 1)
        for leg in point.schedule.legs:
            if leg.start:
                system.next_leg()
            system.r_sums[:] = 0
            system.sum_r_from(leg.start + steps // 4)
            with working(f"choosing the step for integrator.tolerance, with dt = {dt:.3g}") as phase:
                sizes = dict[int, Array]()
                for done in sorted({*range(stride, steps, stride), steps // 2, steps}):
                    system.advance(leg.start + done)
                    sizes |= {done: _edge_sizes(system)} if done in (steps // 2, steps) else {}
                    phase.report(f"step {leg.start + done:,} of {point.schedule.steps:,}")
            halves_left = max(2 * (self._point.settings.duration / stage - 1), 0)
            if (np.abs(sizes[steps] - sizes[steps // 2]) * halves_left > MOST_DRIFT * sizes[steps]).any():
                raise _StillDrifting
            means.append(system.r_sums / (steps - steps // 4))
        return np.array(means)


def _edge_sizes(system: System) -> Array:
    """Return the mean absolute value of each variable of the edges."""
    return np.array([np.abs(system.arrays[name]).mean() for name in edge_series(system.point.settings)])


def _draws_twice(settings: Settings) -> bool:
    """Return whether the frequencies need two independent random numbers, which quantiles cannot give."""
    return set(RANDOM_LEAVES) <= set(walk(start_tree(settings, FREQUENCY_KEY, None)))


def _first_row(table: Any, n: int) -> HeldTable:
    return HeldTable(
        np.atleast_2d(table.values)[:1] if isinstance(table, HeldTable) else table.read(range(1), range(n))
    )


def _round_step(most: float, settings: Settings) -> float:
    """Return a round step of at most `most`. Prefer one that divides all the run's times, if it is not much shorter."""
    output, sweep = settings.output, settings.sweep
    times = [settings.run.time, output.every, output.snapshot_every, output.mean_frequency_from]
    times += [*((sweep.settle, sweep.measure) if sweep else ()), *(event.time for event in settings.events or ())]
    exponent = math.floor(math.log10(most))
    ladder = [float(f"{digits}e{exponent - lower}") for lower in (0, 1) for digits in (8, 6.25, 5, 4, 2.5, 2, 1.25, 1)]
    near = [dt for dt in ladder if most / 3 <= dt <= most * (1 + 1e-9)]
    divides = (dt for dt in near if all(math.isclose(round(time / dt) * dt, time) for time in times if time))
    return next(divides, near[0])
