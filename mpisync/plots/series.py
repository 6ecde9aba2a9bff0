"""r against time, its growth, and its stationary mean against a parameter."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpisync import analysis
from mpisync.analysis.estimators.common import Array, TooLittleData
from mpisync.analysis.runs import Row, Run, describe, families
from mpisync.errors import InputError
from mpisync.plots.canvas import THEORY, colours, key, legend, literal, panels
from mpisync.plots.collection import AXIS_NAMES, R_AXIS, Collection, column, rows_of

MOST_REPLICAS = 20
MOST_PANELS = 12
MOST_BUCKETS = 1500  # more than a panel has pixels
NUMERIC = tuple(AXIS_NAMES)


def traces(run: Run, replicas: int = MOST_REPLICAS, frames: int | None = None) -> tuple[Array, Array]:
    """Time and r of the first replicas. A long series is thinned to its extremes, which draws the same picture."""
    frames, replicas = min(frames or len(run.time), len(run.time)), min(replicas, run.replicas)
    size = -(-frames // MOST_BUCKETS)
    if size <= 2:
        return run.time[:frames], run.point.read("r", np.s_[:frames, :replicas])
    extremes = np.full((-(-frames // size), 2, replicas), np.nan)
    for frame, first, r in run.pieces("r", range(frames), np.arange(replicas)):
        bucket = np.arange(frame, frame + len(r)) // size
        starts = np.flatnonzero(np.diff(bucket, prepend=-1))
        for side, extreme in enumerate((np.fmin, np.fmax)):
            place = np.s_[bucket[starts], side, first : first + r.shape[1]]
            extremes[place] = extreme(extremes[place], extreme.reduceat(r, starts))
    return np.repeat(run.time[:frames:size], 2), extremes.reshape(-1, replicas)


def draw_traces(axes: Axes, time: Array, r: Array, colour: Any, label: str) -> None:
    thin: dict[str, Any] = {"linewidth": 0.7, "alpha": 0.7} if r.shape[1] > 1 or len(time) > MOST_BUCKETS else {}
    axes.plot(time, r, color=colour, marker="o" if len(time) == 1 else "", **thin)[0].set_label(label)
    axes.set(xlabel="time t", ylabel=R_AXIS)


def draw_series(figure: Figure, shown: Collection) -> None:
    """A panel for each value of the last parameter if several vary; else a logarithmic one too if r rises from zero."""
    curves = {run: traces(run) for run in shown.runs}
    if not any(np.isfinite(r).any() for _, r in curves.values()):
        raise TooLittleData("the result is partial and has no records yet; plot it again later")
    facet = shown.varied[-1:] if len(shown.varied) > 1 else []
    titles = {run: literal(describe(run.parameters, facet)) for run in shown.runs}
    if len(set(titles.values())) > MOST_PANELS:
        facet, titles = [], dict.fromkeys(shown.runs, "")
    rising = [run for run, (_, r) in curves.items() if not facet and _rises(run, r)]
    names, labels = dict.fromkeys(titles.values()), dict.fromkeys(shown.label(run, *facet) for run in shown.runs)
    all_axes = panels(figure, len(names) + bool(rising))
    linear, logarithmic = dict(zip(names, all_axes, strict=False)), all_axes[len(names) :]
    palette = dict(zip(labels, colours(len(labels)), strict=True))
    for run, (time, r) in curves.items():
        colour, label = palette[shown.label(run, *facet)], shown.label(run, *facet) or "simulation"
        label += f" ({MOST_REPLICAS} of {run.replicas} replicas)" if run.replicas > MOST_REPLICAS else ""
        for axes in (linear[titles[run]], *logarithmic):
            draw_traces(axes, time, r, colour, label)
        linear[titles[run]].set(title=titles[run], ylim=(0, 1))
        if run.settings.sweep:
            continue
        one_model = all(other.model() == run.model() for other in shown.runs if titles[other] == titles[run])
        expected, ink = shown.expected(run), THEORY if one_model else colour
        if (upper := expected.synchronized_r(run.model())) > 0:
            linear[titles[run]].axhline(upper, color=ink, linestyle="--", linewidth=1, label="synchronized, N = ∞")
        if run in rising and (rate := expected.root(run.model()).real) > 0:
            middle = math.sqrt(r[0, 0] * np.nanmax(r))
            _draw_slope(logarithmic[0], time, r, rate, middle / 5, middle * 5, ink)
    for axes in logarithmic:
        axes.set_yscale("log")
    for axes in (all_axes[0], *logarithmic):
        legend(axes, loc="lower right" if rising or facet else "best")


def _rises(run: Run, r: Array) -> bool:
    """From near zero, over enough decades to be worth a logarithmic axis."""
    return bool(r[0, 0] > 0 and np.nanmax(r) > 15 * max(r[0, 0], run.n**-0.5))


def _draw_slope(axes: Axes, time: Array, r: Array, rate: float, low: float, high: float, colour: Any) -> None:
    """e^{λt} from `low` to `high`, placed where the median replica is halfway."""
    ends = np.array([low, high])
    passed = r >= math.sqrt(low * high)
    if len(arrived := np.flatnonzero(passed.any(axis=0))):
        records = passed.argmax(axis=0)
        replica = arrived[np.argsort(records[arrived])[len(arrived) // 2]]
        times = time[records[replica]] + np.log(ends / r[records[replica], replica]) / rate
        axes.plot(times, ends, color=colour, linestyle="--", zorder=3, label="growth rate at N = ∞")


def draw_growth(figure: Figure, shown: Collection) -> None:
    """If σ varies: a panel for each set of the other parameters, and one of λ against σ."""
    rates = analysis.growth(shown.runs, theory=shown.theory).tables["rates"]
    along_sigma = "sigma" in shown.varied
    groups = families(shown.runs, "sigma") if along_sigma else [list(shown.runs)]
    if len(groups) > MOST_PANELS:
        raise InputError(f"{len(groups)} scans of σ do not fit in a figure, which takes {MOST_PANELS}; pass fewer")
    all_axes = panels(figure, len(groups) + along_sigma)
    for axes, family in zip(all_axes, groups, strict=False):
        _draw_rises(axes, Collection(family, shown.theory), rates)
        axes.set_title(shown.label(family[0], "sigma") if along_sigma else "")
    for axes in all_axes[len(groups) :]:
        one_curve = set(shown.varied) <= {"sigma", "n", "dt", "frequency_seed", "file"}
        for family, colour in zip(groups, colours(len(groups)), strict=True):
            rows = [row for run in family for row in rows_of(run.parameters, rates)]
            sigmas, fitted, errors = (column(rows, name) for name in ("sigma", "growth_rate", "growth_rate_error"))
            label = shown.label(family[0], "sigma") or "fitted"
            axes.errorbar(sigmas, fitted, errors, fmt="o", color=colour, label=label)
            if family is groups[0] or not one_curve:
                _draw_rate_curve(axes, shown, family, THEORY if one_curve else colour)
        axes.axhline(0, color="gray", linewidth=0.5)
        axes.set(xlabel=AXIS_NAMES["sigma"], ylabel="growth rate λ")
        legend(axes)


def _draw_rises(axes: Axes, shown: Collection, rates: list[Row]) -> None:
    for run, colour in zip(shown.runs, shown.colours, strict=True):
        time, r = traces(run)
        draw_traces(axes, time, r, colour, shown.label(run) or "simulation")
        for row in rows_of(run.parameters, rates):
            if (row["growth_rate_theory"] or 0) > 0:
                _draw_slope(axes, time, r, row["growth_rate_theory"], row["r_low"], row["r_high"], THEORY)
    axes.set_yscale("log")
    legend(axes, loc="lower right")


def _draw_rate_curve(axes: Axes, shown: Collection, family: list[Run], colour: Any) -> None:
    run = family[0]
    if run.settings.sweep or not shown.theory:
        return
    expected = shown.expected(run)
    threshold = expected.threshold("sigma_inc")
    largest = max(each.parameters["sigma"] or 0 for each in family)
    sigmas = np.linspace(0, max(largest, threshold) if math.isfinite(threshold) else largest, 41)
    curve = [expected.root(run.model_with("sigma", sigma)).real for sigma in sigmas.tolist()]
    axes.plot(sigmas, curve, color=colour, linestyle="--", label="N = ∞")


def draw_means(figure: Figure, shown: Collection, discard: float | None = None) -> None:
    along = next((name for name in ("sigma", "temperature", *NUMERIC) if name in shown.varied), None)
    if along is None:
        raise InputError("a figure of means needs a scan, or several results that differ in a parameter")
    means = analysis.summary(shown.runs, discard=discard, theory=shown.theory).tables["means"]
    groups = families(shown.runs, along)
    names = {"r": R_AXIS, "susceptibility": "susceptibility χ", "binder": "Binder cumulant"}
    if any(row["entropy_production"] for row in means):
        names["entropy_production"] = "entropy production"
    for axes, (name, axis_name) in zip(panels(figure, len(names)), names.items(), strict=True):
        for family, colour in zip(groups, colours(len(groups)), strict=True):
            rows = [row for run in family for row in rows_of(run.parameters, means) if row[along] is not None]
            rows.sort(key=lambda row: row[along])
            x, y = column(rows, along), column(rows, name)
            label = shown.label(family[0], along) or "simulation"
            axes.errorbar(x, y, column(rows, f"{name}_error"), fmt="o", color=colour, label=label)
            unsettled = np.array([not row["settled"] for row in rows], dtype=bool)
            axes.plot(x[unsettled], y[unsettled], "o", color=colour, markerfacecolor="white", zorder=3)
            if name == "entropy_production" and any(row["entropy_to_bath"] for row in rows):
                heat = column(rows, "entropy_to_bath")
                axes.plot(
                    x, heat, "s", color=colour, markerfacecolor="none", markersize=9, label="heat to the bath / T"
                )
            if name != "susceptibility" and shown.theory:
                axes.plot(x, column(rows, f"{name}_theory"), "_", color=THEORY, markersize=15, label="N = ∞")
        axes.set(xlabel=AXIS_NAMES[along], ylabel=axis_name)
    hollow = key("not settled", marker="o", markerfacecolor="white", linestyle="")
    legend(figure.axes[0], *([] if all(row["settled"] for row in means) else [hollow]))
    for axes in figure.axes[3:]:
        legend(axes)
