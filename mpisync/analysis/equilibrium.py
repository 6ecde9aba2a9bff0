"""The responses that follow from fluctuations in thermal equilibrium: the specific heat and the helicity modulus."""

import math
from functools import lru_cache

import numpy as np

from mpisync.analysis.estimators.common import Measurement, TooLittleData
from mpisync.analysis.fluctuations import variance_of
from mpisync.analysis.runs import PIECE, Run
from mpisync.analysis.series import Window
from mpisync.model.frequencies import frequency_scale
from mpisync.model.lattice import lattice_of
from mpisync.model.settings import Settings

POTENTIAL, MODULUS = "potential_energy", "helicity_modulus"
NEGLIGIBLE_TWIST = 0.01  # A lasting twist is ignored if it lowers a replica's modulus by less than this share.


def why_not_in_equilibrium(window: Window) -> str | None:
    """Return what keeps the model of a window from thermal equilibrium, or None if nothing does."""
    run, rotors = window.run, window.rotors
    start, end = run.time[window.frames[0]], run.time[window.frames[-1]]
    if "energy" not in run.series:
        return "the model has no energy"
    # The entropy production is recorded exactly if the rotors never differ in temperature, and have a bath.
    if "entropy_production" not in run.series or not (rotors[0].temperature and any(each.friction for each in rotors)):
        return "the rotors do not share one bath with T > 0"
    if not _have_one_speed(window):
        return "the natural frequencies differ, or the result does not show that they are equal"
    if any(start <= event.time < end for event in run.settings.events or ()):
        return "an event lies within the averaged records"
    if run.settings.network and run.settings.network.trip:
        return "lines can trip"
    return None


def _have_one_speed(window: Window) -> bool:
    settings = window.run.settings
    if any(event.node is not None for event in settings.events or ()) and any(each.sigma for each in window.rotors):
        return False
    sigmas = {frequency_scale(settings)} if settings.frequencies.include_sigma else {r.sigma for r in window.rotors}
    return sigmas == {0} or (len(sigmas) == 1 and _has_equal_frequencies(window.run))


@lru_cache(maxsize=1)
def _has_equal_frequencies(run: Run) -> bool:
    frequencies = run.settings.frequencies
    if (frequencies.distribution and frequencies.formula is None) or not run.has_final("omega"):
        return False
    first = run.point.read("final/omega", (0, 0))
    pieces = (np.s_[0, start : start + PIECE] for start in range(0, int(run.n), PIECE))
    return all((run.point.read("final/omega", piece) == first).all() for piece in pieces)


def specific_heat(window: Window) -> Measurement:
    """Return d⟨energy⟩/dT of a window in equilibrium.

    It is N/T² times the variance of the potential energy, plus ½ for each rotor with inertia. The kinetic energy's own
    fluctuations are left out, because they would add noise, and would be wrong for rotors that turn together.
    """
    run, share = window.run, _share_with_inertia(window)
    if share:
        window = window.with_series(POTENTIAL, lambda e, t: e - share / 2 * t, "energy", "kinetic_temperature")
    name = POTENTIAL if share else "energy"
    if not window.is_brief and window.drifts(name):
        raise TooLittleData("the energy still drifts")
    if window.is_brief or not window.noise(name).error > 0:
        raise TooLittleData("the window spans too few correlation times of the energy, or too few friction times m/γ")
    variance, scale = variance_of(window, name), run.n / window.rotors[0].temperature ** 2
    return Measurement(scale * variance.value + share / 2, scale * variance.error)


def _share_with_inertia(window: Window) -> float:
    run = window.run
    if "kinetic_temperature" not in run.series:
        return 0.0
    if "inertia" in run.ranges or "oscillators.file" in run.point.parameters:
        if not run.ranges.get("inertia", (0, 0))[0]:
            raise TooLittleData("the result does not say how many rotors have inertia")
        return 1.0
    sizes = [len(rotors) for rotors in run.populations.values()] or [int(run.n)]
    return sum(size for size, each in zip(sizes, window.rotors, strict=True) if each.mass) / run.n


def helicity_modulus(window: Window) -> Measurement:
    """Return Υ = ⟨helicity_cos⟩ − (N/T) ⟨helicity_sin²⟩ of a window in equilibrium."""
    _check_closed(window.run.settings)
    scale = window.run.n / window.rotors[0].temperature
    twists = window.blocks("helicity_sin").mean(axis=0) ** 2
    negligible = NEGLIGIBLE_TWIST * abs(window.blocks("helicity_cos").mean()) / scale
    if not window.is_brief and (twists > np.maximum(2 * window.variances("helicity_sin"), negligible)).any():
        raise TooLittleData(
            "the phases of a replica stay wound round the lattice, so it has not reached equilibrium; "
            'start with initial.state = "synchronized"'
        )
    window = window.with_series(MODULUS, lambda cos, sin: cos - scale * sin**2, "helicity_cos", "helicity_sin")
    return window.mean(MODULUS)


def _check_closed(settings: Settings) -> None:
    lattice = lattice_of(settings)
    if not lattice.periodic:
        raise TooLittleData("an open lattice undoes a twist at no cost")
    if lattice.sides[0] <= 2 * math.floor(min(lattice.radius, lattice.sides[0])):
        raise TooLittleData("the lattice's first side must be more than twice as long as a bond")
