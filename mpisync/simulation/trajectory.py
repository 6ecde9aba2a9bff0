"""One batch of replicas carried through its schedule, and everything that it has to write on the way."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.machine.parallel import Team
from mpisync.simulation.filling import fill_frequencies, fill_initial_state, fill_saved_state
from mpisync.simulation.observables import observables
from mpisync.simulation.point import PointPlan
from mpisync.simulation.states import state_values
from mpisync.simulation.system import System
from mpisync.simulation.tables import Tables
from mpisync.storage.checkpoint import Batch
from mpisync.storage.layout import PIECE, final_names, has_restart
from mpisync.storage.slabs import Slab, span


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

    def __init__(self, point: PointPlan, batch: Batch, team: Team, tables: Tables, in_place: bool) -> None:
        self.point, self.batch, self.system = point, batch, System(point, batch.replicas, team, tables=tables)
        self.finished = False
        self._leads, self._rows = team.leads, span(batch.replicas)
        self._in_place = in_place or point.n * len(batch.replicas) > PIECE
        self._records: list[NDArray[np.float64]] = []
        self._snapshot_step = -1
        if batch.saved:
            fill_frequencies(self.system, tables)
            fill_saved_state(self.system, batch.saved)
        else:
            fill_initial_state(self.system, tables)
        self.system.begin(batch.saved.step if batch.saved else 0)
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
            leg_end, counting = schedule.leg_end(system.leg), schedule.mean_frequency_step or 0
            most_frames = max(PIECE // system.record_words // len(self.batch.replicas), 1)
            stops = [start + steps, leg_end, start + most_frames * schedule.record_stride]
            stops += [counting] * (start < counting) + ([start - start % stride + stride] if stride else [])
            try:
                system.advance(min(stops))
            finally:  # the way to a failure shows its cause
                self._records.append(system.last_records)
            if system.step == leg_end:
                self._end_leg(outbox)
            if sum(map(len, self._records)) >= most_frames:
                self.post_records(outbox)
        return system.step - start

    def post_records(self, outbox: Outbox) -> None:
        records, self._records, schedule = self._records, [], self.point.schedule
        frames = slice(self._first_frame, self._first_frame + sum(map(len, records)))
        self._first_frame = frames.stop
        if self._leads and frames.stop > frames.start:
            steps, model = schedule.frame_steps(frames.start, frames.stop), schedule.legs[self.system.leg].model
            series = observables(np.concatenate(records), steps, self.point, model)
            for name in schedule.contents.recorded:
                place = (frames, self._rows, slice(0, schedule.contents.probes))
                outbox.add(self._slab(name, place[: series[name].ndim], series[name]))

    def raw_state(self, prefix: str, rows: slice) -> Iterator[Slab]:
        """The integrator's own variables, from which it continues exactly."""
        system = self.system
        for rotors, columns in system.pieces():
            for name in self.point.schedule.contents.carried:
                yield Slab(prefix + name, (rows, span(rotors)), system.arrays[name][:, columns].copy())
        if self._leads:
            yield Slab(prefix + "step", (rows,), system.steps.copy())

    def _end_leg(self, outbox: Outbox) -> None:
        system, schedule = self.system, self.point.schedule
        stage = schedule.legs[system.leg].stage
        if self.point.settings.sweep and system.step == (stage + 1) * schedule.stage_steps:
            if self._leads:
                means = system.r_sums / (schedule.stage_steps - schedule.settle_steps)
                outbox.add(self._slab("sweep/r", (slice(stage, stage + 1), self._rows), means[np.newaxis]))
            system.r_sums[:] = 0
        if system.leg + 1 < len(schedule.legs):
            self.post_records(outbox)
            system.next_leg()

    def _take_snapshot(self, index: int, outbox: Outbox) -> None:
        self._snapshot_step, running = self.system.step, self.system.running
        place = (slice(index, index + 1), self._rows)
        slabs = (
            self._slab(f"snapshots/{name}", (*place, rotors), np.where(running[:, np.newaxis], values, 0)[np.newaxis])
            for name, rotors, values in self._state(self.point.schedule.contents.states)
        )
        self._post_state(slabs, self._slab("snapshots/written", place, running[np.newaxis].astype("i1")), outbox)

    def _finish(self, outbox: Outbox) -> None:
        system, schedule = self.system, self.point.schedule
        if not system.running.all():
            system.check_finite()
        if system.running.any():
            self._records.append(system.observe())
        self.post_records(outbox)
        while system.leg + 1 < len(schedule.legs):  # as if a replica of the same batch had gone on to the end
            system.next_leg()
        if self._leads and self.point.settings.run.stop_above is not None:
            times = np.where(system.running, np.nan, schedule.time_of(~system.steps))
            outbox.add(self._slab("passage_time", (self._rows,), times))
        self._post_state(self._final_state(), self._slab("finished", (self._rows,), np.ones_like(system.steps)), outbox)
        self.finished = True

    def _final_state(self) -> Iterator[Slab]:
        for name, rotors, values in self._state(final_names(self.point.settings, self.point.schedule)):
            yield self._slab(f"final/{name}", (self._rows, rotors), values)
        if has_restart(self.point.settings):
            yield from self.raw_state(self.point.prefix + "restart/", self._rows)

    def _state(self, names: Sequence[str]) -> Iterator[tuple[str, slice, NDArray[np.float64]]]:
        for rotors, columns in self.system.pieces():
            for name in names:
                yield name, span(rotors), state_values(self.system, name, columns)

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
