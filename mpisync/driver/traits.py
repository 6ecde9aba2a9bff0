"""What the plan needs to know of the input files."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from mpisync.model.rotors import Array

if TYPE_CHECKING:
    from mpisync.inputs.labels import Labels
    from mpisync.networks.events import ResolvedEvent
    from mpisync.networks.graph import Graph
    from mpisync.networks.stiffness import Springs


@dataclass
class FileTraits:
    """On the leader only."""

    median: float = 0.0  # of given frequencies
    reach: float | None = None  # about that; see timestep.REACH
    median_velocity: float = 0.0
    velocity_spread: float = 0.0
    earlier_state: str | None = None  # the digest of the result that the run starts from
    columns: dict[str, Array] = field(default_factory=dict)  # of [oscillators]
    labels: "Labels | None" = None
    graph: "Graph | None" = None
    events: tuple["ResolvedEvent", ...] = ()
    probes: tuple[int, ...] = ()

    @cached_property
    def springs(self) -> "Springs":
        from mpisync.networks.stiffness import Springs

        assert self.graph is not None
        return Springs(self.graph, self.events)
