"""Tell an edge list from a dense matrix, and find the labels and the header of either."""

from pathlib import Path
from statistics import mode

import numpy as np

from mpisync.errors import warn
from mpisync.inputs.cells import is_meant_as_value, is_number, parse_number
from mpisync.inputs.delimiters import later_half
from mpisync.inputs.edges import expand_attributes, is_edge_header, read_edges
from mpisync.inputs.headers import delimiter_of_rows, named_layout, names_in_comments, table_layout
from mpisync.inputs.layout import refuse_values_above
from mpisync.inputs.lines import filled, split_loosely
from mpisync.inputs.links import Links
from mpisync.inputs.matrices import read_dense_text
from mpisync.inputs.tables import TextTable

_WIDEST_EDGE = 3


def read_network_text(text: TextTable) -> Links:
    head = text.head
    expand_attributes(head)
    if found := named_layout(head, is_edge_header):
        return read_edges(text, *found)
    delimiter = delimiter_of_rows(head)
    if delimiter == "\t":
        head.remove_indent()
    rows = [split_loosely(line.sample, delimiter) for line in head.lines]
    rows = [row[: filled(row)] for row in rows]
    width, is_whole = mode(map(len, later_half(rows))), head.rest is None
    start = next(index for index, row in enumerate(rows) if len(row) == width)
    if start and _labels_columns(rows[start - 1], rows[start:], is_whole):  # as R writes it, without a corner
        return read_dense_text(text, start, delimiter, _own_cells(text, start - 1, delimiter), True)
    start = _first_row(rows, start)
    refuse_values_above(head, start, None, has_names=False)
    if names := names_in_comments(head, start, delimiter, is_edge_header):
        return read_edges(text, table_layout(head, start, names, delimiter), delimiter)

    top, body = _own_cells(text, start, delimiter), rows[start + 1 :]
    if not is_number(top[0]) and _labels_columns(rows[start][1:], body, is_whole):
        return read_dense_text(text, start + 1, delimiter, top[1:], True)
    header = top if body and _is_header(rows[start], body, is_whole) else []
    start += bool(header)
    has_row_numbers = bool(header) and not header[0] and body[0][0] in ("0", "1")
    if width > _WIDEST_EDGE + has_row_numbers:
        has_labels = not top[0] or not any(is_meant_as_value(row[0]) for row in rows[start:])
        return read_dense_text(text, start, delimiter, header[has_labels:], has_labels)
    if is_whole and len(rows) - start == width > 1 and _is_small_matrix(text.path, rows[start:]):
        return read_dense_text(text, start, delimiter, header, False)
    return read_edges(text, table_layout(head, start, header, delimiter), delimiter)


def _own_cells(text: TextTable, index: int, delimiter: str) -> list[str]:
    cells = split_loosely(text.head.lines[index].text, delimiter)
    return cells[: max(filled(cells), 1)]


def _labels_columns(labels: list[str], rows: list[list[str]], is_whole: bool) -> bool:
    """True if the rows begin with the same labels, each once, as a matrix has them."""
    firsts = {row[0] for row in rows}
    has_all = len(rows) == len(labels) or not is_whole
    return (
        len(labels) > 1
        and has_all
        and len(firsts) == len(rows)
        and firsts <= set(labels)
        and len(rows[0]) == len(labels) + 1
    )


def _first_row(rows: list[list[str]], first_whole: int) -> int:
    """Shorter and longer lines above the rows are titles, unless they could be damaged rows."""
    labels = {cell for row in rows[first_whole:] for cell in row[:2]}
    for index, row in enumerate(rows[:first_whole]):
        if len(row) > 1 and (all(map(is_meant_as_value, row)) or row[0] in labels or row[1] in labels):
            return index
    return first_whole


def _is_header(top: list[str], body: list[list[str]], is_whole: bool) -> bool:
    """True if the first row has words above the columns of numbers, or counts the columns as pandas does."""
    rows = [row for row in later_half(body) if len(row) == len(top)]
    numeric = [index for index in range(len(top)) if rows and all(is_number(row[index]) for row in rows)]
    if numeric and not any(is_meant_as_value(top[index]) for index in numeric):
        return len(top) > 2 or len(numeric) == 2
    counts = any(top == [str(number + first) for number in range(len(top))] for first in (0, 1))
    return counts and len(top) > _WIDEST_EDGE and (len(body) == len(top) or not is_whole)


def _is_small_matrix(path: Path, rows: list[list[str]]) -> bool:
    """Two or three lines of as many numbers could be a matrix or as many edges."""
    numbers = [[parse_number(cell) for cell in row] for row in rows]
    if any(len(row) != len(rows) or None in row for row in numbers):
        return False
    matrix = np.array([[number.value for number in row if number] for row in numbers])
    is_hollow, is_symmetric = not matrix.diagonal().any(), np.array_equal(matrix, matrix.T)
    if (matrix[:, :2] % 1).any() or (is_hollow and (is_symmetric or len(rows) == 3)):
        return True
    is_matrix = is_hollow or (is_symmetric and len(rows) == 3)
    if is_matrix or (matrix[:, 0] == matrix[:, 1]).any():
        warn(
            f"{path} could be a matrix or a list of {len(rows)} edges, and was read as the "
            f"{'matrix' if is_matrix else 'list'}. Give a list the header source,target, and save a matrix as .npy."
        )
    return is_matrix
