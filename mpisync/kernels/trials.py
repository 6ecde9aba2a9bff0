"""Whether a slice is faster lean, found by trying the other way for a step now and then.

That depends on the shared cache and on who else uses it, and may change within a run. The bits are the same either way.
"""

from typing import Any

import numpy as np

from mpisync.kernels.job import TILE
from mpisync.kernels.memory import call_c
from mpisync.kernels.simd import Record, compiled, inlined
from mpisync.kernels.tiles import take_trigonometry, tile_of

# Steps between trials. One that is lost costs about half a step, so they grow rarer.
SHORTEST_REST, LONGEST_REST = 8, 128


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
        change_way(job, real)
        trials.trying, trials.usual_ticks = 1, trials.ticks
    trials.ticks = 0


@compiled
def change_way(job: Record, real: Any) -> None:
    job.lean = not job.lean
    for replica in range(0 if job.lean else job.replicas):
        for start in range(0, job.count, TILE):
            take_trigonometry(tile_of(job, replica, start, real), min(TILE, job.count - start), job.geometry.lag)
