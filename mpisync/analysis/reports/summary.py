"""The state that a run is in, and its means and fluctuations."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from mpisync.analysis.descriptions import Row
from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import (
    MANY_REPLICAS,
    Measurement,
    TooLittleData,
)
from mpisync.analysis.expected import Expected
from mpisync.analysis.locked import ends_locked
from mpisync.analysis.pairs import mean_phase_locking
from mpisync.analysis.report import Draft, Report, check_option
from mpisync.analysis.reports.basin import basin
from mpisync.analysis.reports.cascades import add_cascades, trips_within
from mpisync.analysis.reports.caveats import note_missing_errors, note_narrow_errors, without_errors_of_rare_rotors
from mpisync.analysis.reports.lyapunov import TABLES as LYAPUNOV_TABLES
from mpisync.analysis.reports.lyapunov import add_spectra, has_exponents
from mpisync.analysis.reports.measurements import OPTIONAL, RECORDED, measure, optional_columns
from mpisync.analysis.reports.outages import outages
from mpisync.analysis.reports.own_series import add_own_series
from mpisync.analysis.reports.parts import add_frequencies, add_populations, standard_deviation, state_columns
from mpisync.analysis.reports.probes import add_probes
from mpisync.analysis.reports.structure import TABLES as STRUCTURE_TABLES
from mpisync.analysis.reports.structure import add_structure
from mpisync.analysis.reports.sweeps import add_stages
from mpisync.analysis.runs import SPEED, STUDIES, Run, Sources, check_kinds, collect
from mpisync.analysis.series import Window
from mpisync.analysis.states import Judgement, State, judge, judge_run
from mpisync.analysis.theory_budget import TheoryChoice
from mpisync.errors import InputError
from mpisync.model.schemes import SCHEMES

AVERAGES = ("means", "groups", "populations", "frequencies", "series")
COLUMNS = ("r", "susceptibility", "binder", *RECORDED, "entropy_to_bath", "entropy_imbalance")
# The bath of these schemes gives a free rotor slightly the wrong speed.
BIASED_SCHEMES = [name for name, scheme in SCHEMES.items() if not scheme.exact_drift]
FEWEST_RECORDS_A_PERIOD = 4  # A faster oscillation may be the alias of one that falls between the records.
RESOLVED = 1.5  # A correlation time that seems shorter than this many records may be far shorter.


def summary(
    results: Sources, *, discard: float | None = None, theory: TheoryChoice = True, pool: bool = False
) -> Report:
    """Judge the state of each run, and measure its means and fluctuations.

    The fluctuations are the susceptibility N(⟨r²⟩ − ⟨r⟩²), the Binder cumulant 1 − ⟨r⁴⟩/3⟨r²⟩² and the
    metastability, which is the standard deviation of r. Records before the time `discard` are left out, and by default
    the first half is. With `pool`, results that differ only in their seeds count as one result with all their replicas.

    A sweep gets a row for each stage. A lattice with a structure factor gets C(d), the correlation length and η.
    The summary of a result of [outages] or of [basin] is the report of `outages` or of `basin`.
    """
    check_option("discard", discard, 0)
    runs = collect(results, pool, kinds=["series", *STUDIES])
    if runs[0].kind in STUDIES:
        if discard is not None:
            raise InputError(f"discard is for a result with records, and one of [{runs[0].kind}] has none")
        return outages(runs) if runs[0].kind == "outages" else basin(runs)
    check_kinds(runs, ["series"])
    draft = Draft("summary", runs, *AVERAGES, "probes", "cascades", "trips", *LYAPUNOV_TABLES, *STRUCTURE_TABLES)
    for run in runs:
        if has_exponents(run):
            add_spectra(draft, run)
        add_cascades(draft, run)
        with draft.attempt(run):
            if run.settings.sweep:
                add_stages(draft, run, discard)
                continue
            window = _window(draft, run, discard)
            add_structure(draft, window)
            add_probes(draft, window, discard)
            _add_run(draft, window, draft.expected(run, theory))
    return draft.finish()


def averages(runs: Sequence[Run], discard: float | None = None, theory: TheoryChoice = True) -> dict[str, list[Row]]:
    """Return only those tables of the summary that a figure of means or a map can show."""
    draft = Draft("summary", runs, *AVERAGES)
    for run in runs:
        with draft.attempt(run):
            _add_run(draft, _window(draft, run, discard), draft.expected(run, theory))
    return draft.finish().tables


def _window(draft: Draft, run: Run, discard: float | None) -> Window:
    window = Window(run, *run.stationary_window(discard, 0.5))
    if len(window.frames) >= means.FEWEST_RECORDS and (distinct := window.distinct()) is not window:
        draft.note(run, "without noise these replicas are all the same, so they count as one")
        return distinct
    return window


def _add_run(draft: Draft, window: Window, expected: Expected) -> None:
    if len(window.frames) < means.FEWEST_RECORDS:
        raise TooLittleData(
            f"{means.FEWEST_RECORDS} records are needed for an average, and it has {len(window.frames)} left; "
            "run longer, lower output.every, or discard less"
        )
    run, found = window.run, judge_run(window)
    start, end = run.time[window.frames[0]], run.time[window.frames[-1]]
    if any(start < event.time < end for event in run.settings.events or ()):
        draft.note(run, "an event lies within the averaged records, so the means mix what came before and after it")
    if trips_within(run, start, end):
        draft.note(run, "a line tripped within the averaged records, so the means mix what came before and after")
    columns, predicted = _columns(draft, found, expected)
    draft.add("means", run.parameters, run.partial, **columns)
    for name, group in found.groups.items():
        with draft.about(f"the {name} group"):
            draft.add("groups", run.parameters, run.partial, group=name, **_columns(draft, judge(group), expected)[0])
    add_own_series(draft, found)
    if found.state != State.DEAD:
        add_populations(draft, window, predicted)
        add_frequencies(draft, run)


def _columns(draft: Draft, found: Judgement, expected: Expected) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the columns of a row of means, and all values that the theory gives for its state."""
    window, run = found.window, found.window.run
    if found.state != State.STATIONARY:
        draft.note(run, _explained(found))
    measured = measure(draft, found)
    predicted = _predicted(draft, window, expected, measured["r"].value) if found.state.is_single else {}
    if found.state not in (
        State.SPLIT,
        State.DRIFTING,
        State.DEAD,
    ):  # The notes on those states already say what to do.
        note_missing_errors(draft, window, measured)
        note_narrow_errors(draft, window, measured)
    measured |= without_errors_of_rare_rotors(draft, window, measured)
    if found.state.is_single:
        drifting = [name for name in (*RECORDED, *OPTIONAL) if name in measured and window.drifts(name)]
        if "kinetic_temperature" in drifting:
            drifting += ["entropy_to_bath", "entropy_imbalance"]
        predicted = {name: value for name, value in predicted.items() if name not in drifting}
        _add_notes(draft, found, measured, drifting)
    columns = {
        "replicas": len(window.replicas),
        "start": run.time[window.frames[0]],
        "end": run.time[window.frames[-1]],
        "settled": found.state == State.STATIONARY,
        **state_columns(found),
        **_correlation_time(draft, found),
    }
    for name in COLUMNS:
        columns[name] = measured.get(name, Measurement())
        if name != "susceptibility":
            columns[f"{name}_theory"] = predicted.get(name) if name in measured else None
    for name, estimate in (optional_columns(run, measured) | {SPEED: measured.get(SPEED, Measurement())}).items():
        columns[name] = estimate
        columns |= {f"{name}_theory": predicted[name]} if name in predicted else {}
    has_phases = found.state != State.DEAD
    locked = ends_locked(window) if has_phases else None
    pairs = {}
    if run.settings.pairs:
        pairs["phase_locking"] = mean_phase_locking(run, window.replicas) if has_phases else Measurement()
    columns |= {
        "metastability": _metastability(window, measured) if has_phases else Measurement(),
        **pairs,
        "locked_replicas": None if locked is None else int(locked.sum()),
    }
    return columns, predicted


def _metastability(window: Window, measured: dict[str, Measurement]) -> Measurement:
    """Return the standard deviation of r, which is √(χ/N) wherever the susceptibility χ is known."""
    susceptibility = measured.get("susceptibility", Measurement())
    if not susceptibility.value > 0:
        return Measurement(standard_deviation(window, "r"), susceptibility.error)
    value = math.sqrt(susceptibility.value / window.run.n)
    return Measurement(value, value * susceptibility.error / (2 * susceptibility.value))


def _explained(found: Judgement) -> str:
    if locked := found.groups.get("locked"):
        counts = f"{len(locked.replicas)} of {len(found.window.replicas)} replicas end locked"
        return f"{counts}, and the others do not; see the table `groups`"
    if found.state == State.SPLIT:
        groups = found.groups.values()
        lower, upper = (f"{len(group.replicas)} at r = {group.blocks('r').mean():.2g}" for group in groups)
        others = len(found.window.replicas) - sum(len(group.replicas) for group in groups)
        changing = f", and {others} that changed state" if others else ""
        return f"the replicas are split between two states, {lower} and {upper}{changing}; see the table `groups`"
    if found.oscillation:
        period = f"with the period {found.period:.4g}"
        if found.oscillation.period < FEWEST_RECORDS_A_PERIOD:
            period += " (or faster: lower output.every to be sure)"
        swing = f"between {found.oscillation.low:.2g} and {found.oscillation.high:.2g}"
        motion = "ψ moves unevenly at a steady r" if found.window.is_at_rest("r") else f"r oscillates {swing}"
        return f"{motion}, {period}; no stationary theory describes that"
    if found.state == State.DRIFTING and found.window.is_at_rest("r"):
        subject = found.cause or "it"
        return f"r is steady, but the system has not settled: {subject} still drifts; run longer, or discard more"
    if found.delay:
        return (
            f"the averaged records span too few delays of {found.delay:.4g} to tell that the system has settled; "
            "run longer"
        )
    if found.cause:
        return (
            f"{found.cause} has not settled: it still drifts within the averaged records; run longer, or discard more"
        )
    return {
        State.DEAD: "the amplitudes have died out, so the phases, r and ψ have no meaning; see the table `series`",
        State.SWITCHING: (
            f"r switches {found.switches} times between two states, and the means mix both; use `bistability`"
        ),
        State.DRIFTING: "r has not settled: it still drifts within the averaged records; run longer, or discard more",
        State.UNDECIDED: (
            "the averaged records span too few correlation times of r, or too few friction times m/γ, to tell that it "
            "has settled or to measure its fluctuations; run longer"
        ),
    }[found.state]


def _correlation_time(draft: Draft, found: Judgement) -> dict[str, Any]:
    window, run = found.window, found.window.run
    fluctuates = found.state in (State.STATIONARY, State.SWITCHING) and not window.is_at_rest("r")
    if run.is_theory or window.lacks_noise_and_replicas or not (fluctuates and window.noise("r").known):
        return {"correlation_time": None, "correlation_time_is_bound": None}
    records = window.correlation_time("r")
    if is_bound := records < RESOLVED:
        draft.note(run, "records lie too far apart to resolve correlation_time, so it is an upper bound")
    time = max(records, 1.0) * run.interval
    return {"correlation_time": time, "correlation_time_is_bound": is_bound}


def _add_notes(draft: Draft, found: Judgement, measured: dict[str, Measurement], drifting: list[str]) -> None:
    run = found.window.run
    if drifting:
        lead = "r is steady, but " * (found.state == State.STATIONARY)
        draft.note(run, f"{lead}{drifting[0]} still drifts; run longer, or discard more")
    if not run.alike and measured["r"].error > 0 and (count := len(found.window.replicas)) < MANY_REPLICAS:
        each = found.window.blocks("r").mean(axis=0)
        seen = f"; here r ranges from {each.min():.4g} to {each.max():.4g}" * (count > 1)
        draft.note(
            run,
            f"the errors are for these few draws of the frequencies, and others differ by O(1/√N){seen}. "
            f"{MANY_REPLICAS} replicas or more include that",
        )
    imbalance, integrator = measured.get("entropy_imbalance", Measurement()), run.settings.integrator
    if abs(imbalance.value) > 3 * imbalance.error and "entropy_imbalance" not in drifting and not run.is_theory:
        if integrator.scheme in BIASED_SCHEMES:
            cause = f"is the step's bias under the scheme {integrator.scheme}, which also shifts the momentum and the"
            remedy = 'kinetic temperature; use scheme = "gjf4", or a shorter dt'
            draft.note(run, f"entropy_imbalance should be 0. What is left {cause} {remedy}")
        elif abs(imbalance.value) > 4 * imbalance.error:
            draft.note(run, "entropy_imbalance should be 0. If it shrinks with dt, what is left is the step's bias")


def _predicted(draft: Draft, window: Window, expected: Expected, r: float) -> dict[str, Any]:
    """Return the theory's values for the stable state at N = ∞ that the run is in."""
    if expected.steady:
        return expected.steady.predicted(window)
    run, model = window.run, window.run.model()
    state = expected.state_near(model, r, uncertain=True)
    if state.value == 0:
        return {"r": 0.0, "binder": 1 / 3, "entropy_imbalance": 0.0} | expected.incoherent_means(model)
    if np.isnan(state.value):
        if (states := expected.stable_states(model)) is not None:
            known = "r = " + " and ".join(f"{each:.3g}" for each in states) if states else "none"
            between = ", and at T = 0 any between the last two" if len(states) > 1 and not model.temperature else ""
            draft.note(
                run, f"no theory value: r = {r:.3g} is near no stable stationary state at N = ∞ ({known}{between})"
            )
        return {}
    predicted: dict[str, Any] = {"r": state, "binder": 2 / 3, "entropy_imbalance": 0.0}
    if model.sigma == 0:  # In equilibrium, synchrony changes only the potential energy.
        predicted |= expected.incoherent_means(model)
        predicted["energy"] -= model.coupling * state.value**2 / 2
    return predicted
