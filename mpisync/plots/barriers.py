"""Figures of rare transitions: rates against N, barriers against σ, whole paths, and the transition line."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpisync import analysis, theory
from mpisync.analysis.descriptions import Row, describe
from mpisync.analysis.estimators.common import TooLittleData
from mpisync.analysis.text import with_error
from mpisync.errors import warn
from mpisync.plots.canvas import PALETTE, THEORY, colours, key, legend, literal, panels
from mpisync.plots.collection import AXIS_NAMES, R_AXIS, Collection, column
from mpisync.storage.rates import along_the_way, dataset

STYLES: dict[str, Row] = {"up": {"marker": "^", "linestyle": "-"}, "down": {"marker": "v", "linestyle": "--"}}
MOST_PATH_PANELS = 6
SPINODAL_POINTS = 9


def draw_barrier(figure: Figure, shown: Collection) -> None:
    tables = analysis.barrier(shown.runs).tables
    others = [name for name in shown.varied if name not in ("n", "sigma", "file", "frequency_seed")]
    if "rare.observable" not in others and len({row.get("observable") for row in tables["rates"]}) > 1:
        others.append("observable")
    over_sigma = len({row["sigma"] for row in tables["barriers"]}) > 1
    axes = panels(figure, 1 + over_sigma)
    _draw_rates(axes[0], tables["rates"], tables["barriers"], [*others, *["sigma"] * ("sigma" in shown.varied)])
    if over_sigma:
        _draw_barriers(axes[1], tables["barriers"], tables["crossing"], others)


def draw_paths(figure: Figure, shown: Collection) -> None:
    runs = [run for run in shown.runs if np.isfinite(run.point.read("rare/log_rate"))]
    if not runs:
        raise TooLittleData("no search has found a rate, so there are no paths; `analyze barrier` says why")
    if len(runs) > MOST_PATH_PANELS:
        warn(f"paths are drawn for the {MOST_PATH_PANELS} largest of the {len(runs)} systems")
        runs = sorted(runs, key=lambda run: -run.n)[:MOST_PATH_PANELS]
    for axes, run in zip(panels(figure, len(runs)), runs, strict=True):
        assert run.settings.rare is not None
        name = run.settings.rare.observable
        time, paths, start = (
            run.point.read(f"rare/{dataset(each, name)}") for each in ("path_time", "path_r", "start_r")
        )
        for times, values, colour in zip(time, paths, colours(len(paths)), strict=True):
            axes.plot(times, values, color=colour, linewidth=0.9)
        axes.axhline(float(start), color=THEORY, linestyle=":", label="starting state")
        axes.axhline(run.settings.rare.target, color=THEORY, linestyle="--", label="target")
        axes.set(xlabel="time since leaving", ylabel=literal(along_the_way(name)), title=shown.label(run))
        if name == "r":
            axes.set(ylabel=R_AXIS, ylim=(0, 1))
        legend(axes, loc="upper right")


def draw_transition_line(figure: Figure, shown: Collection) -> None:
    """Draw σ_c between the two spinodals in reduced units, against inertia if that varies and otherwise against T."""
    points = []
    for row in analysis.barrier(shown.runs).tables["crossing"]:
        run = next(
            run for run in shown.runs if all(row[name] in (None, run.parameters[name]) for name in run.parameters)
        )
        model, unit = run.model(), run.sigma_unit
        points.append(
            (model.reduced_inertia, model.reduced_temperature, row["sigma_c"] / unit, row["sigma_c_error"] / unit)
        )
    table = np.array(points).reshape(-1, 4)
    along = int(len(np.unique(table[:, 0])) < 2)
    if len(np.unique(table[:, along])) < 2:
        raise TooLittleData("a transition line needs σ_c at two values of inertia or temperature")
    axes, fixed = panels(figure, 1)[0], np.unique(table[:, 1 - along])
    distribution = shown.distribution()
    for value, colour in zip(fixed, colours(len(fixed)), strict=True):
        x, sigma_c, error = table[table[:, 1 - along] == value][:, [along, 2, 3]].T
        order, label = np.argsort(x), f"σ_c at {'m' if along else 'T'} = {value:g}"
        axes.errorbar(x[order], sigma_c[order], error[order], color=colour, marker="o", label=label)
        if distribution is not None:
            grid = (np.linspace if along else np.geomspace)(x.min(), x.max(), SPINODAL_POINTS)
            places = [(value, each) if along else (each, value) for each in grid]
            low, high = (
                [spinodal(*place, distribution) for place in places]
                for spinodal in (theory.sigma_inc, theory.sigma_coh)
            )
            axes.fill_between(grid, low, high, color=colour, alpha=0.12, linewidth=0)
            axes.plot(grid, low, "--", grid, high, "-.", color=colour, linewidth=1)
    axes.set(xlabel=AXIS_NAMES["temperature" if along else "inertia"], ylabel=AXIS_NAMES["sigma"])
    axes.set(xscale="linear" if along else "log", ylim=(0, None))
    spinodals = [key("σ_coh", linestyle="-."), key("σ_inc", linestyle="--")] if distribution is not None else []
    legend(axes, *spinodals)


def _grouped(rows: list[Row], names: list[str]) -> dict[str, list[Row]]:
    groups: dict[str, list[Row]] = {}
    for row in rows:
        groups.setdefault(literal(describe(row, names)), []).append(row)
    return groups


def _draw_rates(axes: Axes, rates: list[Row], fits: list[Row], names: list[str]) -> None:
    groups, fitted = _grouped(rates, names), _grouped(fits, names)
    for (label, rows), colour in zip(groups.items(), colours(len(groups)), strict=True):
        axes.plot([], [], color=colour, label=label)
        for direction, style in STYLES.items():
            own = [row for row in rows if row["direction"] == direction]
            n, log_rate, error = (column(own, name) for name in ("n", "log_rate", "log_rate_error"))
            axes.errorbar(n, log_rate, error, color=colour, marker=style["marker"], linestyle="")
            for fit in (fit for fit in fitted.get(label, ()) if fit["direction"] == direction):
                sizes = np.linspace(n.min(), n.max(), 50)
                curve = fit["log_prefactor"] + fit["power"] * np.log(sizes) - fit["barrier"] * sizes
                axes.plot(sizes, curve, color=colour, linestyle=style["linestyle"], linewidth=1)
    aims = {row.get("observable") for row in rates}
    subject = f" of a change in {literal(str(*aims))}" if len(aims) == 1 and None not in aims else ""
    axes.set(xlabel=AXIS_NAMES["n"], ylabel=f"ln(rate){subject}")
    present = {row["direction"] for row in rates}
    legend(axes, *(key(direction, **style) for direction, style in STYLES.items() if direction in present))


def _draw_barriers(axes: Axes, barriers: list[Row], crossings: list[Row], names: list[str]) -> None:
    groups = _grouped(barriers, names)
    for (label, rows), colour in zip(groups.items(), colours(len(groups)), strict=True):
        for direction, style in STYLES.items():
            own = sorted((row for row in rows if row["direction"] == direction), key=lambda row: row["sigma"])
            sigma, height, error = (column(own, name) for name in ("sigma", "barrier", "barrier_error"))
            axes.errorbar(sigma, height, error, color=colour, **style)
        for row in _grouped(crossings, names).get(label, ()):
            text = ": ".join(filter(None, [label, f"σ_c = {with_error(row['sigma_c'], row['sigma_c_error'])}"]))
            mark: Row = {"color": colour if len(groups) > 1 else PALETTE[1], "marker": "o", "linestyle": ""}
            axes.errorbar(row["sigma_c"], row["barrier"], xerr=row["sigma_c_error"], label=text, **mark)
    axes.set(xlabel=AXIS_NAMES["sigma"], ylabel="barrier per rotor")
    axes.locator_params(axis="x", nbins=5)
    legend(axes)
