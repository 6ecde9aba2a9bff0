"""Turn the laws of the edges into the passes of an `EdgeProgram`."""

from collections.abc import Iterable
from dataclasses import replace

from mpisync.expressions.algebra import applied, multiply
from mpisync.expressions.nodes import (
    LOCAL,
    AtEnd,
    Column,
    EdgeSum,
    Field,
    Harmonic,
    Node,
    Operation,
    OwnField,
    Variable,
    substituted,
    walk,
)
from mpisync.model.edge_formulas import WEIGHT
from mpisync.model.equations import EdgeLaws
from mpisync.model.linear_parts import is_constant
from mpisync.model.program import (
    INTACT,
    NET_WEIGHT,
    PARTS,
    STRENGTH,
    EdgePass,
    EdgeProgram,
    Loop,
    Program,
    Recorded,
    Stage,
)

_WEIGHTS = Column("0")  # The first coefficient is always the weight.


def with_coefficients(laws: EdgeLaws) -> tuple[EdgeLaws, tuple[Node, ...]]:
    """Return the laws with a column in place of each largest part that is constant on an edge, and those parts.

    So the sine of an edge's lag, for example, is taken once a leg and not in every substep.
    """
    columns: dict[Node, Node] = {WEIGHT: _WEIGHTS}

    def hoisted(tree: Node) -> Node:
        is_negated = isinstance(tree, Operation) and tree.operator == "neg"  # Both signs share one column.
        if not is_negated and is_constant(tree) and any(isinstance(node, Column) for node in walk(tree)):
            return columns.setdefault(tree, Column(str(len(columns))))
        return Operation(tree.operator, tuple(map(hoisted, tree.operands))) if isinstance(tree, Operation) else tree

    return replace(
        laws,
        sums=tuple((name, hoisted(tree)) for name, tree in laws.sums),
        variables=tuple(law._replace(rate=hoisted(law.rate), noise=hoisted(law.noise)) for law in laws.variables),
        trip=laws.trip and hoisted(laws.trip),
    ), tuple(columns)


def with_edges(program: Program, laws: EdgeLaws, coefficients: tuple[Node, ...], stages: Iterable[Stage]) -> Program:
    """Add the loops over the edges to a program. The torques of the two `stages` are the laws' sums.

    The local fields are summed in the same loops, so that a line which has failed leaves them too.
    """
    size = Operation("abs", (_WEIGHTS,))
    presence = multiply(size, INTACT) if laws.can_fail else size
    # A rotor's value reaches its edges as the term of a local field does. The harmonics are there already.
    signals = {node.signal for node in walk(*laws.trees) if isinstance(node, AtEnd)}
    carriers = {
        signal: OwnField(_carrier_name(signal), LOCAL) for signal in signals if not isinstance(signal, Harmonic)
    }
    carried: dict[Node, Node] = {
        AtEnd(signal, is_source): AtEnd(field, is_source)
        for signal, field in carriers.items()
        for is_source in (False, True)
    }

    def summed(leaves: Iterable[Node], own: Iterable[Node]) -> Loop:
        """Return the terms of those leaves that are sums over the edges. `own` has the terms of the laws' sums."""
        terms: dict[Node, Node] = {STRENGTH: size, NET_WEIGHT: _WEIGHTS}
        terms |= {EdgeSum(name): tree for (name, _), tree in zip(laws.sums, own, strict=True)}
        terms |= {leaf: _local_term(leaf) for leaf in leaves if getattr(leaf, "over", None) == LOCAL}
        return sent((leaf, _if_positive(presence, terms[leaf])) for leaf in leaves if leaf in terms)

    def sent(loop: Iterable[tuple[Node, Node]]) -> Loop:
        return tuple((target, substituted(tree, carried)) for target, tree in loop)

    stepped = list(walk(*program.stepped_trees))
    first, second = (EdgePass(summed(stepped, stage.torques), sent(stage.updates)) for stage in stages)
    totals = {EdgeSum(f"<total of {law.name}>"): Variable(law.name) for law in laws.variables}
    always: list[Node] = [*(Field(1, part, LOCAL) for part in PARTS), STRENGTH, NET_WEIGHT]
    in_a_record = list(dict.fromkeys([*always, *program.nodes]))
    record = EdgePass((*summed(in_a_record, (tree for _, tree in laws.sums)), *totals.items()))
    trips = EdgePass(sent([(INTACT, _if_positive(presence, laws.trip))] if laws.trip else []))
    passes = first, second if program.stages else EdgePass(), record, trips
    means = (Recorded(f"edges/{variable.name}", total, over_edges=True) for total, variable in totals.items())
    return replace(
        program,
        edges=EdgeProgram(passes, coefficients, tuple(totals.values()), laws.can_fail),
        sources=(*program.sources, *sorted((field.name, signal) for signal, field in carriers.items())),
        recorded=(*program.recorded, *means),
    )


def _carrier_name(signal: Node) -> str:
    return f"<{type(signal).__name__.lower()} {getattr(signal, 'name', '')}".strip() + ">"


def _local_term(field: Node) -> Node:
    signal = Harmonic(field.order, field.part) if isinstance(field, Field) else field
    return multiply(_WEIGHTS, AtEnd(signal, True))


def _if_positive(condition: Node, value: Node) -> Node:
    """Return the value where the condition is positive, and elsewhere 0, even if the value is not finite there."""
    return applied("if_positive", condition, value)
