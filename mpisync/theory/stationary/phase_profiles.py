"""The density and the local temperature of the stationary state, as functions of θ."""

import math
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial.chebyshev import chebadd, chebsub, chebval
from numpy.typing import ArrayLike

from mpisync.theory.arguments import Array, TheoryError, finite, single
from mpisync.theory.distributions import DistributionLike, Lorentzian
from mpisync.theory.stationary.branch import symmetric
from mpisync.theory.stationary.rotor import Rotor, State
from mpisync.theory.stationary.synchronized import stationary_r
from mpisync.theory.stationary.torque_table import not_converged, torque_table

TOLERANCE = 1e-8  # on each rotor's share of the average
WORST_ERROR = 1e-4


@dataclass(frozen=True, eq=False)
class Profiles:
    """The density n(θ), with ψ = 0, and the local temperature ⟨v²⟩(θ), which includes the drift of running rotors.

    `temperature` is None at m = 0, infinite for the Lorentzian, and NaN where the density is too small to divide by.
    `error` is the estimated absolute error of the density.
    """

    theta: Array = field(repr=False)
    density: Array = field(repr=False)
    temperature: Array | None = field(repr=False)
    r: float
    error: float


def profiles(
    inertia: float,
    temperature: float,
    sigma: float,
    distribution: DistributionLike = "gaussian",
    theta: ArrayLike | None = None,
) -> Profiles:
    """Of the upper branch, or of the incoherent state where there is none. `theta` defaults to every other degree."""
    m, t, s = single("inertia", inertia), single("temperature", temperature), single("sigma", sigma)
    angles = np.linspace(-math.pi, math.pi, 181) if theta is None else finite("theta", theta)
    g = symmetric(distribution)
    if t == 0:
        raise TheoryError("profiles need T > 0; at T = 0 noiseless_branches gives r")
    r = stationary_r(m, t, s, g)
    has_pressure = m > 0 and not (isinstance(g, Lorentzian) and s > 0)

    def difference(a: State, b: State) -> float:
        pressure = np.abs(chebsub(a.pressure, b.pressure)).sum() / b.pressure[0] if has_pressure else 0.0
        return float(max(np.abs(chebsub(a.density, b.density)).sum(), pressure))

    density, pressure, noise = np.zeros(2), np.zeros(2), 1e-14
    torques, weights = torque_table(m, t, r).rule(g, s)
    for torque, weight in zip(torques.tolist(), weights.tolist(), strict=True):
        if abs(weight) < 1e-16:
            continue
        state, error = Rotor(m, t, torque, r).converged(min(TOLERANCE / abs(weight), 1e-3), difference)
        noise += abs(weight) * error
        if state is None or not noise < WORST_ERROR:
            raise not_converged(m, t, "the profiles need more modes than r does")
        density = chebadd(density, weight * state.density)
        pressure = chebadd(pressure, weight * state.pressure) if has_pressure else pressure

    def synthesis(modes: Array) -> Array:
        return np.asarray((2 * chebval(np.cos(angles), modes) - modes[0]) / (2 * math.pi))

    n = synthesis(density)
    local = None if m == 0 else np.full(angles.shape, math.inf)
    if has_pressure:
        local = synthesis(pressure) / np.where(n > 100 * noise, n, math.nan)
    inconsistency = abs(density[1] - r) if r else 0.0
    return Profiles(angles, np.maximum(n, 0.0), local, r, float(noise + inconsistency / t))
