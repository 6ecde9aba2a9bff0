"""One rank's slice of a few replicas, and the compiled code that steps it."""

import ctypes
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.kernels.job import (
    FIELD_LIMBS,
    MOMENT_LIMBS,
    MPI_FAILED,
    NOT_FINITE,
    PADDING,
    TILE,
    TILE_ROOM,
    TORQUE_NOT_FINITE,
    new_job,
)
from mpisync.kernels.library import load_library
from mpisync.machine.parallel import Team
from mpisync.model.rotors import population_edges
from mpisync.model.settings import with_values
from mpisync.model.torque import parameter_values
from mpisync.simulation.conditions import Conditions
from mpisync.simulation.geometries import make_geometry
from mpisync.simulation.observables import moment_count
from mpisync.simulation.packs import advance_in_packs, is_worth_packing
from mpisync.simulation.point import PointPlan
from mpisync.simulation.slices import address_of, aligned_zeros, is_lean, padded, slice_of, state_arrays, tries_lean
from mpisync.simulation.tables import Tables
from mpisync.storage.layout import PIECE, state_dtype

NEVER = np.iinfo(np.int64).max
CLOCK = ctypes.cast(ctypes.CDLL(None).clock, ctypes.c_void_p).value


class NotFinite(RunError):
    """Raised by all ranks of a system together."""


class Part(NamedTuple):
    """Some replicas of one point, and their rows in a system's arrays."""

    point: PointPlan
    replicas: range
    rows: slice


class System:
    """Methods that call compiled code are collective over `team`, except `velocities`.

    `rotors` is for a team of one. Ranks expect each other to hold the slices of `slice_of`.
    """

    def __init__(
        self, point: PointPlan, replicas: range, team: Team, rotors: range | None = None, tables: Tables | None = None
    ) -> None:
        self.point, self.replicas = point, replicas
        self.parts = [Part(point, replicas, slice(0, len(replicas)))]
        self.rotors = slice_of(point.n, team.rank, team.size) if rotors is None else rotors
        self.job = new_job()
        self.steps = np.zeros(len(replicas), np.int64)  # the complement of the count, once a replica has stopped
        self.clock_offsets = np.zeros(len(replicas), np.int64)
        self.r_sums = np.zeros(len(replicas))
        self._buffers: list[NDArray[Any]] = []
        self._team = team  # owns memory that the job points to
        self._events = 0  # that have acted
        self._describe(team)
        try:
            self.geometry = make_geometry(point, tables or {}, team, len(replicas))
            self.conditions = Conditions(point, tables or {}, self.rotors, self.job)
            self._allocate()
        except MemoryError:
            raise RunError(f"no memory for model.n = {point.n}; use more nodes, and --resume") from None
        self._link()

    @property
    def step(self) -> int:
        return int(self.job["step"])

    @property
    def leg(self) -> int:
        return int(self.job["leg"])

    @property
    def running(self) -> NDArray[np.bool_]:
        return self.steps >= 0

    @property
    def steps_reached(self) -> NDArray[np.int64]:
        return np.maximum(self.steps, ~self.steps)

    @property
    def steps_taken(self) -> int:
        """By all the replicas together."""
        return int(self.steps_reached.sum())

    @property
    def r(self) -> float:
        """Now, averaged over the replicas."""
        return float(np.hypot(*self.field[:, 0].T).mean())

    @property
    def record_words(self) -> int:
        return int(self.job["record_words"])

    @property
    def last_records(self) -> NDArray[np.float64]:
        """Those of the last `advance` or `observe`, as far as it came."""
        return self._records[: int(self.job["recorded"])]

    def pieces(self) -> Iterator[tuple[range, slice]]:
        """The slice in parts of bounded size: their rotors, and their columns in `arrays`."""
        width = max(PIECE // len(self.replicas) // TILE, 1) * TILE
        for start in range(0, len(self.rotors), width):
            rotors = self.rotors[start : start + width]
            yield rotors, slice(start, start + len(rotors))

    def begin(self, step: int) -> None:
        """Get ready to go on from `step`, once the arrays have been filled."""
        self._set(step=step)
        self._enter_leg(self.point.schedule.leg_at(step))
        self.survey()

    def sum_r_from(self, step: int) -> None:
        """From there on, add r after every step to `r_sums`."""
        self._set(measure_after=step)

    def survey(self) -> None:
        """Find the fields again, after a change of the phases or the geometry."""
        with self._all_running():
            self._call("survey")

    def advance(self, stop: int) -> NDArray[np.float64]:
        """Step up to `stop`, within one leg. Returns the records from the present step to before the new one."""
        schedule = self.point.schedule
        if schedule.mean_frequency_step == self.step:
            self.arrays["first_theta"][:] = self.arrays["theta"]
        if schedule.mean_frequency_step is not None and schedule.mean_frequency_step <= self.step:
            self._set(laps=address_of(self.arrays["laps"]))
        self._set(stop=stop)
        frames = schedule.frame_at(stop) - schedule.frame_at(self.step)
        if is_worth_packing(self.point, self.job, self.running):
            records = advance_in_packs(self.point, self.job, self.arrays, self.r_sums, frames)
            if records is not None:  # otherwise the plain loop finds the step that fails
                self._records, self.steps[:] = records, stop
                self._set(step=stop, recorded=frames)
                self.survey()
                return records
        return self._recording("advance", frames)

    def observe(self) -> NDArray[np.float64]:
        """One record of the present state."""
        return self._recording("observe", 1)

    def check_finite(self) -> None:
        with self._all_running():
            self.observe()

    def next_leg(self) -> None:
        """Complete the last step under the old conditions, then take up the new ones."""
        self._report(self.arrays["velocity"], slice(0, len(self.rotors)))
        self._enter_leg(self.leg + 1)
        if self.geometry:
            self.survey()

    def velocities(self, columns: slice) -> NDArray[np.float64]:
        """At the whole step, for one of the `pieces`."""
        width = columns.stop - columns.start
        out = np.empty((len(self.replicas), width + PADDING), self.arrays["velocity"].dtype)
        self._report(out, columns)
        return out[:, :width].astype(np.float64)

    def _describe(self, team: Team) -> None:
        point, program, orders = self.point, self.point.program, self.point.schedule.contents.orders
        populations, moments, probes = len(point.settings.populations or ()), moment_count(point), len(point.probes)
        fields = orders * (1 + populations)
        self._set(row=padded(len(self.rotors)), count=len(self.rotors), first=self.rotors.start, n=point.n)
        following = slice_of(point.n, (team.rank + 1) % team.size, team.size)
        self._set(next_count=len(following), next_first=following.start)
        self._set(replicas=len(self.replicas), first_replica=self.replicas.start, seed=point.noise_seed)
        self._set(orders=orders, populations=populations, fields=fields, moments=moments)
        self._set(
            stepping_orders=program.mean_orders if program else 1, local_orders=program.local_orders if program else 1
        )
        self._set(field_words=1 + FIELD_LIMBS * fields, moment_words=1 + MOMENT_LIMBS * moments + 2 * probes)
        self._set(record_words=2 * fields + moments + 2 * probes, record_stride=point.schedule.record_stride)
        self._set(dt=point.schedule.dt, stop_above=point.settings.run.stop_above or math.inf)
        self._set(yielding=team.crowded, address=self.job.ctypes.data, measure_after=NEVER)
        self.job["extras"]["weight_count"], self.job["extras"]["probe_count"] = len(point.weights), probes
        for name, value in team.compiled_access().items():
            self.job["mpi"][name] = value

    def _allocate(self) -> None:
        point, job, real = self.point, self.job, state_dtype(self.point.settings)
        count, row, planes = len(self.replicas), int(job["row"]), int(job["local_orders"])
        self.arrays = {name: aligned_zeros((count, row), real, 768 * k) for k, name in enumerate(state_arrays(point))}
        self._set(**{name: address_of(self.arrays[name]) for name in ("theta", "velocity", "omega")})
        self._set(memory=address_of(self.arrays.get("memory", self.arrays["theta"])))

        lean, (before, after) = is_lean(point, count * row), self.geometry.margins if self.geometry else (0, 0)
        shape = (1, 1, TILE) if lean else (planes, count, before + row + after)
        cos, sin = aligned_zeros(shape, real, 2688), aligned_zeros(shape, real, 3456)
        self._set(cos=self._hold(cos) + before * real.itemsize, sin=self._hold(sin) + before * real.itemsize)
        self._set(lean=lean, phasor_row=shape[2], phasor_plane=shape[1] * shape[2])
        job["trials"]["clock"] = CLOCK if tries_lean(point, count * row) else 0

        self.field = np.zeros((count, int(job["fields"]), 2))
        words = count * int(job["field_words"] + job["moment_words"])
        buffers = {"steps": self.steps, "clock_offsets": self.clock_offsets, "r_sums": self.r_sums, "field": self.field}
        self._sums, self._totals = buffers["sums"], buffers["totals"] = np.zeros((2, words), np.int64)
        buffers["bits"], buffers["noise"] = aligned_zeros((2, 2 * TILE), "f8")
        buffers["lane_sums"] = aligned_zeros((2, PADDING), real, 2304)
        buffers["request"], buffers["reply"] = np.zeros((2, 16), np.int64)
        buffers["local"] = aligned_zeros((planes, 2, TILE_ROOM), real, 1152)
        buffers["edges"] = np.array(population_edges(point.settings), np.int64)
        self._set(**{name: self._hold(buffer) for name, buffer in buffers.items()})
        job["extras"]["scratch"] = self._hold(aligned_zeros((2, TILE_ROOM), real, 1920))
        job["extras"]["probes"] = self._hold(np.array(point.probes, np.int64))
        if point.program:
            job["torque"]["constants"] = self._hold(np.zeros(len(point.program.shared) + 3))
            job["torque"]["values"] = self._hold(aligned_zeros((TILE_ROOM,), real, 384))
        if self.geometry:
            self.geometry.connect(job, cos, sin)

    def _link(self) -> None:
        libraries = {part: load_library(recipe) for part, recipe in self.point.recipes.items()}
        self._library = libraries["stepping"]
        wanted = {
            ("torque", "prepare"): self.point.program,
            ("torque", "evaluate"): self.point.program,
            ("extras", "sum_fields"): self.point.sums_more_fields,
            ("extras", "observe"): self.point.observes_more,
        }
        for (part, name), is_wanted in wanted.items():
            self.job[part][name] = libraries[part].address(name) if is_wanted else 0

    def _enter_leg(self, index: int) -> None:
        point, schedule = self.point, self.point.schedule
        leg = schedule.legs[index]
        settings = with_values(point.settings, leg.values)
        parameters = parameter_values(settings) if point.program else {}
        for event in point.events[self._events : leg.events]:
            self.conditions.change(event.nodes, self.arrays["omega"])
            if self.geometry and event.lines:
                self.geometry.reweigh(event.lines)
        self._events = leg.events
        self._set(leg=index, leg_start=leg.start)
        if point.settings.sweep:
            self.sum_r_from(leg.stage * schedule.stage_steps + schedule.settle_steps)
        self.conditions.impose(settings, parameters)
        if self.geometry:
            self.geometry.retune(settings)

    def _report(self, out: NDArray[Any], columns: slice) -> None:
        self._set(out=address_of(out), out_row=out.shape[1], part_start=columns.start, part_stop=columns.stop)
        self._call("report")

    @contextmanager
    def _all_running(self) -> Iterator[None]:
        steps = self.steps.copy()
        self.steps[:] = self.step
        try:
            yield
        finally:
            self.steps[:] = steps

    def _recording(self, function: str, frames: int) -> NDArray[np.float64]:
        self._records = np.full((frames, len(self.replicas), self.record_words), np.nan)
        self._set(records=address_of(self._records), recorded=0)
        self._call(function)
        return self.last_records

    def _hold(self, buffer: NDArray[Any]) -> int:
        self._buffers.append(buffer)
        return address_of(buffer)

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            self.job[name] = value

    def _call(self, function: str) -> None:
        status, dt = self._library.call(function, self.job), self.point.schedule.dt
        if self.geometry and self.geometry.failure:
            raise self.geometry.failure
        if status == MPI_FAILED:
            raise RunError("an exchange over MPI failed. Check the network and the other ranks, then use --resume")
        if status == TORQUE_NOT_FINITE:
            raise NotFinite(
                f"the torque is no longer finite at t = {self.step * dt:g}. Look in it for a division by zero, "
                "the logarithm, root or power of a negative number, or an overflow"
            )
        if status == NOT_FINITE:
            raise NotFinite(
                f"the state is no longer finite at t = {self.step * dt:g}: velocities have grown without bound. "
                f"Use a smaller integrator.dt than {dt:g}, and check the model and the input files"
            )
