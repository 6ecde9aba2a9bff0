"""The summary of a sweep, which has rows for each stage."""

import math

import numpy as np

from mpisync.analysis.estimators.common import MANY_REPLICAS, Array, Measurement, TooLittleData, mean_of_many
from mpisync.analysis.estimators.means import FEWEST_RECORDS
from mpisync.analysis.report import Draft
from mpisync.analysis.reports.caveats import note_missing_errors, note_narrow_errors, without_errors_of_rare_rotors
from mpisync.analysis.reports.measurements import RECORDED, measure, optional_columns
from mpisync.analysis.reports.own_series import add_own_series
from mpisync.analysis.reports.parts import add_frequencies
from mpisync.analysis.reports.structure import add_structure
from mpisync.analysis.runs import Run
from mpisync.analysis.series import Window
from mpisync.analysis.states import Judgement, State, judge_run

COLUMNS = ("r", "susceptibility", "binder", *RECORDED)
ADVICE = {
    State.DRIFTING: "the system still drifts while it is measured; lengthen sweep.settle",
    State.SPLIT: "the replicas are split between two states, so the means describe neither and get no errors",
    State.SWITCHING: "r switches between two states, and the means mix both",
}


def add_stages(draft: Draft, run: Run, discard: float | None) -> None:
    """Add the rows of each stage, over the replicas that have finished it."""
    sweep, r = run.settings.sweep, run.read("sweep/r")
    assert sweep is not None
    if not np.isfinite(r).any():
        raise TooLittleData("no stage of the sweep has finished yet")
    if discard is not None:
        draft.note(run, "discard does not apply to a sweep, whose stages leave out sweep.settle")
    column = f"parameters.{sweep.parameter}" if f"parameters.{sweep.parameter}" in run.parameters else sweep.parameter
    values, directions, starts, ends = (
        run.point.read(f"sweep/{name}").tolist() for name in ("value", "direction", "measure_start", "measure_end")
    )
    for stage in np.flatnonzero(np.isfinite(r).any(axis=1)).tolist():
        frames = range(*np.searchsorted(run.time, [starts[stage], ends[stage]]))
        window = Window(run, frames, np.flatnonzero(np.isfinite(r[stage])), swept=values[stage]).distinct()
        with draft.in_stage({column: values[stage]}, stage, directions[stage]):
            span = {"replicas": len(window.replicas), "start": starts[stage], "end": ends[stage]}
            draft.add(
                "means", run.parameters, run.partial, **span, **_columns(draft, window, r[stage, window.replicas])
            )
            add_frequencies(draft, run, stage)
            add_structure(draft, window, stage)


def _columns(draft: Draft, window: Window, r: Array) -> dict[str, object]:
    """Return a stage's columns. `r` has each replica's mean over every step, as `hysteresis` reports it."""
    run = window.run
    found = Judgement(State.UNDECIDED, window) if window.is_brief else judge_run(window)
    measured = measure(draft, found) if window.frames else {"r": mean_of_many(r)}
    measured["r"] = Measurement(float(r.mean()), measured["r"].error)
    if window.is_brief:
        remedy = f", or use {MANY_REPLICAS} replicas for errors of the means" * math.isnan(measured["r"].error)
        draft.note(
            run,
            f"{FEWEST_RECORDS} records are needed to judge the state and to measure fluctuations; "
            f"lengthen sweep.measure or lower output.every{remedy}",
        )
    else:
        if found.state in ADVICE:
            draft.note(run, ADVICE[found.state])
        if found.state not in (State.SPLIT, State.DRIFTING):
            note_missing_errors(draft, found.window, measured)
            note_narrow_errors(draft, found.window, measured)
        add_own_series(draft, found)
    measured |= without_errors_of_rare_rotors(draft, window, measured)
    columns = {name: measured.get(name, Measurement()) for name in COLUMNS} | optional_columns(run, measured)
    return {"settled": found.state == State.STATIONARY, "state": str(found.state), **columns}
