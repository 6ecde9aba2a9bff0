"""Copies of one system that start from given states and step together."""

import hashlib
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.kernels.library import Recipe, load_library
from mpisync.kernels.rare import PROFILE_WORDS, ProfileRequest
from mpisync.machine.parallel import Team
from mpisync.model.rotors import Array
from mpisync.model.settings import MAX_STEPS, with_values
from mpisync.rare.aim import aim_of
from mpisync.rare.rows import Rows
from mpisync.rare.slips import Sites
from mpisync.simulation.filling import fill_frequencies, fill_initial_state
from mpisync.simulation.point import PointPlan
from mpisync.simulation.slices import aligned_zeros, padded
from mpisync.simulation.system import System
from mpisync.simulation.tables import Table, Tables

RECORD_SALT = 0x5EC0DED  # This turns the seed of the steps into that of the records.
SEPARATRIX = 1.6  # A rotor breaks loose at about this speed, in reduced units.
FREQUENCY_REACH = 3.0  # Frequencies beyond so many median deviations all count as equally far out.


def stream_seed(seed: int | None, stream: int) -> int:
    digest = hashlib.sha256(repr((seed, "rare", stream)).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def profile_recipe(point: PointPlan) -> Recipe:
    return Recipe("rare.profile", point.settings.integrator.precision)


def time_unit(point: PointPlan) -> float:
    """Return the unit of reduced time or, where K = 0 leaves none, the run's own unit."""
    model = point.schedule.models[0]
    return model.time_unit if model.coupling > 0 else 1.0


class Original:
    """The system that is copied: the first replica of a plain run, with its frequencies and its initial state."""

    def __init__(self, point: PointPlan, tables: Tables) -> None:
        if point.settings.frequencies.sampling == "random":
            point = replace(point, settings=with_values(point.settings, {"frequencies.shared": True}))
        self.point = replace(point, schedule=replace(point.schedule, record_stride=MAX_STEPS))
        self.aim = aim_of(point)
        self.tables = {
            name: table._replace(shared=True) if isinstance(table, Table) else table for name, table in tables.items()
        }
        system = System(point, range(1), Team(), tables=self.tables)
        fill_frequencies(system, self.tables)
        self.omega = system.arrays["omega"][0]
        self.bounded_omega = aligned_zeros((padded(point.n),), self.omega.dtype)
        detuning = self.omega.astype(np.float64) - np.median(self.omega)
        reach = FREQUENCY_REACH * (np.median(np.abs(detuning)) or np.abs(detuning).max() or 1.0)
        self.bounded_omega[: point.n] = detuning / np.sqrt(reach * reach + detuning * detuning)


class Copies:
    """Copies that step together. A copy's noise depends only on `stream` and its number, however copies are grouped.

    Their states are the stored ones, without the closing part of the last step. A whole-step velocity uses the noise of
    the next step, so a copy that was selected by that velocity, and then given other noise, would have a biased future.
    """

    def __init__(self, original: Original, stream: int, numbers: range, starts: Rows | None) -> None:
        point = replace(original.point, noise_seed=stream_seed(original.point.noise_seed, stream))
        self._system = system = System(point, numbers, Team(), tables=original.tables)
        # A checkpoint stores a state under these keys, in which a slash would begin a group.
        self._names = {name.replace("/", "."): name for name in point.schedule.contents.states}
        if starts is None:
            fill_initial_state(system, original.tables)
            system.begin(0)
            system.advance(1)
        else:
            system.arrays["omega"][:] = original.omega
            for key, name in self._names.items():
                system.arrays[name][:] = starts[key]
            system.job.clock.offsets[: len(numbers)] = starts["clock"] - 1
            system.begin(1)

        self._aim = original.aim
        # A record leaves out the copies that have stopped, so each copy's latest series are kept here.
        self._series = np.zeros((len(numbers), len(self._aim.series)))
        self._series_step: int | None = None
        if starts is not None and self._aim.series:  # A state keeps the values by which it was selected.
            first = self._aim.slip_features
            self._series[:], self._series_step = starts["features"][:, first : first + len(self._aim.series)], 1
        self._measure = load_library(profile_recipe(point))["measure"]
        self._request = ProfileRequest(
            frequencies=original.bounded_omega,
            velocity_scale=time_unit(point) / SEPARATRIX if "velocity" in self._names else 0.0,
            sums=aligned_zeros((PROFILE_WORDS, 16), original.omega.dtype),
        )

    def advance(self, steps: int) -> None:
        self._system.advance(self._system.step + steps)

    def features(self, rows: NDArray[np.intp]) -> Array:
        """Return the features of some copies, as rows × features. `Aim` gives their order."""
        aim, system = self._aim, self._system
        if aim.is_r:
            return self._profile(rows)
        series = self._recorded()[rows]
        if not np.isfinite(series).all():
            name = aim.series[np.isfinite(series).all(axis=0).argmin()]
            raise RunError(f"{name} is not finite in a trial of [rare]. Look in its formula for a division by zero")
        if aim.slip is None:
            return np.hstack([series, self._profile(rows)])
        assert system.point.settings.lattice is not None
        turns = system.arrays["theta"][rows]
        velocities = system.arrays["velocity"][rows] if "velocity" in self._names else np.zeros_like(turns)
        sites = Sites(system.point.settings.lattice, turns, velocities)
        return np.hstack([aim.slip(sites, aim.target, series), series])

    def _recorded(self) -> Array:
        """Return the aim's series for all copies.

        A record has whole-step velocities. They are completed with noise that no step uses, for the reason given above.
        """
        system, names = self._system, self._aim.series
        if names and self._series_step != system.step:
            running, seeds = np.flatnonzero(system.running), system.job.noise.seeds
            seeds ^= RECORD_SALT
            records = system.observe()
            seeds ^= RECORD_SALT
            # Each copy has a time of its own, so the copies take the place of the frames.
            steps = system.job.clock.offsets[running].astype(np.int64) + system.step
            series = system.record.series(records[:, 0, running, np.newaxis], steps, system.point.schedule.models[:1])
            self._series[running], self._series_step = np.hstack([series[name] for name in names]), system.step
        return self._series

    def _profile(self, rows: NDArray[np.intp]) -> Array:
        """Return r and the profile of some copies."""
        field, profile = self._system.field.T[rows], np.empty((len(rows), PROFILE_WORDS))
        r = np.sqrt(field[:, :1] ** 2 + field[:, 1:] ** 2)
        axes = np.ascontiguousarray(field / np.maximum(r, 1e-30))
        self._request.update(replicas=np.array(rows, np.int64), count=len(rows), axes=axes, out=profile)
        self._measure(self._system.job, self._request)
        features = np.hstack([r, profile])
        if not np.isfinite(features).all():
            self._system.observe()  # This raises the error that says what is no longer finite.
        return features

    def stop(self, rows: NDArray[np.intp]) -> None:
        self._system.stop(rows)

    def states(self, rows: NDArray[np.intp]) -> Rows:
        system = self._system
        states = {key: system.arrays[name][rows] for key, name in self._names.items()}
        return states | {"clock": system.job.clock.offsets[rows].astype(np.int64) + system.steps_reached[rows]}
