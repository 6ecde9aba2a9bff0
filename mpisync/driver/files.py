"""The input files of a run: read once, on the leader, and kept where every rank can fetch its slice."""

import hashlib
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from mpisync.driver.plan import FileTraits
from mpisync.errors import InputError, RunError, warn
from mpisync.model.settings import Settings, with_values
from mpisync.storage.files import creating, explained_write_errors
from mpisync.storage.layout import PIECE
from mpisync.storage.result import Identity, identity, open_result, reading
from mpisync.storage.slabs import read_slab


class Table(NamedTuple):
    """A dataset with a row for each replica, or one row for all."""

    path: Path
    name: str
    shared: bool
    identity: Identity | None = None  # of an earlier result, which its owner may replace while we still need it

    def read(self, replicas: range, rotors: range) -> NDArray[np.float64]:
        values = read_slab(self.path, self.name, range(1) if self.shared else replicas, rotors)
        if self.identity:
            with reading(self.path) as file:
                if identity(file) != self.identity or not file.attrs["complete"]:
                    raise RunError(f"initial.file {self.path} has changed during the run. Restore it, and use --resume")
        return values


@dataclass
class InputFiles:
    """What the files hold, under the names omega, theta, velocity and earlier_omega."""

    digests: dict[str, str] = field(default_factory=dict)
    traits: FileTraits = field(default_factory=FileTraits)
    columns: dict[str, NDArray[np.float64]] = field(default_factory=dict)
    tables: dict[str, Table] = field(default_factory=dict)

    def share(self, path: Path) -> dict[str, Table]:
        """Move the columns out of memory, into a file at `path`."""
        if self.columns:
            size = sum(column.nbytes for column in self.columns.values()) + 2**16
            with explained_write_errors(path), creating(path, size) as file:
                for name, column in self.columns.items():
                    file[name] = column[np.newaxis]
                    self.tables[name] = Table(path, name, shared=True)
            self.columns.clear()
        return self.tables


def refuse_input_as_output(source: object, settings: Settings, output: Path) -> None:
    inputs = {
        "the run file": source,
        "frequencies.file": settings.frequencies.file,
        "initial.file": settings.initial.file,
    }
    for role, name in inputs.items():
        if isinstance(name, str | os.PathLike) and os.path.exists(name) and output.exists() and output.samefile(name):
            raise InputError(f"the output {output} is {role}, which would be lost; choose another output")


def read_input_files(settings: Settings) -> tuple[Settings, InputFiles]:
    """Also fills in model.n from the frequencies."""
    files, frequencies = InputFiles(), settings.frequencies
    if frequencies.file:
        from mpisync.inputs import read_frequencies

        omega = read_frequencies(Path(frequencies.file), frequencies.column, bool(frequencies.standardize))
        if settings.model.n is None:
            settings = with_values(settings, {"model.n": len(omega)})
        _check_length(settings, frequencies.file, len(omega))
        sample = omega[:: len(omega) // 10**6 + 1]
        files.traits.reach = float(np.quantile(np.abs(sample - np.median(sample)), 0.999))
        files.columns["omega"], files.digests["frequencies_sha256"] = omega, _digest([omega])
    if settings.initial.file:
        path = Path(settings.initial.file)
        (_take_result if path.is_file() and h5py.is_hdf5(path) else _take_columns)(settings, path, files)
        inertia = getattr(settings.scan, "inertia", None) or (settings.model.inertia,)
        if any(inertia) and "velocity" not in files.columns | files.tables:
            raise InputError(f"initial.file {path} has no velocity, which a model with inertia needs")
    return settings, files


def _take_columns(settings: Settings, path: Path, files: InputFiles) -> None:
    from mpisync.inputs import read_state

    columns = zip(("theta", "velocity"), read_state(path), strict=True)
    state = {name: values for name, values in columns if values is not None}
    _check_length(settings, path, len(state["theta"]))
    files.columns |= state
    files.traits.velocity_spread = _spread(state.get("velocity", np.zeros(1)))
    files.digests["initial_sha256"] = _digest(list(state.values()))


def _take_result(settings: Settings, path: Path, files: InputFiles) -> None:
    result = open_result(path)
    if result.settings.scan or "final/theta" not in result.points[0]:
        raise InputError(f"initial.file {path} is a scan or a theory's result; it must hold one simulation")
    if not result.complete:
        raise InputError(f"initial.file {path} is a partial result; finish it with --resume first")
    with reading(path) as file:
        rows, n = file["final/theta"].shape
        _check_length(settings, path, n)
        if 1 < rows < settings.run.replicas:
            raise InputError(f"run.replicas = {settings.run.replicas}, but initial.file {path} has only {rows}")
        names = [name for name in ("theta", "velocity") if name in file["final"]]
        files.digests["initial_sha256"] = _digest([file["final"][name] for name in names])
        files.tables |= {name: Table(path, f"final/{name}", rows == 1, identity(file)) for name in names}
        files.traits.earlier_state = files.digests["initial_sha256"]
        if "velocity" in names:
            files.traits.velocity_spread = _spread(file["final/velocity"][0, :: n // PIECE + 1])
    if "velocity" in names and result.settings.model.units != settings.model.units:
        warn(f"initial.file {path} is in {result.settings.model.units} units; its velocities are taken unconverted")
    files.tables["earlier_omega"] = Table(path, "final/omega", rows == 1)


def _spread(velocities: NDArray[np.float64]) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.nan_to_num(velocities[:: len(velocities) // PIECE + 1].std(), nan=np.inf))


def _check_length(settings: Settings, path: str | Path, length: int) -> None:
    if length != settings.model.n:
        raise InputError(f"model.n is {settings.model.n}, but {path} has values for {length} oscillators")


def _digest(arrays: list[Any]) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        for row in np.ndindex(array.shape[:-1]):
            for start in range(0, array.shape[-1], PIECE):
                digest.update(np.ascontiguousarray(array[(*row, slice(start, start + PIECE))], "<f8").data)
    return digest.hexdigest()
