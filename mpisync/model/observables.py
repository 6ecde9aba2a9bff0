"""The table of observables: the time series that a result holds besides r and ψ.

An observable is one entry of `OBSERVABLES`, which says when it is defined and how it follows from means over the
rotors. Its dataset, its resizing and its place in `Point.observables` all follow from that entry.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mpisync.model.equation import Array, Model, Rotors


class SystemTraits(NamedTuple):
    """What decides which observables a run defines."""

    has_inertia: bool
    has_potential: bool  # Whether the coupling is a symmetric sine, which derives from an energy.
    has_one_bath: bool  # Whether all rotors share one temperature, and are at some time coupled to it above T = 0.
    is_local: bool  # Whether there is a lattice or a network.
    is_network: bool
    asked: tuple[str, ...]  # These are listed in output.observables.


class Moments(NamedTuple):
    """Means over the rotors, each weighted by a number w of its own. Every array is frames × replicas."""

    velocity: Array  # ⟨w v⟩
    square: Array  # ⟨w v²⟩
    mixed: Array  # ⟨w ω v⟩
    weight: Array | float = 1.0  # ⟨w⟩
    omega: Array | float = np.nan  # ⟨w ω⟩


# Heterogeneous rotors have their moments taken under each of these weights, which is a function of their own values.
WEIGHTS: dict[str, Callable[[Rotors], Array]] = {
    "mass": lambda own: own.mass,
    "power": lambda own: own.friction * own.sigma / np.where(own.temperature > 0, own.temperature, np.inf),
    "massive": lambda own: (own.mass > 0).astype(np.float64),
}


class RecordedMeans:
    """What the kernels measured at some records, in the frame at rest. Every array is frames × replicas."""

    def __init__(
        self, series: Mapping[str, Array], plain: Moments, weighted: Mapping[str, Moments], models: Sequence[Model]
    ) -> None:
        # This holds r, psi and the other fields. With a geometry it also has `local_order`, `velocity_variance` and the
        # sums of `simulation.recording.LOCAL_SUMS`.
        self.series = series
        self.plain = plain  # These have the weight 1.
        self.weighted = weighted  # This is empty if the rotors are identical.
        # Each of these has an entry for every replica, or a single one for all.
        values = [(model.mass, model.coupling, model.torque, model.temperature) for model in models]
        self.mass, self.coupling, self.drive, self.temperature = np.array(values).T

    @cached_property
    def twice_kinetic_energy(self) -> Array:
        return self.weighted["mass"].square if self.weighted else self.mass * self.plain.square


def energy(means: RecordedMeans) -> Array:
    """Return ⟨m v²/2⟩ + (K/2N) Σᵢⱼ Wᵢⱼ (1 − cos(θᵢ − θⱼ)), in which the mean field's sum is N (1 − r²).

    The arithmetic is done in place, since new arrays would slow a run of small replicas by a tenth.
    """
    if "misalignment" in means.series:
        total = means.series["misalignment"] * means.coupling
    else:
        total = means.series["r"] * means.series["r"]
        np.subtract(1, total, out=total)
        total *= means.coupling
    total += means.twice_kinetic_energy
    total *= 0.5
    return total


def momentum(means: RecordedMeans) -> Array:
    return means.weighted["mass"].velocity if means.weighted else means.mass * means.plain.velocity


def kinetic_temperature(means: RecordedMeans) -> Array:
    """Return ⟨m v²⟩ over the rotors that have inertia."""
    return (
        means.twice_kinetic_energy / means.weighted["massive"].weight if means.weighted else means.twice_kinetic_energy
    )


def entropy_production(means: RecordedMeans) -> Array:
    """Return ⟨γ σ ω v⟩/T, which is NaN while T = 0."""
    if means.weighted:
        return means.weighted["power"].mixed * np.where(means.temperature, 1, np.nan)
    return means.plain.mixed * (means.drive / np.where(means.temperature, means.temperature, np.nan))


class Observable(NamedTuple):
    description: str
    is_defined: Callable[[SystemTraits], bool]
    formula: Callable[[RecordedMeans], Array]


OBSERVABLES = {
    "energy": Observable("energy per rotor", lambda system: system.has_potential, energy),
    "momentum": Observable("momentum per rotor", lambda system: system.has_inertia, momentum),
    "kinetic_temperature": Observable("m <v^2>", lambda system: system.has_inertia, kinetic_temperature),
    "entropy_production": Observable(
        "entropy produced per rotor and unit time",
        lambda system: system.has_potential and system.has_one_bath,
        entropy_production,
    ),
    "local_r": Observable(
        "mean local order parameter",
        lambda system: system.is_local,
        lambda means: np.minimum(means.series["local_order"], 1.0),
    ),
    "frequency_spread": Observable(
        "variance of the velocities",
        lambda system: system.is_network and system.has_inertia,
        lambda means: np.maximum(means.series["velocity_variance"], 0),
    ),
    "vortices": Observable(
        "vortices per site", lambda system: "vortices" in system.asked, lambda means: means.series["vortices"]
    ),
    "winding": Observable(
        "winding number", lambda system: "winding" in system.asked, lambda means: means.series["winding"]
    ),
    "helicity_cos": Observable(
        "second derivative of the energy per site by a twist",
        lambda system: "helicity" in system.asked,
        lambda means: means.coupling * means.series["stiffness"],
    ),
    "helicity_sin": Observable(
        "derivative of the energy per site by a twist",
        lambda system: "helicity" in system.asked,
        lambda means: means.coupling * means.series["current"],
    ),
}
