"""Where the Binder cumulants of two sizes cross, and whether they merge instead."""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import interpolate, special

from mpisync.analysis.estimators.common import POOR_FIT, Array, Measurement
from mpisync.analysis.estimators.size_curves import BINDER, LOG_R, ORDERED, Curves, noisy_weights_factor

CLEAR = 3  # One curve lies clearly above another if it does so by this many errors.
MOST_FITTED = 7  # A crossing is fitted to at most this many values, because the curves level off further away.
# Curves merge if they part on the ordered side by less than this share of how they part on the disordered side.
MERGING = 0.3


class Crossing(NamedTuple):
    value: Measurement
    binder: Measurement
    deviations: Array  # These are the changes of the value in the resamples.


class Pair(NamedTuple):
    """The cumulants of two sizes at the same values, in order from the disordered side to the ordered side.

    Row 0 of `smaller` and `larger` holds the estimates, and each further row a resample.
    """

    value: Array
    smaller: Array
    larger: Array
    pieces: Array

    @property
    def gap(self) -> Array:
        return self.larger[0] - self.smaller[0]

    @property
    def error(self) -> Array:
        return (self.larger - self.smaller).std(axis=0)

    def sides(self) -> tuple[float, float]:
        """Return by how many errors the larger size lies below at the disordered end, and above at the ordered end."""
        scores = self.gap / self.error
        roots = np.sqrt(np.arange(1, len(scores) + 1))
        below = max((-np.cumsum(scores) / roots).max(), -scores[: scores.argmax() + 1].min())
        return float(below), float((np.cumsum(scores[::-1]) / roots).max())


def pair_of(curves: Curves, smaller: float, larger: float) -> Pair | None:
    """Compare two sizes at the values of the larger, or return None if their ranges share fewer than two of them.

    The smaller size is the one that is interpolated, because its curve is the smoother.
    """
    small, large = curves.of_size(smaller), curves.of_size(larger)
    large = large.where((small.value[0] <= large.value) & (large.value <= small.value[-1]))
    if len(large.value) < 2:
        return None
    rows = [each.means[BINDER] + np.insert(each.deviations[BINDER], 0, 0, axis=0) for each in (small, large)]
    rows[0] = interpolate.CubicSpline(small.value, rows[0], axis=1)(large.value)
    order = np.s_[:: 1 if large.means[LOG_R, -1] > large.means[LOG_R, 0] else -1]
    return Pair(large.value[order], rows[0][:, order], rows[1][:, order], large.pieces[order])


def find_crossing(pair: Pair) -> Crossing | None:
    """Return the root of a polynomial fitted to the gap between two curves, or None if they do not clearly cross."""
    if min(pair.sides()) < CLEAR:
        return None
    gap, error = pair.gap, pair.error
    # The gap rises between its extremes. Beyond them it closes again, since all sizes tend to the same limits.
    last = int((gap - error).argmax())
    first = int((gap + error)[: last + 1].argmin())
    first_above = int(np.cumsum((gap / error)[first : last + 1]).argmin()) + first + 1
    near = np.arange(first, last + 1)
    near = np.sort(near[np.abs(near - first_above + 0.5).argsort(kind="stable")[:MOST_FITTED]])
    if (count := len(near)) < 2:
        return None
    start, span = pair.value[near[0]], pair.value[near[-1]] - pair.value[near[0]]
    x, degree = (pair.value[near] - start) / span, min(3, max(count - 2, min(count - 1, 2)))
    small, large = (polynomial.polyfit(x, rows[:, near].T, degree, w=1 / error[near]) for rows in pair[1:3])
    fitted = large - small
    roots = [each.real for each in polynomial.polyroots(fitted[:, 0]) if not each.imag and 0 <= each.real <= 1]
    rising = [each for each in roots if polynomial.polyval(each, polynomial.polyder(fitted[:, 0])) > 0]
    if len(rising) != 1:
        return None
    root = rising[0]
    shifts = -polynomial.polyval(root, fitted) / polynomial.polyval(root, polynomial.polyder(fitted[:, 0]))
    misfit = (((gap[near] - polynomial.polyval(x, fitted[:, 0])) / error[near]) ** 2).sum() / max(count - degree - 1, 1)
    widening = noisy_weights_factor(pair.pieces[near]) * math.sqrt(max(misfit / 2, 1))
    # Few values leave the shape between them open: with two, by a quarter of their distance, and with more by far less.
    unresolved = 2 / count**3 / (count - 1)
    heights, slope = polynomial.polyval(root, small), polynomial.polyval(root, polynomial.polyder(small[:, 0]))
    value_error = math.hypot(shifts.std() * widening, unresolved)
    binder_error = math.hypot((heights + slope * shifts).std() * widening, 2 * slope * unresolved)
    return Crossing(
        Measurement(float(start + span * root), float(abs(span) * value_error)),
        Measurement(float(heights[0]), binder_error),
        span * shifts[1:] * value_error / shifts.std(),
    )


def drift(first: Crossing, last: Crossing) -> bool:
    """Return whether two crossings differ by more than their errors allow. They may share the data of one size."""
    error = (last.deviations - first.deviations).std()
    return bool(abs(last.value.value - first.value.value) > special.ndtri(1 - POOR_FIT / 2) * error)


def merges(pair: Pair) -> bool:
    """Return whether the curves part on the disordered side, and stay together on the ordered side.

    In an ordered phase 2/3 − U falls as 1/N, so the logarithms of that distance part at least as fast there as on the
    disordered side. Where a whole phase is critical, the distance hardly depends on the size.
    """
    with np.errstate(invalid="ignore", divide="ignore"):
        rows = np.log((ORDERED - pair.smaller) / (ORDERED - pair.larger))
    parting, error = rows[0], rows.std(axis=0)
    widest = int(np.nan_to_num(parting + error).argmin())
    together = widest + np.flatnonzero(parting[widest:] > MERGING / 3 * parting[widest] - error[widest:])
    if pair.sides()[0] < CLEAR or len(together) < 3:
        return False
    beyond, before = (abs(pair.value[index] - pair.value[together[0]]) for index in (-1, widest))
    allowed = -MERGING * parting[widest] * min(beyond / (before or math.inf), 1)
    return bool((parting - error)[together].max() < allowed and error[together].min() < allowed)
