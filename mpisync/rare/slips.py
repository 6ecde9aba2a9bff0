"""Smooth measures of how near a lattice is to a jump of its winding number or of its number of vortices.

Either number changes only when the phase difference across a bond passes half a turn. So the *progress* is the number
itself, moved towards the target by the strain of the bond that is nearest to that.
"""

from typing import NamedTuple

import numpy as np

from mpisync.model.rotors import Array
from mpisync.model.settings import LatticeSettings
from mpisync.simulation.frame import wrapped

REACHES = (1, 2, 4)  # The strain is also summed over the bonds within these distances of the most strained one.
WINDING_FEATURES = 3 + len(REACHES)


class Sites(NamedTuple):
    """The states of some copies, as copies × sites."""

    lattice: LatticeSettings
    turns: Array
    velocities: Array

    def differences(self, values: Array, axis: int) -> Array:
        """Return the differences across the bonds along one side of the lattice, as copies × bonds."""
        grid = values.astype(np.float64).reshape(len(values), *self.lattice.shape)
        if self.lattice.periodic:
            return (np.roll(grid, -1, axis + 1) - grid).reshape(len(values), -1)
        return np.diff(grid, axis=axis + 1).reshape(len(values), -1)

    @property
    def axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.lattice.shape) if length > 1]


def of_winding(sites: Sites, target: float, series: Array) -> Array:
    """Return the progress, the winding number, and how the bonds around the most strained one are strained and move.

    A slip upwards takes a bond through −1/2 turn, and a slip downwards through +1/2. Only strain of the sign that leads
    towards the target counts, and at the target either sign does. The progress thus runs on smoothly through a slip, at
    whose moment it is half-way between two winding numbers.
    """
    (axis,) = sites.axes
    bonds = wrapped(sites.differences(sites.turns, axis))
    winding = np.rint(bonds.sum(axis=1)) if sites.lattice.periodic else bonds.sum(axis=1)
    side = np.sign(target - winding)[:, np.newaxis]
    offsets = np.arange(-max(REACHES), max(REACHES) + 1)
    strains = np.where(side, -side * bonds, np.abs(bonds))
    places = (np.argmax(strains, axis=1)[:, np.newaxis] + offsets) % bonds.shape[1]
    around = -np.take_along_axis(bonds, places, axis=1)
    speed = np.take_along_axis(sites.differences(sites.velocities, axis), places[:, offsets == 0], axis=1)
    sums = (np.cumsum(around[:, np.abs(offsets) <= reach], axis=1)[:, -1] for reach in REACHES)
    return np.column_stack([winding + around[:, max(REACHES)], winding, *sums, speed])


def of_vortices(sites: Sites, target: float, series: Array) -> Array:
    """Return the progress, in which a bond at half a turn counts as one vortex. `series` begins with the vortices."""
    strain = np.max([np.abs(wrapped(sites.differences(sites.turns, axis))).max(axis=1) for axis in sites.axes], axis=0)
    vortices = series[:, :1]
    return vortices + np.sign(target - vortices) * 2 * strain[:, np.newaxis] / sites.turns.shape[1]
