"""The correlation function, the correlation length and the exponent η, from sums over a structure factor S(k).

S(k) can be as large as the lattice, so it is added up box by box. Arrays of sums have a row for each replica.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mpisync.analysis.estimators.common import FEWEST_INDEPENDENT, Array, Measurement, jackknife_error

Indices = NDArray[np.int64]

EVERY_DISTANCE = 128  # C(d) is given at every distance up to this one, and beyond it at four for each doubling.
WAVES = 2048  # The cosines are tabulated for this many consecutive wave numbers.
# A fit of the correlation length may expect S(0) to be this many times smaller than it is. More is a sign of order.
TALLEST_PEAK = 10
LARGEST_ETA = 0.25  # In equilibrium, a plane's C(d) is a power law only up to this exponent.


@lru_cache(maxsize=8)
def distances_along(side: int) -> Indices:
    """Return the distances at which C(d) is given. They run from 1 to half the side."""
    half = side // 2
    far = EVERY_DISTANCE * 2 ** (np.arange(4 * math.log2(half / EVERY_DISTANCE)) / 4)
    return np.unique(np.concatenate([np.arange(1, min(half, EVERY_DISTANCE) + 1), far.round(), [half]])).astype(int)


class SpatialSums:
    """The sums over S(k) for a lattice with these `sides`, of which the longest must be at least 2.

    The wave vectors are sorted into shells by q² = Σ 4 sin²(kₐ/2), which is k² for long waves. Shell 0 holds k = 0,
    shell 1 holds the longest waves, and each further shell reaches to twice the q² of the one before.
    """

    def __init__(self, sides: tuple[int, ...], replicas: int) -> None:
        self.sides, self.side = sides, max(sides)
        self.distances = distances_along(self.side)
        self._least_square = 4 * math.sin(math.pi / self.side) ** 2
        shells = 3 + int(math.log2(4 * len(sides) / self._least_square))
        # This is C(d) along the longest sides, if the lattice is taken to be periodic.
        self.wrapped = np.zeros((replicas, len(self.distances)))
        self.shells = np.zeros((replicas, 2, shells))  # These are the sums of S and of q² S in each shell.
        self._counts = np.zeros(shells)

    def add(self, first_replica: int, corner: tuple[int, ...], box: Array) -> None:
        """Add a box of S(k), whose first axis is that of the replicas and whose first wave vector is `corner`."""
        rows, axes = slice(first_replica, first_replica + len(box)), range(1, box.ndim)
        for axis in (axis for axis in axes if self.sides[axis - 1] == self.side):
            projected = box.sum(axis=tuple(other for other in axes if other != axis))
            sums = _cosine_sums(projected, corner[axis - 1], self.side)
            self.wrapped[rows] += sums / (math.prod(self.sides) * self.sides.count(self.side))
        along = (
            4 * np.sin(np.pi / side * _folded(np.arange(first, first + length), side)) ** 2
            for first, length, side in zip(corner, box.shape[1:], self.sides, strict=True)
        )
        squares = np.ravel(sum(np.meshgrid(*along, indexing="ij", sparse=True)))
        # The exponent of 2 is the shell. The small factor keeps a q² that lies on a shell's outer edge inside it.
        shell = np.frexp(squares * (2 * (1 - 1e-9) / self._least_square))[1]
        self._counts += np.bincount(shell, minlength=len(self._counts))
        places, shape = (shell, np.arange(len(shell) + 1)), (len(shell), len(self._counts))
        for place, weights in enumerate((np.ones(len(shell)), squares)):
            self.shells[rows, place] += box.reshape(len(box), -1) @ sparse.csr_array((weights, *places), shape)

    def correlation_length(self, replicas: Indices, reach: float) -> Measurement:
        """Return ξ in S(k) = S(0)/(1 + ξ² q²), from the waves with ξ q ≤ `reach`, or else from the longest alone.

        The longest waves alone give the usual ξ = √(S(0)/S(k₁) − 1)/q₁. If ξ is far below the side, those two values
        hardly differ, and that formula would return noise. Without a peak at k = 0, ξ is unknown.
        """
        shells = self.shells[replicas]
        mean = shells.mean(axis=0)

        def fits(last: int) -> bool:
            square, expected = self._lorentzian(mean, last)
            is_within = 0 < square * self._least_square * 2 ** (last - 1) <= reach**2
            return bool(is_within and mean[0, 0] < TALLEST_PEAK * expected)

        last = next((last for last in range(len(self._counts) - 1, 1, -1) if self._counts[last] and fits(last)), 1)
        length = jackknifed(lambda sums: np.sqrt(self._lorentzian(sums, last)[0]), shells)
        is_peak = self._lorentzian(mean, last)[1] > mean[0].sum() / self._counts.sum()
        # The error is NaN if the peak vanishes when one replica is left out.
        is_noise = len(replicas) >= FEWEST_INDEPENDENT and math.isnan(length.error)
        return length if is_peak and not is_noise else Measurement()

    def _lorentzian(self, shells: Array, last: int) -> tuple[Array, Array]:
        """Return the ξ² and S(0) for which (1 + ξ² q²) S has the mean S(0), both in shell `last` and inside it."""
        inner = shells[..., :last].sum(axis=-1) / self._counts[:last].sum()
        outer = shells[..., last] / self._counts[last]
        with np.errstate(all="ignore"):
            square = (inner[..., 0] - outer[..., 0]) / (outer[..., 1] - inner[..., 1])
            return square, outer[..., 0] + square * outer[..., 1]


def _folded(numbers: Indices, side: int) -> Indices:
    """Return the sizes of the wave numbers, whose upper half stands for negative ones."""
    return np.minimum(numbers, side - numbers)


def _cosine_sums(values: Array, first: int, side: int) -> Array:
    """Return Σⱼ values[:, j] cos(2π (first + j) d/side) at each of the side's distances d."""
    (cosines, sines), (rows, length) = _waves(side), values.shape
    width = min(length, len(cosines))
    stretches = np.pad(values, ((0, 0), (0, -length % width))).reshape(-1, width)
    starts = _angles(first + np.arange(0, length, width), side)
    even, odd = ((stretches @ table[:width]).reshape(rows, *starts.shape) for table in (cosines, sines))
    return np.asarray((even * np.cos(starts) - odd * np.sin(starts)).sum(axis=1))


@lru_cache(maxsize=2)
def _waves(side: int) -> tuple[Array, Array]:
    angles = _angles(np.arange(min(side, WAVES)), side)
    return np.cos(angles), np.sin(angles)


def _angles(numbers: Indices, side: int) -> Array:
    return np.outer(numbers.astype(float), distances_along(side)) % side * (math.tau / side)


def jackknifed(statistic: Callable[[Array], Array], samples: Array) -> Measurement:
    """Return a function of the mean of independent samples. The function must accept a further leading axis."""
    count = len(samples)
    with np.errstate(all="ignore"):
        value = float(statistic(samples.mean(axis=0)))
        if count < FEWEST_INDEPENDENT or not math.isfinite(value):
            return Measurement(value if math.isfinite(value) else math.nan)
        return Measurement(value, jackknife_error(statistic((samples.sum(axis=0) - samples) / (count - 1))))


def unwrapped(wrapped: Array, side: int) -> tuple[Array, Array]:
    """Return C(d) of an open lattice for each replica, and how far its mean may be off at each distance.

    The Fourier transform counts the d pairs at the distance L − d among the L − d pairs at the distance d. At half the
    side the two kinds are the same, so C(L/2) is known. The far pairs are taken to lie midway between that and 0.
    """
    distances, middle = distances_along(side), wrapped[:, -1:]
    share = distances / (side - distances)
    return wrapped + share * (wrapped - middle / 2), share * abs(float(middle.mean())) / 2


def spin_wave_logarithm(sides: tuple[int, ...]) -> Array:
    """Return what stands for ln d on a periodic plane, at the distances along its longer side.

    This is (2π/N) Σ (1 − cos k·d)/q² over all k ≠ 0, so that Gaussian spin waves have ln C(d) = −η times this. Unlike
    ln d it levels off at half the side. The sum along the longer side has been done in closed form.
    """
    width, side = sorted(sides)
    d = distances_along(side).astype(float)
    decay = 2 * np.arcsinh(np.sin(np.pi * np.arange(1, width) / width))[:, np.newaxis]
    across = np.expm1(-decay * d) * np.expm1(-decay * (side - d)) / (-2 * np.sinh(decay) * np.expm1(-decay * side))
    return np.asarray(math.tau / width * (d * (side - d) / (2 * side) + across.sum(axis=0)))


def decay_exponent(logarithms: Array, correlations: Array) -> tuple[Measurement, Measurement]:
    """Fit ln C = constant − η × logarithm to the mean of the replicas.

    Return η, and by how much it is larger in the far half of the range than in the near half.
    """
    weights, middle = np.gradient(logarithms), (logarithms[0] + logarithms[-1]) / 2
    split = int(np.clip(np.searchsorted(logarithms, middle), 1, len(logarithms) - 2))

    def exponent(mean: Array, part: slice = slice(None)) -> Array:
        centred = logarithms[part] - np.average(logarithms[part], weights=weights[part])
        return -np.log(mean[..., part]) @ (weights[part] * centred) / (weights[part] @ centred**2)

    def bend(mean: Array) -> Array:
        return exponent(mean, slice(split, None)) - exponent(mean, slice(split + 1))

    return jackknifed(exponent, correlations), jackknifed(bend, correlations)
