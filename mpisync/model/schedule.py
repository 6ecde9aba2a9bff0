"""The schedule of a run: the steps at which it records, changes its values and ends."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError, warn
from mpisync.model.contents import Contents, classic_contents
from mpisync.model.equation import Model
from mpisync.model.settings import MAX_STEPS, Event, Settings, varied_key, with_values

MAX_FRAMES = 10**10


class Leg(NamedTuple):
    """A stretch of steps in which nothing changes. A sweep's next stage, an event or an outage begins a new one."""

    start: int
    stage: int
    events: int  # This many events have acted, counted in the order of their times.
    values: dict[str, float]  # These dotted keys have other values than in the run's settings.
    model: Model


@dataclass(frozen=True)
class Schedule:
    """A run's times, counted in whole steps.

    A sweep has one stage for each of its values, and any other run has a single stage. All stages are equally long.
    The first `settle_steps` of each stage are left out of its averages.
    """

    dt: float
    models: tuple[Model, ...]
    stage_steps: int
    settle_steps: int
    record_stride: int
    snapshot_stride: int | None
    legs: tuple[Leg, ...]
    contents: Contents
    mean_frequency_step: int | None  # The rotors' turns are counted from this step on.
    counts_each_stage: bool = False  # Whether that step is counted from the start of each stage.
    outage_steps: tuple[int, ...] = ()  # The line of an outage goes out at the first, and is restored at any second.

    @property
    def steps(self) -> int:
        return self.stage_steps * len(self.models)

    @property
    def frames(self) -> int:
        """The number of records. One is taken at every multiple of the stride, and one at the end."""
        return self.frame_at(self.steps) + 1

    @property
    def snapshots(self) -> int:
        return self.steps // self.snapshot_stride + 1 if self.snapshot_stride else 0

    def leg_at(self, step: int) -> int:
        return bisect_right(self.legs, step, key=lambda leg: leg.start) - 1

    def leg_end(self, leg: int) -> int:
        return self.legs[leg + 1].start if leg + 1 < len(self.legs) else self.steps

    def frame_at(self, step: int) -> int:
        """Return the number of the first record at or after `step`."""
        return -(-step // self.record_stride)

    def counting_step(self, stage: int) -> int | None:
        """Return the step from which the turns are counted for the mean frequencies that are wanted in a stage."""
        if self.mean_frequency_step is None:
            return None
        return self.mean_frequency_step + self.counts_each_stage * stage * self.stage_steps

    def averaged_frames(self, stage: int) -> range:
        """Return the records of a sweep's stage once it has settled, or those of the second half of any other run."""
        if len(self.models) == 1:
            return range(self.frame_at(-(-self.steps // 2)), self.frames)
        start = stage * self.stage_steps
        return range(self.frame_at(start + self.settle_steps), self.frame_at(start + self.stage_steps))

    def frame_times(self, start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        return self.time_of(self.frame_steps(start, self.frames if stop is None else stop))

    def frame_steps(self, start: int, stop: int) -> NDArray[np.int64]:
        return np.minimum(np.arange(start, stop) * self.record_stride, self.steps)

    def time_of(self, steps: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return the times of steps. The step dt counts as the decimal that was written, so 3 steps of 0.1 give 0.3."""
        numerator, denominator = Decimal(repr(self.dt)).as_integer_ratio()
        if max(numerator, denominator) > 10**15:
            return steps.astype(np.float64) * self.dt
        return steps.astype(np.float64) * float(numerator) / float(denominator)


def sweep_values(settings: Settings) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """Return the swept value of every stage, and its direction: 1 on the way out and −1 on the way back."""
    sweep = settings.sweep
    assert sweep is not None
    out = np.array([float(f"{value:.15g}") for value in np.linspace(sweep.start, sweep.stop, sweep.points)])
    values = np.concatenate([out, out[::-1]]) if sweep.back else out
    return values, np.where(np.arange(len(values)) < sweep.points, 1, -1).astype(np.int8)


def stage_values(settings: Settings) -> list[dict[str, float]]:
    if settings.sweep is None:
        return [{}]
    return [{varied_key(settings.sweep.parameter): value} for value in sweep_values(settings)[0].tolist()]


def stage_models(settings: Settings) -> tuple[Model, ...]:
    return tuple(with_values(settings, values).equation() for values in stage_values(settings))


def lines_cut_by(settings: Settings, time: float) -> list[tuple[Any, ...]]:
    """Return the labels of each line that is out at this time, because of an event or as a replayed outage."""
    last = {frozenset(event.line): event for event in events_in_order(settings) if event.line and event.time <= time}
    cut = [event.line for event in last.values() if event.line and event.weight == 0]
    if (outage := settings.outages) and outage.replay and bisect_right(outage.times, time) == 1:
        cut.append(outage.replay)
    return cut


def events_in_order(settings: Settings) -> list[Event]:
    return sorted(settings.events or (), key=lambda event: event.time)


def event_values(settings: Settings) -> list[dict[str, float]]:
    """Return the values that events have `set` so far: first before any event, and then after each one."""
    values: list[dict[str, float]] = [{}]
    for event in events_in_order(settings):
        new = {varied_key(name): value for name, value in (event.set or {}).items()}
        values.append(values[-1] | new if new else values[-1])
    return values


def settings_passed(settings: Settings, most_stages: int = 33) -> list[Settings]:
    """Return the settings that the sweep and the events lead through. A long sweep is sampled from end to end."""
    stages = stage_values(settings)[: settings.sweep.points if settings.sweep else 1]
    if len(stages) > most_stages:
        stages = [stages[index] for index in np.linspace(0, len(stages) - 1, most_stages).round().astype(int)]
    changes = {tuple(values.items()): values for values in event_values(settings)}.values()
    return [with_values(settings, stage | values) for values in changes for stage in stages]


def default_interval(settings: Settings) -> float:
    """Return the default time between records, which is the power of ten nearest to the unit of reduced time."""
    units = [model.time_unit for model in stage_models(settings) if model.coupling > 0 and model.time_unit]
    return 10.0 ** round(math.log10(min(units, default=1.0)))


def make_schedule(settings: Settings, contents: Contents | None = None) -> Schedule:
    """Return the schedule of one point, whose dt has been chosen. Warn of every time that has to be rounded."""
    dt, output, sweep = settings.integrator.dt, settings.output, settings.sweep
    assert dt is not None
    if sweep:
        settle = _whole_steps("sweep.settle", sweep.settle, dt)
        length = settle + _whole_steps("sweep.measure", sweep.measure, dt)
    else:
        length = _whole_steps("run.time", settings.run.time or 0.0, dt)
        settle = _whole_steps("lyapunov.settle", settings.lyapunov.settle or 0.0, dt) if settings.lyapunov else 0
        if settings.lyapunov and settle >= length:
            raise InputError(f"lyapunov.settle leaves no whole step of dt = {dt:g} to average; use a longer run.time")
    models, since = stage_models(settings), output.mean_frequency_from
    counting = None if since is None else _whole_steps("output.mean_frequency_from", since, dt)
    counts_each_stage = "mean_frequency" in output.asked
    outage_steps = _outage_steps(settings, length, dt)
    schedule = Schedule(
        dt=dt,
        models=models,
        legs=_legs(settings, models, length, dt, outage_steps),
        outage_steps=outage_steps,
        contents=contents or classic_contents(settings, models),
        mean_frequency_step=settle if counts_each_stage else counting,
        counts_each_stage=counts_each_stage,
        stage_steps=length,
        settle_steps=settle,
        record_stride=_whole_steps("output.every", output.every or whole_interval(settings), dt),
        snapshot_stride=output.snapshot_every and _whole_steps("output.snapshot_every", output.snapshot_every, dt),  # type: ignore[arg-type]
    )
    if schedule.steps > MAX_STEPS:
        raise InputError(f"the sweep needs {schedule.steps:.3g} steps; the limit is {MAX_STEPS:.3g}")
    if "structure_factor" in output.asked and not all(map(schedule.averaged_frames, range(len(models)))):
        raise InputError("a stage has no record for its structure factor; set output.every to at most sweep.measure")
    for key, count in {"output.every": schedule.frames, "output.snapshot_every": schedule.snapshots}.items():
        if count > MAX_FRAMES:
            raise InputError(f"{key} gives {count:.3g} records; the limit is {MAX_FRAMES:.0e}. Record less often")
    return schedule


def _outage_steps(settings: Settings, end: int, dt: float) -> tuple[int, ...]:
    if (outages := settings.outages) is None:
        return ()
    first = _whole_steps("outages.time", outages.time, dt)
    steps = (first, first + _whole_steps("outages.duration", outages.duration, dt)) if outages.duration else (first,)
    if steps[-1] >= end:
        raise InputError(f"[outages] leaves no whole step of dt = {dt:g} before the end; use a longer run.time")
    return steps


def _legs(
    settings: Settings, models: tuple[Model, ...], stage_steps: int, dt: float, outage_steps: tuple[int, ...]
) -> tuple[Leg, ...]:
    """Return the run's legs. An event at the last step begins a leg too, so a lengthened run equals an unbroken one."""
    end = stage_steps * len(models)
    times = [event.time for event in events_in_order(settings) if event.time < (end + 1) * dt]
    due = [_whole_steps("an event's time", time, dt) for time in times]
    stages, changes, legs = stage_values(settings), event_values(settings), []
    starts = {stage * stage_steps for stage in range(len(models))} | {step for step in due if step <= end}
    for start in sorted(starts.union(outage_steps)):
        stage, events = min(start // max(stage_steps, 1), len(models) - 1), bisect_right(due, start)
        values = stages[stage] | changes[events]
        model = with_values(settings, values).equation() if changes[events] else models[stage]
        legs.append(Leg(start, stage, events, values, model))
    return tuple(legs)


def whole_interval(settings: Settings) -> float:
    """Return the default time between records, rounded to a whole number of steps."""
    dt = settings.integrator.dt
    assert dt is not None
    return float(f"{max(1, round(min(default_interval(settings) / dt, MAX_STEPS))) * dt:.15g}")


def _whole_steps(key: str, time: float, dt: float) -> int:
    if time / dt > MAX_STEPS:
        raise InputError(f"{key} = {time:g} is {time / dt:.3g} steps of dt = {dt:g}; the limit is {MAX_STEPS:.3g}")
    steps = max(1, round(time / dt)) if time else 0
    if not math.isclose(steps * dt, time, rel_tol=1e-9):
        warn(
            f"{key} = {time:g} is not a whole number of steps of dt = {dt:g}, so {steps * dt:g} is used; "
            "set integrator.dt to a divisor to keep it"
        )
    return steps
