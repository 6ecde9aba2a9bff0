"""Trials: copies of the system that run from given states until each has met its fate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array
from mpisync.rare.coordinate import R, Surface
from mpisync.rare.copies import Copies, Original
from mpisync.rare.rows import Rows, joined, take

UNDECIDED, HOME, LEVEL, TARGET = FATES = range(4)


class Course(NamedTuple):
    """What the trials of one order have in common."""

    stride: int  # steps between checks
    most: int  # checks, after which a trial is undecided
    least: int = 0
    away: tuple[Surface, ...] = ()  # a trial is home once it is short of all of these
    level: Surface | None = None
    target: Surface | None = None
    kept: tuple[int, ...] = ()  # the fates whose states and paths are wanted
    watched: bool = False  # whether all features of all trials are wanted, at every check

    def fates(self, features: Array) -> NDArray[np.int8]:
        fates = np.zeros(features.shape[:-1], np.int8)
        if self.level:
            fates[self.level.reached(features)] = LEVEL
        if self.away:
            fates[~np.logical_or.reduce([surface.reached(features) for surface in self.away])] = HOME
        if self.target:
            fates[self.target.reached(features)] = TARGET
        return fates


class Order(NamedTuple):
    """Trial number i starts from row `parents[i - first]` of `states`; with no states, from the run file's."""

    stream: int
    course: Course
    states: Rows | None
    parents: NDArray[np.intp]
    first: int = 0

    def part(self, start: int, stop: int) -> "Order":
        used, parents = np.unique(self.parents[start:stop], return_inverse=True)
        return Order(
            self.stream, self.course, self.states and take(self.states, used), parents, self.first + int(start)
        )


class Outcome(NamedTuple):
    trials: Rows  # fate, checks, and if watched the series of features from the start on
    ends: Rows  # of the trials that are kept: their states, and in `path` their r at each check after the start


def combined(outcomes: list[Outcome]) -> Outcome:
    return Outcome(joined([each.trials for each in outcomes]), joined([each.ends for each in outcomes]))


def run_trials(original: Original, order: Order, give_up: Callable[[], object]) -> Outcome | None:
    """On this rank alone. Returns nothing if told to give up on the way."""
    course, size = order.course, len(order.parents)
    starts = order.states and take(order.states, order.parents)
    copies = Copies(original, order.stream, range(order.first, order.first + size), starts)
    live, fates, checks = np.arange(size), np.zeros(size, np.int8), np.zeros(size, np.int64)
    now = copies.features(live)
    last, seen = now.copy(), []
    for check in range(course.most + 1):
        if check:
            if give_up():
                return None
            copies.advance(course.stride)
            now = copies.features(live)
        seen.append((live, now if course.watched else now[:, R].astype(np.float32)))
        if check < course.least:
            continue
        fate = course.fates(now)
        ended = (fate != UNDECIDED) | (check == course.most)
        if ended.any():
            rows = live[ended]
            fates[rows], checks[rows], last[rows] = fate[ended], check, now[ended]
            copies.stop(rows)
            live, now = live[~ended], now[~ended]
            if not len(live):
                break

    series = np.full((size, len(seen), *seen[0][1].shape[1:]), np.nan, seen[0][1].dtype)
    for check, (rows, values) in enumerate(seen):
        series[rows, check] = values
    kept = np.flatnonzero(np.isin(fates, course.kept))
    path = (series[..., R] if course.watched else series)[kept, 1 : checks[kept].max(initial=0) + 1]
    ends: Rows = {"features": last[kept], "path": path.astype(np.float32)}
    watched: Rows = {"series": series} if course.watched else {}
    return Outcome({"fate": fates, "checks": checks, **watched}, copies.states(kept) | ends)
