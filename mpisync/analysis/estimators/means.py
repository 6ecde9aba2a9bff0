"""Stationary means of correlated series, by batch means."""

import math
from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft, special

from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Estimate, Piece, mean_of_independent

FEWEST_RECORDS = 32
# In a shorter window even eight batches are correlated, and the correlation time is itself underestimated.
FEWEST_CORRELATION_TIMES = 40
FALSE_ALARM = 0.001  # of each of the three tests for drift
ROUNDING = 1e-9  # relative changes below this are not physics


def batch_means(pieces: Iterable[Piece], frames: int, replicas: int, batches: int, power: int = 1) -> Array:
    """The mean of x**power over each of `batches` consecutive parts of a series: batches × replicas."""
    sums = np.zeros((batches, replicas))
    for frame, replica, values in pieces:
        batch = np.arange(frame, frame + len(values)) * batches // frames
        starts = np.flatnonzero(np.diff(batch, prepend=-1))
        sums[batch[starts], replica : replica + values.shape[1]] += np.add.reduceat(values**power, starts)
    return sums / batch_lengths(frames, batches)[:, None]


def batch_lengths(frames: int, batches: int) -> Array:
    return np.diff(-(-np.arange(batches + 1) * frames // batches)).astype(float)


def correlation_time(series: Array) -> float:
    """½ + Σ ρ(lag) in records, over the columns together.

    The sum ends where two neighbouring lags first add up to nothing (Geyer's rule). The negative lobes of an
    oscillation are thus left out: they shrink the error of a mean, but not the time for which a series remembers.
    """
    centred = series - series.mean(axis=0)
    if is_constant(series):
        return 0.5
    size = fft.next_fast_len(2 * len(series))
    covariance = fft.irfft((np.abs(fft.rfft(centred, size, axis=0)) ** 2).sum(axis=1), size)[: len(series) // 2 * 2]
    pairs = (covariance[0::2] + covariance[1::2]) / covariance[0]
    return max(0.5, float(pairs[np.logical_and.accumulate(pairs > 0)].sum()) - 0.5)


def is_constant(series: Array) -> bool:
    return bool(np.ptp(series, axis=0).max() <= ROUNDING * np.abs(series).max())


def batch_count(correlation_times: float) -> int:
    """For a window that many correlation times long."""
    return 16 if correlation_times >= 8 * FEWEST_CORRELATION_TIMES else 8


def stationary_mean(batches: Array, correlation_times: float) -> Estimate:
    """The mean of batches × replicas. The error is unknown for one replica in too short a window."""
    count, replicas = batches.shape
    between = mean_of_independent(batches.mean(axis=0))
    if replicas >= MANY_REPLICAS or correlation_times < FEWEST_CORRELATION_TIMES:
        return between
    # Neighbouring batches share about a correlation time, which their scatter does not show.
    within = mean_of_independent(batches.mean(axis=1)).error / math.sqrt(1 - count / correlation_times)
    return Estimate(between.value, float(np.fmax(within, between.error)))


def pseudovalues(statistic: Callable[..., Array], *moments: Array) -> Array:
    """The jackknife's stand-ins for batch means, for a nonlinear function of means. They lack its leading bias."""
    count = len(moments[0])
    whole = statistic(*(moment.mean(axis=0) for moment in moments))
    without = statistic(*((moment.sum(axis=0) - moment) / (count - 1) for moment in moments))
    return count * whole - (count - 1) * without


def variance(first: Array, second: Array) -> Array:
    return second - first**2


def binder_cumulant(second: Array, fourth: Array) -> Array:
    """1/3 for Gaussian noise in the plane, 2/3 for a sharp r."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return 1 - fourth / (3 * second**2)


def drifts(batches: Array) -> bool:
    """Whether the mean over replicas has a trend, or a first or last batch unlike the others."""
    means = batches.mean(axis=1)
    if is_constant(means):
        return False
    count = len(means)
    critical = special.stdtrit(count - 2, 1 - FALSE_ALARM / 2)
    order = np.arange(count)
    explained = max(np.corrcoef(shape, means)[0, 1] ** 2 for shape in (order, order == 0, order == count - 1))
    return bool(explained * (count - 2) > critical**2 * (1 - explained))
