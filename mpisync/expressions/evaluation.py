"""The value of a tree, by NumPy."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mpisync.model.nodes import Harmonic, Node, Number, Operation, Theta

UFUNCS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "neg": np.negative,
    "sin": np.sin,
    "cos": np.cos,
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "tanh": np.tanh,
    "atan2": np.arctan2,
}


def evaluate(tree: Node, leaves: Mapping[Node, Any], functions: Mapping[str, Any] = UFUNCS) -> Any:
    """`leaves` holds a real number or array for each leaf; harmonics follow from `Theta()`. Undefined gives nan."""
    known: dict[int, Any] = {}

    def value(node: Node) -> Any:
        if id(node) not in known:
            match node:
                case Number(number):
                    known[id(node)] = number
                case Operation(operator, operands):
                    known[id(node)] = functions[operator](*map(value, operands), dtype=float)
                case Harmonic(order, part):
                    known[id(node)] = UFUNCS[part](order * leaves[Theta()])
                case _:
                    known[id(node)] = leaves[node]
        return known[id(node)]

    with np.errstate(all="ignore"):
        return value(tree)
