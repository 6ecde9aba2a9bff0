"""A state's profile: the means over its rotors of smooth, bounded functions of phase, velocity and frequency.

With φ = θ − ψ, u the scaled velocity about the centre and w the bounded frequency, they are products of cos φ, sin φ,
w, g = 1/(1 + u²) and h = u g. All are even under a reflection of φ, u and w together, as r is.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from mpisync.kernels.elementary import cos_sin
from mpisync.kernels.job import OK
from mpisync.kernels.memory import load_16, pointer_to, store
from mpisync.kernels.rare import PROFILE_WORDS
from mpisync.kernels.simd import Lanes, Pointer, Record, filled, first_lanes, inlined, lane_sum


@inlined
def add(sums: Pointer, first: int, terms: tuple[Lanes, ...], factor: Lanes) -> None:
    for index, term in enumerate(terms):
        at = 16 * (first + index)
        store(sums, at, load_16(sums, at) + term * factor)


@inlined
def central_velocity(velocities: Pointer, frequencies: Pointer, count: int) -> float:
    """A mean in which rotors of outlying frequency hardly count."""
    total = weights = filled(load_16(frequencies, 0), 0.0)
    for i in range(0, count, 16):
        w = load_16(frequencies, i)
        weight = first_lanes(1.0 - w * w, count - i)
        total, weights = total + weight * load_16(velocities, i), weights + weight
    return lane_sum(total) / lane_sum(weights)


def entry_points(precision: str) -> dict[str, Callable[[Record], int]]:
    real: Any = np.float32 if precision == "single" else np.float64

    def measure(job: Record) -> int:
        """Of the `job.replicas` rows listed at `job.steps`, with cos ψ and sin ψ of each at `job.field`.

        `job.omega` is one row of w, and `job.mobility` scales the velocities.
        """
        sums, frequencies = pointer_to(job.sums, 0, real), pointer_to(job.omega, 0, real)
        for index in range(job.replicas):
            at = pointer_to(job.steps, 0, np.int64)[index] * job.row
            phases, velocities = pointer_to(job.theta, at, real), pointer_to(job.velocity, at, real)
            axis = pointer_to(job.field, 2 * index, np.float64)
            x, y, centre = axis[0], axis[1], central_velocity(velocities, frequencies, job.count)
            for word in range(PROFILE_WORDS):
                store(sums, 16 * word, filled(load_16(frequencies, 0), 0.0))
            for i in range(0, job.count, 16):
                cos, sin = cos_sin(load_16(phases, i))
                one = first_lanes(filled(cos, 1.0), job.count - i)
                cos, sin = (cos * x + sin * y) * one, (sin * x - cos * y) * one
                u, w = (load_16(velocities, i) - centre) * job.mobility, load_16(frequencies, i)
                g = 1.0 / (1.0 + u * u)
                h, gg, ww = u * g, g * g, w * w
                even = (g, gg, ww * g, ww * gg, w * h, w * h * g)
                add(sums, 0, even, one)
                add(sums, 6, even, cos)
                add(sums, 12, (h, h * g, w, w * g, w * gg, ww * h), sin)
                add(sums, 18, (ww, cos, g * cos), cos)
            out = pointer_to(job.out, index * PROFILE_WORDS, np.float64)
            for word in range(PROFILE_WORDS):
                out[word] = lane_sum(load_16(sums, 16 * word)) / job.count
        return OK

    return {"measure": measure}
