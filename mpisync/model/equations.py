"""A run's formulas as trees: the torques, and the user's own variables, fields, noises and phase."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

from mpisync.expressions.algebra import ZERO
from mpisync.expressions.nodes import (
    ALL,
    LOCAL,
    AtEnd,
    Delayed,
    EdgeSum,
    Node,
    Operation,
    OwnField,
    Velocity,
    delayed_leaves,
    undelayed,
    varies_by_rotor,
    walk,
)
from mpisync.model.delays import edge_delay_tree
from mpisync.model.edge_formulas import edge_scope, edge_section, expanded_edge_formula
from mpisync.model.formulas import Scope, expanded_formula
from mpisync.model.settings import InteractionSettings, Settings, VariableSettings
from mpisync.model.torque import scope_of, scoped_texts


class VariableLaw(NamedTuple):
    """The equation d variable = rate dt + noise dW, in Stratonovich's sense."""

    name: str
    shared: bool
    rate: Node
    noise: Node


@dataclass(frozen=True)
class EdgeLaws:
    """The formulas that are evaluated for each edge, with the leaves that `model.edge_formulas` describes."""

    sums: tuple[tuple[str, Node], ...] = ()  # These are the sums that are used, and that no local field can replace.
    variables: tuple[VariableLaw, ...] = ()
    trip: Node | None = None
    can_fail: bool = False  # Whether single replicas can lose lines, to a trip or in a study of outages.

    @cached_property
    def trees(self) -> tuple[Node, ...]:
        laws = (tree for law in self.variables for tree in (law.rate, law.noise))
        return (*(tree for _, tree in self.sums), *laws, *([self.trip] if self.trip else []))

    @cached_property
    def outside_leaves(self) -> tuple[Node, ...]:
        """The leaves that do not belong to an edge, such as a parameter or the phase at one of its ends."""
        leaves = [node for node in walk(*self.trees) if not isinstance(node, Operation)]
        shared = (leaf for leaf in leaves if not varies_by_rotor(leaf))
        return (*dict.fromkeys(leaf.signal for leaf in leaves if isinstance(leaf, AtEnd)), *shared)


@dataclass(frozen=True)
class Equations:
    """Variables and fields are sorted by name, so that their order in the run file changes no bit."""

    torques: tuple[Node, ...]  # There is one for each population, or one for all rotors, or none beside a `phase`.
    noise: Node = ZERO  # This multiplies each rotor's own white noise in the torque.
    common_noise: Node = ZERO  # This multiplies a white noise that all rotors of a replica share.
    phase: Node | None = None
    variables: tuple[VariableLaw, ...] = ()
    fields: tuple[tuple[str, Node], ...] = ()
    turns_with_frame: bool = False  # If so, turning all phases by one angle certainly changes no formula.
    edge_delay: Node | None = None  # Its columns are the edges', so it is none of the `trees`.
    edges: EdgeLaws | None = None  # Only their `outside_leaves` are among the `trees`.

    @cached_property
    def dynamics(self) -> tuple[Node, ...]:
        """The formulas that move the system, without those of the fields that they use."""
        laws = (tree for law in self.variables for tree in (law.rate, law.noise))
        others = *([self.phase] if self.phase else []), *(self.edges.outside_leaves if self.edges else ())
        return (*self.torques, self.noise, self.common_noise, *laws, *others)

    @cached_property
    def trees(self) -> tuple[Node, ...]:
        return (*self.dynamics, *(tree for _, tree in self.fields))

    @cached_property
    def used_fields(self) -> dict[str, Node]:
        """The fields that another formula uses. They are summed in every substep, and the others only for a record."""
        used = {node.name for node in walk(*self.trees) if isinstance(node, OwnField)}
        return {name: tree for name, tree in self.fields if name in used}

    @property
    def stepped_trees(self) -> tuple[Node, ...]:
        """The formulas that move the system, together with those of the fields that they use."""
        return (*self.dynamics, *self.used_fields.values())

    @cached_property
    def uses_velocity(self) -> bool:
        return Velocity() in walk(*self.trees)

    @cached_property
    def delayed(self) -> tuple[Delayed, ...]:
        return tuple(delayed_leaves(*self.trees))

    @property
    def delayed_signals(self) -> set[Node]:
        """The leaves that are taken at an earlier time, by a formula or because the edges have delays."""
        local = {node for node in walk(*self.trees) if self.edge_delay and getattr(node, "over", "") == LOCAL}
        if self.edge_delay and self.edges:
            local |= {node.signal for node in walk(*self.edges.trees) if isinstance(node, AtEnd) and node.is_source}
        return local | {leaf.signal for leaf in self.delayed}

    @property
    def has_delays(self) -> bool:
        return bool(self.delayed or self.edge_delay)

    def without_delays(self) -> "Equations":
        """Return the equations with every delay set to 0."""
        if not self.has_delays:
            return self
        laws = (law._replace(rate=undelayed(law.rate), noise=undelayed(law.noise)) for law in self.variables)
        return replace(
            self,
            torques=tuple(map(undelayed, self.torques)),
            noise=undelayed(self.noise),
            common_noise=undelayed(self.common_noise),
            variables=tuple(laws),
            fields=tuple((name, undelayed(tree)) for name, tree in self.fields),
            edge_delay=None,
        )

    @cached_property
    def needs_two_stages(self) -> bool:
        """Whether the scheme must take its torques at both ends of a step, and hold the true velocity in between."""
        has_noise = self.noise != ZERO or self.common_noise != ZERO
        feels_velocity = Velocity() in walk(*self.stepped_trees)
        has_variables = self.variables or (self.edges and self.edges.variables)
        return bool(has_variables or has_noise or feels_velocity or self.has_delays)

    @property
    def goes_beyond_torques(self) -> bool:
        return bool(self.needs_two_stages or self.fields or self.phase or self.edges)


def equations_of(settings: Settings, columns: Iterable[str] | None = ()) -> Equations:
    """Parse all of a run's equations. With `columns=None`, any unknown name counts as a column."""
    columns = None if columns is None else tuple(columns)
    scope = scope_of(settings, columns)
    equations = _parsed_equations(
        scope,
        tuple(scoped_texts(settings, columns)),
        settings.interaction or InteractionSettings(),
        tuple(sorted((settings.variables or {}).items())),
        tuple(sorted((settings.fields or {}).items())),
    )
    if not (settings.lattice or settings.network):
        return equations
    return _with_edge_laws(replace(equations, edge_delay=edge_delay_tree(settings)), settings, scope)


def _with_edge_laws(equations: Equations, settings: Settings, scope: Scope) -> Equations:
    """Add the laws on the edges, if anything is left that must be evaluated edge by edge."""
    (prefix, section), turning = edge_section(settings), [equations.turns_with_frame]

    def parsed(key: str, text: str | None) -> Node:
        if text is None:
            return ZERO
        expansion = expanded_edge_formula(f"{prefix}.{key}", text, edge_scope(settings, scope))
        turning.append(expansion.turns_with_frame)
        return expansion.tree

    def law(name: str, own: VariableSettings) -> VariableLaw:
        key = f"variables.{name}"
        return VariableLaw(name, False, parsed(f"{key}.rate", own.rate), parsed(f"{key}.noise", own.noise))

    used, trip = set(walk(*equations.trees)), settings.network.trip if settings.network else None
    texts = sorted((section.sums or {}).items())
    laws = EdgeLaws(
        sums=tuple((name, parsed(f"sums.{name}", text)) for name, text in texts if EdgeSum(name) in used),
        variables=tuple(law(*each) for each in sorted((section.variables or {}).items())),
        trip=None if trip is None else parsed("trip", trip),
        can_fail=trip is not None or settings.outages is not None,
    )
    return equations if laws == EdgeLaws() else replace(equations, edges=laws, turns_with_frame=all(turning))


@lru_cache(256)
def _parsed_equations(
    scope: Scope,
    torques: tuple[tuple[str, str, Scope], ...],
    interaction: InteractionSettings,
    variables: tuple[tuple[str, VariableSettings], ...],
    fields: tuple[tuple[str, str], ...],
) -> Equations:
    """Parse the formulas. The points of a scan share the result, and so all that its properties have worked out."""
    turning = [
        all(expanded_formula(key, text, own._replace(columns=None)).turns_with_frame for key, text, own in torques)
    ]

    def parsed(key: str, text: str | None, own_scope: Scope = scope) -> Node:
        if text is None:
            return ZERO
        expansion = expanded_formula(key, text, own_scope)
        turning.append(expansion.turns_with_frame)
        return expansion.tree

    laws = []
    for name, variable in variables:
        own = scope._replace(field=ALL) if variable.shared else scope  # A shared variable has no local field.
        rate, noise = (parsed(f"variables.{name}.{key}", getattr(variable, key), own) for key in ("rate", "noise"))
        laws.append(VariableLaw(name, bool(variable.shared), rate, noise))
    phase = parsed("interaction.phase", interaction.phase) if interaction.phase else None
    return Equations(
        torques=() if phase else tuple(expanded_formula(*torque).tree for torque in torques),
        noise=parsed("interaction.noise", interaction.noise),
        common_noise=parsed("interaction.common_noise", interaction.common_noise),
        phase=phase,
        variables=tuple(laws),
        fields=tuple((name, parsed(f"fields.{name}", text)) for name, text in fields),
        turns_with_frame=all(turning) and phase is None,
    )
