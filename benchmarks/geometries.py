"""Lattices and networks against their targets. Nothing else may run meanwhile. Exits with 1 on a miss."""

import math
import subprocess
import sys
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import scipy.fft
import scipy.sparse
from contest import (
    HERE,
    MODEL,
    SCRATCH,
    Effort,
    Figure,
    RunFile,
    compare,
    compiled,
    main,
    peak_and_summary,
    run,
    stepping_cost,
    take_turns,
    wall_seconds,
)
from stepping import two_ranks

DT, DEGREE = 0.125, 10  # as in network.c
LINES_AT_ONCE = 10**6
BRIAN = Path(sys.prefix, "brian/bin/python")


def work(steps: int, **geometry: RunFile) -> RunFile:
    settings = {"seed": 1, "model": MODEL, "integrator": {"dt": DT}, "run": {"time": steps * DT}}
    return settings | {"initial": {"state": "synchronized"}} | geometry


def plane(n: int, **keys: str) -> RunFile:
    return {"shape": [math.isqrt(n)] * 2, **keys}


def random_graph(n: int) -> scipy.sparse.csr_array:
    sources = np.random.default_rng(1).integers(n, size=n * DEGREE)
    return scipy.sparse.csr_array((np.full(n * DEGREE, 1 / DEGREE), sources, DEGREE * np.arange(n + 1)), shape=(n, n))


def _baseline_cost(n: int, steps: int, kind: str) -> float:
    return float(subprocess.check_output([compiled("network.c"), str(n), str(steps), kind]).split()[0])


def _brian(graph: scipy.sparse.csr_array, steps: int) -> Callable[[], float]:
    """Each call gives the ns per rotor of a step of Euler's scheme, which takes the torque once."""
    folder, entries, n = Path(SCRATCH.name, "brian"), graph.tocoo(), graph.shape[0]
    folder.mkdir()
    lines = {"source": entries.col, "target": entries.row, "weight": entries.data}
    np.savez(folder / "network.npz", n=n, steps=steps, dt=DT, **lines, **MODEL)
    subprocess.run([BRIAN, HERE / "brian.py", folder], check=True)

    def cost() -> float:
        subprocess.run([folder / "main"], cwd=folder, check=True, capture_output=True)
        return 1e9 * float((folder / "results/last_run_info.txt").read_text().split()[0]) / (n * steps)

    return cost


def sparse(effort: Effort) -> Iterator[Figure]:
    for n in (10**4, 10**6):
        graph, steps = random_graph(n), max(round(1e7 * effort.length / n), 2)
        for kind, geometry, limit in (
            ("random", {"network": {"graph": graph}}, 1.5),
            ("square", {"lattice": plane(n)}, 2),
        ):
            contestants = {"C": partial(_baseline_cost, n, steps, kind)}
            contestants["ours"] = partial(stepping_cost, work(steps, **geometry))
            if kind == "random" and n == 10**4 and effort.length >= 1 and BRIAN.exists():
                contestants["Brian2"] = _brian(graph, steps)
            costs = take_turns(contestants, effort.rounds if n == 10**4 else (effort.rounds + 1) // 2)
            yield compare(f"C over mpisync, {kind}, N = {n:,}", costs["C"], costs["ours"], limit, True)
            if "Brian2" in costs:
                quarter = [cost / 4 for cost in costs["ours"]]
                yield compare(f"Brian2 over mpisync for each torque, {kind}, N = {n:,}", costs["Brian2"], quarter)


def long_range(effort: Effort) -> Iterator[Figure]:
    """A field costs a quarter of what a step takes beyond the mean field's."""
    for shape in ([2**14], [2**20], [1024, 1024]):
        n = math.prod(shape)
        steps = max(round(4e6 * effort.length / n), 2)
        contestants = {
            "lattice": partial(stepping_cost, work(steps, lattice={"shape": shape, "weight": "d**-0.5"})),
            "mean field": partial(stepping_cost, work(steps, model=MODEL | {"n": n})),
            "SciPy": partial(_there_and_back, shape, 4 * steps),
        }
        costs = take_turns(contestants, (effort.rounds + 1) // 2)
        field = list(np.subtract(costs["lattice"], costs["mean field"]) / 4)
        sides = " × ".join(f"{side:,}" for side in shape)
        yield compare(f"a long-range field over SciPy's FFT there and back, {sides}", field, costs["SciPy"], 1.3)


def _there_and_back(shape: list[int], times: int) -> float:
    values = np.exp(1j * np.random.default_rng(1).uniform(-math.pi, math.pi, shape))

    def transform() -> None:
        for _ in range(times):
            scipy.fft.ifftn(scipy.fft.fftn(values), overwrite_x=True)

    return 1e9 * wall_seconds(transform) / times / values.size


def ranks(effort: Effort) -> Iterator[Figure]:
    gain, most, _ = two_ranks(work(effort.steps(1e8, 10**6), lattice=plane(10**6)), (effort.rounds + 1) // 2)
    yield Figure("gain of two ranks on a plane of 1,000,000 sites", gain, 1.7, True, f"processes gain {most:.3g}")


def size(effort: Effort) -> Iterator[Figure]:
    """Memory is the peak resident size beyond that of a tiny run."""
    n = math.isqrt(round(10**8 * min(effort.length, 1))) ** 2
    tiny = work(2, lattice=plane(100))
    run(tiny)  # any compiling is done here
    small, large = (peak_and_summary(settings)[0] for settings in (tiny, work(2, lattice=plane(n))))
    yield Figure(f"bytes per site on a plane of {n:,}", (large - small) / n, 48)
    yield _reading(round(10**7 * effort.length), 30)


def largest(effort: Effort) -> Iterator[Figure]:
    """Needs 12 GB of memory."""
    yield (smaller := _reading(round(10**7 * effort.length), 30))
    yield (larger := _reading(round(10**8 * effort.length), 300))
    yield Figure("time for ten times the edges", larger.value / smaller.value)


def _reading(edges: int, limit: float) -> Figure:
    tiny = work(2, network={"file": _edge_list(100)})
    run(tiny)
    small, _ = peak_and_summary(tiny)
    settings = work(2, network={"file": _edge_list(edges), "normalize": "degree"})
    peak, summary = peak_and_summary(settings)
    detail = f"{(peak - small) / edges:.0f} bytes an edge"
    return Figure(f"seconds to read {edges:,} edges and take two steps", summary["wall_seconds"], limit, False, detail)


def _edge_list(edges: int) -> str:
    path, random = Path(SCRATCH.name, "edges.txt"), np.random.default_rng(1)
    with path.open("w") as file:
        for start in range(0, edges, LINES_AT_ONCE):
            ends = random.integers(edges // DEGREE, size=(2, min(LINES_AT_ONCE, edges - start))).tolist()
            file.write("".join(map("{} {}\n".format, *ends)))
    return str(path)


if __name__ == "__main__":
    groups = {group.__name__: group for group in (sparse, long_range, ranks, size)}
    sys.exit(main(groups, __doc__, on_request={"largest": largest}))
