"""Short runs of several small points of a scan, stepped as the replicas of one system. The bits are the same.

Setting up a system takes several times as long as such a run.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from mpisync.kernels.job import OWN_FACTORS, OWN_WORDS, new_job
from mpisync.machine.parallel import Team
from mpisync.model.torque import parameter_values
from mpisync.simulation.conditions import Conditions
from mpisync.simulation.point import PointPlan
from mpisync.simulation.system import Part, System
from mpisync.simulation.tables import Tables


def stack_form(point: PointPlan) -> Hashable | None:
    """Points of one scan that agree in this can be stacked. None for a point that must run alone."""
    schedule, settings = point.schedule, point.settings
    if point.is_local or point.weights or point.can_be_packed or settings.sweep or settings.events:
        return None
    model = schedule.legs[0].model
    steps = schedule.dt, schedule.steps, schedule.record_stride, schedule.snapshot_stride
    return point.n, point.scheme, point.program, schedule.contents, steps, model.temperature * model.friction > 0


class Stack(System):
    """On one rank, from the first step. Its `point` is the first of them, and its `replicas` only count the rows."""

    def __init__(self, runs: Sequence[tuple[PointPlan, range]], tables: Tables) -> None:
        parts, own, self._others, row = [], [], [], 0
        job = new_job()
        for point, replicas in runs:
            conditions = Conditions(point, tables, range(point.n), job)
            conditions.impose(point.settings, parameter_values(point.settings) if point.program else {})
            words = point.noise_seed, replicas.start - row, job["opening"], job["running"], job["torque"]["parameters"]
            factors = job["coupling"], job["mobility"], job["drive"]
            own += [(tuple(map(int, words)), tuple(map(float, factors)))] * len(replicas)  # type: ignore[arg-type]
            self._others.append(conditions)  # which own the buffers at those addresses
            parts.append(Part(point, replicas, slice(row, row := row + len(replicas))))
        super().__init__(runs[0][0], range(row), Team(), tables=tables)
        self.parts, self._own = parts, np.array(own, [("words", "i8", OWN_WORDS), ("factors", "f8", OWN_FACTORS)])
        self._set(own=self._own.ctypes.data)
