"""The figure of finite-size scaling: the crossing of the Binder cumulants, and the collapse of the curves."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mpisync import analysis
from mpisync.analysis.descriptions import SYMBOLS, Row
from mpisync.analysis.estimators.collapse import FEWEST_SIZES
from mpisync.analysis.estimators.transitions import Verdict
from mpisync.analysis.reports.scaling import control_of, size_families
from mpisync.analysis.text import with_error
from mpisync.errors import InputError
from mpisync.plots.canvas import THEORY, colours, key, legend_below, literal, panels
from mpisync.plots.collection import Collection, axis_name, column
from mpisync.plots.marks import draw_points

BINDER_AXIS = "Binder cumulant U"
FAINT = 0.3
MARGIN = 1.5  # A collapse shows the points up to this many times as far out as the fitted ones.


def suits(shown: Collection) -> bool:
    """Return whether the runs are one set of sizes whose curves collapse."""
    if len({run.n for run in shown.runs}) < FEWEST_SIZES or len(size_families(shown.runs, control_of(shown.runs))) > 1:
        return False
    return analysis.scaling(shown.runs).tables["transition"][0]["verdict"] == Verdict.FITTED


def draw_scaling(
    figure: Figure, shown: Collection, discard: float | None = None, smallest: float | None = None
) -> None:
    tables = analysis.scaling(shown.runs, discard=discard, smallest=smallest).tables
    if len(tables["transition"]) > 1:
        raise InputError(
            f"the figure shows one set of sizes, and these results hold {len(tables['transition'])}; "
            "give fewer files, or pass some of the result's points from Python"
        )
    (fit,), rows = tables["transition"], tables["cumulants"]
    sizes = sorted({row["size"] for row in rows})
    curves = [[row for row in rows if row["size"] == size] for size in sizes]
    # Each collapse has its column, the power of the size that rescales it, its axis and its exponent's name.
    length, nu = fit["length"], r"\nu" if fit["length"] == "L" else r"\bar\nu"
    collapses = [
        ("binder", "nu", 0, BINDER_AXIS, nu),
        ("r", "beta_over_nu", 1, rf"$r\,{length}^{{\beta/{nu}}}$", rf"\beta/{nu}"),
        ("susceptibility", "gamma_over_nu", -1, rf"$\chi\,{length}^{{-\gamma/{nu}}}$", rf"\gamma/{nu}"),
    ]
    collapses = [each for each in collapses if fit[each[1]] is not None]
    crossing, *others = panels(figure, 1 + len(collapses))
    symbol = literal(SYMBOLS.get(fit["parameter"]) or fit["parameter"])
    _draw_crossing(crossing, curves, fit, symbol)
    for axes, (quantity, exponent, sign, label, name) in zip(others, collapses, strict=True):
        _draw_collapse(axes, curves, fit, quantity, sign * fit[exponent])
        axes.set(xlabel=f"({symbol} − {symbol}$_c$) ${length}^{{1/{nu}}}$", ylabel=label)
        axes.set_title(f"${name}$ = {with_error(fit[exponent], fit[f'{exponent}_error'])}")
    is_any_left_out = bool(others) and not all(row["fitted"] for row in rows)
    legend_below(figure, *[key("not fitted", marker="o", linestyle="", alpha=FAINT)] * is_any_left_out)


def _draw_crossing(axes: Axes, curves: Sequence[list[Row]], fit: Row, symbol: str) -> None:
    for rows, colour in zip(curves, colours(len(curves)), strict=True):
        style = {"linestyle": "-", "linewidth": 0.8, "label": f"{fit['length']} = {rows[0]['size']}"}
        draw_points(axes, column(rows, "value"), column(rows, "binder"), column(rows, "binder_error"), colour, **style)
    axes.set(xlabel=axis_name(fit["parameter"]), ylabel=BINDER_AXIS, title=f"no fit: {fit['verdict']}")
    axes.locator_params(axis="x", nbins=6)
    if (value := fit["critical_value"]) is not None:
        axes.axvline(value, color=THEORY, linestyle="--", linewidth=0.8)
        axes.set_title(f"{symbol}$_c$ = {with_error(value, fit['critical_value_error'])}")


def _draw_collapse(axes: Axes, curves: Sequence[list[Row]], fit: Row, quantity: str, power: float) -> None:
    places = [(column(rows, "value") - fit["critical_value"]) * rows[0]["size"] ** (1 / fit["nu"]) for rows in curves]
    fitted = [column(rows, "fitted") > 0 for rows in curves]
    reach = MARGIN * np.abs(np.concatenate(places)[np.concatenate(fitted)]).max()
    for rows, x, is_fitted, colour in zip(curves, places, fitted, colours(len(curves)), strict=True):
        y, errors = (column(rows, name) * rows[0]["size"] ** power for name in (quantity, f"{quantity}_error"))
        for chosen, alpha in ((is_fitted, 1), (~is_fitted & (np.abs(x) < reach), FAINT)):
            draw_points(axes, x[chosen], y[chosen], errors[chosen], colour, alpha=alpha)
