"""Tell what kind of network a file or a Python object holds, and read it."""

import math
import re
import zipfile
import zlib
from numbers import Real
from pathlib import Path
from statistics import mode
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from mpisync.errors import InputError, warn
from mpisync.inputs import matrices
from mpisync.inputs.arrays import map_array
from mpisync.inputs.cells import is_meant_as_value, is_number, parse_number
from mpisync.inputs.collectors import LabelCodes
from mpisync.inputs.delimiters import later_half
from mpisync.inputs.edges import expand_attributes, is_edge_header, read_edges
from mpisync.inputs.files import MAX_FILE_BYTES, NPY_SIGNATURE, line_error, open_input, quoted
from mpisync.inputs.headers import delimiter_of_rows, named_layout, names_in_comments, table_layout
from mpisync.inputs.labels import MAX_LABEL_CHARACTERS, label_text
from mpisync.inputs.layout import refuse_values_above
from mpisync.inputs.lines import filled, split_loosely
from mpisync.inputs.links import Links, check_size, estimate_lines
from mpisync.inputs.matpower import CASE_START, read_case
from mpisync.inputs.tables import TextTable

_GRAPH = "network.graph"
_OTHER_FORMAT = re.compile(r"\s*(?:<\?xml|<graphml|<gexf|graph\s*(?:\[|$)|(?:strict )?(?:di)?graph\b.*\{|\*vertices|[{\[])", re.I)
_NPZ_MEMBERS = {"format.npy", "shape.npy", "data.npy"}


def read_network(path: Path) -> Links:
    """The contents decide the format, not the extension."""
    with open_input(path, MAX_FILE_BYTES) as stream:
        start = stream.read(4096)
        stream.seek(0)
        if start.startswith(NPY_SIGNATURE):
            return matrices.from_array(path, map_array(path), "NumPy array")
        if start.startswith(b"PK\x03\x04") and b".npy" in start[:300]:
            return _read_npz(path, stream)
        check_size(path, estimate_lines(stream), about="about ")
        text = TextTable(path, stream, has_labels=True)
        if banner := re.search(rb"%MatrixMarket[ -~\t]*", start.replace(b"\0", b""), re.IGNORECASE):
            return matrices.read_matrix_market(text, banner[0].decode())
        if not text.head.lines:
            raise InputError(f"{path} holds no edges. Write a source, a target and perhaps a weight on each line.")
        first = text.head.lines[0]
        if any(CASE_START.match(line.sample) for line in text.head.lines[:5]):
            return read_case(path)
        if _OTHER_FORMAT.match(first.sample):
            raise line_error(
                path,
                first.number,
                f"{quoted(first.sample.strip())} begins neither an edge list nor a matrix. NetworkX reads GraphML, "
                "GML, GEXF, DOT, Pajek and JSON; give its graph as network.graph, or save it with write_edgelist.",
            )
        return _read_text(text)


def network_from_object(graph: Any) -> Links:
    if sparse.issparse(graph):
        return matrices.from_sparse(_GRAPH, graph, "sparse matrix")
    if hasattr(graph, "is_directed") and hasattr(graph, "edges") and hasattr(graph, "nodes"):
        return _from_networkx(graph)
    if hasattr(graph, "index") and hasattr(graph, "columns"):
        return matrices.from_frame(_GRAPH, graph)
    try:
        values = np.asarray(graph)
    except ValueError:
        raise InputError(f"{_GRAPH} has rows of different lengths.") from None
    if values.ndim == 0:
        raise InputError(
            f"{_GRAPH} is a {type(graph).__name__}. Give a NetworkX graph, a SciPy sparse matrix or an array; "
            "a path belongs in network.file."
        )
    return matrices.from_array(_GRAPH, values, "array")


def _read_text(text: TextTable) -> Links:
    head = text.head
    expand_attributes(head)
    if found := named_layout(head, is_edge_header):
        return read_edges(text, *found)
    delimiter = delimiter_of_rows(head)
    if delimiter == "\t":
        head.remove_indent()
    rows = [split_loosely(line.sample, delimiter) for line in head.lines]
    rows = [row[: filled(row)] for row in rows]
    width = mode(map(len, later_half(rows)))
    start = _after_titles(rows, width)
    if names := names_in_comments(head, start, delimiter, is_edge_header):
        return read_edges(text, table_layout(head, start, names, delimiter), delimiter)

    top, body = rows[start], rows[start + 1 :]
    is_whole = head.rest is None
    if start and len(rows[start - 1]) == width - 1 and rows[start - 1][0] == top[0] and width > 2:
        return matrices.read_dense_text(text, start, delimiter, rows[start - 1], True)  # as R writes it
    refuse_values_above(head, start, None, has_names=False)
    if body and len(body) < width and {row[0] for row in body} <= set(top[1:]):
        if not is_number(top[0]) and (width > 3 or (is_whole and len(body) == width - 1 and not top[0])):
            return matrices.read_dense_text(text, start + 1, delimiter, top[1:], True)
    has_header = bool(body) and _is_header(top, body, is_whole)
    values = body if has_header else rows[start:]
    if width > 3 and not (has_header and not top[0] and width == 4 and [row[0] for row in body[:2]] == ["0", "1"]):
        has_row_labels = not any(is_meant_as_value(row[0]) for row in values)
        header = top[has_row_labels or not top[0] :] if has_header else []
        return matrices.read_dense_text(text, start + has_header, delimiter, header, has_row_labels or not top[0])
    if is_whole and len(values) == width > 1 and _is_small_matrix(text.path, values):
        return matrices.read_dense_text(text, start + has_header, delimiter, top if has_header else [], False)
    return read_edges(text, table_layout(head, start + has_header, top if has_header else [], delimiter), delimiter)


def _after_titles(rows: list[list[str]], width: int) -> int:
    """A title has another number of cells than the rows, and does not end in a number as a damaged row would."""
    start = next(index for index, row in enumerate(rows) if len(row) == width)
    for index, row in enumerate(rows[:start]):
        if len(row) > 1 and all(map(is_meant_as_value, row)) and (len(row) != width - 1 or row[0] != rows[start][0]):
            return index
    return start


def _is_header(top: list[str], body: list[list[str]], is_whole: bool) -> bool:
    """True if the first row has words above all the columns of numbers, or counts the columns as pandas does."""
    numeric = [index for index in range(len(top)) if all(index < len(row) and is_number(row[index]) for row in later_half(body))]
    if numeric and not any(is_meant_as_value(top[index]) for index in numeric):
        return len(top) > 2 or len(numeric) == 2
    counts = any(top == [str(number + first) for number in range(len(top))] for first in (0, 1))
    return counts and len(top) > 3 and (len(body) == len(top) or not is_whole)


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


def _read_npz(path: Path, stream: BinaryIO) -> Links:
    try:
        with zipfile.ZipFile(stream) as archive:
            members = {member.filename: member.file_size for member in archive.infolist()}
        check_size(path, max(members.values()) // 16, about="at least ")
        stream.seek(0)
        if members.keys() >= _NPZ_MEMBERS:
            matrix = sparse.load_npz(stream)
            if hasattr(matrix, "check_format"):
                matrix.check_format(full_check=True)
            return matrices.from_sparse(path, matrix, "sparse matrix")
        if len(members) > 1:
            raise InputError(f"{path} holds {len(members)} arrays. Save one matrix, with scipy.sparse.save_npz.")
        with np.load(stream, allow_pickle=False) as arrays:
            return matrices.from_array(path, arrays[arrays.files[0]], "NumPy array")
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, EOFError, NotImplementedError, zipfile.BadZipFile, zlib.error) as error:
        raise InputError(f"{path} is a damaged .npz file ({error}). Save it again, with scipy.sparse.save_npz.") from None


def _from_networkx(graph: Any) -> Links:
    nodes, codes = list(graph.nodes), LabelCodes()
    if not nodes:
        raise InputError(f"{_GRAPH} has no nodes.")
    check_size(_GRAPH, graph.number_of_edges(), len(nodes))
    try:
        labels, (position,) = codes.resolve([np.array([codes[label_text(node)] for node in nodes], np.int64)])
    except KeyError as error:
        raise InputError(
            f"{_GRAPH}: the label {quoted(error.args[0])} must have 1 to {MAX_LABEL_CHARACTERS} characters."
        ) from None
    if len(labels) < len(nodes):
        label = quoted(str(labels[np.bincount(position).argmax()]))
        raise InputError(f"{_GRAPH} has several nodes that are spelled {label}. Relabel them.")
    at = dict(zip(nodes, position.tolist(), strict=True))
    edges = np.empty(graph.number_of_edges(), [("source", np.int32), ("target", np.int32), ("weight", np.float64)])
    for index, (source, target, weight) in enumerate(graph.edges(data="weight", default=1.0)):
        if not isinstance(weight, Real) or not math.isfinite(weight):
            raise InputError(f"{_GRAPH}: the weight from {source!r} to {target!r} is {weight!r}, not a finite number.")
        edges[index] = at[source], at[target], weight
    columns = edges["source"].copy(), edges["target"].copy(), edges["weight"].copy()
    return Links("NetworkX graph", len(labels), labels, *columns, directed=graph.is_directed())
