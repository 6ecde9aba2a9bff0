"""Step many replicas of a few rotors side by side in the lanes of a vector. See `kernels.packs`."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.job import OK, PADDING, new_job
from mpisync.kernels.library import load_library
from mpisync.kernels.target import target
from mpisync.model.rotors import Array
from mpisync.simulation.point import FEWEST_PACKED, PointPlan
from mpisync.simulation.slices import aligned_zeros, padded

PACK_ROTORS = {True: 512, False: 256}  # with AVX-512, which mostly comes with a larger L1, and without
SCRATCH_BLOCKS = 8
LEAST_WORK = 1000  # steps times replicas, to pay for the packing


def is_worth_packing(point: PointPlan, job: NDArray[np.void], running: NDArray[np.bool_]) -> bool:
    alone = not job["mpi"]["allreduce"]
    enough = len(running) >= FEWEST_PACKED and (job["stop"] - job["step"]) * len(running) >= LEAST_WORK
    return bool(point.can_be_packed and alone and enough and running.all())


def advance_in_packs(
    point: PointPlan, job: NDArray[np.void], arrays: Mapping[str, Array], r_sums: Array, frames: int
) -> Array | None:
    """Moves the arrays to `job.stop` and returns the records; or, if anything is not finite, changes nothing."""
    n, replicas = point.n, len(r_sums)
    row = min(max(PACK_ROTORS[target().register_bits == 512] // n // PADDING, 1) * PADDING, padded(replicas))
    packs, job = -(-replicas // row), new_job(job)
    buffers = {}
    for index, name in enumerate(("theta", "velocity", "omega")):
        filled = np.zeros((packs * row, n))
        filled[:replicas] = arrays[name][:, :n]
        buffers[name] = aligned_zeros((packs, n, row), "f8", 768 * index)
        buffers[name][:] = filled.reshape(packs, row, n).swapaxes(1, 2)
    sizes = {"cos": n, "sin": n, "memory": n, "bits": 3 * n, "field": 2, "noise": SCRATCH_BLOCKS * n, "r_sums": packs}
    buffers |= {
        name: aligned_zeros((rows * row,), "f8", 2304 + 256 * k) for k, (name, rows) in enumerate(sizes.items())
    }
    buffers["r_sums"][:replicas], buffers["records"] = r_sums, np.empty((5, frames, replicas))
    for name, buffer in buffers.items():
        job[name] = buffer.ctypes.data
    job["row"], job["replicas"], job["out_row"], job["recorded"] = row, packs, replicas, frames
    if load_library(point.recipes["packs"]).call("advance", job) != OK or not np.isfinite(buffers["theta"]).all():
        return None
    for name in ("theta", "velocity"):
        arrays[name][:, :n] = buffers[name].swapaxes(1, 2).reshape(-1, n)[:replicas]
    r_sums[:] = buffers["r_sums"][:replicas]
    return buffers["records"].transpose(1, 2, 0)
