"""One batch of replicas carried through its schedule, and everything that it has to write on the way."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.driver.files import Table
from mpisync.driver.plan import PointPlan
from mpisync.kernels.job import RECORD_WORDS
from mpisync.machine.parallel import Team
from mpisync.simulation.draws import draw_frequencies, draw_phases, draw_velocities
from mpisync.simulation.observables import observables
from mpisync.simulation.system import System
from mpisync.storage.checkpoint import Batch, Saved
from mpisync.storage.layout import PIECE, series_names, state_names
from mpisync.storage.slabs import Slab, read_slab, span


@dataclass
class Outbox:
    """What this rank has for the result. Flags vouch for the rest, so they are written last."""

    data: list[Slab] = field(default_factory=list)
    flags: list[Slab] = field(default_factory=list)
    state: Iterator[Slab] | None = None  # made piece by piece from live arrays, which must wait for it
    numbers: int = 0

    def add(self, slab: Slab) -> None:
        self.data.append(slab)
        self.numbers += slab.values.size + 64  # with the cost of the object itself


class Trajectory:
    """Every rank of the team makes the same calls. Time series and flags come from its leader."""

    def __init__(self, point: PointPlan, batch: Batch, team: Team, tables: dict[str, Table], in_place: bool) -> None:
        self.point, self.batch, self.system = point, batch, System(point, batch.replicas, team)
        self.finished = False
        self._leads, self._rows = team.leads, span(batch.replicas)
        self._in_place = in_place or point.n * len(batch.replicas) > PIECE
        self._records: list[NDArray[np.float64]] = []
        self._snapshot_step = -1
        self._fill(tables)
        self._first_frame = point.schedule.frame_at(self.system.step)

    def proceed(self, steps: int, outbox: Outbox) -> int:
        """Do what is due now, or else take up to `steps` steps. Returns how many were taken."""
        system, schedule = self.system, self.point.schedule
        start, stride = system.step, schedule.snapshot_stride
        if stride and start % stride == 0 and start != self._snapshot_step and system.running.any():
            self._take_snapshot(start // stride, outbox)
        elif start == schedule.steps or not system.running.any():
            self._finish(outbox)
        else:
            stage_end = (system.stage + 1) * schedule.stage_steps
            most_frames = max(PIECE // RECORD_WORDS // len(self.batch.replicas), 1)
            stops = [start + steps, stage_end, start + most_frames * schedule.record_stride]
            try:
                system.advance(min(*stops, start - start % stride + stride if stride else stage_end))
            finally:  # the way to a failure shows its cause
                self._records.append(system.last_records)
            if self.point.settings.sweep and system.step == stage_end:
                self._end_stage(outbox)
            if sum(map(len, self._records)) >= most_frames:
                self.post_records(outbox)
        return system.step - start

    def post_records(self, outbox: Outbox) -> None:
        records, self._records = self._records, []
        frames = slice(self._first_frame, self._first_frame + sum(map(len, records)))
        self._first_frame = frames.stop
        if self._leads and frames.stop > frames.start:
            series = observables(np.concatenate(records), self.point.schedule.models[self.system.stage])
            for name in series_names(self.point.schedule):
                outbox.add(self._slab(name, (frames, self._rows), series[name]))

    def raw_state(self, prefix: str, rows: slice) -> Iterator[Slab]:
        """The integrator's own variables, from which it continues exactly."""
        system = self.system
        for rotors, columns in system.pieces():
            for name in state_names(self.point.schedule):
                yield Slab(prefix + name, (rows, span(rotors)), system.arrays[name][:, columns].copy())
        if self._leads:
            yield Slab(prefix + "step", (rows,), system.steps.copy())

    def _fill(self, tables: dict[str, Table]) -> None:
        system, saved = self.system, self.batch.saved
        settings, replicas, model = self.point.settings, self.batch.replicas, self.point.schedule.models[0]
        for rotors, columns in system.pieces():
            given = {
                name: table.read(replicas, rotors) for name, table in tables.items() if name == "omega" or not saved
            }
            omega = given["omega"] if "omega" in given else draw_frequencies(settings, replicas, rotors)
            if saved:
                state = {name: self._saved(saved, name, rotors) for name in state_names(self.point.schedule)}
            elif "theta" in given:
                turns = given["theta"] / math.tau
                state = {"theta": turns - np.rint(turns), "velocity": given.get("velocity", np.zeros(1))}
            else:
                state = {"theta": draw_phases(settings, model, replicas, rotors)}
                if not model.overdamped:
                    state["velocity"] = draw_velocities(settings, model, replicas, rotors, omega)
            with np.errstate(over="ignore"):  # too large for single precision: reported as a state that is not finite
                for name, values in (state | {"omega": omega}).items():
                    system.arrays[name][:, columns] = values
        if saved:
            system.steps[:] = self._saved(saved, "step")
            if settings.sweep:
                system.r_sums[:] = self._saved(saved, "r_sum")
        system.begin(saved.step if saved else 0)

    def _saved(self, saved: Saved, name: str, *rotors: range) -> NDArray[Any]:
        return read_slab(saved.path, saved.prefix + name, saved.rows(self.batch.replicas), *rotors)

    def _end_stage(self, outbox: Outbox) -> None:
        system, schedule = self.system, self.point.schedule
        if self._leads:
            means = system.r_sums / (schedule.stage_steps - schedule.settle_steps)
            outbox.add(self._slab("sweep/r", (slice(system.stage, system.stage + 1), self._rows), means[np.newaxis]))
        if system.step < schedule.steps:
            self.post_records(outbox)
            system.next_stage()

    def _take_snapshot(self, index: int, outbox: Outbox) -> None:
        self._snapshot_step, running = self.system.step, self.system.running
        place = (slice(index, index + 1), self._rows)
        slabs = (
            self._slab(f"snapshots/{name}", (*place, rotors), np.where(running[:, np.newaxis], values, 0)[np.newaxis])
            for name, rotors, values in self._state(state_names(self.point.schedule))
        )
        self._post_state(slabs, self._slab("snapshots/written", place, running[np.newaxis].astype("i1")), outbox)

    def _finish(self, outbox: Outbox) -> None:
        system, schedule = self.system, self.point.schedule
        if not system.running.all():
            system.check_finite()
        if system.running.any():
            self._records.append(system.observe())
        self.post_records(outbox)
        if self._leads and self.point.settings.run.stop_above is not None:
            times = np.where(system.running, np.nan, schedule.time_of(~system.steps))
            outbox.add(self._slab("passage_time", (self._rows,), times))
        self._post_state(self._final_state(), self._slab("finished", (self._rows,), np.ones_like(system.steps)), outbox)
        self.finished = True

    def _final_state(self) -> Iterator[Slab]:
        for name, rotors, values in self._state([*state_names(self.point.schedule), "omega"]):
            yield self._slab(f"final/{name}", (self._rows, rotors), values)
        if self.point.settings.sweep is None:
            yield from self.raw_state(self.point.prefix + "restart/", self._rows)

    def _state(self, names: list[str]) -> Iterator[tuple[str, slice, NDArray[np.float64]]]:
        for rotors, columns in self.system.pieces():
            for name in names:
                if name == "velocity":
                    values = self.system.velocities(columns)
                else:
                    values = self.system.arrays[name][:, columns].astype(np.float64)
                yield name, span(rotors), values * math.tau if name == "theta" else values

    def _post_state(self, slabs: Iterator[Slab], flag: Slab, outbox: Outbox) -> None:
        if self._in_place:
            outbox.state = slabs
        else:
            for slab in slabs:
                outbox.add(slab)
        if self._leads:
            outbox.flags.append(flag)

    def _slab(self, name: str, index: tuple[slice, ...], values: NDArray[Any]) -> Slab:
        return Slab(self.point.prefix + name, index, values)
