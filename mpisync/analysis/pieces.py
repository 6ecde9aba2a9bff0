"""The moments of r in pieces of a window that are independent of each other, and so can be resampled."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from mpisync.analysis.estimators import means, regimes
from mpisync.analysis.estimators.common import Array, TooLittleData
from mpisync.analysis.series import FEWEST_FRICTION_TIMES, Window

POWERS = (1, 2, 4)
FEWEST_PIECES = 16
# A replica is cut into no more blocks than give this many pieces in all, because longer blocks are safer.
ENOUGH_PIECES = 128
MOST_PIECES = 512  # More replicas than this are joined into this many groups.
BLOCK = 16  # A block spans at least this many correlation times.
ROUNDING = 1e-6  # Single precision alone can move r by this much.
SETTLING = 5  # The discarded records must span this many correlation times.


class Pieces(NamedTuple):
    moments: Array  # This holds ⟨r⟩, ⟨r²⟩ and ⟨r⁴⟩ as powers × pieces.
    are_replicas: bool
    overlap: float  # The scatter of the pieces misses this share of the variance, since neighbouring blocks correlate.


def independent_pieces(window: Window, settling: float) -> Pieces:
    """Cut a window into blocks or whole replicas. `settling` is the time that the run had to forget its start."""
    run, records, replicas = window.run, len(window.frames), len(window.replicas)
    if run.draws_frequencies and run.one_draw:
        raise TooLittleData(
            "it has one random draw of the frequencies, which has a critical value of its own; "
            f'set frequencies.sampling = "quantile", or use {FEWEST_PIECES} replicas that each have their own draw'
        )
    if window.is_at_rest("r") or window.variances("r").mean() < ROUNDING**2:
        raise TooLittleData("r does not fluctuate")
    memory = window.correlation_time("r")
    if records < BLOCK * memory or window.friction_times < FEWEST_FRICTION_TIMES:
        raise TooLittleData(
            f"the records span less than {BLOCK} correlation times or {FEWEST_FRICTION_TIMES} times m/γ; run longer"
        )
    # Records that are far apart show only that the correlation time is shorter than their distance.
    if settling < SETTLING * (memory - 0.5) * run.interval:
        remedy = "raise sweep.settle" if run.settings.sweep else "discard more, or run longer"
        raise TooLittleData(f"it had less than {SETTLING} correlation times to settle; {remedy}")
    if means.drifts(window.blocks("r"), records / memory):
        raise TooLittleData("r still drifts; run longer")
    count = min(int(records / (BLOCK * memory)), math.ceil(ENOUGH_PIECES / replicas))
    moments = np.array([window.batches("r", count, power) for power in POWERS])
    if not run.alike or window.has_no_noise or _replicas_differ(moments[0]):
        if replicas < FEWEST_PIECES:
            raise TooLittleData(f"each replica has a mean of its own, so an error needs {FEWEST_PIECES} replicas")
        moments, count = moments.mean(axis=1, keepdims=True), 1
    elif count * replicas < FEWEST_PIECES:
        raise TooLittleData(
            f"the records hold fewer than {FEWEST_PIECES} blocks of {BLOCK} correlation times; "
            "run longer, or with more replicas"
        )
    moments = means.coarsened(moments.reshape(len(POWERS), -1).T, MOST_PIECES).T
    return Pieces(moments, count == 1, memory * (count - 1) / records)


def _replicas_differ(blocks: Array) -> bool:
    """Return whether the replicas' means lie further apart than the scatter of their blocks allows."""
    count, replicas = blocks.shape
    if min(count, replicas) < 2:
        return False
    ratio = count * blocks.mean(axis=0).var(ddof=1) / blocks.var(axis=0, ddof=1).mean()
    return bool(special.fdtrc(replicas - 1, replicas * (count - 1), ratio) < means.FALSE_ALARM / 10)


def has_two_states(window: Window) -> bool:
    """Return whether P(r) has two peaks, or the replicas stay in two groups although they have the same equations."""
    each, swing = window.blocks("r").mean(axis=0), math.sqrt(window.variances("r").mean())
    is_split = window.run.alike and regimes.gap_between(each, swing, window.run.n)
    return bool(is_split or regimes.two_levels(window.sample("r")))
