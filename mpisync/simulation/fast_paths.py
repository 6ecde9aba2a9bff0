"""The optional ways to step faster, and the one place that chooses among them. None of them changes a bit.

A point states what it needs, and each fast path lists what it supports. The needs are read off the run file, so a new
section or key rules out every fast path until someone has checked it and added it to a list here.
"""

import os
from collections.abc import Hashable
from typing import NamedTuple

from mpisync.kernels.job import TILE
from mpisync.kernels.target import target
from mpisync.model.schemes import SCHEMES
from mpisync.simulation.point import PointPlan
from mpisync.storage.datasets import state_dtype


class FastPath(NamedTuple):
    name: str
    supports: frozenset[str]

    def suits(self, point: PointPlan) -> bool:
        """Return whether it supports all that the point needs. MPISYNC_WITHOUT lists paths to switch off."""
        return point.needs <= self.supports and self.name not in os.environ.get("MPISYNC_WITHOUT", "")


# Every fast path supports these.
_MEAN_FIELD = frozenset(
    [
        "seed",
        "chosen",
        "model",
        "frequencies",
        "initial",
        "parameters",
        "populations",
        "oscillators",
        "interaction.torque",
    ]
    + [f"integrator.{key}" for key in ("scheme", "dt", "precision", "tolerance", "frame")]
    + [f"run.{key}" for key in ("time", "replicas")]
    + [f"output.{key}" for key in ("every", "snapshot_every", "checkpoint_seconds", "final", "harmonics")]
    + ["output.mean_frequency_from", "output.observables"]
)
# A vector holds one rotor of several replicas, in place of several rotors of one replica.
REPLICA_LANES = FastPath("replica-lanes", _MEAN_FIELD | {"sweep", "events"})
# Short runs of several points of a scan are stepped as the replicas of one system, which is set up only once.
STACKING = FastPath("stacking", _MEAN_FIELD | {"run.stop_above", "output.probes"})
# A large slice stores no cosines and sines, and computes them again where it needs them.
_OWN_EQUATIONS = {
    "variables",
    "fields",
    "two stages",
    "a shared past",
    *(f"interaction.{key}" for key in ("noise", "common_noise", "phase")),
}
RECOMPUTING = FastPath(
    "recomputing",
    REPLICA_LANES.supports | STACKING.supports | _OWN_EQUATIONS | {"rare", "heterogeneous rotors", "rotating frame"},
)
# The local fields of a network are summed for a block of replicas at once, so that one index serves all of them.
REPLICA_BLOCKS = FastPath("replica-blocks", RECOMPUTING.supports | {"network", "pairs", "outages", "basin", "lyapunov"})

MOST_NODES_IN_BLOCKS = 4096  # The phasors of a block then take up to 512 kB, and stay in a core's own cache.
MOST_ROTORS_IN_REPLICA_LANES, FEWEST_REPLICAS_IN_LANES = 16, 16
# While a rank's slice takes at most this many bytes, fetching cosines and sines is faster than computing them again.
# With AVX-512 the computing is twice as fast, so it wins sooner.
STORED_BYTES, STORED_BYTES_WITH_AVX512 = 2**26, 2**23


def lanes_of(point: PointPlan, ranks: int = 1) -> str:
    """Return what the lanes of a vector hold, "rotors" or "replicas", if `ranks` ranks share each system."""
    is_small = point.n <= MOST_ROTORS_IN_REPLICA_LANES and point.replicas >= FEWEST_REPLICAS_IN_LANES
    return "replicas" if is_small and ranks == 1 and REPLICA_LANES.suits(point) else "rotors"


def block_size(point: PointPlan, replicas: int, ranks: int = 1) -> int:
    """Return how many of a system's replicas have their edges summed together, or 0 if each is summed by itself."""
    size = target().register_bits // (8 * state_dtype(point.settings).itemsize)
    pays = point.n <= MOST_NODES_IN_BLOCKS and 2 * replicas > size  # Half a block is no faster than its replicas.
    pays &= point.n <= TILE or not point.settings.lyapunov  # Tangent vectors take turns at each tile, unlike replicas.
    return size if point.settings.network and pays and ranks == 1 and REPLICA_BLOCKS.suits(point) else 0


def recomputes_phasors(point: PointPlan, rotors: int) -> bool:
    """Return whether a slice of this size recomputes its cosines and sines. A scheme with one substep never does."""
    limit = STORED_BYTES_WITH_AVX512 if target().register_bits == 512 else STORED_BYTES
    is_large = rotors * 5 * state_dtype(point.settings).itemsize > limit
    return is_large and len(SCHEMES[point.scheme].substeps.times) > 1 and RECOMPUTING.suits(point)


def stack_form(point: PointPlan) -> Hashable | None:
    """Return what points of a scan must agree in to be stacked, or None for a point that must run alone."""
    if not STACKING.suits(point) or lanes_of(point) == "replicas":
        return None
    schedule, model = point.schedule, point.schedule.legs[0].model
    steps = schedule.dt, schedule.steps, schedule.record_stride, schedule.snapshot_stride
    is_noisy = model.temperature * model.friction > 0
    return point.variant, point.n, point.scheme, point.program, schedule.contents, steps, is_noisy
