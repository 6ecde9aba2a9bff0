"""Writing whole datasets straight to their place in the file, for the thousands of small ones in a scan.

HDF5 takes several times as long to open such a dataset as the system takes to write it, and a place never changes.
"""

import os
import struct
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from mpisync.storage.slabs import Slab

# The end of a contiguous dataset's layout message, in HDF5's file format: the address and the size of its numbers.
LAYOUT = struct.Struct("<QQ")
LONGEST_LEAD = 512  # bytes of a dataset's header before that


class Extent(NamedTuple):
    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


class _Locator:
    """Finds one dataset in each copy of a group."""

    def __init__(self, name: str, model: h5py.Dataset, image: bytes) -> None:
        self.name, self._path, self._image = name, name.encode(), image
        self._shape, self._dtype, self._size = model.shape, model.dtype, model.nbytes
        self._lead = b""  # of the last header that HDF5 was asked about: the shape, the type and the kind of layout

    def extent_in(self, group: Any) -> Extent:
        """A header that begins with the very same bytes has the address at the same place."""
        header = group.links.get_info(self._path).u
        if self._lead and self._image.startswith(self._lead, header):
            offset, size = LAYOUT.unpack_from(self._image, header + len(self._lead))
            if size == self._size:
                return Extent(offset, self._shape, self._dtype)
        offset = h5py.h5d.open(group, self._path).get_offset()
        end = self._image.find(LAYOUT.pack(offset, self._size), header, header + LONGEST_LEAD)
        self._lead = self._image[header : max(end, header)]
        return Extent(offset, self._shape, self._dtype)


def find_extents(file: h5py.File, image: bytes, prefixes: Sequence[str]) -> dict[str, Extent]:
    """Of groups that are copies of each other, in a file whose bytes are `image`."""
    first, names, extents = file[prefixes[0]], list[str](), dict[str, Extent]()
    first.visit(names.append)
    locators = [_Locator(name, item, image) for name in names if _is_plain(item := first[name])]
    for prefix in prefixes:
        group = h5py.h5g.open(file.id, prefix.encode())
        extents |= {prefix + locator.name: locator.extent_in(group) for locator in locators}
    return extents


def _is_plain(item: h5py.HLObject) -> bool:
    """Numbers that a run writes, stored in one piece."""
    is_numbers = isinstance(item, h5py.Dataset) and item.dtype.kind in "fi" and not item.is_scale
    return is_numbers and item.id.get_offset() is not None


class Extents:
    """Valid for the file that is at `path` now. Any other that takes its place is left to HDF5."""

    def __init__(self, path: Path, extents: dict[str, Extent]) -> None:
        self._path, self._extents, self._identity = path, extents, _identity(path.stat())

    def write(self, slabs: Iterable[Slab]) -> Iterator[Slab]:
        """Yields those that it cannot write."""
        with open(self._path, "r+b", buffering=0) as file:
            descriptor = file.fileno()
            extents = self._extents if _identity(os.fstat(descriptor)) == self._identity else {}
            for slab in slabs:
                extent = extents.get(slab.dataset)
                if extent and extent.shape == slab.values.shape:
                    data = slab.values.astype(extent.dtype, copy=False).tobytes()
                    if os.pwrite(descriptor, data, extent.offset) == len(data):
                        continue
                yield slab


def _identity(status: os.stat_result) -> tuple[int, int, int]:
    return status.st_dev, status.st_ino, status.st_size
