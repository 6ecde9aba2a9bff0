"""Choose the figure that suits a collection of results, and draw it."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from mpisync import analysis
from mpisync.analysis.estimators.common import TooLittleData
from mpisync.analysis.lines import Wiring
from mpisync.analysis.report import check_option, partial_notes
from mpisync.analysis.reports.lyapunov import has_exponents
from mpisync.analysis.reports.summary import averages
from mpisync.analysis.runs import KINDS, STUDIES, Run, Sources, check_kinds, collect
from mpisync.analysis.stages import measured_r
from mpisync.analysis.theory_budget import budget_of
from mpisync.errors import InputError, MpisyncWarning, warn
from mpisync.model.contents import edge_series
from mpisync.model.settings import Label
from mpisync.plots import (
    animation,
    barriers,
    basins,
    cascades,
    diagram,
    ensembles,
    lyapunov,
    maps,
    means,
    network,
    outages,
    pairs,
    phase_space,
    pictures,
    probes,
    scaling,
    series,
    sweeps,
    weights,
)
from mpisync.plots.canvas import LETTERS_AN_INCH, PALETTE, Output, checked, drawing, save
from mpisync.plots.collection import Collection
from mpisync.plots.stored import StoredStates

DRAWERS: dict[str, Callable[..., Any]] = {
    "series": series.draw_series,
    "means": means.draw_means,
    "map": maps.draw_map,
    "hysteresis": sweeps.draw_hysteresis,
    "phase-diagram": diagram.draw_measured_diagram,
    "growth": series.draw_growth,
    "bistability": ensembles.draw_bistability,
    "escape": ensembles.draw_escape,
    "scaling": scaling.draw_scaling,
    "phase-space": phase_space.draw_phase_space,
    "phase-map": partial(pictures.draw_each, pictures.paint_map),
    "network": partial(pictures.draw_each, network.paint_network),
    "space-time": pictures.draw_space_time,
    "probes": probes.draw_probes,
    "frequencies": pictures.draw_frequencies,
    "pairs": pairs.draw_pairs,
    "cascade": cascades.draw_cascade,
    "weights": weights.draw_weights,
    "outages": outages.draw_outages,
    "basin": basins.draw_basin,
    "kicks": basins.draw_kicks,
    "spectrum": lyapunov.draw_spectrum,
    "chaos": lyapunov.draw_chaos,
    "chaos-map": lyapunov.draw_chaos_map,
    "barrier": barriers.draw_barrier,
    "paths": barriers.draw_paths,
    "transition-line": barriers.draw_transition_line,
}
# These figures need another kind of result than one with series.
NEEDS = dict.fromkeys(("barrier", "paths", "transition-line"), "rare") | {
    "outages": "outages", "basin": "basin", "kicks": "basin"
}  # fmt: skip
ANIMATED = ("phase-map", "network")
OF_ROTORS = ("phase-space", *ANIMATED, "space-time", "probes", "frequencies", "pairs", "cascade", "weights")
# Each option applies only to these kinds of figure.
OPTIONS = {
    "time": ("phase-space", *ANIMATED, "escape", "cascade", "weights"),
    "replica": OF_ROTORS,
    "colour_by": ANIMATED,
    "phase": ("probes",),
    "threshold": ("bistability", "escape"),
    "discard": ("bistability", "means", "map", "scaling"),
    "smallest": ("scaling",),
    "quantity": ("map", "weights", "outages", "basin"),
    "node": ("kicks",),
}


def plot(
    results: Sources,
    output: Output = None,
    *,
    kind: str | None = None,
    theory: bool | float = True,
    time: float | None = None,
    replica: int | None = None,
    threshold: float | None = None,
    discard: float | None = None,
    colour_by: str | None = None,
    pool: bool = False,
    phase: str | None = None,
    quantity: str | None = None,
    node: Label | None = None,
    smallest: float | None = None,
) -> Figure:
    """Draw results with the theory over them, and save the figure if `output` names a .png, .pdf or .svg file.

    `kind` is one of the kinds in docs/plots.md, and by default follows from the results. `time` and `replica` choose
    the state in a picture of the rotors, and `colour_by` is "phase" or "frequency". For probes, `phase` is "absolute"
    for θ or "relative" for θ − ψ. `quantity` names what the colours show in a "map", "weights", "outages" or "basin".
    `node` is the label of the node whose "kicks" are drawn. The other options are those of the analysis behind the
    figure. An `output` that ends in .gif animates a "phase-map" or a "network".
    """
    if kind is not None and kind not in DRAWERS:
        raise InputError(f"unknown kind of figure {kind!r}; choose from {', '.join(DRAWERS)}")
    if colour_by not in (None, *pictures.QUANTITIES):
        raise InputError(f"colour_by must be {' or '.join(pictures.QUANTITIES)}, not {colour_by!r}")
    if phase not in (None, *probes.PHASES):
        raise InputError(f"phase must be {' or '.join(probes.PHASES)}, not {phase!r}")
    given = {"time": time, "replica": replica, "threshold": threshold, "discard": discard, "smallest": smallest}
    for name, value in given.items():
        check_option(name, value, 0)
    chosen = given | {"colour_by": colour_by, "phase": phase, "quantity": quantity, "node": node}
    options = {name: value for name, value in chosen.items() if value is not None}
    film = checked(output, ["gif"]) if output and str(output).lower().endswith(".gif") else None
    if film and (kind not in (None, *ANIMATED) or time is not None or colour_by == "frequency"):
        raise InputError(f"an animation shows the phases at every snapshot, as the kind {' or '.join(ANIMATED)}")
    with drawing(None if film else output) as figure:
        shown = Collection(collect(results, pool, kinds=list(KINDS)), budget_of(theory))
        kind = kind or ("scaling" if smallest is not None else None)
        kind = kind or ("kicks" if node is not None else _coloured_kind(shown) if quantity and not film else None)
        kind = kind or (_picture_kind(shown) if film or colour_by else "probes" if phase else suitable_kind(shown))
        check_kinds(shown.runs, [NEEDS.get(kind, "series")])
        for name in options:
            if kind not in OPTIONS[name]:
                raise InputError(f"{name} is for a figure of kind {' or '.join(OPTIONS[name])}, not {kind}")
        # The other kinds are drawn from an analysis, which warns of partial results itself.
        if kind in ("series", *OF_ROTORS):
            for note in partial_notes(shown.runs):
                warn(note)
        times = animation.frame_times(shown, replica or 0) if film else None
        update = DRAWERS[kind](figure, shown, **options)
        figure.suptitle(shown.title(int(figure.get_figwidth() * LETTERS_AN_INCH)))
        if film and times is not None:
            save(animation.animated(figure, update, times), film)
    return figure


def _picture_kind(shown: Collection) -> str:
    return "network" if all(map(network.is_drawable, shown.runs)) else "phase-map"


def _coloured_kind(shown: Collection) -> str:
    """Return the kind of figure to draw if the user gave a `quantity`: a study's, the edges' weights, or a map."""
    run = shown.runs[0]
    if run.kind in STUDIES:
        return run.kind
    return "weights" if len(shown.runs) == 1 and edge_series(run.settings) else "map"


def suitable_kind(shown: Collection) -> str:
    """Return the most informative kind of figure for which there is enough data."""
    runs = shown.runs
    if any(run.settings.rare for run in runs):
        return "barrier" if "n" in shown.varied else "paths"
    if runs[0].kind in STUDIES:
        is_one_node = runs[0].kind == "basin" and len(runs) == len(runs[0].point.read("basin/id")) == 1
        return "kicks" if is_one_node else runs[0].kind
    if all(map(has_exponents, runs)) and any(np.isfinite(run.point.read("lyapunov/exponents")).any() for run in runs):
        return lyapunov.suitable_kind(shown)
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
    return all(run.settings.sweep for run in shown.runs) and _any_suits(shown, lambda run: measured_r(run).size > 0)


def _any_suits(shown: Collection, suits: Callable[[Run], bool]) -> bool:
    for run in shown.runs:
        with suppress(TooLittleData):
            if suits(run):
                return True
    return False


def _only_states(shown: Collection) -> StoredStates | None:
    """Return the stored states if there is a single run on a lattice or network, whose r alone would say little."""
    run, *others = shown.runs
    is_local = run.settings.lattice or run.settings.network
    return StoredStates(run, 0) if is_local and not others else None


def _is_ring(shown: Collection) -> bool:
    states, lattice = _only_states(shown), shown.runs[0].settings.lattice
    return bool(states and lattice and max(lattice.shape) == states.run.n and len(states.snapshots) > 1)


def _is_lattice(shown: Collection) -> bool:
    states = _only_states(shown)
    return bool(states and states.run.settings.lattice and (len(states.snapshots) or states.end is not None))


def _has_probes(shown: Collection) -> bool:
    return len(shown.runs) == 1 and "probes/theta" in shown.runs[0].point


def _has_pairs(shown: Collection) -> bool:
    run, *others = shown.runs
    return bool(not others and run.settings.pairs and not run.partial)


def _has_cascade(shown: Collection) -> bool:
    run, *others = shown.runs
    can_trip = not others and "trips/time" in run.point and network.is_drawable(run)
    return can_trip and bool((Wiring(run).trip_times(0) > 0).any())


def _has_weights(shown: Collection) -> bool:
    states = _only_states(shown)
    return bool(
        states
        and edge_series(states.run.settings)
        and weights.has_edges(states.run)
        and (len(states.snapshots) or states.end is not None)
    )


def _is_growth(shown: Collection) -> bool:
    """Return whether the runs are a scan of σ in which every replica grows exponentially from the start."""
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
    if len(shown.runs) <= len(PALETTE) or not means.numeric_parameters(shown):
        return False
    rows = averages(shown.runs, theory=False)["means"]
    return sum(row["settled"] for row in rows) > len(shown.runs) / 2


_CANDIDATES = {
    "scaling": scaling.suits,
    "phase-diagram": _is_phase_diagram,
    "hysteresis": _is_hysteresis,
    "pairs": _has_pairs,
    "cascade": _has_cascade,
    "probes": _has_probes,
    "weights": _has_weights,
    "space-time": _is_ring,
    "phase-map": _is_lattice,
    "growth": _is_growth,
    "escape": _is_escape,
    "bistability": _is_bistable,
    "means": _is_scan_of_means,
}
