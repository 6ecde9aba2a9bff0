"""The memory of a slice: its declared arrays, the kernels' working space, and the job that points to them."""

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mpisync.expressions.nodes import Variable, Workspace, varies_by_rotor
from mpisync.kernels import job as records
from mpisync.kernels.job import FIELD_LIMBS, FLAG_WORDS, MOMENT_LIMBS, TERMS, TILE, TILE_ROOM, WIDE_LIMBS, Job
from mpisync.model.contents import StateArray
from mpisync.model.delays import past_name
from mpisync.model.rotors import population_edges
from mpisync.model.schemes import SCHEMES
from mpisync.simulation.fast_paths import recomputes_phasors
from mpisync.simulation.point import Part, PointPlan
from mpisync.simulation.recording import RecordLayout, weight_names
from mpisync.simulation.slices import aligned_zeros, largest_slice, padded
from mpisync.storage.datasets import state_dtype

NEVER = np.iinfo(np.int64).max


def slice_bytes(point: PointPlan, rotors: int) -> int:
    """Return the memory of a slice of `rotors` rotors, apart from its history and what a geometry keeps."""
    real, contents = state_dtype(point.settings), point.schedule.contents
    own = [array for array in contents.arrays if array.per_rotor and not array.vectors and array not in contents.pasts]
    rows = sum(array.numbers * np.dtype(array.dtype or real).itemsize // real.itemsize for array in own)
    rows += 2 * len(weight_names(point))
    rows += 0 if recomputes_phasors(point, rotors) else 2 * point.local_planes
    rows += (3 * len(point.program.columns) if point.program else 0) + (2 * TERMS if point.heterogeneous else 0)
    return rotors * rows * real.itemsize


def ring_bytes(point: PointPlan, ranks: int, replicas: int) -> int:
    """Return the memory of the formulas' past, on each of the ranks that share a batch of replicas."""
    row = padded(largest_slice(point.n, ranks)) * state_dtype(point.settings).itemsize
    pasts = (array for array in point.schedule.contents.pasts if not array.in_geometry)
    return replicas * sum(array.numbers * (row if array.per_rotor else 8) for array in pasts)


class SliceMemory:
    """The arrays of some rotors in some replicas.

    Each array starts at its own offset within a memory page, so that the arrays do not compete for the same cache
    lines. The values of those offsets are arbitrary.
    """

    def __init__(
        self, parts: Sequence[Part], rotors: range, lanes: str, record: RecordLayout, margins: tuple[int, int]
    ) -> None:
        self._point = point = parts[0].point
        self._real, self._in_rows = state_dtype(point.settings), lanes == "rotors"
        self._margin, replicas = margins[0], parts[-1].rows.stop
        rows, columns = (replicas, len(rotors)) if self._in_rows else (len(rotors), replicas)
        self._layout = records.SliceLayout(
            n=point.n,
            first=rotors.start,
            replicas=replicas,
            rows=rows,
            columns=columns,
            pitch=padded(columns),
            replica_pitch=padded(replicas),
            populations=len(point.settings.populations or ()),
            population_bounds=np.array(population_edges(point.settings), np.int64),
        )
        # The kernels see the buffers. Python sees the same memory as replicas × rotors, or as one number a replica.
        self.buffers: dict[str, NDArray[Any]] = {}
        self.arrays: dict[str, NDArray[Any]] = {}
        for index, array in enumerate(point.schedule.contents.arrays):
            if not (array.in_geometry or array.vectors):
                self._allocate(array, 768 * index)
        self.job = Job(
            layout=self._layout,
            state=self._state(),
            phasors=self._phasors(margins),
            clock=self._clock(),
            noise=self._noise(parts),
            leg=records.LegValues(),
            torque=self._torque(),
            fields=self._fields(record),
            sums=self._sums(record),
            recorder=self._recorder(record),
            history=self._history() if point.schedule.contents.pasts else None,
        )

    def as_replica_rows(self, buffer: NDArray[Any], columns: int | None = None) -> NDArray[Any]:
        """Return a view, as replicas × rotors and without padding, of a buffer in the kernels' layout."""
        unpadded = buffer[:, : self._layout.columns if columns is None else columns]
        return unpadded if self._in_rows else unpadded.swapaxes(0, 1)

    def _allocate(self, array: StateArray, page_offset: int) -> None:
        """Allocate an array. A further axis is the slowest in memory, but the last in the view that Python gets."""
        layout = self._layout
        shared_row = layout.replicas if array.axis else layout.replica_pitch  # No vector is loaded from a shared ring.
        shape = (layout.rows, layout.pitch) if array.per_rotor else (shared_row,)
        buffer = aligned_zeros((array.numbers, *shape), array.dtype or self._real, page_offset)
        self.buffers[array.name] = buffer = buffer if array.axis else buffer[0]
        view = np.moveaxis(buffer, 0, -1) if array.axis else buffer
        self.arrays[array.name] = self.as_replica_rows(view) if array.per_rotor else view[: layout.replicas]

    def local_terms(self, word: int) -> NDArray[Any]:
        """Return the rotors' terms in a local field, as replicas × rotors. `word` is from `Program.local_words`."""
        plane = (self.sin if word & 1 else self.cos)[word // 2]
        return self.as_replica_rows(plane[:, self._margin :])

    def _state(self) -> records.StateRows:
        named = {name: self.buffers[name] for name in ("theta", "velocity", "omega")}
        state = records.StateRows(**named, memory=self.buffers.get("memory"))
        if program := self._point.program:
            rows = [self.buffers[_array_name(leaf)] for leaf in program.arrays(shared=False)]
            state.variables, state.variable_rows = rows, len(rows)
            state.shared_variables = [self.buffers[_array_name(leaf)] for leaf in program.arrays(shared=True)]
            state.laps = self.buffers.get("laps") if program.phase else None
        return state

    def _phasors(self, margins: tuple[int, int]) -> records.Phasors:
        """Make room for the cosines and sines, with a geometry's margins on both sides of each row."""
        layout, (before, after), orders = self._layout, margins, self._point.local_orders
        planes = self._point.local_planes
        recomputed = self._in_rows and recomputes_phasors(self._point, layout.rows * layout.pitch)
        shape = (1, 1, TILE) if recomputed else (planes, layout.rows, before + layout.pitch + after)
        self.cos, self.sin = aligned_zeros(shape, self._real, 2688), aligned_zeros(shape, self._real, 3456)
        starts = {"cos": self.cos.reshape(-1)[before:], "sin": self.sin.reshape(-1)[before:]}
        return records.Phasors(
            **starts, pitch=shape[2], plane=shape[1] * shape[2], orders=orders, planes=planes, recomputed=recomputed
        )

    def _clock(self) -> records.Clock:
        stop_steps, offsets = self._replica_rows(2, 512)
        stop_steps[: self._layout.replicas] = math.inf  # The padding counts as stopped.
        return records.Clock(
            dt=self._point.schedule.dt,
            measure_from=NEVER,
            stop_above=self._point.settings.run.stop_above or math.inf,
            r_sums=self.buffers["r_sum"],
            stop_steps=stop_steps,
            offsets=offsets,
        )

    def _noise(self, parts: Sequence[Part]) -> records.NoiseSource:
        seeds, numbers = np.zeros((2, self._layout.replica_pitch), np.int64)
        for point, replicas, rows in parts:
            seeds[rows], numbers[rows] = point.noise_seed or 0, np.arange(replicas.start, replicas.stop)
        streams = self._point.program.normals if self._point.program else []
        return records.NoiseSource(
            salts=np.array([_salt(stream.name) for stream in streams], np.int64),
            own_normals=aligned_zeros((len(streams), TILE_ROOM), self._real, 640),
            shared_normals=self._replica_rows(len(streams), 896),
            count=SCHEMES[self._point.scheme].substeps.normals,
            seeds=seeds,
            replica_numbers=numbers,
            bits=aligned_zeros((3 * TILE,), np.int64),
            normals=aligned_zeros((3 * TILE,), self._real),
        )

    def _torque(self) -> records.TorquePart:
        program = self._point.program
        rows = self._replica_rows(5 + (2 * program.shared_rows if program else 0), 1664)
        rows[2] = -0.0  # This is the constant term. The default torque leaves it at −0, whose addition changes no bit.
        values = aligned_zeros((TILE_ROOM,), self._real, 384)
        return records.TorquePart(
            is_linear=not program or program.is_linear,
            moves_rotors=not (program and program.phase),
            linear=rows[:3],
            times=rows[3],
            shared_check=rows[4],
            shared=rows[5:],
            values=values,
            scratch=aligned_zeros((max(len(program.recorded), 1) if program else 0, TILE_ROOM), self._real, 1408),
        )

    def _fields(self, record: RecordLayout) -> records.MeanFields:
        program, size = self._point.program, self._layout.rows * self._layout.pitch
        sizes = [record.group_sizes[field.over] for field in program.own_means] if program else []
        is_lazy = program and program.steps_without_phases and self._point.settings.run.stop_above is None
        return records.MeanFields(
            own_values=self._replica_rows(len(sizes), 3584),
            own_sizes=np.array(sizes, np.int64),
            own_count=len(sizes),
            count=len(record.fields),
            values=self._replica_rows(2 * len(record.fields), 3200),
            orders=self._point.schedule.contents.orders,
            stepping_orders=0 if is_lazy else program.mean_orders if program else 1,
            scratch=aligned_zeros((2 * TILE_ROOM if self._in_rows else 5 * size,), self._real, 2304),
        )

    def _sums(self, record: RecordLayout) -> records.ExactSums:
        field_words, moment_words = FIELD_LIMBS * len(record.fields), MOMENT_LIMBS * len(record.powers)
        field_words += WIDE_LIMBS * len(self._point.program.own_means) if self._point.program else 0
        moment_words += record.probe_words + WIDE_LIMBS * len(record.own_means)
        own, totals = np.zeros((2, FLAG_WORDS + self._layout.replicas * (field_words + moment_words)), np.int64)
        return records.ExactSums(own=own, totals=totals, field_words=field_words, moment_words=moment_words)

    def _recorder(self, record: RecordLayout) -> records.Recorder:
        point, size = self._point, self._layout.rows * self._layout.pitch
        return records.Recorder(
            stride=point.schedule.record_stride,
            velocities=aligned_zeros((TILE_ROOM,), self._real, 1920),
            moments=len(record.powers),
            powers=np.array(record.powers, np.int64),
            weight_count=len(weight_names(point)),
            weight_unit=point.weight_unit if record.first_moment("energy") else 0.0,
            probes=np.array(record.probes, np.int64),
            probe_count=len(record.probes),
            probed_variables=len(record.probed) - 2,
            own_sizes=np.array(list(record.own_means.values()), np.int64),
            own_count=len(record.own_means),
            words=record.words,
            needs_own_pass=bool(
                point.program
                and (point.program.stages or point.program.recorded or point.program.phase or point.program.edges)
            ),
            scratch=None if self._in_rows else aligned_zeros((4 * size,), "f8", 2816),
        )

    def _history(self) -> records.History:
        signals = [leaf.signal for leaf in self._point.program.delayed] if self._point.program else []
        rings = [(self.buffers[past_name(signal)], varies_by_rotor(signal)) for signal in signals]
        return records.History(
            substep=records.AT_REST,
            rings=[ring if of_rotors else None for ring, of_rotors in rings],
            shared_rings=[None if of_rotors else ring for ring, of_rotors in rings],
            lengths=np.array([len(ring) for ring, _ in rings], np.int64),
            lags=np.zeros(len(rings), np.int64),
            fetched=self._replica_rows(2 * len(rings), 2048),
        )

    def _replica_rows(self, count: int, page_offset: int) -> NDArray[np.float64]:
        return aligned_zeros((count, self._layout.replica_pitch), "f8", page_offset)


def _array_name(leaf: Variable | Workspace) -> str:
    return f"{'variables' if isinstance(leaf, Variable) else 'memories'}/{leaf.name}"


def _salt(stream: str) -> int:
    return int.from_bytes(hashlib.sha256(stream.encode()).digest()[:8], "little") >> 1
