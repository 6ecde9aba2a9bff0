"""The summary's tables on the structure factor: C(d), the correlation length and the exponent η."""

import math

import numpy as np

from mpisync.analysis.equilibrium import why_not_in_equilibrium
from mpisync.analysis.estimators import spatial
from mpisync.analysis.estimators.common import (
    FEWEST_INDEPENDENT,
    Array,
    Measurement,
    TooLittleData,
    mean_of_independent,
)
from mpisync.analysis.estimators.spatial import Indices, SpatialSums
from mpisync.analysis.report import Draft
from mpisync.analysis.series import Window
from mpisync.analysis.structure import read_structure
from mpisync.model.lattice import Lattice, lattice_of

TABLES = ("structure", "correlations")
LARGEST_DOUBT = 0.01  # On an open lattice, C(d) is given while the wrapped pairs leave no more doubt about it.
OPEN_LENGTHS = 20  # An open side must span this many correlation lengths, since the ends shorten ξ by about ξ²/L.
# The correlation length uses the waves with ξ q up to this. S(k) stays a Lorentzian for longer in equilibrium.
REACH, REACH_IN_EQUILIBRIUM = 0.5, 1.0
FEWEST_BONDS = 16  # For a power law, both sides of a plane must be this many times as long as a bond.
LARGEST_BEND = 0.2  # The exponents of the near and of the far distances may differ by this share, beyond their noise.
UNIFORM = 1e-9  # If C(d) is within this of 1, the structure factor holds only rounding errors beside its peak.


def add_structure(draft: Draft, window: Window, stage: int | None = None) -> None:
    """Add the rows of a run, or of a stage of its sweep, if it has a structure factor."""
    run = window.run
    if ("structure_factor" if stage is None else "sweep/structure_factor") not in run.point or run.n < 2:
        return
    first, last = (run.time[-1] / 2, run.time[-1]) if stage is None else run.time[[window.frames[0], window.frames[-1]]]
    # A record at the very time of an event still has the phases from before it.
    if event := next((each for each in run.settings.events or () if 0 < each.time < last and first <= each.time), None):
        draft.note(run, f"no C(d): the structure factor blends the states before and after the event at {event.time:g}")
        return
    lattice, (sums, replicas) = lattice_of(run.settings), read_structure(run, stage)
    if not len(replicas):
        draft.note(run, "no replica has finished its structure factor, so there is no C(d) yet")
        return
    if (sums.wrapped[replicas] == sums.wrapped[replicas[0]]).all():  # Identical replicas count as one.
        replicas = replicas[:1]
    if len(replicas) < FEWEST_INDEPENDENT:
        draft.note(
            run, f"errors of what follows from the structure factor need {FEWEST_INDEPENDENT} replicas that differ"
        )
    averaged = window
    if stage is None:
        averaged = Window(run, range(int(np.searchsorted(run.time, first)), len(run.time)), replicas)
        if window.frames.start > averaged.frames.start + 1:
            draft.note(run, "the structure factor covers the whole second half of the run, which the means do not")
    in_equilibrium = bool(averaged.frames) and why_not_in_equilibrium(averaged) is None
    has_settled = in_equilibrium and not averaged.is_brief and not averaged.drifts("energy")
    estimates = {"correlation_length": lambda: _correlation_length(lattice, sums, replicas, has_settled)}
    if len(lattice.sides) == 2:
        estimates["eta"] = lambda: _eta(lattice, sums, replicas, in_equilibrium)
    columns = {}
    for name, estimate in estimates.items():
        try:
            if sums.wrapped[replicas].min() > 1 - UNIFORM:
                raise TooLittleData("all phases are equal")
            columns[name] = estimate()
        except TooLittleData as error:
            columns[name] = Measurement()
            draft.note(run, f"no {name}: {error}")
    draft.add("structure", run.parameters, run.partial, replicas=len(replicas), side=sums.side, **columns)
    _add_correlations(draft, window, lattice, sums, sums.wrapped[replicas])


def _add_correlations(draft: Draft, window: Window, lattice: Lattice, sums: SpatialSums, wrapped: Array) -> None:
    run = window.run
    values, doubts = (wrapped, 0 * sums.distances) if lattice.periodic else spatial.unwrapped(wrapped, sums.side)
    for distance, each, doubt in zip(sums.distances, values.T, doubts, strict=True):
        if doubt > LARGEST_DOUBT:
            draft.note(
                run,
                f"C(d) is left out where it is in doubt by over {LARGEST_DOUBT}: the structure factor of an open "
                "lattice mixes in the pairs at the distance L − d, and those are still correlated",
            )
            break
        value, error = mean_of_independent(each)
        correlation = Measurement(value, math.hypot(error, doubt))
        draft.add("correlations", run.parameters, run.partial, distance=distance, correlation=correlation)


def _correlation_length(lattice: Lattice, sums: SpatialSums, replicas: Indices, in_equilibrium: bool) -> Measurement:
    # With long-range weights, S(k) need not be a Lorentzian at any k.
    length = sums.correlation_length(
        replicas, lattice.short_range * (REACH_IN_EQUILIBRIUM if in_equilibrium else REACH)
    )
    if math.isnan(length.value):
        raise TooLittleData("the structure factor has no peak at k = 0 that stands above its noise")
    if not lattice.periodic and length.value * OPEN_LENGTHS > sums.side:
        raise TooLittleData(f"an open lattice must be {OPEN_LENGTHS} times as long as that length")
    return length


def _eta(lattice: Lattice, sums: SpatialSums, replicas: Indices, in_equilibrium: bool) -> Measurement:
    if not (lattice.periodic and lattice.short_range and min(lattice.sides) >= FEWEST_BONDS * lattice.radius):
        raise TooLittleData(
            f"it needs a periodic plane whose sides are at least {FEWEST_BONDS} times as long as a bond"
        )
    fitted = (sums.distances >= 2 * lattice.radius) & (sums.distances <= min(lattice.sides) // 2)
    eta, bend = spatial.decay_exponent(
        spatial.spin_wave_logarithm(lattice.sides)[fitted], sums.wrapped[replicas][:, fitted]
    )
    noise, bend_noise = np.nan_to_num([eta.error, bend.error])
    is_straight = abs(bend.value) <= LARGEST_BEND * eta.value + min(3 * bend_noise, eta.value / 2)
    if not is_straight or (in_equilibrium and eta.value > spatial.LARGEST_ETA + noise):
        raise TooLittleData("C(d) is no power law, or its longest waves have not been averaged for long enough")
    return eta
