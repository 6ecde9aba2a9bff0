"""The distribution of r, and switching between its two peaks."""

import math
from dataclasses import dataclass

import numpy as np

from mpisync.analysis.estimators import switching
from mpisync.analysis.estimators.common import Array, Estimate, TooLittleData
from mpisync.analysis.report import Draft, Report, check_option
from mpisync.analysis.runs import Run, Sources, collect, describe, families, shared_parameters
from mpisync.analysis.series import Window

FEWEST_RECORDS = 500
MOST_BINS = 10_000


@dataclass(frozen=True)
class _Histogram:
    window: Window
    p: Array
    p_error: Array
    peaks: tuple[float, float, float] | None  # r at the lower peak, the valley and the upper peak

    @property
    def balance(self) -> float:
        """The weight of the lighter state."""
        assert self.peaks is not None
        below = float(self.p[switching.bin_centres(len(self.p)) < self.peaks[1]].sum()) / len(self.p)
        return min(below, 1 - below)


def bistability(
    results: Sources,
    *,
    discard: float | None = None,
    threshold: float | None = None,
    bins: int = 50,
    theory: bool = True,
) -> Report:
    """P(r), the free energy −ln[P(r)/r]/N, dwell times and, over several σ, the σ_c at which both states are as common.

    `threshold` is the r that divides the states; by default, the valley of P(r). Records before the time `discard`
    are left out; by default, the first tenth.
    """
    check_option("discard", discard, 0)
    check_option("threshold", threshold, 1e-6, 1)
    check_option("bins", bins, 5, MOST_BINS)
    runs = collect(results)
    draft = Draft("bistability", runs, "states", "coexistence", "distribution")
    for family in families(runs, "sigma"):
        histograms = []
        for run in family:
            with draft.attempt(run):
                histograms.append(_histogram(run, discard, int(bins)))
                _add_distribution(draft, histograms[-1])
        band = _dividing_band(histograms, threshold)
        odds = [_add_states(draft, histogram, band, theory) for histogram in histograms]
        usable = [histogram.window.run for histogram in histograms]
        if len(sigmas := np.array([run.parameters["sigma"] for run in usable])) and np.ptp(sigmas) > 0:
            shared = shared_parameters(usable)
            with draft.attempt(
                describe(shared, ["file", "n", "inertia", "temperature", "frequency_seed"]) or "the scan of σ"
            ):
                point = switching.coexistence_point(sigmas, odds)
                expected = draft.expected(usable[0], theory)
                limits = {name: expected.threshold(name) for name in ("sigma_inc", "sigma_coh")}
                draft.add("coexistence", shared, any(run.partial for run in usable), sigma_c=point, **limits)
    return draft.finish()


def _histogram(run: Run, discard: float | None, bins: int) -> _Histogram:
    if run.is_theory:
        raise TooLittleData("r does not fluctuate at N = ∞; simulate a small n")
    window = Window(run, *run.stationary_window(discard, 0.1))
    frames, replicas = len(window.frames), len(window.replicas)
    if frames < switching.BATCHES or frames * replicas < FEWEST_RECORDS:
        raise TooLittleData(
            f"P(r) needs {FEWEST_RECORDS} records, at least {switching.BATCHES} from each replica, "
            f"but {frames} × {replicas} are left; run longer"
        )
    counts = switching.batch_histograms(run.pieces("r", window.frames, window.replicas), frames, replicas, bins)
    p, p_error = switching.density(counts)
    peaks = switching.two_peaks(p, p_error)
    return _Histogram(window, p, p_error, peaks and tuple(switching.bin_centres(bins)[list(peaks)].tolist()))


def _add_distribution(draft: Draft, histogram: _Histogram) -> None:
    run, p, p_error = histogram.window.run, histogram.p, histogram.p_error
    columns = switching.bin_centres(len(p)), p, p_error, *switching.free_energy(p, p_error, run.n)
    for r, *values in zip(*columns, strict=True):
        density, energy = Estimate(*values[:2]), Estimate(*values[2:])
        draft.add("distribution", run.parameters, run.partial, r=r, density=density, free_energy=energy)


def _dividing_band(histograms: list[_Histogram], threshold: float | None) -> tuple[float, float, float] | None:
    """The range of r that a switch must cross, and the divide within it. One serves all σ, so that they compare."""
    if threshold is not None:
        margin = min(threshold, 1 - threshold) / 4
        return threshold - margin, threshold, threshold + margin
    clearest = max((each for each in histograms if each.peaks), key=lambda each: each.balance, default=None)
    if clearest is None or clearest.peaks is None:
        return None
    lower, valley, upper = clearest.peaks
    return (lower + valley) / 2, valley, (valley + upper) / 2


def _add_states(draft: Draft, histogram: _Histogram, band: tuple[float, float, float] | None, theory: bool) -> Estimate:
    """Returns the log odds of the synchronized state."""
    window, run = histogram.window, histogram.window.run
    visits = switching.Visits(np.zeros((2, 1)), np.zeros((2, 1)))
    if band is None:
        draft.note(run, "P(r) does not show two peaks; try another σ, a smaller n or a longer run")
    else:
        pieces = run.pieces("r", window.frames, window.replicas)
        visits = switching.count_visits(pieces, len(window.replicas), band[0], band[2])
        if not visits.enough:
            draft.note(run, f"r switches fewer than {switching.FEWEST_EXITS} times each way, so P(r) has not converged")
        elif min(visits.dwell(0).value, visits.dwell(1).value) < 5:
            draft.note(run, "visits last only a few records, so dwell times are too long; lower output.every")
    if not run.one_draw:
        draft.note(run, "replicas with different frequencies are pooled; scan frequency_seed to see each draw alone")
    interval = run.time[1] - run.time[0]
    dwell = [Estimate(*np.multiply(visits.dwell(state), interval)) for state in (0, 1)]
    lower, valley, upper = histogram.peaks or (math.nan,) * 3
    resolution = 1 / len(histogram.p)
    draft.add(
        "states",
        run.parameters,
        run.partial,
        replicas=len(window.replicas),
        two_peaks=histogram.peaks is not None,
        lower_peak=Estimate(lower, resolution if histogram.peaks else math.nan),
        valley=valley,
        upper_peak=Estimate(upper, resolution if histogram.peaks else math.nan),
        upper_peak_theory=draft.expected(run, theory).synchronized_r(run.model()) or None,
        threshold=band[1] if band else None,
        switches=int(visits.exits.sum()) if band else None,
        synchronized_fraction=visits.synchronized_fraction(),
        dwell_incoherent=dwell[0],
        dwell_synchronized=dwell[1],
    )
    return visits.log_odds()
