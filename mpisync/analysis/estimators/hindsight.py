"""What the records before a window say about it.

A short window that happens to lack slow swings looks like a long one, and would get too small an error. The records
before it, under the same parameters, seldom have the same luck. The factors were set by measuring coverage.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import Array, narrow_pass
from mpisync.analysis.estimators.spectrum import Noise, times_forgotten

FEWEST_SEEN = 80  # correlation times, times √replicas. A run of 200 has them
PLENTY = 3  # times that, beyond which luck no longer matters
TRANSIENT = 5  # a stretch with so many times the window's variance is not in the same state


class Stretch(NamedTuple):
    """A window, alone or with some records before it."""

    blocks: Array
    variance: float  # of single records
    records: int


class Hindsight(NamedTuple):
    evidence: float = math.inf  # the correlation times seen, over those that the error of a mean needs
    by_rank: float = math.inf  # the same for the values' ranks, which owe less to one deep dip, or to its absence
    error: float = 0.0  # of one replica's mean over the window
    variance_ratio: float = 1.0  # of the longest steady stretch over the window

    def revised(self, own: Noise, records: int, replicas: int) -> float:
        """The error of a window of that size, or NaN if too little was seen."""
        if not self.evidence >= 1:
            return math.nan
        # A series whose swings cancel has a smaller error than its memory suggests, and not by luck.
        if self.evidence > PLENTY or own.correlation_times > min(1.5 * FEWEST_SEEN, records):
            return own.error
        error = max(0.83 * own.error, 1.1 * min(self.error, 2 * own.error))
        return error * narrow_pass(3.6 * math.log(self.evidence), 0.72 / replicas**0.35)


def look_back(stretches: Iterable[Stretch]) -> Hindsight:
    """The first is the window itself, and each is longer than the last. One that holds a transient gives no error."""
    by_value = by_rank = 0.0
    steady: list[tuple[Stretch, float]] = []
    for stretch in stretches:
        blocks = stretch.blocks
        # Blocks of several records hide the fast part of the variance.
        resolved = float(blocks.var(axis=0).mean() / (stretch.variance or math.inf)) or 1.0
        # Ranks discount a dip, but must not explain away visits to another state.
        ranks = blocks.argsort(axis=0, kind="stable").argsort(axis=0).astype(float)
        seen, ranks_seen = (times_forgotten(each) / resolved for each in (blocks, ranks))
        needed = min(FEWEST_SEEN, 1.37 * stretch.records) / math.sqrt(blocks.shape[1])
        by_value, by_rank = max(by_value, seen / needed), max(by_rank, min(ranks_seen, 1.3 * seen) / needed)
        if by_rank > PLENTY:
            return Hindsight(by_rank, by_rank)
        if not steady or (stretch.variance < TRANSIENT * steady[0][0].variance and not means.drifts(blocks, seen)):
            steady.append((stretch, seen))
    window, longest = steady[0][0], steady[-1][0]
    errors = [math.sqrt(2 * each.variance / seen * each.records / window.records) for each, seen in steady]
    ratio = longest.variance / (window.variance or math.inf)
    return Hindsight(max(by_value, by_rank), by_rank, float(np.mean(errors[1:] or errors)), ratio)
