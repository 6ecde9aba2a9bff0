"""Who acts on whom. The mean field needs no object here; a lattice or a network gives each rotor a local field."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import NDArray

from mpisync.errors import InputError
from mpisync.kernels.workshop import Recipe
from mpisync.machine.parallel import Team
from mpisync.simulation.point import PointPlan
from mpisync.simulation.tables import Tables

if TYPE_CHECKING:
    from mpisync.networks.events import LineChange


class Geometry(Protocol):
    """One rank's part. It sets `job.geometry`, whose entry points the stepping loop calls:

    `exchange`, after every substep, when the cosines and sines of the whole slice are new;
    `gather`, to write the local fields of `job.tile` to `job.local`;
    `strength`, to write Σⱼ |Wᵢⱼ| of that tile to `job.out`.
    A tile's cosines and sines are replaced only when the tile `lag` rotors further on has gathered.
    """

    margins: tuple[int, int]  # room that it wants before and after each row of cosines and sines

    def connect(self, job: NDArray[np.void], cos: NDArray[Any], sin: NDArray[Any]) -> None:
        """`cos` and `sin` are local harmonics × replicas × (the row with its margins)."""

    def reweigh(self, lines: Sequence["LineChange"]) -> None: ...

    def retune(self, parameters: Mapping[str, float]) -> None:
        """Called at the start of every leg, on all ranks, before the fields are found again."""


def make_geometry(point: PointPlan, tables: Tables, team: Team, rotors: range, replicas: int) -> Geometry | None:
    if point.is_local:
        raise InputError("this version cannot simulate a lattice or a network")
    return None


def geometry_recipes(point: PointPlan) -> list[Recipe]:
    return []
