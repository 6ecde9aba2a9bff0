"""The variances and the Binder cumulant of a window. The factors in their errors were set by calibration."""

import math
from dataclasses import replace

import numpy as np

from mpisync.analysis.estimators import means, spectrum
from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Measurement, marginal_data_factor, positive
from mpisync.analysis.series import Window

# The errors of the fluctuations need a run this many times as long, in correlation times, as a mean's error does.
FEWEST_EVIDENCE = 2
FEWEST_FRICTION_TIMES = (70, 25)  # The window must span this many times m/γ, with few replicas and with many.
LEAST_TIME = 190  # All replicas together must span this time, in reduced units.
SMOOTH_SIZE = 32  # With fewer rotors, much of the variance comes from rare dips, which take longer to sample.


def fluctuations(window: Window) -> dict[str, Measurement]:
    if window.is_at_rest("r"):
        binder = Measurement(2 / 3, 0.0) if window.blocks("r").min() > 1e-3 else Measurement()
        return {"susceptibility": Measurement(0.0, 0.0), "binder": binder}
    variance, factor = _variance(window, "r")
    binder = window.mean_of(
        lambda part: means.fluctuation(means.binder_cumulant, part.blocks("r", 2), part.blocks("r", 4))
    )
    susceptibility = Measurement(window.run.n * variance.value, window.run.n * variance.error)
    return {"susceptibility": susceptibility, "binder": Measurement(binder.value, binder.error * factor)}


def variance_of(window: Window, name: str) -> Measurement:
    """Return the variance of a series in time, within each replica."""
    return _variance(window, name)[0]


def _variance(window: Window, name: str) -> tuple[Measurement, float]:
    """Return the variance of a series, and the factor by which its error had to be widened."""
    plain = window.mean_of(lambda part: means.fluctuation(means.variance, part.blocks(name), part.blocks(name, 2)))
    relative = plain.error / plain.value if plain.value > 0 and plain.error > 0 else math.nan
    widened = _widened(window, name, relative)
    if math.isnan(relative + widened):
        return Measurement(plain.value), math.nan
    variance = positive(plain.value, widened)
    return variance, variance.error / plain.error


def evidence_of_fluctuations(window: Window, name: str = "r") -> float:
    """Return the number of correlation times seen, divided by the number that the errors of the fluctuations need."""
    smoothness = min(window.run.n / SMOOTH_SIZE, 1) if len(window.replicas) < MANY_REPLICAS else 1
    return window.hindsight(name).by_rank / FEWEST_EVIDENCE * smoothness


def _is_long_enough(window: Window) -> bool:
    """Return whether the window is long compared with the time scales that the model's parameters give.

    A correlation time measured from the records may come out too short by chance, but these time scales cannot.
    """
    replicas, model = len(window.replicas), window.run.model(window.swept)
    # If the coupling is weaker than the noise, the noise sets the time scale.
    fastest = replace(model, coupling=max(abs(model.coupling), model.temperature))
    is_brief = fastest.coupling > 0 and replicas * window.duration < LEAST_TIME * fastest.time_unit
    return not is_brief and window.friction_times >= FEWEST_FRICTION_TIMES[replicas >= MANY_REPLICAS]


def _widened(window: Window, name: str, relative_error: float) -> float:
    """Return the relative error of the variance after allowing for a lucky window, or NaN if the window is too short.

    A window that happens to lack large excursions has too small a variance, and too small an error as well. The error
    is therefore at least that of Gaussian noise, unless the series has lighter tails and no sign of dips. With few
    replicas the error also grows if the records before the window have a larger variance.
    """
    hindsight, spanned, replicas = window.hindsight(name), window.noise(name).correlation_times, len(window.replicas)
    evidence = evidence_of_fluctuations(window, name)
    if not (evidence >= 1 and _is_long_enough(window)):
        return math.nan
    records = window.sample(name)
    # A weak slow mode lengthens the correlation time of a series, but hardly that of its variance.
    gaussian = spectrum.noise_of_variance(records) * math.sqrt(records.shape[1] / replicas)
    least = _tails(records) ** 3 * min(
        1 / math.sqrt(spanned * replicas), gaussian / (1.5 if replicas < MANY_REPLICAS else 1.1)
    )
    # This factor is 0 for independent records, which cannot stay unusually quiet for long by chance.
    correlated = float(np.clip(1.5 - spanned / len(window.frames), 0, 1))
    if replicas < MANY_REPLICAS:
        quietness = float(np.clip(hindsight.variance_ratio, 1, 2) ** (2.8 * correlated / math.sqrt(replicas)))
        relative_error = max(0.95 * relative_error, 1.9 * least) * quietness
    else:
        relative_error = max(0.95 * relative_error, 1.42 * least) * (1 + 0.12 * correlated / evidence)
    return relative_error * marginal_data_factor(18 * math.log(evidence), 4.5)


def _tails(r: Array) -> float:
    """Return the weight of the tails of r from its kurtosis and skewness. It is 1 for Gaussian or heavier tails."""
    centred = r - r.mean(axis=0)
    scaled = centred / np.maximum(centred.std(axis=0), 1e-300)
    return float(np.clip((scaled**4).mean() / 3 - 0.3 * (scaled**3).mean(), 0, 1))
