"""The cost of a step: against C, with other torques, for small systems and on two ranks."""

import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from statistics import harmonic_mean, median

import numpy as np
from contest import (
    SCRATCH,
    Effort,
    Figure,
    RunFile,
    baseline,
    compare,
    cost_of,
    median_ratio,
    on_one_core,
    run,
    run_here,
    stepping_cost,
    take_turns,
    wall_seconds,
    work,
)

from mpisync.kernels.library import cache_folder
from mpisync.kernels.target import target

AVX2 = "x86-64-v3"
SAME = 1.05  # equal costs, within the scatter of a median
WIDTHS = {128: ("128-bit vectors", None), 256: ("AVX2", 2.5), 512: ("AVX-512", 3.0)}
# The torque, its parameters, and the most that it may cost. The first is recognised, and runs as the built-in one.
TORQUES = {
    "the default torque, typed,": ("r*sin(psi - theta)", {}, 1.1),
    "a phase lag": ("r*sin(psi - theta - alpha)", {"alpha": 0.3}, 1.15),
    "two harmonics": ("r*sin(psi - theta) + k2*r2*sin(psi2 - 2*theta)", {"k2": 0.3}, 1.5),
}


def kernel(effort: Effort) -> Iterator[Figure]:
    bits = target().register_bits
    width, limit = WIDTHS[bits]
    for n in (10**4, 10**6):
        steps = effort.steps(5e7, n)
        contestants = {
            "C": partial(_baseline_cost, n, steps // 2),
            "default": partial(stepping_cost, work(n, steps)),
            "symplectic4": partial(stepping_cost, work(n, steps, integrator={"scheme": "symplectic4"})),
            "single": partial(stepping_cost, work(n, steps, integrator={"precision": "single"})),
        }
        if bits > 256:
            contestants["narrow C"] = partial(_baseline_cost, n, steps // 2, AVX2)
            contestants["narrow"] = partial(stepping_cost, work(n, steps), cpu=AVX2)
        with on_one_core():
            costs, size = take_turns(contestants, effort.close_rounds), f"N = {n:,}"
        yield compare(f"C over the default step, {width}, {size}", costs["C"], costs["default"], limit, True)
        if bits > 256:
            yield compare(f"C over the default step, AVX2, {size}", costs["narrow C"], costs["narrow"], 2.5, True)
        yield compare(f"C over the default step in single precision, {size}", costs["C"], costs["single"], 3.5, True)
        yield compare(f"C over symplectic4, {size}", costs["C"], costs["symplectic4"], 2, True)
        yield compare(f"the default step over symplectic4, {size}", costs["default"], costs["symplectic4"], SAME)


def _baseline_cost(n: int, steps: int, cpu: str | None = None) -> float:
    return baseline(n, steps, cpu)[0]


def torques(effort: Effort) -> Iterator[Figure]:
    for n in (10**4, 10**6):
        steps = effort.steps(4e7, n)
        runs = {"built in": work(n, steps)} | {name: _with_torque(name, n, steps) for name in TORQUES}
        costs = take_turns({name: partial(stepping_cost, each) for name, each in runs.items()}, effort.rounds)
        for name, (_, _, limit) in TORQUES.items():
            yield compare(f"{name} over the built-in one, N = {n:,}", costs[name], costs["built in"], limit)
    yield Figure("seconds to compile a new torque", _compiling_seconds(_with_torque("two harmonics", 100, 10)), 15)


def _with_torque(name: str, n: int, steps: int) -> RunFile:
    torque, parameters, _ = TORQUES[name]
    return work(n, steps, interaction={"torque": torque}) | ({"parameters": parameters} if parameters else {})


def _compiling_seconds(settings: RunFile) -> float:
    """A first run less a second, in a cache that holds only what the built-in torque needs."""
    with tempfile.TemporaryDirectory(dir=SCRATCH.name) as folder:
        for part in ("sampling", "stepping"):
            for path in cache_folder().glob(f"{part}-*.o"):
                Path(folder, path.name).symlink_to(path.absolute())
        first, second = (wall_seconds(partial(run, settings, MPISYNC_CACHE_DIR=folder)) for _ in range(2))
    return first - second


def replicas(effort: Effort) -> Iterator[Figure]:
    """The same work for each. The whole run adds planning, the first state, and writing the records and last state."""
    sizes, large = (2, 10, 100), 10**5
    runs = {n: work(n, effort.steps(5e7, 1000 * n), run={"replicas": 1000}) for n in sizes}
    runs[large] = work(large, effort.steps(5e7, large))
    timings = take_turns({n: partial(run_here, settings) for n, settings in runs.items()}, effort.close_rounds)
    for part, words in (("stepping", "stepping"), ("whole", "the whole run")):
        costs = {n: [1e9 * getattr(each, part) / each.rotor_steps for each in timings[n]] for n in runs}
        for n in sizes:
            yield compare(f"1,000 replicas of {n} over one system of {large:,}, {words}", costs[n], costs[large], 2)


def scan(effort: Effort) -> Iterator[Figure]:
    """The command from start to end. Start-up is all that one point takes."""
    one = work(100, 0, run={"time": 10}) | {"integrator": {}}
    many = one | {"scan": {"sigma": np.linspace(0.01, 0.3, 1000).tolist()}}
    runs = {"one": partial(wall_seconds, partial(run, one)), "many": partial(wall_seconds, partial(run, many))}
    seconds = take_turns(runs, min(effort.rounds, 5))
    beyond = median(np.subtract(seconds["many"], seconds["one"]))
    detail = f"{median(seconds['many']):.3g} − {median(seconds['one']):.3g} s"
    yield Figure("seconds beyond start-up for a scan of 1,000 points, N = 100, time 10", beyond, 1.5, False, detail)


def ranks(effort: Effort) -> Iterator[Figure]:
    """Cores share caches, power and often a host. What two independent processes gain is the most that ranks can."""
    for n, rounds in ((10**4, effort.close_rounds), (10**6, effort.rounds // 3)):
        if not rounds:
            continue
        gain, most, scaled = two_ranks(work(n, effort.steps(2.4e8, n)), rounds)
        measure = f"gain of two ranks, if two independent processes gain 2, N = {n:,}"
        detail = f"ranks gain {gain:.3g}, processes {most:.3g}"
        yield Figure(measure, scaled, 1.8, True, detail)


def two_ranks(settings: RunFile, rounds: int) -> tuple[float, float, float]:
    """What two ranks gain; what two independent processes do; and the first, if the second were 2."""
    contestants = {count: partial(stepping_cost, settings, count) for count in (1, 2)}
    costs = take_turns(contestants | {"pair": partial(_cost_side_by_side, settings)}, rounds)
    one, two, pair = costs.values()
    return median_ratio(one, two), 2 * median_ratio(one, pair), median_ratio(pair, two)


def _cost_side_by_side(settings: RunFile) -> float:
    with ThreadPoolExecutor(2) as pool:
        return harmonic_mean(pool.map(lambda name: cost_of(run(settings, name=name)), ("left", "right")))
