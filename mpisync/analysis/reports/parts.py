"""The summary's tables on the populations and on the rotors' mean frequencies."""

import math
from contextlib import nullcontext
from typing import Any

import numpy as np

from mpisync.analysis.descriptions import printable
from mpisync.analysis.estimators.common import Array, Measurement
from mpisync.analysis.locked import largest_group, locking_range, mean_frequencies
from mpisync.analysis.mean_phase import doubt_about_whole_turns, phase_speed
from mpisync.analysis.report import Draft
from mpisync.analysis.runs import PIECE, SPEED, Run
from mpisync.analysis.series import Window
from mpisync.analysis.states import Judgement, State, judge


def state_columns(found: Judgement) -> dict[str, Any]:
    low, high = (found.oscillation.low, found.oscillation.high) if found.oscillation else (None, None)
    return {"state": str(found.state), "period": found.period, "r_min": low, "r_max": high}


def add_populations(draft: Draft, window: Window, predicted: dict[str, Any]) -> None:
    """Add a row for each population. `predicted` has the theory's values, under the names of the series."""
    run = window.run
    for population, rotors in run.populations.items():
        prefix = f"populations/{population}/"
        found, name = judge(window, prefix, len(rotors)), prefix + "r"
        r, speed = Measurement(float(window.blocks(name).mean())), Measurement()
        if found.state != State.SPLIT:
            r, (speed, notes) = found.window.mean(name), phase_speed(found.window, prefix, len(rotors))
            for note in notes:
                is_general = note == doubt_about_whole_turns(run, SPEED)
                with nullcontext() if is_general else draft.about(f"the population {printable(population)}"):
                    draft.note(run, note)
        columns = {"population": population, "size": len(rotors), **state_columns(found), "r": r}
        columns |= {"r_theory": predicted.get(name), SPEED: speed}
        metastability = Measurement(standard_deviation(window, name))
        draft.add("populations", run.parameters, run.partial, **columns, metastability=metastability)


def standard_deviation(window: Window, name: str) -> float:
    """Return how widely a series varies in time within a replica."""
    return 0.0 if window.is_at_rest(name) else math.sqrt(window.variances(name).mean())


def add_frequencies(draft: Draft, run: Run, stage: int | None = None) -> None:
    """Average the statistics of the mean frequencies over all replicas that have finished the run, or a stage of it.

    A system of over a million rotors is represented by a million evenly spaced ones.
    """
    if stage is None:
        start = run.settings.output.mean_frequency_from
        if start is None or "final/mean_frequency" not in run.point or run.time[-1] <= start:
            return
        tolerance = locking_range(run)
    elif "sweep/mean_frequency" in run.point:
        tolerance = math.pi / (
            run.point.read("sweep/measure_end", stage) - run.point.read("sweep/measure_start", stage)
        )
    else:
        return
    parts: list[tuple[str | None, range]] = [(None, range(int(run.n))), *run.populations.items()]
    for population, rotors in parts:
        batches = mean_frequencies(run, slice(rotors.start, rotors.stop, -(-len(rotors) // PIECE)), stage)
        written = (speeds for _, batch in batches for speeds in batch if np.isfinite(speeds).all())
        if rows := [_frequency_statistics(speeds, tolerance) for speeds in written]:
            names = ("mean", "spread", "locked_fraction", "locked_frequency")
            named = dict(zip(names, np.mean(rows, axis=0), strict=True))
            draft.add("frequencies", run.parameters, run.partial, population=population, replicas=len(rows), **named)


def _frequency_statistics(speeds: Array, tolerance: float) -> tuple[float, float, float, float]:
    """Return the mean, the spread, and the share and speed of the largest group whose speeds lie within `tolerance`."""
    ordered = np.sort(speeds)
    locked = ordered[largest_group(ordered, tolerance)]
    return float(speeds.mean()), float(speeds.std()), len(locked) / len(speeds), float(np.median(locked))
