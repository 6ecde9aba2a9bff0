"""The torques on rotors that all turn at one speed, and how they change with the phases."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator

from mpisync.expressions import evaluate
from mpisync.expressions.nodes import ALL, LOCAL, Field, Node, Theta, walk
from mpisync.expressions.slopes import slope
from mpisync.model.rotors import Array

Weights: TypeAlias = csr_array | LinearOperator

_WIDEST_FACTORED = 4000  # Factoring a matrix with a wider band takes too long.


class Group(NamedTuple):
    """A set of rotors with the same torque: one population, or the whole system."""

    name: str
    rotors: slice
    torque: Node


@dataclass(frozen=True)
class Balance:
    """The equations of a locked state: torque + drive = friction × speed, for every rotor.

    Each array has one entry for each rotor.
    """

    groups: Sequence[Group]
    constants: Mapping[Node, Any]  # These are the values of the parameters and of the table's columns.
    weights: Weights | None
    drive: Array
    mass: Array
    friction: Array
    turns: bool  # It is true if only differences of phases matter. Otherwise a locked state must stand still.
    divisors: Array | float = 1.0  # If the weights were made from a symmetric matrix, its rows were divided by these.
    # A high common speed leaves a rounding error in every net torque, which no shift of the phases can remove. This
    # flag takes the error out by subtracting the speed once more. It is optional because it changes the last bits.
    refines: bool = False

    @property
    def n(self) -> int:
        return len(self.drive)

    @cached_property
    def fields(self) -> list[Field]:
        return [node for node in walk(*(group.torque for group in self.groups)) if isinstance(node, Field)]

    @cached_property
    def is_sparse(self) -> bool:
        return isinstance(self.weights, csr_array) and all(field.over == LOCAL for field in self.fields)

    @cached_property
    def can_factor(self) -> bool:
        if not isinstance(self.weights, csr_array):
            return False
        place = np.argsort(reverse_cuthill_mckee(self.weights))
        rows, columns = self.weights.nonzero()
        return bool(np.abs(place[rows] - place[columns]).max(initial=0) <= _WIDEST_FACTORED)

    @cached_property
    def islands(self) -> np.ndarray:
        """The number of each rotor's island. An island is a part of the system that no other part is coupled to."""
        if not self.is_sparse:
            return np.zeros(self.n, np.intp)
        return connected_components(self.weights != 0, connection="weak")[1]

    @cached_property
    def has_friction(self) -> np.ndarray:
        """Whether any rotor on each rotor's island has friction."""
        return np.bincount(self.islands, self.friction)[self.islands] > 0

    @cached_property
    def drag(self) -> Array:
        """The friction of each rotor, or 1 on an island without friction, whose speed must then come out as 0."""
        return np.where(self.has_friction, self.friction, 1.0)

    def speeds(self, torques: Array) -> Array:
        """Return the speed at which each rotor's island would turn under these torques."""
        if not self.turns:
            return np.zeros(self.n)
        return (np.bincount(self.islands, torques) / np.bincount(self.islands, self.drag))[self.islands]

    def excess(self, torques: Array) -> Array:
        """Return the net torques that remain after subtracting the friction at each island's speed."""
        rest = torques - self.drag * self.speeds(torques)
        return rest - self.drag * self.speeds(rest) if self.refines else rest

    def gather(self, over: str, values: Array) -> Any:
        if over == LOCAL:
            assert self.weights is not None
            return self.weights @ values
        return values[slice(None) if over == ALL else {name: rotors for name, rotors, _ in self.groups}[over]].mean()


class Linearization:
    """The torques at given phases, and their Jacobian J with respect to the phases."""

    def __init__(self, balance: Balance, theta: Array) -> None:
        self.balance, self.theta = balance, theta
        fields: dict[Node, Any] = {
            field: balance.gather(field.over, (np.cos if field.part == "cos" else np.sin)(field.order * theta))
            for field in balance.fields
        }
        leaves: dict[Node, Any] = {**balance.constants, **fields, Theta(): theta}
        self._leaves = [
            {leaf: value[group.rotors] if np.ndim(value) else value for leaf, value in leaves.items()}
            for group in balance.groups
        ]
        self.torques = self._by_group(evaluate) + balance.drive
        self.excess = balance.excess(self.torques)

    @cached_property
    def own_slope(self) -> Array:
        """The derivative of each rotor's torque by its own phase, with the fields held fixed."""
        return self._by_group(slope, Theta())

    @cached_property
    def size(self) -> Array:
        """The magnitude of the terms in each rotor's equation, which sets its rounding error."""
        size = np.abs(self.own_slope) + np.abs(self.torques) + np.abs(self.balance.drive)
        size += sum(np.abs(response) for _, response, _ in self._through_fields)
        if isinstance(self.balance.weights, csr_array):
            size += abs(self.matrix).sum(axis=1)
        return size + (1e-3 * size.mean() or 1.0)

    @cached_property
    def matrix(self) -> csr_array:
        """The sparse part of J, which leaves out long-range fields. It is all of J if the balance `is_sparse`."""
        matrix, weights = diags_array(self.own_slope, format="csr"), self.balance.weights
        if not isinstance(weights, csr_array):
            return matrix
        entries, counts = np.zeros(weights.nnz), np.diff(weights.indptr)
        for over, response, change in self._through_fields:
            if over == LOCAL:
                entries += np.repeat(response, counts) * change[weights.indices]
        return matrix + csr_array((entries * weights.data, weights.indices, weights.indptr), weights.shape)

    def response(self, shift: Array) -> Array:
        """Return J times a shift of the phases."""
        total = self.matrix @ shift
        for over, response, change in self._through_fields:
            if over != LOCAL or not isinstance(self.balance.weights, csr_array):
                total += response * self.balance.gather(over, change * shift)
        return total

    @cached_property
    def _through_fields(self) -> list[tuple[str, Array, Array]]:
        """The two factors of the chain rule through each field, after the set of rotors that the field sums over.

        The first is the derivative of the torques by the field. The second is the derivative of each rotor's term in
        the field by that rotor's phase.
        """
        parts = []
        for field in self.balance.fields:
            angle = field.order * self.theta
            change = field.order * (-np.sin(angle) if field.part == "cos" else np.cos(angle))
            parts.append((field.over, self._by_group(slope, field), change))
        return parts

    def _by_group(self, function: Any, *arguments: Node) -> Array:
        values = np.empty(self.balance.n)
        for group, leaves in zip(self.balance.groups, self._leaves, strict=True):
            values[group.rotors] = function(group.torque, leaves, *arguments)
        return values
