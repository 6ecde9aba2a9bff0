"""Given values, kept where every rank can fetch its slice."""

from collections.abc import Mapping
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.storage.result import Identity, identity, reading
from mpisync.storage.slabs import read_slab, span

COLUMN = "column/"  # before the name of a column of [oscillators], except omega


class Table(NamedTuple):
    """A dataset with a row for each replica, or one row for all."""

    path: Path
    name: str
    shared: bool
    identity: Identity | None = None  # of an earlier result, which its owner may replace while we still need it

    def read(self, replicas: range, rotors: range) -> NDArray[Any]:
        values = read_slab(self.path, self.name, range(1) if self.shared else replicas, rotors)
        if self.identity:
            with reading(self.path) as file:
                if identity(file) != self.identity or not file.attrs["complete"]:
                    raise RunError(f"initial.file {self.path} has changed during the run. Restore it, and use --resume")
        return values


class HeldTable(NamedTuple):
    """In memory: a row for each replica, or one for all."""

    values: NDArray[Any]

    def read(self, replicas: range, rotors: range) -> NDArray[Any]:
        rows = np.atleast_2d(self.values)
        return rows[span(replicas) if len(rows) > 1 else slice(1), span(rotors)].copy()


class RememberedTable:
    """For small systems that ask for the same values one after another."""

    def __init__(self, table: "Table | HeldTable | RememberedTable") -> None:
        self._read = lru_cache(maxsize=1)(table.read)

    def read(self, replicas: range, rotors: range) -> NDArray[Any]:
        return self._read(replicas, rotors).copy()


def locked_table(point: int, name: str) -> str:
    """Where a point's locked theta or velocity is kept."""
    return f"locked/{point}/{name}"


# By name: omega, theta, velocity, earlier_omega, locked states, the columns, and network/indptr, /indices and /weights.
Tables = Mapping[str, Table | HeldTable | RememberedTable]
