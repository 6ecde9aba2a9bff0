"""The function `lock`, which finds a stable locked state or explains why it found none."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from threadpoolctl import threadpool_limits

from mpisync.locking.balance import Balance, Linearization
from mpisync.locking.search import Search
from mpisync.locking.stability import MOST_DENSE_VARIABLES, is_stable
from mpisync.model.rotors import Array

# Speeds count as equal within this fraction of the typical torque. Powers that should add up to zero seldom do so in
# their last digits.
_SAME_SPEED = 1e-6
MOST_FOLLOWED = 20_000  # The slow second search is tried for up to this many rotors.
UNSTABLE_WITHOUT_DELAYS = "the state is unstable without the delays, and its stability with them is not checked"

Name = Callable[[int], str]


class NotLocked(Exception):
    """No stable locked state was found. The message gives the reason."""


class Locked(NamedTuple):
    theta: Array
    speed: Array
    doubts: list[str]
    variables: dict[str, Array]


def lock(balance: Balance, name: Name, coupling: float | None = None, has_delays: bool = False) -> Locked:
    """Return the stable locked state, or raise `NotLocked`.

    `name` gives a rotor's label for messages. If `coupling` gives the K of the default torque, a refusal can name the
    rotor or line that is overloaded. With `has_delays`, the balance has had its delays left out and cannot decide the
    stability. A state that is stable in it is then preferred, but an unstable one is not refused.
    """
    # The number of threads, which the launcher may set, would change the order of the sums.
    with threadpool_limits(1), np.errstate(all="ignore"):
        search, aligned = Search(balance), Linearization(balance, np.zeros(balance.n))
        if not np.isfinite(aligned.torques).all():
            raise NotLocked("the torque is not finite when all phases are equal, where the search begins")
        if coupling is not None:
            _refuse_overload(aligned, name, coupling)
        state = search.settle(aligned.theta, follows_motion=False)
        stable = state is not None and is_stable(state)
        repelling = _repelling_line(state, name) if state and stable is False else ""
        if stable is False and balance.n <= MOST_FOLLOWED:
            disturbed = np.random.default_rng(0).normal(0, 0.1, balance.n)
            other = search.settle(disturbed, follows_motion=True)
            if other and ((verdict := is_stable(other)) is not False or not has_delays):
                state, stable = other, verdict
        # Refining comes last, so that a state which is found without it keeps the bits that it had in version 2.0.0.
        if search.has_stalled and not balance.refines and (state is None or (stable is False and not has_delays)):
            return lock(replace(balance, refines=True), name, coupling, has_delays)
        if state is None:
            raise NotLocked("the torques did not come to balance" + _weakest_line(search, aligned, name, coupling))
        _refuse_drifting_islands(state, name)
        if stable is False and not has_delays:
            raise NotLocked("the only state found in which the torques balance is unstable" + repelling)
    doubts = []
    if stable is False:
        doubts.append(UNSTABLE_WITHOUT_DELAYS + repelling)
    elif repelling:
        unstable = "unstable" + " without the delays" * has_delays
        doubts.append(f"the balance nearest to equal phases is {unstable}, so a distant one was taken{repelling}")
    if stable is None and not has_delays:
        doubts.append(
            f"the torques balance, but this model's stability can be checked only up to {MOST_DENSE_VARIABLES:,} "
            "phases and velocities. A small temperature will show whether the state lasts"
        )
    return Locked(state.theta, balance.speeds(state.torques) * balance.has_friction, doubts, {})


def _refuse_overload(aligned: Linearization, name: Name, coupling: float) -> None:
    """Raise `NotLocked` if some rotor needs more torque than its coupling can give.

    With symmetric coupling the sines cancel in the sum over all rotors. The common speed is then known in advance, and
    with it the torque that each rotor needs.
    """
    balance, weights = aligned.balance, aligned.balance.weights
    if weights is None:
        capacity = np.full(balance.n, abs(coupling))
    elif isinstance(weights, csr_array) and not (weights != weights.T).nnz:
        capacity = abs(coupling) * abs(weights).sum(axis=1)
        _refuse_drifting_islands(aligned, name)
    else:
        return
    worst = int((np.abs(aligned.excess) - capacity).argmax())
    if abs(aligned.excess[worst]) > capacity[worst] + 1e-12 * aligned.size[worst]:
        raise NotLocked(
            f"oscillator {name(worst)} needs a torque of {abs(aligned.excess[worst]):.6g} to keep the common speed, "
            f"and its coupling can give at most {capacity[worst]:.6g}"
        )


def _refuse_drifting_islands(state: Linearization, name: Name) -> None:
    balance = state.balance
    speeds = balance.speeds(state.torques)
    own = balance.excess(Linearization(balance, np.zeros(balance.n)).torques)
    slack = (_SAME_SPEED * np.abs(own).sum() + 1e-13 * state.size.sum()) / balance.drag.sum()
    for rotor in np.flatnonzero(~balance.has_friction & (np.abs(speeds) > slack))[:1]:
        raise NotLocked(
            f"the torques on oscillator {name(rotor)} and those joined to it do not add up to zero, "
            "and there is no friction to take up the rest"
        )
    slow, fast = int(speeds.argmin()), int(speeds.argmax())
    if speeds[fast] - speeds[slow] > slack:
        raise NotLocked(
            f"no line joins oscillators {name(slow)} and {name(fast)}, and their islands turn at different speeds, "
            f"{speeds[slow]:.6g} and {speeds[fast]:.6g}"
        )


def _repelling_line(state: Linearization, name: Name) -> str:
    """Return a sentence that names the negative weight most likely to have made the state unstable, if there is one.

    Real grids have such weights, from series capacitors and from models of transformers with a negative reactance.
    """
    weights = state.balance.weights
    if not isinstance(weights, csr_array) or not weights.min() < 0 < weights.max():
        return ""
    rows, columns = (weights < 0).nonzero()
    worst = (state.own_slope / state.size)[rows].argmax()
    return (
        f". Negative weights can cause that, such as the one between {name(rows[worst])} and {name(columns[worst])}; "
        "merge such a line with the one in series with it"
    )


def _weakest_line(search: Search, aligned: Linearization, name: Name, coupling: float | None) -> str:
    weights = aligned.balance.weights
    if coupling is not None and isinstance(weights, csr_array) and weights.count_nonzero():
        theta, _ = search.step(aligned)
        rows, columns = weights.nonzero()
        loads = np.abs(theta[rows] - theta[columns])
        worst = loads.argmax()
        if 0.5 < loads[worst] < 1e6:
            return (
                f". In the linear approximation the line between {name(rows[worst])} and {name(columns[worst])} "
                f"has the largest load, {loads[worst]:.3g} times what it can carry"
            )
    return ". The coupling may be too weak for the spread of the frequencies"
