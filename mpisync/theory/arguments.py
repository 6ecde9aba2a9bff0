"""Checking and broadcasting the arguments of the theory's functions."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from mpisync.errors import InputError

Array: TypeAlias = NDArray[Any]
Values: TypeAlias = Any  # a Python number when every argument is a number, otherwise an array of their common shape

# Beyond these sizes squares and products of the parameters leave the range of a double.
SMALLEST, LARGEST = 1e-30, 1e12


class TheoryError(InputError):
    """The parameters are valid, but no method here gives a trustworthy answer for them."""


def finite(name: str, value: ArrayLike, dtype: type = float) -> Array:
    try:
        if value is None or (dtype is float and np.iscomplexobj(value)):
            raise TypeError
        array: Array = np.asarray(value, dtype=dtype)
    except (TypeError, ValueError):
        kind = "real" if dtype is float else "complex"
        raise InputError(f"{name} must be a {kind} number or an array of them, not {value!r:.60}") from None
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {array[~np.isfinite(array)].flat[0]}")
    return array


def parameter(name: str, value: ArrayLike) -> Array:
    array = finite(name, value)
    if (array < 0).any():
        raise InputError(f"{name} must not be negative, but is {array.min():g}")
    if (array > LARGEST).any():
        raise TheoryError(f"{name} = {array.max():g} is beyond the largest value the theory takes, {LARGEST:g}")
    if ((array > 0) & (array < SMALLEST)).any():
        raise TheoryError(f"{name} = {array[array > 0].min():g} is too small to compute with; use 0")
    return array


def single(name: str, value: ArrayLike) -> float:
    array = parameter(name, value)
    if array.ndim:
        raise InputError(f"{name} must be one number here, not an array of shape {array.shape}")
    return float(array)


def broadcast(**arrays: Array) -> tuple[Array, ...]:
    try:
        return tuple(np.broadcast_arrays(*arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise InputError(f"these shapes do not broadcast together: {shapes}") from None


def unwrap(array: Array) -> Values:
    return array.item() if array.ndim == 0 else array


def elementwise(function: Callable[..., complex], dtype: type = float, **parameters: ArrayLike) -> Values:
    """Check the parameters, broadcast them, and call `function` with one float of each at a time."""
    arrays = broadcast(**{name: parameter(name, value) for name, value in parameters.items()})
    result: Array = np.empty(arrays[0].shape, dtype)
    for index in np.ndindex(result.shape):
        result[index] = function(*(float(array[index]) for array in arrays))
    return unwrap(result)
