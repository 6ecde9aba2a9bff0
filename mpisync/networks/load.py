"""From [oscillators] and [network] to a table and a graph whose rows agree."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from mpisync.errors import InputError, warn
from mpisync.inputs.files import quoted
from mpisync.inputs.labels import Labels, as_labels, label_text
from mpisync.inputs.networks import network_from_object, read_network
from mpisync.inputs.oscillators import OscillatorTable, read_oscillators, refuse_repeated_ids
from mpisync.model.nodes import Column, walk
from mpisync.model.settings import Settings, values_taken
from mpisync.model.torque import torques
from mpisync.networks.assembly import assemble
from mpisync.networks.events import with_event_lines
from mpisync.networks.graph import Graph
from mpisync.networks.join import join

_LIKE_OMEGA = ("power", "frequency")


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
    if network:
        network_name = network.file or "network.graph"
        links = network_from_object(network.graph.data) if network.graph else read_network(Path(network_name))
        if links.table is not None:
            _check_units_of_case(settings, table)
        links, labels, table = join(network_name, links, name, table)
        graph = with_event_lines(settings, assemble(network_name, links, labels, network.directed, network.normalize))
        name = name or network_name
    if table is not None:
        _check_use_of_columns(settings, name, table)
    nodes = Nodes(table, graph)
    if nodes.n is not None and settings.model.n not in (None, nodes.n):
        remedy = " A node without lines needs a row in [oscillators]." if table is None else ""
        raise InputError(f"the run has {settings.model.n:,} oscillators, but {name} has {nodes.n:,}.{remedy}")
    return nodes


def _given_table(name: str, given: Mapping[str, Any]) -> OscillatorTable:
    ids = given.get("id")
    if ids is not None and ids.dtype.kind == "U":
        ids = as_labels([label_text(label) for label in ids.tolist()])
        refuse_repeated_ids(name, ids)
    return OscillatorTable(ids, {column: values for column, values in given.items() if column != "id"})


def _check_use_of_columns(settings: Settings, name: str, table: OscillatorTable) -> None:
    used = {node.name for node in walk(*torques(settings, None)) if isinstance(node, Column)}
    used |= {column for event in settings.events or () for column in event.columns or ()}
    for column in sorted(used & table.unusable.keys()):
        raise InputError(table.unusable[column])
    frequencies = settings.frequencies
    if "omega" not in table.columns and not (frequencies.file or frequencies.values):
        for column in (table.columns.keys() | table.unusable.keys()) - used:
            if column.casefold() in _LIKE_OMEGA:
                warn(
                    f"the column {quoted(column)} of {name} is not used, and the frequencies are drawn. "
                    "Name it omega, or use it in interaction.torque"
                )


def _check_units_of_case(settings: Settings, table: OscillatorTable | None) -> None:
    """The equation drives a rotor with γσω, so unequal frictions would change the case's balance of power."""
    columns = table.columns if table else {}
    frictions_differ = "friction" in columns and columns["friction"].min() < columns["friction"].max()
    if frictions_differ and "omega" not in columns and any(values_taken(settings, "sigma")):
        warn(
            "the power of each bus is friction × sigma × omega, and the frictions differ. To keep the case's own "
            'powers, set model.sigma = 0 and interaction.torque = "power + K*r*sin(psi - theta)"'
        )
