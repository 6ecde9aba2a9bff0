"""The numbers that turn the compiled loops into one scheme for one model. See `kernels.job.HANDOVER`."""

import math
from typing import NamedTuple

from mpisync.model.equation import Model


class Handover(NamedTuple):
    keep: float = 1.0
    spread: float = 0.0
    kick_time: float = 0.0
    report_keep: float = 1.0
    report_own: float = 0.0
    report_partner: float = 0.0
    report_time: float = 0.0


def coefficients(scheme: str, model: Model, dt: float) -> dict[str, object]:
    """Values for the fields of the job."""
    opening, running = _handovers(scheme, model, dt)
    inertia = model.friction if model.overdamped else model.mass
    return {
        "dt": dt,
        "coupling": model.coupling / inertia,
        "torque": model.torque / inertia,
        "noisy": running.spread > 0,
        "opening": opening,
        "running": running,
    }


def _exact_bath(model: Model, time: float) -> tuple[float, float]:
    decay = model.friction / model.mass * time
    return math.exp(-decay), math.sqrt(-math.expm1(-2 * decay) * model.temperature / model.mass)


def _handovers(scheme: str, model: Model, dt: float) -> tuple[Handover, Handover]:
    if scheme == "heun":
        both = Handover(spread=math.sqrt(2 * model.temperature * dt / model.friction), report_keep=0, report_time=1)
        return both, both
    if scheme == "paper":
        keep = 1 - model.friction / model.mass * dt
        spread = math.sqrt(2 * model.friction * model.temperature * dt) / model.mass
        return Handover(), Handover(keep, spread, report_keep=keep, report_own=spread)
    whole = _exact_bath(model, dt)
    if scheme == "baoab":
        return Handover(*whole, kick_time=dt / 2), Handover(*whole, kick_time=dt, report_time=dt / 2)
    # Of the two half baths that make up a whole one with the normal number z, the first has (c z + z')/√(1 + c²).
    keep, spread = _exact_bath(model, dt / 2)
    partner = spread / math.hypot(1, keep)
    return Handover(keep, spread), Handover(*whole, report_keep=keep, report_own=keep * partner, report_partner=partner)
