"""Laying out the points of a scan. Creating a point's datasets takes longer than simulating a small one."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import h5py

from mpisync.model.schedule import Schedule
from mpisync.model.settings import Settings, to_tomls
from mpisync.storage.attributes import set_text
from mpisync.storage.layout import create_point, data_bytes, point_bytes

FEWEST_COPIES = 20  # for fewer, each point has coordinates of its own
LARGEST_COPY = 2**20  # bytes; a copy includes the empty states
USUAL_STRUCTURE = 2**14  # bytes of a point that are not its numbers


class Form(NamedTuple):
    prefix: str
    settings: Settings
    schedule: Schedule
    chunk_replicas: int

    @property
    def shape(self) -> Hashable:
        """Points of one scan that agree in this differ only in their run_file attribute, until they are run."""
        schedule = self.schedule
        strides = schedule.record_stride, schedule.snapshot_stride, schedule.stage_steps, schedule.settle_steps
        return self.settings.model.n, schedule.dt, schedule.steps, schedule.contents, self.chunk_replicas, strides


def families(forms: Iterable[Form]) -> list[list[Form]]:
    """Those of the same shape."""
    alike: dict[Hashable, list[Form]] = {}
    for form in forms:
        alike.setdefault(form.shape, []).append(form)
    return list(alike.values())


def likely_bytes(family: Sequence[Form]) -> int:
    """Where `point_bytes` gives the most."""
    first = family[0]
    return len(family) * (USUAL_STRUCTURE + (0 if first.settings.rare else data_bytes(*first[1:])))


def copies_in(family: Sequence[Form]) -> Sequence[Form]:
    """Those that are laid out by copying the first."""
    return family[1:] if len(family) > FEWEST_COPIES and point_bytes(*family[0][1:]) <= LARGEST_COPY else ()


def create_points(file: h5py.File, alike: Sequence[Sequence[Form]]) -> Iterator[None]:
    """Yields between points, so that the caller can give up."""
    for family in alike:
        first, *others = family
        create_point(file.require_group(first.prefix), *first[1:])
        if copies_in(family):
            yield from _copy(file, file[first.prefix], others)
        else:
            for form in others:
                yield
                create_point(file.require_group(form.prefix), *form[1:])
        if len(alike) > 1:
            yield


def _copy(file: h5py.File, model: h5py.Group, forms: Sequence[Form]) -> Iterator[None]:
    """A copied dataset still refers to the model's dimension scales, so those are linked and not copied."""
    names: list[str] = []
    model.visit(names.append)
    scales = {name: item for name in names if isinstance(item := model[name], h5py.Dataset) and item.is_scale}
    text = model.attrs["run_file"]
    del model.attrs["run_file"]
    for name in scales:
        del model[name]
    for form, own_text in zip(forms, list(to_tomls(form.settings for form in forms)), strict=True):
        yield
        h5py.h5o.copy(model.id, b".", file.id, form.prefix.rstrip("/").encode())
        group = h5py.h5g.open(file.id, form.prefix.encode())
        set_text(group, "run_file", own_text)
        for name, scale in scales.items():
            h5py.h5o.link(scale.id, group, name.encode())
    model.attrs["run_file"] = text
    for name, scale in scales.items():
        model[name] = scale
