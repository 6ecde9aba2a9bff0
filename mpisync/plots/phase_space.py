"""The density of rotors in one state, gathered in pieces so that any N fits in memory."""

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from mpisync.analysis.estimators.common import Array
from mpisync.analysis.report import name_of
from mpisync.analysis.runs import PIECE, Run
from mpisync.errors import InputError
from mpisync.plots.canvas import PALETTE, legend, panels
from mpisync.plots.collection import Collection

MOST_PANELS = 12
Reader = Callable[[str, slice], Array]


def draw_phase_space(figure: Figure, shown: Collection, time: float | None = None, replica: int = 0) -> None:
    if len(shown.runs) > MOST_PANELS:
        raise InputError(f"a figure takes {MOST_PANELS} states, not {len(shown.runs)}; pass fewer points from Python")
    for axes, run in zip(panels(figure, len(shown.runs)), shown.runs, strict=True):
        moment, read = _state(run, time, replica)
        _draw_density(axes, run, read, moment, shown.theory)
        axes.set_title(", ".join(filter(None, [shown.label(run), f"t = {moment:g}"])))


def _state(run: Run, time: float | None, replica: int) -> tuple[float, Reader]:
    """The stored state nearest to `time`, by default the latest."""
    point = run.point
    if run.is_theory:
        raise InputError(f"{name_of(run)} is a result of the theory, and holds no rotors")
    if replica not in range(run.replicas):
        raise InputError(f"replica must be a whole number from 0 to {run.replicas - 1}, not {replica}")
    replica = int(replica)
    places: dict[float, tuple[str, tuple[int, ...]]] = {}
    if "snapshots/written" in point:
        times, written = point.read("snapshots/snapshot_time"), point.read("snapshots/written", np.s_[:, replica])
        places = {float(times[index]): ("snapshots", (index, replica)) for index in np.flatnonzero(written).tolist()}
    if finished := point.read("finished", replica):
        passage = point.read("passage_time", replica) if "passage_time" in point else np.nan
        places[float(np.fmin(passage, run.time[-1]))] = ("final", (replica,))
    if not places:
        raise InputError(f"{name_of(run)} is partial and holds no state yet; wait, or set output.snapshot_every")
    if run.model().overdamped and not finished:
        raise InputError(f"{name_of(run)} is partial, and its frequencies are written only when the replica ends")
    moment = max(places) if time is None else min(places, key=lambda stored: abs(stored - time))
    group, index = places[moment]

    def read(name: str, part: slice) -> Array:
        return (
            point.read("final/omega", (replica, part))
            if name == "omega"
            else point.read(f"{group}/{name}", (*index, part))
        )

    return moment, read


def _draw_density(axes: Axes, run: Run, read: Reader, moment: float, with_theory: bool) -> None:
    n, model = int(run.n), run.model()
    name, axis_name = ("omega", "natural frequency ω") if model.overdamped else ("velocity", "velocity v")
    parts = [slice(start, start + PIECE) for start in range(0, n, PIECE)]
    order = sum(np.exp(1j * read("theta", part)).sum() for part in parts) / n
    # Quantiles, because the tails of a Lorentzian would squeeze everything else into one row.
    low, high = np.quantile(read(name, slice(0, n, -(-n // PIECE))), [0.01, 0.99])
    margin = 0.35 * (high - low) or 1.0
    bins = int(np.clip(np.sqrt(n) / 3, 20, 150))
    edges = np.linspace(-np.pi, np.pi, bins + 1), np.linspace(low - margin, high + margin, bins + 1)
    counts = np.zeros((bins, bins))
    for part in parts:
        angle = (read("theta", part) - np.angle(order) + np.pi) % (2 * np.pi) - np.pi
        counts += np.histogram2d(angle, read(name, part), edges)[0]
    density = np.ma.masked_equal(counts.T, 0) / (n * np.diff(edges[0])[0] * np.diff(edges[1])[0])
    mesh = axes.pcolormesh(*edges, density, norm=LogNorm(), cmap="cividis", rasterized=True)
    axes.figure.colorbar(mesh, ax=axes, label="density")
    if with_theory:
        _draw_locking(axes, run, moment, abs(order))
    axes.set(xlabel="phase θ − ψ", ylabel=axis_name, ylim=edges[1][[0, -1]])
    axes.set_xticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    legend(axes, loc="upper right")


def _draw_locking(axes: Axes, run: Run, moment: float, r: float) -> None:
    """Where the measured mean field would hold a rotor, without noise."""
    model = run.model()
    if run.settings.sweep:
        ends, values = run.point.read("sweep/measure_end"), run.point.read("sweep/value")
        model = run.model(float(values[min(int(np.searchsorted(ends, moment)), len(values) - 1)]))
    field = model.coupling * r
    if not model.overdamped:
        angle = np.linspace(-np.pi, 3 * np.pi, 401)
        speed = 2 * np.sqrt(field / model.mass) * np.cos(angle / 2)
        axes.plot(np.pi - np.abs(angle - np.pi), speed, color=PALETTE[1], label="separatrix for ω = 0")
    elif model.torque > 0:
        angle = np.linspace(-np.pi / 2, np.pi / 2, 101)
        axes.plot(angle, field * np.sin(angle) / model.torque, color=PALETTE[1], label="locked rotors")
