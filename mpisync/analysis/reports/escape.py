"""Escape from the incoherent state."""

import numpy as np

from mpisync.analysis.estimators import survival
from mpisync.analysis.estimators.common import POOR_FIT, Array, TooLittleData
from mpisync.analysis.report import Draft, Report, check_option
from mpisync.analysis.runs import Run, Sources, collect, describe, families, shared_parameters

DEFAULT_THRESHOLD = 0.4
CURVE_POINTS = 100


def escape(results: Sources, *, threshold: float | None = None, time: float | None = None) -> Report:
    """The fraction of replicas whose r has passed `threshold` by `time`, their passage times, and the decay with N.

    The defaults are run.stop_above, or else 0.4, and the end of the run.
    """
    check_option("threshold", threshold, 1e-6, 1)
    check_option("time", time, 0)
    runs = collect(results)
    draft = Draft("escape", runs, "fractions", "decay", "curves")
    for family in families(runs, "n"):
        # Only fractions that answer the same question are fitted together.
        comparable: dict[tuple[float, float], list[tuple[Run, float, float]]] = {}
        for run in family:
            level = threshold or run.settings.run.stop_above or DEFAULT_THRESHOLD
            deadline = float(run.settings.run.time or 0) if time is None else time
            with draft.attempt(run):
                comparable.setdefault((level, deadline), []).append((run, *_add_fraction(draft, run, level, deadline)))
        for (level, deadline), members in comparable.items():
            if len({run.n for run, _, _ in members}) > 1:
                _add_decay(draft, members, level, deadline)
    return draft.finish()


def _passages(run: Run, level: float) -> tuple[Array, survival.Flags]:
    """For each replica that has started: when it escaped or was last seen, and whether it escaped."""
    stop_above = run.settings.run.stop_above
    if run.settings.sweep or run.is_theory:
        raise TooLittleData("escape needs replicas of a simulation at fixed parameters")
    if stop_above is not None and level > stop_above:
        raise TooLittleData(f"replicas were ended at r = {stop_above:g}, below the threshold {level:g}")
    passage = run.point.read("passage_time") if stop_above else np.full(run.replicas, np.nan)
    if level != stop_above:
        for frame, first, r in run.pieces("r", range(len(run.time))):
            above, part = r > level, passage[first : first + r.shape[1]]
            np.fmin(part, np.where(above.any(axis=0), run.time[frame + above.argmax(axis=0)], np.nan), out=part)
    escaped = np.isfinite(passage)
    started = escaped | (run.reached > 0)
    return np.where(escaped, passage, run.time[run.reached - 1])[started], escaped[started]


def _add_fraction(draft: Draft, run: Run, level: float, deadline: float) -> tuple[float, float]:
    """Returns the fraction, and the number of trials that it is worth."""
    times, escaped = _passages(run, level)
    if len(times) < 2:
        raise TooLittleData(f"a fraction needs many replicas, and {len(times)} has started; raise run.replicas")
    if (run.point.read("r", 0) > level).sum() > len(times) / 2:
        raise TooLittleData(f'r starts above the threshold {level:g}; use initial.state = "incoherent", or raise it')
    curve = survival.escape_curve(times, escaped)
    # run.time may have been rounded down to whole steps.
    if times.max() < deadline - (run.settings.integrator.dt or 0) and curve.fraction[-1] < 1:
        raise TooLittleData(f"no replica was followed to t = {deadline:g}; ask for a time up to {times.max():g}")
    fraction, trials = curve.at(deadline if deadline != run.settings.run.time else run.time[-1])
    low, high = survival.wilson_interval(fraction, trials)
    if escaped.sum() < survival.FEWEST_ESCAPES:
        draft.note(run, f"passage times need {survival.FEWEST_ESCAPES} escapes; add replicas, or run longer")
    elif escaped.mean() < 0.5:
        draft.note(run, "most replicas never escaped, so mean_time rests on the rate staying as it was at the end")
    question = {"threshold": level, "time": deadline}
    draft.add(
        "fractions",
        run.parameters,
        run.partial,
        **question,
        replicas=len(times),
        escaped=int((escaped & (times <= deadline)).sum()),
        fraction=fraction,
        fraction_low=low,
        fraction_high=high,
        median_time=survival.median_time(curve),
        mean_time=survival.mean_time(times, escaped),
        rate=survival.late_rate(times, escaped),
    )
    for moment in np.linspace(0, times.max(), CURVE_POINTS + 1):
        low, high = survival.wilson_interval(*curve.at(moment))
        bounds = {"fraction": curve.at(moment)[0], "fraction_low": low, "fraction_high": high}
        draft.add("curves", run.parameters, run.partial, time=moment, **bounds)
    return fraction, trials


def _add_decay(draft: Draft, members: list[tuple[Run, float, float]], level: float, deadline: float) -> None:
    runs = [run for run, _, _ in members]
    shared = shared_parameters(runs)
    subject = describe(shared, ["file", "inertia", "temperature", "sigma"]) or "the scan of n"
    with draft.attempt(subject):
        fit = survival.fit_decay(*np.array([(run.n, fraction, trials) for run, fraction, trials in members]).T)
        if fit.p_value < POOR_FIT:
            draft.note(subject, f"the fractions do not follow an exponential in N (p = {fit.p_value:.1g})")
        draft.add(
            "decay",
            shared,
            any(run.partial for run in runs),
            threshold=level,
            time=deadline,
            exponent=fit.exponent,
            prefactor=fit.prefactor,
            smallest_n=int(fit.smallest),
            p_value=fit.p_value,
        )
