"""All that the search for one rate has learned so far, as plain numbers and arrays, so that it can be saved."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.model.rotors import Array
from mpisync.rare.rows import Rows


def _nothing() -> NDArray[Any]:
    return np.zeros(0)


@dataclass
class Record:
    """Its values are replaced and never changed in place, so that a shallow copy keeps them."""

    stage: str = "explore"  # the name of the next step of `Search`, or "done"
    refusal: str = ""  # why there is no rate
    streams: int = 0  # of noise, used so far
    steps: int = 0  # of all trials together
    pool: Rows = field(default_factory=dict)  # the states from which the next trials start
    paths: NDArray[Any] = field(default_factory=_nothing)  # r along the way to each of them

    # The starting state.
    direction: int = 0
    explored: int = 0  # checks
    explorers: NDArray[Any] = field(default_factory=_nothing)  # the numbers of those that have not reached the target
    series: Array = field(default_factory=_nothing)  # the latest features of every explorer
    start_r: float = np.nan
    stride: int = 0
    relaxation: int = 0  # checks
    covariance: Array = field(default_factory=_nothing)  # see `coordinate.covariance`
    basin_weights: Array = field(default_factory=_nothing)
    home_height: float = np.nan
    home_r: float = np.nan
    first_height: float = np.nan

    # The flux out of it.
    cycles: int = 0
    walked: Array = field(default_factory=_nothing)  # checks, by each walker
    crossings: Rows = field(default_factory=dict)

    # The levels. Generation 0 are the walkers, and generation 1 their crossings.
    parents: list[NDArray[np.intp]] = field(default_factory=list)
    levels: Rows = field(default_factory=dict)  # r, probability
    level_steps: int = 0  # that the last one took
    way: Array = field(default_factory=_nothing)  # the checks that each state of the pool has taken since its crossing
    fall: int = 0  # the checks in which nine in ten failures get home, from the level where that takes longest
    transit: float = np.nan  # checks from the first level to the target
    losses: Array = field(default_factory=_nothing)  # in each wait after the arrival
    staying: float = 1.0
