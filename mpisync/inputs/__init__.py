"""Readers of users' frequency, state and run files. docs/input-files.md lists the forms that they take."""

from pathlib import Path

import numpy as np

from mpisync.inputs.files import read_text

__all__ = ["read_frequencies", "read_state", "read_text"]


def read_frequencies(path: Path, column: str | int | None = None, standardize: bool = False) -> np.ndarray:
    table = np.genfromtxt(path, delimiter=",", names=True if isinstance(column, str) else None)
    values = np.atleast_1d(table[column] if isinstance(column, str) else table)
    return (values - values.mean()) / values.std() if standardize else values


def read_state(path: Path) -> tuple[np.ndarray, np.ndarray | None]:
    table = np.genfromtxt(path, delimiter=",", names=True, ndmin=1)
    return table["theta"], table["velocity"] if "velocity" in (table.dtype.names or ()) else None
