"""The cost of lattices and networks: a step, observables, long range, two ranks, memory, and reading an edge list."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.fft
import scipy.sparse
from comparison import Comparison, Contest
from footprint import command_seconds
from ratios import Cost, Ratio
from stepping import SIZES, two_ranks
from versions import SCRATCH, RunFile, on_one_core, wall_seconds
from workloads import MODEL, added_bytes, run_c, stepping_ns

DT, DEGREE = 0.125, 10  # as in network.c
FIELDS_PER_STEP = 4
LINES_AT_ONCE = 10**6
LONG_RANGE_SHAPES = {"a ring of 2¹⁴": [2**14], "a ring of 2²⁰": [2**20], "a plane of 2²⁰": [1024, 1024]}
OBSERVABLES_LIMIT = 1.2
OBSERVED_LATTICES = {
    "a plane of 16²": ([16, 16], ["vortices", "helicity"]),
    "a plane of 10⁴": ([100, 100], ["vortices", "helicity"]),
    "a plane of 10⁶": ([1000, 1000], ["vortices", "helicity"]),
    "a ring of 10⁶": ([10**6], ["winding", "helicity"]),
    "a cube of 10⁶": ([100, 100, 100], ["helicity"]),
}


def coupled(steps: int, **geometry: RunFile) -> RunFile:
    """Return the run of network.c, on the given lattice or network."""
    settings = {"seed": 1, "model": MODEL, "integrator": {"dt": DT}, "run": {"time": steps * DT}}
    return settings | {"initial": {"state": "synchronized"}} | geometry


def plane(n: int) -> RunFile:
    return {"shape": [math.isqrt(n)] * 2}


def random_graph(n: int) -> scipy.sparse.csr_array:
    sources = np.random.default_rng(1).integers(n, size=n * DEGREE)
    return scipy.sparse.csr_array((np.full(n * DEGREE, 1 / DEGREE), sources, DEGREE * np.arange(n + 1)), shape=(n, n))


def sparse(bench: Comparison) -> Iterator[Contest]:
    for size, n in SIZES.items():
        steps = bench.steps(5e6, n, fewest=2)
        for name, kind, geometry in (
            ("a random graph", "random", {"network": {"graph": random_graph(n)}}),
            ("a plane", "square", {"lattice": plane(n)}),
        ):
            costs = bench.run_costs(stepping_ns, "ns", coupled(steps, **geometry))
            c = Cost(partial(_c_ns, n, steps // 2, kind), "ns")
            ratios = [Ratio(f"C over mpisync on {name}, {size}", c, costs.present)]
            yield Contest([*ratios, costs.guard(f"a step on {name}, {size}")], rounds=5 if n < 10**6 else 3)


def _c_ns(n: int, steps: int, kind: str) -> float:
    return run_c("network.c", n, steps, kind)[0]


def observables(bench: Comparison) -> Iterator[Contest]:
    """Compare runs that record every ten steps with one that records nothing between its start and its end."""
    for name, (shape, names) in OBSERVED_LATTICES.items():
        for case, inertia in {"with inertia": MODEL["inertia"], "without inertia": 0}.items():
            steps = 20 * bench.steps(1e6, math.prod(shape), fewest=2)
            plain = coupled(steps, lattice={"shape": shape}, model=MODEL | {"inertia": inertia})
            outputs = [{"every": 10 * DT, "observables": each} for each in (names, ["structure_factor"])]
            bonds, waves, bare = (
                bench.present_cost(stepping_ns, "ns", plain | {"output": output})
                for output in (*outputs, {"every": steps * DT})
            )
            ratios = [Ratio(f"{' and '.join(names)} over no records, {name} {case}", bonds, bare, OBSERVABLES_LIMIT)]
            yield Contest([*ratios, Ratio(f"the structure factor over no records, {name} {case}", waves, bare)], 5)


def long_range(bench: Comparison) -> Iterator[Contest]:
    for name, shape in LONG_RANGE_SHAPES.items():
        steps = bench.steps(2e6, math.prod(shape), fewest=2)
        costs = bench.run_costs(stepping_ns, "ns", coupled(steps, lattice={"shape": shape, "weight": "d**-0.5"}))
        transforms = Cost(partial(_transforms_ns, shape, steps), "ns")
        ratios = [costs.guard(f"a long-range step on {name}")]
        yield Contest([*ratios, Ratio(f"a long-range step over SciPy's FFTs, {name}", costs.present, transforms)], 3)


@on_one_core()
def _transforms_ns(shape: list[int], steps: int) -> float:
    """Time what a step needs of SciPy alone: one transform there and one back for each of its fields."""
    values = np.exp(1j * np.random.default_rng(1).uniform(-math.pi, math.pi, shape))

    def transform() -> None:
        for _ in range(FIELDS_PER_STEP * steps):
            scipy.fft.ifftn(scipy.fft.fftn(values), overwrite_x=True)

    return 1e9 * wall_seconds(transform) / steps / values.size


def lattice_ranks(bench: Comparison) -> Iterator[Contest]:
    yield two_ranks(bench, coupled(bench.steps(5e7, 10**6), lattice=plane(10**6)), "a plane of 10⁶")


def lattice_memory(bench: Comparison) -> Iterator[Contest]:
    yield large_plane(bench, bench.size(1.6e7))


def large_plane(bench: Comparison, sites: int) -> Contest:
    n, tiny = math.isqrt(sites) ** 2, coupled(2, lattice=plane(100))
    bench.need_kernels(tiny)
    costs = bench.costs(added_bytes, "bytes", coupled(2, lattice=plane(n)), tiny, n)
    return Contest([costs.guard(f"memory per site on a plane of {n:,}")], rounds=1)


def edge_list(bench: Comparison) -> Iterator[Contest]:
    yield long_edge_list(bench, bench.size(3e6))


def long_edge_list(bench: Comparison, edges: int) -> Contest:
    tiny, large = (coupled(2, network={"file": _write_edges(count), "normalize": "degree"}) for count in (100, edges))
    bench.need_kernels(tiny)
    seconds, memory = bench.costs(command_seconds, "s", large), bench.costs(added_bytes, "bytes", large, tiny, edges)
    ratios = [seconds.guard(f"reading {edges:,} edges from text and taking two steps")]
    return Contest([*ratios, memory.guard(f"memory per edge while reading {edges:,} edges")], rounds=1)


def _write_edges(edges: int) -> str:
    path, random = SCRATCH / f"edges-{edges}.txt", np.random.default_rng(1)
    with path.open("w") as file:
        for start in range(0, edges, LINES_AT_ONCE):
            ends = random.integers(edges // DEGREE, size=(2, min(LINES_AT_ONCE, edges - start))).tolist()
            file.write("".join(map("{} {}\n".format, *ends)))
    return str(path)
