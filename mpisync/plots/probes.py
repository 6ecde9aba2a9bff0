"""Chosen rotors against time, with the events marked."""

import numpy as np
from matplotlib.figure import Figure

from mpisync.analysis.estimators.common import Array
from mpisync.analysis.report import name_of
from mpisync.errors import InputError, warn
from mpisync.plots.canvas import PALETTE, colours, legend, literal, panels
from mpisync.plots.collection import Collection
from mpisync.plots.marks import draw_events
from mpisync.plots.pictures import ORDERED
from mpisync.plots.series import draw_parts, draw_traces, traces
from mpisync.plots.stored import StoredStates, evenly

MOST_PROBES = 20
MOST_RECORDS = 200_000


def draw_probes(figure: Figure, shown: Collection, replica: int = 0) -> None:
    if len(shown.runs) > 1:
        raise InputError(f"a figure shows the probes of one run, not {len(shown.runs)}; pass one point from Python")
    (run,) = shown.runs
    point, replica = run.point, StoredStates(run, replica).replica
    if "probes/theta" not in point:
        raise InputError(f"{name_of(run)} holds no probes; set output.probes")
    labels, frames = point.read("probes/id").tolist(), evenly(len(run.time), MOST_RECORDS)
    if len(labels) > MOST_PROBES:
        warn(f"only the first {MOST_PROBES} of {len(labels)} probes are drawn")
    index = frames, replica, slice(MOST_PROBES)
    theta, r = point.read("probes/theta", index), point.read("r", index[:2])
    if is_ordered := _has_steady_phase(r):
        theta = theta - point.read("psi", index[:2])[:, None]
    theta[0] = np.angle(np.exp(1j * theta[0]))
    curves = {"phase θ − ψ" if is_ordered else "phase θ": np.unwrap(theta, axis=0)}
    if "probes/velocity" in point:
        curves["velocity v"] = point.read("probes/velocity", index)
    all_axes = panels(figure, len(curves) + 1 + ("frequency_spread" in run.series))
    for axes, (axis_name, values) in zip(all_axes, curves.items(), strict=False):
        for label, curve, colour in zip(labels, values.T, colours(values.shape[1]), strict=False):
            axes.plot(run.time[frames], curve, color=colour, linewidth=1, label=literal(str(label)))
        axes.set(xlabel="time t", ylabel=axis_name)
    legend(all_axes[0], title="node" if run.settings.network else "oscillator")
    order, *others = all_axes[len(curves) :]
    draw_traces(order, *traces(run), PALETTE[0], "all")
    draw_parts(order, run)
    legend(order)
    for axes in others:
        draw_traces(axes, *traces(run, name="frequency_spread"), PALETTE[0], "")
        axes.set_ylabel("variance of the velocities")
    for axes in all_axes:
        draw_events(axes, run, named=axes is order)


def _has_steady_phase(r: Array) -> bool:
    """Whether r is mostly high, and never collapses once it has been. ψ jumps by half a turn where r passes zero."""
    collapses = (r[np.argmax(r > ORDERED) :] < ORDERED / 2).any()
    return bool(np.mean(r > ORDERED) > np.mean(r <= ORDERED) and not collapses)
