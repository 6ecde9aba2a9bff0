"""Copies of one system that start from given states and step together. The only user of `System` here."""

import hashlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.library import Recipe, load_library
from mpisync.kernels.rare import PROFILE_WORDS
from mpisync.machine.parallel import Team
from mpisync.model.rotors import Array
from mpisync.model.settings import MAX_STEPS, with_values
from mpisync.rare.rows import Rows
from mpisync.simulation.filling import fill_frequencies, fill_initial_state
from mpisync.simulation.point import PointPlan
from mpisync.simulation.slices import aligned_zeros
from mpisync.simulation.system import System
from mpisync.simulation.tables import Table, Tables

FEATURES = 1 + PROFILE_WORDS  # r, and the profile
SEPARATRIX = 1.6  # about the speed at which a rotor breaks loose, in reduced units
FREQUENCY_REACH = 3.0  # median deviations, beyond which frequencies count as alike


def stream_seed(seed: int | None, stream: int) -> int:
    digest = hashlib.sha256(repr((seed, "rare", stream)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def profile_recipe(point: PointPlan) -> Recipe:
    return Recipe("rare.profile", (point.settings.integrator.precision,))


def time_unit(point: PointPlan) -> float:
    """Of reduced time or, where K = 0 leaves none, the run's own."""
    model = point.schedule.models[0]
    return model.time_unit if model.coupling > 0 else 1.0


class Original:
    """The system that is copied: the first replica of a plain run, with its frequencies and its initial state."""

    def __init__(self, point: PointPlan, tables: Tables) -> None:
        if point.settings.frequencies.sampling == "random":
            point = replace(point, settings=with_values(point.settings, {"frequencies.shared": True}))
        self.point = replace(point, schedule=replace(point.schedule, record_stride=MAX_STEPS))
        self.tables = {
            name: table._replace(shared=True) if isinstance(table, Table) else table for name, table in tables.items()
        }
        system = System(point, range(1), Team(), tables=self.tables)
        fill_frequencies(system, self.tables)
        self.omega = system.arrays["omega"][0]
        self.bounded_omega = aligned_zeros(self.omega.shape, self.omega.dtype)
        detuning = self.omega[: point.n].astype(np.float64) - np.median(self.omega[: point.n])
        reach = FREQUENCY_REACH * (np.median(np.abs(detuning)) or np.abs(detuning).max() or 1.0)
        self.bounded_omega[: point.n] = detuning / np.sqrt(reach * reach + detuning * detuning)


class Copies:
    """A copy's noise depends on `stream` and on its number alone, so copies can be grouped in any way.

    States are the integrator's own, between two steps. A velocity at the whole step uses the noise of the step that
    follows; were a copy picked by that and then given other noise, its future would be biased.
    """

    def __init__(self, original: Original, stream: int, numbers: range, starts: Rows | None) -> None:
        point = replace(original.point, noise_seed=stream_seed(original.point.noise_seed, stream))
        self._system = system = System(point, numbers, Team(), tables=original.tables)
        self._names = point.schedule.contents.states
        if starts is None:
            fill_initial_state(system, original.tables)
            system.begin(0)
            system.advance(1)
        else:
            system.arrays["omega"][:] = original.omega
            for name in self._names:
                system.arrays[name][:, : point.n] = starts[name]
            system.steps[:], system.clock_offsets[:] = 1, starts["clock"] - 1
            system.begin(1)

        self._library, self._job = load_library(profile_recipe(point)), system.job.copy()
        self._sums = aligned_zeros((PROFILE_WORDS, 16), original.omega.dtype)
        self._job["sums"], self._job["omega"] = self._sums.ctypes.data, original.bounded_omega.ctypes.data
        self._job["mobility"] = time_unit(point) / SEPARATRIX if "velocity" in self._names else 0.0

    def advance(self, steps: int) -> None:
        self._system.advance(self._system.step + steps)

    def features(self, rows: NDArray[np.intp]) -> Array:
        """`rows` × `FEATURES`."""
        field, profile, job = self._system.field[rows, 0], np.empty((len(rows), PROFILE_WORDS)), self._job
        r = np.sqrt(field[:, :1] ** 2 + field[:, 1:] ** 2)
        axis = field / np.maximum(r, 1e-30)
        job["replicas"], job["steps"] = len(rows), rows.ctypes.data
        job["field"], job["out"] = axis.ctypes.data, profile.ctypes.data
        self._library.call("measure", job)
        features = np.hstack([r, profile])
        if not np.isfinite(features).all():
            self._system.check_finite()
        return features

    def stop(self, rows: NDArray[np.intp]) -> None:
        self._system.steps[rows] = ~self._system.steps_reached[rows]

    def states(self, rows: NDArray[np.intp]) -> Rows:
        system = self._system
        states = {name: system.arrays[name][rows, : system.point.n] for name in self._names}
        return states | {"clock": (system.clock_offsets + system.steps_reached)[rows]}
