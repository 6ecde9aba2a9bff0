"""The two branches of a sweep, their jumps, and the loop between them."""

import math
from dataclasses import dataclass

import numpy as np

from mpisync.analysis.estimators import loops, means
from mpisync.analysis.estimators.common import Array, Estimate, TooLittleData, mean_of_independent
from mpisync.analysis.expected import Expected
from mpisync.analysis.report import Draft, Report
from mpisync.analysis.runs import Run, Sources, collect
from mpisync.analysis.series import Window


@dataclass(frozen=True)
class Stages:
    """Those that were reached, with `r` as stages × replicas."""

    values: Array
    directions: Array
    r: Array
    errors: Array


def hysteresis(results: Sources, *, theory: bool = True) -> Report:
    """Both branches of each sweep, where synchrony is lost and where it sets in, and the area between the branches."""
    runs = collect(results)
    draft = Draft("hysteresis", runs, "loop", "branches")
    for run in runs:
        with draft.attempt(run):
            stages, expected = read_stages(run), draft.expected(run, theory)
            _add_loop(draft, run, stages, expected)
            _add_branches(draft, run, stages, expected)
    return draft.finish()


def read_stages(run: Run) -> Stages:
    if run.settings.sweep is None:
        raise TooLittleData("it is not a sweep; add a [sweep] to the run file")
    if run.settings.sweep.start == run.settings.sweep.stop:
        raise TooLittleData("sweep.start equals sweep.stop, so there is no range to cross")
    r = run.point.read("sweep/r")
    reached = np.logical_and.accumulate(np.isfinite(r)).sum(axis=0)
    count = int(reached.max())
    if count == 0:
        raise TooLittleData("no stage of the sweep has finished yet")
    replicas = np.flatnonzero(reached == count)
    r = r[:count, replicas]
    if len(replicas) > 1:
        errors = [mean_of_independent(stage).error for stage in r]
    else:
        ends = (np.searchsorted(run.time, run.point.read(f"sweep/measure_{end}")) for end in ("start", "end"))
        windows = [Window(run, range(*frames), replicas) for frames in zip(*ends, strict=True)][:count]
        errors = [each.mean("r").error if len(each.frames) >= means.FEWEST_RECORDS else math.nan for each in windows]
    values, directions = (run.point.read(f"sweep/{name}")[:count] for name in ("value", "direction"))
    return Stages(values, directions, r, np.array(errors))


def _losing_direction(run: Run) -> int:
    """The direction of the sweep that destroys synchrony."""
    sweep = run.settings.sweep
    assert sweep is not None
    return 1 if (sweep.stop > sweep.start) != (sweep.parameter == "coupling") else -1


def _add_loop(draft: Draft, run: Run, stages: Stages, expected: Expected) -> None:
    sweep = run.settings.sweep
    assert sweep is not None
    spacing = abs(sweep.stop - sweep.start) / (sweep.points - 1)
    losing = _losing_direction(run)
    # The stages of each branch, from the side that favours synchrony.
    upper, lower = np.flatnonzero(stages.directions == losing), np.flatnonzero(stages.directions != losing)[::-1]
    jumps = {}
    for name, branch in {"loss": upper, "onset": lower}.items():
        jumps[name] = Estimate()
        if len(branch) > 1:
            positions = loops.jump_positions(stages.values[branch], stages.r[branch], run.n)
            jumps[name] = loops.threshold(positions, spacing)
            if missing := int(np.isnan(positions).sum()):
                draft.note(
                    run,
                    f"no {name} of synchrony is seen in {missing} of {len(positions)} replicas; "
                    "widen the sweep, lengthen sweep.settle, or raise n",
                )
    area, is_loop = Estimate(), None
    if len(upper) == len(lower) == sweep.points:
        # A stage too short to show its own error is given the scatter that single records of r have.
        errors = np.where(np.isnan(stages.errors), run.n**-0.5, stages.errors)
        gap, gap_error = stages.r[upper] - stages.r[lower], np.hypot(errors[upper], errors[lower])
        area, is_loop = loops.loop_area(stages.values[upper], gap, gap_error, run.n)
        if not is_loop:
            draft.note(run, "there is no loop: the two branches differ by no more than the fluctuations of r")
    else:
        reason = "the way back has not finished" if sweep.back else "sweep.back is false"
        draft.note(run, f"a loop needs both branches, but {reason}")
    draft.add(
        "loop",
        run.parameters,
        run.partial,
        parameter=sweep.parameter,
        replicas=stages.r.shape[1],
        loop=is_loop,
        loss=jumps["loss"],
        loss_theory=expected.threshold("sigma_coh"),
        onset=jumps["onset"],
        onset_theory=expected.threshold("sigma_inc"),
        area=area,
    )


def _add_branches(draft: Draft, run: Run, stages: Stages, expected: Expected) -> None:
    """The theory is carried through the stages like the system: it keeps its state for as long as that is stable."""
    upper = {value: expected.synchronized_r(run.model(value)) for value in np.unique(stages.values).tolist()}
    synchronized = stages.r[0].mean() > max(upper[stages.values[0]] / 2, 0)
    for value, direction, r, error in zip(stages.values, stages.directions, stages.r, stages.errors, strict=True):
        if not synchronized or upper[value] == 0:
            synchronized = not expected.incoherent_is_stable(run.model(float(value)))
        predicted = (upper[value] or math.nan) if synchronized else 0.0
        estimate = Estimate(r.mean(), error)
        draft.add(
            "branches", run.parameters, run.partial, value=value, direction=direction, r=estimate, r_theory=predicted
        )
    if np.isnan(stages.errors).any():
        draft.note(
            run,
            "r has no error in some stages, which are too short or record too seldom; "
            "add replicas, or lengthen sweep.measure",
        )
