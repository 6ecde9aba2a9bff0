"""Finite-size scaling: the Binder cumulants of several sizes, their crossings, and the exponents by collapse."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np

from mpisync.analysis.descriptions import SYMBOLS, Row, describe, describe_model, printable
from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.collapse import FEWEST_POINTS, FEWEST_SIZES, Power
from mpisync.analysis.estimators.common import POOR_FIT, Array, Measurement, TooLittleData, student_factor
from mpisync.analysis.estimators.size_curves import LOG_R, Resampled, curves_of, joined, quantities, resample
from mpisync.analysis.estimators.transitions import Transition, Verdict, find_transition
from mpisync.analysis.families import distinguishing, families, grouped, shared_parameters
from mpisync.analysis.pieces import POWERS, has_two_states, independent_pieces
from mpisync.analysis.report import Draft, Report, check_option, listed, name_of
from mpisync.analysis.runs import Run, Sources, collect
from mpisync.analysis.series import Window
from mpisync.errors import InputError
from mpisync.expressions.nodes import LOCAL, walk

DISCARDED = 0.2
CONTROLS = ("temperature", "sigma", "coupling", "inertia", "friction")
MOSTLY = 0.8  # If a smaller share of the points has errors, that is given as the reason for a missing fit.
SHORT_RANGE = 8  # Forces have a short range if the largest size is this many times their reach.
APART = 5  # Two measurements of one point disagree if their r differ by this many errors.
REASONS = {
    Verdict.FEW_SIZES: f"a fit needs at least {FEWEST_SIZES} sizes",
    Verdict.SHORT: "too few of the points have errors, for the reasons in the other notes",
    Verdict.NO_CROSSING: "the cumulants do not clearly cross in this range; widen or move it, or run longer",
    Verdict.MERGING: "the cumulants merge on the ordered side and do not cross, as at a Kosterlitz–Thouless "
    "transition, which has no ν",
    Verdict.NO_ORDER: "noise or disorder destroys the order of a ring or plane with short-range forces that depend "
    "only on phase differences, so any crossing is an effect of small sizes; "
    "a plane's Kosterlitz–Thouless transition has no ν, and shows in the helicity modulus",
    Verdict.JUMP: "the transition seems to be of first order, without exponents; use `bistability` or `hysteresis`",
    Verdict.COARSE: f"a fit needs {FEWEST_POINTS} points near the crossing, with two for each of {FEWEST_SIZES} sizes; "
    "put the values closer together there. If the cumulants still jump between two values, the transition is of first "
    "order",
    Verdict.DRIFTING: "the crossings drift with the size, so these sizes are too small to scale; add larger ones",
    Verdict.POOR: f"the cumulants do not collapse within their errors (p < {POOR_FIT}); add larger sizes",
    Verdict.NOISY: "the cumulants are too noisy to fix ν; run longer, or use sizes that differ more",
}


class Stay(NamedTuple):
    """The stationary records of one size at one control value, and the time that they had to settle."""

    value: float
    window: Window
    settling: float


class Measured(NamedTuple):
    """The cumulant, ln ⟨r⟩ and ln χ of one point. `estimate` is None unless the records allow errors."""

    means: Array
    estimate: Resampled | None
    jumps: bool


def scaling(
    results: Sources,
    *,
    parameter: str | None = None,
    discard: float | None = None,
    smallest: float | None = None,
    pool: bool = False,
) -> Report:
    """Find where the Binder cumulants of several sizes cross, and fit the critical value and the exponents.

    `parameter` names the control value, if several vary. `discard` is the time before which the records of a scan are
    left out, by default the first fifth. Sizes below `smallest` are left out. A size is the shortest side L of a
    lattice, and otherwise N.
    """
    check_option("discard", discard, 0)
    check_option("smallest", smallest, 0)
    runs = collect(results, pool)
    if any(run.is_theory for run in runs):
        raise InputError("a result of the theory has no size to scale with; give only simulations")
    if discard is not None and any(run.settings.sweep for run in runs):
        raise InputError("discard is not for a sweep, whose stages leave out the time sweep.settle")
    control = control_of(runs, parameter)
    if not (runs := [run for run in runs if size_of(run) >= (smallest or 0)]):
        raise InputError(f"smallest = {smallest:g} leaves out every size")
    draft = Draft("scaling", runs, "transition", "crossings", "cumulants")
    groups = size_families(runs, control)
    keys = distinguishing(
        [group[0] for group in groups], without=("n", "lattice.shape", "model", "dt", "file", control)
    )
    if len(groups) > 1:
        differences = ", ".join(keys) or "their equations, or in the ratios of their sides or populations"
        sets = f"so they are analysed as {len(groups)} separate sets"
        draft.note(_files(runs), f"beside the size and {control} the runs differ in {differences}, {sets}")
    for group in groups:
        details = describe(_shared(group, control), keys or ["model"] * (len(groups) > 1))
        _add_family(draft, _files(group) + f" ({details})" * bool(details), group, control, discard)
    return draft.finish()


def control_of(runs: Sequence[Run], parameter: str | None = None) -> str:
    """Return the column of the control value: the swept one, or else the number that takes the most values."""
    if swept := {run.settings.sweep.parameter for run in runs if run.settings.sweep}:
        if len(swept | ({parameter} if parameter else set())) > 1:
            names = " and ".join(sorted(swept))
            raise TooLittleData(f"there can be only one control value, and these results sweep {names}")
        return swept.pop()
    numbers = dict.fromkeys(
        [*CONTROLS, *(name for run in runs for name in (*(run.settings.parameters or ()), *run.scanned))]
    )
    values = {name: {run.parameters.get(name) for run in runs} for name in numbers if not name.endswith(("seed", ".n"))}
    counts = {name: len(each) for name, each in values.items() if all(isinstance(value, int | float) for value in each)}
    varied = [name for name in sorted(counts, key=lambda name: -counts[name]) if counts[name] > 1]
    if not varied:
        raise TooLittleData(
            "no control value varies; scan or sweep the temperature, sigma, the coupling or a parameter"
        )
    if parameter is None and len(varied) > 1 and counts[varied[0]] == counts[varied[1]]:
        raise TooLittleData(f"{' and '.join(varied)} vary; name the control value with --parameter")
    if parameter is not None and parameter not in varied:
        raise InputError(f"{parameter!r} names no number that varies in these results; choose from {', '.join(varied)}")
    return parameter or varied[0]


def size_families(runs: Sequence[Run], control: str) -> list[list[Run]]:
    """Group the runs that differ only in their size, their control value and their seeds."""
    alike = families(runs, "n", control, "frequency_seed")
    return [group for family in alike for group in grouped(family, _proportions)]


def _sides(run: Run) -> list[float]:
    return sorted(side for side in run.settings.lattice.shape if side > 1) if run.settings.lattice else [run.n]


def size_of(run: Run) -> float:
    return min(_sides(run), default=1)


def _proportions(run: Run) -> tuple[float, ...]:
    """Return the ratios that must be the same at all sizes: those of a lattice's sides, and of the populations."""
    shares = [round(len(each) / run.n, 2) for each in run.populations.values()]
    return *(side / size_of(run) for side in _sides(run)), *shares


def _files(runs: Sequence[Run]) -> str:
    return listed(sorted({printable(run.point.name) for run in runs}), ", ")


def _shared(runs: Sequence[Run], control: str) -> Row:
    """Return the parameters that these runs of different sizes have in common, as the first columns of a table.

    The control value is left empty, and a lattice is described by its proportions, such as "L × 2L".
    """
    first, shared = runs[0], shared_parameters(runs) | {control: None}
    if model := describe_model(first.settings, first.ranges, sized=False):
        sides = ["L" if side == size_of(first) else f"{side / size_of(first):.3g}L" for side in _sides(first)]
        shared["model"] = model.replace(" × ".join("L" * len(sides)), " × ".join(sides), 1)
    return shared


def _cannot_order(run: Run, largest: float) -> bool:
    """Return whether the Mermin–Wagner theorem rules out long-range order in the run's model.

    It does so for a ring or a plane whose forces depend only on phase differences, and reach much less far than the
    `largest` size. The cumulants of small sizes can still cross and collapse, so a fit would find a false transition.
    """
    lattice = run.settings.lattice
    if lattice is None or len(_sides(run)) > 2:
        return False
    equations = run.equations
    felt = walk(*equations.stepped_trees, *(equations.edges.trees if equations.edges else ()))
    if any(getattr(node, "over", LOCAL) != LOCAL for node in felt):  # A global field has an infinite range.
        return False
    reach = lattice.radius or (math.inf if lattice.weight else 1)
    return SHORT_RANGE * reach <= largest and equations.turns_with_frame


def _stays(run: Run, control: str, discard: float | None) -> Iterator[Stay]:
    if run.settings.sweep is None:
        if run.parameters.get(control) is None:
            raise TooLittleData(f"it has no single value of {control}")
        frames, replicas = run.stationary_window(discard, DISCARDED)
        if len(frames) < means.FEWEST_RECORDS:
            raise TooLittleData(f"it has fewer than {means.FEWEST_RECORDS} records after the discarded time")
        start = float(run.time[frames.start])
        changes = [event.time for event in run.settings.events or () if event.time < run.time[frames[-1]]]
        if any(control in (event.set or ()) for event in run.settings.events or ()):
            raise TooLittleData(f"an event changes {control}")
        yield Stay(run.parameters[control], Window(run, frames, replicas), start - max(changes, default=0))
        return
    stages = zip(*(run.point.read(f"sweep/{name}") for name in ("value", "measure_start", "measure_end")), strict=True)
    for value, start, end in stages:
        frames = range(*np.searchsorted(run.time, [start, end]))
        if len(frames) < means.FEWEST_RECORDS:
            raise TooLittleData(f"a stage has fewer than {means.FEWEST_RECORDS} records; raise sweep.measure")
        if len(replicas := np.flatnonzero(run.reached >= frames.stop)):
            yield Stay(float(value), Window(run, frames, replicas, swept=float(value)), run.settings.sweep.settle)


def _add_family(draft: Draft, name: str, runs: list[Run], control: str, discard: float | None) -> None:
    stays: dict[tuple[float, float], list[Stay]] = {}
    for run in runs:
        with draft.attempt(run):
            for stay in _stays(run, control, discard):
                # Rounding lets the stages of a sweep's two directions, and those of other files, meet.
                stays.setdefault((size_of(run), float(f"{stay.value:.12g}")), []).append(stay)
    if not stays:
        return
    points = {key: _measure(draft, key, index, stays[key], control) for index, key in enumerate(sorted(stays))}
    sizes = sorted({size for size, _ in points})
    dimensions = len(_sides(runs[0]))
    found = _judged(points, sizes, dimensions)
    # A plane can have a transition without long-range order. A ring cannot, and its two states are only two windings.
    still_open = (Verdict.MERGING, Verdict.JUMP, Verdict.SHORT) if dimensions == 2 else ()
    if _cannot_order(runs[0], sizes[-1]) and found.verdict not in still_open:
        found = Transition(Verdict.NO_ORDER, {})
    shared, partial = _shared(runs, control), any(run.partial for run in runs)
    length = "L" if runs[0].settings.lattice else "N"
    _note_caveats(draft, name, runs, control)
    draft.add("transition", shared, partial, parameter=control, length=length, **_outcome(draft, name, found, length))
    for smaller, larger in pairwise(sizes):
        place, binder = found.crossings.get((smaller, larger), (Measurement(), Measurement()))[:2]
        if (found.fit or found.verdict == Verdict.FEW_SIZES) and math.isnan(place.value):
            draft.note(name, f"the cumulants of the sizes {smaller:.0f} and {larger:.0f} do not clearly cross")
        draft.add("crossings", shared, partial, size=smaller, next_size=larger, value=place, binder=binder)
    fitted = set(zip(found.fitted.size, found.fitted.value, strict=True)) if found.fitted else set()
    for (size, value), point in points.items():
        is_partial = any(stay.window.run.partial for stay in stays[size, value])
        draft.add(
            "cumulants", shared, is_partial, size=size, value=value, **_columns(point), fitted=(size, value) in fitted
        )


def _measure(draft: Draft, key: tuple[float, float], index: int, stays: list[Stay], control: str) -> Measured:
    """Measure one size at one control value, as the mean over the runs or stages that allow an error."""
    # Two results with one seed hold the same records, so only the longer counts.
    stays = sorted(stays, key=lambda stay: len(stay.window.frames) * len(stay.window.replicas))
    longest = {stay.window.run.settings.seed: stay.window.run for stay in stays}
    windows: list[Window] = []
    estimates: list[Resampled] = []
    for value, window, settling in stays:
        run = window.run
        with draft.attempt(
            name_of(run) + (f" at {describe({control: value}, [control])}" if run.settings.sweep else "")
        ):
            if run is not longest[run.settings.seed]:
                raise TooLittleData("it is left out, because it repeats another result with the same seed")
            moments, are_replicas, overlap = independent_pieces(window, settling)
            # A replica may keep its frequencies at all values, so a resample takes the same replicas at all of them.
            seed = (0, int(run.n)) if are_replicas and not run.alike else (1, index, len(estimates))
            estimates.append(resample(*key, run.n, moments, overlap, seed))
            windows.append(window)
    window = stays[-1].window
    jumps = any(has_two_states(stay.window) for stay in stays) or any(
        abs(a.means[LOG_R] - b.means[LOG_R]) > APART * math.hypot(*(each.deviations[:, LOG_R].std() for each in (a, b)))
        for a, b in combinations(estimates, 2)
    )
    if not estimates:
        return Measured(quantities(window.run.n, *(window.blocks("r", power).mean() for power in POWERS)), None, jumps)
    estimate = joined(estimates, [each.duration * len(each.replicas) for each in windows])
    return Measured(estimate.means, estimate, jumps)


def _judged(points: dict[tuple[float, float], Measured], sizes: list[float], dimensions: int) -> Transition:
    estimates: list[Resampled] = []
    for size in sizes:
        own = [point.estimate for key, point in points.items() if key[0] == size]
        # If most points of a size are too short, the others have passed by luck, and are quieter than they should be.
        if 2 * own.count(None) <= len(own):
            estimates += filter(None, own)
    # Small systems may have two peaks that larger ones lose, so only the two largest sizes count.
    jumps = any(point.jumps for (size, _), point in points.items() if size in sizes[-2:])
    if not estimates:
        return Transition(Verdict.JUMP if jumps else Verdict.SHORT, {})
    found = find_transition(curves_of(estimates), dimensions, jumps)
    lacks_points = found.verdict in (Verdict.FEW_SIZES, Verdict.NO_CROSSING, Verdict.COARSE)
    if lacks_points and len(sizes) >= FEWEST_SIZES and len(estimates) < MOSTLY * len(points):
        return found._replace(verdict=Verdict.SHORT)
    return found


def _columns(point: Measured) -> dict[str, Measurement]:
    errors = np.full(len(point.means), math.nan)
    if point.estimate:
        errors = point.estimate.deviations.std(axis=0) * student_factor(point.estimate.pieces - 1)
    binder, r, susceptibility = point.means[0], *np.exp(point.means[1:])
    return {
        "binder": Measurement(binder, errors[0]),
        "r": Measurement(r, r * errors[1]),
        "susceptibility": Measurement(susceptibility, susceptibility * errors[2]),
    }


def _outcome(draft: Draft, name: str, found: Transition, length: str) -> Row:
    """Return the columns of the table `transition`, and note why any of them is unknown."""
    exponents = ("critical_value", "nu", "beta_over_nu", "gamma_over_nu", "eta", "binder")
    row: Row = {"verdict": str(found.verdict), "smallest_size": None, "largest_size": None}
    row |= dict.fromkeys(exponents, Measurement()) | {"p_value": None}
    if found.fit is None or found.fitted is None:
        draft.note(name, f"no fit: {REASONS[found.verdict]}")
        return row
    fit, (first, *_, last) = found.fit, map(int, found.fitted.sizes)
    if found.setback:
        reason = f'with them the verdict is "{found.setback}"'
        draft.note(name, f"the fit leaves out the sizes below {length} = {first}, because {reason}")
    draft.note(
        name, "the errors are statistical, and leave out the bias of small sizes; see if larger ones move the fit"
    )
    if length == "N":
        draft.note(name, "the size is N, so nu is the exponent ν̄ in |x − x_c| N^(1/ν̄), and the ratios are β/ν̄ and γ/ν̄")

    def trusted(power: Power, quantity: str, ratio: str) -> Measurement:
        if power.p_value >= POOR_FIT:
            return power.exponent
        draft.note(name, f"no {ratio}: {quantity} does not collapse within its errors; use larger sizes")
        return Measurement()

    beta, gamma = trusted(fit.r, "r", "β/ν"), trusted(fit.susceptibility, "the susceptibility", "γ/ν")
    return row | {
        "smallest_size": first,
        "largest_size": last,
        "critical_value": fit.critical_value,
        "nu": Measurement(1 / fit.inverse_nu.value, fit.inverse_nu.error / fit.inverse_nu.value**2),
        "beta_over_nu": Measurement(-beta.value, beta.error),
        "gamma_over_nu": gamma,
        "eta": Measurement(2 - gamma.value, gamma.error) if length == "L" else Measurement(),
        "binder": fit.binder,
        "p_value": fit.p_value,
    }


def _note_caveats(draft: Draft, name: str, runs: list[Run], control: str) -> None:
    """Note what the errors leave out, and the differences between the runs that can move a crossing."""
    if runs[0].settings.network or runs[0].settings.oscillators:
        draft.note(
            name, "the networks or tables count as sizes of one kind; the errors leave out how two of one size differ"
        )
    steps: dict[float | None, set[str]] = {}
    for run in runs:
        integrator = run.settings.integrator
        steps.setdefault(run.parameters.get(control), set()).add(f"{integrator.scheme} with dt = {integrator.dt:g}")
    if len(most := max(steps.values(), key=len)) > 1:
        draft.note(
            name, f"the sizes have different steps ({listed(sorted(most), ', ')}), whose biases move the crossings"
        )
    seeds = {(run.settings.seed, run.n, run.parameters.get(control)) for run in runs}
    if len({seed for seed, *_ in seeds}) < len(seeds):
        draft.note(name, f"some runs share a seed, and so their noise, although the errors take them as independent; "
            f"give each file its own seed, or scan the size and {SYMBOLS.get(control, control)}")  # fmt: skip
