"""Chebyshev series that double their degree until the last coefficients are small."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct

from mpisync.theory.arguments import Array


def nodes(degree: int) -> Array:
    """From 1 down to −1. Those of degree 2n include those of degree n, to the bit."""
    return np.sin(np.pi * (0.5 - np.arange(degree + 1) / degree))


def coefficients(values: Array) -> Array:
    """Of the polynomial through `values` at the `nodes`, along the first axis."""
    series: Array = dct(values, type=1, axis=0) / (len(values) - 1)
    series[[0, -1]] /= 2
    return series


def truncation_error(series: Array) -> float:
    """The largest of the last few coefficients; one alone could vanish by chance."""
    return float(np.abs(series[-max(2, len(series) // 16) :]).max())


def sample_until_smooth(function: Callable[[float], Array], tolerance: float, degree: int, highest: int) -> Array:
    """The values of `function` at the nodes of the first degree that is good enough, or of the `highest`."""
    values = np.array([function(y) for y in nodes(degree).tolist()])
    while degree < highest and truncation_error(coefficients(values)) > tolerance:
        degree *= 2
        between = [function(y) for y in nodes(degree)[1::2].tolist()]
        values = np.insert(values, np.arange(1, len(values)), between, axis=0)
    return values
