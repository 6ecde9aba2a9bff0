"""The structure factor of a lattice, from a Fourier transform of e^{iθ} at each record that is averaged."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from mpisync.model.contents import POWER_SUM
from mpisync.model.equation import Array
from mpisync.model.lattice import lattice_of
from mpisync.simulation.geometries.grid import Grid
from mpisync.simulation.geometries.transfer import SiteRun, regrouping
from mpisync.simulation.geometries.transform import Block, Transform, run_compiled
from mpisync.simulation.point import PointPlan
from mpisync.simulation.system import System
from mpisync.storage.datasets import state_dtype
from mpisync.storage.slabs import boxes


def transform_bytes(point: PointPlan, ranks: int, replicas: int) -> int:
    """Return the working memory of the transform on one rank. The replicas take turns in it."""
    if "structure_factor" not in point.settings.output.asked:
        return 0
    grid = Grid.unpadded(lattice_of(point.settings))
    return state_dtype(point.settings).itemsize * grid.largest_share(ranks) * (4 if ranks == 1 else 8)


class StructureFactor:
    """The sum over the records of |Σⱼ e^{iθⱼ − ik·xⱼ}|².

    The wave vectors are numbered as the sites are, and each rank keeps those of its slice. So the sum is an array of
    the state like any other, and checkpoints carry it.
    """

    def __init__(self, system: System) -> None:
        self._system, point, team = system, system.point, system.team
        grid, real = Grid.unpadded(lattice_of(point.settings)), state_dtype(point.settings)
        self._compiled = partial(run_compiled, point.settings.integrator.precision, system.job)
        self._transform = transform = Transform(grid, grid.rows, team, real, self._compiled)
        assert system.geometry is not None
        slices, waves = ([SiteRun(part, 0) for part in each] for each in (system.geometry.slices, transform.waves))
        rows = [SiteRun(range(part.start * grid.columns, part.stop * grid.columns), 0) for part in transform.rows]
        # These two rows first receive the cosines and sines. Then one sends the power, and the other receives it.
        self._buffers = np.zeros((2, max(len(each[team.rank].sites) for each in (slices, rows, waves))), real)
        self._arrivals = [
            regrouping(team, slices, [[run] for run in rows], list(zip(phasors, self._buffers, strict=True)))
            for phasors in zip(*system.phasors, strict=True)
        ]
        self._departure = regrouping(team, waves, [[run] for run in slices], [(self._buffers[0], self._buffers[1])])

    def next_step(self) -> int:
        """Return the step of the next record that is averaged within this stage, or of one beyond it."""
        schedule, step = self._system.point.schedule, self._system.step
        frames = schedule.averaged_frames(self._system.stage)
        return max(schedule.frame_at(step + 1), frames.start) * schedule.record_stride

    def add_if_due(self) -> None:
        """Add the present state if it is that of a record which is averaged. All ranks call this together."""
        system, schedule = self._system, self._system.point.schedule
        frame, frames = schedule.frame_at(system.step), schedule.averaged_frames(system.stage)
        if frame in frames and (system.step % schedule.record_stride == 0 or system.step == schedule.steps):
            if frame == frames.start:
                system.arrays[POWER_SUM][:] = 0
            self.add()

    def add(self) -> None:
        """Add the present state of each running replica to the sum. All ranks call this together."""
        for replica in np.flatnonzero(self._system.running).tolist():
            self._add_replica(replica)

    def means(self, stage: int) -> Iterator[tuple[tuple[slice, ...], Array]]:
        """Yield this rank's part of a stage's result in pieces, each with its place among the wave vectors."""
        system, schedule = self._system, self._system.point.schedule
        frames, shape = schedule.averaged_frames(stage), lattice_of(system.point.settings).shape
        ends = np.where(system.running, frames.stop, -(-system.steps_reached // schedule.record_stride))
        divisors = np.where(ends > frames.start, ends - frames.start, np.nan)[:, np.newaxis] * system.point.n
        for waves, columns in system.pieces():
            values = system.arrays[POWER_SUM][:, columns] / divisors
            for place in boxes(waves, shape):
                sides = [part.stop - part.start for part in place]
                box, values = np.split(values, [math.prod(sides)], axis=1)
                yield place, box.reshape(-1, *sides)

    def _add_replica(self, replica: int) -> None:
        self._compiled("transfer", self._arrivals[replica])
        done = 0
        for block in self._transform.spectrum(self._load):
            power = self._buffers[0, done : done + block.size].reshape(block.shape)
            np.add(np.square(block.real), np.square(block.imag), out=power)
            done += block.size
        self._compiled("transfer", self._departure)
        self._system.arrays[POWER_SUM][replica] += self._buffers[1, : len(self._system.rotors)]

    def _load(self, index: int, block: Block) -> None:
        rows = self._transform.row_ranges
        start = (rows[index].start - rows[0].start) * block[0].size
        block.real, block.imag = self._buffers[:, start : start + block.size].reshape(2, *block.shape)
