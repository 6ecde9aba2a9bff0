"""The run file as frozen, typed data. `None` means absent: not applicable, or still to be chosen."""

from typing import Annotated, Any, Literal

import msgspec
import tomli_w
from msgspec import Meta, Struct
from msgspec.structs import replace

from mpisync.model.equation import Model

# The counters of the random numbers and the limbs of the exact sums have room for these.
MAX_OSCILLATORS = 10**12
MAX_STEPS = 2**47
MAX_REPLICAS = 10**8
MAX_POINTS = 10**5

NonNegative = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]
Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, Meta(ge=1, le=MAX_OSCILLATORS)]


class ModelSettings(Struct, frozen=True, kw_only=True):
    n: Count | None = None
    inertia: NonNegative | None = None
    temperature: NonNegative | None = None
    sigma: NonNegative | None = None
    units: Literal["reduced", "physical"] = "reduced"
    coupling: NonNegative | None = None
    friction: NonNegative | None = None

    def equation(self) -> Model:
        """The equation that these values stand for; those left to a sweep or scan must have been filled in."""
        assert self.inertia is not None and self.temperature is not None and self.sigma is not None
        if self.units == "reduced":
            return Model.from_reduced(self.inertia, self.temperature, self.sigma)
        assert self.coupling is not None and self.friction is not None
        return Model(self.inertia, self.friction, self.coupling, self.temperature, self.sigma)


class FrequencySettings(Struct, frozen=True, kw_only=True):
    distribution: Literal["gaussian", "lorentzian", "uniform", "bimodal"] | None = None
    sampling: Literal["random", "quantile"] | None = None
    width: NonNegative | None = None
    shared: bool | None = None
    seed: Seed | None = None
    file: str | None = None
    column: str | Annotated[int, Meta(ge=1)] | None = None
    standardize: bool | None = None


class InitialSettings(Struct, frozen=True, kw_only=True):
    state: Literal["incoherent", "synchronized", "equilibrium"] | None = None
    file: str | None = None


class IntegratorSettings(Struct, frozen=True, kw_only=True):
    scheme: Literal["symplectic4", "paper", "baoab", "heun"] = "symplectic4"
    dt: Positive | None = None
    precision: Literal["double", "single"] = "double"


class RunSettings(Struct, frozen=True, kw_only=True):
    time: NonNegative | None = None
    replicas: Annotated[int, Meta(ge=1, le=MAX_REPLICAS)] = 1
    stop_above: Annotated[float, Meta(gt=0, lt=1)] | None = None


class OutputSettings(Struct, frozen=True, kw_only=True):
    every: Positive | None = None
    snapshot_every: Positive | None = None
    checkpoint_seconds: Positive = 600.0


class SweepSettings(Struct, frozen=True, kw_only=True):
    parameter: Literal["sigma", "temperature", "coupling"] = "sigma"
    start: NonNegative
    stop: NonNegative
    points: Annotated[int, Meta(ge=2, le=MAX_POINTS)]
    settle: NonNegative
    measure: Positive
    back: bool = True


class ScanSettings(Struct, frozen=True, kw_only=True):
    n: tuple[Count, ...] | None = None
    inertia: tuple[NonNegative, ...] | None = None
    temperature: tuple[NonNegative, ...] | None = None
    sigma: tuple[NonNegative, ...] | None = None
    coupling: tuple[NonNegative, ...] | None = None
    friction: tuple[NonNegative, ...] | None = None
    dt: tuple[Positive, ...] | None = None
    frequency_seed: tuple[Seed, ...] | None = None

    def axes(self) -> dict[str, tuple[float, ...]]:
        return {key: values for key, values in msgspec.structs.asdict(self).items() if values is not None}


class Settings(Struct, frozen=True, kw_only=True):
    """A validated run file, with one attribute for each section. `load_settings` makes one."""

    seed: Seed | None = None
    model: ModelSettings = ModelSettings()
    frequencies: FrequencySettings = FrequencySettings()
    initial: InitialSettings = InitialSettings()
    integrator: IntegratorSettings = IntegratorSettings()
    run: RunSettings = RunSettings()
    output: OutputSettings = OutputSettings()
    sweep: SweepSettings | None = None
    scan: ScanSettings | None = None

    def to_dict(self) -> dict[str, Any]:
        return _without_absent(msgspec.to_builtins(self))

    def to_toml(self) -> str:
        return tomli_w.dumps(self.to_dict())


def with_values(settings: Settings, values: dict[str, Any]) -> Settings:
    """A copy in which each dotted key, such as "model.sigma", has a new value. Nothing is validated."""
    for key, value in values.items():
        section, _, name = key.rpartition(".")
        change = {section: replace(getattr(settings, section), **{name: value})} if section else {name: value}
        settings = replace(settings, **change)
    return settings


def dotted(settings: Settings) -> dict[str, Any]:
    """Every key that is present, by its dotted name."""
    flat: dict[str, Any] = {}
    for name, value in settings.to_dict().items():
        flat |= {f"{name}.{key}": inner for key, inner in value.items()} if isinstance(value, dict) else {name: value}
    return flat


def _without_absent(table: dict[str, Any]) -> dict[str, Any]:
    return {
        key: _without_absent(value) if isinstance(value, dict) else value
        for key, value in table.items()
        if value is not None
    }
