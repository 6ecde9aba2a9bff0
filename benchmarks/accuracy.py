"""The cost of an answer: the bias in a stationary ⟨r⟩ against the theory, and the time that a small one takes."""

import math
import os
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from contest import (
    Effort,
    Figure,
    RunFile,
    baseline,
    compare,
    median_ratio,
    print_table,
    result_path,
    run,
    run_here,
    stepping_cost,
    take_turns,
    work,
)
from scipy.optimize import brentq

import mpisync
from mpisync.driver.api import plan_run
from mpisync.plots.canvas import PALETTE, drawing, panels

Model = tuple[float, float, float]  # m, T and σ

N, BLOCKS, ALLOWED_BIAS = 100_000, 20, 0.001
SETTLE_TIME, MEASURED_STEPS = 400, 24_000
NEAR_TURNING_POINT = (20, 0.25, 0.18)
STEPS = {
    "paper": (0.4, 0.2, 0.1, 0.05),
    "gjf4": (2.0, 1.75, 1.6, 1.5, 1.25, 1.0),
    "symplectic4": (1.0, 0.625, 0.5),
    "baoab": (0.5, 0.25, 0.2),
}
SYNCHRONIZED = [(20, 0.25, sigma) for sigma in (0.05, 0.11, 0.15, 0.18)]
SYNCHRONIZED += [(10, 0.25, 0.2), (10, 0.35, 0.12), (1, 0.25, 0.25)]
FIGURE = Path("out/bench/work-precision.png")


class Bias(NamedTuple):
    scheme: str
    dt: float
    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:+.4f} ± {self.error:.4f}"

    def figure(self, measure: str) -> Figure:
        return Figure(measure, abs(self.value), ALLOWED_BIAS, False, f"{self}; {self.scheme} at dt = {self.dt:g}")


class Trial(NamedTuple):
    settings: RunFile
    settle: float  # the time that is left out of the mean


def stationary(model: Model, settle: float, measure: float, n: int = N, **integrator: Any) -> Trial:
    settings: RunFile = {"seed": 1, "model": dict(zip(("inertia", "temperature", "sigma"), model, strict=True), n=n)}
    settings |= {"frequencies": {"sampling": "quantile"}, "initial": {"state": "synchronized"}}
    return Trial(settings | {"integrator": integrator, "run": {"time": settle + measure}}, settle)


def biases(trials: Sequence[Trial]) -> Iterator[Bias]:
    """Nothing here is timed, so all cores take part."""
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        names = [f"bias-{index}" for index in range(len(trials))]
        summaries = pool.map(lambda trial, name: run(trial.settings, name=name), trials, names)
        for trial, name, _ in zip(trials, names, summaries, strict=True):
            result = mpisync.open_result(result_path(name))
            model, integrator = result.settings.model, result.settings.integrator
            exact = float(mpisync.theory.stationary_r(model.inertia, model.temperature, model.sigma))
            r = result.r[result.time > trial.settle].ravel()
            means = np.array([block.mean() for block in np.array_split(r, min(BLOCKS, len(r)))])
            yield Bias(integrator.scheme, integrator.dt, r.mean() - exact, means.std(ddof=1) / math.sqrt(len(means)))


def inertia(effort: Effort) -> Iterator[Figure]:
    """At default steps. Times are given in γ/K, which is 1/√m of the reduced unit."""

    def trial(m: float, settle: float, measure: float, n: int) -> Trial:
        unit, scheme = 1 / math.sqrt(m or 1), "exponential" if m else "heun"
        return stationary((m, 0.25, 0.3), settle * unit, measure * unit * effort.length, n, scheme=scheme)

    masses = (0.001, 0.01)
    runs = {m: partial(run_here, trial(m, 0, 400, 10**4).settings) for m in (0, *masses)}
    seconds = {m: [each.whole for each in timings] for m, timings in take_turns(runs, effort.rounds).items()}
    for m in masses:
        yield compare(f"a length of time at m = {m} over m = 0, N = 10,000", seconds[m], seconds[0], 3, unit="s")
    for m, bias in zip(masses, biases([trial(m, 40, 2000, N) for m in masses]), strict=True):
        yield bias.figure(f"bias at m = {m}, T = 0.25, σ = 0.3")


def answer(effort: Effort) -> Iterator[Figure]:
    """The C baseline has the bias of the scheme `paper`."""
    steps, full = effort.steps(MEASURED_STEPS * N, N), effort.length >= 1
    found: dict[str, list[Bias]] = {scheme: [] for scheme in (STEPS if full else ("paper", "gjf4"))}
    trials = [
        stationary(NEAR_TURNING_POINT, SETTLE_TIME, steps * dt, scheme=scheme, dt=dt)
        for scheme in found
        for dt in STEPS[scheme]
        if dt * steps > SETTLE_TIME  # or settling would be most of the work
    ]
    for bias in biases(trials):
        found[bias.scheme].append(bias)
        print(f"    bias of {bias.scheme} at dt = {bias.dt:g}: {bias}", flush=True)
    rows = [[bias.scheme, f"{bias.dt:g}", str(bias)] for series in found.values() for bias in series]
    print_table(["Scheme", "dt", "Bias in ⟨r⟩"], rows)

    timed = effort.steps(4e7, N)
    contestants = {scheme: partial(stepping_cost, work(N, timed, integrator={"scheme": scheme})) for scheme in found}
    costs = take_turns(contestants | {"paper": lambda: baseline(N, timed // 2)[0]}, effort.rounds)
    needed = first_order_step(found["paper"])
    for scheme in list(found)[1:]:
        dt, ratio = longest_good_step(found[scheme]), median_ratio(costs["paper"], costs[scheme])
        detail = f"{ratio:.3g} a step, at dt = {dt:g} against {needed:.3g}"
        limit = 300 if scheme == "gjf4" else None
        yield Figure(f"times sooner than C to r within 0.001, {scheme}", ratio * dt / needed, limit, True, detail)
    if full:
        draw(found, {scheme: median(each) for scheme, each in costs.items()})


def first_order_step(series: list[Bias]) -> float:
    """Where a fit of a dt + b dt² reaches the allowed bias. A single point gives only a."""
    dt, size = np.array([each.dt for each in series]), np.array([abs(each.value) for each in series])
    fitted = np.linalg.lstsq(np.c_[dt, dt**2][:, : len(series)], size, rcond=None)[0]
    return float(brentq(np.polynomial.Polynomial([-ALLOWED_BIAS, *fitted]), 0, dt.max()))


def longest_good_step(series: list[Bias]) -> float:
    """The longest that is within the allowed bias by two standard errors, and not because the bias changes sign."""
    bad = min((each.dt for each in series if abs(each.value) > ALLOWED_BIAS), default=np.inf)
    good = [each.dt for each in series if each.dt < bad and abs(each.value) + 2 * each.error < ALLOWED_BIAS]
    return max(good, default=0.0)


def draw(found: dict[str, list[Bias]], costs: dict[str, float]) -> None:
    FIGURE.parent.mkdir(parents=True, exist_ok=True)
    with drawing(FIGURE) as figure:
        (axes,) = panels(figure, 1)
        for (scheme, series), colour, marker in zip(found.items(), PALETTE, "osD^", strict=False):
            dt, size, error = np.transpose([(each.dt, abs(each.value), each.error) for each in series])
            seconds = costs[scheme] * 1e-9 * N * 1000 / dt
            name = "C, the paper's scheme" if scheme == "paper" else scheme
            steps = ", ".join(f"{step:g}" for step in sorted(dt, reverse=True))  # from left to right
            axes.errorbar(seconds, size, error, color=colour, marker=marker, label=f"{name}: dt = {steps}")
        axes.axhline(ALLOWED_BIAS, color="grey", linestyle=":")
        axes.set(xscale="log", yscale="log", ylim=(1e-5, 0.1), title="$m = 20$, $T = 0.25$, $σ = 0.18$")
        axes.set(xlabel="seconds for $t = 1000$ at $N = 10^5$", ylabel=r"error in stationary $\langle r \rangle$")
        axes.legend(loc="lower right")


def tolerance(effort: Effort) -> Iterator[Figure]:
    trials = [stationary(model, SETTLE_TIME, 10_000 * effort.length, tolerance=ALLOWED_BIAS) for model in SYNCHRONIZED]
    for (m, temperature, sigma), bias in zip(SYNCHRONIZED, biases(trials), strict=True):
        yield bias.figure(f"bias with tolerance 0.001 at m = {m}, T = {temperature}, σ = {sigma}")


def pilot(effort: Effort) -> Iterator[Figure]:
    """On a model that allows long steps, where the pilot's share is largest. All else before the first step counts."""

    def lasting(dt: float) -> RunFile:
        return stationary(SYNCHRONIZED[0], 0, 10 * math.ceil(steps * dt / 10), tolerance=ALLOWED_BIAS).settings

    steps = 60 * effort.length / (1e-9 * N * stepping_cost(work(N, effort.steps(1e8, N))))
    plan, _ = plan_run(mpisync.load_settings(lasting(1.0)), None)
    timing = run_here(lasting(plan.points[0].schedule.dt))
    added = timing.whole - timing.running
    detail = f"{added:.3g} / {timing.running:.3g} s"
    yield Figure("% that the pilot adds to a run", 100 * added / timing.running, 10, False, detail)
