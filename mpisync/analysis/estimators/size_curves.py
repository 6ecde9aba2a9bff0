"""The Binder cumulant, r and the susceptibility against a control value for several sizes, with their resamples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import Array

RESAMPLES = 400
BINDER, LOG_R, LOG_SUSCEPTIBILITY = range(3)
DISORDERED, ORDERED = 1 / 3, 2 / 3  # These are the cumulant's limits on the two sides of a transition.


class Resampled(NamedTuple):
    """The three quantities of one size at one value. `deviations` is resamples × quantities."""

    size: float
    value: float
    means: Array
    deviations: Array
    pieces: int  # This many independent pieces of the records were resampled.


class Curves(NamedTuple):
    """Many estimates as arrays, whose last axis runs over the points in order of size and then of value."""

    size: Array
    value: Array
    means: Array  # quantities × points
    deviations: Array  # quantities × resamples × points
    pieces: Array

    @property
    def errors(self) -> Array:
        return np.sqrt((self.deviations**2).mean(axis=1))

    @property
    def sizes(self) -> list[float]:
        return np.unique(self.size).tolist()

    def where(self, chosen: NDArray[np.bool_]) -> "Curves":
        return Curves(*(each[..., chosen] for each in self))

    def of_size(self, size: float) -> "Curves":
        return self.where(self.size == size)


def quantities(n: float, first: Array, second: Array, fourth: Array) -> Array:
    """Return the Binder cumulant, ln ⟨r⟩ and ln χ along a new last axis, from the moments of r."""
    with np.errstate(invalid="ignore", divide="ignore"):
        logarithms = np.log(first), np.log(n * means.variance(first, second))
    return np.stack([means.binder_cumulant(second, fourth), *logarithms], axis=-1)


def resample(size: float, value: float, n: float, moments: Array, overlap: float, seed: Sequence[int]) -> Resampled:
    """Estimate the quantities from the `moments` ⟨r⟩, ⟨r²⟩ and ⟨r⁴⟩ of independent pieces, and bootstrap them.

    The jackknife's pseudovalues are resampled, since they lack the leading bias of a ratio of means. `overlap` is the
    share of the variance that the pieces' scatter misses, because each piece is correlated with the next.
    """
    count = moments.shape[1]
    values = means.pseudovalues(lambda *each: quantities(n, *each), *moments)
    mean = values.mean(axis=0)
    drawn = np.random.default_rng(seed).integers(count, size=(RESAMPLES, count))
    deviations = np.transpose([each[drawn].mean(axis=1) for each in (values - mean).T])
    # The standard error of a mean is known exactly, so the luck of the draws is scaled out of it.
    deviations *= np.sqrt(values.var(axis=0, ddof=1) / count * (1 + overlap) / (deviations**2).mean(axis=0))
    return Resampled(size, value, mean, deviations, count)


def joined(estimates: Sequence[Resampled], weights: Sequence[float]) -> Resampled:
    """Return the weighted mean of several estimates of one point."""
    shares = np.divide(weights, sum(weights))
    return estimates[0]._replace(
        means=np.average([each.means for each in estimates], axis=0, weights=shares),
        deviations=np.average([each.deviations for each in estimates], axis=0, weights=shares),
        pieces=round(1 / (shares**2 / [each.pieces for each in estimates]).sum()),
    )


def curves_of(estimates: Sequence[Resampled]) -> Curves:
    ordered = sorted(estimates, key=lambda each: (each.size, each.value))
    return Curves(*(np.array(field, dtype=float).T for field in zip(*ordered, strict=True)))


def noisy_weights_factor(pieces: Array) -> float:
    """Return the factor that widens the error of a fit whose weights were estimated from so many pieces each.

    Such weights add to the scatter of a fit, and lower its estimated error. The size was set by calibration.
    """
    return 1 + 4 * float(np.mean(1 / (pieces - 1)))
