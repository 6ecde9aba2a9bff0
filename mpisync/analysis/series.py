"""The stationary mean of a recorded series, however long it is."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators import means
from mpisync.analysis.estimators.common import Array, Estimate
from mpisync.analysis.runs import Run

# The correlation time is measured on at most this many records, of this many replicas.
MOST_RECORDS = 2**16
MOST_REPLICAS = 32


@dataclass(frozen=True)
class Window:
    """Some records of some replicas of a run."""

    run: Run
    frames: range
    replicas: NDArray[np.int64]

    def batches(self, name: str, count: int, power: int = 1) -> Array:
        pieces = self.run.pieces(name, self.frames, self.replicas)
        batches = means.batch_means(pieces, len(self.frames), len(self.replicas), count, power)
        # Batches differ in length by a record; shifted so, they average to exactly the mean of the window.
        lengths = means.batch_lengths(len(self.frames), count)
        return batches + (np.average(batches, axis=0, weights=lengths) - batches.mean(axis=0))

    def correlation_time(self, name: str) -> float:
        """In records."""
        sample = Window(self.run, self.frames, self.replicas[:MOST_REPLICAS])
        blocks = min(len(self.frames), MOST_RECORDS)
        in_blocks = means.correlation_time(sample.batches(name, blocks))
        if blocks < len(self.frames) and in_blocks < 4:  # too short to be seen in blocks of several records
            return Window(self.run, self.frames[-MOST_RECORDS:], sample.replicas).correlation_time(name)
        return in_blocks * len(self.frames) / blocks

    def correlation_times(self, name: str) -> float:
        """How many of them the window spans."""
        return len(self.frames) / self.correlation_time(name)

    def mean(self, name: str) -> Estimate:
        length = self.correlation_times(name)
        return self.mean_of(self.batches(name, means.batch_count(length)), length)

    def mean_of(self, batches: Array, correlation_times: float) -> Estimate:
        if self.run.is_theory:  # there is no noise; what is left of the relaxation is the only doubt
            return Estimate(float(batches.mean()), float(np.ptp(batches)) / 2)
        return means.stationary_mean(batches, correlation_times)
