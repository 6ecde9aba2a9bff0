"""mpisync against what one would use instead, on one core and the same work. Exits with 1 if they disagree on r.

python benchmarks/peers.py       # needs the extra `peers`
"""

import math
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import numba
import numpy as np
from contest import DT, MODEL, SCRATCH, baseline, median_ratio, on_one_core, print_table, run, take_turns, work

N, STEPS, ROUNDS = 10_000, 1000, 3
AGREEMENT = 0.02  # four times the spread of r at one instant, between draws of 10⁴ frequencies
DRIFT = (0.5153528374311229364, -0.085782019412973646, 0.4415830236164665242, 0.1288461583653841854)
KICK = (0.1344961992774310892, -0.2248198030794208058, 0.7563200005156682911, 0.3340036032863214255)
GAMMA, TEMPERATURE = 1 / math.sqrt(MODEL["inertia"]), MODEL["temperature"]
KEEP, SPREAD = 1 - GAMMA * DT, math.sqrt(2 * TEMPERATURE * GAMMA * DT)

Array = Any
Peer = Callable[[Array, Array, Array], Array]  # (θ, v, σω) to the final θ


def with_numpy(theta: Array, v: Array, torque: Array) -> Array:
    random = np.random.default_rng(2)
    for _ in range(STEPS):
        for a, b in zip(DRIFT, KICK, strict=True):
            cos, sin = np.cos(theta), np.sin(theta)
            v += b * DT * (sin.mean() * cos - cos.mean() * sin + torque)
            theta += a * DT * v
        v = KEEP * v + SPREAD * random.standard_normal(N)
    return theta


@numba.njit(fastmath=True)
def with_numba(theta: Array, v: Array, torque: Array) -> Array:
    cos, sin = np.cos(theta), np.sin(theta)
    x, y = cos.sum(), sin.sum()
    for _ in range(STEPS):
        for k in range(4):
            r_x, r_y, x, y = x / N, y / N, 0.0, 0.0
            for i in range(N):
                v[i] += KICK[k] * DT * (r_y * cos[i] - r_x * sin[i] + torque[i])
                theta[i] += DRIFT[k] * DT * v[i]
                cos[i], sin[i] = math.cos(theta[i]), math.sin(theta[i])
                x, y = x + cos[i], y + sin[i]
        for i in range(N):
            v[i] = KEEP * v[i] + SPREAD * np.random.standard_normal()  # noqa: NPY002  (numba's own generator)
    return theta


def jax_peers() -> dict[str, Peer]:
    import diffrax
    import jax
    import jax.numpy as jnp
    import lineax

    jax.config.update("jax_enable_x64", True)

    def force(theta: Array, torque: Array) -> Array:
        cos, sin = jnp.cos(theta), jnp.sin(theta)
        return sin.mean() * cos - cos.mean() * sin + torque

    def with_scan(theta: Array, v: Array, torque: Array) -> Array:
        def step(state: Array, key: Array) -> Array:
            theta, v = state
            for a, b in zip(DRIFT, KICK, strict=True):
                v = v + b * DT * force(theta, torque)
                theta = theta + a * DT * v
            return (theta, KEEP * v + SPREAD * jax.random.normal(key, (N,))), None

        return jax.lax.scan(step, (theta, v), jax.random.split(jax.random.key(2), STEPS))[0][0]

    def with_diffrax(theta: Array, v: Array, torque: Array) -> Array:
        """It has no scheme like the paper's. Heun's has two mean fields a step, not four."""
        drift = diffrax.ODETerm(lambda _, y, __: jnp.concatenate([y[N:], force(y[:N], torque) - GAMMA * y[N:]]))
        strength = jnp.concatenate([jnp.zeros(N), jnp.full(N, math.sqrt(2 * TEMPERATURE * GAMMA))])
        path = diffrax.UnsafeBrownianPath((2 * N,), jax.random.key(2))  # the fast one, and right for fixed steps
        noise = diffrax.ControlTerm(lambda *_: lineax.DiagonalLinearOperator(strength), path)
        terms, start = diffrax.MultiTerm(drift, noise), jnp.concatenate([theta, v])
        solution = diffrax.diffeqsolve(terms, diffrax.Heun(), 0, STEPS * DT, DT, start, adjoint=diffrax.ForwardMode())
        return solution.ys[0, :N]

    return {"JAX, `scan`": jax.jit(with_scan), "JAX with diffrax, Heun": jax.jit(with_diffrax)}


def timed(peer: Peer) -> tuple[float, float]:
    v, omega = np.random.default_rng(1).standard_normal((2, N))
    began = time.perf_counter()
    theta = np.asarray(peer(np.zeros(N), math.sqrt(TEMPERATURE) * v, MODEL["sigma"] * omega))
    return 1e9 * (time.perf_counter() - began) / (N * STEPS), abs(np.exp(1j * theta).mean())


def ours() -> tuple[float, float]:
    summary = run(work(N, STEPS, integrator={"scheme": "paper"}))
    return 1e9 * summary["compute_seconds"] / (N * STEPS), summary["final_r"]


def contest(entries: dict[str, Callable[[], tuple[float, float]]], unit: str, agreement: float) -> bool:
    """The first entry is mpisync. A first, untimed run compiles, and gives r."""
    finals = {name: entry()[1] for name, entry in entries.items()}
    costs = take_turns({name: lambda entry=entry: entry()[0] for name, entry in entries.items()}, ROUNDS)
    rows = [
        [
            name,
            f"{median(costs[name]):.3g}",
            f"{median_ratio(costs[name], costs['mpisync']):.3g}",
            f"{finals[name]:.4f}",
        ]
        for name in entries
    ]
    print_table(["Program", unit, "Times mpisync's", "Final r"], rows)
    return all(abs(r - finals["mpisync"]) < agreement for r in finals.values())


def first_order_contest() -> bool:
    """The `kuramoto` package has neither inertia nor noise. Both start from the same state, so r must agree closely."""
    from kuramoto import Kuramoto

    n, duration, random = 500, 20, np.random.default_rng(1)
    omega, theta, folder = random.standard_normal(n), random.uniform(-math.pi, math.pi, n), Path(SCRATCH.name)
    np.save(folder / "omega.npy", omega)
    np.save(folder / "theta.npy", theta)
    files = {"frequencies": {"file": str(folder / "omega.npy")}, "initial": {"file": str(folder / "theta.npy")}}
    settings = {"model": {"inertia": 0, "temperature": 0, "sigma": 0.3}, "run": {"time": duration}} | files

    def with_mpisync() -> tuple[float, float]:
        summary = run(settings)
        return summary["seconds"], summary["final_r"]

    def with_package() -> tuple[float, float]:
        began = time.perf_counter()
        phases = Kuramoto(coupling=1, dt=1, T=duration, natfreqs=0.3 * omega).run(np.ones((n, n)), theta)
        return time.perf_counter() - began, abs(np.exp(1j * phases[:, -1]).mean())

    return contest({"mpisync": with_mpisync, "`kuramoto`": with_package}, "Seconds", 1e-3)


@on_one_core()
def main() -> int:
    peers = {"plain numba loop": with_numba, "NumPy": with_numpy} | jax_peers()
    entries = {"mpisync": ours, "vectorised C": partial(baseline, N, STEPS)}
    entries |= {name: partial(timed, peer) for name, peer in peers.items()}
    return 0 if all([contest(entries, "ns per rotor and step", AGREEMENT), first_order_contest()]) else 1


if __name__ == "__main__":
    sys.exit(main())
