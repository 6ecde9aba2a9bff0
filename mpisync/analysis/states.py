"""The state that a window of records shows, judged from the order parameter r e^{iψ}.

A state is stationary if r e^{iψ} rests or goes round a circle at an even pace, apart from noise. The theory's values
are shown only beside such a state.
"""

import math
from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np

from mpisync.analysis.estimators import regimes, rotation, switching
from mpisync.analysis.estimators.common import Array
from mpisync.analysis.locked import ends_locked, keeps_moving
from mpisync.analysis.own_equations import longest_known_delay, phase_variables, settling_variables
from mpisync.analysis.runs import PIECE, SPEED
from mpisync.analysis.series import MOST_RECORDS, MOST_REPLICAS, Window

MOST_EXAMINED = 7  # At most this many replicas are searched for an oscillation.
FEWEST_DELAYS = 2  # A window must span the longest delay this many times to show a stationary state.
VANISHED = 1e-4  # An amplitude has died out below this share of the largest value that its mean ever had.


class State(StrEnum):
    STATIONARY = "stationary"
    DRIFTING = "drifting"
    OSCILLATING = "oscillating"
    SWITCHING = "switching"
    SPLIT = "split"
    DEAD = "dead"  # The amplitudes have died out, so the phases mean nothing.
    UNDECIDED = "undecided"  # The window is too short to tell.

    @property
    def is_single(self) -> bool:
        """Whether nothing speaks against a single stationary state."""
        return self in (State.STATIONARY, State.UNDECIDED)


@dataclass(frozen=True)
class Judgement:
    state: State
    window: Window
    oscillation: regimes.Oscillation | None = None
    groups: dict[str, Window] = field(default_factory=dict)  # These are the two groups of replicas in a split.
    switches: int = 0
    cause: str | None = None  # This is the series that drifts, if r e^{iψ} does not.
    delay: float | None = None  # This is the longest delay, if the window is too short for it.

    @property
    def period(self) -> float | None:
        """The period of the oscillation, in the run's units."""
        if self.oscillation is None:
            return None
        return float(self.oscillation.period * self.window.run.interval)


def judge_run(window: Window) -> Judgement:
    """Judge a whole system: first by r e^{iψ}, and then by the signs that r e^{iψ} can hide."""
    if _has_died(window):
        return Judgement(State.DEAD, window)
    run, found = window.run, judge(window)
    # A few slipping rotors hardly change r, but their replicas are in another state than the locked ones.
    may_differ = found.state != State.SPLIT and run.alike and window.has_no_noise and window.swept is None
    locked = ends_locked(window) if may_differ else None
    if locked is not None and locked.any() and (keeps_moving(window) & ~locked).any():
        groups = {"unlocked": window.replicas[~locked], "locked": window.replicas[locked]}
        windows = {name: replace(window, replicas=replicas) for name, replicas in groups.items()}
        return Judgement(State.SPLIT, window, groups=windows)
    if found.state.is_single and "local_r" in run.series and window.drifts("local_r"):  # Domains may still coarsen.
        return replace(found, state=State.DRIFTING, cause="local_r")
    for name in settling_variables(run.equations) if found.state.is_single else ():
        if name in run.own_series and judge_series(window, name).state == State.DRIFTING:
            return replace(found, state=State.DRIFTING, cause=name)
    if found.state == State.STATIONARY:  # A system can rest for a whole delay, until an earlier change reaches it.
        delay = longest_known_delay(run.settings_at(float(run.time[window.frames[-1]]), window.swept))
        if window.duration < FEWEST_DELAYS * delay:
            return replace(found, state=State.UNDECIDED, delay=delay)
    return found


def judge_series(window: Window, name: str) -> Judgement:
    """Judge the series of a variable or a field. Its scale is unknown, so an oscillation of any size counts."""
    if window.is_at_rest(name):
        return Judgement(State.STATIONARY, window)
    found = _of_most([regimes.oscillation(x / (x.std() or 1), math.inf) for x in _latest(window).sample(name).T])
    if found and found.steady:
        return Judgement(State.OSCILLATING, replace(window, period=found.period), found)
    return Judgement(State.DRIFTING, window) if found else _judge_one_level(window, name)


def _has_died(window: Window) -> bool:
    """Return whether the phase is the angle of several variables, and these have vanished in the final state."""
    run, names = window.run, phase_variables(window.run.equations)
    if len(names) < 2 or window.swept is not None or not run.has_final(names[0]):
        return False
    whole = replace(window, frames=range(window.frames.stop))
    largest = max(np.abs(whole.ranges(name)).max() for name in names)
    finished = np.flatnonzero(run.point.read("finished"))[:MOST_REPLICAS]
    sample = finished, slice(None, None, -(-int(run.n) * len(finished) // PIECE))
    return all(np.abs(run.point.read(f"final/{name}", sample)).max() <= VANISHED * largest for name in names)


def judge(window: Window, prefix: str = "", n: float | None = None) -> Judgement:
    """Judge r e^{iψ} of all rotors, or of the `n` rotors of the population whose series start with `prefix`."""
    run, name = window.run, prefix + "r"
    n = run.n if n is None or run.is_theory else n
    means, swing = window.blocks(name).mean(axis=0), float(np.sqrt(np.median(window.variances(name))))
    if gap := regimes.gap_between(means, swing, n):
        lower, upper = float(np.median(means[means <= gap[0]])), float(np.median(means[means >= gap[1]]))
        return _judge_levels(window, name, lower, upper)
    if found := _oscillation(window, prefix, n):
        if not found.steady:
            return Judgement(State.DRIFTING, window)
        return Judgement(State.OSCILLATING, replace(window, period=found.period), found)
    if window.is_at_rest(name):
        if _changes_pace(window, prefix, n) and window.drifts(prefix + SPEED):
            return Judgement(State.DRIFTING, window)
        return Judgement(State.STATIONARY, window)
    if run.is_theory:
        return Judgement(State.DRIFTING, window)
    if levels := regimes.two_levels(window.sample(name)):
        lower, _, upper = switching.bin_centres(50)[list(levels)].tolist()
        return _judge_levels(window, name, lower, upper)
    return _judge_one_level(window, name, is_quiet=window.has_no_noise and swing < regimes.smallest_swing(n))


def _judge_one_level(window: Window, name: str, is_quiet: bool = False) -> Judgement:
    """Judge a series that stays near one value.

    With `is_quiet` it has no noise, and varies only because N is finite.
    """
    if window.drifts(name):
        return Judgement(State.DRIFTING, window)
    return Judgement(State.STATIONARY if is_quiet or window.noise(name).known else State.UNDECIDED, window)


def _judge_levels(window: Window, name: str, lower: float, upper: float) -> Judgement:
    margin = (upper - lower) / 8
    pieces = window.run.pieces(name, window.frames, window.replicas)
    visits = switching.count_visits(pieces, len(window.replicas), lower + margin, upper - margin)
    stays, switches = visits.exits.sum(axis=0) == 0, int(visits.exits.sum())
    is_high = window.blocks(name).mean(axis=0) > (lower + upper) / 2
    groups = [window.replicas[stays & side] for side in (~is_high, is_high)]
    if all(map(len, groups)) and stays.mean() >= 0.5:
        windows = {"lower": replace(window, replicas=groups[0]), "upper": replace(window, replicas=groups[1])}
        return Judgement(State.SPLIT, window, groups=windows, switches=switches)
    if visits.exits.sum(axis=1).min() > 0:
        return Judgement(State.SWITCHING, window, switches=switches)
    return Judgement(State.DRIFTING, window, switches=switches) if switches else _judge_one_level(window, name)


def _latest(window: Window) -> Window:
    """Return the part of the window whose single records are examined for a cycle."""
    return replace(window, frames=window.frames[-MOST_RECORDS:], replicas=window.replicas[:MOST_EXAMINED])


def _changes_pace(window: Window, prefix: str, n: float) -> bool:
    """Return whether ψ departs from a uniform rotation, although no noise disturbs it."""
    latest = _latest(window)
    if not (window.is_noiseless and rotation.is_ordered(float(window.blocks(prefix + "r").min()), n)):
        return False
    time = window.run.time[latest.frames.start : latest.frames.stop]
    departures = (rotation.departure_from_even_pace(time, psi) for psi in latest.sample(prefix + "psi").T)
    return any(each is not None and np.ptp(each) > rotation.EVEN_PACE for each in departures)


def _oscillation(window: Window, prefix: str, n: float) -> regimes.Oscillation | None:
    """Return the oscillation of the median replica, if most oscillate. Their phases and periods may differ."""
    latest, name = _latest(window), prefix + "r"
    time = window.run.time[latest.frames.start : latest.frames.stop]
    prefers_an_angle = not window.run.equations.turns_with_frame

    def of_replica(r: Array, psi: Array) -> regimes.Oscillation | None:
        found = regimes.oscillation(r, n)
        if (found and found.steady) or not rotation.is_ordered(float(r.mean()), n):
            return found
        turning = rotation.uneven_turns(r, psi, n) if prefers_an_angle else None
        return turning or found or rotation.wobble(time, r, psi, math.inf if window.is_noiseless else n)

    found = _of_most(list(map(of_replica, latest.sample(name).T, latest.sample(prefix + "psi").T)))
    if found is None and len(window.frames) > MOST_RECORDS:  # A slow oscillation shows only in the whole window.
        batches = replace(latest, frames=window.frames).batches(name, MOST_RECORDS)
        found = _of_most([regimes.oscillation(r, n) for r in batches.T])
        return found and found._replace(period=found.period * len(window.frames) / MOST_RECORDS)
    return found


def _of_most(oscillations: list[regimes.Oscillation | None]) -> regimes.Oscillation | None:
    found = sorted(filter(None, oscillations))
    return found[len(found) // 2] if len(found) > len(oscillations) / 2 else None
