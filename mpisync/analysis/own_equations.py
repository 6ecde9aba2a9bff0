"""What the analysis must know of a user's own equations: their noises, their delays and their variables' roles."""

import numpy as np

from mpisync.expressions import evaluate
from mpisync.expressions.nodes import Column, Delayed, Node, Operation, Parameter, Theta, Variable, delayed_leaves, walk
from mpisync.model.delays import delay_values, edge_delay_key, edge_delay_tree
from mpisync.model.equations import Equations, equations_of
from mpisync.model.settings import Settings
from mpisync.model.torque import parameter_values

_TRIALS = 64


def has_own_noise(settings: Settings, on_variables: bool = True) -> bool:
    """Return whether any noise besides the bath acts. A parameter that is 0 may switch a noise off.

    Unless `on_variables`, only a noise that acts directly on the rotors' motion counts.
    """
    equations = equations_of(settings, None)
    moved = (
        law for law in equations.variables if on_variables or f"variables/{law.name}" in phase_variables(equations)
    )
    noises = [equations.noise, equations.common_noise, *(law.noise for law in moved)]
    noises += [law.noise for law in equations.edges.variables] if on_variables and equations.edges else []
    random, parameters = np.random.default_rng(0), parameter_values(settings)
    leaves: dict[Node, object] = {leaf: random.normal(0, 3, _TRIALS) for leaf in (Theta(), *walk(*noises))}
    leaves |= {Parameter(name): value for name, value in parameters.items()}
    return any(np.nan_to_num(evaluate(noise, leaves)).any() for noise in noises)


def feels_delays(settings: Settings) -> bool:
    """Return whether a delay acts on the system. One in a field that is only recorded does not."""
    return bool(edge_delay_key(settings) or _acting_terms(settings))


def longest_known_delay(settings: Settings) -> float:
    """Return the longest acting delay that the run file gives. One that needs a network's columns is left out."""
    trees, columns = [term.delay for term in _acting_terms(settings)], {}
    if (on_edges := edge_delay_tree(settings)) is not None:
        trees.append(on_edges)
    if lattice := settings.lattice:  # These are the distances of the neighbours along the longest axis.
        reach = max(lattice.shape) // 2 if lattice.periodic else max(lattice.shape) - 1
        radius = lattice.radius or (reach if lattice.weight else 1)
        columns["d"] = np.arange(1.0, max(int(min(radius, reach)), 1) + 1)
    known = [tree for tree in trees if all(node.name in columns for node in walk(tree) if isinstance(node, Column))]
    return max((float(np.max(delay_values(tree, settings, columns))) for tree in known), default=0.0)


def _acting_terms(settings: Settings) -> list[Delayed]:
    equations = equations_of(settings, None)
    return delayed_leaves(*equations.stepped_trees)


def phase_variables(equations: Equations) -> list[str]:
    """Return the datasets of the rotors' variables that make up `interaction.phase`, in alphabetical order."""
    used = walk(equations.phase) if equations.phase else ()
    return sorted(f"variables/{node.name}" for node in used if isinstance(node, Variable) and not node.shared)


def settling_variables(equations: Equations) -> list[str]:
    """Return the series of the variables that must stop drifting before the system can count as stationary.

    A variable may grow for ever if no formula uses it, or if it is an angle that enters only through sines and cosines.
    The variables of a phase formula are judged through r e^{iψ}, because their means turn with it.
    """
    found = {f"variables/{name}" for name in _unbounded_uses(*equations.stepped_trees)}
    found |= {f"edges/{name}" for name in _unbounded_uses(*equations.edges.trees)} if equations.edges else set()
    return sorted(found.difference(phase_variables(equations)))


def _unbounded_uses(*trees: Node) -> set[str]:
    """Return the names of the variables that the formulas use outside of sines and cosines."""
    used = set(trees)
    for node in reversed(list(walk(*trees))):  # Each node comes before its operands.
        if node in used and isinstance(node, Operation) and node.operator not in ("sin", "cos"):
            used.update(node.operands)
        elif node in used and isinstance(node, Delayed):
            used.add(node.signal)
    return {node.name for node in used if isinstance(node, Variable)}
