"""The reading of a run's structure factor, in boxes of bounded size."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mpisync.analysis import runs
from mpisync.analysis.estimators.spatial import Indices, SpatialSums
from mpisync.analysis.runs import Run
from mpisync.model.lattice import lattice_of


def read_structure(run: Run, stage: int | None = None) -> tuple[SpatialSums, Indices]:
    """Return the sums over the structure factor of a run or of a stage, and the replicas that have one."""
    lattice = lattice_of(run.settings)
    sums, long_axes = SpatialSums(lattice.sides, run.replicas), np.flatnonzero(np.array(lattice.shape) > 1) + 1
    is_read = np.zeros(run.replicas, bool)
    for point, offset, replicas in run.written_replicas(stage):
        is_read[offset + replicas.start : offset + replicas.stop] = True
        for index in _boxes((replicas, *map(range, lattice.shape))):
            if stage is None:
                box = point.read("structure_factor", index)
            else:
                box = point.read("sweep/structure_factor", (stage, *index))
            box = box.astype(float, copy=False).reshape(len(box), *(box.shape[axis] for axis in long_axes))
            sums.add(offset + index[0].start, tuple(index[axis].start for axis in long_axes), box)
    return sums, np.flatnonzero(is_read & np.isfinite(sums.wrapped).all(axis=1))


def _boxes(ranges: tuple[range, ...]) -> Iterator[tuple[slice, ...]]:
    """Cut an array into boxes of at most `PIECE` numbers, each of which lies in one stretch of the file."""
    cuts = []
    for axis, whole in enumerate(ranges):
        length = max(1, runs.PIECE // math.prod(map(len, ranges[axis + 1 :])))
        cuts.append([slice(start, min(start + length, whole.stop)) for start in whole[::length]])
    return itertools.product(*cuts)
