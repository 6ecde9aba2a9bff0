"""The progress of the search for one rate, kept as plain numbers and arrays so that it can be saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array
from mpisync.rare.rows import Rows


def _nothing() -> NDArray[Any]:
    return np.zeros(0)


@dataclass
class SearchRecord:
    """Everything that a search has learned so far. `search.py` defines the words that are used here.

    Values are replaced and never changed in place, so a shallow copy keeps the old ones. Checkpoints store the fields
    by name, so a field cannot be renamed.
    """

    stage: str = "explore"  # what `RateSearch.step` does next, or "done"
    refusal: str = ""  # the reason why there is no rate
    streams: int = 0  # the number of noise streams used so far
    steps: int = 0  # the time steps of all trials together
    pool: Rows = field(default_factory=dict)  # the states from which the next trials start
    paths: NDArray[Any] = field(default_factory=_nothing)  # the progress along the way to each state of the pool

    # These describe the starting state.
    direction: int = 0  # 1 if the target is above the starting state's value, and −1 if it is below
    explored: int = 0  # the checks that the explorers have run for
    explorers: NDArray[Any] = field(default_factory=_nothing)  # the explorers that have not reached the target
    series: Array = field(default_factory=_nothing)  # the features of every explorer at the latest checks
    start_r: float = np.nan  # the observable in the starting state. This and `home_r` are named for the usual one
    unrelated: NDArray[Any] = field(default_factory=_nothing)  # the features that the coordinate leaves out
    stride: int = 0  # the time steps between two checks
    relaxation: int = 0  # the relaxation time, in checks
    covariance: Array = field(default_factory=_nothing)  # see `coordinate.covariance`
    basin_weights: Array = field(default_factory=_nothing)  # the coordinate that defines home and the first level
    home_height: float = np.nan  # at home, the coordinate is below this and the progress is short of `home_r`
    home_r: float = np.nan
    home_value: float = np.nan  # at home, an observable that differs from its progress is also not beyond this
    first_height: float = np.nan  # the coordinate of the first level

    # These measure the flux through the first level.
    cycles: int = 0  # the walkers' round trips so far
    walked: Array = field(default_factory=_nothing)  # the checks that each walker has run for
    crossings: Rows = field(default_factory=dict)  # the states in which walkers reached the first level

    # These describe the levels. Generation 0 is the walkers, and generation 1 is their crossings.
    parents: list[NDArray[np.intp]] = field(default_factory=list)  # see `genealogy.scatter`
    levels: Rows = field(default_factory=dict)  # each level's mean progress as r, and the probability of reaching it
    level_steps: int = 0  # the time steps that the latest level took
    way: Array = field(default_factory=_nothing)  # the checks from the first level to each state of the pool
    fall: int = 0  # the checks in which nine in ten failed trials get home, from the level where that takes longest
    transit: float = np.nan  # the mean number of checks from the first level to the target
    losses: Array = field(default_factory=_nothing)  # the share of the arrivals that fell back in each wait
    staying: float = 1.0  # the share of the arrivals that did not fall straight back
