"""The phase diagram: σ_inc and σ_coh over inertia and temperature, in reduced units."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpisync import analysis, theory
from mpisync.analysis.estimators.common import Array
from mpisync.errors import InputError, warn
from mpisync.plots.canvas import PALETTE, PANEL, THEORY, colours, key, legend
from mpisync.plots.collection import AXIS_NAMES, Collection, rows_of

# Columns of the measured points.
INERTIA, TEMPERATURE, ONSET, ONSET_ERROR, LOSS, LOSS_ERROR = range(6)
STYLES: dict[str, dict[str, Any]] = {
    "σ_inc": {"linestyle": "--", "marker": "o", "markerfacecolor": "white"},
    "σ_coh": {"linestyle": "-", "marker": "s"},
}


def draw_measured_diagram(figure: Figure, shown: Collection) -> None:
    if not all(run.settings.sweep and run.settings.sweep.parameter == "sigma" for run in shown.runs):
        raise InputError("a phase diagram needs sweeps of σ, at several values of inertia or temperature")
    if not all(run.model().friction and run.model().coupling for run in shown.runs):
        raise InputError("a phase diagram is drawn in reduced units, which need friction and coupling above 0")
    loops = analysis.hysteresis(shown.points, theory=False).tables["loop"]
    points = []
    for run in shown.runs:
        model = run.model()
        for row in rows_of(run.parameters, loops):
            jumps = np.array([row[name] for name in ("onset", "onset_error", "loss", "loss_error")], dtype=float)
            points.append([model.reduced_inertia, model.reduced_temperature, *jumps / run.sigma_unit])
    measured = np.array(points)
    distribution = None
    if shown.theory and len({run.parameters["frequencies"].removesuffix(" quantiles") for run in shown.runs}) == 1:
        distribution = shown.expected(shown.runs[0]).distribution()
    draw_diagram(figure, np.unique(measured[:, INERTIA]), np.unique(measured[:, TEMPERATURE]), distribution, measured)


def draw_diagram(figure: Figure, inertias: Array, temperatures: Array, distribution: Any, measured: Array) -> None:
    """Both surfaces, and the cuts through them along each axis that has several values."""
    if len(inertias) == len(temperatures) == 1:
        raise InputError("a phase diagram needs several values of inertia or of temperature")
    whole = len(inertias) > 1 and len(temperatures) > 1
    if len(temperatures) > 1:  # both thresholds vanish on the line T = 1/2 of the Brownian mean-field model
        temperatures = np.union1d(temperatures, [0.5])
    grids = _computed(inertias, temperatures, distribution)
    count = 3 if whole else 1
    figure.set_size_inches(PANEL[0] * max(count, 1.3), PANEL[1] * 1.2)
    if whole:
        space = figure.add_subplot(1, 3, 1, projection="3d")
        _draw_surfaces(space, inertias, temperatures, grids, measured, distribution)
    if len(inertias) > 1:
        axes = figure.add_subplot(1, count, min(2, count))
        _draw_cuts(axes, INERTIA, inertias, temperatures, grids.transpose(0, 2, 1), measured)
        if inertias.min() > 0:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=inertias[1], linscale=0.5)
    if len(temperatures) > 1:
        _draw_cuts(figure.add_subplot(1, count, count), TEMPERATURE, temperatures, inertias, grids, measured)


def _computed(inertias: Array, temperatures: Array, distribution: Any) -> Array:
    """σ_inc and σ_coh, each as inertias × temperatures."""
    grids = np.full((2, len(inertias), len(temperatures)), math.nan)
    if distribution is None:
        return grids
    for surface, row, place in np.ndindex(grids.shape):
        threshold = (theory.sigma_inc, theory.sigma_coh)[surface]
        try:
            grids[surface, row, place] = threshold(inertias[row], temperatures[place], distribution)
        except theory.TheoryError as error:
            warn(f"no {threshold.__name__} at m = {inertias[row]:g}, T = {temperatures[place]:g}: {error}")
    return np.where(np.isfinite(grids), grids, math.nan)


def _draw_cuts(axes: Axes, along: int, x: Array, fixed: Array, grids: Array, measured: Array) -> None:
    symbol, name = ("T", "inertia") if along == INERTIA else ("m", "temperature")
    for index, (value, colour) in enumerate(zip(fixed, colours(len(fixed)), strict=True)):
        points = measured[measured[:, 1 - along] == value]
        if along == INERTIA and value >= 0.5:
            continue
        for grid, jump, style in zip(grids, (ONSET, LOSS), STYLES.values(), strict=True):
            axes.plot(x, grid[index], color=colour, linestyle=style["linestyle"], linewidth=1)
            markers: dict[str, Any] = style | {"linestyle": "", "color": colour}
            axes.errorbar(points[:, along], points[:, jump], points[:, jump + 1], **markers)
        axes.plot([], [], color=colour, label=f"{symbol} = {value:g}")
    axes.set(xlabel=AXIS_NAMES[name], ylabel="threshold σ")
    axes.set_ylim(bottom=0)
    shown = {} if len(measured) else {"marker": ""}
    legend(axes, *(key(label, **(style | shown)) for label, style in STYLES.items()), loc="upper right")
    if len(measured) and np.isfinite(grids).any():
        axes.set_title("points: sweeps; lines: N = ∞")


def _draw_surfaces(
    axes: Any, inertias: Array, temperatures: Array, grids: Array, measured: Array, distribution: Any
) -> None:
    def place(inertia: Any) -> Any:
        return np.log10(1 + inertia)  # logarithmic, with room for m = 0

    x, y = np.meshgrid(place(inertias), temperatures, indexing="ij")
    for grid, jump, colour, (label, style) in zip(grids, (ONSET, LOSS), PALETTE, STYLES.items(), strict=False):
        if np.isfinite(grid).any():
            axes.plot_surface(x, y, grid, color=colour, alpha=0.25, shade=False, edgecolor=colour, linewidth=0.6)
        points = place(measured[:, INERTIA]), measured[:, TEMPERATURE], measured[:, jump]
        axes.plot(*points, **(style | {"linestyle": "", "color": colour, "label": label}))
    if distribution is not None:
        warm = np.linspace(temperatures.min(), 0.5, 30)
        try:
            axes.plot(0 * warm, warm, theory.sakaguchi_sigma(warm, distribution), color=THEORY, label="Sakaguchi")
        except theory.TheoryError as error:
            warn(f"no Sakaguchi line: {error}")
        axes.plot([0, x.max()], [0.5, 0.5], [0, 0], color=THEORY, linestyle="-.", label="BMF")
    ticks = [tick for tick in (0, 1, *10 ** np.arange(1, 13)) if tick <= inertias.max()]
    axes.set_xticks(place(np.array(ticks)), [f"{tick:g}" for tick in ticks])
    axes.set(xlabel=AXIS_NAMES["inertia"], ylabel=AXIS_NAMES["temperature"], zlabel="threshold σ")
    axes.view_init(elev=22, azim=35)
    axes.set_box_aspect(None, zoom=0.88)
    legend(axes, loc="upper left")
