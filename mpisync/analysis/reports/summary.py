"""Stationary means and fluctuations."""

import math
from typing import Any

from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import Estimate, TooLittleData
from mpisync.analysis.estimators.loops import critical_level
from mpisync.analysis.expected import Expected
from mpisync.analysis.report import Draft, Report, check_option
from mpisync.analysis.runs import Run, Sources, collect
from mpisync.analysis.series import Window

RECORDED = ("energy", "momentum", "kinetic_temperature", "entropy_production")
COLUMNS = ("r", "susceptibility", "binder", *RECORDED, "entropy_to_bath", "entropy_imbalance")
RELAXED = 1e-4  # a solution of the Kramers equation whose r changes by less has settled


def summary(results: Sources, *, discard: float | None = None, theory: bool = True) -> Report:
    """Stationary means, the susceptibility N(⟨r²⟩ − ⟨r⟩²) and the Binder cumulant 1 − ⟨r⁴⟩/3⟨r²⟩².

    Records before the time `discard` are left out; by default, the first half.
    """
    check_option("discard", discard, 0)
    runs = collect(results)
    draft = Draft("summary", runs, "means")
    for run in runs:
        with draft.attempt(run):
            window = Window(run, *run.stationary_window(discard, 0.5))
            if len(window.frames) < means.FEWEST_RECORDS:
                raise TooLittleData(
                    f"{len(window.frames)} records are left to average, and {means.FEWEST_RECORDS} are needed; "
                    "run longer, lower output.every, or discard less"
                )
            _add_row(draft, window, draft.expected(run, theory))
    return draft.finish()


def _add_row(draft: Draft, window: Window, expected: Expected) -> None:
    run = window.run
    measured = {name: window.mean(name) for name in run.point.observables if name in ("r", *RECORDED)}
    if {"entropy_production", "kinetic_temperature"} <= measured.keys():
        measured |= _entropy_balance(window, measured["kinetic_temperature"])

    length = window.correlation_times("r")
    moments = [window.batches("r", means.batch_count(length), power) for power in (1, 2, 4)]
    drifts = means.drifts(moments[0]) and not (run.is_theory and measured["r"].error < RELAXED)
    too_short = length < means.FEWEST_CORRELATION_TIMES and not run.is_theory
    if drifts:
        draft.note(run, "r has not settled: it still drifts within the averaged records; run longer, or discard more")
    if too_short:
        draft.note(
            run,
            f"the averaged records span fewer than {means.FEWEST_CORRELATION_TIMES} correlation times of r, too few "
            "to tell that it has settled or to measure its fluctuations; run longer",
        )
    elif not run.is_theory:
        variances = means.pseudovalues(means.variance, *moments[:2])
        measured["susceptibility"] = means.stationary_mean(run.n * variances, length)
        measured["binder"] = means.stationary_mean(means.pseudovalues(means.binder_cumulant, *moments[1:]), length)
    if slow := [name for name, estimate in measured.items() if math.isnan(estimate.error)]:
        draft.note(run, f"the window is too short to give an error for {', '.join(slow)}; run longer, or add replicas")

    predicted = _predicted(run, expected, measured["r"].value)
    columns: dict[str, Any] = {}
    for name in COLUMNS:
        columns[name] = measured.get(name, Estimate())
        if name != "susceptibility":
            columns[f"{name}_theory"] = predicted.get(name) if name in measured else None
    start, end = run.time[window.frames[0]], run.time[window.frames[-1]]
    draft.add(
        "means",
        run.parameters,
        run.partial,
        replicas=len(window.replicas),
        start=start,
        end=end,
        settled=not (drifts or too_short),
        correlation_time=None if too_short or run.is_theory else (end - start) / length,
        **columns,
    )


def _entropy_balance(window: Window, kinetic: Estimate) -> dict[str, Estimate]:
    """The heat given to the bath over T, which in a stationary state equals the entropy produced."""
    model = window.run.model()
    rate = model.friction / (model.mass * model.temperature)
    length = min(window.correlation_times(name) for name in ("entropy_production", "kinetic_temperature"))
    count = means.batch_count(length)
    to_bath = rate * (window.batches("kinetic_temperature", count) - model.temperature)
    return {
        "entropy_to_bath": Estimate(rate * (kinetic.value - model.temperature), rate * kinetic.error),
        "entropy_imbalance": window.mean_of(window.batches("entropy_production", count) - to_bath, length),
    }


def _predicted(run: Run, expected: Expected, r: float) -> dict[str, float]:
    """For the stable state at N = ∞; where there are two, for the one that the run is in."""
    model = run.model()
    upper = expected.synchronized_r(model)
    looks_incoherent = r < (upper / 2 if upper > 0 else max(critical_level(run.n), 1e-3))
    if (upper == 0 or looks_incoherent) and expected.incoherent_is_stable(model):
        return {"r": 0.0, "binder": 1 / 3, "entropy_imbalance": 0.0} | (expected.incoherent_means(model))
    if not upper > 0:
        return {}
    predicted = {"r": upper, "binder": 2 / 3, "entropy_imbalance": 0.0}
    if model.sigma == 0:  # in equilibrium, synchrony changes only the potential energy
        predicted |= expected.incoherent_means(model)
        predicted["energy"] -= model.coupling * upper**2 / 2
    return predicted
