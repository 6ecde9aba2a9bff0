"""The error of the mean of a correlated series, from the lowest frequencies of its spectrum.

The variance of a mean is the spectrum at frequency zero. The first cosine coefficients of the series are compared with
those of a slow exponential mode over white noise, for a grid of its time and weight, and each such model's value at
zero counts by its likelihood. Whatever is faster, such as the ringing of heavy rotors, has no say.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from mpisync.analysis.estimators.common import Array

COSINES = 48
# A shorter window cannot tell how slow the series is.
FEWEST_CORRELATION_TIMES = 20
# The spectrum at high frequency over that at zero, with each value's prior weight.
FLOORS = {0: 4, 0.02: 1, 0.06: 1, 0.2: 1, 0.5: 1, 1: 1, 2: 0.3, 6: 0.3, 20: 0.3, 60: 0.3}


class Noise(NamedTuple):
    """The error of one column's mean, NaN if the window is too short; and the correlation times that it spans."""

    error: float
    correlation_times: float

    @property
    def known(self) -> bool:
        return not math.isnan(self.error)


def noise_of_mean(
    blocks: Array, variance: float | None = None, cosines: int = COSINES, fewest: float = FEWEST_CORRELATION_TIMES
) -> Noise:
    """`variance` is that of single records, if the blocks are longer. `fewest` correlation times get an error."""
    count, columns = blocks.shape
    cosines = min(cosines, count // 2)
    power = (fft.dct(blocks, axis=0, norm="ortho")[1 : cosines + 1] ** 2).mean(axis=1)
    if not power.sum() > 0:
        return Noise(0.0, math.inf) if np.isfinite(blocks).all() else Noise(math.nan, 0.0)
    spectra, prior = _models(cosines)
    scale = (power / spectra[:, 1:]).mean(axis=1)
    likelihood = -columns / 2 * (np.log(spectra[:, 1:]).sum(axis=1) + cosines * np.log(scale))
    weights = prior * np.exp(likelihood - likelihood.max())
    of_mean = math.exp(np.average(np.log(scale * spectra[:, 0] / count), weights=weights))
    spanned = 2 * (float(blocks.var(axis=0).mean()) if variance is None else variance) / of_mean
    if spanned < fewest:
        return Noise(math.nan, spanned)
    # A correlated window that passes narrowly is more often one that looked quieter than it is. The factor was set by
    # measuring the coverage.
    narrowness = max(1 / spanned - 0.4 / count, 0) / columns
    return Noise(math.sqrt(of_mean) * (1.03 + 13 * narrowness), spanned)


def autocovariance(series: Array) -> Array:
    """At each lag, summed over the records and the columns."""
    size = fft.next_fast_len(2 * len(series))
    power = (np.abs(fft.rfft(series - series.mean(axis=0), size, axis=0)) ** 2).sum(axis=1)
    return np.asarray(fft.irfft(power, size)[: len(series)])


def noise_of_variance(series: Array) -> float:
    """The relative error that the variance of Gaussian records with these correlations would have."""
    covariance, lags = autocovariance(series), len(series) // 10
    if not covariance[0] > 0:
        return math.nan
    memory = 2 * float(((covariance[:lags] / covariance[0]) ** 2).sum()) - 1
    return math.sqrt(2 * memory / (series.size + 2 * lags))  # each lag's own noise adds to that sum


def times_forgotten(blocks: Array) -> float:
    """How many correlation times the columns span, in blocks that are taken as records.

    The correlation is summed until it falls below 1/e, and taken as exponential from there. That overlooks a weak slow
    mode, but scatters less than the spectrum's estimate.
    """
    count, covariance = len(blocks), autocovariance(blocks)
    if not covariance[0] > 0:
        return 2.0 * count
    correlation = covariance / covariance[0]
    lag = int((correlation < 1 / math.e).argmax())
    rest = max(correlation[lag], 0.0)
    return float(count / (correlation[:lag].sum() - 0.5 + rest / (1 - rest ** (1 / lag))))


@lru_cache
def _models(cosines: int) -> tuple[Array, Array]:
    """The expected squares of the mean and of each coefficient, a row for each model; and the models' prior weights."""
    memory = np.geomspace(1 / (8 * cosines), 0.5, 16)[:, None, None]  # as a share of the window
    floor = np.array(list(FLOORS))[:, None]
    order = np.arange(cosines + 1)
    lorentzian = 1 / (1 + (np.pi * order * memory) ** 2)
    ends = np.where(order, 2, 1) * memory * (1 - (-1.0) ** order * np.exp(-1 / memory)) * lorentzian
    spectra = floor + (1 - floor) * lorentzian * (1 - ends)
    return spectra.reshape(-1, cosines + 1), np.outer(memory**-0.5, list(FLOORS.values())).ravel()
