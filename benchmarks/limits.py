"""The kernel against this core's arithmetic peak and memory bandwidth.

python benchmarks/limits.py
"""

import subprocess
from functools import partial
from statistics import median

from contest import compiled, print_table, stepping_cost, take_turns, work

# Multiplications, fused or not, for a rotor's symplectic4 step in double precision. They share the FMA pipes.
TRIGONOMETRY, MOVE, NOISE = 17, 5, 22
KEPT = 4 * (TRIGONOMETRY + MOVE) + NOISE
LEAN = KEPT + 4 * TRIGONOMETRY
LEAN_BYTES = 4 * 40  # each substep reads θ, v and ω, and writes θ and v
SIZES = (10**4, 10**7)
SCHEME = {"scheme": "symplectic4"}


def machine_limit(column: int) -> float:
    return float(subprocess.check_output([compiled("peak.c")]).split()[column])


def main() -> None:
    contestants = {n: partial(stepping_cost, work(n, max(10**8 // n, 10), integrator=SCHEME)) for n in SIZES}
    figures = take_turns(
        contestants | {"arithmetic": partial(machine_limit, 0), "memory": partial(machine_limit, 1)}, 5
    )
    peak, bandwidth = median(figures["arithmetic"]), median(figures["memory"])
    cost = {n: median(figures[n]) for n in SIZES}
    rows = [
        ["10⁴", f"{cost[10**4]:.2f}", f"{KEPT / cost[10**4] / peak:.0%}", "in cache"],
        [
            "10⁷",
            f"{cost[10**7]:.2f}",
            f"{LEAN / cost[10**7] / peak:.0%}",
            f"{LEAN_BYTES / cost[10**7] / bandwidth:.0%}",
        ],
    ]
    print_table(["N", "ns", f"Of the peak, {2 * peak:.0f} Gflop/s", f"Of the bandwidth, {bandwidth:.0f} GB/s"], rows)


if __name__ == "__main__":
    main()
