"""From a run file to the points that will be simulated, with every choice made and recorded."""

import hashlib
import itertools
from dataclasses import dataclass
from typing import Any

from mpisync.model.schedule import Schedule, make_schedule, whole_interval
from mpisync.model.settings import Settings, dotted, varied_key, with_values
from mpisync.model.timestep import choose_dt, frequency_reach
from mpisync.storage.layout import point_path


@dataclass
class FileTraits:
    """What the plan needs to know of the input files."""

    reach: float | None = None  # see timestep.REACH
    velocity_spread: float = 0.0
    earlier_state: str | None = None  # the digest of the result that the run starts from


@dataclass(frozen=True)
class PointPlan:
    index: int
    prefix: str  # of its datasets in the result
    settings: Settings
    schedule: Schedule
    noise_seed: int | None

    @property
    def n(self) -> int:
        assert self.settings.model.n is not None
        return self.settings.model.n

    @property
    def replicas(self) -> int:
        return self.settings.run.replicas

    @property
    def work(self) -> int:
        """Rotors times steps, for one replica."""
        return self.n * self.schedule.steps

    @property
    def kernel(self) -> str:
        integrator = self.settings.integrator
        family = "symplectic" if integrator.scheme in ("symplectic4", "paper") else integrator.scheme
        return f"{family}-{integrator.precision}"


@dataclass(frozen=True)
class Plan:
    settings: Settings
    points: tuple[PointPlan, ...]

    @property
    def work(self) -> int:
        return sum(point.work * point.replicas for point in self.points)

    def scan_columns(self) -> dict[str, list[Any]]:
        """The value of each scanned key at every point."""
        rows = _combinations(self.settings)
        return {axis: [row[axis] for row in rows] for axis in rows[0]}


def make_plan(settings: Settings, traits: FileTraits | None = None, earlier_steps: tuple[float, ...] = ()) -> Plan:
    """`settings` must have its seed and n. `earlier_steps` holds each point's dt in a run that is being continued."""
    if settings.frequencies.sampling == "random" and settings.frequencies.seed is None:
        settings = with_values(settings, {"frequencies.seed": settings.seed})
    settings = with_values(settings, {"integrator.scheme": settings.integrator.scheme or "symplectic4"})
    points, traits = [], traits or FileTraits()
    combinations = _combinations(settings)
    for index, values in enumerate(combinations):
        own = _point_settings(settings, values) if values else settings
        if own.model.inertia == 0:
            own = with_values(own, {"integrator.scheme": "heun"})
        dt = choose_dt(own, frequency_reach(own) if traits.reach is None else traits.reach, traits.velocity_spread)
        if own.integrator.dt is None and len(earlier_steps) == len(combinations):
            dt = earlier_steps[index]
        own = with_values(own, {"integrator.dt": dt})
        own = with_values(own, {"output.every": own.output.every or whole_interval(own)})
        # Under the noise that it has already had, a continued run would fall back into the same trajectory.
        noise_seed = _derived_seed(own.seed, {"after": traits.earlier_state}) if traits.earlier_state else own.seed
        points.append(PointPlan(index, point_path(index, bool(values)), own, make_schedule(own), noise_seed))
    return Plan(settings if settings.scan else points[0].settings, tuple(points))


def changed_keys(earlier: Settings, now: Settings) -> dict[str, tuple[Any, Any]]:
    """The keys that would make `now` another simulation. Input files are compared by content, elsewhere."""
    before, after = dotted(earlier), dotted(now)
    free = {"run.time", "output.checkpoint_seconds", "frequencies.file", "frequencies.column", "initial.file"}
    keys = [key for key in before | after if key not in free and before.get(key) != after.get(key)]
    return {key: (before.get(key), after.get(key)) for key in keys}


def _combinations(settings: Settings) -> list[dict[str, Any]]:
    axes = settings.scan.axes() if settings.scan else {}
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def _point_settings(settings: Settings, values: dict[str, Any]) -> Settings:
    own = with_values(settings, {varied_key(axis): value for axis, value in values.items()} | {"scan": None})
    seeds = {"seed": _derived_seed(settings.seed, values)}
    if "n" in values and own.frequencies.sampling == "random":  # or a smaller system would be part of a larger one
        seeds["frequencies.seed"] = _derived_seed(own.frequencies.seed, {"n": values["n"]})
    return with_values(own, seeds)


def _derived_seed(seed: int | None, values: dict[str, Any]) -> int:
    digest = hashlib.sha256(repr((seed, sorted(values.items()))).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1
