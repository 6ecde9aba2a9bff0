"""What a run costs besides its steps: start-up, records, checkpoints and memory."""

import subprocess
import sys
from collections.abc import Iterator
from functools import partial

from contest import (
    DT,
    MODEL,
    Effort,
    Figure,
    RunFile,
    compare,
    cost_of,
    median_ratio,
    peak_and_summary,
    run,
    run_here,
    stepping_cost,
    take_turns,
    wall_seconds,
    work,
)

from mpisync import load_settings
from mpisync.driver.plan import make_plan
from mpisync.machine.parallel import Team
from mpisync.simulation.filling import fill_initial_state
from mpisync.simulation.system import System


def start(effort: Effort) -> Iterator[Figure]:
    tasks = {"run": partial(run, work(100, 10))}
    tasks["import"] = partial(subprocess.run, [sys.executable, "-c", "import numba, h5py, mpi4py.MPI"], check=True)
    tasks["run"]()
    times = take_turns({name: partial(wall_seconds, task) for name, task in tasks.items()}, min(effort.rounds, 5))
    yield compare("a tiny run over importing numba, h5py and mpi4py", times["run"], times["import"], 2, unit="s")


def overhead(effort: Effort) -> Iterator[Figure]:
    """Taking records, writing them, and one checkpoint in 600 s. Each is too small to see in a run's total time."""
    n = 10**6
    point = make_plan(load_settings({"seed": 1, "model": MODEL | {"n": n}, "run": {"time": 10**6}})).points[0]
    system, stride = System(point, range(1), Team()), point.schedule.record_stride
    fill_initial_state(system, {})
    system.begin(0)

    def one_interval(record_stride: int) -> float:
        system.job["record_stride"] = record_stride
        return wall_seconds(partial(system.advance, system.step + stride))

    intervals = {"with": partial(one_interval, stride), "without": partial(one_interval, 2**40)}
    times = take_turns(intervals, effort.steps(1e9, n * stride))
    taking = median_ratio(times["with"], times["without"]) - 1

    def outside_stepping(steps: int, checkpoint_seconds: float) -> tuple[float, float]:
        timing = run_here(work(n, steps, output={"checkpoint_seconds": checkpoint_seconds, "every": stride * DT}))
        return timing.running - timing.stepping, timing.stepping

    (ends, _), (logged, seconds) = outside_stepping(10, 600), outside_stepping(effort.steps(1.5e9, n), 600)
    often, its_seconds = outside_stepping(effort.steps(6e8, n), 0.5)
    writing, saving = (logged - ends) / seconds, (often - ends) / (its_seconds / 0.5) / 600
    detail = f"{taking:.2%} taking, {writing:.2%} writing, {saving:.3%} checkpoints"
    measure = f"% added by default records and checkpoints, N = {n:,}"
    yield Figure(measure, 100 * (taking + writing + saving), 2, False, detail)


def size(effort: Effort) -> Iterator[Figure]:
    """Memory is the peak resident size beyond that of a tiny run."""
    n, usual = round(10**8 * min(effort.length, 1)), work(10**6, effort.steps(2e8, 10**6))
    for precision, limit in (("double", 48), ("single", 28)):
        tiny, huge = (work(count, 6, integrator={"precision": precision}) for count in (10, n))
        run(tiny)  # any compiling is done here
        small, _ = _peak_and_cost(tiny)
        before, (large, cost), after = stepping_cost(usual), _peak_and_cost(huge), stepping_cost(usual)
        yield Figure(f"bytes per rotor at N = {n:,}, {precision}", (large - small) / n, limit)
        if precision == "double":
            yield compare(f"cost per rotor, N = {n:,} over 1,000,000", [cost] * 2, [before, after], 1.25)


def _peak_and_cost(settings: RunFile) -> tuple[int, float]:
    peak, summary = peak_and_summary(settings)
    return peak, cost_of(summary)
