"""The run file as frozen, typed data. A key that is None is absent: it does not apply, or is still to be chosen."""

import re
from collections.abc import Container, Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, get_args

import msgspec
import tomli_w
from msgspec import Meta, Struct
from msgspec.structs import replace

from mpisync.expressions.nodes import Variable
from mpisync.model.equation import Model
from mpisync.model.formulas import MAX_HARMONIC, Scope, is_default_torque
from mpisync.model.given import Columns, Connections, EdgeColumn, Given, Named, Start, Starts, Values
from mpisync.model.schemes import SCHEMES

# The counters of the random numbers and the integers of the exact sums are wide enough for these limits.
MAX_OSCILLATORS = 10**12
MAX_STEPS = 2**47
MAX_REPLICAS = 10**8
MAX_POINTS = 10**5
MAX_POPULATIONS = 64
MAX_EXPONENTS = 10**4
MAX_VARIABLES = MAX_FIELDS = 32

# These are the short names that a scan's axes may have, and the keys that they set. The name of any key of [parameters]
# is a short name too.
SCANNED_KEYS = {
    "n": "model.n",
    "inertia": "model.inertia",
    "temperature": "model.temperature",
    "sigma": "model.sigma",
    "coupling": "model.coupling",
    "friction": "model.friction",
    "dt": "integrator.dt",
    "frequency_seed": "frequencies.seed",
}
# These keys name input files. A column of the edges may hold a matrix instead.
FILE_KEYS = re.compile(r"(frequencies|initial|oscillators|network)\.file|network\.columns\.\w+")
# These keys hold formulas. The two of [initial] may hold lists of values instead.
FORMULA_KEYS = re.compile(
    r"(interaction|fields)\.\w+|((lattice|network)\.)?variables\.\w+\.(rate|noise|initial)|populations\.\w+\.torque"
    r"|lattice\.weight|network\.trip|(lattice|network)\.(delay|sums\.\w+)"
    r"|frequencies\.formula|initial\.(theta|velocity)|pairs\.signal",
    re.IGNORECASE,
)
SWEPT = ("sigma", "temperature", "coupling")  # A sweep or an event can change these, and any key of [parameters].

NonNegative = Annotated[float, Meta(ge=0)]
Positive = Annotated[float, Meta(gt=0)]
Seed = Annotated[int, Meta(ge=0, le=2**63 - 1)]
Count = Annotated[int, Meta(ge=1, le=MAX_OSCILLATORS)]
Formula = Annotated[str, Meta(description="a formula, for which a plain number may stand")]
Label = int | str
ObservableName = Literal["vortices", "winding", "helicity", "structure_factor", "mean_frequency"]
if TYPE_CHECKING:
    SchemeName = str
else:
    SchemeName = Literal[tuple(SCHEMES)]


class ModelSettings(Struct, frozen=True, kw_only=True):
    n: Count | None = None
    inertia: NonNegative | None = None
    temperature: NonNegative | None = None
    sigma: NonNegative | None = None
    units: Literal["reduced", "physical"] = "reduced"
    coupling: float | None = None
    friction: NonNegative | None = None

    def equation(self) -> Model:
        """Return the equation of motion. Values that a sweep or a scan supplies must have been filled in."""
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
    values: Values | None = None
    formula: Formula | None = None
    mean: float | None = None
    unit: Literal["radians", "hertz"] | None = None  # None means radians per unit of time.

    @property
    def include_sigma(self) -> bool:
        """Whether each ω is a rotor's whole natural frequency. See `model.frequencies`."""
        return self.mean is not None or self.unit == "hertz"


class InitialSettings(Struct, frozen=True, kw_only=True):
    state: Literal["incoherent", "synchronized", "equilibrium", "locked"] | None = None
    file: str | None = None
    theta: Start | None = None
    velocity: Start | None = None  # If only theta is given, the rotors start at rest.
    history: Literal["constant", "free"] | None = None  # None means constant.

    @property
    def arrays(self) -> dict[str, Starts]:
        """Those of theta and velocity that are given as numbers, and not as formulas."""
        given = {"theta": self.theta, "velocity": self.velocity}
        return {name: values for name, values in given.items() if isinstance(values, Starts)}


class IntegratorSettings(Struct, frozen=True, kw_only=True):
    scheme: SchemeName | None = None
    dt: Positive | None = None
    precision: Literal["double", "single"] = "double"
    tolerance: Annotated[float, Meta(gt=0, lt=1)] | None = None
    frame: Literal["rotating", "fixed"] | None = None


class RunSettings(Struct, frozen=True, kw_only=True):
    time: NonNegative | None = None
    replicas: Annotated[int, Meta(ge=1, le=MAX_REPLICAS)] = 1
    stop_above: Annotated[float, Meta(gt=0, lt=1)] | None = None


class OutputSettings(Struct, frozen=True, kw_only=True):
    every: Positive | None = None
    snapshot_every: Positive | None = None
    checkpoint_seconds: Positive = 600.0
    final: bool | None = None  # None means true.
    harmonics: Annotated[int, Meta(ge=1, le=MAX_HARMONIC)] | None = None
    mean_frequency_from: NonNegative | None = None
    probes: tuple[Label, ...] | Literal["all"] | None = None
    observables: tuple[ObservableName, ...] | None = None

    @property
    def asked(self) -> tuple[str, ...]:
        """The observables that are measured only on request."""
        return self.observables or ()

    @property
    def bond_observables(self) -> list[str]:
        """The requested observables that are sums over a lattice's bonds."""
        return [name for name in ("vortices", "winding", "helicity") if name in self.asked]

    @property
    def counts_laps(self) -> bool:
        """Whether the rotors' whole turns are counted, for their mean frequencies."""
        return self.mean_frequency_from is not None or "mean_frequency" in self.asked


if TYPE_CHECKING:

    class PairSettings(Struct, frozen=True, kw_only=True):
        signal: Formula

else:  # No class statement can declare the key `from`, which is a keyword. `Settings.pairs_from` reads it.
    PairSettings = msgspec.defstruct(
        "PairSettings",
        [("from", NonNegative, 0.0), ("signal", Formula, "sin(theta)")],
        module=__name__,
        frozen=True,
        kw_only=True,
    )


class SweepSettings(Struct, frozen=True, kw_only=True):
    parameter: str = "sigma"
    start: float
    stop: float
    points: Annotated[int, Meta(ge=2, le=MAX_POINTS)]
    settle: NonNegative
    measure: Positive
    back: bool = True


class ScanSettings(Struct, frozen=True, kw_only=True):
    n: tuple[Count, ...] | None = None
    inertia: tuple[NonNegative, ...] | None = None
    temperature: tuple[NonNegative, ...] | None = None
    sigma: tuple[NonNegative, ...] | None = None
    coupling: tuple[float, ...] | None = None
    friction: tuple[NonNegative, ...] | None = None
    dt: tuple[Positive, ...] | None = None
    frequency_seed: tuple[Seed, ...] | None = None
    parameters: Named[tuple[float, ...]] | None = None
    keys: Named[tuple[Any, ...]] | None = None  # These axes name a key in full, as "lattice.shape" and "seed" do.

    def axes(self) -> dict[str, tuple[Any, ...]]:
        """Return the values of every axis. The points are their combinations, with the last axis varying fastest."""
        return _table(self)

    def short_name(self, axis: str) -> str | None:
        """Return the short name of an axis, such as sigma for "model.sigma", or None if it has none."""
        if axis not in (self.keys or ()):
            return axis
        if axis.startswith("parameters."):
            return axis.removeprefix("parameters.")
        return next((name for name, key in SCANNED_KEYS.items() if key == axis), None)

    def short_axes(self) -> dict[str, tuple[Any, ...]]:
        """Return the axes that have a short name, under that name."""
        return {name: values for axis, values in self.axes().items() if (name := self.short_name(axis))}

    def variant_axes(self) -> dict[str, tuple[Any, ...]]:
        """Return the axes that have no short name."""
        return {axis: values for axis, values in (self.keys or {}).items() if not self.short_name(axis)}


class InteractionSettings(Struct, frozen=True, kw_only=True):
    torque: str | None = None
    noise: Formula | None = None
    common_noise: Formula | None = None
    phase: Formula | None = None


class VariableSettings(Struct, frozen=True, kw_only=True):
    """One variable of the user's, with d variable = rate dt + noise dW."""

    rate: Formula
    noise: Formula | None = None
    initial: Formula | None = None  # It starts at 0 without this.
    shared: bool | None = None


class PopulationSettings(Struct, frozen=True, kw_only=True):
    """One population. A key that is absent has the value in [model] or [interaction]."""

    n: Count
    torque: str | None = None
    inertia: NonNegative | None = None
    friction: NonNegative | None = None
    temperature: NonNegative | None = None
    sigma: NonNegative | None = None
    initial_r: Annotated[float, Meta(ge=0, le=1)] | None = None  # Its phases start on a Poisson kernel with this r.
    initial_psi: float | None = None


class OscillatorSettings(Struct, frozen=True, kw_only=True):
    file: str | None = None
    columns: Columns | None = None


class LatticeSettings(Struct, frozen=True, kw_only=True):
    shape: tuple[Count, ...]
    weight: str | None = None
    radius: Annotated[float, Meta(ge=1)] | None = None
    periodic: bool = True
    delay: Formula | None = None
    sums: Named[Formula] | None = None
    variables: Named[VariableSettings] | None = None


class NetworkSettings(Struct, frozen=True, kw_only=True):
    file: str | None = None
    graph: Connections | None = None
    directed: bool | None = None
    normalize: Literal["none", "degree", "mean-degree", "n", "max"] = "none"
    symmetrize: bool | None = None
    balance: Literal["scale", "reference"] | None = None
    delay: Formula | None = None
    columns: Named[EdgeColumn] | None = None
    sums: Named[Formula] | None = None
    variables: Named[VariableSettings] | None = None
    trip: Formula | None = None


class Event(Struct, frozen=True, kw_only=True):
    """A change at one time: a new `weight` for a `line`, new `columns` for a `node`, or parameters to `set`."""

    time: NonNegative
    line: tuple[Label, ...] | None = None
    weight: float | None = None
    node: Label | None = None
    columns: Named[float] | None = None
    set: Named[float] | None = None


class RareSettings(Struct, frozen=True, kw_only=True):
    observable: str = "r"
    target: float
    trials: Annotated[int, Meta(ge=2, le=MAX_REPLICAS)] = 1000


class OutageSettings(Struct, frozen=True, kw_only=True):
    """An N − 1 study, with one trial for each line."""

    name: ClassVar[str] = "outages"

    lines: tuple[tuple[Label, ...], ...] | Literal["all"] = "all"
    time: NonNegative
    duration: Positive | None = None
    tolerance: Positive = 0.01
    end_early: bool = True
    replay: tuple[Label, ...] | None = None  # With the ends of a line here, its trial is an ordinary run.

    @property
    def times(self) -> tuple[float, ...]:
        """The time at which the line goes out and, if it is restored, the time at which it comes back."""
        return (self.time, self.time + self.duration) if self.duration else (self.time,)


class BasinSettings(Struct, frozen=True, kw_only=True):
    """A study of basin stability, in which each trial kicks one node."""

    name: ClassVar[str] = "basin"

    nodes: tuple[Label, ...] | Literal["all"] = "all"
    trials: Annotated[int, Meta(ge=1, le=MAX_REPLICAS)] = 1000
    velocity: tuple[float, ...] | None = None
    theta: tuple[float, ...] | None = None
    tolerance: Positive = 0.1
    limit: Positive | None = None
    end_early: bool = True
    replay: tuple[Label, ...] | None = None  # With a node and the number of a trial here, that is an ordinary run.


class LyapunovSettings(Struct, frozen=True, kw_only=True):
    count: Annotated[int, Meta(ge=1, le=MAX_EXPONENTS)] | Literal["all"] = 1
    settle: NonNegative | None = None  # None means 0.


class ChosenSettings(Struct, frozen=True, kw_only=True):
    """The values that a run chose by default, and digests of what it chose them for. See `model.chosen`."""

    scheme: str | None = None
    dt: float | None = None
    frame: str | None = None
    every: float | None = None
    tolerance: float | None = None  # This is the integrator.tolerance that dt was chosen to meet.
    settings: str | None = None
    inputs: str | None = None


# Each of these fields gathers the entries whose names users choose. A run file lists them among the section's own keys.
INLINE: dict[type, str] = {ScanSettings: "parameters", Event: "columns"}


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
    interaction: InteractionSettings | None = None
    parameters: Named[float] | None = None
    variables: Named[VariableSettings] | None = None
    fields: Named[Formula] | None = None
    populations: Named[PopulationSettings] | None = None
    oscillators: OscillatorSettings | None = None
    lattice: LatticeSettings | None = None
    network: NetworkSettings | None = None
    events: tuple[Event, ...] | None = None
    rare: RareSettings | None = None
    pairs: PairSettings | None = None
    outages: OutageSettings | None = None
    basin: BasinSettings | None = None
    lyapunov: LyapunovSettings | None = None
    chosen: ChosenSettings | None = None

    @property
    def study(self) -> OutageSettings | BasinSettings | None:
        """The section whose trials the run consists of. A replay of one trial is an ordinary run, and has none."""
        section = self.outages or self.basin
        return section if section and section.replay is None else None

    @property
    def trial_section(self) -> str | None:
        """The section, such as "[rare]", by which the run consists of trials and stores no series or states."""
        return "[rare]" if self.rare else f"[{self.study.name}]" if self.study else None

    @property
    def is_classic(self) -> bool:
        """Whether the paper's theory describes the run, which needs one kind of rotor and one attractive mean field."""
        if self.populations or self.oscillators or self.lattice or self.network or self.events:
            return False
        if self.frequencies.formula or self.frequencies.include_sigma:
            return False
        if min(values_taken(self, "coupling"), default=1) < 0:
            return False
        if self.interaction and (self.interaction.noise or self.interaction.common_noise or self.interaction.phase):
            return False
        if self.interaction is None or self.interaction.torque is None:
            return True
        variables = tuple(Variable(name, bool(own.shared)) for name, own in (self.variables or {}).items())
        scope = Scope(self.model.units == "reduced", tuple(self.parameters or ()), variables=variables)
        scope = scope._replace(fields=tuple(self.fields or ()))
        return is_default_torque("interaction.torque", self.interaction.torque, scope)

    @property
    def duration(self) -> float:
        """The model time that the run or its sweep asks for."""
        if stages := self.sweep:
            return (stages.settle + stages.measure) * stages.points * (2 if stages.back else 1)
        return self.run.time or 0.0

    @property
    def pairs_from(self) -> float:
        """The time from which [pairs] averages."""
        return getattr(self.pairs, "from", 0.0)

    def equation(self) -> Model:
        """Return the equation of motion. Its σ is 1 if the frequencies include model.sigma."""
        return (replace(self.model, sigma=1.0) if self.frequencies.include_sigma else self.model).equation()

    def to_dict(self) -> dict[str, Any]:
        return _table(self)

    def to_toml(self) -> str:
        return tomli_w.dumps(written(self.to_dict()))


def is_full_key(axis: str, parameters: Container[str]) -> bool:
    """Return whether a scan's axis names a key in full. A parameter called seed wins over the key seed."""
    return "." in axis or (axis == "seed" and axis not in parameters)


def own_keys(section: type[Struct]) -> list[str]:
    """Return the fields of a section that are keys of the run file."""
    gathering = (INLINE.get(section), "keys" if section is ScanSettings else None)
    return [name for name in section.__struct_fields__ if name not in gathering]


def key_path(key: str) -> list[str | int]:
    """Split a dotted key. The first event is written events[1], as in messages, and gets the index 0."""
    if "[" in key and (event := re.fullmatch(r"events\[([0-9]{1,9})\]\.(.*)", key)):
        return ["events", int(event[1]) - 1, *event[2].split(".")]
    return [*key.split(".")]


def varied_key(name: str) -> str:
    """Return the dotted key for the short name that a scan's axis, a sweep or an event's `set` uses."""
    return SCANNED_KEYS.get(name, f"parameters.{name}")


def values_taken(settings: Settings, name: str) -> tuple[float, ...]:
    """Return the values that a key of [model] or [parameters] takes in the run. A sweep counts with its two ends."""
    later = tuple(event.set[name] for event in settings.events or () if event.set and name in event.set)
    if settings.sweep and settings.sweep.parameter == name:
        return settings.sweep.start, settings.sweep.stop, *later
    if settings.scan and (scanned := settings.scan.short_axes().get(name)):
        return scanned + later
    given = getattr(settings.model, name) if name in SCANNED_KEYS else dict(settings.parameters or {}).get(name)
    return () if given is None else (given, *later)


def with_values(settings: Settings, values: dict[str, Any]) -> Settings:
    """Return a copy in which each dotted key, such as "model.sigma", has a new value. Nothing is validated."""
    for key, value in values.items():
        settings = _replaced(settings, key_path(key), value)
    return settings


def without_data(settings: Settings) -> Settings:
    """Return equal settings that are cheap to send, because each long array of data is replaced by its digest."""
    given = {key: value for key, value in dotted(settings).items() if isinstance(value, Given)}
    long = {key: value for key, value in given.items() if isinstance(value.written(), str)}
    return with_values(settings, {key: type(value)(value.n, value.digest) for key, value in long.items()})


def dotted(settings: Settings) -> dict[str, Any]:
    """Return every key that is present, by its dotted name. The record [chosen] is left out."""
    return dict(_flattened({name: value for name, value in settings.to_dict().items() if name != "chosen"}, ""))


def file_names(settings: Settings) -> dict[str, str]:
    """Return the name of every input file, by its dotted key."""
    return {key: name for key, name in dotted(settings).items() if FILE_KEYS.fullmatch(key) and isinstance(name, str)}


def _replaced(section: Any, path: list[Any], value: Any) -> Any:
    name, *rest = path
    if isinstance(section, tuple):
        return (*section[:name], _replaced(section[name], rest, value), *section[name + 1 :])
    if isinstance(section, Struct) and type(section) in INLINE and name not in own_keys(type(section)):
        name, rest = INLINE[type(section)], path
    if isinstance(section, Struct):
        if rest:
            inner = getattr(section, name)
            if inner is None:
                inner = get_args(type(section).__annotations__[name])[0]()
            value = _replaced(inner, rest, value)
        return replace(section, **{name: value})
    entries = {**section, name: _replaced(section[name], rest, value) if rest else value}
    return Named({key: entry for key, entry in entries.items() if entry is not None}) or None


def _flattened(table: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for name, value in table.items():
        yield from _flattened(value, f"{prefix}{name}.") if isinstance(value, dict) else [(prefix + name, value)]


def _table(section: Struct | Named[Any]) -> dict[str, Any]:
    table = msgspec.structs.asdict(section) if isinstance(section, Struct) else dict(section)
    if type(section) in INLINE:
        entries = table.pop(INLINE[type(section)]) or {}, table.pop("keys", None) or {}
        table |= {**entries[0], **entries[1]}
    return {key: as_plain(value) for key, value in table.items() if value is not None}


def as_plain(value: Any) -> Any:
    """Return a section as nested dictionaries without its absent keys. Any other value is returned as it is."""
    if type(value) is tuple and value and isinstance(value[0], Event):
        return tuple(map(_table, value))
    return _table(value) if isinstance(value, Struct) or type(value) is Named else value


def written(value: Any) -> Any:
    """Return nested dictionaries in which data given directly have the form that a stored run file shows."""
    if isinstance(value, dict):
        return {key: written(inner) for key, inner in value.items()}
    return value.written() if isinstance(value, Given) else value
