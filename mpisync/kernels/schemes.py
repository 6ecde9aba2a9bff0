"""The integrators: what one substep does to one vector of rotors.

Each is `move(substep, theta, v, a, z, dt, handover) -> (theta, v)`, where a = coupling r sin(ψ − θ) + torque ω and z is
a standard normal number. After it the mean field is summed over all ranks. Phases are in turns.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from mpisync.kernels.simd import Lanes, fma, inlined

TURNS = 1 / (2 * math.pi)  # in a radian

# McLachlan and Atela's fourth-order coefficients.
DRIFT = (0.5153528374311229364, -0.085782019412973646, 0.4415830236164665242, 0.1288461583653841854)
KICK = (0.1344961992774310892, -0.2248198030794208058, 0.7563200005156682911, 0.3340036032863214255)

Bath = tuple[float, float, float]  # keep, spread and kick_time of `job.HANDOVER`


@inlined
def symplectic(k: int, theta: Lanes, v: Lanes, a: Lanes, z: Lanes, dt: float, bath: Bath) -> tuple[Lanes, Lanes]:
    """v += b_k dt a;  θ += a_k dt v. The bath between two steps, exact or Euler's, rides on the first substep."""
    keep, spread, _ = bath
    if k == 0:
        v = fma(v, keep, z * spread)
    v = fma(a, KICK[k] * dt, v)
    return fma(v, DRIFT[k] * dt * TURNS, theta), v


@inlined
def baoab(k: int, theta: Lanes, v: Lanes, a: Lanes, z: Lanes, dt: float, bath: Bath) -> tuple[Lanes, Lanes]:
    """Kick, half drift, bath, half drift. The kick is this step's first half merged with the last step's second."""
    keep, spread, kick_time = bath
    before = fma(a, kick_time, v)
    after = fma(before, keep, z * spread)
    return fma(before + after, dt / 2 * TURNS, theta), after


@inlined
def heun(k: int, theta: Lanes, v: Lanes, a: Lanes, z: Lanes, dt: float, bath: Bath) -> tuple[Lanes, Lanes]:
    """Without inertia a is the speed itself. Predict with it, keep it in v, then correct to the mean of two speeds."""
    _, spread, _ = bath
    if k == 0:
        return theta + fma(a, dt * TURNS, z * (spread * TURNS)), a
    return fma(a - v, dt / 2 * TURNS, theta), v


class Scheme(NamedTuple):
    move: Callable[..., Any]
    substeps: int


SCHEMES = {"symplectic": Scheme(symplectic, 4), "baoab": Scheme(baoab, 1), "heun": Scheme(heun, 2)}
