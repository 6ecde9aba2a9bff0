"""The group /rare of a result, described for users in docs/rare.md. It has its full size from the start."""

from typing import Any

import numpy as np

MOST_LEVELS, PATHS, PATH_RECORDS, REASON_BYTES = 1024, 8, 512, 512
DIMENSIONS = {"level": MOST_LEVELS, "path": PATHS, "path_record": PATH_RECORDS}
BYTES = 2**17

# Name: its dimensions, and what it is. All read NaN until written, and for as long as they are not known.
NUMBERS: dict[str, tuple[tuple[str, ...], str]] = {
    "rate": ((), "transitions per unit of time"),
    "rate_error": ((), "one standard error of the rate"),
    "log_rate": ((), "ln(rate), which holds even where the rate is too small for a double"),
    "log_rate_error": ((), "one standard error of ln(rate)"),
    "start_r": ((), "median r of the starting state"),
    "relaxation_time": ((), "in which the starting state forgets"),
    "flux": ((), "departures from the starting state per unit of time"),
    "staying": ((), "share of the arrivals that did not fall straight back"),
    "transit_time": ((), "mean time from the first level to the target"),
    "families": ((), "fewest ancestors that carried a level, counted by their shares"),
    "simulated_time": ((), "of all trials together"),
    "level_r": (("level",), "mean r of the trials that reached the level"),
    "level_probability": (("level",), "of reaching the level from the one before"),
    "path_time": (("path", "path_record"), "since leaving the starting state"),
    "path_r": (("path", "path_record"), "order parameter along a whole transition"),
}
REASON: np.dtype[Any] = np.dtype(f"S{REASON_BYTES}")  # `no_rate`, in ASCII
