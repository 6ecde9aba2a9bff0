"""The data from which `kernels.bonds` measures a lattice's vortices, winding number and helicity modulus."""

import math

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import Bond, BondData
from mpisync.kernels.job import TILE_ROOM
from mpisync.machine.parallel import Team
from mpisync.model.lattice import lattice_of, stencil_weights
from mpisync.model.settings import Settings
from mpisync.simulation.geometries.transfer import SiteRun, regrouping, wrapped_runs
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import PORTABLE_FUNCTIONS
from mpisync.simulation.recording import RecordLayout
from mpisync.simulation.slices import aligned_zeros, slice_of


class Bonds:
    """The bonds of a rank's sites, with a halo for the phases at their other ends. `theta` is replicas × the slice."""

    def __init__(self, point: PointPlan, record: RecordLayout, team: Team, theta: NDArray[np.floating]) -> None:
        self._lattice = lattice = lattice_of(point.settings)
        self.data = BondData(periodic=lattice.periodic, neighbours=aligned_zeros((3, TILE_ROOM), "f8"))
        self.data.update(**{name: record.first_moment(name) for name in point.settings.output.bond_observables})
        axes = "xyz"[-len(lattice.sides) :]
        sides = dict.fromkeys("xyz", 1) | dict(zip(axes, lattice.sides, strict=True))
        self.data.update(**{f"side_{axis}": side for axis, side in sides.items()})

        # Each pair of sites is counted once, from the one that lies behind the other along the first side.
        stencil = lattice.stencil() if self.data.helicity else np.zeros((0, len(axes)), np.int64)
        self._forward = np.flatnonzero(stencil[:, 0] > 0)
        self._steps, bonds = stencil[self._forward, 0], np.zeros(len(self._forward), Bond.dtype)
        for axis, moves in zip(axes, stencil[self._forward].T, strict=True):
            bonds[axis] = moves
        self.data.update(bonds=bonds, bond_count=len(bonds))

        layers = int(self._steps.max(initial=1)) + 1
        reach = min(layers * math.prod(lattice.sides[1:]), point.n) if team.size > 1 else 0
        halo = aligned_zeros((len(theta), 2 * reach), theta.dtype)
        held = [SiteRun(slice_of(point.n, rank, team.size), 0) for rank in range(team.size)]
        wanted = [_halo_runs(run.sites, reach, point.n) for run in held]
        messages = regrouping(team, held, wanted, list(zip(theta, halo, strict=True)))
        self.data.update(reach=reach, halo=halo, messages=messages)

    def retune(self, settings: Settings) -> None:
        """Take up a leg's weights."""
        if self.data.helicity:
            weights, steps = stencil_weights(settings, PORTABLE_FUNCTIONS)[self._forward], self._steps
            # Two sites half a periodic side apart are each behind the other, so the pair comes twice, in both senses.
            is_twice = (2 * steps == self._lattice.sides[0]) & self._lattice.periodic
            self.data.bonds["of_cos"] = weights * steps**2 * np.where(is_twice, 0.5, 1.0)
            self.data.bonds["of_sin"] = weights * steps * ~is_twice


def _halo_runs(own: range, reach: int, n: int) -> list[SiteRun]:
    """Return the `reach` sites before a slice and as many behind it, which lie side by side in the halo."""
    before, behind = range(own.start - reach, own.start), range(own.stop, own.stop + reach)
    return [*wrapped_runs(before, 0, n), *wrapped_runs(behind, reach, n)] if own else []
