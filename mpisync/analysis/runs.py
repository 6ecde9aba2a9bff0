"""The points of several results as one collection, read in pieces of bounded size."""

import math
import os
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.analysis.estimators.common import Array, Piece, TooLittleData
from mpisync.errors import InputError
from mpisync.model.equation import Model
from mpisync.model.settings import Settings, with_values
from mpisync.storage.result import Point, Result, open_result

Source = Result | Point | str | os.PathLike[str]
Sources = Source | Iterable[Source]
Row = dict[str, Any]

PIECE = 2**20  # numbers read at a time
# The columns that open every row of every table.
PARAMETERS = (
    "file", "n", "inertia", "temperature", "sigma", "coupling", "friction", "frequencies", "frequency_seed", "dt"
)  # fmt: skip
SYMBOLS = {"n": "N", "inertia": "m", "temperature": "T", "sigma": "σ", "coupling": "K", "friction": "γ"}


@dataclass(frozen=True, eq=False)
class Run:
    """One point of a result."""

    point: Point
    partial: bool
    is_theory: bool

    @property
    def settings(self) -> Settings:
        return self.point.settings

    @property
    def n(self) -> float:
        return math.inf if self.is_theory else self.settings.model.n or math.inf

    @property
    def replicas(self) -> int:
        return 1 if self.is_theory else self.settings.run.replicas

    @property
    def one_draw(self) -> bool:
        """Whether all replicas have the same frequencies."""
        frequencies = self.settings.frequencies
        return frequencies.sampling != "random" or bool(frequencies.shared) or self.replicas == 1

    @property
    def sigma_unit(self) -> float:
        """One unit of reduced σ, in the run's units."""
        model = self.model()
        return model.coupling / model.friction if self.settings.model.units == "physical" else 1.0

    def model(self, swept_value: float | None = None) -> Model:
        sweep = self.settings.sweep
        if sweep is None:
            return self.settings.model.equation()
        return self.model_with(sweep.parameter, sweep.start if swept_value is None else swept_value)

    def model_with(self, parameter: str, value: float) -> Model:
        return with_values(self.settings, {f"model.{parameter}": value}).model.equation()

    @cached_property
    def parameters(self) -> Row:
        settings, frequencies = self.settings, self.settings.frequencies
        row: Row = {"file": str(self.point.path)} | {key: getattr(settings.model, key) for key in SYMBOLS}
        row |= {"frequencies": _describe_frequencies(settings), "frequency_seed": None, "dt": settings.integrator.dt}
        if frequencies.sampling == "random" and self.one_draw:
            row["frequency_seed"] = settings.seed if frequencies.seed is None else frequencies.seed
        if settings.sweep:
            row[settings.sweep.parameter] = None
        return row | dict.fromkeys(["n", "frequency_seed", "dt"] if self.is_theory else [])

    @cached_property
    def time(self) -> Array:
        return self.point.time

    @cached_property
    def reached(self) -> NDArray[np.int64]:
        """How many records each replica has."""
        frames = len(self.time)
        counts = np.full(self.replicas, frames)
        if self.partial or self.settings.run.stop_above is not None:
            # A run in progress may have written one series and not yet the next.
            for name in self.point.observables if self.partial else ["r"]:
                for frame, first, values in self.pieces(name, range(frames)):
                    gaps = np.isnan(values)
                    part = counts[first : first + values.shape[1]]
                    np.minimum(part, np.where(gaps.any(axis=0), frame + gaps.argmax(axis=0), frames), out=part)
        return counts

    def stationary_window(self, discard: float | None, default_share: float) -> tuple[range, NDArray[np.int64]]:
        """The records after the transient, and the replicas that have them all; as much of a partial run as can be."""
        if self.settings.sweep:
            raise TooLittleData("it is a sweep, whose parameters change; use `hysteresis`")
        if "passage_time" in self.point and np.isfinite(self.point.read("passage_time")).any():
            raise TooLittleData("run.stop_above ended replicas early, which would bias any average; use `escape`")
        lengths = np.sort(self.reached)[::-1]
        stop = int(lengths[np.argmax(lengths * np.arange(1, len(lengths) + 1))])
        start = int(stop * default_share) if discard is None else int(np.searchsorted(self.time[:stop], discard))
        return range(start, stop), np.flatnonzero(self.reached >= stop)

    def pieces(self, name: str, frames: range, replicas: NDArray[np.int64] | None = None) -> Iterator[Piece]:
        """A series in parts, each replica's in order of time. Positions count within `frames` and `replicas`."""
        chosen = np.arange(self.replicas) if replicas is None else replicas
        width = min(self.replicas, max(256, PIECE // max(1, len(frames))))
        height = max(1, PIECE // width)
        first = 0
        while first < len(chosen):
            columns = chosen[first : np.searchsorted(chosen, chosen[first] + width)]
            for start in range(frames.start, frames.stop, height):
                index = np.s_[start : min(start + height, frames.stop), columns[0] : columns[-1] + 1]
                yield start - frames.start, first, self.point.read(name, index)[:, columns - columns[0]]
            first += len(columns)


def collect(sources: Sources) -> list[Run]:
    listed = [sources] if isinstance(sources, Result | Point | str | os.PathLike) else list(sources)
    results: dict[Path, Result] = {}
    runs: list[Run] = []
    seen = set()
    for source in listed:
        path = source.path if isinstance(source, Result | Point) else Path(source)
        if path not in results:  # opened afresh, because a run may have finished since its Result was made
            results[path] = open_result(path)
        result = results[path]
        for point in [source] if isinstance(source, Point) else result.points:
            # A file named twice must not count as independent evidence.
            if (identity := (path.resolve(), *point.parameters.items())) not in seen:
                seen.add(identity)
                partial = not result.complete and (len(result.points) == 1 or not point.read("finished").all())
                runs.append(Run(point, partial, result.attributes.get("kind") == "theory"))
    if not runs:
        raise InputError("no result was given")
    return runs


def families(runs: Sequence[Run], *along: str) -> list[list[Run]]:
    """Groups of runs that differ only in the parameters `along`, whichever files they came from."""
    groups: dict[tuple[Any, ...], list[Run]] = {}
    for run in runs:
        # The default step follows the model, so dt tells runs apart only where it was scanned.
        ignored = {"file", *along} | (set() if "dt" in run.point.parameters else {"dt"})
        key = (*(value for name, value in run.parameters.items() if name not in ignored), run.is_theory)
        groups.setdefault(key, []).append(run)
    return list(groups.values())


def shared_parameters(runs: Sequence[Run]) -> Row:
    """Those on which the runs agree, and None for the rest."""
    first = runs[0].parameters
    return {key: value if all(run.parameters[key] == value for run in runs) else None for key, value in first.items()}


def distinguishing(runs: Sequence[Run]) -> list[str]:
    """The fewest parameters, physical ones first, that tell the runs apart."""
    keys: list[str] = []
    for key in (*SYMBOLS, "frequencies", "frequency_seed", "dt", "file"):
        told_apart = len({tuple(run.parameters[name] for name in keys) for run in runs})
        if len({tuple(run.parameters[name] for name in (*keys, key)) for run in runs}) > told_apart:
            keys.append(key)
    return keys


def describe(parameters: Row, keys: Iterable[str]) -> str:
    """Such as "m = 20, T = 0.25"."""
    parts = []
    for key in keys:
        value = parameters[key]
        if isinstance(value, str):
            parts.append(printable(value))
        elif value is not None:
            name = SYMBOLS.get(key, key.replace("_", " "))
            parts.append(f"{name} = {value}" if isinstance(value, int) else f"{name} = {value:g}")
    return ", ".join(parts)


def printable(text: str) -> str:
    """File names may hold line ends, terminal escapes, and bytes that are not text."""
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def _describe_frequencies(settings: Settings) -> str:
    frequencies = settings.frequencies
    if frequencies.file is not None:
        column = "" if frequencies.column is None else f" column {frequencies.column}"
        return Path(frequencies.file).name + column + (" standardized" if frequencies.standardize else "")
    width = f" of width {frequencies.width:g}" if frequencies.width else ""
    return f"{frequencies.distribution}{width}" + (" quantiles" if frequencies.sampling == "quantile" else "")
