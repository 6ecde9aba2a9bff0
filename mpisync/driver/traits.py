"""A summary of the input files, from which the step and the other choices of a run are made."""

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

from mpisync.model.rotors import Array

if TYPE_CHECKING:
    from mpisync.inputs.labels import Labels
    from mpisync.networks.events import ResolvedEvent
    from mpisync.networks.graph import Graph
    from mpisync.networks.stiffness import Springs
    from mpisync.networks.targets import Targets


@dataclass
class FileTraits:
    """The properties of the input files that planning needs. Only the leading rank has them."""

    median: float = 0.0  # of the frequencies, if they are given rather than drawn
    reach: float | None = None  # how far 99.9% of those frequencies lie from their median at most
    median_velocity: float = 0.0
    velocity_spread: float = 0.0
    earlier_state: str | None = None  # the digest of the result that the run starts from
    variables: dict[str, Array] = field(default_factory=dict)  # a sample of each array variables/NAME that it gives
    columns: dict[str, Array] = field(default_factory=dict)  # the columns of [oscillators]
    labels: "Labels | None" = None
    graph: "Graph | None" = None
    events: tuple["ResolvedEvent", ...] = ()
    probes: tuple[int, ...] = ()
    targets: "Targets | None" = None

    @cached_property
    def weight_unit(self) -> float:
        """A power of two near the largest weight of an edge. A lattice's weights are normalised, and it is then 1."""
        weights = self.graph.weights.data if self.graph else None
        largest = 1.0 if weights is None else max(weights.max(initial=0), -weights.min(initial=0))
        return math.ldexp(0.5, math.frexp(largest)[1])

    @cached_property
    def springs(self) -> "Springs":
        from mpisync.networks.stiffness import Springs

        assert self.graph is not None
        return Springs(self.graph, self.events)
