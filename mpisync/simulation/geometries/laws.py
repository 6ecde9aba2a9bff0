"""A rank's part of a network or short-range lattice whose edges have formulas, variables or trips of their own."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from mpisync.expressions import evaluate
from mpisync.expressions.nodes import Column, Node, Parameter, walk
from mpisync.kernels.compile_subprocess import Recipe
from mpisync.kernels.geometries.records import STEPS_AT_ONCE, LawData, LineEnds, PassPlan
from mpisync.kernels.job import OK, PADDING, TILE_ROOM, EdgeRows, Job
from mpisync.kernels.records import address_of
from mpisync.machine.parallel import Team
from mpisync.model.contents import INTACT_LINES, TRIP_TIMES
from mpisync.model.delays import edge_delay_tree
from mpisync.model.edge_formulas import WEIGHT
from mpisync.model.lattice import weight_nodes
from mpisync.model.program import NET_WEIGHT, STRENGTH, TRIP_PASS, Program
from mpisync.model.settings import Settings
from mpisync.model.torque import parameter_values
from mpisync.simulation.geometries.base import Geometry
from mpisync.simulation.geometries.edges import SliceEdges, slice_sizes
from mpisync.simulation.geometries.halo import make_halo, make_past, ring_length
from mpisync.simulation.geometries.transfer import transfer_of
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import PORTABLE_FUNCTIONS, function_recipes
from mpisync.simulation.slices import aligned_zeros, padded
from mpisync.simulation.tables import Tables
from mpisync.storage.datasets import state_dtype

if TYPE_CHECKING:
    from mpisync.networks.events import LineChange

BYTES_PER_EDGE = 80  # The lists of an edge's ends and its weight take this much while they are made.


class EdgesWithLaws(Geometry):
    module = "laws"

    def __init__(self, point: PointPlan, tables: Tables, team: Team, replicas: int) -> None:
        super().__init__(point, tables, team, replicas)
        settings, own, program = point.settings, self.rotors, point.program
        assert program is not None and program.edges is not None
        self._program, laws, self._dt = program, program.edges, point.schedule.dt
        self.edges = SliceEdges.of_network(tables, own) if settings.network else SliceEdges.of_lattice(settings, own)
        count = len(self.edges.sources)
        first = sum(team.allgather(count)[: team.rank])
        self.entries, pitch = range(first, first + count), padded(count) + PADDING
        self._constants, self._delay = laws.coefficients, edge_delay_tree(settings)
        trees = *_constant_trees(point), *weight_nodes(settings)
        self._parameters = {node.name for node in walk(*trees) if isinstance(node, Parameter)}
        self._tuned_to: dict[str, float] | None = None

        self._rows = EdgeRows(first_entry=first, pitch=pitch)
        self._rows.coefficients = [aligned_zeros((pitch,), self.real, 320 * k) for k in range(len(laws.coefficients))]
        self._rows.variables = [aligned_zeros((replicas, pitch), self.real, 704 * k) for k in range(len(laws.arrays))]
        self._rows.ends = aligned_zeros((4 * point.local_planes, TILE_ROOM), self.real)
        self._rows.terms = aligned_zeros((max(len(each.sums) for each in laws.passes), TILE_ROOM), self.real, 2112)
        rows = zip(laws.variables, self._rows.variables, strict=False)
        self.arrays = {f"edges/{variable.name}": row[:, :count] for variable, row in rows}

        halo, places = make_halo(team, self.slices, [self.edges.sources], self.planes, self.real)
        self.data = LawData(halo=halo, starts=self.edges.starts, strength_word=program.summed_words[STRENGTH])
        self.data.net_weight_word = program.summed_words[NET_WEIGHT]
        self.data.sources = np.pad(places[self.edges.sources], (0, PADDING))
        self.data.targets = np.pad(self.edges.rows().astype(np.uint32), (0, PADDING))
        self.data.update(stages=len(program.stages) or 1, variables=len(laws.arrays))
        self.data.spare = aligned_zeros((len(laws.arrays) + 1, PADDING), self.real)
        self._plan_passes(program)
        if self._delay:
            self.data.past, pasts = make_past(point, halo, len(own), replicas)
            self.arrays |= pasts
        if laws.can_fail:
            self._rows.intact, times = aligned_zeros((replicas, pitch), self.real), np.full((replicas, pitch), np.nan)
            self._rows.intact[:] = 1
            self.arrays |= {INTACT_LINES: self._rows.intact[:, :count], TRIP_TIMES: times[:, :count]}
            if laws.passes[TRIP_PASS].sums:
                self.data.lines = self._line_ends(point, times)

    @classmethod
    def recipes(cls, point: PointPlan) -> list[Recipe]:
        return [*super().recipes(point), *function_recipes(walk(*_constant_trees(point)))]

    @classmethod
    def bytes_needed(cls, point: PointPlan, ranks: int, replicas: int) -> int:
        assert point.program is not None and point.program.edges is not None
        (_, edges, sources), laws = slice_sizes(point, ranks), point.program.edges
        itemsize, samples = state_dtype(point.settings).itemsize, ring_length(point)
        of_replica = len(laws.arrays) * itemsize + laws.can_fail * (itemsize + 8)
        per_edge = BYTES_PER_EDGE + len(_constant_trees(point)) * (itemsize + 8) + replicas * of_replica
        pairs = sources * point.local_planes * replicas * (2 + (samples and samples + STEPS_AT_ONCE))
        return edges * per_edge + 2 * itemsize * pairs

    def connect(self, job: Job, cos: NDArray[Any], sin: NDArray[Any]) -> None:
        super().connect(job, cos, sin)
        job.edges = self._rows
        job.geometry.local = aligned_zeros((max(self._program.summed_words.values()) + 1, TILE_ROOM), self.real, 1152)
        job.geometry.keep = self.library["keep"] if self._delay else None
        job.geometry.trip = self.library["trip"] if self.data.lines else None

    def follow(self, trajectory: Geometry) -> None:
        self.data.trajectory = trajectory.data

    def share_past(self, job: Job) -> int:
        return int(self.library["share_past"](self.data, job)) if self._delay else OK

    def reweigh(self, lines: Sequence["LineChange"]) -> None:
        for line in (line for line in lines if line.row in self.rotors):
            self.edges.weights[line.entry - self.entries.start], self._tuned_to = line.weight, None

    def retune(self, settings: Settings, job: Job) -> None:
        values = {name: value for name, value in parameter_values(settings).items() if name in self._parameters}
        if values == self._tuned_to:
            return
        leaves, count, self._tuned_to = self.constant_leaves(settings), len(self.entries), values
        with np.errstate(over="ignore"):  # A value too large for single precision is reported as not finite.
            for row, tree in zip(self._rows.coefficients, self._constants, strict=True):
                row[:count] = evaluate(tree, leaves, PORTABLE_FUNCTIONS)
        if self._delay:
            steps = np.broadcast_to(evaluate(self._delay, leaves, PORTABLE_FUNCTIONS) / self._dt, count)
            fractions, lags = np.modf(steps)
            self.data.update(lags=lags.astype(np.int32), fractions=fractions.astype(self.real))

    def constant_leaves(self, settings: Settings) -> dict[Node, Any]:
        """Return the parameters, and the weights and columns of this rank's edges. On a lattice this is collective."""
        if settings.lattice:
            self.team.on_each(lambda: self.edges.take_lattice_weights(settings))
        leaves: dict[Node, Any] = {Parameter(name): value for name, value in parameter_values(settings).items()}
        return leaves | {Column(name): own for name, own in self.edges.columns.items()} | {WEIGHT: self.edges.weights}

    def _plan_passes(self, program: Program) -> None:
        assert program.edges is not None
        plans, lists = [], []
        for index, (sums, _) in enumerate(program.edges.passes):
            ends = program.edges.fetches(index)
            planes = {program.sent_signals[end.signal] // 2 + end.is_source * program.local_planes for end in ends}
            words = [program.summed_words[leaf] for leaf, _ in sums if index != TRIP_PASS]
            lists += [np.array([*sorted(planes), 0], np.int64), np.array([*words, 0], np.int64)]
            plans.append((address_of(lists[-2]), len(planes), address_of(lists[-1]), len(words)))
        self.data.passes = np.array(plans, PassPlan.dtype)
        self.data.keep_alive(lists)

    def _line_ends(self, point: PointPlan, times: NDArray[np.float64]) -> LineEnds:
        """Pair the two entries of each undirected line. Parallel lines pair in their order, so the sorts are stable."""
        own, sources = self.rotors, self.edges.sources.astype(np.int64)
        targets, reverse = self.edges.rows() + own.start, np.arange(len(sources))
        is_inside = (own.start <= sources) & (sources < own.stop)
        inside, cut = (np.flatnonzero(part & (not point.is_directed)) for part in (is_inside, ~is_inside))
        reverse[inside] = inside[np.lexsort((targets[inside], sources[inside]))]
        peers = np.searchsorted([rotors.stop for rotors in self.slices], sources[cut], side="right")
        order = np.lexsort((np.maximum(sources, targets)[cut], np.minimum(sources, targets)[cut], peers))
        bounds = np.searchsorted(peers[order], np.arange(self.team.size + 1))
        inbox, outbox = np.zeros((2, len(cut), len(times)), self.real)
        receives, sends = (list(enumerate(np.split(box, bounds[1:-1]))) for box in (inbox, outbox))
        lines = LineEnds(reverse=reverse, cut=cut[order], cut_count=len(cut), inbox=inbox, outbox=outbox, times=times)
        lines.messages = transfer_of(receives, sends)
        return lines


def _constant_trees(point: PointPlan) -> list[Node]:
    """Return the formulas that give each edge a number for a whole leg."""
    assert point.program is not None and point.program.edges is not None
    delay = edge_delay_tree(point.settings)
    return [*point.program.edges.coefficients, *([delay] if delay else [])]
