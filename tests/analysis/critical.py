"""Results whose r obeys finite-size scaling exactly, with known exponents, and the calibration of their analysis.

At the distance t from the critical value, r L^{β/ν} is the modulus of correlated Gaussian noise in the plane about a
mean that depends only on t L^{1/ν}. To print how often the errors hold the truth in 60 trials, run
`python -m analysis.critical 60` in tests/.
"""

import sys
import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from analysis.synthetic import coverage, planar_noise, write_result

from mpisync import analysis
from mpisync.analysis.runs import Run, collect

CRITICAL, NU, BETA_OVER_NU = 0.4, 0.8, 0.4
TRUTH = {"critical_value": CRITICAL, "nu": NU, "beta_over_nu": BETA_OVER_NU, "gamma_over_nu": 3 - 2 * BETA_OVER_NU}
SIDES = (8, 12, 18)
VALUES = tuple(np.linspace(0.363, 0.443, 9).round(4).tolist())
HEIGHT = 1.7  # This is the mean at the critical value, in units of the noise.


def critical_mean(side, value):
    """Return a mean that vanishes on the hot side, and grows as a power on the cold side."""
    return HEIGHT * np.log2(1 + np.exp((CRITICAL - value) * side ** (1 / NU) * 2.5)) ** 0.7


def binder_of(mean):
    return 1 - (mean**4 + 4 * mean**2 + 2) / (3 * (mean**2 + 1) ** 2)


def scaling_r(rng, side, value, frames=4000, replicas=4, memory=3, mean=critical_mean):
    return 0.3 * side**-BETA_OVER_NU * np.abs(mean(side, value) + planar_noise(rng, frames, replicas, memory))


def write_point(path, r, side, value, seed, dimensions=3, **changes):
    model = {
        "lattice__shape": [side] * dimensions,
        "model__n": side**dimensions,
        "model__inertia": 1,
        "model__sigma": 0,
    }
    return write_result(path, {"r": r}, seed=seed, model__temperature=value, **model | changes)


@dataclass(frozen=True, eq=False)
class Invented(Run):
    """A run whose r is held in memory, because writing a file for each point of each trial would be slow."""

    r: np.ndarray | None = None

    def read(self, name, rows=None, replicas=slice(None)):
        return self.r[rows or slice(None), replicas]

    def stationary_window(self, discard, default_share):
        return range(int(len(self.r) * default_share), len(self.r)), np.arange(self.r.shape[1])

    @property
    def time(self):
        return np.arange(len(self.r), dtype=float)


@cache
def _folder():
    return tempfile.TemporaryDirectory()


@cache
def _point(side, value, shape, changes):
    seed = _point.cache_info().currsize
    path = write_point(Path(_folder().name, f"{seed}.h5"), np.zeros(shape), side, value, seed, **dict(changes))
    return collect(path)[0].point


def invented(seed, make=scaling_r, sides=SIDES, values=VALUES, changes=(), **options):
    """Return a run for each size and value, with the r that `make` gives."""
    rng = np.random.default_rng(seed)
    series = {(side, value): make(rng, side, value, **options) for side in sides for value in values}
    return [Invented(_point(*key, r.shape, changes), False, False, r=r) for key, r in series.items()]


def disordered_r(rng, side, value, frames=400, replicas=32):
    """Give each replica a critical value of its own, which is the same at all values, as frozen frequencies do."""
    shifts = np.random.default_rng([side, rng.bit_generator.seed_seq.entropy]).standard_normal(replicas)
    return scaling_r(rng, side, value + 0.15 * side ** (-1 / NU) * shifts, frames, replicas)


CASES = {
    "4 replicas of 1,000 correlation times": {},
    "1 replica of 400": {"replicas": 1, "frames": 1600},
    "32 replicas of 30": {"replicas": 32, "frames": 400, "memory": 10},
    "4 sizes at 5 values": {"sides": (6, 8, 12, 18), "values": VALUES[::2]},
    "32 replicas with frozen disorder": {"make": disordered_r, "changes": (("model__sigma", 0.1),)},
}


def trials(count, **options):
    """Analyse `count` independent sets. Return their verdicts, and each estimate's misses and errors."""
    verdicts, found = Counter(), {name: [] for name in (*TRUTH, "crossing", "cumulant")}
    for seed in range(count):
        with warnings.catch_warnings(action="ignore"):
            tables = analysis.scaling(invented(seed, **options)).tables
        (row,) = tables["transition"]
        verdicts[row["verdict"]] += 1
        for name, truth in TRUTH.items():
            found[name] += [(row[name] - truth, row[f"{name}_error"])] if row[name] is not None else []
        found["crossing"] += [
            (row["value"] - CRITICAL, row["value_error"]) for row in tables["crossings"] if row["value"]
        ]
        found["cumulant"] += [
            (row["binder"] - binder_of(critical_mean(row["size"], row["value"])), row["binder_error"])
            for row in tables["cumulants"]
            if row["binder_error"] and "make" not in options
        ]
    return verdicts, found


if __name__ == "__main__":
    for case, options in CASES.items():
        verdicts, found = trials(int(sys.argv[1]), **options)
        print(f"{case}: {dict(verdicts)}")
        for name, each in found.items():
            if each:
                misses, errors = np.transpose(each)
                print(
                    f"    {name:15} {len(each):5} given, {coverage(each, 0):4.0%} within one error, "
                    f"{coverage(each, 0, 3):6.1%} within three, mean miss {np.mean(misses / errors):+.2f} errors, "
                    f"median error {np.median(errors):.2g}",
                    flush=True,
                )
