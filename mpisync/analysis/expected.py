"""The predictions of the theory at N = ∞ for a run, in the run's own units. NaN means that there is none."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import optimize

from mpisync import theory
from mpisync.analysis.estimators.common import Array, Measurement
from mpisync.analysis.runs import Run
from mpisync.analysis.steady import Complain, SteadyTheory, failure, is_noise, listed_frequencies, reach, stated
from mpisync.analysis.theory_budget import TheoryChoice, budget_of
from mpisync.model.equation import Model
from mpisync.theory import TheoryError

Locking = Literal["can_lock", "must_lock"]


class Expected:
    """The theory for one run. It calls `complain` with the reason whenever a prediction is missing or in doubt.

    The methods are for the paper's model. Any other model has its states in `steady`, and gets its growth rate and its
    synchronized r from there. If no theory applies to such a model, the reason goes to `refuse`, if that is given.
    """

    def __init__(
        self, run: Run, complain: Complain, theory: TheoryChoice = True, refuse: Complain | None = None
    ) -> None:
        budget = budget_of(theory)
        self._run, self._complain, self._enabled = run, complain, bool(budget)
        is_own = budget and not run.settings.is_classic
        self.steady = SteadyTheory(run, budget, complain, refuse or complain) if is_own else None
        self._states: dict[tuple[Model, Locking], float] = {}

    def distribution(self) -> Any:
        """Return the frequencies as the theory takes them, or None. A list is smoothed into a density."""
        return self._ask(lambda: self._distribution, None)

    def root(self, model: Model) -> complex:
        """Return the leading eigenvalue of the incoherent state."""
        if self.steady:
            return self.steady.root()[0]
        return self._ask(lambda: self._root(model, self._distribution), complex(math.nan))

    def growth_rate(self, model: Model) -> Measurement:
        if self.steady:
            root, error = self.steady.root()
            return stated(root.real, error)
        return self._with_uncertainty(lambda g: self._root(model, g).real)

    def synchronized_r(self, model: Model, locking: Locking = "can_lock") -> float:
        """Return r on the upper branch, or 0 if there is no synchronized state."""
        if self.steady:
            return self.steady.synchronized_r()
        if (model, locking) not in self._states:
            self._states[model, locking] = self._ask(lambda: self._upper_r(model, self._distribution, locking))
        return self._states[model, locking]

    def incoherent_is_stable(self, model: Model) -> bool:
        def is_stable() -> bool:
            return not (model.coupling and theory.unstable_root_count(*_reduced(model), self._distribution))

        return self._ask(is_stable, False)

    def state_near(self, model: Model, r: float, uncertain: bool = False) -> Measurement:
        """Return r of the stable stationary state near a measured r.

        It is 0 for incoherence, and NaN if no state is near.
        """
        is_incoherent = is_noise(r, self._run.n) and self.incoherent_is_stable(model)
        # Returning here spares the slow search for a synchronized state.
        if is_incoherent and r < max(min(3 / math.sqrt(self._run.n), 0.15), 1e-3):
            return Measurement(0.0)
        # Without noise, heavy rotors keep locking or running as they did before, so there are two extreme branches.
        remembers = bool(model.mass and model.sigma and not model.temperature)
        lockings: tuple[Locking, ...] = ("can_lock", "must_lock") if remembers else ("can_lock",)
        states = {locking: self.synchronized_r(model, locking) for locking in lockings}
        distance = max(0.01, 2 * self._run.n**-0.5) if remembers else reach(r, self._run.n)
        near = [locking for locking, upper in states.items() if upper > 0 and abs(r - upper) < min(distance, r)]
        if near:
            locking = min(near, key=lambda each: abs(r - states[each]))
            if uncertain and isinstance(self._distribution, theory.Smoothed):
                return Measurement(
                    states[locking], self._with_uncertainty(lambda g: self._upper_r(model, g, locking)).error
                )
            return Measurement(states[locking])
        return Measurement(0.0) if is_incoherent and not any(map(math.isnan, states.values())) else Measurement()

    def stable_states(self, model: Model) -> list[float] | None:
        """Return r of each stable state, or None if the theory cannot tell."""
        upper = [self.synchronized_r(model)]
        if model.mass and model.sigma and not model.temperature:
            upper.insert(0, self.synchronized_r(model, "must_lock"))
        if any(map(math.isnan, upper)):
            return None
        return [0.0] * self.incoherent_is_stable(model) + [r for r in upper if r > 0]

    def threshold(self, name: str) -> float:
        """Return the value of σ, or of the swept parameter, at the threshold "sigma_inc" or "sigma_coh"."""
        return self._ask(lambda: self._threshold(name, self._distribution))

    def uncertain_threshold(self, name: str) -> Measurement:
        return self._with_uncertainty(lambda g: self._threshold(name, g))

    def unstable_windows(self) -> list[tuple[float, float]] | None:
        """Return the ranges of σ in which the incoherent state is unstable, at the run's other parameters."""

        def compute() -> list[tuple[float, float]]:
            windows = theory.unstable_windows(*_reduced(self._run.model())[:2], self._distribution)
            return [(low * self._run.sigma_unit, high * self._run.sigma_unit) for low, high in windows]

        return self._ask(compute, None)

    def branches(self) -> list[tuple[Array, Array, Any]]:
        """Return σ, r and the stability along the synchronized branch. At T = 0 with inertia there are two branches."""

        def compute() -> list[tuple[Array, Array, Any]]:
            inertia, temperature, _ = _reduced(self._run.model())
            if temperature:
                found = [theory.synchronized_branch(inertia, temperature, self._distribution)]
            else:
                found = list(theory.noiseless_branches(inertia, self._distribution))[: 2 if inertia else 1]
            return [(branch.sigma * self._run.sigma_unit, branch.r, branch.stable) for branch in found]

        return self._ask(compute, [])

    def incoherent_means(self, model: Model) -> dict[str, float]:
        """Return each observable's mean in the incoherent state, where every rotor drifts at the speed σω."""
        mean, square = self._ask(self._frequency_moments, (math.nan, math.nan)) if model.sigma else (0.0, 0.0)
        kinetic = model.temperature + model.mass * model.sigma**2 * square if model.mass else 0.0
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
            self._check_model()
            return question()
        except TheoryError as error:
            self._complain(f"no theory value: {error}")
        except Warning:  # The caller has asked for warnings to be errors.
            raise
        except Exception as error:
            self._complain(failure(error))
        return otherwise

    def _check_model(self) -> None:
        if not self._run.settings.is_classic:
            raise TheoryError("σ_inc and σ_coh are for the paper's model; `mpisync theory branches` takes others")

    def _with_uncertainty(self, function: Callable[[Any], float]) -> Measurement:
        """Evaluate a function of the distribution, with how much it varies between samples of the list's size.

        That error is 0 for a named distribution.
        """
        return self._ask(lambda: Measurement(*theory.with_uncertainty(function, self._distribution)), Measurement())

    def _root(self, model: Model, g: Any) -> complex:
        return complex(theory.leading_root(*_reduced(model), g)) / model.time_unit

    def _upper_r(self, model: Model, g: Any, locking: Locking) -> float:
        if model.coupling == 0:
            return 0.0
        inertia, temperature, sigma = _reduced(model)
        if temperature or not (inertia and sigma):
            return float(theory.stationary_r(inertia, temperature, sigma, g))
        return _noiseless_r(getattr(theory.noiseless_branches(inertia, g), locking), sigma)

    def _threshold(self, name: str, g: Any) -> float:
        def critical_sigma(model: Model) -> float:
            inertia, temperature, _ = _reduced(model)
            if name == "sigma_coh" and inertia and not temperature:
                return float(theory.noiseless_branches(inertia, g).can_lock.sigma_coh)
            return float(getattr(theory, name)(inertia, temperature, g))

        sweep = self._run.settings.sweep
        if sweep is None or sweep.parameter == "sigma":
            return critical_sigma(self._run.model()) * self._run.sigma_unit
        return self._crossing(name, critical_sigma, *sorted([sweep.start, sweep.stop]))

    def _crossing(self, name: str, critical_sigma: Callable[[Model], float], low: float, high: float) -> float:
        def margin(value: float) -> float:
            model = self._run.model(value)
            if model.coupling == 0:
                return -1.0
            if model.torque == 0:
                return 0.5 - model.reduced_temperature
            return min(critical_sigma(model) - model.reduced_sigma, 1.0)

        # The search starts at the incoherent end, because the other end may be too cold or too heavy for the theory.
        ends = (low, high) if self._run.model(low).coupling < self._run.model(high).coupling else (high, low)
        values = np.linspace(*ends, 9).tolist()
        first = next((index for index, value in enumerate(values) if margin(value) > 0), 0)
        if first == 0:
            raise TheoryError(f"{name} is not crossed within the sweep")
        return float(optimize.brentq(margin, values[first - 1], values[first], xtol=1e-5 * (high - low)))

    def _frequency_moments(self) -> tuple[float, float]:
        frequencies = self._run.settings.frequencies
        if frequencies.distribution is None:
            return float(self._listed.mean()), float(np.mean(self._listed**2))
        if frequencies.distribution == "lorentzian":
            raise TheoryError("Lorentzian frequencies have no mean and no variance")
        return 0.0, 1 + (frequencies.width or 0.0) ** 2

    @cached_property
    def _distribution(self) -> Any:
        frequencies = self._run.settings.frequencies
        if frequencies.distribution is not None:
            return theory.Bimodal(frequencies.width) if frequencies.width else frequencies.distribution
        density = theory.smooth(self._listed)
        self._complain(
            f"the theory is for the {len(self._listed)} listed frequencies smoothed into a density, at a bandwidth of "
            f"{density.bandwidth:.2g}; its ± is how much it varies between samples of that size"
        )
        return density

    @cached_property
    def _listed(self) -> Array:
        return listed_frequencies(self._run)


def _reduced(model: Model) -> tuple[float, float, float]:
    if model.friction == 0 or model.coupling <= 0:
        raise TheoryError("the theory needs friction and coupling above 0")
    return model.reduced_inertia, model.reduced_temperature, model.reduced_sigma


def _noiseless_r(branch: theory.Branch, sigma: float) -> float:
    """Return the largest r at which the branch crosses σ, or 0 if it does not."""
    beyond = np.flatnonzero(branch.sigma >= sigma)
    if not len(beyond):
        return 0.0
    pair = slice(beyond[-1], beyond[-1] + 2)
    return float(np.interp(sigma, branch.sigma[pair][::-1], branch.r[pair][::-1]))
