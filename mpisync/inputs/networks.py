"""Tell what kind of network a file or a Python object holds, and read it."""

import math
import re
import zipfile
import zlib
from numbers import Real
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy import sparse

from mpisync.errors import InputError
from mpisync.inputs import matrices
from mpisync.inputs.arrays import map_array
from mpisync.inputs.collectors import LabelCodes
from mpisync.inputs.files import MAX_FILE_BYTES, NPY_SIGNATURE, line_error, open_input, quoted
from mpisync.inputs.labels import MAX_LABEL_CHARACTERS, label_text
from mpisync.inputs.links import Links, check_size, estimate_lines
from mpisync.inputs.matpower import CASE_START, read_case
from mpisync.inputs.network_text import read_network_text
from mpisync.inputs.tables import TextTable

_GRAPH = "network.graph"
_OTHER_FORMAT = re.compile(
    r"\s*(?:<\?xml|<graphml|<gexf|graph\s*(?:\[|$)|(?:strict )?(?:di)?graph\b.*\{|\*vertices|[{\[])", re.I
)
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
        return read_network_text(text)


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
        raise InputError(
            f"{path} is a damaged .npz file ({error}). Save it again, with scipy.sparse.save_npz."
        ) from None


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
