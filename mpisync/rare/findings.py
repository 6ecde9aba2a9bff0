"""The datasets that a finished search writes to the result."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.rare import genealogy
from mpisync.rare.search import RateSearch
from mpisync.storage.rates import MOST_LEVELS, PATH_RECORDS, PATHS, REASON, dataset


def findings(search: RateSearch) -> dict[str, NDArray[Any]]:
    """Return the values by their names in /rare. An array may be shorter than its dataset, and fills its start."""
    record = search.record
    found: dict[str, Any] = {"no_rate": np.array(record.refusal.encode("ascii", "replace"), REASON)}
    found |= {"start_r": record.start_r, "simulated_time": record.steps * search.point.schedule.dt}
    if record.parents:
        found |= {"flux": search.flux, "relaxation_time": record.relaxation * search.check_time}
    found |= {f"level_{name}": values[:MOST_LEVELS] for name, values in record.levels.items()}
    if not record.refusal:
        log_rate, scatter = search.log_rate, search.scatter
        found |= {"log_rate": log_rate, "log_rate_error": scatter.log_error, "families": scatter.families}
        found |= {"rate": math.exp(log_rate), "rate_error": math.exp(log_rate) * scatter.log_error}
        found |= {"staying": record.staying, "transit_time": record.transit * search.check_time}
        found |= _paths(search)
    return {dataset(name, search.aim.name): np.asarray(value) for name, value in found.items()}


def _paths(search: RateSearch) -> dict[str, NDArray[Any]]:
    """Return a few whole transitions, from different ancestors where possible. A long path is thinned to fit."""
    record = search.record
    ancestors = genealogy.ancestors(record.parents)
    rank_in_family = np.arange(len(ancestors)) - np.searchsorted(np.sort(ancestors), np.sort(ancestors))
    chosen = np.argsort(ancestors, kind="stable")[np.argsort(rank_in_family, kind="stable")[:PATHS]]
    time, r = np.full((2, len(chosen), PATH_RECORDS), np.nan)
    for row, path in enumerate(record.paths[chosen]):
        length = int(np.isfinite(path).sum())
        checks = np.linspace(0, length - 1, min(length, PATH_RECORDS)).round().astype(int)
        time[row, : len(checks)], r[row, : len(checks)] = (checks + 1) * search.check_time, path[checks]
    return {"path_time": time, "path_r": r}
