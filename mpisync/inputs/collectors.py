"""What becomes of the cells of one column: numbers, or labels."""

import re
from array import array
from pathlib import Path
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError
from mpisync.inputs.cells import CORRECT_OR_COMMENT, NumberReader
from mpisync.inputs.files import line_error, quoted
from mpisync.inputs.labels import MAX_LABEL_CHARACTERS, PLAIN_INTEGER, Labels, as_labels, label_order, label_text
from mpisync.inputs.lines import tidy

_POWERS_OF_TEN = 10 ** np.arange(1, 19)
_REMARK = re.compile(r"\s#\s.*")


class Collector(Protocol):
    marks_rows: bool  # a comment with a number in this column may be a row

    def add(self, cell: str, line: int, place: str) -> None: ...

    def convert_many(self, cells: list[str]) -> np.ndarray | None:
        """The quick way. None means that `add` must look at each cell."""

    def extend(self, converted: np.ndarray) -> None: ...


class NumberColumn:
    marks_rows = True

    def __init__(self, numbers: NumberReader, never_negative: str = "") -> None:
        """`never_negative` names the quantity, if it is of that kind."""
        self._numbers = numbers
        self._never_negative = never_negative
        self._values = array("d")  # grows in place, where joining NumPy pieces would need twice the memory

    def add(self, cell: str, line: int, place: str) -> None:
        value = self._numbers.convert(tidy(cell), line, place)
        if value < 0 and self._never_negative:
            message = f"{self._never_negative} cannot be negative, but is {quoted(cell)}. {CORRECT_OR_COMMENT}"
            raise line_error(self._numbers.path, line, message)
        self._values.append(value)

    def convert_many(self, cells: list[str]) -> np.ndarray | None:
        values = self._numbers.convert_many(cells)
        return None if values is None or (self._never_negative and values.min() < 0) else values

    def extend(self, converted: np.ndarray) -> None:
        self._values.frombytes(converted.tobytes())

    def values(self) -> NDArray[np.float64]:
        return np.frombuffer(self._values, np.float64)


class OptionalNumberColumn(NumberColumn):
    """A column that the run may not need: its first fault is kept, not raised."""

    marks_rows = False
    fault = ""

    def add(self, cell: str, line: int, place: str) -> None:
        if not self.fault:
            try:
                super().add(cell, line, place)
            except InputError as error:
                self.fault = str(error)

    def convert_many(self, cells: list[str]) -> np.ndarray | None:
        return np.empty(0) if self.fault else super().convert_many(cells)


class LabelCodes(dict[str, int]):
    """A code for each cell: a plain whole number stands for itself, and other labels count down from −1."""

    def __init__(self) -> None:
        super().__init__()
        self._texts: dict[str, int] = {}

    def __missing__(self, cell: str) -> int:
        text = label_text(_REMARK.sub("", cell) if "#" in cell else cell)
        if not 0 < len(text) <= MAX_LABEL_CHARACTERS:
            raise KeyError(cell)
        is_plain = text.isdigit() and PLAIN_INTEGER.fullmatch(text)
        self[cell] = code = int(text) if is_plain else self._texts.setdefault(text, -1 - len(self._texts))
        return code

    def resolve(self, columns: list[NDArray[np.int64]]) -> tuple[Labels, list[NDArray[np.int32]]]:
        """The distinct labels in their order, and each column as positions among them."""
        codes, columns_by_code = distinct(columns)
        if not self._texts:
            return codes, columns_by_code
        texts = list(self._texts)
        labels = as_labels([texts[-1 - code] if code < 0 else str(code) for code in codes.tolist()])
        labels, merged = np.unique(labels, return_inverse=True)  # 7 and 7.0 are one node
        order = label_order(labels)
        position = np.argsort(order).astype(np.int32)[merged]
        return labels[order], [position[column] for column in columns_by_code]


class LabelColumn:
    marks_rows = False

    def __init__(self, path: Path, codes: LabelCodes, blank: str = "") -> None:
        """`blank` stands for a cell that is no label; without it, such a cell is refused."""
        self._path = path
        self._codes = codes
        self._blank = blank
        self._values = array("q")

    def add(self, cell: str, line: int, place: str) -> None:
        try:
            self._values.append(self._codes[cell])
        except KeyError:
            if not self._blank:
                fault = f"has more than {MAX_LABEL_CHARACTERS} characters" if cell.strip() else "is empty"
                raise line_error(self._path, line, f"the label{place} {fault}. {CORRECT_OR_COMMENT}") from None
            self._values.append(self._codes[self._blank])

    def convert_many(self, cells: list[str]) -> np.ndarray | None:
        text = ",".join(cells).encode()
        if not text.translate(None, b"0123456789,") and all(cells) and text.count(b",") == len(cells) - 1:
            values = np.fromstring(text, np.int64, sep=",")
            digits = np.searchsorted(_POWERS_OF_TEN, values, side="right") + 1
            if digits.max() < len(_POWERS_OF_TEN) and digits.sum() + len(cells) - 1 == len(text):  # no 007
                return values
        try:
            return np.fromiter(map(self._codes.__getitem__, cells), np.int64, len(cells))
        except KeyError:
            return None

    def extend(self, converted: np.ndarray) -> None:
        self._values.frombytes(converted.tobytes())

    def codes(self) -> NDArray[np.int64]:
        return np.frombuffer(self._values, np.int64)

    def labels(self) -> Labels:
        """One for each row."""
        labels, (rows,) = self._codes.resolve([self.codes()])
        return labels[rows]


def distinct(columns: list[NDArray[np.int64]]) -> tuple[NDArray[np.int64], list[NDArray[np.int32]]]:
    """The integers that occur, sorted, and each column as positions among them."""
    lowest, highest = min(int(column.min()) for column in columns), max(int(column.max()) for column in columns)
    if highest - lowest > 4 * len(columns[0]):
        values, inverse = np.unique(np.concatenate(columns), return_inverse=True)
        return values, np.split(inverse.astype(np.int32), len(columns))
    occurs = np.zeros(highest - lowest + 1, bool)
    for column in columns:
        occurs[column - lowest] = True
    position = np.cumsum(occurs, dtype=np.int32) - 1
    return np.flatnonzero(occurs) + lowest, [position[column - lowest] for column in columns]
