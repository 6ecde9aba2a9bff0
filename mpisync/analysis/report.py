"""The report that an analysis returns, and its forms as text, JSON and CSV."""

import csv
import io
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpisync.analysis.descriptions import Row, describe, printable
from mpisync.analysis.estimators.common import Measurement, TooLittleData
from mpisync.analysis.expected import Expected
from mpisync.analysis.runs import Run
from mpisync.analysis.text import first_rows, format_table
from mpisync.analysis.theory_budget import TheoryBudget, TheoryChoice, budget_of
from mpisync.errors import InputError, warn

# These tables are too long to read on a terminal, so they are printed only on request.
CURVES = ("distribution", "curves")
# These tables can be long, so by default only the first rows of each run are printed.
RANKED = ("probes", "cascades", "trips", "lines", "nodes", "exponents", "replica_chaos", "correlations")
MOST_RANKED = 20
MOST_LISTED = 3


@dataclass(frozen=True, repr=False)
class Report:
    """The tables of an analysis. Each table is a list of rows, and each row maps the column names to plain values.

    Beside a column `x` stand `x_error`, the half-width of its 68% interval, and `x_theory`, its value at N = ∞. An
    unknown value is None, and `notes` say why. `pandas.DataFrame(report.tables[name])` takes a table as it is.
    """

    analysis: str
    partial: bool
    notes: list[str]
    tables: dict[str, list[Row]]

    def to_text(self, table: str | None = None) -> str:
        """Format one table for a terminal, or by default all tables except the curves and the ends of long rankings."""
        names = [self._known(table)] if table else [name for name in self.tables if name not in CURVES]
        mark = " (partial result)" if self.partial else ""
        parts = []
        for name in (name for name in names if table or self.tables[name]):
            rows = self.tables[name] if table or name not in RANKED else first_rows(self.tables[name], MOST_RANKED)
            parts.append(format_table(f"{self.analysis}: {name}{mark}", rows))
            if hidden := len(self.tables[name]) - len(rows):
                parts[-1] += f"\nand {hidden} more, which --table {name} prints"
        return "\n\n".join(parts)

    def to_json(self, table: str | None = None) -> str:
        tables = {table: self.tables[self._known(table)]} if table else self.tables
        content = {"analysis": self.analysis, "partial": self.partial, "notes": self.notes, "tables": tables}
        return json.dumps(content, indent=2, allow_nan=False)

    def to_csv(self, table: str | None = None) -> str:
        """Format one table as CSV, by default the first."""
        rows = self.tables[self._known(table or next(iter(self.tables)))]
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerows([list(row) for row in rows[:1]] + [[_cell(value) for value in row.values()] for row in rows])
        return text.getvalue()

    def __repr__(self) -> str:
        return self.to_text()

    def _known(self, table: str) -> str:
        if table not in self.tables:
            raise InputError(f"{self.analysis} has no table {table!r}; choose from {', '.join(self.tables)}")
        return table


class Draft:
    """A report that is being filled. A point with too little data becomes a note, unless no point has enough."""

    def __init__(self, analysis: str, runs: Sequence[Run], *tables: str) -> None:
        self.analysis = analysis
        self.tables: dict[str, list[Row]] = {name: [] for name in tables}
        self._partial, self._lead = partial_notes(runs), ""
        self._budget: TheoryBudget | None = None
        # Each message maps to the runs that it concerns, and each of those to the stages of its sweep.
        self._subjects: dict[str, dict[str, dict[int, None]]] = {}
        self._swept: Row = {}
        self._stage: Row = {}

    def add(self, table: str, parameters: Row, partial: bool, **columns: Any) -> None:
        parameters = parameters | self._swept
        row: Row = {"partial": partial} | self._stage
        for name, value in columns.items():
            if not isinstance(value, Measurement):
                row[name] = value
            # A theory value has an error only if it is for a list of frequencies, or is poorly resolved.
            elif name.endswith("_theory") and not value.error > 0:
                row[name] = value.value
            else:
                row |= {name: value.value, f"{name}_error": value.error}
        # A user's parameter may have the name of a column.
        row = {f"parameters.{name}" if name in row else name: value for name, value in parameters.items()} | row
        self.tables[table].append({name: _plain(value) for name, value in row.items()})

    def note(self, subject: Run | str, message: str) -> None:
        name = name_of(subject) if isinstance(subject, Run) else subject
        stages = self._subjects.setdefault(self._lead + message, {}).setdefault(name, {})
        stages |= {self._stage["stage"]: None} if self._stage else {}

    @contextmanager
    def in_stage(self, swept: Row, stage: int, direction: int) -> Iterator[None]:
        """Make the rows and notes within the block say which stage of a sweep they concern."""
        self._swept, self._stage = swept, {"stage": stage, "direction": direction}
        try:
            yield
        finally:
            self._swept, self._stage = {}, {}

    @contextmanager
    def about(self, part: str) -> Iterator[None]:
        """Make the notes within the block say which part of a run they concern."""
        self._lead = f"in {part}, "
        try:
            yield
        finally:
            self._lead = ""

    def expected(self, run: Run, theory: TheoryChoice) -> Expected:
        """Return the theory for a run. All runs of the report share one budget of time."""
        self._budget = self._budget or budget_of(theory)
        return Expected(run, lambda reason: self.note(run, reason), self._budget)

    @contextmanager
    def attempt(self, subject: Run | str) -> Iterator[None]:
        try:
            yield
        except TooLittleData as error:
            self.note(subject, str(error))

    def finish(self) -> Report:
        notes = [
            f"{listed([_with_stages(*each) for each in subjects.items()], ', ')}: {message}"
            for message, subjects in self._subjects.items()
        ]
        if not any(self.tables.values()):
            raise TooLittleData(listed(notes, "\n") + "".join(f"\n{note}" for note in self._partial[:1]))
        for note in self._partial + notes:
            warn(note)
        tables = {name: _with_the_same_columns(rows) for name, rows in self.tables.items()}
        return Report(self.analysis, bool(self._partial), self._partial + notes, tables)


def _with_stages(name: str, stages: Iterable[int]) -> str:
    numbers = list(map(str, stages))
    return f"{name} in stage{'s' * (len(numbers) > 1)} {listed(numbers, ', ')}" if numbers else name


def _with_the_same_columns(rows: list[Row]) -> list[Row]:
    """Give all rows the same columns. A column that only some rows have keeps its place after its neighbour."""
    columns: list[str] = []
    for names in dict.fromkeys(tuple(row) for row in rows):
        for before, name in zip((None, *names), names, strict=False):
            if name not in columns:
                columns.insert(0 if before is None else columns.index(before) + 1, name)
    return [{name: row.get(name) for name in columns} for row in rows]


def partial_notes(runs: Sequence[Run]) -> list[str]:
    files = dict.fromkeys(_files_of(run) for run in runs if run.partial)
    return [f"{file} is partial: its run is still going, or was cut short and needs --resume" for file in files]


def name_of(run: Run) -> str:
    scanned = describe(run.point.parameters, run.point.parameters)
    return _files_of(run) + (f" ({scanned})" if scanned else "")


def _files_of(run: Run) -> str:
    return printable(run.point.name) + (f" pooled with {len(run.pooled)} more" if run.pooled else "")


def check_option(name: str, value: float | None, low: float, high: float = math.inf) -> None:
    if value is not None and not low <= value < high:
        limit = f" and below {high:g}" if high < math.inf else ""
        raise InputError(f"{name} must be a finite number, at least {low:g}{limit}, not {value}")


def listed(items: list[str], separator: str) -> str:
    """Join the first few items and count the rest, because a scan can have the same note for hundreds of points."""
    return separator.join(items[:MOST_LISTED] + ([f"and {len(items) - MOST_LISTED} more"] * (len(items) > MOST_LISTED)))


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _cell(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    if not isinstance(value, str):
        return value
    # A spreadsheet runs a cell that starts like a formula; in some locales it also starts a cell after a semicolon.
    parts = printable(value).split(";")
    return ";".join("'" + part if part.lstrip(' "').startswith(("=", "+", "-", "@")) else part for part in parts)
