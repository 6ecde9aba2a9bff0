"""Turn equations into a `Program`. The integration scheme of the variables is written here, as formulas.

A step has two stages, at its start and at its end. The first predicts each variable from its rate, and the second
corrects it by the change in that rate, which is Heun's method. Noise enters as a force that is constant within the
step, which gives Stratonovich's calculus. The terms that `LinearParts` finds are integrated without limiting the step.
"""

import math
from dataclasses import replace
from typing import Any

from mpisync.expressions.algebra import ONE, ZERO, add, applied, divide, multiply, negative, subtract
from mpisync.expressions.nodes import Node, Number, Variable, Workspace, substituted
from mpisync.model.edge_program import with_coefficients, with_edges
from mpisync.model.equations import Equations, VariableLaw
from mpisync.model.formulas import DEFAULT_TORQUE, Scope, expanded_formula
from mpisync.model.lattice import lattice_of
from mpisync.model.linear_parts import LinearParts, Rotation, is_constant, node_of, split_linear
from mpisync.model.lookups import lookups
from mpisync.model.program import DT, LAPS, STOP_STEP, TURNS, Loop, Program, Recorded, Stage, memory_of
from mpisync.model.settings import Settings

HALF, TWO = Number(0.5), Number(2.0)
Assignments = dict[Node, Node]


def program_of(
    settings: Settings, equations: Equations, has_default_torque: bool, rotates: bool = False
) -> Program | None:
    """Return what the kernels compile, or None for the default torque in the mean field, which is built in.

    `rotates` says whether the run has a rotating frame.
    """
    is_built_in = has_default_torque and not (settings.lattice or settings.network)
    if is_built_in and not equations.goes_beyond_torques:
        return None
    is_default = is_built_in and equations.noise == equations.common_noise == ZERO
    roots = default_program().roots if is_default else equations.torques or (ZERO,)
    variables = tuple(map(node_of, equations.variables))
    recorded = [Recorded(f"variables/{each.name}", each) for each in variables if not each.shared]
    recorded += [Recorded(f"fields/{name}", tree, by_population=True) for name, tree in equations.fields]
    program = Program(
        roots=roots,
        populations=tuple(settings.populations or ()),
        stages=_StageBuilder(equations).stages(roots) if equations.needs_two_stages else (),
        variables=variables,
        phase=_phase(equations.phase, settings.output.counts_laps) if equations.phase else (),
        sources=tuple(equations.used_fields.items()),
        recorded=tuple(recorded),
        is_default=is_default,
        # An FFT's rounding errors would pass from a large field to a small one in the same complex number.
        pairs_local_fields=not settings.lattice or lattice_of(settings).short_range,
        delayed=equations.delayed,
    )
    if equations.delayed:
        program = _with_leaves(program, lookups(equations.delayed, rotates))
    if equations.edges:
        laws, coefficients = with_coefficients(equations.edges)
        # To the scheme the edges are further rotors, whose sums take the place of the torques.
        sums = tuple(tree for _, tree in laws.sums)
        stages = _StageBuilder(Equations(sums, variables=laws.variables)).stages(sums)
        program = with_edges(program, laws, coefficients, stages)
    return program


def default_program() -> Program:
    """Return the program for which the built-in torque stands."""
    return Program((expanded_formula("interaction.torque", DEFAULT_TORQUE, Scope(reduced=True)).tree,), is_default=True)


def _with_leaves(program: Program, replacements: Assignments) -> Program:
    """Return the program with other trees in place of some leaves of its formulas."""

    def trees(old: tuple[Node, ...]) -> tuple[Node, ...]:
        return tuple(substituted(tree, replacements) for tree in old)

    def loop(old: tuple[tuple[Any, Node], ...]) -> tuple[tuple[Any, Node], ...]:
        return tuple((target, substituted(tree, replacements)) for target, tree in old)

    return replace(
        program,
        roots=trees(program.roots),
        stages=tuple(Stage(trees(torques), *map(loop, loops)) for torques, *loops in program.stages),
        sources=loop(program.sources),
        recorded=tuple(each._replace(formula=substituted(each.formula, replacements)) for each in program.recorded),
    )


class _StageBuilder:
    """The assignments of the two stages, gathered variable by variable."""

    def __init__(self, equations: Equations) -> None:
        self._equations, linear = equations, LinearParts(equations)
        self._first: Assignments = {}
        self._second: Assignments = {}
        # Both stages of the other equations see a coloured noise's mean over the step.
        self._means: Assignments = {}
        laws = {law.name: law for law in equations.variables}
        for name in sorted(linear.coloured_noises):
            self._add_coloured_noise(laws.pop(name), linear.decays[name])
        self._remembered_means: Assignments = {
            node: memory_of(node) for node in self._means if isinstance(node, Variable)
        }
        for pair in linear.rotations:
            self._add_rotation(pair, laws.pop(pair.first), laws.pop(pair.second))
        for law in laws.values():
            self._add_decay(law, linear.decays.get(law.name, ZERO))

    def stages(self, roots: tuple[Node, ...]) -> tuple[Stage, Stage]:
        """Return both stages. The first takes its torques before the variables move, and the second after."""
        equations = self._equations
        noises = {
            "interaction.noise": (equations.noise, False),
            "interaction.common_noise": (equations.common_noise, True),
        }
        for key, (factor, shared) in noises.items():
            roots = tuple(add(root, multiply(factor, _white_noise(key, shared))) for root in roots)
        first, second = self._in_both_stages(*roots)
        return Stage(first, *_split(self._first)), Stage(second, *_split(self._second))

    def _in_both_stages(self, *trees: Node) -> tuple[tuple[Node, ...], tuple[Node, ...]]:
        first, second = (tuple(substituted(t, means) for t in trees) for means in (self._means, self._remembered_means))
        return first, second

    def _add_coloured_noise(self, law: VariableLaw, decay: Node) -> None:
        """Draw an Ornstein–Uhlenbeck process's next value and its mean over the step from their exact joint law."""
        x, h = node_of(law), multiply(decay, DT)
        doubled, scale = multiply(TWO, h), multiply(law.noise, applied("sqrt", DT))
        z, second_z = (Workspace("normal", f"variables.{law.name}{suffix}", law.shared) for suffix in ("", " mean"))
        spread = applied("sqrt", _phi(1, doubled))
        common = divide(multiply(HALF, multiply(_phi(1, h), _phi(1, h))), spread)
        variance = subtract(multiply(Number(4.0), _phi(3, doubled)), multiply(TWO, _phi(3, h)))
        own = applied("sqrt", applied("abs", subtract(variance, multiply(common, common))))
        self._first[x] = _sum(x, multiply(multiply(DT, _phi(1, h)), law.rate), multiply(multiply(scale, spread), z))
        wander = multiply(multiply(scale, common), z), multiply(multiply(scale, own), second_z)
        self._first[memory_of(x)] = self._means[x] = _sum(x, multiply(multiply(DT, _phi(2, h)), law.rate), *wander)

    def _add_decay(self, law: VariableLaw, decay: Node) -> None:
        """Step x′ = −λ x + rest by Cox and Matthews's exponential scheme, which is Heun's method where λ = 0."""
        x, h = node_of(law), multiply(decay, DT)
        # With this factor a constant noise gives the variable its exact variance, however long the step is.
        gain = divide(applied("sqrt", _phi(1, multiply(TWO, h))), _phi(1, h)) if decay != ZERO else ONE
        push, change = self._explicit_terms(law, split_linear(law.rate, x)[1], gain)
        self._first[x] = add(x, multiply(multiply(DT, _phi(1, h)), subtract(push, multiply(decay, x))))
        if change != ZERO:
            self._second[x] = add(x, multiply(multiply(DT, _phi(2, h)), change))

    def _add_rotation(self, pair: Rotation, first: VariableLaw, second: VariableLaw) -> None:
        """Step z′ = i Ω z + rest, for z = x + i y, with the rotation taken at the middle of the step."""
        x, y, u = node_of(first), node_of(second), multiply(multiply(HALF, DT), pair.speed)
        push_x, change_x = self._explicit_terms(first, split_linear(first.rate, y)[1], ONE)
        push_y, change_y = self._explicit_terms(second, split_linear(second.rate, x)[1], ONE)
        rates = subtract(push_x, multiply(pair.speed, y)), add(push_y, multiply(pair.speed, x))
        for stage, time, (a, b) in ((self._first, DT, rates), (self._second, multiply(HALF, DT), (change_x, change_y))):
            scale = divide(time, add(ONE, multiply(u, u)))  # The factor 1/(1 − i u) is applied as (1 + i u)/(1 + u²).
            stage[x] = add(x, multiply(scale, add(a, multiply(negative(b), u))))
            stage[y] = add(y, multiply(scale, add(b, multiply(a, u))))

    def _explicit_terms(self, law: VariableLaw, rest: Node, gain: Node) -> tuple[Node, Node]:
        """Return the explicitly stepped part of a rate, and how much it changes from the first stage to the second.

        That part is the noise plus `rest`, which is the rate without its linear terms.
        """
        noise = multiply(law.noise, gain)
        force = multiply(divide(noise, applied("sqrt", DT)), Workspace("normal", f"variables.{law.name}", law.shared))
        steady, varying = (force, rest) if is_constant(noise) else (ZERO, add(rest, force))
        if is_constant(varying):
            return add(varying, steady), ZERO
        (before,), (after,) = self._in_both_stages(varying)
        self._first[memory := memory_of(node_of(law))] = before
        return add(before, steady), subtract(after, memory)


def _phase(formula: Node, counts_laps: bool) -> Loop:
    turns = multiply(formula, Number(1 / math.tau))
    wrapped = subtract(turns, applied("round", turns))
    laps = add(LAPS, applied("round", subtract(TURNS, wrapped)))
    return ((TURNS, wrapped), (LAPS, laps)) if counts_laps else ((TURNS, wrapped),)


def _split(assignments: Assignments) -> tuple[Loop, Loop]:
    """Return the assignments to the rotors' arrays, and those to shared ones, which a stopped replica must skip."""
    is_shared = {target: isinstance(target, Variable | Workspace) and target.shared for target in assignments}
    own = tuple((target, tree) for target, tree in assignments.items() if not is_shared[target])
    shared = (target for target in assignments if is_shared[target])
    return own, tuple((target, applied("unless_stopped", STOP_STEP, assignments[target], target)) for target in shared)


def _white_noise(key: str, shared: bool) -> Node:
    return multiply(divide(ONE, applied("sqrt", DT)), Workspace("normal", key, shared))


def _phi(order: int, h: Node) -> Node:
    """Return φ₁ = (1 − e^−h)/h, φ₂ = (1 − φ₁)/h or φ₃ = (1/2 − φ₂)/h."""
    return Number(1 / math.factorial(order)) if h == ZERO else applied(f"phi{order}", h)


def _sum(first: Node, *others: Node) -> Node:
    return add(_sum(first, *others[:-1]), others[-1]) if others else first
