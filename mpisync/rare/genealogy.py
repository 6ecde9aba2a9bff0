"""The error of a rate, from how unevenly its ancestors have shared in the descendants.

Families grow independently, so the scatter of their shares measures the variance of the total, with all correlation
between relatives in it (Chan and Lai 2013). After many levels few first ancestors are left, and that estimate is itself
noisy. So each level's addition to the variance is taken from the earliest generation that still has enough families.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array

ENOUGH_FAMILIES = 20


class Scatter(NamedTuple):
    log_error: float  # the standard deviation of ln(rate)
    families: float  # the fewest that carried any one level, counted by their shares


def scatter(parents: Sequence[NDArray[np.intp]], first_shares: Array) -> Scatter:
    """`parents[g]` gives each member of generation g + 1 its parent in generation g.

    `first_shares` are what the members of generation 0 would get if all did equally well.
    """
    due = [first_shares, *(np.full(len(members), 1 / len(members)) for members in parents)]
    variance, fewest, root = 0.0, math.inf, 0
    for end in range(1, len(parents) + 1):
        while root < end - 1 and _families(_shares(parents, due, root, end - 1)) < ENOUGH_FAMILIES:
            root += 1
        before, after = (_shares(parents, due, root, generation) for generation in (end - 1, end))
        variance += _variance(after, due[root]) - _variance(before, due[root])
        fewest = min(fewest, _families(after))
    return Scatter(math.sqrt(max(variance, 0.0)), fewest)


def ancestors(parents: Sequence[NDArray[np.intp]]) -> NDArray[np.intp]:
    """In generation 0, of every member of the last."""
    members = parents[-1]
    for earlier in reversed(parents[:-1]):
        members = earlier[members]
    return members


def _shares(parents: Sequence[NDArray[np.intp]], due: list[Array], root: int, end: int) -> Array:
    if root == end:
        return due[root]
    return np.bincount(ancestors(parents[root:end]), minlength=len(due[root])) / len(due[end])


def _families(shares: Array) -> float:
    return 1 / math.fsum(shares * shares)


def _variance(shares: Array, due: Array) -> float:
    """Of the logarithm. Shares are relative to the total that was found, and so understate a large scatter."""
    return -math.log1p(-min(math.fsum((shares - due) ** 2), 0.99))
