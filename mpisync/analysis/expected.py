"""What the theory at N = ∞ predicts for a run, in the run's own units. NaN stands for no prediction."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import optimize

from mpisync import theory
from mpisync.analysis.estimators.common import Array
from mpisync.analysis.runs import Run
from mpisync.errors import InputError
from mpisync.model.equation import Model
from mpisync.theory import TheoryError

MOST_FREQUENCIES = 10**7  # from a file; the theory holds them all at once


class Expected:
    """The theory for one run. `complain` is told why a prediction is missing."""

    def __init__(self, run: Run, complain: Callable[[str], None], enabled: bool = True) -> None:
        self._run, self._complain, self._enabled = run, complain, enabled

    def distribution(self) -> Any:
        """The frequencies as the theory takes them, or None."""
        return self._ask(lambda: self._distribution, None)

    def root(self, model: Model) -> complex:
        """The incoherent state's leading eigenvalue."""
        return self._ask(lambda: theory.leading_root(*self._arguments(model)) / model.time_unit, complex(math.nan))

    def synchronized_r(self, model: Model) -> float:
        """On the upper branch; 0 if there is none."""
        return self._ask(lambda: self._upper_r(model))

    def incoherent_is_stable(self, model: Model) -> bool:
        return self._ask(lambda: not (model.coupling and theory.unstable_root_count(*self._arguments(model))), False)

    def threshold(self, name: str) -> float:
        """The value of σ, or of the swept parameter, at which σ equals "sigma_inc" or "sigma_coh"."""
        sweep = self._run.settings.sweep
        if sweep is not None and sweep.parameter != "sigma":
            return self._ask(lambda: self._crossing(getattr(theory, name), *sorted([sweep.start, sweep.stop])))
        model = self._run.model()
        return self._ask(lambda: self._critical_sigma(getattr(theory, name), model) * self._run.sigma_unit)

    def branch(self) -> tuple[Array, Array, Any] | None:
        """σ, r and stability along the whole synchronized branch, at the run's other parameters."""

        def compute() -> tuple[Array, Array, Any]:
            inertia, temperature, _, distribution = self._arguments(model)
            branch = theory.synchronized_branch(inertia, temperature, distribution)
            return branch.sigma * self._run.sigma_unit, branch.r, branch.stable

        model = self._run.model()
        return self._ask(compute, None)

    def incoherent_means(self, model: Model) -> dict[str, float]:
        """Of each observable, when every rotor drifts freely at the speed σω."""
        mean, square = self._ask(self._frequency_moments, (math.nan, math.nan)) if model.sigma else (0.0, 0.0)
        kinetic = model.temperature + model.mass * model.sigma**2 * square
        entropy = model.friction * model.sigma**2 * square / model.temperature if model.temperature else math.nan
        return {
            "energy": (kinetic + model.coupling) / 2,
            "momentum": model.mass * model.sigma * mean,
            "kinetic_temperature": kinetic,
            "entropy_production": entropy,
            "entropy_to_bath": entropy,
        }

    def _ask(self, question: Callable[[], Any], otherwise: Any = math.nan) -> Any:
        if not self._enabled:
            return otherwise
        try:
            return question()
        except TheoryError as error:
            self._complain(f"no theory value: {error}")
            return otherwise

    def _arguments(self, model: Model) -> tuple[float, float, float, Any]:
        if model.friction == 0 or model.coupling == 0:
            raise TheoryError("the theory needs friction and coupling above 0")
        return model.reduced_inertia, model.reduced_temperature, model.reduced_sigma, self._distribution

    def _upper_r(self, model: Model) -> float:
        if model.coupling == 0:
            return 0.0
        arguments = self._arguments(model)
        return float(theory.stationary_r(*arguments) if model.sigma else theory.bmf_r(model.reduced_temperature))

    def _critical_sigma(self, function: Callable[..., float], model: Model) -> float:
        inertia, temperature, _, distribution = self._arguments(model)
        return function(inertia, temperature, distribution)

    def _crossing(self, function: Callable[..., float], low: float, high: float) -> float:
        def margin(value: float) -> float:
            model = self._run.model(value)
            if model.coupling == 0:
                return -1.0
            if model.torque == 0:
                return 0.5 - model.reduced_temperature
            return min(self._critical_sigma(function, model) - model.reduced_sigma, 1.0)

        # Walk in from the incoherent end: the other one may be too cold or too heavy for the theory.
        ends = (low, high) if self._run.model(low).coupling < self._run.model(high).coupling else (high, low)
        values = np.linspace(*ends, 9).tolist()
        first = next((index for index, value in enumerate(values) if margin(value) > 0), 0)
        if first == 0:
            raise TheoryError(f"{function.__name__} is not crossed within the sweep")
        return float(optimize.brentq(margin, values[first - 1], values[first], xtol=1e-5 * (high - low)))

    def _frequency_moments(self) -> tuple[float, float]:
        if isinstance(omega := self._distribution, np.ndarray):
            return float(omega.mean()), float(np.mean(omega**2))
        if omega == "lorentzian":
            raise TheoryError("Lorentzian frequencies have no mean and no variance")
        return 0.0, 1 + (self._run.settings.frequencies.width or 0.0) ** 2

    @cached_property
    def _distribution(self) -> Any:
        frequencies = self._run.settings.frequencies
        if frequencies.file is None:
            return theory.Bimodal(frequencies.width) if frequencies.width else frequencies.distribution
        if self._run.is_theory or self._run.n > MOST_FREQUENCIES:
            raise TheoryError(f"frequencies from a file are used only for a simulation of n ≤ {MOST_FREQUENCIES:.0e}")
        try:
            return self._run.point.read("final/omega", 0)
        except InputError:
            raise TheoryError("frequencies from a file are in the result only once a replica has finished") from None
