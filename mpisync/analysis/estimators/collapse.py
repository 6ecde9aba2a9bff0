"""The critical value and the exponents, from the collapse of the curves of all sizes onto one.

With t the distance from the critical value and L the size, each quantity is fitted by

    f(t (1 + c t) L^{1/ν}) + p ln L + b t,

where f is a polynomial. The Binder cumulant has p = b = 0, and gives the critical value, ν and c. With these fixed,
ln r gives p = −β/ν, and ln χ gives p = γ/ν. The terms c and b are the first corrections that are analytic in t.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from numpy.typing import NDArray
from scipy import optimize, special

from mpisync.analysis.estimators.common import Array, Measurement
from mpisync.analysis.estimators.crossings import Crossing
from mpisync.analysis.estimators.size_curves import (
    BINDER,
    DISORDERED,
    LOG_R,
    LOG_SUSCEPTIBILITY,
    ORDERED,
    Curves,
    noisy_weights_factor,
)

FEWEST_SIZES = 3
FEWEST_POINTS = 12
DEGREES = range(4, 8)  # A cubic can pass the test of its χ², and yet move the results by a whole error.
WORTH_A_TERM = 4  # The polynomial gets another term if that lowers χ² by this much.
# The parameters stand in this order, and the polynomial's coefficients follow them.
CENTRE, INVERSE_NU, BEND, POWER, TILT, COEFFICIENTS = range(6)
SHAPE = [CENTRE, INVERSE_NU, BEND]
LIKELY_BEND = 0.5  # A weak prior holds c to about this size, in units of the largest |t|, so that t (1 + c t) rises.


class Power(NamedTuple):
    exponent: Measurement
    p_value: float


class Collapse(NamedTuple):
    fitted: NDArray[np.bool_]  # This marks the points that entered the fit.
    critical_value: Measurement
    inverse_nu: Measurement
    binder: Measurement
    p_value: float
    r: Power
    susceptibility: Power


class _Fit(NamedTuple):
    parameters: Array
    deviations: Array  # resamples × parameters
    squares: float
    p_value: float
    widening: float

    def measurement(self, index: int) -> Measurement:
        return Measurement(float(self.parameters[index]), float(self.deviations[:, index].std()) * self.widening)


def collapse(curves: Curves, crossing: Crossing, reach: float) -> Collapse | None:
    """Fit the points near the transition, or return None if there are too few.

    A point is near if its cumulant has gone less than the share `reach` of the way from the crossing to a limit.
    """
    centre, height = crossing.value.value, crossing.binder.value
    floor = DISORDERED if height > DISORDERED + 0.05 else 0  # With a symmetry of only up and down, U falls towards 0.
    low, high = height - reach * (height - floor), height + reach * (ORDERED - height)
    unit, heights = float(np.abs(curves.value - centre).max()), curves.means[BINDER]
    scaled = curves._replace(value=(curves.value - centre) / unit, size=curves.size / curves.size.max())
    # Choosing the points by their own noisy values would bias the fit, so they are chosen again by the fitted values.
    for _ in range(2):
        near = _near(scaled, (low < heights) & (heights < high))
        chosen = scaled.where(near)
        if len(chosen.sizes) < FEWEST_SIZES or near.sum() < FEWEST_POINTS:
            return None
        span = float(np.abs(chosen.value).max())
        chosen, everywhere = (each._replace(value=each.value / span) for each in (chosen, scaled))
        fit = _best_fit(chosen, BINDER, _first_guess(chosen), SHAPE)
        places = _scaled_values(everywhere, fit.parameters)
        is_covered = (1.2 * places[near].min() <= places) & (places <= 1.2 * places[near].max())
        heights = np.where(is_covered, _model(everywhere, fit.parameters)[0], math.nan)
    offset, error = np.multiply(fit.measurement(CENTRE), unit * span).tolist()
    return Collapse(
        near,
        Measurement(centre + offset, error),
        fit.measurement(INVERSE_NU),
        fit.measurement(COEFFICIENTS),
        fit.p_value,
        _power(chosen, LOG_R, fit),
        _power(chosen, LOG_SUSCEPTIBILITY, fit),
    )


def _near(curves: Curves, is_inside: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Keep the points inside the limits that join the crossing without a gap, for each size that has two or more."""
    near = np.zeros(len(is_inside), dtype=bool)
    for size in curves.sizes:
        own, outside = curves.size == size, curves.value[(curves.size == size) & ~is_inside]
        left, right = outside[outside < 0].max(initial=-math.inf), outside[outside >= 0].min(initial=math.inf)
        between = own & (left < curves.value) & (curves.value < right)
        near |= between & (between.sum() > 1)
    return near


def _first_guess(curves: Curves) -> Array:
    """Return the parameters of the best collapse about the crossing, among a grid of exponents."""

    def squares(inverse_nu: float) -> float:
        x, weights = curves.value * curves.size**inverse_nu, 1 / errors
        _, (residuals, *_) = polynomial.polyfit(x, curves.means[BINDER], DEGREES[0], w=weights, full=True)
        return float(np.sum(residuals)) if np.size(residuals) else math.inf

    errors = curves.errors[BINDER]
    return np.array([0, min(np.geomspace(0.1, 3.5, 20), key=squares), 0, 0, 0])


def _power(curves: Curves, quantity: int, binder: _Fit) -> Power:
    """Fit the power of the size in r or χ, at the cumulant's critical value and ν, whose errors it inherits.

    Those errors can hide a poor collapse, so its quality is also tested with these parameters free.
    """
    start = binder.parameters[:COEFFICIENTS]
    free = _best_fit(curves, quantity, start, [*SHAPE, POWER, TILT])
    held = _fit(curves, quantity, start, len(free.parameters) - COEFFICIENTS - 1, [POWER, TILT], binder.deviations)
    exponent = held._replace(widening=max(binder.widening, free.widening)).measurement(POWER)
    return Power(exponent, 2 * min(free.p_value, held.p_value))  # The factor allows for the two tests.


def _best_fit(curves: Curves, quantity: int, start: Array, free: list[int]) -> _Fit:
    """Raise the degree of the polynomial for as long as the fit clearly gains, and points remain to test it."""
    degrees = [each for each in DEGREES if each + len(free) + 4 <= len(curves.value)] or [DEGREES[0]]
    best = _fit(curves, quantity, start, degrees[0], free)
    for degree in degrees[1:]:
        terms = degree + 1 + COEFFICIENTS - len(best.parameters)
        # An odd curve gains nothing from an even term, so the search looks two terms ahead.
        if terms > 2:
            break
        fit = _fit(curves, quantity, best.parameters[:COEFFICIENTS], degree, free)
        best = fit if best.squares - fit.squares > WORTH_A_TERM * math.sqrt(terms) else best
    return best


def _fit(
    curves: Curves, quantity: int, start: Array, degree: int, free: list[int], inherited: Array | None = None
) -> _Fit:
    """Fit the `free` parameters and a polynomial, and carry each resample through the fit to first order.

    `inherited` holds the deviations of an earlier fit, whose SHAPE is kept.
    """
    heights, errors = curves.means[quantity], curves.errors[quantity]
    parameters = np.concatenate([start, np.zeros(degree + 1)])
    varied = [*free, *range(COEFFICIENTS, len(parameters))]
    prior = (np.arange(len(parameters)) == BEND) / LIKELY_BEND

    def weighted(values: Array) -> tuple[Array, Array]:
        parameters[varied] = values
        model, slopes = _model(curves, parameters)
        return np.append((model - heights) / errors, prior @ parameters), np.vstack([slopes / errors[:, None], prior])

    linear = [index for index in varied if index not in SHAPE]
    residuals, slopes = weighted(parameters[varied])
    parameters[linear] -= np.linalg.lstsq(slopes[:, linear], residuals, rcond=None)[0]
    with np.errstate(over="ignore", invalid="ignore"):
        found = optimize.least_squares(
            lambda values: weighted(values)[0],
            parameters[varied],
            lambda values: weighted(values)[1][:, varied],
            method="lm",
            ftol=1e-5,
            max_nfev=200,
        )
    residuals, slopes = weighted(found.x)
    noise = np.pad(curves.deviations[quantity] / errors, ((0, 0), (0, 1)))
    if inherited is not None:
        noise -= inherited[:, SHAPE] @ slopes[:, SHAPE].T
    deviations = np.zeros((len(noise), len(parameters)))
    deviations[:, varied] = noise @ np.linalg.pinv(slopes[:, varied]).T
    # A residual over an error from few pieces follows Student's law. It is mapped to the normal number of equal rarity.
    tails = special.stdtr(curves.pieces - 1, -np.abs(residuals[:-1]))
    squares = float((special.ndtri(np.maximum(tails, 1e-300)) ** 2).sum())
    # The resamples show what χ² a true collapse has, even if the points share their draws of the frequencies.
    chance = ((noise - deviations @ slopes.T)[:, :-1] ** 2).sum(axis=1)
    scale = chance.var() / (2 * chance.mean())
    p_value = float(special.chdtrc(chance.mean() / scale, squares / scale)) if found.success else 0.0
    widening = noisy_weights_factor(curves.pieces) * math.sqrt(max(squares / chance.mean(), 1))
    return _Fit(parameters, deviations, squares, p_value, widening)


def _scaled_values(curves: Curves, parameters: Array) -> Array:
    t = curves.value - parameters[CENTRE]
    return t * (1 + parameters[BEND] * t) * curves.size ** parameters[INVERSE_NU]


def _model(curves: Curves, parameters: Array) -> tuple[Array, Array]:
    """Return the model at each point, and its derivatives as points × parameters."""
    centre, inverse_nu, bend, power, tilt = parameters[:COEFFICIENTS]
    coefficients, t, log_size = parameters[COEFFICIENTS:], curves.value - centre, np.log(curves.size)
    x, stretch = _scaled_values(curves, parameters), curves.size**inverse_nu
    powers = x[:, None] ** np.arange(len(coefficients))
    slope = powers[:, :-1] @ (coefficients * np.arange(len(coefficients)))[1:]
    slopes = [-slope * stretch * (1 + 2 * bend * t) - tilt, slope * x * log_size, slope * stretch * t**2, log_size, t]
    return powers @ coefficients + power * log_size + tilt * t, np.column_stack([*slopes, powers])
