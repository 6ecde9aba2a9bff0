"""The susceptibility and the Binder cumulant of a window. Factors in their errors were set by measuring coverage."""

import math

import numpy as np

from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Estimate, narrow_pass, positive
from mpisync.analysis.series import Window

FEWEST_EVIDENCE = 2  # times what the error of a mean needs
FEWEST_FRICTION_TIMES = 70  # unless there are many replicas
SMOOTH_SIZE = 32  # with fewer rotors, much of the variance comes from rare dips, which take longer to sample


def fluctuations(window: Window) -> dict[str, Estimate]:
    if window.is_at_rest("r"):
        binder = Estimate(2 / 3, 0.0) if window.blocks("r").min() > 1e-3 else Estimate()
        return {"susceptibility": Estimate(0.0, 0.0), "binder": binder}
    variance = window.mean_of(lambda part: means.fluctuation(means.variance, part.blocks("r"), part.blocks("r", 2)))
    binder = window.mean_of(
        lambda part: means.fluctuation(means.binder_cumulant, part.blocks("r", 2), part.blocks("r", 4))
    )
    value = window.run.n * variance.value
    relative = variance.error / variance.value if variance.value > 0 and variance.error > 0 else math.nan
    widened = _widened(window, relative)
    if math.isnan(relative + widened):
        return {"susceptibility": Estimate(value), "binder": Estimate(binder.value)}
    susceptibility = positive(value, widened)
    factor = susceptibility.error / value / relative
    return {"susceptibility": susceptibility, "binder": Estimate(binder.value, binder.error * factor)}


def evidence_of_fluctuations(window: Window) -> float:
    """The correlation times seen, over those that their errors need."""
    smoothness = min(window.run.n / SMOOTH_SIZE, 1) if len(window.replicas) < MANY_REPLICAS else 1
    return window.hindsight("r").by_rank / FEWEST_EVIDENCE * smoothness


def _widened(window: Window, relative_error: float) -> float:
    """A window that happens to lack large excursions has both too small a variance and too small an error.

    So the error is at least that for Gaussian noise, unless r has lighter tails and no sign of dips. With few replicas
    it also grows if the records before the window have the larger variance.
    """
    hindsight, spanned, replicas = window.hindsight("r"), window.noise("r").correlation_times, len(window.replicas)
    evidence = evidence_of_fluctuations(window)
    least = _tails(window.sample("r")) ** 3 / math.sqrt(spanned * replicas)
    if replicas < MANY_REPLICAS:
        if window.friction_times < FEWEST_FRICTION_TIMES:
            return math.nan
        correlated = np.clip(1.5 - spanned / len(window.frames), 0, 1)  # independent records are never lucky for long
        quietness = float(np.clip(hindsight.variance_ratio, 1, 2) ** (2.8 * correlated / math.sqrt(replicas)))
        relative_error = max(0.95 * relative_error, 1.9 * least) * quietness
    else:
        relative_error = max(relative_error, 1.45 * least)
    return relative_error * narrow_pass(18 * math.log(evidence), 3.6) if evidence >= 1 else math.nan


def _tails(r: Array) -> float:
    """1 for Gaussian noise, from the kurtosis and the skewness."""
    centred = r - r.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-300)
    return float(np.clip((scaled**4).mean() / 3 - 0.3 * (scaled**3).mean(), 0, 1))
