"""The group /rare of a result, which docs/rare.md describes. It is created at its full size."""

from typing import Any

import numpy as np

MOST_LEVELS, PATHS, PATH_RECORDS, REASON_BYTES = 1024, 8, 512, 512
DIMENSIONS = {"level": MOST_LEVELS, "path": PATHS, "path_record": PATH_RECORDS}
BYTES = 2**17  # an upper bound on the size of one point on the disk

# Each dataset has its dimensions and its description here, as they are in a search for r. An unknown value is NaN.
NUMBERS: dict[str, tuple[tuple[str, ...], str]] = {
    "rate": ((), "transitions per unit of time"),
    "rate_error": ((), "one standard error of the rate"),
    "log_rate": ((), "ln(rate), which holds even where the rate is too small for a double"),
    "log_rate_error": ((), "one standard error of ln(rate)"),
    "start_r": ((), "median r of the starting state"),
    "relaxation_time": ((), "time over which the starting state's fluctuations decorrelate"),
    "flux": ((), "departures from the starting state per unit of time"),
    "staying": ((), "share of the arrivals that did not fall straight back"),
    "transit_time": ((), "mean time from the first level to the target"),
    "families": ((), "smallest effective number of independent families of trials at any level"),
    "simulated_time": ((), "model time of all trials together"),
    "level_r": (("level",), "mean r of the trials that reached the level"),
    "level_probability": (("level",), "probability of reaching the level from the one before"),
    "path_time": (("path", "path_record"), "time since leaving the starting state"),
    "path_r": (("path", "path_record"), "order parameter along a whole transition"),
}
_OF_OBSERVABLE = {
    "start_r": "median {} of the starting state",
    "level_r": "mean {} of the trials that reached the level",
    "path_r": "{} along a whole transition",
}
SMOOTHED = ("winding", "vortices")  # The levels and paths of these counts hold their smooth progress, see `rare.slips`.
REASON: np.dtype[Any] = np.dtype(f"S{REASON_BYTES}")  # the type of `no_rate`, which is ASCII text


def dataset(name: str, observable: str) -> str:
    """Return what one of `NUMBERS` is called in a search for `observable`: start_r becomes start_value, and so on."""
    return name.removesuffix("r") + "value" if name in _OF_OBSERVABLE and observable != "r" else name


def numbers(observable: str) -> dict[str, tuple[tuple[str, ...], str]]:
    """Return `NUMBERS` for a search that aims at `observable`."""
    found = {}
    for name, (dimensions, meaning) in NUMBERS.items():
        if name in _OF_OBSERVABLE and observable != "r":
            meaning = _OF_OBSERVABLE[name].format(observable if name == "start_r" else along_the_way(observable))
        found[dataset(name, observable)] = dimensions, meaning
    return found


def along_the_way(observable: str) -> str:
    """Describe what the levels and the paths hold."""
    return f"smoothed {observable}" if observable in SMOOTHED else observable
