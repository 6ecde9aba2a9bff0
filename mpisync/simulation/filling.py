"""Fill a system's arrays: from draws, from given values, or from a saved state."""

import math
from collections.abc import Iterator
from itertools import product

import numpy as np

from mpisync.model.rotors import Array, Rotors
from mpisync.model.settings import with_values
from mpisync.simulation.draws import draw_frequencies, draw_phases, draw_velocities
from mpisync.simulation.frame import wrapped
from mpisync.simulation.system import Part, System
from mpisync.simulation.tables import Tables, locked_table
from mpisync.storage.checkpoint import Saved
from mpisync.storage.slabs import read_slab


@np.errstate(over="ignore")  # too large for single precision: reported as a state that is not finite
def fill_frequencies(system: System, tables: Tables) -> None:
    for part, (rotors, columns) in product(system.parts, system.pieces()):
        system.arrays["omega"][part.rows, columns] = _frequencies(part, tables, rotors)


@np.errstate(over="ignore")
def fill_initial_state(system: System, tables: Tables) -> None:
    """The frequencies too."""
    pieces = list(system.pieces())
    for part in system.parts:
        own = system.conditions.rotors(with_values(part.point.settings, part.point.schedule.legs[0].values))
        for rotors, columns in pieces:
            values = Rotors(*(value[columns] for value in own)) if part.point.unlike else own
            for name, state in _initial_state(part, tables, rotors, values):
                system.arrays[name][part.rows, columns] = state


def _initial_state(part: Part, tables: Tables, rotors: range, own: Rotors) -> Iterator[tuple[str, Array]]:
    point, replicas, _ = part
    if point.settings.initial.state == "locked":
        tables = {**tables, **{name: tables[locked_table(point.index, name)] for name in ("theta", "velocity")}}
    yield "omega", (omega := _frequencies(part, tables, rotors))
    if "theta" in tables:
        yield "theta", wrapped(tables["theta"].read(replicas, rotors) / math.tau)
    else:
        yield "theta", draw_phases(point.settings, point.schedule.legs[0].model, replicas, rotors)
    if "velocity" not in point.schedule.contents.states:
        return
    frame_speed = point.frame.motions[0].speed if point.frame else 0.0
    if "theta" in tables:
        velocity = tables["velocity"].read(replicas, rotors) if "velocity" in tables else np.zeros(1)
        yield "velocity", velocity - frame_speed
    else:
        velocity = draw_velocities(point.settings, own, replicas, rotors, omega)
        # An incoherent state drifts with ω, from which the frame's part has been taken already.
        yield "velocity", velocity - (point.settings.initial.state != "incoherent") * frame_speed


def fill_saved_state(system: System, saved: Saved) -> None:
    rows = saved.rows(system.replicas)
    for rotors, columns in system.pieces():
        for name in system.point.schedule.contents.carried:
            system.arrays[name][:, columns] = read_slab(saved.path, saved.prefix + name, rows, rotors)
    system.steps[:] = read_slab(saved.path, saved.prefix + "step", rows)
    if system.point.settings.sweep:
        system.r_sums[:] = read_slab(saved.path, saved.prefix + "r_sum", rows)


def _frequencies(part: Part, tables: Tables, rotors: range) -> Array:
    point, replicas, _ = part
    if "omega" not in tables:
        return draw_frequencies(point.settings, replicas, rotors)
    return tables["omega"].read(replicas, rotors) - (point.frame.offset if point.frame else 0.0)
