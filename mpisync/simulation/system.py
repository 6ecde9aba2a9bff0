"""One rank's slice of a few replicas, and the compiled code that steps it."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from mpisync.driver.plan import PointPlan
from mpisync.errors import RunError
from mpisync.kernels.job import (
    FIELD_WORDS,
    JOB,
    MOMENT_WORDS,
    MPI_FAILED,
    NOT_FINITE,
    PADDING,
    RECORD_WORDS,
    TILE,
)
from mpisync.kernels.library import load_library
from mpisync.machine.parallel import Team
from mpisync.simulation.coefficients import coefficients
from mpisync.storage.layout import PIECE, state_dtype

ARRAYS = ("theta", "velocity", "omega", "cos", "sin")
CACHE_BYTES = 2**23  # what one rank may expect to keep in the processor's caches


class NotFinite(RunError):
    """Raised by all ranks of a system together."""


def slice_of(n: int, rank: int, ranks: int) -> range:
    """A rank's rotors: whole tiles, as even as can be. It may be empty."""
    tiles = -(-n // TILE)
    start, stop = (min(n, tiles * part // ranks * TILE) for part in (rank, rank + 1))
    return range(start, stop)


def stored_arrays(point: PointPlan, rotors: int) -> tuple[str, ...]:
    """Beyond the caches a slice is lean: it keeps no cosines and sines. baoab's one pass a step can afford them."""
    large = rotors * len(ARRAYS) * state_dtype(point.settings).itemsize > CACHE_BYTES
    return ARRAYS[:3] if large and point.settings.integrator.scheme != "baoab" else ARRAYS


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike, offset: int = 0) -> NDArray[Any]:
    """Starts `offset` bytes into a page. Arrays that are walked together must differ in that, or they collide in L1."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    raw = np.zeros(size + 4096, np.uint8)
    start = (offset - raw.ctypes.data) % 4096
    return raw[start : start + size].view(dtype).reshape(shape)


class System:
    """Methods that call compiled code are collective over `team`, except `velocities`."""

    def __init__(self, point: PointPlan, replicas: range, team: Team, rotors: range | None = None) -> None:
        self.point, self.replicas = point, replicas
        self.rotors = slice_of(point.n, team.rank, team.size) if rotors is None else rotors
        self._library = load_library(point.kernel)
        count, real = len(replicas), state_dtype(point.settings)
        row = -(-len(self.rotors) // PADDING) * PADDING
        stored = stored_arrays(point, count * row)
        shapes = {name: (count, row) if name in stored else (1, TILE) for name in ARRAYS}
        try:
            self.arrays = {name: aligned_zeros(shapes[name], real, 768 * k) for k, name in enumerate(ARRAYS)}
        except MemoryError:
            raise RunError(f"no memory for model.n = {point.n}; use more nodes, and --resume") from None
        self.steps = np.zeros(count, np.int64)  # the complement of the count, once a replica has stopped
        self.r_sums = np.zeros(count)
        self._field = np.zeros((count, 2))
        self._buffers = self.arrays | {"steps": self.steps, "r_sums": self.r_sums, "field": self._field}
        self._buffers |= {name: np.zeros(count * (FIELD_WORDS + MOMENT_WORDS), np.int64) for name in ("sums", "totals")}
        self._buffers |= {name: aligned_zeros((TILE,), "f8") for name in ("bits", "noise", "request")}
        self.job = np.zeros((), JOB)
        self._set(**{name: buffer.ctypes.data for name, buffer in self._buffers.items()})
        self._set(row=row, replicas=count, first_replica=replicas.start, seed=point.noise_seed)
        self._set(count=len(self.rotors), first=self.rotors.start, n=point.n, lean=stored != ARRAYS)
        self._set(record_stride=point.schedule.record_stride, stop_above=point.settings.run.stop_above or math.inf)
        self._set(yielding=team.crowded)
        for name, value in team.compiled_access().items():
            self.job["mpi"][name] = value

    @property
    def step(self) -> int:
        return int(self.job["step"])

    @property
    def stage(self) -> int:
        return int(self.job["stage"])

    @property
    def running(self) -> NDArray[np.bool_]:
        return self.steps >= 0

    @property
    def steps_taken(self) -> int:
        """By all the replicas together."""
        return int(np.maximum(self.steps, ~self.steps).sum())

    @property
    def r(self) -> float:
        """Now, averaged over the replicas."""
        return float(np.hypot(*self._field.T).mean())

    @property
    def last_records(self) -> NDArray[np.float64]:
        """Those of the last `advance` or `observe`, as far as it came."""
        return self._records[: int(self.job["recorded"])]

    def pieces(self) -> Iterator[tuple[range, slice]]:
        """The slice in parts of bounded size: their rotors, and their columns in `arrays`."""
        width = max(PIECE // len(self.replicas) // TILE, 1) * TILE
        for start in range(0, len(self.rotors), width):
            rotors = self.rotors[start : start + width]
            yield rotors, slice(start, start + len(rotors))

    def begin(self, step: int) -> None:
        """Get ready to go on from `step`, once the arrays have been filled."""
        schedule = self.point.schedule
        self._set(step=step)
        self._enter_stage(min(step // max(schedule.stage_steps, 1), len(schedule.models) - 1))
        with self._all_running():
            self._call("survey")

    def advance(self, stop: int) -> NDArray[np.float64]:
        """Step up to `stop`, within one stage. Returns the records from the present step to before the new one."""
        frame_at = self.point.schedule.frame_at
        self._set(stop=stop)
        return self._recording("advance", frame_at(stop) - frame_at(self.step))

    def observe(self) -> NDArray[np.float64]:
        """One record of the present state."""
        return self._recording("observe", 1)

    def check_finite(self) -> None:
        with self._all_running():
            self.observe()

    def next_stage(self) -> None:
        """Complete the last step under the old parameters, then take up the new ones."""
        self._report(self.arrays["velocity"], slice(0, len(self.rotors)))
        self.r_sums[:] = 0
        self._enter_stage(self.stage + 1)

    def velocities(self, columns: slice) -> NDArray[np.float64]:
        """At the whole step, for one of the `pieces`."""
        width = columns.stop - columns.start
        out = np.empty((len(self.replicas), width + PADDING), self.arrays["velocity"].dtype)
        self._report(out, columns)
        return out[:, :width].astype(np.float64)

    def _report(self, out: NDArray[Any], columns: slice) -> None:
        self._set(out=out.ctypes.data, out_row=out.shape[1], part_start=columns.start, part_stop=columns.stop)
        self._call("report")

    def _enter_stage(self, stage: int) -> None:
        schedule = self.point.schedule
        start = stage * schedule.stage_steps
        self._set(stage=stage, stage_start=start, measure_after=start + schedule.settle_steps)
        self._set(**coefficients(self.point.settings.integrator.scheme, schedule.models[stage], schedule.dt))

    @contextmanager
    def _all_running(self) -> Iterator[None]:
        steps = self.steps.copy()
        self.steps[:] = self.step
        yield
        self.steps[:] = steps

    def _recording(self, function: str, frames: int) -> NDArray[np.float64]:
        self._records = np.full((frames, len(self.replicas), RECORD_WORDS), np.nan)
        self._set(records=self._records.ctypes.data, recorded=0)
        self._call(function)
        return self.last_records

    def _set(self, **fields: Any) -> None:
        for name, value in fields.items():
            self.job[name] = value

    def _call(self, function: str) -> None:
        status = self._library.call(function, self.job)
        if status == MPI_FAILED:
            raise RunError("MPI's allreduce failed. Check the network and the other ranks, then use --resume")
        if status == NOT_FINITE:
            dt = self.point.schedule.dt
            raise NotFinite(
                f"the state is no longer finite at t = {self.step * dt:g}: velocities have grown without bound. "
                f"Use a smaller integrator.dt than {dt:g}, and check the model and the input files"
            )
