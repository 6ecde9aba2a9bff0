"""What the benchmarks share: contestants that take turns, the C baseline, and mpisync as users run it."""

import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable, Mapping
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import tomli_w

Key = TypeVar("Key")

HERE = Path(__file__).parent
FLAGS = ["-O3", "-march=native", "-mtune=generic", "-mprefer-vector-width=512", "-ffast-math"]
# The work that vectorised.c does.
MODEL = {"inertia": 20, "temperature": 0.25, "sigma": 0.11}
DT = 0.1
SCRATCH = tempfile.TemporaryDirectory(prefix="mpisync-benchmarks-")


def take_turns(contestants: Mapping[Key, Callable[[], float]], rounds: int) -> dict[Key, list[float]]:
    """Each contestant's figure in every round. The order reverses, so that a drift in the machine favours none."""
    figures: dict[Key, list[float]] = {name: [] for name in contestants}
    for turn in range(rounds):
        for name in list(contestants)[:: -1 if turn % 2 else 1]:
            figures[name].append(contestants[name]())
    return figures


def median_ratio(above: list[float], below: list[float]) -> float:
    return statistics.median(one / other for one, other in zip(above, below, strict=True))


@cache
def compiled(source: str) -> Path:
    program = Path(SCRATCH.name, Path(source).stem)
    subprocess.run(["gcc", *FLAGS, HERE / source, "-lm", "-o", program], check=True)
    return program


def baseline(n: int, steps: int) -> tuple[float, float]:
    """Nanoseconds per rotor and step, and the final r."""
    cost, r = subprocess.check_output([compiled("vectorised.c"), str(n), str(steps)]).split()
    return float(cost), float(r)


def work(n: int, steps: int, **sections: dict[str, Any]) -> dict[str, Any]:
    """The baseline's run, with r and the other observables recorded at the default interval, which it does not do."""
    settings: dict[str, Any] = {"model": MODEL | {"n": n}, "integrator": {"dt": DT}, "run": {"time": steps * DT}}
    settings["initial"] = {"state": "synchronized"}
    return {"seed": 1} | settings | {name: settings.get(name, {}) | keys for name, keys in sections.items()}


def command(settings: dict[str, Any], ranks: int | None = None) -> list[str]:
    file, output = Path(SCRATCH.name, "run.toml"), Path(SCRATCH.name, "out.h5")
    file.write_text(tomli_w.dumps(settings))
    output.unlink(missing_ok=True)
    launcher = shutil.which("mpirun", path=os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]))
    start = [str(launcher), "-n", str(ranks)] if ranks else []
    return [*start, sys.executable, "-m", "mpisync", "run", str(file), "-o", str(output), "--json", "--progress=none"]


def run(settings: dict[str, Any], ranks: int | None = None) -> dict[str, Any]:
    return json.loads(subprocess.check_output(command(settings, ranks)))


def stepping_cost(settings: dict[str, Any], ranks: int | None = None) -> float:
    """Nanoseconds per rotor and step. As in the baseline, making the first state and writing the last are not timed."""
    summary = run(settings, ranks)
    return 1e9 * (summary["compute_seconds"] + summary["reduction_seconds"]) / summary["rotor_steps"]


def print_table(header: list[str], rows: list[list[str]]) -> None:
    print("\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]), end="\n\n", flush=True)
