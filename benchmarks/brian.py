"""A network in Brian2's C++ standalone mode, written for speed: each node keeps its sine and cosine."""

import math
from collections.abc import Callable
from pathlib import Path

import brian2
import numpy as np
import scipy.sparse
from contest import MODEL, SCRATCH

ROTORS = """
dtheta/dt = v / second : 1
dv/dt = (y*c - x*s + torque - friction*v) / second + strength * xi * second**-0.5 : 1
c = cos(theta) : 1 (constant over dt)
s = sin(theta) : 1 (constant over dt)
x : 1
y : 1
torque : 1 (constant)
"""
LINES = """
weight : 1 (constant)
x_post = weight * c_pre : 1 (summed)
y_post = weight * s_pre : 1 (summed)
"""


def standalone(graph: scipy.sparse.csr_array, steps: int, dt: float) -> Callable[[], float]:
    """Builds the program. Each call runs it, and gives the ns per rotor of an Euler step, which has one torque."""
    brian2.set_device("cpp_standalone", build_on_run=False)
    brian2.defaultclock.dt = dt * brian2.second
    n, friction, entries = graph.shape[0], 1 / math.sqrt(MODEL["inertia"]), graph.tocoo()
    constants = {"friction": friction, "strength": math.sqrt(2 * MODEL["temperature"] * friction)}
    rotors = brian2.NeuronGroup(n, ROTORS, method="euler", namespace=constants)
    rotors.torque = MODEL["sigma"] * np.random.default_rng(1).standard_normal(n)
    lines = brian2.Synapses(rotors, rotors, LINES)
    lines.connect(i=entries.col, j=entries.row)
    lines.weight = entries.data
    brian2.Network(rotors, lines).run(steps * dt * brian2.second, namespace={})
    brian2.device.build(str(Path(SCRATCH.name, "brian")), run=False, with_output=False)

    def cost() -> float:
        brian2.device.run(with_output=False)
        return 1e9 * brian2.device._last_run_time / (n * steps)

    return cost
