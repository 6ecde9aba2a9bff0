"""The verdict on the curves of several sizes: a continuous transition with its exponents, or the reason for none."""

from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from mpisync.analysis.estimators.collapse import FEWEST_SIZES, Collapse, collapse
from mpisync.analysis.estimators.common import POOR_FIT
from mpisync.analysis.estimators.crossings import CLEAR, Crossing, drift, find_crossing, merges, pair_of
from mpisync.analysis.estimators.size_curves import BINDER, Curves

# The collapse is tried on the points within these shares of the way from the crossing to the cumulant's limits.
REACHES = (0.8, 0.55)
# At a first-order transition the curves narrow as 1/N. A fitted ν in N that is below this limit counts as such.
LEAST_NU_IN_N = 1.2
VAGUE = 0.25  # A larger relative error of ν is too lopsided to be given as one number.


class Verdict(StrEnum):
    FITTED = "fitted"
    FEW_SIZES = "too few sizes"
    SHORT = "points lack errors"
    NO_CROSSING = "no crossing"
    MERGING = "curves merge"
    NO_ORDER = "no long-range order"
    JUMP = "first order"
    COARSE = "too few values"
    DRIFTING = "crossings drift"
    POOR = "poor collapse"
    NOISY = "too noisy"


class Transition(NamedTuple):
    verdict: Verdict
    crossings: dict[tuple[float, float], Crossing]  # Each key is a pair of successive sizes.
    fit: Collapse | None = None
    fitted: Curves | None = None  # These are the points that entered the fit.
    setback: Verdict | None = None  # This is why the smallest sizes were left out, if they were.


def find_transition(curves: Curves, dimensions: int, jumps: bool = False) -> Transition:
    """Find the crossings, and the collapse of as many of the largest sizes as allow one.

    N grows as the size to the power `dimensions`. `jumps` says that the records have shown two coexisting states.
    """
    sizes = curves.sizes
    pairs = {each: pair_of(curves, *each) for each in pairwise(sizes)}
    crossings = {each: crossing for each, pair in pairs.items() if pair and (crossing := find_crossing(pair))}
    # A mixture of two states has a negative cumulant while the ordered state is the rare one.
    if jumps or (curves.means[BINDER] < -CLEAR * curves.errors[BINDER]).any():
        return Transition(Verdict.JUMP, crossings)
    if len(sizes) > 1 and (widest := pair_of(curves, sizes[0], sizes[-1])) and merges(widest):
        return Transition(Verdict.MERGING, {})
    if len(sizes) < FEWEST_SIZES:
        return Transition(Verdict.FEW_SIZES, crossings)
    failures: list[Transition] = []
    for smallest in sizes[: len(sizes) - FEWEST_SIZES + 1]:
        found = _attempt(curves.where(curves.size >= smallest), crossings, dimensions)
        if found.verdict == Verdict.FITTED:
            return found._replace(setback=failures[0].verdict if failures else None)
        failures.append(found)
        if found.verdict not in (Verdict.DRIFTING, Verdict.POOR):
            break
    return failures[0]


def _attempt(curves: Curves, crossings: dict[tuple[float, float], Crossing], dimensions: int) -> Transition:
    sizes = curves.sizes
    own = [crossings[each] for each in pairwise(sizes) if each in crossings]
    # Two successive sizes may be too alike to cross clearly, although the extremes do.
    widest = pair_of(curves, sizes[0], sizes[-1])
    guess = (widest and find_crossing(widest)) or (own[-1] if own else None)
    if guess is None:
        return Transition(Verdict.NO_CROSSING, crossings)
    if len(own) > 1 and drift(own[0], own[-1]):
        return Transition(Verdict.DRIFTING, crossings)
    verdict = Verdict.COARSE
    for reach in REACHES:
        if (fit := collapse(curves, guess, reach)) is None:
            break
        inverse_nu, error = fit.inverse_nu
        if not fit.p_value >= POOR_FIT:
            verdict = Verdict.POOR
        elif not error < VAGUE * inverse_nu:
            return Transition(Verdict.NOISY if verdict == Verdict.COARSE else verdict, crossings)
        elif inverse_nu * LEAST_NU_IN_N > dimensions:
            return Transition(Verdict.JUMP, crossings)
        else:
            return Transition(Verdict.FITTED, crossings, fit, curves.where(fit.fitted))
    return Transition(verdict, crossings)
