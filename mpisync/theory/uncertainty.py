"""How much an answer owes to the particular sample of frequencies."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from mpisync.errors import MpisyncWarning, warn
from mpisync.theory.arguments import TheoryError, Values, unwrap
from mpisync.theory.distributions import Discrete, Distribution, DistributionLike, resolve
from mpisync.theory.smoothing import Smoothed, smooth

RESAMPLES = 20


class Estimate(NamedTuple):
    value: Values
    error: Values


def with_uncertainty(function: Callable[[Any], Values], distribution: DistributionLike) -> Estimate:
    """`function(distribution)`, a number or an array, and its standard error if the distribution is from `smooth`.

    The error joins the scatter over resampled lists with the effect of a wider kernel. It is relative to the density
    that was sampled, is 0 for any other distribution, and is infinite if only some resamples have a finite answer.
    """
    value = function(distribution)
    centre = np.asarray(value, float)
    if not isinstance(distribution, Smoothed) or not distribution.bandwidth:
        return Estimate(value, unwrap(np.zeros(centre.shape)))
    others = [distribution.widened(math.sqrt(2)), *distribution.resamples(RESAMPLES)]

    def attempt(other: Smoothed) -> Values:
        try:
            return function(other)
        except TheoryError:
            return np.full(centre.shape, math.nan)

    with warnings.catch_warnings(action="ignore", category=MpisyncWarning):  # they would be about lists nobody gave
        values = np.array([attempt(other) for other in others], float)
    with np.errstate(invalid="ignore"):
        shifts = np.where(values == centre, 0.0, values - centre)
        error = np.hypot(shifts[0], shifts[1:].std(axis=0, ddof=1))
    return Estimate(value, unwrap(np.where(np.isnan(error) & ~np.isnan(centre), math.inf, error)))


def is_plain_list(given: DistributionLike, g: Distribution) -> bool:
    """Whether the caller gave bare values, and so has not chosen how they are read."""
    return isinstance(g, Discrete) and not isinstance(given, str | Distribution) and len(g.points) > 2


def warn_if_grainy(
    name: str,
    answer: Values,
    function: Callable[[Distribution], Values],
    given: DistributionLike,
    g: Distribution,
    relative: float = 0.05,
    absolute: float = 0.0,
) -> None:
    """Warn if the `answer` for a plain list is not that for the density behind it, to within the tolerances."""
    if not is_plain_list(given, g) or not (density := smooth(g)).bandwidth:
        return
    try:
        exact, smoothed = np.ravel(answer), np.ravel(function(density))
    except TheoryError:
        return
    if (apart := np.flatnonzero(~np.isclose(exact, smoothed, rtol=relative, atol=absolute))).size:
        warn(
            f"the graininess of the list decides {name}: it is {exact[apart[0]]:.4g} for exactly these values, but "
            f"{smoothed[apart[0]]:.3g} for a smooth density like them. If they are a sample, use --smooth or "
            "theory.smooth(frequencies)"
        )


def with_grain_check(
    name: str, function: Callable[[Distribution], Values], given: DistributionLike, absolute: float = 0.0
) -> Values:
    answer = function(g := resolve(given))
    warn_if_grainy(name, answer, function, given, g, absolute=absolute)
    return answer
