"""The rates that limit the step near one state of a `StandIn`, which is a small sample of the system's rotors.

Every rate here is scaled so that the default step is a tenth of its inverse. Each method returns one rate for each
rotor. An *angle* is the argument of a sine or cosine that depends on one of the user's variables.
"""

import numpy as np

from mpisync.expressions.algebra import ZERO
from mpisync.expressions.nodes import Theta, Variable, Velocity, walk
from mpisync.model.equation import Array
from mpisync.model.linear_parts import node_of
from mpisync.model.stand_in import Linearisation, StandIn

SEPARATION = 3  # A decay need not be resolved if it is this many times faster than the remaining motion.
_SQUARINGS = 5


class LocalRates:
    def __init__(self, system: StandIn) -> None:
        self._system, self._duration, equations = system, system.duration or 1.0, system.equations
        places = {getattr(state, "name", state): place for place, state in enumerate(system.states)}
        self._rotation = np.zeros((system.size, len(places), len(places)))
        for first, second, speed in system.parts.rotations:
            self._rotation[:, places[second], places[first]] = system.constant(speed)
        self._rotation -= self._rotation.transpose(0, 2, 1)
        quiet: set[object] = {node_of(law) for law in system.laws if law.noise == ZERO}
        has_kicks = equations.noise != ZERO or equations.common_noise != ZERO
        if not has_kicks and Velocity() not in walk(*equations.stepped_trees):
            quiet.add(Velocity())
        fastest = system.decays.max(axis=0)
        decaying = (place for place, state in enumerate(system.states) if state in quiet and fastest[place])
        self._solved = sorted(decaying, key=lambda place: -fastest[place])
        self._turning = np.array([isinstance(state, Variable) for state in system.states]) & (system.decays == 0)

    def response(self, near: Linearisation) -> Array:
        """Return the spectral radius of the Jacobian, without the fast decays that the scheme solves exactly.

        Such decays are eliminated adiabatically, the fastest first. That is valid only as long as the other terms and
        the fields do not undo the decay, and any decay that is not eliminated must be resolved. Where two variables
        rotate into each other, only half of their angular speed counts, as for the turning of a rotor.
        """
        matrices, decays = near.jacobians - self._rotation / 2, self._system.decays.copy()
        best = np.maximum(spectral_radius(matrices[..., 1:, 1:]).max(axis=0), decays.max(axis=1))  # State 0 is t.
        is_valid, slowest = np.full(len(best), True), np.full(len(best), np.inf)
        for place in self._solved:
            pivot, decay = matrices[..., place, place], self._system.decays[:, place]
            is_valid &= (np.abs(pivot + decay) * SEPARATION <= decay).all(axis=0)
            if not is_valid.any():
                break
            column = matrices[..., place] / np.where(is_valid & (decay > 0), pivot, np.inf)[..., None]
            matrices = matrices - column[..., None] * matrices[..., place, None, :]
            slowest, decays[:, place] = np.where(decay > 0, np.minimum(slowest, decay), slowest), 0
            if (is_valid & (decays.max(axis=1) * SEPARATION <= slowest)).any():
                rest = np.maximum(spectral_radius(matrices[..., 1:, 1:]).max(axis=0), decays.max(axis=1))
                best = np.where(is_valid & (rest * SEPARATION <= slowest), np.minimum(rest, best), best)
        return np.asarray(best)

    def turning(self, near: Linearisation) -> Array:
        """Return half the speed of the fastest angle. Only the variables that do not decay count as moving an angle."""
        speeds = (near.angle_slopes * (near.drift * self._turning)[:, None, :]).sum(axis=2)
        return np.asarray(np.abs(speeds).max(axis=1, initial=0) / 2)

    def noise(self, state: Array, scales: Array, near: Linearisation) -> Array:
        """Return the rate at which the noises spread the phases and angles, or at which multiplicative noise grows.

        A coloured noise counts as the white noise that it resembles over long times, or as the speed that it gives
        over short times if that is less.
        """
        system, rates = self._system, np.zeros(self._system.size)
        growth = np.zeros_like(self._rotation)
        for noise, amplitude, slopes in zip(system.noises, *system.noise_amplitudes(state, scales), strict=True):
            is_white, memory = noise.memory is None, np.zeros(system.size) if noise.memory is None else noise.memory
            strength = np.ones(system.size) if is_white else 2 * memory
            multiplying = 4 * slopes**2 * strength[:, None, None]
            growth += multiplying if is_white else np.minimum(multiplying, 3 * np.abs(slopes))
            shaken = np.abs((near.angle_slopes * (amplitude * self._turning)[:, None, :]).sum(axis=2))
            rates += _wandering(shaken.max(axis=1, initial=0) ** 2 * strength, memory)
            if Theta() in system.states:
                rates += self._kicks(amplitude, strength, memory)
        return np.maximum(rates, spectral_radius(growth))

    def _kicks(self, amplitude: Array, strength: Array, memory: Array) -> Array:
        """Return the rate that a noise in the torque asks for. With inertia, that includes the friction's rate."""
        if not self._system.has_inertia:
            return _wandering(amplitude[:, 1] ** 2 * strength, memory)
        friction = np.maximum(self._system.decays[:, 2], 1 / self._duration)
        lag = np.where(self._system.sample.rotors.mass > 0, 1 / friction, 0)
        wandering = _wandering((amplitude[:, 1] + amplitude[:, 2] * lag) ** 2 * strength, memory + lag)
        return np.maximum(wandering, (amplitude[:, 2] != 0) * np.minimum(self._system.decays[:, 2], 1 / memory))


def _wandering(spreading: Array, memory: Array) -> Array:
    """Return the rate for an angle whose variance grows at the rate `spreading`, once the time `memory` has passed."""
    return np.asarray(np.fmin(spreading, np.sqrt(2 * spreading / memory)))


def spectral_radius(matrices: Array) -> Array:
    """Return a close upper bound on the largest |eigenvalue| of each matrix, from the norm of its 32nd power."""
    radius = np.ones(matrices.shape[:-2])
    for squaring in range(_SQUARINGS + 1):
        norm = np.sqrt(np.einsum("...ij,...ij->...", matrices, matrices))
        radius *= norm ** (0.5**squaring)
        if squaring < _SQUARINGS:
            matrices = matrices / np.where(norm > 0, norm, 1)[..., None, None]
            matrices = matrices @ matrices
    return radius
