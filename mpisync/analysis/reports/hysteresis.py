"""The two branches of a sweep, their jumps, and the loop between them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators import loops
from mpisync.analysis.estimators.common import FEWEST_INDEPENDENT, MANY_REPLICAS, Measurement
from mpisync.analysis.report import Draft, Report
from mpisync.analysis.runs import Run, Sources, collect
from mpisync.analysis.stages import Stages, read_stages
from mpisync.analysis.states import State
from mpisync.analysis.sweep_theory import SweepTheory, sweep_theory
from mpisync.analysis.theory_budget import TheoryChoice

Indices = NDArray[np.int64]


def hysteresis(results: Sources, *, theory: TheoryChoice = True, pool: bool = False) -> Report:
    """Measure both branches of each sweep, where synchrony is lost and regained, and the area between the branches."""
    runs = collect(results, pool)
    draft = Draft("hysteresis", runs, "loop", "branches", "bifurcations")
    for run in runs:
        with draft.attempt(run):
            stages, expected = read_stages(run), sweep_theory(run, draft.expected(run, theory))
            is_loop = _add_loop(draft, run, stages, expected)
            _add_branches(draft, run, stages, expected, may_jump=is_loop is not False and not _is_continuous(run))
            if run.settings.output.asked:
                draft.note(run, "`summary` gives the energy and output.observables for each stage")
            for kind, value, r in expected.bifurcations():
                draft.add("bifurcations", run.parameters, run.partial, kind=kind, value_theory=value, r_theory=r)
    return draft.finish()


def _branches(run: Run, stages: Stages) -> tuple[Indices, Indices]:
    """Return the stages that lead away from synchrony, and those that lead towards it.

    Both are ordered from the side that favours synchrony.
    """
    sweep = run.settings.sweep
    assert sweep is not None
    favours = sweep.parameter == "coupling"
    # Only the data can tell which way a parameter acts if it is the user's, or enters the user's own equations.
    # With delays, even a stronger coupling can destroy synchrony.
    if sweep.parameter not in ("sigma", "temperature", "coupling") or run.equations.needs_two_stages:
        low, high = (stages.r[stages.values == end].mean() for end in (stages.values.min(), stages.values.max()))
        favours = high > low
    losing = 1 if (sweep.stop > sweep.start) != favours else -1
    return np.flatnonzero(stages.directions == losing), np.flatnonzero(stages.directions != losing)[::-1]


def _add_loop(draft: Draft, run: Run, stages: Stages, expected: SweepTheory) -> bool | None:
    """Add the run's row to the table `loop`. Return whether there is a loop, or None if that is unknown."""
    sweep = run.settings.sweep
    assert sweep is not None
    spacing = abs(sweep.stop - sweep.start) / (sweep.points - 1)
    upper, lower = _branches(run, stages)
    loss, onset = (_jump(draft, run, stages, *each, spacing) for each in (("loss", upper), ("onset", lower)))
    loop: dict[str, Any] = {"loop": None, "settled": None, "area": Measurement()}
    if len(upper) == len(lower) == sweep.points:
        loop = _loop(draft, run, stages, upper, lower)
    else:
        reason = "the way back has not finished" if sweep.back else "sweep.back is false"
        draft.note(run, f"a loop needs both branches, but {reason}")
    if loop["settled"] is False:  # Both jumps then come late, by an amount that no error covers.
        loss, onset = Measurement(loss.value), Measurement(onset.value)
    elif loop["loop"] and math.isnan(loss.error + onset.error) and stages.r.shape[1] < FEWEST_INDEPENDENT:
        loop["area"] = Measurement(loop["area"].value)
    elif loop["loop"] is False and stages.r.shape[1] < MANY_REPLICAS and not math.isnan(loss.value + onset.value):
        draft.note(run, f"a loop could hide between two stages, so the area's error needs {MANY_REPLICAS} replicas")
        loop["area"] = Measurement(loop["area"].value)
    loss_theory = Measurement()
    # Synchrony is lost as the parameter moves in this direction.
    losing = (1 if sweep.stop > sweep.start else -1) * (1 if len(upper) and stages.directions[upper[0]] == 1 else -1)
    if _ends_in_a_wave(stages, upper, loss.value):
        draft.note(run, "r oscillates before it is lost, so the end of the stationary branch is no theory for `loss`")
    else:
        loss_theory = expected.loss(losing, loss.value)
    onset_theory = expected.onset(losing, onset.value)
    if loop["loop"] and abs(loss_theory.value - onset_theory.value) < 1e-3 * spacing and expected.has_one_transition:
        draft.note(run, "at N = ∞ the transition is continuous, so this sweep had not settled; lengthen sweep.settle")
        loop |= {"loop": None, "settled": False}
    columns = {"parameter": sweep.parameter, "replicas": stages.r.shape[1], "spacing": spacing}
    columns |= {"loop": loop["loop"], "settled": loop["settled"], "loss": loss, "loss_theory": loss_theory}
    draft.add("loop", run.parameters, run.partial, **columns, onset=onset, onset_theory=onset_theory, area=loop["area"])
    return loop["loop"]


def _jump(draft: Draft, run: Run, stages: Stages, name: str, branch: Indices, spacing: float) -> Measurement:
    if len(branch) < 2:
        return Measurement()
    positions = loops.jump_positions(stages.values[branch], stages.r[branch], run.n)
    jump = loops.threshold(positions, spacing, run.n)
    if missing := int(np.isnan(positions).sum()):
        draft.note(
            run,
            f"no {name} of synchrony is seen in {missing} of {len(positions)} replicas; "
            "widen the sweep, lengthen sweep.settle, or raise n",
        )
    elif math.isnan(jump.error):
        draft.note(
            run,
            f"runs of this size differ in where they jump; an error needs {FEWEST_INDEPENDENT} replicas that differ",
        )
    return jump


def _loop(draft: Draft, run: Run, stages: Stages, upper: Indices, lower: Indices) -> dict[str, Any]:
    # For deciding on a loop, a stage that is too short to give its own error gets the scatter of single records.
    errors = np.where(np.isnan(stages.noise), run.n**-0.5, stages.noise)
    gap, gap_error = stages.r[upper] - stages.r[lower], np.hypot(errors[upper], errors[lower])
    area, is_loop = loops.loop_area(stages.values[upper], gap, gap_error, run.n)
    is_apart = gap.mean(axis=1) > np.maximum(1.5 * loops.critical_level(run.n), 3 * gap_error)
    if not is_loop and is_apart.any():
        draft.note(
            run,
            f"the branches lie far apart at the value {stages.values[upper][is_apart][0]:.4g}, "
            "but too few stages do so to show a loop; raise sweep.points",
        )
        return {"loop": None, "settled": None, "area": Measurement(area.value)}
    if not is_loop:
        draft.note(run, "there is no loop: the two branches differ by no more than the fluctuations of r")
        if gap.shape[1] < FEWEST_INDEPENDENT and np.isnan(stages.noise).any():
            area = Measurement(area.value)
    elif loops.is_lag(gap, stages.trends[lower] - stages.trends[upper]):
        draft.note(
            run,
            "the sweep had not settled: where the branches differ, r was still moving from one to the other, "
            "so that is no evidence of hysteresis; lengthen sweep.settle",
        )
        return {"loop": None, "settled": False, "area": Measurement(area.value)}
    return {"loop": is_loop, "settled": True, "area": area}


def _ends_in_a_wave(stages: Stages, upper: Indices, loss: float) -> bool:
    values = stages.values[upper]
    before = upper[(values - loss) * (values[:1] - loss) > 0]
    return any(stages.states[stage] == State.OSCILLATING for stage in before[-3:])


def _is_continuous(run: Run) -> bool:
    """Return whether the transition is known to be continuous, so that no return sweep is needed to rule out a loop."""
    settings = run.settings
    has_one_peak = settings.frequencies.distribution in ("gaussian", "lorentzian")
    return run.is_equilibrium or (settings.is_classic and has_one_peak and not settings.model.inertia)


def _add_branches(draft: Draft, run: Run, stages: Stages, expected: SweepTheory, may_jump: bool) -> None:
    errors = stages.errors.copy()
    for branch in _branches(run, stages) if may_jump else ():
        errors[branch[loops.near_the_jump(stages.values[branch], stages.r[branch], run.n)]] = math.nan
    if np.isnan(errors).sum() > np.isnan(stages.errors).sum():
        draft.note(
            run,
            "r has no error beside a jump, where another run may be in the other state; "
            "raise n and sweep.points to narrow that",
        )
    rows = zip(stages.values.tolist(), stages.directions, stages.r.mean(axis=1), errors, stages.states, strict=True)
    for (value, direction, r, error, state), window in zip(rows, stages.windows, strict=True):
        predicted = expected.r_near(value, r, window) if state.is_single else None
        columns = {"value": value, "direction": direction, "state": str(state), "r": Measurement(r, error)}
        draft.add("branches", run.parameters, run.partial, **columns, r_theory=predicted)
    if np.isnan(stages.errors).any():
        many = f"use {MANY_REPLICAS} replicas"
        if stages.is_noiseless and (stages.r.shape[1] < MANY_REPLICAS or not np.ptp(stages.r, axis=1).any()):
            draft.note(
                run, f"without noise r has an error only at rest; {many} that differ in their phases or frequencies"
            )
        elif stages.r.shape[1] >= MANY_REPLICAS:
            draft.note(run, "r has no error in some stages, whose replicas are split between two states")
        elif run.alike:
            draft.note(
                run, f"r has no error in stages that are too short or not steady; {many}, or lengthen sweep.measure"
            )
        else:
            draft.note(run, f"r has no error from so few draws of the frequencies; {many}")
