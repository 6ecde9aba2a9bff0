"""Whether a slice is faster lean, found by trying the other way for a step now and then.

That depends on the shared cache and on who else uses it, and may change within a run. The bits are the same either way.
"""

from typing import Any

import numpy as np

from mpisync.kernels.job import TILE
from mpisync.kernels.memory import call_c
from mpisync.kernels.simd import Record, compiled, inlined
from mpisync.kernels.tiles import is_running, take_trigonometry, tile_of

# Steps between trials. One that is lost costs about half a step, so they grow rarer.
SHORTEST_REST, LONGEST_REST = 8, 128
# Once no more than one in so many replicas runs, they fit in the cache, and a change would cost more than their steps.
FEW = 8


@inlined
def clock(job: Record, k: int) -> int:
    """It stands still in the first substep, whose noise and records take a varying time."""
    return call_c(job.trials.clock, (0,), np.int64) if job.trials.clock and k else 0


@compiled
def review_step(job: Record, real: Any) -> None:
    trials = job.trials
    if trials.trying:
        lost = trials.ticks >= trials.usual_ticks
        if lost:
            change_way(job, real)
        trials.rest = min(max(4 * trials.rest if lost else 0, SHORTEST_REST), LONGEST_REST)
        trials.trying, trials.due = 0, job.step + trials.rest
    elif job.step >= trials.due:
        if FEW * running_replicas(job) > job.replicas:
            change_way(job, real)
            trials.trying, trials.usual_ticks = 1, trials.ticks
        else:
            if job.lean:
                change_way(job, real)
            trials.due = job.step + LONGEST_REST
    trials.ticks = 0


@inlined
def running_replicas(job: Record) -> int:
    count = 0
    for replica in range(job.replicas):
        count += is_running(job, replica)
    return count


@compiled
def change_way(job: Record, real: Any) -> None:
    """Also for replicas that have stopped, whose last velocities may be worked out from their torques."""
    job.lean = not job.lean
    for replica in range(0 if job.lean else job.replicas):
        for start in range(0, job.count, TILE):
            take_trigonometry(tile_of(job, replica, start, real), min(TILE, job.count - start), job.geometry.lag)
