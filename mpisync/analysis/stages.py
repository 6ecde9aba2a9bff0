"""The stages of a sweep, each with the state that it was in."""

import math
from dataclasses import dataclass

import numpy as np

from mpisync.analysis.estimators import means, regimes
from mpisync.analysis.estimators.common import (
    FEWEST_INDEPENDENT,
    MANY_REPLICAS,
    Array,
    TooLittleData,
    mean_of_independent,
    mean_of_many,
)
from mpisync.analysis.runs import Run
from mpisync.analysis.series import Window
from mpisync.analysis.states import State, judge

FEWEST_FOR_A_TREND = 4  # A trend needs this many records.
MOST_FOR_A_TREND = 64  # More records are averaged into this many batches.


@dataclass(frozen=True)
class Stages:
    """The stages that a sweep has reached. `r` and `trends` are stages × replicas."""

    values: Array
    directions: Array
    r: Array
    # These errors of r hold the true mean in about 68% of cases, except in the stages next to a jump of r.
    errors: Array
    # These rougher errors need only four replicas, and serve to decide whether there is a hysteresis loop.
    noise: Array
    is_noiseless: bool
    states: list[State]
    windows: list[Window]  # These are the records over which each stage was measured.
    trends: Array  # This is how much r would change during one stage at its final rate, or 0 if noise hides that.


def measured_r(run: Run) -> Array:
    """Return the mean r as stages × replicas, with NaN where a stage was not reached."""
    if run.settings.sweep is None:
        raise TooLittleData("it is not a sweep; add a [sweep] to the run file")
    if run.settings.sweep.start == run.settings.sweep.stop:
        raise TooLittleData("sweep.start equals sweep.stop, so there is no range to cross")
    r = run.read("sweep/r")
    if not np.isfinite(r[0]).any():
        raise TooLittleData("no stage of the sweep has finished yet")
    return r


def read_stages(run: Run) -> Stages:
    r = measured_r(run)
    reached = np.logical_and.accumulate(np.isfinite(r)).sum(axis=0)
    count = int(reached.max())
    replicas = np.flatnonzero(reached == count)
    if (r[:count, replicas] == r[:count, replicas[:1]]).all():  # Identical replicas count as one.
        replicas = replicas[:1]
    r = r[:count, replicas]
    values, directions, starts, ends = (
        run.point.read(f"sweep/{name}")[:count] for name in ("value", "direction", "measure_start", "measure_end")
    )

    def windows(beginnings: Array) -> list[Window]:
        frames = zip(np.searchsorted(run.time, beginnings), np.searchsorted(run.time, ends), values, strict=True)
        return [Window(run, range(first, last), replicas, swept=float(value)) for first, last, value in frames]

    trends = np.array([_trend(window, ends[0]) for window in windows(np.minimum(starts, ends - ends[0] / 2))])
    measured = windows(starts)
    states, errors = zip(*map(_examined, measured, r, trends), strict=True)
    noise = np.array(errors)
    if len(replicas) >= FEWEST_INDEPENDENT:
        is_split = [state == State.SPLIT for state in states]
        noise = np.where(is_split, math.nan, [mean_of_independent(each).error for each in r])
    # Each replica has its own draw of the frequencies, and the errors would leave out the scatter between draws.
    if 1 < len(replicas) < MANY_REPLICAS and not run.alike:
        errors = (math.nan,) * count
    return Stages(
        values,
        directions,
        r,
        np.array(errors),
        noise,
        all(each.has_no_noise for each in measured),
        list(states),
        measured,
        trends,
    )


def _trend(window: Window, duration: float) -> Array:
    if len(window.frames) < FEWEST_FOR_A_TREND:
        return np.zeros(len(window.replicas))
    r = window.batches("r", min(len(window.frames), MOST_FOR_A_TREND))
    place = np.linspace(-0.5, 0.5, len(r))
    change = place @ r / (place @ place)
    wiggle = (r - np.outer(place, change)).std(axis=0)
    span = window.run.time[window.frames[-1]] - window.run.time[window.frames[0]]
    return np.where(np.abs(change) > 3 * wiggle, change * duration / span, 0.0)


def _examined(window: Window, r: Array, trend: Array) -> tuple[State, float]:
    """Return the state of a stage, and the error of its mean r."""
    n, is_many = window.run.n, len(r) >= MANY_REPLICAS and np.ptp(r) > 0
    error = mean_of_many(r).error
    if len(window.frames) >= means.FEWEST_RECORDS:
        found = judge(window.distinct())
        state = found.state
        if not is_many and state in (State.STATIONARY, State.OSCILLATING):
            error = found.window.mean("r").error
    elif regimes.gap_between(r, 0, n):
        state = State.SPLIT
    else:
        state = State.DRIFTING if abs(np.median(trend)) > 3 / math.sqrt(n) else State.UNDECIDED
    return state, math.nan if state == State.SPLIT else error
