"""Edge lists: a source, a target and perhaps a weight on each line."""

import re
from dataclasses import replace

import numpy as np

from mpisync.errors import warn
from mpisync.inputs.cells import is_meant_as_value, is_number
from mpisync.inputs.collectors import Collector, LabelCodes, LabelColumn, NumberColumn
from mpisync.inputs.columns import Columns, bare_name
from mpisync.inputs.files import quoted
from mpisync.inputs.head import Head
from mpisync.inputs.labels import look_alike
from mpisync.inputs.layout import Layout
from mpisync.inputs.links import Links
from mpisync.inputs.tables import TextTable

_NODE = r"(?:[ _.-]?(?:node|bus|vertex))?(?:[ _.-]?(?:id|name|number))?"
_SOURCE = re.compile(rf"(?:source|src|from|origin|sender|pre){_NODE}|f_?bus")
_TARGET = re.compile(rf"(?:target|tgt|dst|dest|destination|to|receiver|post){_NODE}|t_?bus")
_END = re.compile(r"(?:node|bus|vertex|id|end)[ _]?[012ijuvab]")
_WEIGHTS = ("weight", "weights", "w", "coupling", "strength", "susceptance", "value")
# NetworkX's write_edgelist ends each line with a dictionary.
_ATTRIBUTES = re.compile(r"\{.*\}[ \t]*$", re.MULTILINE)
_WEIGHT_ATTRIBUTE = re.compile(r"[{ ]'weight': *(?:np\.\w+\()?([^,})]*)")


def is_edge_header(names: list[str]) -> bool:
    has_ends = any(map(_SOURCE.fullmatch, names)) and any(map(_TARGET.fullmatch, names))
    return has_ends or "weight" in names[2:] or names[:2] in (["node1", "node2"], ["node_1", "node_2"])


def expand_attributes(head: Head) -> None:
    """Put the weight in place of a dictionary such as {'weight': 0.5}."""

    def weight(attributes: re.Match[str]) -> str:
        match = _WEIGHT_ATTRIBUTE.search(attributes[0])
        return match[1] if match else "1"

    if _ATTRIBUTES.search(head.lines[-1].sample):
        head.lines = [replace(line, text=_ATTRIBUTES.sub(weight, line.text)) for line in head.lines]
        head.rest = head.rest and ((first, _ATTRIBUTES.sub(weight, piece)) for first, piece in head.rest)


def read_edges(text: TextTable, layout: Layout, delimiter: str) -> Links:
    source, target, weight = _choose_columns(layout.columns)
    codes, numbers = LabelCodes(), text.number_reader(delimiter)
    ends, weights = [LabelColumn(text.path, codes) for _ in range(2)], NumberColumn(numbers)
    collectors: list[tuple[int, Collector]] = [(source, ends[0]), (target, ends[1])]
    if weight is None:
        ends[1].marks_rows = True
    else:
        collectors.append((weight, weights))
    text.read_rows(layout, delimiter, collectors)
    numbers.finish()
    labels, (sources, targets) = codes.resolve([end.codes() for end in ends])
    values = np.ones(len(sources)) if weight is None else weights.values()
    assumed = ("every weight is 1",) if weight is None else ()
    links = Links("edge list", len(labels), labels, sources, targets, values, assumed=assumed)
    if labels.dtype.kind == "U":
        _check_labels(layout.columns, links, [layout.columns.names[source], layout.columns.names[target]])
    return links


def _choose_columns(columns: Columns) -> tuple[int, int, int | None]:
    names, occupied = list(map(bare_name, columns.names)), columns.occupied()
    ends = [next((index for index in occupied if end.fullmatch(names[index])), -1) for end in (_SOURCE, _TARGET)]
    weight = next((names.index(name) for name in _WEIGHTS if name in names), None)
    if -1 in ends:
        named = [index for index in occupied if _END.fullmatch(names[index])]
        ends = named if len(named) == 2 else [index for index in occupied if index != weight]
        if len(ends) == 3 and weight is None:
            ends = ends[:2]
    if len(ends) != 2:
        raise columns.error(
            "an edge list has a source, a target and perhaps a weight. Give the columns those names in a header: "
            f"{columns.listing()}."
        )
    others = [index for index in occupied if index not in ends and (index not in columns.textual or not any(names))]
    if weight is None and len(others) == 1 and len(occupied) == 3 and others[0] > max(ends):
        (weight,) = others
        if names[weight]:
            warn(f"{columns.path}: took {quoted(columns.names[weight])} for the weight. If it is one, name it weight.")
    elif weight is None and others:
        warn(
            f"{columns.path}: no column is named weight, so every weight is 1. If one of these is the weight, "
            f"rename it: {columns.listing()}."
        )
    return ends[0], ends[1], weight


def _check_labels(columns: Columns, links: Links, header: list[str]) -> None:
    """Any text is a label, so a stray header or a damaged number would pass for one more node."""
    assert links.labels is not None
    labels = links.labels
    ends = [np.flatnonzero(labels == name) for name in header]
    if all(map(len, ends)) and np.any((links.sources == ends[0][0]) & (links.targets == ends[1][0])):
        raise columns.error("the header stands again among the rows, as where two files were joined. Remove it there.")
    if pair := look_alike(labels):
        warn(
            f"{columns.path}: took {quoted(pair[0])} and {quoted(pair[1])} for two nodes. If they are one, respell it."
        )
    others = [label for label in labels.tolist() if not label.isdigit()]
    words = [label for label in others if not is_number(label)] if len(others) <= max(len(labels) // 10, 1) else []
    # Under a header, a word among numbers is a name unless it looks like a damaged number.
    for word in ([word for word in words if is_meant_as_value(word)] or ([] if any(header) else words))[:1]:
        warn(
            f"{columns.path}: took {quoted(word)} for a node, though most labels are whole numbers. "
            "If it is none, correct its line."
        )
    if any(header) or is_number(columns.examples[-1]) or len(links.sources) < 3:
        return
    first = [links.sources[0], links.targets[0]]
    if not np.isin(links.sources[1:], first).any() and not np.isin(links.targets[1:], first).any():
        raise columns.error(
            f"{quoted(labels[first[0]].item())} and {quoted(labels[first[1]].item())} are on no other line, so they "
            "could be a header or an edge. Begin the file with a header that names the columns source and target."
        )
