"""One rank's slice of a few replicas, and the compiled code that steps it."""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.expressions.nodes import ALL
from mpisync.kernels.job import MPI_FAILED, OK, PADDING, TILE, TORQUE_NOT_FINITE, RankAccess
from mpisync.machine.parallel import Team
from mpisync.model.contents import StateArray
from mpisync.model.equation import Array
from mpisync.model.settings import with_values
from mpisync.simulation.allocation import SliceMemory
from mpisync.simulation.bonds import Bonds
from mpisync.simulation.conditions import Conditions
from mpisync.simulation.fast_paths import lanes_of
from mpisync.simulation.geometries import make_geometry
from mpisync.simulation.linking import link
from mpisync.simulation.point import Part, PointPlan
from mpisync.simulation.recording import RecordLayout
from mpisync.simulation.slices import slice_of
from mpisync.simulation.tables import Tables
from mpisync.storage.layout import PIECE
from mpisync.storage.slabs import span


class NotFinite(RunError):
    """The error of a state or torque that is no longer finite. All ranks of a system raise it together."""


class System:
    """The state of some replicas on one rank. Every method that steps, records or changes leg is collective.

    `rotors` is only for a team of one, since ranks expect each other to hold the slices of `slice_of`. `stacked` adds
    the replicas of further points, which must have the same `fast_paths.stack_form`.
    """

    def __init__(
        self,
        point: PointPlan,
        replicas: range,
        team: Team,
        rotors: range | None = None,
        tables: Tables | None = None,
        stacked: Sequence[tuple[PointPlan, range]] = (),
    ) -> None:
        runs = [(point, replicas), *stacked]
        ends = accumulate(len(numbers) for _, numbers in runs)
        self.parts = [Part(*run, slice(end - len(run[1]), end)) for run, end in zip(runs, ends, strict=True)]
        self.point, self.replica_count = point, self.parts[-1].rows.stop
        self.rotors = slice_of(point.n, team.rank, team.size) if rotors is None else rotors
        self.lanes = lanes_of(point, team.size) if len(self.rotors) == point.n else "rotors"
        self.record = RecordLayout(point)
        self.team = team  # The team owns memory that the job points to.
        self._events = 0  # This counts the events that have been applied.
        try:
            self.geometry = make_geometry(point, tables or {}, team, self.replica_count)
            self.conditions = Conditions(point, tables or {}, self.rotors)
            margins = self.geometry.margins if self.geometry else (0, 0)
            self._memory = SliceMemory(self.parts, self.rotors, self.lanes, self.record, margins)
        except MemoryError:
            raise RunError(f"no memory for model.n = {point.n}; use more nodes, and --resume") from None
        self.job, self.arrays = self._memory.job, self._memory.arrays
        self.arrays |= self.geometry.arrays if self.geometry else {}
        self.r_sums = self.arrays["r_sum"]
        self._stop_steps = self.job.clock.stop_steps[: self.replica_count]
        if team.size > 1:
            self.job.mpi = RankAccess(**team.compiled_access(), scratch=np.zeros(16, np.int64), yielding=team.crowded)
        if self.geometry:
            self.geometry.connect(self.job, self._memory.cos, self._memory.sin)
        self._bonds = None
        if point.settings.output.bond_observables:
            self._bonds = Bonds(point, self.record, team, self.arrays["theta"])
            self.job.recorder.bonds = self._bonds.data
        libraries = link(self.job, point, self.lanes)
        self._stepping, self._sums = libraries["stepping"], libraries["sums"]

    @property
    def step(self) -> int:
        return self.job.clock.step

    @property
    def leg(self) -> int:
        """The index of the present leg within the schedule."""
        return self._leg

    @property
    def stage(self) -> int:
        return self.point.schedule.legs[self._leg].stage

    @property
    def running(self) -> NDArray[np.bool_]:
        return self._stop_steps == math.inf

    @property
    def steps_reached(self) -> NDArray[np.int64]:
        return np.minimum(self._stop_steps, self.step).astype(np.int64)

    @property
    def field(self) -> Array:
        """The mean field of every replica, as two rows that hold r cos ψ and r sin ψ in the frame of the run."""
        return self.job.fields.values[:2, : self.replica_count]

    @property
    def phasors(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The cosines and the sines of the phases on a lattice or network, as live views of replicas × the slice."""
        return self._memory.local_terms(0), self._memory.local_terms(1)

    @property
    def last_records(self) -> Array:
        """The records of the last `advance` or `observe`, as far as it came, as words × frames × replicas."""
        return self.job.recorder.records[:, : self.job.recorder.taken]

    def stop(self, replicas: Any) -> None:
        """Stop the replicas at these places among the system's. Those that have stopped already stay as they are."""
        self._stop_steps[replicas] = np.minimum(self._stop_steps[replicas], self.step)

    def store_steps(self) -> None:
        """Write the array `step` as checkpoints have it: each replica's step, or its complement once it has stopped."""
        self.arrays["step"][:] = np.where(self.running, self.step, ~self.steps_reached)

    def pieces(self, numbers: int = 1) -> Iterator[tuple[range, slice]]:
        """Yield the slice in pieces of bounded size: their rotors, and their columns in `arrays`.

        The pieces are whole tiles, unless they are for an array in which each rotor has several `numbers`.
        """
        unit = TILE if numbers == 1 else 1
        width = max(PIECE // (self.replica_count * numbers) // unit, 1) * unit
        for start in range(0, len(self.rotors), width):
            rotors = self.rotors[start : start + width]
            yield rotors, slice(start, start + len(rotors))

    def edge_pieces(self, numbers: int = 1) -> Iterator[tuple[range, slice]]:
        """Yield this rank's edges in pieces of bounded size: their entries, and their columns in `arrays`."""
        entries = self.geometry.entries if self.geometry else range(0)
        width = max(PIECE // (self.replica_count * numbers), 1)
        for start in range(0, len(entries), width):
            piece = entries[start : start + width]
            yield piece, slice(start, start + len(piece))

    def pieces_of(self, array: StateArray) -> Iterator[tuple[tuple[slice, ...], tuple[slice, ...]]]:
        """Yield this rank's part of an array in pieces: their place among a replica's values, and their index here."""
        vectors, everything = array.all_vectors, slice(None)
        if array.per_rotor:
            for rotors, columns in self.pieces(array.size(1)):
                yield (*vectors, span(rotors), *array.whole_rows), (everything, *vectors, columns)
        elif array.per_edge:
            for entries, columns in self.edge_pieces(max(array.vectors, 1)):
                yield (*vectors, span(entries)), (everything, *vectors, columns)
        else:
            yield (*vectors, *array.whole_rows), (everything,)

    def begin(self, step: int) -> None:
        """Get ready to go on from `step`, once the arrays have been filled."""
        self.job.clock.step, steps = step, self.arrays["step"]
        self._stop_steps[:] = np.where(steps < 0, ~steps, math.inf)
        if self.geometry:
            self._check(self.geometry.share_past(self.job))
        self.enter_leg(self.point.schedule.leg_at(step))
        self.compute_fields()

    def sum_r_from(self, step: int) -> None:
        """Add r to `r_sums` after every step from this one on."""
        self.job.clock.measure_from = step
        self.job.fields.stepping_orders = max(self.job.fields.stepping_orders, 1)

    def compute_fields(self) -> None:
        """Compute the fields again, after a change of the phases or of the geometry."""
        self._check(self._sums["compute_fields"](self.job))

    def remember(self, step: int) -> None:
        """Keep the present state as the sample of an earlier step.

        A field that has delayed terms may not be finite before the past is there. No past is kept of such a field, and
        `begin` reports any other fault, so only a failure of MPI counts here.
        """
        if (status := self._sums["compute_fields"](self.job)) == MPI_FAILED:
            self._check(status)
        self._stepping["keep_sample"](self.job, step)

    def advance(self, stop: int) -> Array:
        """Take steps up to `stop`, within one leg. Return the records from the present step to just before `stop`."""
        schedule, step = self.point.schedule, self.step
        if (counting := schedule.counting_step(self.stage)) is not None and counting <= step:
            self.job.state.laps = self._memory.buffers["laps"]
            if counting == step:  # A stopped replica is left alone, so that it does not depend on its batch.
                running = self.running[:, np.newaxis]
                np.copyto(self.arrays["first_theta"], self.arrays["theta"], where=running)
                np.copyto(self.arrays["laps"], 0, where=running)
        self._make_room(schedule.frame_at(stop) - schedule.frame_at(step))
        self.step_to(stop)
        return self.last_records

    def step_to(self, stop: int) -> None:
        """Take the steps of `advance`, once there is room for their records."""
        self._check(self._stepping["advance"](self.job, stop))

    def observe(self) -> Array:
        """Return one record of the present state. This also checks that every replica is finite."""
        self._make_room(1)
        self._check(self._stepping["observe"](self.job))
        return self.last_records

    def close_leg(self) -> None:
        """Complete the last step under the present conditions, so that the stored velocities are whole-step ones."""
        layout = self.job.layout
        self._stepping["write_velocities"](self.job, 0, layout.columns, self._memory.buffers["velocity"], layout.pitch)

    def next_leg(self) -> None:
        self.close_leg()
        self.enter_leg(self.leg + 1)
        if self.geometry or self.job.fields.prepare:  # These fields may depend on the parameters.
            self.compute_fields()

    def reschedule(self, point: PointPlan) -> None:
        """Go on with a point that differs only in its legs from the present step on. The last leg must be closed."""
        self.point, self.parts = point, [self.parts[0]._replace(point=point)]
        self.enter_leg(point.schedule.leg_at(self.step))
        if self.geometry or self.job.fields.prepare:  # These fields may depend on the parameters.
            self.compute_fields()

    def enter_leg(self, index: int) -> None:
        """Take up the conditions of a leg, after applying the events that come before it."""
        point, schedule = self.point, self.point.schedule
        self._leg, leg = index, schedule.legs[index]
        for event in point.events[self._events : leg.events]:
            self.conditions.change(event.nodes, self.arrays["omega"])
            if self.geometry and event.lines:
                self.geometry.reweigh(event.lines)
        self._events = leg.events
        self.job.clock.update(leg=index, leg_start=leg.start)
        if point.settings.sweep:
            self.sum_r_from(leg.stage * schedule.stage_steps + schedule.settle_steps)
        parts = [(with_values(part.point.settings, leg.values), part.rows) for part in self.parts]
        self.conditions.impose(self.job, parts)
        if self.geometry:
            self.geometry.retune(parts[0][0], self.job)
        if self._bonds:
            self._bonds.retune(parts[0][0])

    def velocities(self, columns: slice) -> Array:
        """Return the whole-step velocities of one of the `pieces`. This needs no other rank."""
        layout = self.job.layout
        start, stop = (columns.start, columns.stop) if self.lanes == "rotors" else (0, layout.columns)
        out = np.empty((layout.rows, stop - start + PADDING), self.arrays["velocity"].dtype)
        self._stepping["write_velocities"](self.job, start, stop, out, out.shape[1])
        return self._memory.as_replica_rows(out, stop - start).astype(np.float64, order="C")

    def _make_room(self, frames: int) -> None:
        recorder = self.job.recorder
        if frames or recorder.frames or recorder.records is None:
            recorder.update(records=np.empty((self.record.words, frames, self.replica_count)), frames=frames, taken=0)

    def _own_culprit(self) -> str | None:
        """Name a variable, own field or phase formula that is not finite on some rank, if there is one."""
        if not (program := self.point.program) or not (program.variables or program.sources or program.edges):
            return None
        suspects = {f"the variable {each.name}": self.arrays[f"variables/{each.name}"] for each in program.variables}
        for each in program.edges.variables if program.edges else ():
            suspects[f"the edges' variable {each.name}"] = self.arrays[f"edges/{each.name}"]
        suspects |= {"interaction.phase": self.arrays["theta"]} if program.phase else {}
        for field, means in zip(program.own_means, self.job.fields.own_values, strict=True):
            suspects[f"the field {field.name}" + f"_{field.over}" * (field.over != ALL)] = means[: self.replica_count]
        for name, word in program.local_words.items():
            if name in (self.point.settings.fields or ()):  # The others only carry a rotor's value to its edges.
                suspects.setdefault(f"the field {name}", self._memory.local_terms(word))
        found = self.team.allgather({name for name, values in suspects.items() if not np.isfinite(values).all()})
        return next((name for name in suspects if any(name in each for each in found)), None)

    def _check(self, status: int) -> None:
        """Raise the error that an entry point's status stands for, if any."""
        if status == OK:
            return
        dt, self.job.sums.own[:] = self.point.schedule.dt, 0
        if self.geometry and self.geometry.failure:
            raise self.geometry.failure
        if status == MPI_FAILED:
            raise RunError("an exchange over MPI failed. Check the network and the other ranks, then use --resume")
        if culprit := self._own_culprit():
            raise NotFinite(
                f"{culprit} is no longer finite at t = {self.step * dt:g}. Look in the formulas for a division by zero "
                "or the logarithm or root of a negative number, and for growth without bound. If there is none, use a "
                f"smaller integrator.dt than {dt:g}"
            )
        if status == TORQUE_NOT_FINITE:
            subject = "the torque" + " or a formula of the edges" * bool(self.job.edges)
            raise NotFinite(
                f"{subject} is no longer finite at t = {self.step * dt:g}. Look in it for a division by zero, "
                "the logarithm, root or power of a negative number, or an overflow"
            )
        raise NotFinite(
            f"the state is no longer finite at t = {self.step * dt:g}: velocities have grown without bound. "
            f"Use a smaller integrator.dt than {dt:g}, and check the model and the input files"
        )
