"""From [oscillators] and [network] to a table and a graph whose rows agree."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpisync.errors import InputError
from mpisync.inputs.labels import Labels, as_labels, label_text
from mpisync.inputs.networks import network_from_object, read_network
from mpisync.inputs.oscillators import OscillatorTable, read_oscillators, refuse_repeated_ids
from mpisync.model.settings import Settings
from mpisync.networks.assembly import assemble
from mpisync.networks.events import with_event_lines
from mpisync.networks.graph import Graph
from mpisync.networks.join import join
from mpisync.networks.usage import check_columns, check_powers_of_case, check_unlabelled


class Nodes(NamedTuple):
    table: OscillatorTable | None
    graph: Graph | None

    @property
    def labels(self) -> Labels | None:
        return self.graph.labels if self.graph else self.table.ids if self.table else None

    @property
    def n(self) -> int | None:
        return self.graph.n if self.graph else self.table.n if self.table else None


def load_nodes(settings: Settings) -> Nodes:
    """A case file brings a table of its own. Where model.n is known, it must agree."""
    oscillators, network = settings.oscillators, settings.network
    table, graph, name = None, None, ""
    if oscillators and oscillators.columns:
        name = "oscillators.columns"
        table = _given_table(name, oscillators.columns.data)
    elif oscillators and oscillators.file:
        name, table = oscillators.file, read_oscillators(Path(oscillators.file))
    own_columns = {*table.columns, *table.unusable} if table else set()
    if network:
        network_name = network.file or "network.graph"
        links = network_from_object(network.graph.data) if network.graph else read_network(Path(network_name))
        if links.table is not None:
            check_powers_of_case(settings, table)
        links, labels, table = join(network_name, links, name, table)
        graph = with_event_lines(settings, assemble(network_name, links, labels, network.directed, network.normalize))
        name = name or network_name
    if table is not None:
        check_columns(settings, name, table, own_columns)
    nodes = Nodes(table, graph)
    if nodes.n is not None and settings.model.n not in (None, nodes.n):
        remedy = " A node without lines needs a row in [oscillators]." if table is None else ""
        raise InputError(f"the run has {settings.model.n:,} oscillators, but {name} has {nodes.n:,}.{remedy}")
    if nodes.labels is not None:
        check_unlabelled(settings, nodes.labels)
    return nodes


def _given_table(name: str, given: Mapping[str, Any]) -> OscillatorTable:
    ids = given.get("id")
    if ids is not None and ids.dtype.kind == "U":
        ids = as_labels([label_text(label) for label in ids.tolist()])
        refuse_repeated_ids(name, ids)
    return OscillatorTable(ids, {column: values for column, values in given.items() if column != "id"})
