"""Fill a system's arrays: from draws, from given values, or from a saved state."""

import math

import numpy as np

from mpisync.model.rotors import Array, Rotors
from mpisync.model.settings import with_values
from mpisync.simulation.draws import draw_frequencies, draw_phases, draw_velocities
from mpisync.simulation.frame import wrapped
from mpisync.simulation.system import System
from mpisync.simulation.tables import Tables, locked_table
from mpisync.storage.checkpoint import Saved
from mpisync.storage.slabs import read_slab


def fill_frequencies(system: System, tables: Tables) -> None:
    for rotors, columns in system.pieces():
        _put(system, "omega", columns, _frequencies(system, tables, rotors))


def fill_initial_state(system: System, tables: Tables) -> None:
    """The frequencies too."""
    point, replicas = system.point, system.replicas
    leg = point.schedule.legs[0]
    own = system.conditions.rotors(with_values(point.settings, leg.values))
    frame_speed = point.frame.motions[0].speed if point.frame else 0.0
    if point.settings.initial.state == "locked":
        tables = {**tables, **{name: tables[locked_table(point.index, name)] for name in ("theta", "velocity")}}
    for rotors, columns in system.pieces():
        omega = _frequencies(system, tables, rotors)
        _put(system, "omega", columns, omega)
        if "theta" in tables:
            _put(system, "theta", columns, wrapped(tables["theta"].read(replicas, rotors) / math.tau))
        else:
            _put(system, "theta", columns, draw_phases(point.settings, leg.model, replicas, rotors))
        if "velocity" not in point.schedule.contents.states:
            continue
        if "theta" in tables:
            velocity = tables["velocity"].read(replicas, rotors) if "velocity" in tables else np.zeros(1)
            _put(system, "velocity", columns, velocity - frame_speed)
        else:
            values = Rotors(*(value[columns] for value in own)) if point.unlike else own
            velocity = draw_velocities(point.settings, values, replicas, rotors, omega)
            # An incoherent state drifts with ω, from which the frame's part has been taken already.
            _put(system, "velocity", columns, velocity - (point.settings.initial.state != "incoherent") * frame_speed)


def fill_saved_state(system: System, saved: Saved) -> None:
    rows = saved.rows(system.replicas)
    for rotors, columns in system.pieces():
        for name in system.point.schedule.contents.carried:
            _put(system, name, columns, read_slab(saved.path, saved.prefix + name, rows, rotors))
    system.steps[:] = read_slab(saved.path, saved.prefix + "step", rows)
    if system.point.settings.sweep:
        system.r_sums[:] = read_slab(saved.path, saved.prefix + "r_sum", rows)


def _frequencies(system: System, tables: Tables, rotors: range) -> Array:
    point = system.point
    if "omega" not in tables:
        return draw_frequencies(point.settings, system.replicas, rotors)
    return tables["omega"].read(system.replicas, rotors) - (point.frame.offset if point.frame else 0.0)


def _put(system: System, name: str, columns: slice, values: Array) -> None:
    with np.errstate(over="ignore"):  # too large for single precision: reported as a state that is not finite
        system.arrays[name][:, columns] = values
