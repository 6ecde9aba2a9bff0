"""One batch of replicas carried through its schedule, and everything that it has to write on the way."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.model.contents import TRIP_TIMES, has_trips
from mpisync.model.equation import Model
from mpisync.simulation.disturbances import give_noise, kick, replayed_trial, switch_lines
from mpisync.simulation.filling import fill_frequencies, fill_initial_state, fill_saved_state
from mpisync.simulation.lyapunov import SystemWithTangents
from mpisync.simulation.pairs import PairSums
from mpisync.simulation.states import mean_frequencies, state_values
from mpisync.simulation.structure_factor import StructureFactor
from mpisync.simulation.system import System
from mpisync.simulation.tables import Tables
from mpisync.storage.checkpoint import Saved
from mpisync.storage.datasets import has_restart
from mpisync.storage.layout import PIECE
from mpisync.storage.slabs import Slab, span


@dataclass
class Outbox:
    """The data and flags that this rank has yet to write. The flags vouch for the data, so they are written last."""

    data: list[Slab] = field(default_factory=list)
    flags: list[Slab] = field(default_factory=list)
    # This iterator reads the live arrays, so the system must not step until it has been written.
    state: Iterator[Slab] | None = None
    numbers: int = 0

    def add(self, slabs: Iterable[Slab]) -> None:
        for slab in slabs:
            self.data.append(slab)
            self.numbers += slab.values.size + 64  # The object itself costs about as much as 64 numbers.

    def take_over(self, other: "Outbox") -> None:
        """Append another outbox's writes. It must hold no `state`, which cannot be queued."""
        self.data += other.data
        self.flags += other.flags
        self.numbers += other.numbers


class Trajectory:
    """A system on its way through the schedule. All ranks make the same calls, and the leader posts the series."""

    def __init__(self, system: System, saved: Saved | None, leads: bool, tables: Tables, in_place: bool) -> None:
        """Fill the system, from `saved` if given. With `in_place`, states are written from its live arrays."""
        self.point, self.system = system.point, system
        self.finished = False
        self._leads, self._in_place = leads, in_place
        self._records: list[NDArray[np.float64]] = []
        self._snapshot_step = -1
        if saved:
            fill_frequencies(system, tables)
            fill_saved_state(system, saved)
        else:
            fill_initial_state(system, tables)
        self._replayed = replayed_trial(self.point)
        if self._replayed is not None:
            give_noise(system, self.point, self._replayed)
            if not saved:
                kick(system, self.point, range(self._replayed[0], self._replayed[0] + 1))
        system.begin(saved.step if saved else 0)
        self._switch_lines()
        self._first_frame = self.point.schedule.frame_at(system.step)
        self._pairs = PairSums(system, tables) if self.point.settings.pairs else None
        self._structure = StructureFactor(system) if "structure_factor" in self.point.settings.output.asked else None

    def proceed(self, steps: int, outbox: Outbox) -> int:
        """Do what is due now, or else take up to `steps` steps. Return how many were taken."""
        system, schedule = self.system, self.point.schedule
        start, stride = system.step, schedule.snapshot_stride
        if stride and start % stride == 0 and start != self._snapshot_step and system.running.any():
            self._take_snapshot(start // stride, outbox)
        elif start == schedule.steps or not system.running.any():
            self._finish(outbox)
        else:
            leg_end, counting = schedule.leg_end(system.leg), schedule.counting_step(system.stage) or 0
            most_frames = max(2 * PIECE // system.record.words // system.replica_count, 1)
            stops = [start + steps, leg_end, start + most_frames * schedule.record_stride]
            stops += [counting] * (start < counting) + ([start - start % stride + stride] if stride else [])
            if self._structure:
                self._structure.add_if_due()
                stops.append(self._structure.next_step())
            try:
                system.advance(min(stops))
            finally:  # The records before a failure may show its cause.
                self._records.append(system.last_records)
            if self._pairs:
                self._pairs.add(system.last_records, schedule.frame_at(start))
            if self._structure and system.step == schedule.steps:
                # Any state that is saved at the end then includes the last record, so none can add it a second time.
                self._structure.add_if_due()
            if system.step == leg_end:
                self._end_leg(outbox)
            if self._frames_held() >= most_frames:
                self.post_records(outbox)
        return system.step - start

    def post_records(self, outbox: Outbox) -> None:
        held, schedule = self._frames_held(), self.point.schedule
        records, self._records = [each for each in self._records if each.size], []
        frames = slice(self._first_frame, self._first_frame + held)
        self._first_frame = frames.stop
        if self._leads and frames.stop > frames.start:
            joined = records[0] if len(records) == 1 else np.concatenate(records, axis=1)
            series = self.system.record.series(joined, schedule.frame_steps(frames.start, frames.stop), self._models())
            for name in schedule.contents.recorded:
                probes = (slice(0, schedule.contents.probes),) * (series[name].ndim - 2)
                outbox.add(self._slabs(name, series[name], (frames,), probes))

    def saved_state(self) -> Iterator[tuple[str, tuple[slice, ...], NDArray[Any]]]:
        """Yield the arrays from which the system continues exactly, in pieces, each with its rotors if it has any."""
        system = self.system
        system.store_steps()
        for array in self.point.schedule.contents.saved:
            if array.per_rotor or array.per_edge or self._leads:
                for place, part in system.pieces_of(array):
                    yield array.name, place, system.arrays[array.name][part].copy()

    def _frames_held(self) -> int:
        return sum(records.shape[1] for records in self._records)

    def _models(self) -> list[Model]:
        parts, leg = self.system.parts, self.system.leg
        rows = [1] if len(parts) == 1 else [len(part.replicas) for part in parts]
        return [
            part.point.schedule.legs[leg].model for part, count in zip(parts, rows, strict=True) for _ in range(count)
        ]

    def _end_leg(self, outbox: Outbox) -> None:
        system, schedule, stage = self.system, self.point.schedule, self.system.stage
        if self.point.settings.sweep and system.step == (stage + 1) * schedule.stage_steps:
            if self._leads:
                means = system.r_sums / (schedule.stage_steps - schedule.settle_steps)
                outbox.add(self._slabs("sweep/r", means[np.newaxis], (slice(stage, stage + 1),)))
            system.r_sums[:] = 0
            self._post_exponents(outbox, stage)
            if self._structure or schedule.counts_each_stage:
                self._post_state(self._stage_means(stage), [], outbox)
        if system.leg + 1 < len(schedule.legs):
            self.post_records(outbox)
            system.next_leg()
            self._switch_lines()

    def _stage_means(self, stage: int) -> Iterator[Slab]:
        """Yield the means over a sweep's stage that have a number for each rotor or wave vector."""
        before = (slice(stage, stage + 1),)
        for place, values in self._structure.means(stage) if self._structure else ():
            yield from self._slabs("sweep/structure_factor", values[np.newaxis], before, place)
        for rotors, columns in self.system.pieces() if self.point.schedule.counts_each_stage else ():
            values = mean_frequencies(self.system, columns, stage)
            yield from self._slabs("sweep/mean_frequency", values[np.newaxis], before, (span(rotors),))

    def _post_exponents(self, outbox: Outbox, stage: int | None = None) -> None:
        datasets = self.system.exponents() if isinstance(self.system, SystemWithTangents) else {}
        for name, values in datasets.items() if self._leads else ():
            *before, _, after = (slice(0, length) for length in values.shape)
            if stage is not None:
                values, before = values[np.newaxis], [slice(stage, stage + 1), *before]
            outbox.add(self._slabs(name, values, tuple(before), (after,)))

    def _switch_lines(self) -> None:
        if self._replayed is not None:
            switch_lines(self.system, self.point, self._replayed)

    def _take_snapshot(self, index: int, outbox: Outbox) -> None:
        self._snapshot_step, running = self.system.step, self.system.running
        place = (slice(index, index + 1),)
        slabs = chain.from_iterable(
            self._slabs(f"snapshots/{name}", np.where(running, values.T, 0).T[np.newaxis], place, rotors)
            for name, rotors, values in self._state(self.point.schedule.contents.states)
        )
        self._post_state(slabs, self._slabs("snapshots/written", running[np.newaxis].astype("i1"), place), outbox)

    def _finish(self, outbox: Outbox) -> None:
        system, schedule = self.system, self.point.schedule
        last = system.observe()
        if system.running.any():
            self._records.append(last)
        self.post_records(outbox)
        if self._structure and len(schedule.averaged_frames(0)) == 1:  # The run may have taken no step to get here.
            self._structure.add_if_due()
        if not self.point.settings.sweep:
            self._post_exponents(outbox)
        # A batch that stops early passes through the remaining legs, so that its result is the same as if one of its
        # replicas had run on.
        while system.leg + 1 < len(schedule.legs):
            system.next_leg()
        if self._leads and self.point.settings.run.stop_above is not None:
            times = np.where(system.running, np.nan, schedule.time_of(system.steps_reached))
            outbox.add(self._slabs("passage_time", times))
        self._post_state(self._final_state(last), self._slabs("finished", np.ones(system.replica_count, "i1")), outbox)
        self.finished = True

    def _final_state(self, last_record: NDArray[np.float64]) -> Iterator[Slab]:
        for name, rotors, values in self._state(self.point.schedule.contents.finals):
            yield from self._slabs(f"final/{name}", values, after=rotors)
        for name, entries, values in self._state([TRIP_TIMES] * has_trips(self.point.settings)):
            yield from self._slabs(name, values, after=entries)
        if self._structure and not self.point.settings.sweep:
            for place, values in self._structure.means(0):
                yield from self._slabs("structure_factor", values, after=place)
        if has_restart(self.point.settings, self.point.schedule):
            for name, place, values in self.saved_state():
                yield from self._slabs(f"restart/{name}", values, after=place)
        if self._pairs:
            # A lengthened run takes its own records from the old end on, so /restart must not include this one.
            self._pairs.add(last_record, self.point.schedule.frames - 1)
            for name, place, values in self._pairs.matrices():
                yield from self._slabs(name, values, after=place)

    def _state(self, names: Sequence[str]) -> Iterator[tuple[str, tuple[slice, ...], NDArray[np.float64]]]:
        """Yield arrays as users read them, in pieces, each with its rotors or entries if it has any."""
        shared, of_edges = self.point.schedule.contents.shared, self.point.schedule.contents.of_edges
        for rotors, columns in self.system.pieces():
            for name in (name for name in names if name not in shared | of_edges):
                yield name, (span(rotors),), state_values(self.system, name, columns)
        for name in (name for name in names if name in of_edges):
            for entries, columns in self.system.edge_pieces():
                yield name, (span(entries),), self.system.arrays[name][:, columns].astype("f8", "C")
        for name in (name for name in names if name in shared and self._leads):
            yield name, (), self.system.arrays[name].copy()

    def _post_state(self, slabs: Iterator[Slab], flags: list[Slab], outbox: Outbox) -> None:
        if self._in_place:
            outbox.state = slabs
        else:
            outbox.add(slabs)
        if self._leads:
            outbox.flags += flags

    def _slabs(
        self, name: str, values: NDArray[Any], before: tuple[slice, ...] = (), after: tuple[slice, ...] = ()
    ) -> list[Slab]:
        """Return a slab for each part. `before` and `after` give its place on the axes around the replicas' axis."""
        whole = (slice(None),) * len(before)
        return [
            Slab(point.prefix + name, (*before, span(replicas), *after), values[(*whole, rows)])
            for point, replicas, rows in self.system.parts
        ]
