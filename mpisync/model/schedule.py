"""When things happen in a run, counted in whole steps."""

import math
from dataclasses import dataclass
from decimal import Decimal

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError, warn
from mpisync.model.equation import Model
from mpisync.model.settings import MAX_STEPS, Settings, varied_key, with_values

MAX_FRAMES = 10**10


@dataclass(frozen=True)
class Schedule:
    """Stages of equal length, one for a plain run; the first `settle_steps` of each are not averaged."""

    dt: float
    models: tuple[Model, ...]
    stage_steps: int
    settle_steps: int
    record_stride: int
    snapshot_stride: int | None

    @property
    def steps(self) -> int:
        return self.stage_steps * len(self.models)

    @property
    def frames(self) -> int:
        """A record is taken at every multiple of the stride, and at the end."""
        return self.frame_at(self.steps) + 1

    @property
    def snapshots(self) -> int:
        return self.steps // self.snapshot_stride + 1 if self.snapshot_stride else 0

    def frame_at(self, step: int) -> int:
        """The first record at or after `step`."""
        return -(-step // self.record_stride)

    def frame_times(self, start: int = 0, stop: int | None = None) -> NDArray[np.float64]:
        frames = np.arange(start, self.frames if stop is None else stop)
        return self.time_of(np.minimum(frames * self.record_stride, self.steps))

    def time_of(self, steps: NDArray[np.int64]) -> NDArray[np.float64]:
        """Taken with dt as the decimal that was written, so that 3 steps of 0.1 are 0.3."""
        numerator, denominator = Decimal(repr(self.dt)).as_integer_ratio()
        if max(numerator, denominator) > 10**15:
            return steps.astype(np.float64) * self.dt
        return steps.astype(np.float64) * float(numerator) / float(denominator)


def sweep_values(settings: Settings) -> tuple[NDArray[np.float64], NDArray[np.int8]]:
    """The value and the direction of every stage."""
    sweep = settings.sweep
    assert sweep is not None
    out = np.array([float(f"{value:.15g}") for value in np.linspace(sweep.start, sweep.stop, sweep.points)])
    values = np.concatenate([out, out[::-1]]) if sweep.back else out
    return values, np.where(np.arange(len(values)) < sweep.points, 1, -1).astype(np.int8)


def stage_models(settings: Settings) -> tuple[Model, ...]:
    if settings.sweep is None:
        return (settings.model.equation(),)
    key = varied_key(settings.sweep.parameter)
    return tuple(with_values(settings, {key: value}).model.equation() for value in sweep_values(settings)[0].tolist())


def default_interval(settings: Settings) -> float:
    """Between records: the power of ten nearest to the unit of reduced time, so 1 in reduced units."""
    units = [model.time_unit for model in stage_models(settings) if model.coupling > 0]
    return 10.0 ** round(math.log10(min(units, default=1.0)))


def make_schedule(settings: Settings) -> Schedule:
    """The schedule of one point, whose dt has been chosen. Warns of every length of time that had to be rounded."""
    dt, output, sweep = settings.integrator.dt, settings.output, settings.sweep
    assert dt is not None
    if sweep:
        settle = _whole_steps("sweep.settle", sweep.settle, dt)
        length = settle + _whole_steps("sweep.measure", sweep.measure, dt)
    else:
        settle, length = 0, _whole_steps("run.time", settings.run.time or 0.0, dt)
    schedule = Schedule(
        dt=dt,
        models=stage_models(settings),
        stage_steps=length,
        settle_steps=settle,
        record_stride=_whole_steps("output.every", output.every or whole_interval(settings), dt),
        snapshot_stride=output.snapshot_every and _whole_steps("output.snapshot_every", output.snapshot_every, dt),  # type: ignore[arg-type]
    )
    if schedule.steps > MAX_STEPS:
        raise InputError(f"the sweep needs {schedule.steps:.3g} steps; the limit is {MAX_STEPS:.3g}")
    for key, count in {"output.every": schedule.frames, "output.snapshot_every": schedule.snapshots}.items():
        if count > MAX_FRAMES:
            raise InputError(f"{key} gives {count:.3g} records; the limit is {MAX_FRAMES:.0e}. Record less often")
    return schedule


def whole_interval(settings: Settings) -> float:
    """The default interval between records, moved to a whole number of steps."""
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
