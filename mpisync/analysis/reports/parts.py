"""The summary's tables about parts of a system: each population, and the rotors' mean frequencies."""

import math
from typing import Any

import numpy as np

from mpisync.analysis.estimators.common import Array, Estimate
from mpisync.analysis.report import Draft
from mpisync.analysis.runs import PIECE, Run
from mpisync.analysis.series import MOST_REPLICAS, Window
from mpisync.analysis.states import Judgement, State, judge


def state_columns(found: Judgement) -> dict[str, Any]:
    low, high = (found.oscillation.low, found.oscillation.high) if found.oscillation else (None, None)
    return {"state": str(found.state), "period": found.period, "r_min": low, "r_max": high}


def add_populations(draft: Draft, window: Window) -> None:
    run = window.run
    for population, rotors in run.populations.items():
        name = f"populations/{population}/r"
        found = judge(window, name, len(rotors))
        r = Estimate(float(window.blocks(name).mean())) if found.state == State.SPLIT else found.window.mean(name)
        columns = {"population": population, "size": len(rotors), **state_columns(found), "r": r}
        draft.add("populations", run.parameters, run.partial, **columns)


def add_frequencies(draft: Draft, run: Run) -> None:
    """Of the first finished replicas, and of at most a million evenly spaced rotors."""
    start = run.settings.output.mean_frequency_from
    if start is None or "final/mean_frequency" not in run.point or run.time[-1] <= start:
        return
    finished = np.flatnonzero(run.point.read("finished"))[:MOST_REPLICAS].tolist()
    parts: list[tuple[str | None, range]] = [(None, range(int(run.n))), *run.populations.items()]
    for population, rotors in parts if finished else ():
        chosen = slice(rotors.start, rotors.stop, -(-len(rotors) // PIECE))
        each = (run.point.read("final/mean_frequency", (replica, chosen)) for replica in finished)
        columns = np.mean([_frequency_figures(speeds, run.time[-1] - start) for speeds in each], axis=0)
        named = dict(zip(("mean", "spread", "locked_fraction", "locked_frequency"), columns, strict=True))
        draft.add("frequencies", run.parameters, run.partial, population=population, replicas=len(finished), **named)


def _frequency_figures(speeds: Array, span: float) -> tuple[float, float, float, float]:
    """The locked rotors are the largest group that drifted apart by less than half a turn."""
    ordered = np.sort(speeds)
    ends = np.searchsorted(ordered, ordered + math.pi / span)
    first = int((ends - np.arange(len(ordered))).argmax())
    locked = ordered[first : ends[first]]
    return float(speeds.mean()), float(speeds.std()), len(locked) / len(speeds), float(np.median(locked))
