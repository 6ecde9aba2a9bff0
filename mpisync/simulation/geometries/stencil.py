"""A rank's part of a short-range lattice. Its halo lies in the margins of the rows of cosines and sines."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import StencilData, Tap
from mpisync.kernels.job import PADDING, TILE, Job
from mpisync.machine.parallel import Team
from mpisync.model.lattice import Lattice, lattice_of, stencil_weights
from mpisync.model.settings import Settings
from mpisync.simulation.geometries.base import Geometry
from mpisync.simulation.geometries.transfer import SiteRun, regrouping, wrapped_runs
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import PORTABLE_FUNCTIONS
from mpisync.simulation.slices import padded
from mpisync.simulation.tables import Tables
from mpisync.storage.datasets import state_dtype


class Stencil(Geometry):
    module = "stencil"

    def __init__(self, point: PointPlan, tables: Tables, team: Team, replicas: int) -> None:
        super().__init__(point, tables, team, replicas)
        self._lattice = lattice = lattice_of(point.settings)
        sides, self._taps, self._reach, margin = _flattened(lattice)
        self.margins, self.lag = (margin, margin), -(-self._reach // TILE) * TILE
        self.data = StencilData(periodic=lattice.periodic, taps=self._taps, count=len(self._taps))
        self.data.line = np.zeros(len(self._taps), Tap.dtype)
        for axis, side in zip("xyz", sides, strict=True):
            self.data.update(**{f"side_{axis}": side, f"reach_{axis}": np.abs(self._taps[axis]).max(initial=0)})

    @classmethod
    def bytes_needed(cls, point: PointPlan, ranks: int, replicas: int) -> int:
        margin = _flattened(lattice_of(point.settings))[-1]
        return 4 * margin * point.local_planes * replicas * state_dtype(point.settings).itemsize

    def connect(self, job: Job, cos: NDArray[Any], sin: NDArray[Any]) -> None:
        super().connect(job, cos, sin)
        held = [SiteRun(rotors, self.margins[0]) for rotors in self.slices]
        rows = [(row, row) for array in (cos, sin) for row in array.reshape(self.planes, -1)]
        self.data.halo = regrouping(self.team, held, [list(self._halo(run)) for run in held], rows)

    def retune(self, settings: Settings, job: Job) -> None:
        self._taps["weight"] = self.team.on_each(lambda: stencil_weights(settings, PORTABLE_FUNCTIONS))
        self.data.line_kind = -1

    def _halo(self, own: SiteRun) -> Iterator[SiteRun]:
        """Yield the sites within reach on either side of a slice. On a periodic lattice they wrap around."""
        start, stop, lattice = own.sites.start, own.sites.stop, self._lattice
        for sites in (range(start - self._reach, start), range(stop, stop + self._reach)) if own.sites else ():
            yield from wrapped_runs(sites, own.column + sites.start - start, lattice.n, lattice.periodic)


def _flattened(lattice: Lattice) -> tuple[tuple[int, ...], NDArray[np.void], int, int]:
    """Describe the lattice as a three-dimensional one that is stored in a single row.

    Return its three sides, a `Tap` for each neighbour, the largest distance in memory between two neighbours, and the
    margin that vector loads need on each side of the row.
    """
    moves = lattice.stencil()
    axes = {1: "z", 2: "xz", 3: "xyz"}[len(lattice.sides)]
    sides = dict.fromkeys("xyz", 1) | dict(zip(axes, lattice.sides, strict=True))
    strides = {"x": sides["y"] * sides["z"], "y": sides["z"], "z": 1}
    taps, farthest = np.zeros(len(moves), Tap.dtype), np.zeros(len(moves), np.int64)
    for axis, along in zip(axes, moves.T, strict=True):
        taps["offset"] += along * strides[axis]
        wraps = lattice.periodic and axis != axes[0]
        farthest += strides[axis] * np.maximum(np.abs(along), (sides[axis] - np.abs(along)) * (along != 0) * wraps)
        if wraps or not lattice.periodic:
            taps[axis] = along
    reach = int(farthest.max(initial=0))
    return (
        tuple(sides.values()),
        taps,
        reach,
        padded(reach + sides["z"] * (lattice.periodic and len(axes) > 1)) + PADDING,
    )
