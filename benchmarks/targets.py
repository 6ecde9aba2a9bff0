"""Speed and memory against their targets. Nothing else may run meanwhile. Exits with 1 if a target is missed.

python benchmarks/targets.py [--rounds 11] [kernel] [ranks] [ensemble] [size] [overhead] [start]
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from statistics import median
from typing import Any, NamedTuple

from contest import DT, MODEL, baseline, command, median_ratio, print_table, run, stepping_cost, take_turns, work

from mpisync import load_settings
from mpisync.driver.plan import make_plan
from mpisync.machine.parallel import Team
from mpisync.simulation.system import System

KERNELS = {
    "symplectic4, double": ({}, 2.0, (500, 10**4, 10**6, 10**7)),
    "symplectic4, single": ({"precision": "single"}, 3.5, (10**4, 10**6)),
    "baoab, double": ({"scheme": "baoab"}, 4.0, (10**4, 10**6)),
}


class Figure(NamedTuple):
    measure: str
    value: float
    limit: float
    at_least: bool
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.value >= self.limit if self.at_least else self.value <= self.limit


def compare(
    measure: str, above: list[float], below: list[float], limit: float, at_least: bool, unit: str = "ns"
) -> Figure:
    return Figure(
        measure, median_ratio(above, below), limit, at_least, f"{median(above):.3g} / {median(below):.3g} {unit}"
    )


def kernel(rounds: int) -> Iterator[Figure]:
    for n in KERNELS["symplectic4, double"][2]:
        steps, entries = max(4 * 10**7 // n, 10), {name: entry for name, entry in KERNELS.items() if n in entry[2]}
        contestants: dict[str, Callable[[], float]] = {"C": lambda n=n, steps=steps: baseline(n, steps // 2)[0]}
        for name, (integrator, _, _) in entries.items():
            contestants[name] = partial(stepping_cost, work(n, steps, integrator=integrator))
        costs = take_turns(contestants, rounds)
        for name, (_, target, _) in entries.items():
            yield compare(f"C over {name}, N = {n:,}", costs["C"], costs[name], target, True)


def ranks(rounds: int) -> Iterator[Figure]:
    for n, target in ((10**4, 1.5), (10**6, 1.8)):
        costs = take_turns({count: partial(stepping_cost, work(n, 2 * 10**8 // n), count) for count in (1, 2)}, rounds)
        yield compare(f"one rank over two, N = {n:,}", costs[1], costs[2], target, True)


def ensemble(rounds: int) -> Iterator[Figure]:
    """Here everything counts, output included."""

    def whole_cost(settings: dict[str, Any], count: int) -> float:
        summary = run(settings, count)
        return 1e9 * summary["seconds"] / summary["rotor_steps"]

    many, one = work(100, 8000, run={"replicas": 1000}), work(10**5, 8000)
    runs = {"one": (one, 1), "many": (many, 1), "shared": (many, 2)}
    costs = take_turns({name: partial(whole_cost, *entry) for name, entry in runs.items()}, rounds)
    yield compare("1,000 replicas of 100 over one system of 100,000", costs["many"], costs["one"], 1.5, False)
    yield compare("those replicas, one rank over two", costs["many"], costs["shared"], 1.8, True)


def peak_bytes(settings: dict[str, Any]) -> int:
    process = subprocess.Popen(command(settings), stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(process.pid, 0)
    assert status == 0
    return 1024 * usage.ru_maxrss


def size(rounds: int) -> Iterator[Figure]:
    runs = {n: partial(stepping_cost, work(n, max(2 * 10**8 // n, 10))) for n in (10**6, 10**8)}
    costs = take_turns(runs, min(rounds, 3))
    yield compare("cost per rotor, N = 10⁸ over 10⁶", costs[10**8], costs[10**6], 1.25, False)
    for name, integrator, limit in (
        ("double", {}, 48),
        ("single", {"precision": "single"}, 28),
        ("baoab", {"scheme": "baoab"}, 48),
    ):
        *_, small, large = (peak_bytes(work(n, 1, integrator=integrator)) for n in (10, 10, 10**8))
        yield Figure(f"bytes per rotor at N = 10⁸, {name}", (large - small) / 1e8, limit, False)


def overhead(rounds: int) -> Iterator[Figure]:
    """Taking records, writing them, and one checkpoint in 600 s. Each is too small to see in a run's total time."""
    n = 10**6
    point = make_plan(load_settings({"seed": 1, "model": MODEL | {"n": n}, "run": {"time": 10**6}})).points[0]
    system, stride = System(point, range(1), Team()), point.schedule.record_stride
    system.arrays["omega"][:] = 1
    system.begin(0)

    def one_interval(record_stride: int) -> float:
        system.job["record_stride"], began = record_stride, time.perf_counter()
        system.advance(system.step + stride)
        return time.perf_counter() - began

    times = take_turns({"with": partial(one_interval, stride), "without": partial(one_interval, 2**40)}, 30 * rounds)
    taking = median_ratio(times["with"], times["without"]) - 1

    def outside_stepping(steps: int, checkpoint_seconds: float) -> tuple[float, float]:
        summary = run(work(n, steps, output={"checkpoint_seconds": checkpoint_seconds, "every": stride * DT}))
        return summary["seconds"] - summary["compute_seconds"], summary["compute_seconds"]

    (ends, _), (logged, seconds) = outside_stepping(10, 600), outside_stepping(3000, 600)
    often, its_seconds = outside_stepping(1000, 0.5)
    writing, saving = (logged - ends) / seconds, (often - ends) / (its_seconds / 0.5) / 600
    detail = f"{taking:.2%} taking, {writing:.2%} writing, {saving:.3%} checkpoints"
    yield Figure(
        "% added by default records and checkpoints, N = 10⁶", 100 * (taking + writing + saving), 2, False, detail
    )


def start(rounds: int) -> Iterator[Figure]:
    def wall_time(words: list[str]) -> float:
        began = time.perf_counter()
        subprocess.run(words, check=True, stdout=subprocess.DEVNULL)
        return time.perf_counter() - began

    run(work(100, 10))
    imports = [sys.executable, "-c", "import numba, h5py, mpi4py.MPI"]
    times = take_turns({"run": lambda: wall_time(command(work(100, 10))), "import": lambda: wall_time(imports)}, rounds)
    yield compare("a tiny run over importing numba, h5py and mpi4py", times["run"], times["import"], 2, False, "s")


def main() -> int:
    groups = {group.__name__: group for group in (kernel, ranks, ensemble, size, overhead, start)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=list(groups))
    parser.add_argument("--rounds", type=int, default=11)
    arguments = parser.parse_args()
    figures = [figure for name in arguments.groups for figure in groups[name](arguments.rounds)]
    rows = [
        [
            each.measure,
            f"{each.value:.3g}",
            f"{'≥' if each.at_least else '≤'} {each.limit:g}{'' if each.met else ', missed'}",
            each.detail,
        ]
        for each in figures
    ]
    print_table(["Measure", "Found", "Target", "Medians"], rows)
    return 0 if all(each.met for each in figures) else 1


if __name__ == "__main__":
    sys.exit(main())
