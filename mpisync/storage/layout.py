"""The layout of a result file, described for users in docs/results.md.

Every dataset is created at full size before the run starts. From then on only numbers are written, in place, and
never HDF5's own structure, so the file can be read at any moment and survives a kill at any instant.

A serial producer of time series, such as the Kramers equation, uses `storage.theory`.
"""

import math
import os
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from mpisync import __version__
from mpisync.errors import InputError
from mpisync.model.lyapunov import block_ends
from mpisync.model.schedule import Schedule, sweep_values
from mpisync.model.settings import Settings
from mpisync.storage import rates
from mpisync.storage.datasets import (
    BLOCK,
    EXPONENT,
    OSCILLATOR,
    PROBE,
    REPLICA,
    SNAPSHOT,
    STAGE,
    TIME,
    axis_lengths,
    result_datasets,
    wave_axes,
)
from mpisync.storage.environment import environment

FORMAT_VERSION = 3
ACCURACY = ("tolerance", "estimated_bias")  # A point whose step a pilot chose has these attributes.
RANGE = "_range"  # This ends the name of an attribute that holds the least and the largest value of a column.
PIECE = 2**18  # So many numbers are handled at a time.


def point_path(index: int, scanned: bool) -> str:
    """Return the prefix of a point's datasets."""
    return f"/points/{index}/" if scanned else "/"


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse, before any work, an output that cannot or must not be written."""
    try:
        if not path.parent.is_dir():
            raise InputError(f"the folder {path.parent} does not exist; create it, or choose another output")
        if path.exists() and not path.is_file():
            raise InputError(f"the output {path} is not a regular file; name a file, such as out.h5")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; continue it with --resume, replace it with --overwrite, or rename it")
    except OSError as error:
        raise InputError(f"cannot use the output {path}: {error.strerror}") from None
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"the folder {path.parent} is not writable; choose another output")


def write_header(file: h5py.File, settings: Settings, kind: str, provenance: Mapping[str, Any]) -> None:
    file.attrs.update(
        format_version=FORMAT_VERSION,
        program="mpisync",
        version=__version__,
        kind=kind,
        seed=settings.seed or 0,
        complete=np.int8(0),
        run_file=settings.to_toml(),
        created=datetime.now(UTC).isoformat(timespec="seconds"),
        **environment(),
        **provenance,
    )


def mark_complete(file: h5py.File) -> None:
    file.attrs.modify("complete", np.int8(1))


def create_point(group: h5py.Group, settings: Settings, schedule: Schedule, chunk_replicas: int) -> None:
    """Create every dataset of one run. A series reads NaN until it is written, and a state is valid once flagged."""
    group.attrs["run_file"] = settings.to_toml()
    if settings.trial_section:  # A study's own group is added by `storage.studies`, which is given its labels.
        allocate(group, "finished", (_coordinate(group, REPLICA, [0]),), "i1", 0)
        if settings.rare:
            _create_rare(group, settings.rare.observable)
        return
    scales = _create_axes(group, settings, schedule)
    chunks = _chunks(schedule.frames, settings.run.replicas, chunk_replicas)
    for name, axes, dtype, fill, long_name in result_datasets(settings, schedule):
        own_chunks = (*chunks, 1)[: len(axes)] if chunks and axes[0] == TIME else None
        dataset = allocate(group, name, tuple(scales[axis] for axis in axes), dtype, fill, own_chunks)
        if long_name:
            dataset.attrs["long_name"] = long_name
    if spectrum := schedule.contents.spectrum:
        group["lyapunov/exponents"].attrs["dimension"] = spectrum.dimension


def _create_axes(group: h5py.Group, settings: Settings, schedule: Schedule) -> dict[str, h5py.Dataset]:
    """Create the coordinate of every axis that the point's datasets have."""
    time = group.create_dataset(TIME, (schedule.frames,), "f8")
    for start in range(0, schedule.frames, PIECE):
        time[start : start + PIECE] = schedule.frame_times(start, min(start + PIECE, schedule.frames))
    time.make_scale(TIME)
    lengths = {OSCILLATOR: settings.model.n or 0, **schedule.contents.axes, **wave_axes(settings)}
    scales = {name: plain_axis(group, name, length) for name, length in lengths.items()}
    scales |= {TIME: time, REPLICA: _coordinate(group, REPLICA, np.arange(settings.run.replicas))}
    if probes := schedule.contents.probes:
        scales[PROBE] = _coordinate(group.create_group("probes"), PROBE, np.arange(probes))
    if schedule.snapshot_stride:
        times = schedule.time_of(np.arange(schedule.snapshots) * schedule.snapshot_stride)
        scales[SNAPSHOT] = _coordinate(group.create_group("snapshots"), SNAPSHOT, times)
    if settings.sweep:
        scales[STAGE] = _create_sweep(group.create_group("sweep"), settings, schedule)
    if spectrum := schedule.contents.spectrum:
        lyapunov, times = group.create_group("lyapunov"), schedule.time_of(block_ends(schedule))
        scales[EXPONENT] = _coordinate(group, EXPONENT, np.arange(spectrum.exponents))  # /restart has this axis too.
        scales[BLOCK] = _coordinate(lyapunov, BLOCK, np.arange(len(times)))
        lyapunov.create_dataset(TIME, data=times).dims[0].attach_scale(scales[BLOCK])
    return scales


def point_bytes(settings: Settings, schedule: Schedule, chunk_replicas: int) -> int:
    """Return a little more than the room that `create_point` will take on the disk."""
    if settings.trial_section:
        return rates.BYTES if settings.rare else 2**14
    is_chunked = chunk_replicas < settings.run.replicas
    headers = sum(1 + (is_chunked and each.axes[0] == TIME) for each in result_datasets(settings, schedule))
    return data_bytes(settings, schedule, chunk_replicas) + 2**15 + 2**12 * headers


def data_bytes(settings: Settings, schedule: Schedule, chunk_replicas: int) -> int:
    """Return the size of the numbers of a point that has series, without HDF5's own structure."""
    lengths, replicas = axis_lengths(settings, schedule), settings.run.replicas
    total = 8 * (lengths[TIME] + replicas + lengths[SNAPSHOT] + lengths[PROBE] + 5 * lengths[STAGE])
    cells = schedule.frames * replicas
    if chunks := _chunks(schedule.frames, replicas, chunk_replicas):
        # Chunks at the edges are stored whole, and each chunk also has an entry in HDF5's index, which may be half
        # empty.
        cells = -(-schedule.frames // chunks[0]) * -(-replicas // chunks[1]) * (chunks[0] * chunks[1] + 16)
    for each in result_datasets(settings, schedule):
        sizes = [lengths[axis] for axis in each.axes]
        total += np.dtype(each.dtype).itemsize * math.prod([cells, *sizes[2:]] if each.axes[0] == TIME else sizes)
    return total


def allocate(
    group: h5py.Group,
    name: str,
    dimensions: tuple[h5py.Dataset | int, ...],
    dtype: DTypeLike,
    fill: float | None = None,
    chunks: tuple[int, ...] | None = None,
) -> h5py.Dataset:
    """Create a dataset whose place in the file is fixed at once. Each dimension is a scale or a length."""
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    shape = tuple(dimension if isinstance(dimension, int) else len(dimension) for dimension in dimensions)
    dataset = group.create_dataset(name, shape, dtype, dcpl=properties, fillvalue=fill, chunks=chunks)
    for axis, dimension in enumerate(dimensions):
        if not isinstance(dimension, int):
            dataset.dims[axis].attach_scale(dimension)
    return dataset


def _create_rare(point: h5py.Group, observable: str) -> None:
    group = point.create_group("rare")
    scales = {name: _coordinate(group, name, np.arange(length)) for name, length in rates.DIMENSIONS.items()}
    for name, (dimensions, meaning) in rates.numbers(observable).items():
        allocate(group, name, tuple(map(scales.get, dimensions)), "f8", np.nan).attrs["long_name"] = meaning
    allocate(group, "no_rate", (), rates.REASON).attrs["long_name"] = "why there is no rate; empty if there is one"


def _create_sweep(group: h5py.Group, settings: Settings, schedule: Schedule) -> h5py.Dataset:
    """Describe the stages of a sweep, and return their coordinate."""
    assert settings.sweep is not None
    group.attrs["parameter"] = settings.sweep.parameter
    values, directions = sweep_values(settings)
    stages = np.arange(len(values))
    stage = _coordinate(group, STAGE, stages)
    columns = {
        "value": values,
        "direction": directions,
        "measure_start": schedule.time_of(stages * schedule.stage_steps + schedule.settle_steps),
        "measure_end": schedule.time_of((stages + 1) * schedule.stage_steps),
    }
    for name, column in columns.items():
        group.create_dataset(name, data=column).dims[0].attach_scale(stage)
    return stage


def _coordinate(group: h5py.Group, name: str, values: ArrayLike) -> h5py.Dataset:
    dataset = group.create_dataset(name, data=values)
    dataset.make_scale(name)
    return dataset


def plain_axis(group: h5py.Group, name: str, length: int) -> h5py.Dataset:
    """Create an axis without coordinates. It is never written and takes no room, since xarray needs only its length."""
    dataset = group.create_dataset(name, (length,), "i1")
    dataset.make_scale(f"This is a netCDF dimension but not a netCDF variable.{length:10d}")
    return dataset


def _chunks(frames: int, replicas: int, together: int) -> tuple[int, int] | None:
    """Return the chunks of a series. Replicas that run together share them, so a write touches only a few."""
    width = _even_part(replicas, together)
    return (_even_part(frames, max(1, 2**14 // width)), width) if width < replicas else None


def _even_part(total: int, most: int) -> int:
    """Return the size of the fewest equal parts, each at most `most`, that cover `total`."""
    return -(-total // -(-total // most))
