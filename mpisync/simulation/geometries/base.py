"""What the stepping loop asks of a geometry."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from numpy.typing import NDArray

from mpisync.kernels.compile_subprocess import Recipe
from mpisync.kernels.job import OK, TILE_ROOM, GeometryPart, Job
from mpisync.kernels.library import load_library
from mpisync.machine.parallel import Team
from mpisync.model.lattice import weight_nodes
from mpisync.model.settings import Settings
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import function_recipes
from mpisync.simulation.slices import aligned_zeros, slice_of
from mpisync.simulation.tables import Tables
from mpisync.storage.datasets import state_dtype

if TYPE_CHECKING:
    from mpisync.networks.events import LineChange


class Geometry(ABC):
    """One rank's part of a lattice or network. Every method but `reweigh` is collective.

    The stepping loop calls three entry points. `exchange` follows every substep, when the cosines and sines of the
    whole slice are new. `gather` writes a tile's local fields, and `strength` writes Σⱼ |Wᵢⱼ| for a tile's rotors,
    or their *net weights* Σⱼ Wᵢⱼ if it is asked for signed weights.
    """

    module: ClassVar[str]  # This names its module in `kernels.geometries`.
    data: Any  # The entry points read this record.

    margins = 0, 0  # The geometry needs this many spare values before and after each row of cosines and sines.
    lag = 0  # A tile keeps its old phasors until `gather` has run for the tile `lag` rotors further on.
    entries = range(0)  # If the state has arrays for the edges, this rank holds these of their entries.
    failure: BaseException | None = None  # This is what made `exchange` fail, unless MPI did.

    def __init__(self, point: PointPlan, tables: Tables, team: Team, replicas: int) -> None:
        self.team, self.real = team, state_dtype(point.settings)
        self.slices = [slice_of(point.n, rank, team.size) for rank in range(team.size)]
        self.rotors = self.slices[team.rank]
        self.planes = point.local_planes * replicas
        self.arrays: dict[str, NDArray[Any]] = {}  # These are views of the state's arrays that are `in_geometry`.
        self.library = load_library(self.recipes(point)[0])

    @classmethod
    def recipes(cls, point: PointPlan) -> list[Recipe]:
        return [
            Recipe(f"geometries.{cls.module}", point.settings.integrator.precision),
            *function_recipes(weight_nodes(point.settings)),
        ]

    @classmethod
    @abstractmethod
    def bytes_needed(cls, point: PointPlan, ranks: int, replicas: int) -> int:
        """Return the most memory that one rank needs for it."""

    def connect(self, job: Job, cos: NDArray[Any], sin: NDArray[Any]) -> None:
        """Put this geometry in a job. `cos` and `sin` are local harmonics × replicas × a row with its margins."""
        job.geometry = GeometryPart(
            data=self.data,
            exchange=self.exchange_function(),
            gather=self.library["gather"],
            strength=self.library["strength"],
            lag=self.lag,
            local=aligned_zeros((job.phasors.planes, 2, TILE_ROOM), self.real, 1152),
        )

    def follow(self, trajectory: "Geometry") -> None:  # noqa: B027  (only laws on the edges are not linear)
        """Become the geometry of the tangent vectors of a system, which has this other geometry."""

    def exchange_function(self) -> Any:
        return self.library["exchange"]

    def share_past(self, job: Job) -> int:
        """Fetch the past of the other ranks' rotors, once `arrays` holds that of this rank's. Return the status."""
        return OK  # Only edges with delays have a past.

    def reweigh(self, lines: Sequence["LineChange"]) -> None:
        raise TypeError("only a network has lines")

    def retune(self, settings: Settings, job: Job) -> None:  # noqa: B027  (a network has no parameters)
        """Take up a leg's parameters. The fields are computed again afterwards."""
