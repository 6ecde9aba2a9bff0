"""What the benchmarks share: contestants that take turns, the C baseline, runs of mpisync, and the report."""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import tomli_w

from mpisync.driver.api import execute
from mpisync.driver.request import Request
from mpisync.errors import MpisyncWarning
from mpisync.machine.parallel import Team

Key = TypeVar("Key")
RunFile = dict[str, Any]

HERE = Path(__file__).parent
FLAGS = ["-O3", "-mtune=generic", "-mprefer-vector-width=512", "-ffast-math"]
# The work that vectorised.c does.
MODEL = {"inertia": 20, "temperature": 0.25, "sigma": 0.11}
DT = 0.1
SCRATCH = tempfile.TemporaryDirectory(prefix="mpisync-benchmarks-")
SUMMARY = "MPISYNC_BENCH_SUMMARY"  # a variable that may name a file, to which every table is added
# A child's peak starts from its parent's size, so the parent must be small.
PEAK = """import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
print(1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"""


class Effort(NamedTuple):
    rounds: int
    length: float  # of each run, as a share of the full one

    @property
    def close_rounds(self) -> int:
        """For a figure that lies within its scatter of the target. A quick run judges none."""
        return 2 * self.rounds + 1 if self.length >= 1 else self.rounds

    def steps(self, rotor_steps: float, n: int) -> int:
        return max(round(self.length * rotor_steps / n), 10)


FULL, QUICK = Effort(9, 1.0), Effort(3, 0.125)


class Figure(NamedTuple):
    measure: str
    value: float
    limit: float | None = None
    at_least: bool = False
    detail: str = ""

    @property
    def met(self) -> bool:
        return self.limit is None or (self.value >= self.limit if self.at_least else self.value <= self.limit)

    def cells(self) -> list[str]:
        target = "" if self.limit is None else f"{'≥' if self.at_least else '≤'} {self.limit:g}"
        return [self.measure, f"{self.value:.3g}", target + ("" if self.met else ", missed"), self.detail]


Group = Callable[[Effort], Iterable[Figure]]


def take_turns(contestants: Mapping[Key, Callable[[], Any]], rounds: int) -> dict[Key, list[Any]]:
    """Each contestant's figure in every round. The order reverses, so that a drift in the machine favours none."""
    figures: dict[Key, list[Any]] = {name: [] for name in contestants}
    for turn in range(rounds):
        for name in list(contestants)[:: -1 if turn % 2 else 1]:
            figures[name].append(contestants[name]())
    return figures


@contextmanager
def on_one_core() -> Iterator[None]:
    """With all that it starts. Cores differ in speed from moment to moment, so contestants must have the same one."""
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, allowed)


def median_ratio(above: list[float], below: list[float]) -> float:
    return statistics.median(one / other for one, other in zip(above, below, strict=True))


def compare(
    measure: str,
    above: list[float],
    below: list[float],
    limit: float | None = None,
    at_least: bool = False,
    unit: str = "ns",
) -> Figure:
    detail = f"{statistics.median(above):.3g} / {statistics.median(below):.3g} {unit}"
    return Figure(measure, median_ratio(above, below), limit, at_least, detail)


@cache
def compiled(source: str, cpu: str | None = None) -> Path:
    """For `cpu`, or else for the processor that mpisync compiles for."""
    cpu = cpu or os.environ.get("MPISYNC_CPU") or "native"
    program = Path(SCRATCH.name, f"{Path(source).stem}-{cpu}")
    subprocess.run(["gcc", f"-march={cpu}", *FLAGS, HERE / source, "-lm", "-o", program], check=True)
    return program


def baseline(n: int, steps: int, cpu: str | None = None) -> tuple[float, float]:
    """Nanoseconds per rotor and step, and the final r."""
    cost, r = subprocess.check_output([compiled("vectorised.c", cpu), str(n), str(steps)]).split()
    return float(cost), float(r)


def work(n: int, steps: int, **sections: dict[str, Any]) -> RunFile:
    """The baseline's run, with r and the other observables recorded at the default interval, which it does not do."""
    settings: RunFile = {"model": MODEL | {"n": n}, "integrator": {"dt": DT}, "run": {"time": steps * DT}}
    settings["initial"] = {"state": "synchronized"}
    return {"seed": 1} | settings | {name: settings.get(name, {}) | keys for name, keys in sections.items()}


def result_path(name: str = "out") -> Path:
    return Path(SCRATCH.name, f"{name}.h5")


def command(settings: RunFile, ranks: int | None = None, name: str = "out") -> list[str]:
    """Runs that overlap need different names."""
    file, output = Path(SCRATCH.name, f"{name}.toml"), result_path(name)
    file.write_text(tomli_w.dumps(settings))
    output.unlink(missing_ok=True)
    launcher = shutil.which("mpirun", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    start = [str(launcher), "-n", str(ranks)] if ranks else []
    return [*start, sys.executable, "-m", "mpisync", "run", str(file), "-o", str(output), "--json", "--progress=none"]


def run(settings: RunFile, ranks: int | None = None, name: str = "out", **variables: str) -> dict[str, Any]:
    """The command's summary. Its warnings are shown only if it fails, since some steps are too long on purpose."""
    done = subprocess.run(command(settings, ranks, name), capture_output=True, text=True, env=os.environ | variables)
    if done.returncode:
        raise RuntimeError(f"mpisync ended with status {done.returncode}: {done.stderr}")
    return json.loads(done.stdout)


def peak_and_summary(settings: RunFile) -> tuple[int, dict[str, Any]]:
    """The peak resident size in bytes. The summary also has the command's `wall_seconds`."""
    began = time.perf_counter()
    summary, peak = subprocess.check_output([sys.executable, "-c", PEAK, *command(settings)]).splitlines()
    seconds = time.perf_counter() - began
    result_path().unlink()
    return int(peak), json.loads(summary) | {"wall_seconds": seconds}


def wall_seconds(task: Callable[[], object]) -> float:
    began = time.perf_counter()
    task()
    return time.perf_counter() - began


class Timing(NamedTuple):
    rotor_steps: int
    stepping: float  # seconds, as are the next
    running: float  # also making the first state, and all output
    whole: float  # also planning, and creating the result


def run_here(settings: RunFile) -> Timing:
    """In this process, so that contestants follow each other without a start-up in between."""
    result_path().unlink(missing_ok=True)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", MpisyncWarning)
        began = time.perf_counter()
        _, account = execute(Request(settings, result_path()), Team())
    stepping = account.compute_seconds + account.reduce_seconds
    return Timing(account.done - account.skipped, stepping, account.seconds, time.perf_counter() - began)


def cost_of(summary: dict[str, Any]) -> float:
    return 1e9 * (summary["compute_seconds"] + summary["reduction_seconds"]) / summary["rotor_steps"]


def stepping_cost(settings: RunFile, ranks: int | None = None, cpu: str | None = None) -> float:
    """Nanoseconds per rotor and step. As in the baseline, making the first state and writing the last are not timed."""
    if ranks or cpu:
        return cost_of(run(settings, ranks, **({"MPISYNC_CPU": cpu} if cpu else {})))
    timing = run_here(settings)
    return 1e9 * timing.stepping / timing.rotor_steps


def print_table(header: list[str], rows: list[list[str]]) -> None:
    text = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    print(f"\n{text}", flush=True)
    if summary := os.environ.get(SUMMARY):
        with open(summary, "a", encoding="utf-8") as file:
            print(text, file=file)


def main(
    groups: Mapping[str, Group], description: str | None = None, on_request: Mapping[str, Group] | None = None
) -> int:
    """Print each figure once it is known, and a table at the end. Returns 1 if a full run misses a target."""
    usual_names, groups = list(groups), {**groups, **(on_request or {})}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "groups", nargs="*", metavar="GROUP", help=f"any of {', '.join(groups)}; by default {', '.join(usual_names)}"
    )
    parser.add_argument("--quick", action="store_true", help="few and short runs, too rough to judge a target by")
    parser.add_argument("--rounds", type=int, help="turns of each contestant")
    parser.add_argument("--length", type=float, help="of each run, as a share of the full one")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(groups):
        parser.error(f"no group {', '.join(sorted(unknown))}; choose from {', '.join(groups)}")
    usual = QUICK if arguments.quick else FULL
    effort = Effort(arguments.rounds or usual.rounds, arguments.length or usual.length)
    figures, began = [], time.monotonic()
    try:
        for name in arguments.groups or usual_names:
            print(f"{name}, from {time.monotonic() - began:.0f} s", flush=True)
            for figure in groups[name](effort):
                figures.append(figure)
                measure, value, *notes = figure.cells()
                print(f"    {measure}: {'   '.join(filter(None, [value, *notes]))}", flush=True)
    finally:  # what was measured before an interruption still counts
        print_table(["Measure", "Found", "Target", "Detail"], [figure.cells() for figure in figures])
    return int(effort.length >= 1 and not all(figure.met for figure in figures))
