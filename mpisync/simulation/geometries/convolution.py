"""A rank's part of a long-range lattice, whose local fields are a convolution of e^{iθ} with the weights."""

import ctypes
import math
from functools import partial
from typing import Any
from weakref import proxy

import numpy as np
from numpy.typing import NDArray

from mpisync.kernels.geometries.records import ConvolutionData
from mpisync.kernels.job import MPI_FAILED, OK, Job
from mpisync.kernels.records import Record
from mpisync.machine.parallel import Team
from mpisync.model.lattice import lattice_of, weight_parameters, weights_at
from mpisync.model.settings import Settings
from mpisync.simulation.geometries.base import Geometry
from mpisync.simulation.geometries.grid import Grid
from mpisync.simulation.geometries.transfer import SiteRun, regrouping
from mpisync.simulation.geometries.transform import Block, Transform, run_compiled
from mpisync.simulation.point import PointPlan
from mpisync.simulation.portable import PORTABLE_FUNCTIONS
from mpisync.simulation.slices import aligned_zeros, padded
from mpisync.simulation.tables import Tables
from mpisync.storage.datasets import state_dtype

EXCHANGE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_void_p, ctypes.c_void_p)
# A site counts as having no neighbours if its strength is below this many rounding errors of the largest strength.
ROUNDING = 64


class Convolution(Geometry):
    module = "convolution"

    def __init__(self, point: PointPlan, tables: Tables, team: Team, replicas: int) -> None:
        super().__init__(point, tables, team, replicas)
        self._precision = point.settings.integrator.precision
        self._grid = grid = Grid.of(lattice_of(point.settings))
        # Without the proxy, a cycle would keep the arrays until the next garbage collection.
        self._transform = Transform(grid, grid.filled[0], team, self.real, partial(Convolution._compiled, proxy(self)))
        self._fields = aligned_zeros((self.planes, 2, padded(len(self.rotors))), self.real, 1536)
        self._strengths, self._net_weights = aligned_zeros((2, self._fields.shape[-1]), self.real)
        self.data = ConvolutionData(fields=self._fields, strengths=self._strengths, net_weights=self._net_weights)
        self._spectrum: list[NDArray[Any]] = []
        self._parameters: dict[str, float] | None = None
        self._filled = (slice(None), *(slice(side) for side in grid.filled[1:]))
        self._is_padded = grid.filled[1:] != grid.shape[1:]

    @classmethod
    def bytes_needed(cls, point: PointPlan, ranks: int, replicas: int) -> int:
        """Return the memory at its peak, which comes while the weights are transformed in an array of their own."""
        grid, itemsize = Grid.of(lattice_of(point.settings)), state_dtype(point.settings).itemsize
        places = grid.largest_share(ranks)
        planes, copies = point.local_planes * replicas, 1 if ranks == 1 else 3
        regrouped = 4 * planes * places * (ranks > 1 or math.prod(grid.filled) != point.n)
        return itemsize * ((4 * copies + 4) * places + (2 * planes + 2) * point.n // ranks + regrouped)

    def connect(self, job: Job, cos: NDArray[Any], sin: NDArray[Any]) -> None:
        super().connect(job, cos, sin)
        self._job = job

        n, row_sites = self._grid.lattice.n, math.prod(self._grid.filled[1:])
        self._given = [
            row for plane in zip(*(part.reshape(self.planes, -1) for part in (cos, sin)), strict=True) for row in plane
        ]
        given, found = self._given, list(self._fields.reshape(2 * self.planes, -1))
        self._arrival = self._departure = None
        if self.team.size > 1 or math.prod(self._grid.filled) != n:  # The slices are not the grid's rows.
            by_slices = [SiteRun(rotors, 0) for rotors in self.slices]
            by_rows = [
                SiteRun(range(rows.start * row_sites, rows.stop * row_sites), 0) for rows in self._transform.rows
            ]
            arrived, leaving = np.zeros((2, len(given), len(by_rows[self.team.rank].sites)), self.real)
            there, back = list(zip(given, arrived, strict=True)), list(zip(leaving, found, strict=True))
            self._arrival = regrouping(self.team, by_slices, [[run] for run in by_rows], there)
            self._departure = regrouping(self.team, by_rows, [[run] for run in by_slices], back)
            given, found = list(arrived), list(leaving)
        self._planes = [
            [self._in_blocks(row) for row in (*given[at : at + 2], *found[at : at + 2])]
            for at in range(0, len(given), 2)
        ]

    def exchange_function(self) -> Any:
        return EXCHANGE(partial(Convolution._exchange, proxy(self)))

    def retune(self, settings: Settings, job: Job) -> None:
        parameters = weight_parameters(settings)
        if parameters == self._parameters:
            return
        self._parameters, self._spectrum = parameters, []
        spectrum, absolute = self._spectra(settings)

        # Σⱼ |Wᵢⱼ| is the field of the absolute weights when all phases are zero. `compute_fields` later restores the
        # true phasors.
        self._given[0][:], self._given[1][:], self._spectrum = 1, 0, absolute
        self._find_fields(1)
        strengths = self._fields[0, 0]
        largest = max(self.team.allgather(float(strengths[: len(self.rotors)].max(initial=0)))) or 1.0
        self._strengths[:] = np.where(strengths > ROUNDING * np.finfo(self.real).eps * largest, strengths / largest, 0)
        for block in spectrum:
            block /= largest
        self._spectrum = spectrum
        self._find_fields(1)
        self._net_weights[:] = self._fields[0, 0]

    def _spectra(self, settings: Settings) -> tuple[list[NDArray[Any]], list[NDArray[Any]]]:
        """Return the spectra of the weights and of their absolute values. Both are real, so one transform does."""
        grid = self._grid
        transform = Transform(grid, grid.rows, self.team, self.real, self._compiled)
        weights = self.team.on_each(
            lambda: [weights_at(settings, grid.distances(rows), PORTABLE_FUNCTIONS) for rows in transform.row_ranges]
        )
        largest = max(self.team.allgather(max((float(np.abs(part).max()) for part in weights), default=0.0))) or 1.0
        spectra: tuple[list[NDArray[Any]], list[NDArray[Any]]] = [], []

        def load(_: int, block: Block) -> None:
            block.real = weights.pop(0) / largest  # The scaling keeps the sums from overflowing.
            block.imag = np.abs(block.real)

        def keep(_: int, block: Block) -> None:
            for spectrum, part in zip(spectra, (block.real, block.imag), strict=True):
                # Each factor is repeated, for the real and the imaginary part.
                spectrum.append(np.repeat(part / math.prod(grid.shape), 2, axis=1))

        transform.run(load, keep, lambda *_: None)
        return spectra

    def _in_blocks(self, row: NDArray[Any]) -> list[NDArray[Any]]:
        own, inner = self._transform.rows[self.team.rank], self._grid.filled[1:]
        sites = row[: len(own) * math.prod(inner)].reshape(len(own), *inner)
        return [sites[rows.start - own.start : rows.stop - own.start] for rows in self._transform.row_ranges]

    def _exchange(self, *_: int) -> int:
        """Compute the local fields for the stepping loop. No exception can pass through that, so it is kept."""
        try:
            self._find_fields(self.planes)
        except BaseException as error:
            self.failure = error
        return MPI_FAILED if self.failure else OK

    def _find_fields(self, planes: int) -> None:
        """Convolve one plane at a time, so that the rounding does not depend on how many replicas run together."""
        if self._arrival:
            self._compiled("transfer", self._arrival)
        for plane in self._planes[:planes]:
            self._plane = plane
            self._transform.run(self._load, self._filter, self._store)
        if self._departure:
            self._compiled("transfer", self._departure)

    def _load(self, index: int, block: Block) -> None:
        if self._is_padded:
            block[:] = 0
        sites = block[self._filled]
        sites.real, sites.imag = self._plane[0][index], self._plane[1][index]

    def _filter(self, index: int, block: Block) -> None:
        parts = block.view(self.real)
        parts *= self._spectrum[index]

    def _store(self, index: int, block: Block) -> None:
        sites = block[self._filled]
        self._plane[2][index][:], self._plane[3][index][:] = sites.real, sites.imag

    def _compiled(self, name: str, request: Record) -> None:
        run_compiled(self._precision, self._job, name, request)
