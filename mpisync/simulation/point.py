"""One set of values to be simulated, with every choice made: a geometry, a torque and a scheme."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

from msgspec.structs import asdict

from mpisync.model.delays import STEPS_AT_ONCE, edge_delay_key
from mpisync.model.program import Program
from mpisync.model.schedule import Schedule
from mpisync.model.settings import Settings
from mpisync.model.timestep import Step
from mpisync.simulation.frame import Frame

if TYPE_CHECKING:
    from mpisync.networks.events import ResolvedEvent
    from mpisync.networks.targets import Targets

# Each key of these sections is a need of its own. Any other section is one need as a whole.
_ITEMISED_SECTIONS = ("interaction", "integrator", "run", "output")
EDGES_PER_ROTOR = 8  # Summing about this many edges takes as long as stepping one rotor.


@dataclass(frozen=True)
class PointPlan:
    index: int
    prefix: str  # Its datasets in the result begin with this.
    settings: Settings
    schedule: Schedule
    noise_seed: int | None
    program: Program | None = None  # This is None for the default torque in the mean field, which is built in.
    heterogeneous: bool = False  # Whether any rotor differs from [model] in inertia, friction, temperature or σ.
    frame: Frame | None = None
    events: tuple["ResolvedEvent", ...] = ()
    probes: tuple[int, ...] = ()
    targets: "Targets | None" = None  # These are the nodes or lines of a study or of its replay.
    accuracy: Step | None = None  # This is set if a tolerance chose the step.
    # This counts the edges that are summed one by one, as those of a network, or of a lattice with delays or laws, are.
    edges: int = 0
    weight_unit: float = 1.0  # The edges' weights are about this large at most. The exact sums have a limited range.
    is_directed: bool = False  # Otherwise the two directions of a line trip together.
    variant: int = 0  # Points of one variant of a scan share their input files. See `model.scan`.

    @property
    def n(self) -> int:
        assert self.settings.model.n is not None
        return self.settings.model.n

    @property
    def replicas(self) -> int:
        return self.settings.run.replicas

    @property
    def trials_per_target(self) -> int:
        return self.settings.basin.trials if self.settings.basin else 1

    @property
    def trials(self) -> int:
        """The number of a study's trials."""
        return len(self.targets or ()) * self.trials_per_target

    @property
    def work(self) -> int:
        """The number of rotors times the number of steps, for one replica."""
        return self.n * self.schedule.steps

    @cached_property
    def load(self) -> int:
        """The number of rotors in a mean field whose step would take about as long as that of one replica."""
        return max(self.n, self.edges // EDGES_PER_ROTOR) * (1 + self.vectors)

    @property
    def vectors(self) -> int:
        """The number of tangent vectors that each replica carries."""
        return self.schedule.contents.spectrum.exponents if self.schedule.contents.spectrum else 0

    @property
    def fewest_steps(self) -> int:
        """The fewest steps whose time is typical. Edges with delays do the work of several steps at once."""
        return STEPS_AT_ONCE if edge_delay_key(self.settings) else 1

    @property
    def scheme(self) -> str:
        assert self.settings.integrator.scheme is not None
        return self.settings.integrator.scheme

    @property
    def is_local(self) -> bool:
        return bool(self.settings.lattice or self.settings.network)

    @property
    def local_orders(self) -> int:
        return self.program.local_orders if self.program else 1

    @property
    def local_planes(self) -> int:
        return self.program.local_planes if self.program else 1

    @property
    def frame_speed(self) -> float:
        """The speed of the frame at the start. In a run with delays it never changes."""
        return self.frame.motions[0].speed if self.frame else 0.0

    @cached_property
    def needs(self) -> frozenset[str]:
        """The features that the point uses, which `fast_paths` compares with those that a path supports."""
        needs = {name for name, section in asdict(self.settings).items() if section is not None}
        for name in needs.intersection(_ITEMISED_SECTIONS):
            needs.remove(name)
            needs |= {
                f"{name}.{key}" for key, value in asdict(getattr(self.settings, name)).items() if value is not None
            }
        derived: dict[str, object] = {"heterogeneous rotors": self.heterogeneous, "rotating frame": self.frame}
        derived["two stages"] = bool(self.program and self.program.stages)
        derived["sums over edges"] = bool(self.program and self.program.edges and self.program.edges.has_own_sums)
        for past in self.schedule.contents.pasts:
            derived["the rotors' past" if past.per_rotor else "a shared past"] = True
        return frozenset(needs | {name for name, applies in derived.items() if applies})


class Part(NamedTuple):
    """Some replicas of one point, and where they lie among the replicas of a system."""

    point: PointPlan
    replicas: range
    rows: slice
