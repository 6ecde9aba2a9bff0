"""A run's equations as the kernels take them: loops of assignments, with the parts that all rotors share set apart."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, TypeVar

from mpisync.expressions.nodes import (
    LOCAL,
    AtEnd,
    Column,
    Delayed,
    EdgeSum,
    Field,
    Harmonic,
    Node,
    Number,
    Operation,
    OwnField,
    Parameter,
    Theta,
    Variable,
    Workspace,
    varies_by_rotor,
    walk,
)

Kind = TypeVar("Kind")
Factors = tuple[Node, Node, Node]  # These multiply cos θ, sin θ and 1.
# A loop assigns each formula's value to a leaf. All values are computed before any is stored.
Loop = tuple[tuple[Node, Node], ...]
ZERO, ONE = Number(0.0), Number(1.0)
PARTS: tuple[Literal["cos", "sin"], ...] = "cos", "sin"

DT = Parameter("<dt>")
# This is the step at which a replica stopped, and is infinite while it runs.
STOP_STEP = Workspace("stop step", shared=True)
TURNS, LAPS = Workspace("turns"), Workspace("laps")  # These are the stored phase, and the whole turns taken off it.
RECORD_PASS, TRIP_PASS = 2, 3  # These are places in `EdgeProgram.passes`.
INTACT = Workspace("intact")  # This is 1 for an edge that is in service, and 0 for one that has failed.
STRENGTH = EdgeSum("<strength>")  # This is a rotor's Σⱼ |Wᵢⱼ| over the edges that are in service.
NET_WEIGHT = EdgeSum("<net weight>")  # This is its Σⱼ Wᵢⱼ over the same edges.


def memory_of(variable: Variable) -> Workspace:
    """Return the workspace in which a variable keeps a number between the two stages of a step."""
    return Workspace("memory", variable.name, variable.shared)


class Stage(NamedTuple):
    """What one substep evaluates."""

    torques: tuple[Node, ...]  # There is one for each population, or one for all rotors.
    updates: Loop = ()  # These move the rotors' variables.
    shared_updates: Loop = ()  # These move the shared variables.


class Recorded(NamedTuple):
    """A formula whose mean over the rotors is a time series."""

    dataset: str
    formula: Node
    by_population: bool = False
    over_edges: bool = False  # If so, the rotors' total is divided by the number of edges.


class EdgePass(NamedTuple):
    """One loop over the edges into a tile."""

    sums: Loop = ()  # Each formula is added up over the edges into a rotor, and gives that rotor's leaf.
    updates: Loop = ()  # These move the edges' variables.

    @property
    def trees(self) -> list[Node]:
        return [tree for _, tree in (*self.sums, *self.updates)]


@dataclass(frozen=True)
class EdgeProgram:
    """The loops over the edges. Their formulas read no column but the `coefficients`."""

    # There is a pass for the first stage, for the second, for a record, and for the trips. A scheme without stages
    # takes the first in every substep. The only "sum" of the last pass is the trip's formula, and is not added up.
    passes: tuple[EdgePass, EdgePass, EdgePass, EdgePass]
    # Each of these formulas of an edge's columns and the parameters is worked out once a leg. The loops know it as the
    # column whose name is its place here.
    coefficients: tuple[Node, ...]
    variables: tuple[Variable, ...]
    can_fail: bool

    @cached_property
    def trees(self) -> list[Node]:
        return [tree for each in self.passes for tree in each.trees]

    @property
    def has_own_sums(self) -> bool:
        """Whether more than the local fields is summed. A variable is, for its recorded mean."""
        summed = {leaf for leaf, _ in self.passes[RECORD_PASS].sums} - {STRENGTH, NET_WEIGHT}
        return any(isinstance(leaf, EdgeSum) for leaf in summed)

    @property
    def arrays(self) -> list[Variable | Workspace]:
        return [*self.variables, *map(memory_of, self.variables)]

    @cached_property
    def outside_trees(self) -> tuple[Node, ...]:
        """What the loops read besides the edges' own values: the rotors' signals, and what all edges share."""
        return (*(node.signal for node in walk(*self.trees) if isinstance(node, AtEnd)), *shared_parts(self.trees))

    def fetches(self, index: int) -> list[AtEnd]:
        """Return the values at the edges' ends that a pass reads."""
        return [node for node in walk(*self.passes[index].trees) if isinstance(node, AtEnd)]


@dataclass(frozen=True)
class Program:
    roots: tuple[Node, ...]  # These are the torques without any noise, as in `Stage`.
    populations: tuple[str, ...] = ()
    stages: tuple[Stage, ...] = ()  # There are two stages or none. With none, every substep evaluates the `roots`.
    variables: tuple[Variable, ...] = ()
    phase: Loop = ()  # This sets the phases of oscillators that have no torque.
    sources: tuple[tuple[str, Node], ...] = ()  # These are the own fields that formulas use.
    recorded: tuple[Recorded, ...] = ()
    # Whether the torque is the default one. The roots then lack the factor K, which is applied together with the
    # mobility, as it is for the built-in torque.
    is_default: bool = False
    pairs_local_fields: bool = True  # Whether two local own fields may travel as one complex number.
    delayed: tuple[Delayed, ...] = ()  # The formulas read these leaves as `model.lookups` writes them.
    edges: EdgeProgram | None = None

    @cached_property
    def stepped_trees(self) -> tuple[Node, ...]:
        """The formulas that act on the motion."""
        loops = [loop for stage in self.stages for loop in (stage.updates, stage.shared_updates)]
        torques = [tree for stage in self.stages for tree in stage.torques]
        assigned = (tree for loop in (*loops, self.sources) for _, tree in loop)
        return (*self.roots, *torques, *assigned, *self.signals, *(self.edges.outside_trees if self.edges else ()))

    @cached_property
    def signals(self) -> dict[Node, int]:
        """The leaves whose past is kept, each with the place in `delayed` of one term that reads it."""
        return {leaf.signal: index for index, leaf in enumerate(self.delayed)}

    @property
    def sent_signals(self) -> dict[Node, int]:
        """What each rotor sends along its edges, with the places of its sums among a tile's local fields."""
        harmonics = [Harmonic(order + 1, part) for order in range(self.local_orders) for part in PARTS]
        fields: dict[Node, int] = {OwnField(name, LOCAL): word for name, word in self.local_words.items()}
        return {harmonic: word for word, harmonic in enumerate(harmonics)} | fields

    @cached_property
    def trees(self) -> tuple[Node, ...]:
        return (*self.stepped_trees, *(tree for _, tree in self.phase), *(each.formula for each in self.recorded))

    @cached_property
    def nodes(self) -> list[Node]:
        return list(walk(*self.trees))

    def leaves(self, kind: type[Kind]) -> list[Kind]:
        return [node for node in self.nodes if isinstance(node, kind)]

    @cached_property
    def parameters(self) -> list[str]:
        return [node.name for node in self.nodes if isinstance(node, Parameter)]

    @cached_property
    def columns(self) -> list[str]:
        """The names of the columns that the formulas use, apart from omega."""
        return [node.name for node in self.leaves(Column) if node.name != "omega"]

    @cached_property
    def mean_orders(self) -> int:
        """The highest harmonic of all rotors, or of a population, that acts on the motion."""
        fields = (node for node in walk(*self.stepped_trees) if isinstance(node, Field))
        return max((field.order for field in fields if field.over != LOCAL), default=1)

    @cached_property
    def local_orders(self) -> int:
        ends = (node.signal for node in walk(*self.edges.trees) if isinstance(node, AtEnd)) if self.edges else ()
        orders = [signal.order for signal in ends if isinstance(signal, Harmonic)]
        return max([1, *orders, *(field.order for field in self.leaves(Field) if field.over == LOCAL)])

    @property
    def highest_order(self) -> int:
        return max((field.order for field in self.leaves(Field)), default=1)

    @cached_property
    def steps_without_phases(self) -> bool:
        """Whether the phases follow from the variables and act on nothing, so that only a record needs them."""
        uses_phases = any(isinstance(node, Theta | Harmonic | Field) for node in walk(*self.stepped_trees))
        return bool(self.phase) and not uses_phases and LAPS not in self.nodes

    @cached_property
    def own_means(self) -> list[OwnField]:
        """The own fields that are summed over all rotors, or over a population, in every substep."""
        return [field for field in self.leaves(OwnField) if field.over != LOCAL]

    @cached_property
    def local_words(self) -> dict[str, int]:
        """The place of each local own field among a tile's local fields, where each harmonic takes two places."""
        names = [field.name for field in self.leaves(OwnField) if field.over == LOCAL]
        return {name: 2 * self.local_orders + k * (1 if self.pairs_local_fields else 2) for k, name in enumerate(names)}

    @property
    def local_planes(self) -> int:
        """The number of complex values that a geometry sums over each rotor's neighbours."""
        return max(self.local_words.values(), default=2 * self.local_orders - 1) // 2 + 1

    @cached_property
    def summed_words(self) -> dict[Node, int]:
        """The place among a tile's local fields of each leaf that a pass over the edges sums."""
        words = {
            Field(signal.order, signal.part, LOCAL) if isinstance(signal, Harmonic) else signal: word
            for signal, word in self.sent_signals.items()
        }
        recorded = self.edges.passes[RECORD_PASS].sums if self.edges else ()
        sums: list[Node] = [leaf for leaf, _ in recorded if isinstance(leaf, EdgeSum)]
        return words | {leaf: word for word, leaf in enumerate(sums, 2 * self.local_planes)}

    def arrays(self, shared: bool) -> list[Variable | Workspace]:
        """Return the variables of the rotors, or the shared ones, followed by their memories."""
        variables = [variable for variable in self.variables if variable.shared == shared]
        return [*variables, *map(memory_of, variables)]

    @cached_property
    def normals(self) -> list[Workspace]:
        """The normal numbers that a step needs besides the bath's. Each is named after the key whose noise it is."""
        nodes = walk(*self.trees, *(self.edges.trees if self.edges else ()))
        return [node for node in nodes if isinstance(node, Workspace) and node.kind == "normal"]

    @cached_property
    def is_linear(self) -> bool:
        """Whether every rotor always feels a cos θ + b sin θ + c, with the same linear coefficients a, b and c."""
        return all(map(linear_coefficients, (self.roots, *(stage.torques for stage in self.stages))))

    @property
    def evaluates_tiles(self) -> bool:
        return not self.is_linear or any(stage.updates for stage in self.stages)

    @cached_property
    def shared_rows(self) -> int:
        """The number of `shared_parts` of all formulas together. No single loop needs more rows than this."""
        return len(shared_parts([*self.trees, *(self.edges.trees if self.edges else ())]))


def shared_parts(trees: Iterable[Node]) -> list[Node]:
    """Return the largest subtrees that do not vary by rotor, which are worked out only once for a replica."""
    varying: set[Node] = set()
    candidates = list(trees)
    for node in walk(*candidates):
        if not isinstance(node, Operation):
            varying.update([node] if varies_by_rotor(node) else [])
        elif varying.intersection(node.operands):
            varying.add(node)
            candidates += node.operands
    return [node for node in dict.fromkeys(candidates) if node not in varying and not isinstance(node, Number)]


def linear_coefficients(torques: tuple[Node, ...]) -> Factors | None:
    return _factors(torques[0]) if len(set(torques)) == 1 else None


def _factors(node: Node) -> Factors | None:
    if not varies_by_rotor(node):
        return ZERO, ZERO, node
    match node:
        case Harmonic(1, part):
            return (ONE, ZERO, ZERO) if part == "cos" else (ZERO, ONE, ZERO)
        case Operation("+" | "-" | "neg" as operator, operands):
            terms = [_factors(operand) for operand in operands]
            if all(terms):
                return tuple(Operation(operator, column) for column in zip(*terms, strict=True))  # type: ignore[return-value]
        case Operation("*", (scale, other)) if not varies_by_rotor(scale):
            return _factors(Operation("*", (other, scale)))
        case Operation("*" | "/" as operator, (other, scale)) if not varies_by_rotor(scale):
            if factors := _factors(other):
                return tuple(ZERO if part == ZERO else Operation(operator, (part, scale)) for part in factors)  # type: ignore[return-value]
    return None
