"""How many trials each rank gets in one round. No choice made here changes a result."""

import math

import numpy as np
from numpy.typing import NDArray

from mpisync.rare.aim import aim_of
from mpisync.rare.trials import Course
from mpisync.simulation.point import PointPlan

BATCH_ROTORS = 3 * 2**17  # on one rank in one round: enough to hide Python's overhead, and few enough for the caches
# A round's trials travel in one scatter and one gather. MPI-3 counts their bytes in a 32-bit integer, so it refuses
# 2 GiB. Half of that is left for what pickling adds.
ROUND_BYTES = 2**30
BOOKKEEPING_WORDS = 4  # a trial's clock, fate, number of checks and weight


def trial_bytes(point: PointPlan, course: Course) -> int:
    """Return the most that one trial can add to a message, which is when it runs for as long as it may."""
    features = aim_of(point).features
    state = 8 * (point.n * len(point.schedule.contents.states) + features + BOOKKEEPING_WORDS)
    each_check = 4 + (8 * features if course.watched else 0)  # the progress in single precision, and perhaps the rest
    return state + (course.most + 1) * each_check


def next_round(trials_left: int, ranks: int, n: int, bytes_per_trial: int) -> NDArray[np.intp]:
    """Return the number of trials for each rank. The rounds are made about equal, and any idle ranks come last."""
    most = min(max(BATCH_ROTORS // n, 1) * ranks, max(ROUND_BYTES // bytes_per_trial, 1))
    rounds = math.ceil(trials_left / most)
    each, extra = divmod(math.ceil(trials_left / rounds), ranks)
    return each + (np.arange(ranks) < extra)
