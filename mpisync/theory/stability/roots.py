"""Counting and finding the zeros of F(λ), and the σ at which the last of them becomes stable."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from mpisync.theory.arguments import Array, TheoryError
from mpisync.theory.distributions import Discrete, Lorentzian
from mpisync.theory.stability.response import Response, rotor_response

MARGIN = 1e-10  # a root counts as unstable when its real part exceeds this, in units of the rate scale
MOST_POINTS = 200_000
MOST_TERMS = 30_000_000


@dataclass(frozen=True)
class Line:
    """F along the vertical line λ = real_part + iμ, finely enough to follow its phase."""

    real_part: float
    mu: Array
    values: Array

    @property
    def roots_to_the_right(self) -> int:
        # Beyond both ends F stays in the left half-plane, so closing the loop through −1 adds no turn.
        loop = np.concatenate([[-1], self.values, [-1]])
        return -round(float(np.angle(loop[1:] * loop[:-1].conj()).sum()) / (2 * math.pi))

    def closest_approaches(self, count: int) -> Array:
        size = np.abs(self.values)
        minima = 1 + np.flatnonzero((size[1:-1] <= size[:-2]) & (size[1:-1] <= size[2:]))
        return self.real_part + 1j * self.mu[minima[np.argsort(size[minima])[:count]]]


def at(response: Response, lam: complex) -> complex:
    return complex(response(np.array([lam]))[0])


def starting_grid(response: Response, real_part: float, reach: float, fineness: float) -> Array:
    """Even across the frequencies, then widening until a single rotor's response has fallen below 1/2."""
    tail = 0.0
    if real_part + response.diffusion > 0 and isinstance(response.distribution, Discrete) and reach == 1:
        strongest = rotor_response(response.inertia, response.temperature, np.array([real_part + 0j]))
        tail = min(0.5 / abs(strongest[0]), 0.5)  # so few rotors cannot bring F to zero, wherever they are
    low, high = response.distribution.span(tail)
    step = response.feature_width(real_part) / fineness
    extent = reach * (2 * response.rate_scale + 2 * abs(real_part) + 2 * response.feature_width(0.0))
    growth = 0.25 / fineness
    wing = step / growth * np.expm1(growth * np.arange(1, 2 + math.log1p(extent * growth / step) / growth))
    g, even = response.distribution, response.drift * (high - low) / step
    separate = 2 * len(wing) * len(g.points) if isinstance(g, Discrete) else math.inf
    if min(even, separate) > MOST_POINTS or min(even, separate) * response.terms(real_part) > MOST_TERMS:
        raise TheoryError(
            f"F(λ) has too many sharp features to follow at T = {response.temperature:g}, σ = {response.sigma:g}; "
            "use a higher temperature or a smooth distribution"
        )
    if isinstance(g, Discrete) and separate < even:  # a few sharp resonances, each with wings of its own
        return np.unique(-response.drift * g.points[:, None] + np.concatenate([-wing, [0], wing]))
    core = np.linspace(-response.drift * high, -response.drift * low, 1 + math.ceil(even))
    return np.concatenate([core[0] - wing[::-1], core, core[-1] + wing])


def follow_line(response: Response, real_part: float, reach: float = 1.0, fineness: float = 2.0) -> Line:
    mu = starting_grid(response, real_part, reach, fineness)
    values = response(real_part + 1j * mu)
    for _ in range(60):
        size = np.minimum(np.abs(values[1:]), np.abs(values[:-1]))
        coarse = np.flatnonzero(
            (np.abs(np.diff(values)) > size / fineness) & (np.diff(mu) > 1e-14 * (response.rate_scale + np.abs(mu[1:])))
        )
        if not coarse.size:
            break
        middle = (mu[coarse] + mu[coarse + 1]) / 2
        mu = np.insert(mu, coarse + 1, middle)
        values = np.insert(values, coarse + 1, response(real_part + 1j * middle))
    return Line(real_part, mu, values)


def imaginary_axis(response: Response) -> Line:
    return follow_line(response, MARGIN * response.rate_scale)


def polish(response: Response, start: complex, leftmost: float) -> complex | None:
    """The secant method from `start`; None if it fails or strays to the left of `leftmost`."""
    scale = response.rate_scale + abs(start)
    old, new = start + 1e-3 * response.feature_width(start.real), start
    old_value = at(response, old)
    for _ in range(60):
        value = at(response, new)
        if value == old_value or not np.isfinite(value):
            return new if abs(value) < 1e-10 else None
        old, new, old_value = new, new - value * (new - old) / (value - old_value), value
        if not (new.real > leftmost and abs(new - start) < 4 * scale):
            return None
        if abs(new - old) < 1e-13 * scale and abs(value) < 1e-6:
            return new
    return None


def real_root(function: Callable[[float], float], low: float, high: float) -> float:
    return float(brentq(function, low, high, xtol=1e-16 * high, rtol=1e-14, maxiter=300))


def rightmost_root(response: Response) -> complex:
    g, scale = response.distribution, response.rate_scale
    if isinstance(g, Lorentzian):  # a Lorentzian only shifts λ
        return rightmost_root(replace(response, sigma=0.0)) - response.drift
    if (g.unimodal or response.sigma == 0) and at(response, 1e-14 * scale).real > 0:
        return complex(real_root(lambda lam: at(response, lam).real, 1e-14 * scale, scale))
    line, empty = line_left_of_a_root(response)
    for _ in range(60):
        leftmost = max(line.real_part - (empty - line.real_part), (line.real_part + response.left_limit) / 2)
        found = [polish(response, start, leftmost) for start in line.closest_approaches(4)]
        roots = [root for root in found if root is not None and root.real >= line.real_part]
        best = max(roots, key=lambda root: root.real, default=None)
        # Newton-like steps can land on any root, so the count to its right has the last word.
        trial = (line.real_part + empty) / 2 if best is None else best.real + 1e-9 * (scale + abs(best))
        probe = follow_line(response, trial)
        if probe.roots_to_the_right:
            line = probe
        elif best is None:
            empty = trial
        elif g.symmetric or response.sigma == 0:
            return complex(best.real, abs(best.imag) if abs(best.imag) > 1e-11 * scale else 0.0)
        else:
            return best
    raise TheoryError(f"the search for the leading root did not converge at σ = {response.sigma:g}; try a nearby σ")


def line_left_of_a_root(response: Response) -> tuple[Line, float]:
    """A line with roots to its right, and a real part with none."""
    empty, limit = response.rate_scale, response.left_limit
    while empty - limit > 1e-9 * (response.rate_scale + abs(limit)):
        trial = empty - min(0.37 * (response.rate_scale + abs(empty)), (empty - limit) / 2)
        try:
            line = follow_line(response, trial)
        except TheoryError:
            if empty > 0:
                raise
            break
        if line.roots_to_the_right:
            return line, empty
        empty = trial
    raise TheoryError(
        f"no root of F leads at σ = {response.sigma:g}: the incoherent state is stable, with no root to the right of "
        f"Re λ = {round(empty, 8):.4g}, and perturbations fade as the rotors dephase; use sigma_inc for the threshold"
    )


def static_threshold(response: Response) -> float:
    """The σ at which F(0) = 0, starting from the response's own σ as a guess."""

    def excess(sigma: float) -> float:
        return at(replace(response, sigma=sigma), 0.0).real

    low = high = response.sigma
    while excess(high) > 0:
        low, high = high, 2 * high
    while excess(low) <= 0:
        low, high = low / 2, low
        if low < 1e-12 * response.sigma:  # T is within rounding error of 1/2
            return 0.0
    return real_root(excess, low, high)


def oscillatory_threshold(response: Response) -> float:
    """The largest σ with an unstable root, wherever on the imaginary axis that root crosses."""

    def axis(sigma: float) -> Line:
        return imaginary_axis(replace(response, sigma=sigma))

    # Once the whole loop lies in the left half-plane, spreading the frequencies further only shrinks it.
    stable = response.sigma
    for _ in range(10):
        line = axis(stable)
        if line.values.real.max() < 0:
            break
        stable *= 2
    if line.roots_to_the_right:
        raise TheoryError(f"the incoherent state is still unstable at σ = {stable / 2:g}; use a higher temperature")
    unstable = stable
    while not axis(unstable).roots_to_the_right:
        stable, unstable = unstable, unstable * (0.93 if unstable > response.sigma / 20 else 0.5)
        if unstable < 1e-9 * response.sigma:
            return 0.0
    while stable - unstable > 1e-13 * stable:
        middle = (stable + unstable) / 2
        line = axis(middle)
        stable, unstable = (stable, middle) if line.roots_to_the_right else (middle, unstable)
        if stable - unstable < 0.01 * stable:
            for start in line.closest_approaches(2):
                sigma = marginal_sigma(replace(response, sigma=middle), start.imag)
                if unstable * (1 - 1e-7) <= sigma <= stable * (1 + 1e-7) and (
                    not axis(sigma * (1 + 1e-8)).roots_to_the_right
                ):
                    return sigma
    return stable


def marginal_sigma(response: Response, mu: float) -> float:
    """Newton's method for F(iμ) = 0 in the two unknowns σ and μ; NaN if it fails."""
    sigma, width = response.sigma, response.feature_width(0.0)
    for _ in range(12):
        value, moved = replace(response, sigma=sigma)(1j * np.array([mu, mu + 1e-6 * width]))
        by_mu = (moved - value) / 1e-6
        by_sigma = (at(replace(response, sigma=sigma * (1 + 1e-7)), 1j * mu) - value) / 1e-7
        jacobian = [[by_sigma.real, by_mu.real], [by_sigma.imag, by_mu.imag]]
        step = np.linalg.lstsq(jacobian, [-value.real, -value.imag], rcond=1e-9)[0]
        if abs(step[0]) > 0.1 or abs(step[1]) > 3:
            break
        sigma, mu = sigma * (1 + step[0]), mu + width * step[1]
        if abs(step[0]) < 1e-11 and abs(value) < 1e-9:
            return float(sigma)
    return math.nan
