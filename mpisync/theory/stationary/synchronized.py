"""The stationary synchronized state of a symmetric distribution, in reduced units."""

import math
from contextlib import suppress

from numpy.typing import ArrayLike

from mpisync.theory.arguments import TheoryError, Values, elementwise, single
from mpisync.theory.distributions import Discrete, Distribution, DistributionLike
from mpisync.theory.limits import equilibrium_r, kuramoto_r, kuramoto_sigma
from mpisync.theory.stationary.branch import Branch, symmetric
from mpisync.theory.stationary.consistency import Consistency, consistency
from mpisync.theory.stationary.torque_table import UnresolvedRotor

PARTIAL_REACHES = (0.55, 0.3)  # shares of the equilibrium r
NEAREST_TO_CRITICAL = 1e-8  # of T to 1/2; closer, the branch is lost in rounding error


def synchronized_branch(inertia: float, temperature: float, distribution: DistributionLike = "gaussian") -> Branch:
    """The whole curve r(σ) for 0 < T < 1/2: from r = 0, through the turning point, to the BMF value at σ = 0."""
    m, t, g = single("inertia", inertia), single("temperature", temperature), symmetric(distribution)
    if t >= 0.5:
        raise TheoryError(f"there is no synchronized state at T = {t:g}; it needs T < 1/2")
    return solved(m, t, g).branch


def sigma_coh(inertia: ArrayLike, temperature: ArrayLike, distribution: DistributionLike = "gaussian") -> Values:
    """The largest σ with a stationary synchronized state: 0 for T ≥ 1/2, and σ_inc if the transition is continuous.

    Like σ_inc, it is infinite when a share of the rotors greater than 2T sits at the central frequency.
    """
    g = symmetric(distribution)
    return elementwise(lambda m, t: coherent_threshold(m, t, g), inertia=inertia, temperature=temperature)


def stationary_r(
    inertia: ArrayLike, temperature: ArrayLike, sigma: ArrayLike, distribution: DistributionLike = "gaussian"
) -> Values:
    """r on the upper branch, or 0 where there is none. Further σ at the same m and T cost almost nothing."""
    g = symmetric(distribution)

    def upper_r(m: float, t: float, s: float) -> float:
        if s == 0 or t >= 0.5 or is_single_frequency(g):
            return equilibrium_r(t)
        return kuramoto_r(s, g) if m == t == 0 and g.unimodal else solved(m, t, g).upper_r(s)

    return elementwise(upper_r, inertia=inertia, temperature=temperature, sigma=sigma)


def coherent_threshold(inertia: float, temperature: float, g: Distribution) -> float:
    if temperature >= 0.5:
        return 0.0
    if central_share(g) > 2 * temperature:
        return math.inf
    if inertia == temperature == 0 and g.unimodal:
        return kuramoto_sigma(g)
    try:
        return solved(inertia, temperature, g).branch.sigma_coh
    except UnresolvedRotor:
        # The deepest wells fail first, and the turning point does not need them, unless g allows a second one there.
        for reach in PARTIAL_REACHES if g.unimodal else ():
            with suppress(UnresolvedRotor):
                return consistency(inertia, temperature, g, reach).branch.sigma_coh
        raise


def central_share(g: Distribution) -> float:
    return float(g.weights[g.points == 0].sum()) if isinstance(g, Discrete) else 0.0


def is_single_frequency(g: Distribution) -> bool:
    return central_share(g) == 1


def solved(inertia: float, temperature: float, g: Distribution) -> Consistency:
    if temperature == 0:
        raise TheoryError(
            "at T = 0 the synchronized state depends on which rotors are locked; use noiseless_branches "
            "(mpisync theory branch -T 0), or T > 0"
        )
    if central_share(g) > 2 * temperature:
        raise TheoryError(
            f"{central_share(g):.0%} of the rotors share the central frequency and stay synchronized at every σ, so "
            "the branch has no end; use evolve or a simulation"
        )
    if temperature > 0.5 - NEAREST_TO_CRITICAL:
        raise TheoryError(f"T = {temperature!r} is too close to 1/2 to resolve the branch; use sigma_inc and bmf_r")
    return consistency(inertia, temperature, g)
