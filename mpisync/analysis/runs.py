"""The points of several results as one collection of runs, which are read in pieces of bounded size."""

import math
import os
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.descriptions import (
    SYMBOLS,
    Ranges,
    Row,
    describe_frequencies,
    describe_model,
    model_columns,
    printable,
    scanned_columns,
)
from mpisync.analysis.estimators.common import Array, Piece, TooLittleData
from mpisync.analysis.estimators.rotation import wrapped
from mpisync.errors import InputError, warn
from mpisync.expressions.nodes import Column, walk
from mpisync.model.contents import own_series
from mpisync.model.equation import Model
from mpisync.model.equations import Equations, equations_of
from mpisync.model.frequencies import natural_frequencies
from mpisync.model.rotors import population_models
from mpisync.model.schedule import event_values
from mpisync.model.settings import Settings, dotted, values_taken, varied_key, with_values
from mpisync.storage.layout import RANGE
from mpisync.storage.result import Point, Result, open_result

PIECE = 2**20  # At most this many numbers are read at a time.
# These columns open every row of every table.
PARAMETERS = (
    "file", "n", "inertia", "temperature", "sigma", "coupling", "friction", "frequencies", "frequency_seed", "dt"
)  # fmt: skip
SPEED = "psi_speed"  # This series is not stored. `Run.read` derives it from ψ.
FREQUENCY_SEED = {"frequency_seed", "frequencies.seed"}
HARMONICS = tuple(f"r{order}" for order in range(2, 10))
# Each kind of result has what it holds, and the analysis for that. All but the first are sections of the run file.
KINDS = {
    "series": ("series", "summary"),
    "rare": ("rate", "barrier"),
    "outages": ("outages", "outages"),
    "basin": ("trials", "basin"),
}
STUDIES = ("outages", "basin")
# Results may differ in these keys and still be pooled.
FREE = (
    "seed",
    "frequencies.seed",
    "run.replicas",
    "output.checkpoint_seconds",
    "output.final",
    "output.snapshot_every",
)


@dataclass(frozen=True, eq=False)
class Run:
    """One point of a result.

    The points in `pooled` differ from it only in their seeds, and add their replicas to it.
    """

    point: Point
    partial: bool
    is_theory: bool
    pooled: tuple[Point, ...] = ()
    ranges: Ranges = field(default_factory=dict)  # These are the extremes of the columns of a table of oscillators.
    names_frequencies: bool = True  # This is false if the frequencies play no part in any run of the collection.

    @property
    def settings(self) -> Settings:
        return self.point.settings

    @property
    def kind(self) -> str:
        """The key of `KINDS` that says what the result holds. A trial that was run again in full holds series."""
        return (self.settings.trial_section or "series").strip("[]")

    @property
    def n(self) -> float:
        return math.inf if self.is_theory else self.settings.model.n or math.inf

    @property
    def replicas(self) -> int:
        return 1 if self.is_theory else sum(point.settings.run.replicas for point in (self.point, *self.pooled))

    @property
    def one_draw(self) -> bool:
        """Whether all replicas have the same frequencies."""
        frequencies = self.settings.frequencies
        if frequencies.sampling != "random" or self.replicas == 1:
            return True
        if len(set(map(_frequency_seed, (self.point, *self.pooled)))) > 1:
            return False
        return bool(frequencies.shared) or self.settings.run.replicas == 1

    @property
    def alike(self) -> bool:
        """Whether all replicas have the same stationary states."""
        return self.one_draw or not self.draws_frequencies

    @cached_property
    def equations(self) -> Equations:
        return equations_of(self.settings, None)

    @cached_property
    def uses_frequencies(self) -> bool:
        """Whether the natural frequencies matter at any time, through σ or through a formula."""
        own = [population.sigma for population in (self.settings.populations or {}).values()] or [None]
        has_sigma = any(own) or (None in own and any(values_taken(self.settings, "sigma")))
        return (has_sigma and not self.equations.phase) or Column("omega") in walk(*self.equations.trees)

    @property
    def draws_frequencies(self) -> bool:
        """Whether a random draw of the frequencies influences the result."""
        return self.settings.frequencies.sampling == "random" and self.uses_frequencies and not self.is_theory

    @property
    def is_equilibrium(self) -> bool:
        """Whether this is the model of Gupta, Campa and Ruffo with σ = 0 throughout, which stays in equilibrium."""
        return self.settings.is_classic and not any(values_taken(self.settings, "sigma"))

    @property
    def sigma_unit(self) -> float:
        """One unit of reduced σ, in the run's units."""
        model = self.model()
        return model.coupling / model.friction if self.settings.model.units == "physical" else 1.0

    def model(self, swept_value: float | None = None) -> Model:
        sweep = self.settings.sweep
        if sweep is None:
            return self.settings.equation()
        return self.model_with(sweep.parameter, sweep.start if swept_value is None else swept_value)

    def rotors(self, time: float, swept_value: float | None = None) -> list[Model]:
        """Return the equation of each population, after the events before `time`."""
        return population_models(self.settings_at(time, swept_value))

    def settings_at(self, time: float, swept_value: float | None = None) -> Settings:
        settings, sweep = self.settings, self.settings.sweep
        values = event_values(settings)[sum(event.time < time for event in settings.events or ())]
        if sweep:
            values = values | {varied_key(sweep.parameter): sweep.start if swept_value is None else swept_value}
        return with_values(settings, values)

    def model_with(self, parameter: str, value: float) -> Model:
        return with_values(self.settings, {varied_key(parameter): value}).equation()

    @cached_property
    def parameters(self) -> Row:
        """The columns that say which run a row is about."""
        settings = self.settings
        row: Row = {"file": self.point.name} | model_columns(settings, self.point.parameters)
        row |= dict.fromkeys([*self.ranges, "frequencies", "frequency_seed"]) | {"dt": settings.integrator.dt}
        if self.names_frequencies:
            row["frequencies"] = describe_frequencies(settings)
            if settings.frequencies.sampling == "random" and self.one_draw:
                row["frequency_seed"] = _frequency_seed(self.point)
        if model := describe_model(settings, self.ranges):
            row["model"] = model
        for name, value in (settings.parameters or {}).items():
            row[f"parameters.{name}" if name in (*PARAMETERS, "model") else name] = value
        if settings.sweep:
            row[settings.sweep.parameter] = None
        return row | self.scanned | dict.fromkeys(["n", "frequency_seed", "dt"] if self.is_theory else [])

    @cached_property
    def scanned(self) -> Row:
        """The scanned keys that get a column of their own, such as "lattice.shape"."""
        columns = scanned_columns(self.settings, self.point.parameters)
        return {key: value for key, value in columns.items() if not (self.pooled and key in FREE)}

    @cached_property
    def time(self) -> Array:
        return self.point.time

    @cached_property
    def series(self) -> list[str]:
        """The paths of the series that all pooled points hold, without the angles and without the `own_series`."""
        own, *others = map(_whole_observables, (self.point, *self.pooled))  # An earlier release recorded fewer.
        shared = (name for name in own if all(name in names for names in others))
        built_in = (name for name in shared if name not in self.own_series)
        return [name for name in built_in if not name.rpartition("/")[2].startswith("psi")]

    @cached_property
    def own_series(self) -> list[str]:
        """The paths of the recorded series of the user's variables and fields, and of the edges' variables."""
        return [name for name in own_series(self.settings) if name in self.point]

    @property
    def populations(self) -> dict[str, range]:
        """The range of rotors in each population."""
        sizes = {name: population.n for name, population in (self.settings.populations or {}).items()}
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: range(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}

    def read(self, name: str, rows: slice | None = None, replicas: slice = slice(None)) -> Array:
        """Read a dataset over the replicas, including the pooled replicas.

        The replicas are its last axis, or with `rows` its second.
        """
        if name.endswith(SPEED) and name not in self.own_series:
            return self._phase_speeds(name.removesuffix("_speed"), rows or slice(None), replicas)
        first, last, _ = replicas.indices(self.replicas)
        parts = []
        for point in (self.point, *self.pooled):
            count = 1 if self.is_theory else point.settings.run.replicas
            if first < count and last > 0:
                columns = slice(max(first, 0), min(last, count))
                parts.append(point.read(name, np.s_[..., columns] if rows is None else (rows, columns)))
            first, last = first - count, last - count
        return np.concatenate(parts, axis=-1 if rows is None else 1)

    def _phase_speeds(self, name: str, rows: slice, replicas: slice) -> Array:
        """Return the speed of an angle since the record before. The first record gets the speed of the second."""
        start, stop, _ = rows.indices(len(self.time))
        spanned = slice(max(start - 1, 0), max(stop, 2))
        steps, intervals = np.diff(self.read(name, spanned, replicas), axis=0), np.diff(self.time[spanned])[:, None]
        speeds = self.rough_speed + wrapped(steps - self.rough_speed * intervals) / intervals
        return speeds if start else np.concatenate([speeds[:1], speeds])[:stop]

    @property
    def interval(self) -> float:
        """The time between two records."""
        return float(self.time[1] - self.time[0]) if len(self.time) > 1 else 0.0

    def has_final(self, name: str) -> bool:
        """Return whether the first replica has finished and holds this quantity of its rotors."""
        is_held = f"final/{name}" in self.point and self.point.read("finished", 0)
        return bool(is_held and not math.isnan(self.point.read(f"final/{name}", (0, 0))))

    def written_replicas(self, stage: int | None = None) -> Iterator[tuple[Point, int, range]]:
        """Yield the stretches of consecutive replicas that have finished the run, or a stage of its sweep.

        Each comes as its point, the number that the point's first replica has in the run, and its range in the point.
        """
        offset = 0
        for point in (self.point, *self.pooled):
            done = np.flatnonzero(
                point.read("finished") if stage is None else np.isfinite(point.read("sweep/r", stage))
            )
            for stretch in np.split(done, np.flatnonzero(np.diff(done) > 1) + 1) if len(done) else ():
                yield point, offset, range(stretch[0], stretch[-1] + 1)
            offset += point.settings.run.replicas

    @cached_property
    def rough_speed(self) -> float:
        """An estimate of the rotors' common speed, from the first replica's frequencies or velocities.

        The records hold angles only up to whole turns, so this speed supplies the turns between two records.
        """
        if self.is_theory or not len(self.time):
            return 0.0
        sample = np.s_[0, :: -(-int(self.n) // PIECE)]
        if self.has_final("mean_frequency"):
            return float(np.median(self.point.read("final/mean_frequency", sample)))
        if self.equations.phase:  # Such oscillators have no velocity, and σω need not be their speed.
            return 0.0
        rotors, distribution = self.rotors(math.inf), self.settings.frequencies.distribution
        masses = {each.mass for each in rotors}
        if "momentum" in self.series and distribution != "lorentzian":  # A Lorentzian's mean is that of its outliers.
            if len(masses) == 1 and "inertia" not in self.ranges and all(masses):
                latest = slice(self.reached[0] // 2, self.reached[0], max(1, self.reached[0] // PIECE))
                return float(self.point.read("momentum", (latest, 0)).mean()) / masses.pop() if self.reached[0] else 0.0
            if self.has_final("velocity"):
                return float(self.point.read("final/velocity", sample).mean())
        if distribution is None and self.has_final("omega"):
            return float(self.point.read("final/omega", sample).mean() * np.mean([each.sigma for each in rotors]))
        return natural_frequencies(self.settings, 0.0) * rotors[0].sigma

    @cached_property
    def reached(self) -> NDArray[np.int64]:
        """The number of records that each replica has."""
        frames = len(self.time)
        counts = np.full(self.replicas, frames)
        if self.partial or self.settings.run.stop_above is not None:
            # A run in progress may have written one series and not yet the next.
            # The fields and the entropy production are left out, since they may be NaN in a record that was reached.
            built_in = [name for name in self.series if name != "entropy_production"]
            variables = [name for name in self.own_series if name.startswith(("variables/", "edges/"))]
            for name in [*built_in, *variables, "psi"] if self.partial else ["r"]:
                for frame, first, values in self.pieces(name, range(frames)):
                    gaps = np.isnan(values)
                    part = counts[first : first + values.shape[1]]
                    np.minimum(part, np.where(gaps.any(axis=0), frame + gaps.argmax(axis=0), frames), out=part)
        return counts

    def stationary_window(self, discard: float | None, default_share: float) -> tuple[range, NDArray[np.int64]]:
        """Return the records after the transient, and the replicas that have all of them.

        In a partial run, the end is chosen so that the window holds as many values as possible.
        """
        if self.settings.sweep:
            raise TooLittleData("it is a sweep, whose parameters change; use `hysteresis` or `summary`")
        if "passage_time" in self.point and np.isfinite(self.read("passage_time")).any():
            raise TooLittleData("run.stop_above ended replicas early, which would bias any average; use `escape`")
        lengths = np.sort(self.reached)[::-1]
        stop = int(lengths[np.argmax(lengths * np.arange(1, len(lengths) + 1))])
        start = int(np.searchsorted(self.time[:stop], discard or 0))
        if discard is None:  # A transient follows the last event, as it follows the start.
            past = [event.time for event in self.settings.events or () if stop and event.time < self.time[stop - 1]]
            start = int(np.searchsorted(self.time, max(past, default=0)))
            start += int((stop - start) * default_share)
        return range(start, stop), np.flatnonzero(self.reached >= stop)

    def pieces(self, name: str, frames: range, replicas: NDArray[np.int64] | None = None) -> Iterator[Piece]:
        """Yield a series in pieces, in order of time for each replica.

        Positions count within `frames` and `replicas`.
        """
        chosen = np.arange(self.replicas) if replicas is None else replicas
        # For a small series, opening the file again would cost more than reading it all once.
        if len(self.time) * self.replicas <= PIECE:
            if len(frames) and len(chosen):
                yield 0, 0, _whole_series(self, name)[frames.start : frames.stop, chosen]
            return
        width = min(self.replicas, max(256, PIECE // max(1, len(frames))))
        height = max(1, PIECE // width)
        first = 0
        while first < len(chosen):
            columns = chosen[first : np.searchsorted(chosen, chosen[first] + width)]
            for start in range(frames.start, frames.stop, height):
                index = np.s_[start : min(start + height, frames.stop), columns[0] : columns[-1] + 1]
                yield start - frames.start, first, self.read(name, *index)[:, columns - columns[0]]
            first += len(columns)


Source = Run | Result | Point | str | os.PathLike[str]
Sources = Source | Iterable[Source]


def _whole_observables(point: Point) -> list[str]:
    """Return the names of the series that a point has recorded from its start.

    Version 2.0.0 recorded the energy for fewer models. If such a result is lengthened or given more replicas, it gains
    an energy that is NaN in the older records. That energy is left out.
    """
    names, first = point.observables, np.s_[:1]
    if "energy" in names and (np.isfinite(point.read("r", first)) & np.isnan(point.read("energy", first))).any():
        names.remove("energy")
    return names


@lru_cache(maxsize=8)
def _whole_series(run: Run, name: str) -> Array:
    return run.read(name)


def collect(sources: Sources, pool: bool = False, kinds: Sequence[str] = ("series",)) -> list[Run]:
    """Return a run for each distinct point of the sources. Results of other `kinds` are refused."""
    listed = [sources] if isinstance(sources, Run | Result | Point | str | os.PathLike) else list(sources)
    results: dict[str, Result] = {}
    runs: dict[Hashable, Run] = {}  # A point that is named twice must not count as independent evidence.
    for source in listed:
        if isinstance(source, Run):
            runs[source] = source
            continue
        name = source.name if isinstance(source, Result | Point) else os.fspath(source)
        if name not in results:
            results[name] = _opened_afresh(source)
        result = results[name]
        place, is_theory = result.path.resolve() if result.path else name, result.attributes.get("kind") == "theory"
        for point in [source] if isinstance(source, Point) else result.points:
            partial = not result.complete and (len(result.points) == 1 or not point.read("finished").all())
            runs.setdefault((place, repr(point.parameters)), Run(point, partial, is_theory, ranges=_ranges(result)))
    if not runs:
        raise InputError("no result was given")
    found = list(runs.values())
    check_kinds(found, kinds)
    if pool and any(run.kind in STUDIES for run in found):
        raise InputError("the results of [outages] and [basin] cannot be pooled; for more trials, raise basin.trials")
    if not any(run.uses_frequencies or FREQUENCY_SEED & run.point.parameters.keys() for run in found):
        found = [replace(run, names_frequencies=False) if run.names_frequencies else run for run in found]
    return _pooled(found) if pool else found


def _opened_afresh(source: Result | Point | str | os.PathLike[str]) -> Result:
    """Open the whole result again, because its run may have finished since the source was made."""
    if isinstance(source, Result | Point):
        return (source if isinstance(source, Point) else source.points[0]).result()
    return open_result(source)


def _pooled(runs: list[Run]) -> list[Run]:
    """Join the runs that differ only in their seeds into one run with all their replicas."""
    groups: dict[Any, list[Run]] = {}
    digests: dict[str, list[Any]] = {}  # The digests identify the input files, even if those were moved.
    for run in runs:
        if (name := run.point.name) not in digests:
            digests[name] = sorted(
                item for item in run.point.result().attributes.items() if item[0].endswith("_sha256")
            )
        keys = {key: value for key, value in dotted(run.settings).items() if not key.endswith(".file")} | run.scanned
        fixed = [item for item in keys.items() if item[0] not in FREE]
        groups.setdefault(run if run.is_theory else repr((fixed, digests[name])), []).append(run)
    if len(groups) == len(runs) > 1:
        warn("nothing was pooled: no two of these results differ only in seed and in the number of replicas")
    return [_as_one(group) for group in groups.values()]


def _ranges(result: Result) -> Ranges:
    stored = {key: result.attributes.get(key + RANGE, (0, 0)) for key in SYMBOLS}
    return {key: (least, largest) for key, (least, largest) in stored.items() if least < largest}


def _frequency_seed(point: Point) -> int | None:
    own = point.settings.frequencies.seed
    return point.settings.seed if own is None else own


def _as_one(group: list[Run]) -> Run:
    first, *others = group
    names = ", ".join(printable(run.point.name) for run in group)
    if len({run.settings.seed for run in group}) < len(group):
        raise InputError(f"cannot pool {names}: some have the same seed, and so the same replicas; leave those out")
    frequencies, draws = first.settings.frequencies, len({_frequency_seed(run.point) for run in group})
    # Replicas that share a draw with some of the others, and not with all, are neither alike nor independent.
    mixed = bool(frequencies.shared) == (draws > 1) and max(run.replicas for run in group) > 1
    if others and first.draws_frequencies and (mixed or 1 < draws < len(group)):
        raise InputError(
            f"cannot pool {names}: only some of their replicas share a draw of the frequencies; "
            "set both frequencies.shared and frequencies.seed, or neither"
        )
    return replace(first, partial=any(run.partial for run in group), pooled=tuple(run.point for run in others))


def check_kinds(runs: Sequence[Run], kinds: Sequence[str]) -> None:
    """Refuse the results that are not of one of the wanted `kinds`, which are keys of `KINDS`."""
    for run in (run for run in runs if run.kind not in kinds):
        if run.kind == "series":
            holds = f"without [{kinds[0]}], so it holds no {KINDS[kinds[0]][0]}"
        else:
            holds = f"with [{run.kind}]: use `analyze {KINDS[run.kind][1]}` and its plots"
        raise InputError(f"{printable(run.point.name)} was run {holds}")
