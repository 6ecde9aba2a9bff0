"""Jumps and area of a hysteresis loop.

Branches are values × replicas, ordered from the side that favours synchrony to the side that destroys it.
"""

import math

import numpy as np

from mpisync.analysis.estimators.common import Array, Estimate, mean_of_independent

# A jump is equally likely anywhere between two values, so this much of their distance either way covers 68%.
RESOLUTION = 0.34
WIDTH_RESOLUTION = 0.437  # the same for the difference of two such jumps


def critical_level(n: float) -> float:
    """The size of r at a continuous transition. Anything smaller can be a fluctuation of the incoherent state."""
    return float(n**-0.25)


def jump_positions(values: Array, branch: Array, n: float) -> Array:
    """For each replica the middle of its steepest fall; NaN unless it runs from synchronized to incoherent."""
    level = critical_level(n)
    was_synchronized = np.maximum.accumulate(branch, axis=0)[:-1] > 1.5 * level
    gets_incoherent = np.minimum.accumulate(branch[::-1], axis=0)[::-1][1:] < level
    falls = np.where(was_synchronized & gets_incoherent, -np.diff(branch, axis=0), 0.0)
    steepest = falls.argmax(axis=0)
    return np.where(falls.max(axis=0) > 0, (values[steepest] + values[steepest + 1]) / 2, np.nan)


def threshold(positions: Array, spacing: float) -> Estimate:
    """Unknown unless every replica jumped: the mean of the early ones alone would be biased."""
    if np.isnan(positions).any():
        return Estimate()
    mean = mean_of_independent(positions)
    return Estimate(mean.value, math.hypot(np.nan_to_num(mean.error), RESOLUTION * spacing))


def loop_area(values: Array, gap: Array, gap_error: Array, n: float) -> tuple[Estimate, bool]:
    """∫ gap, and whether that is a loop. `gap_error`, one for each value, is used for a single replica only.

    A loop has an area of three times its noise, and branches further apart somewhere than critical fluctuations.
    """
    spacing = abs(values[1] - values[0])
    weights = np.full(len(values), spacing)
    weights[[0, -1]] /= 2
    area, noise = mean_of_independent(weights @ gap)
    if gap.shape[1] == 1:
        noise = float(np.linalg.norm(weights * gap_error))
    is_loop = bool(area > 3 * noise and np.median(gap.max(axis=0)) > critical_level(n))
    sides = WIDTH_RESOLUTION * spacing * gap.mean(axis=1).max() if is_loop else 0.0
    return Estimate(area, math.hypot(noise, sides)), is_loop
