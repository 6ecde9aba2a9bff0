"""The reaction coordinate: a forecast of the progress, linear in a state's features and fitted to trajectories.

The progress is r, unless the search aims at another observable (see `aim`). With inertia r oscillates, and says little
of where a state is heading. The forecast also uses how many rotors are locked, which ones, and how they swing, so that
whatever oscillates or soon decays drops out of it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array

PROGRESS = 0  # This is the position of the progress among the features.
RIDGE = 1e-3  # This share of each feature's variance is added to it, which steadies a fit of similar features.
RELATED = 0.2  # A feature whose correlation with the progress stays below this is taken to be unrelated.
FADED = 0.15  # An autocorrelation below this counts as forgotten.


class Surface(NamedTuple):
    """The states whose coordinate, a weighted sum of their features, has reached `height`."""

    weights: Array
    height: float

    def coordinate(self, features: Array) -> Array:
        """Return the weighted sums, added in order so that a row's bits do not depend on the rows beside it."""
        return np.cumsum(features[..., : len(self.weights)] * self.weights, axis=-1)[..., -1]

    def reached(self, features: Array) -> NDArray[np.bool_]:
        return self.coordinate(features) >= self.height


def at_or_beyond(feature: int, direction: int, value: float) -> Surface:
    """Return the states in which a feature is at `value` or beyond: above it if `direction` is 1, and below if −1."""
    return Surface(np.append(np.zeros(feature), direction), direction * value)


def beyond(feature: int, direction: int, value: float) -> Surface:
    return at_or_beyond(feature, direction, math.nextafter(value, direction * math.inf))


def related(series: Array, lags: int) -> NDArray[np.bool_]:
    """Return which features are correlated with the progress or with its square, up to `lags` entries later."""
    deviations = series - series.mean(axis=(0, 1))
    spreads, length = deviations.std(axis=(0, 1)), series.shape[1]
    varies = spreads > 1e-9 * np.abs(series).max(axis=(0, 1))
    spectra = np.fft.rfft(deviations / np.where(varies, spreads, np.inf), 2 * length, axis=1).conj()
    found = np.zeros(series.shape[2], np.bool_)
    for signal in (deviations[..., PROGRESS], deviations[..., PROGRESS] ** 2):
        spectrum = np.fft.rfft((signal - signal.mean()) / (signal.std() or 1.0), 2 * length)
        products = np.fft.irfft((spectra * spectrum[..., np.newaxis]).mean(axis=0), axis=0)[: lags + 1]
        found |= np.abs(products).max(axis=0) > RELATED * length
    return found


def covariance(series: Array, lag: int) -> Array:
    """Return two covariance matrices of the features, one stacked above the other.

    The upper one is at equal times. The lower one is between two times that lie `lag` entries apart in `series`.
    """
    count = series.shape[-1]
    pairs = np.dstack([series[:, :-lag], series[:, lag:]]).reshape(-1, 2 * count)
    pairs = pairs[np.isfinite(pairs).all(axis=1)]
    pairs = pairs - pairs.mean(axis=0)
    return np.einsum("si,sj->ij", pairs, pairs[:, :count]) / len(pairs)  # BLAS's bits would vary with threads.


def forecast_weights(covariance: Array, leaps: range, direction: int) -> Array:
    """Return the weights that forecast the progress from the features, by the linear law that fits the `covariance`.

    A *leap* is the lag of that covariance. The forecast is averaged over the numbers of leaps in `leaps`.

    The weights are rounded, so that another machine's LAPACK almost always gives the same.
    """
    present, later = np.split(covariance, 2)
    spread = np.sqrt(np.diag(present))
    scale = np.divide(1, spread, out=np.zeros_like(spread), where=spread > 1e-5 * spread[PROGRESS])
    scales, identity = np.outer(scale, scale), np.eye(len(scale))
    leap = np.linalg.solve(present * scales + RIDGE * identity, (later * scales).T)
    weights = sum(np.linalg.matrix_power(leap, count)[:, PROGRESS] for count in leaps)
    return direction * scale * np.round(weights / np.abs(weights).max(), 4)


def relaxation_checks(series: Array) -> int | None:
    """Return the first lag L for which the autocorrelation of every feature has faded from L to 2L, if there is one."""
    length, slowest = series.shape[1], 1
    for index in range(series.shape[2]):
        values = series[:, :, index] - series[:, :, index].mean()
        if values.std() < 1e-5 * series[:, :, PROGRESS].std():
            continue
        power = np.abs(np.fft.rfft(values, 2 * length)) ** 2
        products = np.fft.irfft(power.sum(axis=0))[:length] / np.arange(length, 0, -1)
        sums = np.cumsum(np.abs(products / products[0]))
        lags = np.arange(1, length // 3)
        faded = lags[(sums[2 * lags] - sums[lags - 1]) / (lags + 1) < FADED]
        if not len(faded):
            return None
        slowest = max(slowest, int(faded[0]))
    return slowest
