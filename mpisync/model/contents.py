"""The declaration of which arrays a system has and what is recorded of it.

Allocation, checkpoints, resizing, snapshots, probes and the result's datasets are all loops over a run's `Contents`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from mpisync.errors import InputError
from mpisync.model.edge_formulas import edge_section
from mpisync.model.equation import Model, Rotors
from mpisync.model.formulas import MAX_HARMONIC
from mpisync.model.observables import OBSERVABLES, SystemTraits
from mpisync.model.pairs import check_paired_size
from mpisync.model.schemes import SCHEMES
from mpisync.model.settings import Settings

DESCRIPTIONS = {
    "r": "order parameter",
    "psi": "mean phase in radians",
    "theta": "phase in radians",
    "velocity": "angular velocity",
} | {name: observable.description for name, observable in OBSERVABLES.items()}

OTHER_OSCILLATOR = "other_oscillator"  # This is the axis of j in a matrix of pairs [i, j].
ENTRY = "entry"  # This is the axis of the edges, with one place for each direction of each.
INTACT_LINES, TRIP_TIMES = "trips/intact", "trips/time"
# These are the sums of cos(θᵢ − θⱼ), of sin(θᵢ − θⱼ), and of the product of the two signals' deviations.
PAIR_SUMS = ("pairs/cos", "pairs/sin", "pairs/product")
POWER_SUM = "power_sum"  # This is the sum from which the structure factor follows, with a number for each wave vector.
PAIR_RESULTS = {
    "pairs/locking": "phase-locking value",
    "pairs/lag": "mean phase difference in radians",
    "pairs/correlation": "Pearson's correlation of the signal",
}


class Axis(NamedTuple):
    """A further axis of an array, after those of the replicas and the rotors."""

    name: str
    length: int


class StateArray(NamedTuple):
    """One array of a system. It starts as zeros, unless `simulation.filling` gives it values."""

    name: str
    saved: bool = False  # Whether checkpoints hold it, because an exact continuation needs it.
    shown: bool = False  # Whether snapshots, probes and final states hold it.
    per_rotor: bool = True  # Otherwise it has one number for each replica.
    dtype: str | None = None  # By default it has the precision of the run.
    axis: Axis | None = None  # With this, each rotor or replica has a row of numbers.
    in_geometry: bool = False  # Whether the geometry allocates it, in a layout of its own.
    delay: float = 0.0  # An array of the past serves delays up to this one.
    vectors: int = 0  # An array of tangent vectors has an axis of this length after that of the replicas.

    @property
    def per_edge(self) -> bool:
        """Whether it is replicas × entries. Each rank then holds the entries of the edges into its rotors."""
        return self.axis is not None and self.axis.name == ENTRY

    @property
    def numbers(self) -> int:
        """How many numbers each rotor, or each replica, has in it."""
        return self.axis.length if self.axis else 1

    def size(self, n: int) -> int:
        """Return how many numbers one replica of n rotors has in it."""
        return self.numbers * max(self.vectors, 1) * (n if self.per_rotor else 1)

    @property
    def all_vectors(self) -> tuple[slice, ...]:
        """The index of all of the tangent vectors, which is empty for an array of the trajectory."""
        return (slice(0, self.vectors),) if self.vectors else ()

    @property
    def whole_rows(self) -> tuple[slice, ...]:
        """The index of all of the further axis, which is empty without one."""
        return (slice(0, self.axis.length),) if self.axis else ()


class ExponentCounts(NamedTuple):
    """How many Lyapunov exponents are asked for, and how many there are. With delays there is no end, which is 0."""

    exponents: int
    dimension: int


@dataclass(frozen=True)
class Contents:
    arrays: tuple[StateArray, ...]
    series: tuple[str, ...]  # Each of these is recorded as frames × replicas.
    finals: tuple[str, ...]  # Each of these is written at the end, in the shape of its array or as replicas × n.
    probes: int = 0  # This counts the rotors whose shown arrays are also recorded as time series.
    orders: int = 1  # This counts the harmonics of the fields.
    spectrum: ExponentCounts | None = None

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of the shown arrays."""
        return tuple(array.name for array in self.arrays if array.shown)

    @cached_property
    def of_edges(self) -> frozenset[str]:
        return frozenset(array.name for array in self.arrays if array.per_edge)

    @cached_property
    def saved(self) -> tuple[StateArray, ...]:
        return tuple(array for array in self.arrays if array.saved)

    @cached_property
    def pasts(self) -> tuple[StateArray, ...]:
        """The arrays that hold the past of the delayed signals."""
        return tuple(array for array in self.arrays if array.name.startswith("past/"))

    @property
    def longest_delay(self) -> float:
        return max((array.delay for array in self.pasts), default=0.0)

    @cached_property
    def axes(self) -> dict[str, int]:
        """The lengths of the arrays' further axes, by name."""
        return dict(array.axis for array in self.arrays if array.axis)

    @cached_property
    def recorded(self) -> tuple[str, ...]:
        """The datasets that get an entry at every record."""
        return self.series + tuple(f"probes/{name}" for name in self.probed)

    @cached_property
    def probed(self) -> tuple[str, ...]:
        return tuple(array.name for array in self.arrays if self.probes and array.shown and array.per_rotor)

    @cached_property
    def shared(self) -> frozenset[str]:
        """The names of the arrays that have one number for each replica, and none for each rotor or edge."""
        return frozenset(array.name for array in self.arrays if not (array.per_rotor or array.per_edge))


def state_arrays(settings: Settings, has_inertia: bool) -> tuple[StateArray, ...]:
    arrays = [
        StateArray("theta", saved=True, shown=True),
        # Without inertia the velocity is only working space.
        StateArray("velocity", saved=has_inertia, shown=has_inertia),
        StateArray("omega"),  # The frequencies are not saved, since they follow from the run file.
        StateArray("step", saved=True, per_rotor=False, dtype="i8"),
        StateArray("r_sum", saved=settings.sweep is not None, per_rotor=False, dtype="f8"),
    ]
    if settings.integrator.scheme and SCHEMES[settings.integrator.scheme].substeps.remembers:
        arrays.append(StateArray("memory"))
    if settings.output.counts_laps:
        arrays += [StateArray("laps", saved=True), StateArray("first_theta", saved=True)]
    if "structure_factor" in settings.output.asked:
        arrays.append(StateArray(POWER_SUM, saved=True, dtype="f8"))
    for name, variable in sorted((settings.variables or {}).items()):
        shape: dict[str, Any] = {"per_rotor": False, "dtype": "f8"} if variable.shared else {}
        arrays += [StateArray(f"variables/{name}", True, True, **shape), StateArray(f"memories/{name}", **shape)]
    return (*arrays, *_pair_arrays(settings))


def _edge_arrays(settings: Settings, entries: int) -> list[StateArray]:
    row: dict[str, Any] = {"saved": True, "per_rotor": False, "axis": Axis(ENTRY, entries), "in_geometry": True}
    arrays = [StateArray(name, shown=True, **row) for name in edge_series(settings)]
    if has_trips(settings) or settings.outages:
        arrays += [StateArray(INTACT_LINES, **row), StateArray(TRIP_TIMES, dtype="f8", **row)]
    return arrays


def has_trips(settings: Settings) -> bool:
    return settings.network is not None and settings.network.trip is not None


def edge_series(settings: Settings) -> list[str]:
    """Return the names of the edges' variables, which their arrays and the time series of their means share."""
    return [f"edges/{name}" for name in sorted(edge_section(settings)[1].variables or ())]


def _pair_arrays(settings: Settings) -> list[StateArray]:
    """Return the sums of `simulation.pairs`. Every rank needs those of all single rotors, so a replica holds them."""
    if settings.pairs is None:
        return []
    check_paired_size(settings)  # Only now is n known, if a file gives it.
    row: dict[str, Any] = {"saved": True, "dtype": "f8", "axis": Axis(OTHER_OSCILLATOR, settings.model.n or 0)}
    return [
        *(StateArray(name, **row) for name in PAIR_SUMS),
        *(StateArray(f"pairs/{name}", per_rotor=False, **row) for name in ("first_signal", "deviation", "square")),
        StateArray("pairs/records", saved=True, per_rotor=False, dtype="i8"),
    ]


def own_series(settings: Settings) -> list[str]:
    """Return the time series of the user's variables and fields."""
    groups = ["", *(f"populations/{name}/" for name in settings.populations or ())]
    fields = [f"{group}fields/{name}" for group in groups for name in sorted(settings.fields or ())]
    return [*(f"variables/{name}" for name in sorted(settings.variables or ())), *fields, *edge_series(settings)]


def field_names(settings: Settings, orders: int) -> list[tuple[str, str]]:
    """Return the datasets of r and ψ for each field, in the order in which the kernels keep the fields."""
    groups = ["", *(f"populations/{name}/" for name in settings.populations or ())]
    suffixes = ["", *map(str, range(2, orders + 1))]
    return [(f"{group}r{suffix}", f"{group}psi{suffix}") for group in groups for suffix in suffixes]


def series_candidates(settings: Settings) -> list[str]:
    """Return every time series that a run with these settings might have."""
    fields = [name for pair in field_names(settings, MAX_HARMONIC) for name in pair]
    return list(dict.fromkeys(["r", "psi", *OBSERVABLES, *fields, *own_series(settings)]))


def description(name: str) -> str:
    *groups, last = name.split("/")
    if groups[-1:] in (["variables"], ["fields"], ["edges"]) and groups[-2:-1] != ["populations"]:
        return last
    if last[-1:].isdigit() and last[:-1] in ("r", "psi"):
        return f"{DESCRIPTIONS[last[:-1]]}, harmonic {last[-1]}"
    return DESCRIPTIONS.get(last, name)


def contents_of(
    settings: Settings, rotors: Sequence[Rotors], has_potential: bool = True, torque_orders: int = 1, entries: int = 0
) -> Contents:
    """Declare a run's contents. `rotors` holds the rotors' values at the different times of the run.

    `entries` counts the edges, each direction by itself.
    """
    temperatures = (each.temperature for each in rotors if len(each.temperature) > 1)
    one_temperature = not any(np.count_nonzero(values != values[0]) for values in temperatures)
    traits = SystemTraits(
        has_inertia=any(each.has_inertia for each in rotors),
        has_potential=has_potential,
        has_one_bath=one_temperature
        and any(each.temperature[0] and np.count_nonzero(each.friction) for each in rotors),
        is_local=bool(settings.lattice or settings.network),
        is_network=bool(settings.network),
        asked=settings.output.asked,
    )
    if "helicity" in traits.asked and not has_potential:
        raise InputError(
            'output.observables has "helicity", which is a derivative of the energy. So it needs the default torque, '
            "with no noise of your own and no delay"
        )
    orders, arrays = max(torque_orders, settings.output.harmonics or 1), state_arrays(settings, traits.has_inertia)
    arrays += tuple(_edge_arrays(settings, entries)) if traits.is_local else ()
    series = [name for pair in field_names(settings, orders) for name in pair]
    series += _defined_observables(traits)
    series += own_series(settings) if settings.variables or settings.fields or traits.is_local else []
    finals = [*(array.name for array in arrays if array.shown), "omega"] if settings.output.final is not False else []
    if settings.output.mean_frequency_from is not None:
        finals.append("mean_frequency")
    probes = (settings.model.n or 0) if settings.output.probes == "all" else len(settings.output.probes or ())
    return _shared(Contents(arrays, tuple(series), tuple(finals), probes, orders))


@cache
def _defined_observables(traits: SystemTraits) -> tuple[str, ...]:
    return tuple(name for name, observable in OBSERVABLES.items() if observable.is_defined(traits))


@lru_cache(256)
def _shared(contents: Contents) -> Contents:
    """Return one object for all equal contents, so that a scan works out their properties only once."""
    return contents


def classic_contents(settings: Settings, models: Sequence[Model]) -> Contents:
    return contents_of(settings, [Rotors.of(model) for model in dict.fromkeys(models)])
