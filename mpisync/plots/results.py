"""Choose the figure that suits a collection of results, and draw it."""

import warnings
from collections.abc import Callable

from matplotlib.figure import Figure

from mpisync import analysis
from mpisync.analysis.estimators.common import TooLittleData
from mpisync.analysis.report import check_option, partial_notes
from mpisync.analysis.runs import Sources, check_rare, collect
from mpisync.errors import InputError, MpisyncWarning, warn
from mpisync.plots import barriers, diagram, ensembles, phase_space, series, sweeps
from mpisync.plots.canvas import PALETTE, Output, drawing
from mpisync.plots.collection import Collection

DRAWERS: dict[str, Callable[..., None]] = {
    "series": series.draw_series,
    "means": series.draw_means,
    "hysteresis": sweeps.draw_hysteresis,
    "phase-diagram": diagram.draw_measured_diagram,
    "growth": series.draw_growth,
    "bistability": ensembles.draw_bistability,
    "escape": ensembles.draw_escape,
    "phase-space": phase_space.draw_phase_space,
    "barrier": barriers.draw_barrier,
    "paths": barriers.draw_paths,
    "transition-line": barriers.draw_transition_line,
}
RARE_KINDS = ("barrier", "paths", "transition-line")
# The kinds to which each option applies.
OPTIONS = {
    "time": ("phase-space", "escape"),
    "replica": ("phase-space",),
    "threshold": ("bistability", "escape"),
    "discard": ("bistability", "means"),
}


def plot(
    results: Sources,
    output: Output = None,
    *,
    kind: str | None = None,
    theory: bool = True,
    time: float | None = None,
    replica: int | None = None,
    threshold: float | None = None,
    discard: float | None = None,
) -> Figure:
    """Draw results, with the theory over them, and save the figure if `output` names a .png, .pdf or .svg file.

    `kind` is "series", "means", "hysteresis", "phase-diagram", "growth", "bistability", "escape" or "phase-space",
    or for results with [rare] "barrier", "paths" or "transition-line".
    By default it follows from the results. `time` and `replica` choose the state for "phase-space"; otherwise the
    options are those of the analysis behind the figure.
    """
    if kind is not None and kind not in DRAWERS:
        raise InputError(f"unknown kind of figure {kind!r}; choose from {', '.join(DRAWERS)}")
    given = {"time": time, "replica": replica, "threshold": threshold, "discard": discard}
    options = {name: value for name, value in given.items() if value is not None}
    with drawing(output) as figure:
        shown = Collection(collect(results, rare=None), theory)
        kind = kind or suitable_kind(shown)
        check_rare(shown.runs, kind in RARE_KINDS)
        for name, value in options.items():
            check_option(name, value, 0)
            if kind not in OPTIONS[name]:
                raise InputError(f"{name} is for a figure of kind {' or '.join(OPTIONS[name])}, not {kind}")
        if kind in ("series", "phase-space"):  # the others are drawn from an analysis, which warns
            for note in partial_notes(shown.runs):
                warn(note)
        DRAWERS[kind](figure, shown, **options)
        figure.suptitle(shown.title())
    return figure


def suitable_kind(shown: Collection) -> str:
    """The most telling figure for which there is enough data."""
    runs = shown.runs
    if any(run.settings.rare for run in runs):
        return "barrier" if "n" in shown.varied else "paths"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MpisyncWarning)
        for kind, suits in _CANDIDATES.items():
            try:
                if not any(run.is_theory for run in runs) and suits(shown):
                    return kind
            except TooLittleData:
                continue
    return "series"


def _is_phase_diagram(shown: Collection) -> bool:
    over_sigma = all(run.settings.sweep and run.settings.sweep.parameter == "sigma" for run in shown.runs)
    many = len(shown.runs) > len(PALETTE) and bool({"inertia", "temperature"} & set(shown.varied))
    return over_sigma and (many or {"inertia", "temperature"} <= set(shown.varied)) and _is_hysteresis(shown)


def _is_hysteresis(shown: Collection) -> bool:
    return all(run.settings.sweep for run in shown.runs) and bool(analysis.hysteresis(shown.runs, theory=False))


def _is_growth(shown: Collection) -> bool:
    """Every run of a scan of σ grows exponentially from the start."""
    if shown.varied != ["sigma"] or any(run.settings.initial.state != "incoherent" for run in shown.runs):
        return False
    rates = analysis.growth(shown.runs, theory=False).tables["rates"]
    return [row["replicas"] for row in rates] == [run.replicas for run in shown.runs]


def _is_escape(shown: Collection) -> bool:
    return all(run.settings.run.stop_above for run in shown.runs) and bool(analysis.escape(shown.runs))


def _is_bistable(shown: Collection) -> bool:
    states = analysis.bistability(shown.runs, theory=False).tables["states"]
    return any(row["two_peaks"] and row["synchronized_fraction"] is not None for row in states)


def _is_scan_of_means(shown: Collection) -> bool:
    if len(shown.runs) <= len(PALETTE) or not set(shown.varied) & set(series.NUMERIC):
        return False
    means = analysis.summary(shown.runs, theory=False).tables["means"]
    return sum(row["settled"] for row in means) > len(shown.runs) / 2


_CANDIDATES = {
    "phase-diagram": _is_phase_diagram,
    "hysteresis": _is_hysteresis,
    "growth": _is_growth,
    "escape": _is_escape,
    "bistability": _is_bistable,
    "means": _is_scan_of_means,
}
