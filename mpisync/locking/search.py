"""The search for phases at which the torques balance.

It takes implicit steps of the overdamped motion. As the steps grow longer, they turn into Newton's method.
"""

import math

import numpy as np
from scipy.sparse import diags_array
from scipy.sparse.linalg import LinearOperator, gmres, splu

from mpisync.locking.balance import Balance, Linearization
from mpisync.model.rotors import Array

_TOLERANCE = 2e-14  # The net torque must be this small, relative to the terms that cancel in it.
# This is the least damping. It keeps the equations regular, although turning all phases together changes nothing.
_NEWTON = 1e-13
_NEAR = 1e-6  # A search that comes to a halt this close to a balance may have been stopped by rounding.


class Search:
    def __init__(self, balance: Balance) -> None:
        self._balance = balance
        self._drag = np.maximum(balance.drag, 1e-6 * balance.drag.mean())
        self._factors = False
        self.has_stalled = False  # Whether any attempt came to a halt very near a balance.

    def settle(self, theta: Array, follows_motion: bool) -> Linearization | None:
        """Return the balanced state that is reached from `theta`, or None if none is reached.

        Newton's long steps are quick, but may end on a saddle. With `follows_motion` the steps are short, and seldom
        do.
        """
        state = Linearization(self._balance, theta)
        damping, easing, steps = (1.0, 2, 300) if follows_motion else (_NEWTON, 10, 60)
        for _ in range(steps):
            if not np.isfinite(state.torques).all():
                return None
            if np.all(np.abs(state.excess) <= _TOLERANCE * state.size):
                return state
            shift, held = self.step(state, damping)
            moved = Linearization(self._balance, _wrapped(state.theta + shift))
            surprise = np.linalg.norm((moved.excess - self._balance.excess(held * shift)) / state.size)
            rounding = np.linalg.norm(np.full(self._balance.n, _TOLERANCE / 10))
            surprise /= np.linalg.norm(state.excess / state.size) + rounding
            if surprise < 0.6 and not (follows_motion and shift @ state.excess < 0):
                state, damping = moved, max(damping / easing, _NEWTON) if surprise < 0.3 else damping
            else:
                damping = max(damping * 4, damping**0.7)
        self.has_stalled |= bool(np.all(np.abs(state.excess) <= _NEAR * state.size))
        return None

    def step(self, state: Linearization, damping: float = _NEWTON) -> tuple[Array, Array]:
        """Return the shift of the phases in one implicit step, and the diagonal `held` that was used.

        The shift solves (held − J) shift = excess, where `held` is the friction divided by the length of the step.
        """
        balance, n, size = self._balance, self._balance.n, state.size
        held = damping * self._drag * (size.sum() / self._drag.sum())
        system = LinearOperator((n, n), lambda x: balance.excess(held * x - state.response(x)) / size, dtype=float)

        def solve(approximate_inverse: LinearOperator, cycles: int) -> tuple[Array, bool]:
            solution, failed = gmres(
                system @ approximate_inverse, state.excess / size, rtol=1e-4, restart=30, maxiter=cycles
            )
            return approximate_inverse @ solution, bool(failed)

        if not self._factors:
            diagonal = LinearOperator((n, n), lambda x: x * size / (size + held), dtype=float)
            shift, failed = solve(diagonal, 3)
            if failed and not balance.can_factor:
                shift, _ = solve(diagonal, 50)
            self._factors = failed and balance.can_factor
        if self._factors:
            try:
                matrix = (diags_array(held + _NEWTON * size) - state.matrix).tocsc()
                factors = splu(matrix, "MMD_AT_PLUS_A", 0.01, options={"SymmetricMode": True})
            except RuntimeError:  # The matrix is exactly singular. The caller will try again with more damping.
                return np.full(n, np.nan), held
            shift, _ = solve(LinearOperator((n, n), lambda x: self._centred(factors.solve(x * size)), dtype=float), 1)
        return self._centred(shift), held

    def _centred(self, shift: Array) -> Array:
        return shift - self._balance.speeds(self._balance.drag * shift)


def _wrapped(theta: Array) -> Array:
    return theta - math.tau * np.rint(theta / math.tau)
