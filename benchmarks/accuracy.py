"""Work against precision: the time that a stationary ⟨r⟩ costs, for each scheme and dt. Exits with 1 on a miss.

python benchmarks/accuracy.py FIGURE.png
"""

import sys
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import numpy as np
from contest import SCRATCH, baseline, median_ratio, print_table, run, stepping_cost, take_turns, work
from scipy.optimize import brentq

import mpisync
from mpisync.plots.canvas import PALETTE, drawing, panels

MODEL = {"n": 100_000, "inertia": 20, "temperature": 0.25, "sigma": 0.18}
SETTLE_TIME, MEASURED_STEPS, BLOCKS = 400, 24_000, 20
ALLOWED_BIAS, TARGET = 0.001, 100
STEPS = {
    ("paper", "double"): (0.4, 0.2, 0.1, 0.05),
    ("symplectic4", "double"): (1.25, 1.0, 0.8, 0.625, 0.5),
    ("baoab", "double"): (1.0, 0.8, 0.5, 0.4, 0.25, 0.2),
    ("symplectic4", "single"): (0.8,),
}


class Bias(NamedTuple):
    dt: float
    value: float
    error: float


def bias(scheme: str, precision: str, dt: float, exact: float) -> Bias:
    settings: dict[str, Any] = {"seed": 1, "model": MODEL, "frequencies": {"sampling": "quantile"}}
    settings |= {"initial": {"state": "synchronized"}, "run": {"time": SETTLE_TIME + MEASURED_STEPS * dt}}
    settings["output"] = {"every": 4 * dt}
    run(settings | {"integrator": {"scheme": scheme, "precision": precision, "dt": dt}})
    result = mpisync.open_result(Path(SCRATCH.name, "out.h5"))
    means = result.r[-MEASURED_STEPS // 4 :].reshape(BLOCKS, -1).mean(axis=1)
    return Bias(dt, means.mean() - exact, means.std(ddof=1) / np.sqrt(BLOCKS))


def first_order_step(biases: list[Bias]) -> float:
    """Where a fit of a dt + b dt² reaches the allowed bias."""
    dt, value, _ = np.transpose(biases)
    a, b = np.linalg.lstsq(np.c_[dt, dt**2], np.abs(value), rcond=None)[0]
    return float(brentq(lambda step: a * step + b * step**2 - ALLOWED_BIAS, 0, dt.max()))


def longest_good_step(biases: list[Bias]) -> float:
    """The longest that is within the allowed bias by two standard errors, and not because the bias changes sign."""
    bad = min((each.dt for each in biases if abs(each.value) > ALLOWED_BIAS), default=np.inf)
    good = [each.dt for each in biases if each.dt < bad and abs(each.value) + 2 * each.error < ALLOWED_BIAS]
    return max(good, default=0.0)


def main(figure_path: str) -> int:
    exact = float(mpisync.theory.stationary_r(MODEL["inertia"], MODEL["temperature"], MODEL["sigma"]))
    biases = {key: [bias(*key, dt, exact) for dt in steps] for key, steps in STEPS.items()}
    n = int(MODEL["n"])
    contestants: dict[Any, Any] = {"C": lambda: baseline(n, 200)[0]}
    contestants |= {
        key: partial(stepping_cost, work(n, 500, integrator={"scheme": key[0], "precision": key[1]})) for key in STEPS
    }
    costs = take_turns(contestants, 7)
    biases["C"] = biases["paper", "double"]  # the same scheme

    with drawing(figure_path) as figure:
        (axes,) = panels(figure, 1)
        for (key, series), colour, marker in zip(biases.items(), PALETTE, "osD^v", strict=False):
            dt, value, error = np.transpose(series)
            seconds = median(costs[key]) * 1e-9 * n * 1000 / dt
            label = "vectorised C, the paper's scheme" if key == "C" else ", ".join(key)
            axes.errorbar(seconds, np.abs(value), error, color=colour, marker=marker, label=label)
            for step, x, y in zip(dt, seconds, np.abs(value), strict=True):
                axes.annotate(f"{step:g}", (x, y), (4, 3), textcoords="offset points", fontsize="x-small", color=colour)
        axes.axhline(ALLOWED_BIAS, color="grey", linestyle=":")
        axes.set(xscale="log", yscale="log", ylim=(1e-5, 0.1), title="$m = 20$, $T = 0.25$, $σ = 0.18$; labels are dt")
        axes.set(xlabel="seconds for $t = 1000$ at $N = 10^5$", ylabel=r"error in stationary $\langle r \rangle$")
        axes.legend(loc="lower right")

    rows = [
        [", ".join(key), f"{each.dt:g}", f"{each.value:+.4f} ± {each.error:.4f}"]
        for key in STEPS
        for each in biases[key]
    ]
    print_table(["Scheme", "dt", "Bias in ⟨r⟩"], rows)
    needed = first_order_step(biases["C"])
    steps = {scheme: longest_good_step(biases[scheme, "double"]) for scheme in ("symplectic4", "baoab")}
    gains = {scheme: median_ratio(costs["C"], costs[scheme, "double"]) * dt / needed for scheme, dt in steps.items()}
    rows = [[scheme, f"{steps[scheme]:g}", f"{gain:.0f}"] for scheme, gain in gains.items()]
    print_table(["Scheme", "dt", f"Times as fast as C at dt = {needed:.2g}; the target is {TARGET}"], rows)
    return 0 if max(gains.values()) >= TARGET else 1


if __name__ == "__main__":
    sys.exit(main(sys.argv[1]))
