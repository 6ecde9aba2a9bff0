"""Which replicas end locked, which means that all their rotors turn at one speed."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators.common import Array
from mpisync.analysis.estimators.rotation import is_ordered
from mpisync.analysis.runs import PIECE, Run
from mpisync.analysis.series import Window
from mpisync.model.contents import edge_series


def ends_locked(window: Window) -> NDArray[np.bool_] | None:
    """Return a flag for each replica of the window, or None if the result cannot tell.

    A replica is locked if its mean frequencies differ by less than `locking_range`. Without noise it is also locked if
    r has come to rest, because a single slipping rotor would move r by 2/N. But the records can miss a slip, so that
    sign counts only where the mean frequencies are missing or include the transient. Plastic weights can form
    clusters that each have r = 0, so with variables on the edges it also needs r to stand above the noise.
    """
    run, signs = window.run, []
    since = run.settings.output.mean_frequency_from or 0
    are_recent = run.has_final("mean_frequency") and since >= run.time[window.frames[0]] - run.interval
    may_hide = edge_series(run.settings) and not is_ordered(float(window.blocks("r").mean(axis=0).min()), run.n)
    if not run.is_theory and window.has_no_noise and not are_recent and not may_hide:
        signs.append(_range_of_r(window, window.frames[-len(window.frames) // 4 :]) < min(0.5 / run.n, 0.01))
    if run.has_final("mean_frequency"):
        lowest, highest = np.full((2, run.replicas), np.nan)
        for start in range(0, int(run.n), PIECE):
            for replicas, speeds in mean_frequencies(run, slice(start, min(start + PIECE, int(run.n)))):
                lowest[replicas] = np.fmin(lowest[replicas], speeds.min(axis=1))
                highest[replicas] = np.fmax(highest[replicas], speeds.max(axis=1))
        signs.append((highest - lowest)[window.replicas] < locking_range(run))
    return np.asarray(np.any(signs, axis=0)) if signs else None


def keeps_moving(window: Window) -> NDArray[np.bool_]:
    """Return for each replica whether r swings about as widely at the end of the window as at its start."""
    quarter = len(window.frames) // 4
    return _range_of_r(window, window.frames[-quarter:]) > 0.5 * _range_of_r(window, window.frames[:quarter])


def locking_range(run: Run) -> float:
    """Return the difference of mean frequencies at which two rotors have drifted apart by half a turn."""
    return math.pi / float(run.time[-1] - (run.settings.output.mean_frequency_from or 0))


def largest_group(ordered: Array, tolerance: float) -> slice:
    """Return the places of the most speeds, in a sorted array, that lie within `tolerance` of each other."""
    ends = np.searchsorted(ordered, ordered + tolerance)
    first = int((ends - np.arange(len(ordered))).argmax())
    return slice(first, int(ends[first]))


def mean_frequencies(run: Run, rotors: slice, stage: int | None = None) -> Iterator[tuple[NDArray[np.int64], Array]]:
    """Yield the numbers of some replicas that have finished the run or a stage, and their mean frequencies in it.

    The frequencies are replicas × rotors.
    """
    batch = max(1, PIECE // len(range(int(run.n))[rotors]))
    name, leading = ("final/mean_frequency", ()) if stage is None else ("sweep/mean_frequency", (stage,))
    for point, offset, replicas in run.written_replicas(stage):
        for start in replicas[::batch]:
            stop = min(start + batch, replicas.stop)
            yield offset + np.arange(start, stop), point.read(name, (*leading, slice(start, stop), rotors))


def _range_of_r(window: Window, frames: range) -> Array:
    lowest, highest = replace(window, frames=frames).ranges("r")
    return highest - lowest
