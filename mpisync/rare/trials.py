"""Trials: copies of the system that run from given states until each has met its fate.

A trial's *fate* says how it ended: at home, at the next level, at the target, dropped, astray or undecided.
`search.py` defines the other words.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array
from mpisync.rare.coordinate import PROGRESS, Surface
from mpisync.rare.copies import Copies, Original
from mpisync.rare.rows import Rows, joined, take

UNDECIDED, HOME, LEVEL, TARGET, DROPPED, ASTRAY = FATES = range(6)
GLANCES = 5  # Trials near the level are looked at so many times between two checks.
SPARED = 5  # Of the trials that sink below `Margins.floor`, one in this many goes on and counts for all of them.


class Margins(NamedTuple):
    """Two heights below a level, measured on the level's own coordinate.

    Trials above `near` are looked at more often, and most trials that sink below `floor` are dropped.
    """

    near: float
    floor: float
    lot: int  # A trial below the floor goes on if its number, divided by SPARED, leaves this remainder.


class Course(NamedTuple):
    """What the trials of one order have in common."""

    stride: int  # There are so many steps between two checks.
    most: int  # After so many checks a trial ends undecided.
    least: int = 0
    away: tuple[Surface, ...] = ()  # A trial has returned home once it is short of all these surfaces.
    level: Surface | None = None
    target: Surface | None = None
    kept: tuple[int, ...] = ()  # The states and paths of trials with these fates are kept.
    watched: bool = False  # Whether all features of all trials are kept, at every check.
    margins: Margins | None = None
    astray: Surface | None = None  # A trial that gets here has left the starting state for another than the target.

    def fates(self, features: Array) -> NDArray[np.int8]:
        fates = np.zeros(features.shape[:-1], np.int8)
        if self.level:
            fates[self.level.reached(features)] = LEVEL
        if self.away:
            fates[~np.logical_or.reduce([surface.reached(features) for surface in self.away])] = HOME
        if self.astray:
            fates[self.astray.reached(features)] = ASTRAY
        if self.target:
            fates[self.target.reached(features)] = TARGET
        return fates


class Order(NamedTuple):
    """A request for trials. Trial i starts from row `parents[i - first]` of `states`, or else as the run does."""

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
    trials: Rows  # This has each trial's fate, checks and weight, and the series of its features if it was watched.
    ends: Rows  # This has the last state of each kept trial, and in `path` its progress at every check after the start.


def combined(outcomes: list[Outcome]) -> Outcome:
    return Outcome(joined([each.trials for each in outcomes]), joined([each.ends for each in outcomes]))


def run_trials(original: Original, order: Order, give_up: Callable[[], object]) -> Outcome | None:
    """Run trials on this rank alone. Return None if `give_up` becomes true on the way."""
    course, size = order.course, len(order.parents)
    starts = order.states and take(order.states, order.parents)
    copies = Copies(original, order.stream, range(order.first, order.first + size), starts)
    live, fates, checks = np.arange(size), np.zeros(size, np.int8), np.zeros(size, np.int64)
    now = copies.features(live)
    last, seen, weights = now.copy(), [], np.ones(size, np.int64)
    near = live[:0]
    for check in range(course.most + 1):
        if check:
            if give_up():
                return None
            _advance(copies, course, near)
            now = copies.features(live)
        seen.append((live, now if course.watched else now[:, PROGRESS].astype(np.float32)))
        if check < course.least:
            continue
        fate = course.fates(now)
        if course.level and (margins := course.margins):
            heights, going = course.level.coordinate(now), fate == UNDECIDED
            sunk, near = going & (heights < margins.floor), live[going & (heights >= margins.near)]
            weights[live[sunk]] = SPARED
            fate[sunk & ((order.first + live) % SPARED != margins.lot)] = DROPPED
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
    path = (series[..., PROGRESS] if course.watched else series)[kept, 1 : checks[kept].max(initial=0) + 1]
    ends: Rows = {"features": last[kept], "path": path.astype(np.float32)}
    watched: Rows = {"series": series} if course.watched else {}
    return Outcome({"fate": fates, "checks": checks, "weight": weights, **watched}, copies.states(kept) | ends)


def _advance(copies: Copies, course: Course, near: NDArray[np.intp]) -> None:
    """Advance by one check, and stop the trials that are `near` the level as soon as they reach it.

    A trial that overshot the level unseen would be far more likely to succeed than the rest, and would dominate.
    """
    left, glance = course.stride, -(-course.stride // GLANCES)
    while course.level and len(near) and left > glance:
        copies.advance(glance)
        reached = course.level.reached(copies.features(near))
        copies.stop(near[reached])
        near, left = near[~reached], left - glance
    copies.advance(left)
