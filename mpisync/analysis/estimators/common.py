"""The types and helpers that all estimators share, such as a value with its error."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from mpisync.errors import InputError

Array = NDArray[np.float64]
# A piece is part of a frames × replicas series. It holds its first frame, its first replica and its values.
Piece = tuple[int, int, Array]

ONE_SIGMA = float(special.ndtr(1.0))
WIDEST = 0.885  # The widest error is taken at this quantile. It holds the true mean of Gaussian values in 77% of cases.
# With this many replicas, their scatter gives a better error than any model of the noise does.
MANY_REPLICAS = 8
# The scatter of fewer numbers cannot give an error that holds in about 68% of cases and seldom misses by far.
FEWEST_INDEPENDENT = 4
POOR_FIT = 0.01  # A fit with a smaller p-value is not believed.


class TooLittleData(InputError):
    """The error raised when a result has too little data for an analysis. Its message says what is missing."""


class Measurement(NamedTuple):
    """A value with its error, such that `value ± error` holds the truth about 68% of the time. NaN means unknown."""

    value: float = math.nan
    error: float = math.nan


def student_factor(degrees_of_freedom: float) -> float:
    """Return the factor that widens a standard error which was itself estimated from few numbers.

    The widened error holds the truth in at least 68% of cases. With very few numbers it is widened further, up to
    78.5%, so that the truth seldom lies more than three errors away.
    """
    least, rare_miss, most = special.stdtrit(degrees_of_freedom, [ONE_SIGMA, 0.9965, 0.8925])
    return float(np.clip(rare_miss / 3, least, most))


def mean_of_independent(values: Array, skewed: bool = False) -> Measurement:
    """Return the mean of independent values, with its error.

    A small sample of `skewed` values often lacks the rare values of the long tail, so it gets the widest error that is
    still calibrated for Gaussian values.
    """
    count = len(values)
    if count < FEWEST_INDEPENDENT:
        return Measurement(float(values.mean())) if count else Measurement()
    factor = student_factor(count - 1)
    if skewed:
        level = ONE_SIGMA + (WIDEST - ONE_SIGMA) * min(MANY_REPLICAS / count, 1) ** 0.25
        factor = max(factor, float(special.stdtrit(count - 1, level)))
    return Measurement(float(values.mean()), float(values.std(ddof=1)) / math.sqrt(count) * factor)


def mean_of_many(values: Array) -> Measurement:
    """Return the mean of the replicas' values, which gets an error only if they are many and not all the same."""
    is_many = len(values) >= MANY_REPLICAS and np.ptp(values) > 0
    return mean_of_independent(values, skewed=True) if is_many else Measurement(float(values.mean()))


def positive(value: float, relative_error: float) -> Measurement:
    """Return a positive value whose error is proportional to it.

    The error is the upper arm of the asymmetric interval, because a value that came out low would understate its error.
    """
    return Measurement(value, value * math.expm1(min(relative_error, 10)))


def marginal_data_factor(margin: float, most: float) -> float:
    """Return the factor that widens the error of data which only just qualify for one.

    `margin` is how many standard deviations the data lie above the limit. Data near the limit are often a lucky sample
    from a run that should have got no error. The factor is 1 + `most` at the limit, and `most` is set by calibration.
    """
    return 1 + most * math.exp(-2.5 * margin)


def jackknife_error(leave_one_out: Array) -> float:
    count = len(leave_one_out)
    return float(leave_one_out.std()) * math.sqrt(count - 1) * student_factor(count - 1)
