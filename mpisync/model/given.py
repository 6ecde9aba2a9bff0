"""What keeps settings frozen and hashable: tables of named values, and data given directly."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError

MAX_WRITTEN = 100  # a longer list is written as a stand-in

Value = TypeVar("Value")

_STAND_IN = re.compile(r"<given for (\d{1,13}) oscillators, sha256 ([0-9a-f]{32})>")


class Named(Mapping[str, Value]):
    """A frozen dictionary that keeps its order."""

    def __init__(self, items: Mapping[str, Value] | Iterable[tuple[str, Value]] = ()) -> None:
        self._items = dict(items)

    def __getitem__(self, name: str) -> Value:
        return self._items[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __eq__(self, other: object) -> bool:
        return list(self.items()) == list(other.items()) if isinstance(other, Named) else self._items == other

    def __hash__(self) -> int:
        return hash(tuple(self._items.items()))

    def __repr__(self) -> str:
        return repr(self._items)


class Given:
    """Data for `n` oscillators, compared by digest. Stored settings hold a stand-in: the same without the data."""

    # Not a dataclass, which msgspec would take for a section with keys.
    def __init__(self, n: int, digest: str, held: Any = None) -> None:
        self.n, self.digest, self.held = n, digest, held

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and repr(other) == repr(self)

    def __hash__(self) -> int:
        return hash(self.digest)

    @property
    def data(self) -> Any:
        if self.held is None:
            raise InputError(f"{self} only stands for data that were given directly; give them again in its place")
        return self.held

    def __repr__(self) -> str:
        return f"<given for {self.n} oscillators, sha256 {self.digest}>"

    def written(self) -> Any:
        """What a run file shows of it."""
        return repr(self)

    @classmethod
    def of(cls, value: Any, key: str) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, str) and (match := _STAND_IN.fullmatch(value)):
            return cls(int(match[1]), match[2])
        return cls._from_data(value, key)

    @classmethod
    def _from_data(cls, value: Any, key: str) -> Self:
        raise NotImplementedError


class Values(Given):
    """`data` is a read-only vector of finite doubles."""

    def written(self) -> Any:
        return self.held.tolist() if self.held is not None and self.n <= MAX_WRITTEN else repr(self)

    @classmethod
    def _from_data(cls, value: Any, key: str) -> Self:
        values = _vector(value, key)
        return cls(len(values), _digest(values), values)


class Columns(Given):
    """`data` maps each name to a vector of doubles, except `id`, which holds integers or text."""

    @classmethod
    def _from_data(cls, value: Any, key: str) -> Self:
        if names := getattr(getattr(value, "dtype", None), "names", None):
            value = {name: value[name] for name in names}
        if not hasattr(value, "items") or not (given := {str(name): column for name, column in value.items()}):
            raise InputError(f"{key} must give a list of values for each name, such as omega = [-1, 1]")
        columns = {name: (_labels if name == "id" else _vector)(given[name], f"{key}.{name}") for name in given}
        lengths = {name: len(column) for name, column in columns.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"{key} differ in length: " + ", ".join(f"{name} has {n}" for name, n in lengths.items()))
        parts = [part for name in sorted(columns) for part in (name, columns[name])]
        return cls(max(lengths.values()), _digest(*parts), columns)


class Connections(Given):
    """`data` is a copy of a NetworkX graph, or a square matrix, sparse or dense."""

    @classmethod
    def _from_data(cls, value: Any, key: str) -> Self:
        if hasattr(value, "is_directed"):
            edges = list(value.edges(data="weight", default=1))
            return cls(len(value), _digest(repr((value.is_directed(), list(value), edges))), value.copy())
        if hasattr(value, "tocsr"):
            matrix = value.tocsr(copy=True)
            matrix.sum_duplicates()
            parts = [matrix.indptr.astype("<i8"), matrix.indices.astype("<i8"), numbers(matrix.data, key)]
        else:
            matrix = numbers(value, key, "a NetworkX graph or a square matrix of numbers")
            parts = [matrix]
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise InputError(f"{key} must be a square matrix, but its shape is {matrix.shape}")
        return cls(matrix.shape[0], _digest(*parts), matrix)


def numbers(value: Any, key: str, wanted: str = "a list of numbers") -> NDArray[np.float64]:
    """A read-only copy, of any shape."""
    if np.ma.is_masked(value):
        raise InputError(f"{key} has masked entries; fill them in or leave them out")
    try:
        array = np.asarray(value)
        real = array.dtype.kind in "biuf" or (array.dtype == object and not any(isinstance(x, str) for x in array.flat))
        if not real or not array.ndim:
            raise TypeError
        array = np.array(array, "<f8", order="C")
    except (TypeError, ValueError, OverflowError):
        hint = "; the name of a file goes under the key file" if isinstance(value, str) else ""
        raise InputError(f"{key} must be {wanted}{hint}") from None
    if not (finite := np.isfinite(array)).all():
        place = int(finite.argmin())
        raise InputError(f"{key} must be finite, but entry {place} (counting from 0) is {array.flat[place]}")
    array.flags.writeable = False
    return array


def _vector(value: Any, key: str) -> NDArray[np.float64]:
    array = numbers(value, key)
    if not array.size or array.size != max(array.shape):
        raise InputError(f"{key} must list one number for each oscillator, but its shape is {array.shape}")
    return array.reshape(-1)


def _labels(value: Any, key: str) -> NDArray[Any]:
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputError(f"{key} must be a list of whole numbers or names")
    labels = [int(label) if isinstance(label, float) and label.is_integer() else label for label in value]
    whole = all(isinstance(label, int | np.integer) and abs(int(label)) < 2**63 for label in labels)
    array = np.array(labels, "<i8") if whole else np.array([str(label) for label in labels])
    distinct, counts = np.unique(array, return_counts=True)
    if not labels or counts.max() > 1:
        raise InputError(f"{key} names {distinct[counts.argmax()]} more than once" if labels else f"{key} is empty")
    return array


def _digest(*parts: str | NDArray[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode(errors="backslashreplace") if isinstance(part, str) else part.tobytes())
    return digest.hexdigest()[:32]
