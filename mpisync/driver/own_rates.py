"""The rates of a point's own equations, from trials of a sample of its rotors."""

from collections.abc import Sequence
from dataclasses import replace as with_fields
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from mpisync.driver.edge_sample import EdgeSample
from mpisync.driver.samples import column_at, column_sample, start_sample
from mpisync.driver.traits import FileTraits
from mpisync.expressions.nodes import Column, Node, Parameter, Theta, Velocity, walk
from mpisync.expressions.rates import Table
from mpisync.model.equations import Equations
from mpisync.model.formulas import DEGREE, SIGMA_COLUMNS
from mpisync.model.linear_parts import node_of
from mpisync.model.rotors import Array, Columns, Rotors, population_edges, rotor_values
from mpisync.model.schedule import settings_passed
from mpisync.model.settings import Settings
from mpisync.model.stand_in import OMEGA, SampledRotors
from mpisync.model.starts import variable_key
from mpisync.model.torque import parameter_values
from mpisync.model.trial import Findings, try_equations
from mpisync.simulation.draws import drawn_frequencies

ROTORS = 64
MOST_STAGES = 5  # A longer sweep is tried at so many of its stages, from end to end.


def own_rates(
    equations: Equations,
    settings: Settings,
    traits: FileTraits,
    tables: Sequence[Columns],
    reach: float,
    edges: EdgeSample | None,
) -> Findings:
    """Return the largest rates, and all values, that trials find at the stages of a sweep and after each event.

    `tables` are the versions of the table that events lead through. ω counts only within `reach` of its median.
    With laws on the `edges`, the equations must be those of `model.one_edge`.
    """
    samples = (
        _Sampler(variant, traits, columns, edges).sample(equations, reach)
        for variant in settings_passed(settings, MOST_STAGES)
        for columns in tables
    )
    found = [try_equations(equations, sample, settings.duration) for sample in samples]
    values = {node: np.concatenate([each.values.get(node, ()) for each in found]) for node in found[0].values}
    return Findings(max(each.response for each in found), max(each.noise for each in found), values)


def rotors_with_edges(
    trees: Sequence[Node], settings: Settings, traits: FileTraits, tables: Sequence[Columns], edges: EdgeSample
) -> Table:
    """Return the columns that the trees use, for a sample of rotors and their edges. Half of the rotors are hubs.

    These values must stay together, since a hub may divide its sum by its degree, for example.
    """
    found: list[dict[Node, Array]] = []
    used = list(walk(*trees))
    for columns in tables:
        rows = _Sampler(settings, traits, columns, edges).rows
        rows = np.append(rows, np.resize(edges.hubs(columns) or [0], len(rows)))
        own, of_edges = with_fields(traits, columns=dict(columns)), edges.constants(rows)
        leaves = (leaf for leaf in used if isinstance(leaf, Column) and leaf not in (OMEGA, *of_edges))
        found.append(of_edges | {leaf: column_at(leaf, settings, own, rows) for leaf in leaves})
    return tuple((leaf, tuple(np.concatenate([each[leaf] for each in found]))) for leaf in used if leaf in found[0])


class _Sampler:
    """A sample of evenly spaced rotors, plus those with extreme values and the first of any population missed."""

    def __init__(self, settings: Settings, traits: FileTraits, columns: Columns, edges: EdgeSample | None) -> None:
        self._edge_sample = edges
        self._settings, self._traits, self._columns = settings, traits, columns
        self._edges, self._random = population_edges(settings), np.random.default_rng(0)
        self._of_graph = _graph_columns(traits)
        n, per_rotor = self._edges[-1], [*columns.values(), *self._of_graph]
        spaced = np.linspace(0, n - 1, ROTORS).round().astype(int)
        firsts = [start for start, stop in pairwise(self._edges) if not ((start <= spaced) & (spaced < stop)).any()]
        extremes = {int(row) for values in per_rotor for row in (values.argmin(), values.argmax())}
        extremes = extremes.union(edges.hubs(columns) if edges else ()) - set(spaced)
        self.rows = np.array([*spaced, *firsts, *sorted(extremes)])

    def sample(self, equations: Equations, reach: float) -> SampledRotors:
        settings, traits, rows = self._settings, self._traits, self.rows
        used, parameters = list(walk(*equations.stepped_trees)), parameter_values(settings)
        constants: dict[Node, Any] = {OMEGA: self._frequencies(reach)}
        constants |= self._edge_sample.constants(rows) if self._edge_sample else {}
        constants |= {node: self._column(node) for node in used if isinstance(node, Column) and node not in constants}
        constants |= {node: float(parameters[node.name]) for node in used if isinstance(node, Parameter)}
        population = np.searchsorted(self._edges, rows, side="right") - 1
        rotors = Rotors(
            *(
                values[rows] if len(values) == self._edges[-1] else values[population % len(values)]
                for values in rotor_values(settings, self._columns)
            )
        )
        starts: dict[Node, Array] = {Theta(): self._phases(), Velocity(): self._velocities(rotors, constants[OMEGA])}
        for law in (law for law in equations.variables if law.name in (settings.variables or ())):
            given = traits.variables.get(f"variables/{law.name}")
            values = self._spread(start_sample(variable_key(law.name), settings, traits) if given is None else given)
            starts[node_of(law)] = np.full(len(rows), values[np.abs(values).argmax()]) if law.shared else values
        starts |= self._edge_sample.starts(rows, starts) if self._edge_sample else {}
        sums, strengths = [values[rows] for values in self._of_graph[:2]] or np.ones((2, len(rows)))
        return SampledRotors(constants, starts, rotors, tuple(settings.populations or ()), population, sums, strengths)

    def _column(self, column: Column) -> Array:
        if column.name in self._columns or column in SIGMA_COLUMNS or (column == DEGREE and self._of_graph):
            return column_at(column, self._settings, with_fields(self._traits, columns=dict(self._columns)), self.rows)
        return self._spread(column_sample(column.name, self._settings, self._traits))

    def _frequencies(self, reach: float) -> Array:
        """Return frequencies that are distributed as the run's are, and of which the outermost two lie at `reach`."""
        median, size = self._traits.median, len(self.rows)
        if self._traits.reach is not None:
            return np.clip(self._column(OMEGA), median - reach, median + reach)
        quantiles = replace(self._settings.frequencies, sampling="quantile")
        inner = drawn_frequencies(quantiles, (0, size), range(1), range(1, size - 1))[0]
        return self._spread(np.clip([-reach, *inner, reach], -reach, reach))

    def _phases(self) -> Array:
        """Return the phases that a formula gives, or else nearly incoherent or nearly synchronized ones.

        The trial is too short to wait until synchrony grows out of nothing.
        """
        if isinstance(self._settings.initial.theta, str):
            return self._spread(start_sample("initial.theta", self._settings, self._traits))
        width = 2.5 if self._settings.initial.state == "incoherent" else 1.0
        return self._spread(np.linspace(-width, width, len(self.rows)))

    def _velocities(self, rotors: Rotors, omega: Array) -> Array:
        traits, normals = self._traits, self._random.standard_normal(len(omega))
        thermal = rotors.temperature / np.where(rotors.mass > 0, rotors.mass, np.inf)
        drift = rotors.sigma * omega * (rotors.friction > 0) * (self._settings.initial.state == "incoherent")
        return np.asarray(traits.median_velocity + drift + np.sqrt(traits.velocity_spread**2 + thermal) * normals)

    def _spread(self, values: Array) -> Array:
        """Return evenly spaced quantiles of the values, from the least to the greatest, in a random order."""
        places = np.linspace(0, values.size - 1, len(self.rows)).round().astype(int)
        return self._random.permutation(np.sort(values, axis=None)[places].astype(float))


def _graph_columns(traits: FileTraits) -> list[Array]:
    """Return each node's Σⱼ Wᵢⱼ, its Σⱼ |Wᵢⱼ| and its degree, or nothing if there is no network."""
    if traits.graph is None:
        return []
    from mpisync.networks.graph import row_sums

    weights = traits.graph.weights
    return [row_sums(weights), row_sums(weights, np.abs(weights.data)), traits.graph.degrees]
