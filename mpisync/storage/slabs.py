"""Moving slabs between the ranks and existing datasets. A slab is a rectangular block of numbers, of bounded size."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from numpy.typing import NDArray

from mpisync.errors import RunError
from mpisync.machine.parallel import Team
from mpisync.model.observables import OBSERVABLES
from mpisync.storage.files import explained_write_errors, open_hdf5
from mpisync.storage.layout import PIECE


class Slab(NamedTuple):
    dataset: str
    place: tuple[slice, ...]
    values: NDArray[Any]


Shortcut = Callable[[Iterator[Slab]], Iterator[Slab]]


def span(indices: range) -> slice:
    return slice(indices.start, indices.stop)


def boxes(places: range, shape: tuple[int, ...]) -> Iterator[tuple[slice, ...]]:
    """Yield, in their order, the few rectangular blocks that make up consecutive places of a flattened array."""
    start, strides = places.start, [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    while (left := places.stop - start) > 0:
        corner = [start // stride % side for stride, side in zip(strides, shape, strict=True)]
        axis = next(axis for axis, stride in enumerate(strides) if start % stride == 0 and stride <= left)
        sides = [*[1] * axis, min(left // strides[axis], shape[axis] - corner[axis]), *shape[axis + 1 :]]
        yield tuple(slice(at, at + side) for at, side in zip(corner, sides, strict=True))
        start += math.prod(sides)


def read_slab(path: Path, dataset: str, *place: range) -> NDArray[Any]:
    try:
        with open_hdf5(path) as file:
            return file[dataset][tuple(map(span, place))]
    except (OSError, KeyError) as error:
        raise RunError(f"cannot read {dataset} from {path} ({error}). Restore that file, then use --resume") from error


def is_absent_observable(group: h5py.Group, name: str) -> bool:
    """Return whether a result lacks this series, as one does that was begun before the observable was added."""
    return name.rpartition("/")[2] in OBSERVABLES and name not in group


def copy_block(source: h5py.Dataset, rows: range, target: h5py.Dataset) -> None:
    """Copy some rows of `source` to the first rows of `target`, in pieces."""
    shape = (len(rows), *source.shape[1:])
    steps = [max(PIECE // (math.prod(shape[axis + 1 :]) or 1), 1) for axis in range(len(shape))]
    for corner in itertools.product(*(range(0, length, step) for length, step in zip(shape, steps, strict=True))):
        first, *rest = (slice(at, min(at + step, end)) for at, step, end in zip(corner, steps, shape, strict=True))
        target[(first, *rest)] = source[(span(rows[first]), *rest)]


def write_through_leader(team: Team, path: Path, slabs: Iterable[Slab], shortcut: Shortcut = iter) -> None:
    """Send every rank's slabs to the leader, which writes them one at a time.

    `shortcut` may write some slabs itself, and yields the others.
    """
    arriving = team.stream(slabs)

    def write() -> None:
        try:
            with explained_write_errors(path):
                _write_all(path, shortcut(arriving))
        finally:
            for _ in arriving:  # After a failure, the other ranks' slabs must still be received.
                pass

    if not team.leads:
        next(arriving, None)
    team.from_leader(write)


def _write_all(path: Path, slabs: Iterator[Slab]) -> None:
    if (first := next(slabs, None)) is not None:
        with open_hdf5(path, "r+") as file:
            for name, run in itertools.groupby(itertools.chain([first], slabs), lambda slab: slab.dataset):
                if is_absent_observable(file, name):
                    continue
                dataset = h5py.h5d.open(file.id, name.encode())
                for slab in run:
                    _write(dataset, slab)
                dataset.flush()  # A failure on closing the dataset would go unnoticed.


def write_collectively(team: Team, path: Path, slabs: Iterable[Slab]) -> None:
    """Write every rank's slabs through parallel HDF5. The file is the same as if the leader had written them."""
    transfer = h5py.h5p.create(h5py.h5p.DATASET_XFER)
    transfer.set_dxpl_mpio(h5py.h5fd.MPIO_COLLECTIVE)
    remaining = iter(slabs)
    # Closing is collective too, so after a failure on one rank the file is left open, and the job is aborted.
    with explained_write_errors(path):
        file = open_hdf5(path, "r+", driver="mpio", comm=team.comm)
        while True:
            slab = next(remaining, None)
            names = sorted(set(team.allgather(slab.dataset if slab else "")) - {""})
            if not names:
                break
            for name in names:
                _write(h5py.h5d.open(file.id, name.encode()), slab if slab and slab.dataset == name else None, transfer)
        file.close()


def _write(dataset: Any, slab: Slab | None, transfer: Any = None) -> None:
    """Write a slab, or take part in a collective write with no data if `slab` is None.

    h5py's own indexing skips an empty write, and the other ranks would then wait for this one.
    """
    in_file = dataset.get_space()
    values = np.ascontiguousarray(slab.values if slab else np.zeros(1), dataset.dtype)
    in_memory = h5py.h5s.create_simple(values.shape)
    if slab:
        in_file.select_hyperslab(tuple(part.start for part in slab.place), values.shape)
    else:
        in_memory.select_none()
        in_file.select_none()
    dataset.write(in_memory, in_file, values, dxpl=transfer)
