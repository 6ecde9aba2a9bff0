"""What a window of records shows, judged from r alone. Theory is set only beside a state that it describes."""

from dataclasses import dataclass, replace
from enum import StrEnum

import numpy as np

from mpisync.analysis.estimators import regimes, switching
from mpisync.analysis.series import MOST_RECORDS, Window

MOST_EXAMINED = 7  # replicas, for an oscillation


class State(StrEnum):
    STATIONARY = "stationary"
    DRIFTING = "drifting"
    OSCILLATING = "oscillating"
    SWITCHING = "switching"
    SPLIT = "split"
    UNDECIDED = "undecided"  # the window is too short to tell

    @property
    def is_single(self) -> bool:
        """Whether nothing speaks against a single stationary state."""
        return self in (State.STATIONARY, State.UNDECIDED)


@dataclass(frozen=True)
class Judgement:
    state: State
    window: Window
    oscillation: regimes.Oscillation | None = None
    groups: tuple[Window, ...] = ()  # of a split: the replicas that stay low, and those that stay high
    switches: int = 0

    @property
    def period(self) -> float | None:
        """In the run's units."""
        if self.oscillation is None:
            return None
        return float(self.oscillation.period * (self.window.run.time[1] - self.window.run.time[0]))


def judge(window: Window, name: str = "r", n: float | None = None) -> Judgement:
    """`name` is the order parameter of `n` rotors; by default, of all."""
    run = window.run
    n = run.n if n is None or run.is_theory else n
    means, swing = window.blocks(name).mean(axis=0), float(np.sqrt(np.median(window.variances(name))))
    if gap := regimes.gap_between(means, swing, n):
        lower, upper = float(np.median(means[means <= gap[0]])), float(np.median(means[means >= gap[1]]))
        return _judge_levels(window, name, lower, upper)
    if window.is_at_rest(name):
        return Judgement(State.STATIONARY, window)
    if found := _oscillation(window, name, n):
        if not found.steady:
            return Judgement(State.DRIFTING, window)
        return Judgement(State.OSCILLATING, replace(window, period=found.period), found)
    if run.is_theory:
        return Judgement(State.DRIFTING, window)
    if levels := regimes.two_levels(window.sample(name)):
        lower, _, upper = switching.bin_centres(50)[list(levels)].tolist()
        return _judge_levels(window, name, lower, upper)
    return _judge_one_level(window, name)


def _judge_one_level(window: Window, name: str) -> Judgement:
    if window.drifts(name):
        return Judgement(State.DRIFTING, window)
    return Judgement(State.STATIONARY if window.noise(name).known else State.UNDECIDED, window)


def _judge_levels(window: Window, name: str, lower: float, upper: float) -> Judgement:
    margin = (upper - lower) / 8
    pieces = window.run.pieces(name, window.frames, window.replicas)
    visits = switching.count_visits(pieces, len(window.replicas), lower + margin, upper - margin)
    stays, switches = visits.exits.sum(axis=0) == 0, int(visits.exits.sum())
    is_high = window.blocks(name).mean(axis=0) > (lower + upper) / 2
    groups = [window.replicas[stays & side] for side in (~is_high, is_high)]
    if all(map(len, groups)) and stays.mean() >= 0.5:
        windows = tuple(replace(window, replicas=group) for group in groups)
        return Judgement(State.SPLIT, window, groups=windows, switches=switches)
    if visits.exits.sum(axis=1).min() > 0:
        return Judgement(State.SWITCHING, window, switches=switches)
    return Judgement(State.DRIFTING, window, switches=switches) if switches else _judge_one_level(window, name)


def _oscillation(window: Window, name: str, n: float) -> regimes.Oscillation | None:
    """That of the median replica, if most oscillate. Their phases and periods may differ."""
    examined = replace(window, replicas=window.replicas[:MOST_EXAMINED])
    views = [replace(examined, frames=window.frames[-MOST_RECORDS:]).sample(name)]
    if len(window.frames) > MOST_RECORDS:  # a slow one shows only in the whole window
        views.append(examined.batches(name, MOST_RECORDS))
    for series, records in zip(views, (1, len(window.frames) / MOST_RECORDS), strict=False):
        found = sorted(filter(None, (regimes.oscillation(r, n) for r in series.T)))
        if len(found) > series.shape[1] / 2:
            middle = found[len(found) // 2]
            return middle._replace(period=middle.period * records)
    return None
