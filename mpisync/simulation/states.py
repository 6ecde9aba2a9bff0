"""A system's state as users read it: in radians, at the whole step, and in the frame at rest."""

import math

import numpy as np

from mpisync.model.equation import Array
from mpisync.simulation.frame import wrapped
from mpisync.simulation.system import System


def state_values(system: System, name: str, columns: slice) -> Array:
    """Return a shown array, omega or mean_frequency, for one of the system's `pieces`."""
    if name == "mean_frequency":
        return mean_frequencies(system, columns, system.stage)
    values = system.velocities(columns) if name == "velocity" else system.arrays[name][:, columns].astype("f8", "C")
    if frame := system.point.frame:
        angle, speed = frame.at(system.steps_reached[:, np.newaxis])
        if name == "theta":
            values = wrapped(values + wrapped(angle / math.tau))
        elif name in ("velocity", "omega"):
            values = values + (speed if name == "velocity" else frame.offset)
    return values * math.tau if name == "theta" else values


def set_state_values(system: System, name: str, values: Array) -> None:
    """Do the reverse of `state_values` for a shown array of the whole slice. Velocities need a closed leg."""
    angle, speed = system.point.frame.at(np.array([system.step])) if system.point.frame else (0.0, 0.0)
    if name == "theta":
        values = wrapped(values / math.tau - wrapped(np.divide(angle, math.tau)))
    with np.errstate(over="ignore"):  # A value too large for single precision is reported as one that is not finite.
        system.arrays[name][:] = values - speed if name == "velocity" else values


def mean_frequencies(system: System, columns: slice, stage: int) -> Array:
    """Return each rotor's mean frequency up to the end of a stage, or NaN if its replica stopped before the count."""
    schedule, frame, end = system.point.schedule, system.point.frame, system.steps_reached[:, np.newaxis]
    laps, last, first = (
        system.arrays[name][:, columns].astype(np.float64) for name in ("laps", "theta", "first_theta")
    )
    start = np.full_like(end, schedule.counting_step(stage))
    angle = (laps + (last - first)) * math.tau + (frame.at(end)[0] - frame.at(start)[0] if frame else 0.0)
    return angle / np.where(end > start, (end - start) * schedule.dt, np.nan)
