"""The incoherent state and its linear stability, in reduced units."""

import math

import numpy as np
from numpy.typing import ArrayLike

from mpisync.theory.arguments import (
    Array,
    TheoryError,
    Values,
    broadcast,
    elementwise,
    finite,
    parameter,
    single,
    unwrap,
)
from mpisync.theory.distributions import Discrete, Distribution, DistributionLike, resolve
from mpisync.theory.stability import roots
from mpisync.theory.stability.response import Response


def incoherent_density(
    velocity: ArrayLike, omega: ArrayLike, inertia: ArrayLike, temperature: ArrayLike, sigma: ArrayLike
) -> Values:
    """f(θ, v; ω) = exp[−(v − σω√m)²/2T] / (2π √(2πT)), the same at every θ."""
    v, w, m, t, s = broadcast(
        velocity=finite("velocity", velocity),
        omega=finite("omega", omega),
        inertia=parameter("inertia", inertia),
        temperature=parameter("temperature", temperature),
        sigma=parameter("sigma", sigma),
    )
    if (m == 0).any() or (t == 0).any():
        raise TheoryError("velocities have a density only for m > 0 and T > 0; the density in θ is always 1/2π")
    return unwrap(np.exp(-((v - s * w * np.sqrt(m)) ** 2) / (2 * t)) / (2 * np.pi * np.sqrt(2 * np.pi * t)))


def dispersion(
    lam: ArrayLike,
    inertia: ArrayLike,
    temperature: ArrayLike,
    sigma: ArrayLike,
    distribution: DistributionLike = "gaussian",
) -> Values:
    """F(λ) for complex λ. A perturbation of the incoherent state grows as e^{λt} where F(λ) = 0.

    For Re λ < 0 this is the analytic continuation, as far as it can be computed accurately.
    """
    g = resolve(distribution)
    rates, *parameters = broadcast(
        lam=finite("λ", lam, complex),
        inertia=parameter("inertia", inertia),
        temperature=parameter("temperature", temperature),
        sigma=parameter("sigma", sigma),
    )
    points, group = np.unique(np.stack([array.ravel() for array in parameters], axis=1), axis=0, return_inverse=True)
    result = np.empty(rates.shape, complex)
    for index, (m, t, s) in enumerate(points.tolist()):
        response, chosen = Response(m, t, s, g), group.reshape(rates.shape) == index
        if rates[chosen].real.min() < response.left_limit:
            raise TheoryError(
                f"at m = {m:g}, T = {t:g}, σ = {s:g}, F(λ) is available for Re λ ≥ {response.left_limit + 0.0:.6g}, "
                f"not at {rates[chosen].real.min():g}"
            )
        result[chosen] = response(rates[chosen] + 1j * response.drift * g.centre)
    if not np.isfinite(result).all():
        raise TheoryError(f"F is singular at λ = {rates[~np.isfinite(result)].flat[0]:g}; move λ to the right")
    return unwrap(result)


def nyquist_loop(
    inertia: float, temperature: float, sigma: float, distribution: DistributionLike = "gaussian"
) -> tuple[Array, Array]:
    """Ascending μ and F(iμ), spaced to draw a smooth loop. It turns clockwise about 0 once for each unstable root."""
    g = resolve(distribution)
    response = Response(single("inertia", inertia), single("temperature", temperature), single("sigma", sigma), g)
    if response.feature_width(0.0) == 0:
        raise TheoryError("sharp frequencies at T = 0 put poles on the imaginary axis; use T > 0, or leading_root")
    # At T = 0 the edges of the uniform distribution are singular on the axis itself.
    offset = 0.0 if response.temperature else 1e-3 * roots.MARGIN * response.rate_scale
    line = roots.follow_line(response, offset, reach=20.0, fineness=16.0)
    return line.mu - response.drift * g.centre, line.values


def unstable_root_count(
    inertia: ArrayLike, temperature: ArrayLike, sigma: ArrayLike, distribution: DistributionLike = "gaussian"
) -> Values:
    """The number of roots of F with Re λ > 0, from the winding of the Nyquist loop."""
    g = resolve(distribution)

    def count(m: float, t: float, s: float) -> int:
        return roots.imaginary_axis(Response(m, t, s, g)).roots_to_the_right

    return elementwise(count, int, inertia=inertia, temperature=temperature, sigma=sigma)


def leading_root(
    inertia: ArrayLike, temperature: ArrayLike, sigma: ArrayLike, distribution: DistributionLike = "gaussian"
) -> Values:
    """The root λ of F with the largest real part, which is the growth rate of r, negative above σ_inc.

    The growing mean field turns at the angular velocity −Im λ. Of a conjugate pair, the one with Im λ > 0 is given.
    """
    g = resolve(distribution)

    def root(m: float, t: float, s: float) -> complex:
        response = Response(m, t, s, g)
        return roots.rightmost_root(response) - 1j * response.drift * g.centre

    return elementwise(root, complex, inertia=inertia, temperature=temperature, sigma=sigma)


def sigma_inc(inertia: ArrayLike, temperature: ArrayLike, distribution: DistributionLike = "gaussian") -> Values:
    """The σ above which the incoherent state is stable.

    It is 0 for T ≥ 1/2. It is infinite when a share of the rotors greater than 2T has one and the same frequency,
    because that group synchronizes by itself however far away the others are.
    """
    g = resolve(distribution)
    return elementwise(lambda m, t: incoherent_threshold(m, t, g), inertia=inertia, temperature=temperature)


def incoherent_threshold(inertia: float, temperature: float, g: Distribution) -> float:
    if temperature >= 0.5:
        return 0.0
    if isinstance(g, Discrete) and g.weights.max() > 2 * temperature:
        return math.inf
    low, high = g.span(min(temperature, 0.3)) if isinstance(g, Discrete) else (0.0, 2 * max(g.grain, 1.0))
    guess = Response(inertia, temperature, 1 / ((high - low) * math.sqrt(1 + inertia)), g)
    return roots.static_threshold(guess) if g.unimodal else roots.oscillatory_threshold(guess)
