"""The sums over a lattice's bonds that a record needs for its vortices, its winding number and its helicity modulus.

They read the phases alone, through a halo of their own, so they serve however the local fields are computed. Each sum
takes 16 values at a time in double precision, so it rounds alike on every processor.
"""

import math
from collections.abc import Callable

import numpy as np

from mpisync.kernels.elementary import cos_sin, wrapped
from mpisync.kernels.geometries.parts import deliver
from mpisync.kernels.geometries.records import BondData
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import OK, TILE, TILE_ROOM, Job
from mpisync.kernels.lanes import replica_is_running
from mpisync.kernels.memory import load_16, store
from mpisync.kernels.simd import (
    Lanes,
    Pointer,
    convert,
    filled,
    first_lanes,
    fma,
    if_less,
    lane_sum,
    magnitude,
    nearest_integer,
)
from mpisync.kernels.sums import add_moment


@inlined
def around(place: int, side: int) -> int:
    """Return the place within a periodic side, for one that is less than a side beyond it."""
    return place + side if place < 0 else place - side if place >= side else place


@inlined
def phases_from(data: BondData, job: Job, replica: int, site: int) -> tuple[Pointer, int]:
    """Return where a site's phase lies, in the slice or in the halo, and how many lie there in a row."""
    layout = job.layout
    column, halo = site - layout.first, data.halo + 2 * data.reach * replica
    if 0 <= column < layout.columns:
        return job.state.theta + (replica * layout.pitch + column), layout.columns - column
    behind, ahead = around(column - layout.columns, layout.n), around(-column, layout.n)
    if behind < data.reach:
        return halo + (data.reach + behind), data.reach - behind
    return halo + (data.reach - ahead), ahead


@compiled
def fetch(data: BondData, job: Job, replica: int, start: int, move: tuple[int, int, int], out: Pointer) -> None:
    """Write the phase of the site that lies one `move` away from each site of a tile, or NaN where there is none."""
    done, count = 0, min(TILE, job.layout.columns - start)
    line, z = divmod(job.layout.first + start, data.side_z)
    x, y = divmod(line, data.side_y)
    while done < count:
        to = around(x + move[0], data.side_x), around(y + move[1], data.side_y), around(z + move[2], data.side_z)
        length = min(count - done, data.side_z - max(z, to[2]))
        # The last vector of a run overhangs, and the next run overwrites it.
        if data.periodic or to == (x + move[0], y + move[1], z + move[2]):
            phases, in_a_row = phases_from(data, job, replica, (to[0] * data.side_y + to[1]) * data.side_z + to[2])
            length = min(length, in_a_row)
            for i in range(0, length, 16):
                store(out, done + i, convert(load_16(phases, i), np.float64))
        else:
            for i in range(0, length, 16):
                store(out, done + i, filled(load_16(out, 0), math.nan))
        done, z = done + length, z + length
        if z == data.side_z:
            y, z = y + 1, 0
            if y == data.side_y:
                x, y = x + 1, 0


@inlined
def existing(terms: Lanes, count: int) -> Lanes:
    """Return the first `count` terms, with zeros for the others and for those that lack a site."""
    return first_lanes(if_less(magnitude(terms), math.inf, terms, 0.0), count)


@inlined
def count_vortices(data: BondData, job: Job, replica: int, start: int, own: Pointer, count: int) -> float:
    """Count the plaquettes that wind. The winding adds up the whole turns that wrapping takes off the four sides."""
    corners, total = data.neighbours, filled(load_16(data.neighbours, 0), 0.0)
    fetch(data, job, replica, start, (0, 1, 0), corners)
    fetch(data, job, replica, start, (0, 1, 1), corners + TILE_ROOM)
    fetch(data, job, replica, start, (0, 0, 1), corners + 2 * TILE_ROOM)
    for i in range(0, count, 16):
        a, b = convert(load_16(own, i), np.float64), load_16(corners, i)
        c, d = load_16(corners, TILE_ROOM + i), load_16(corners, 2 * TILE_ROOM + i)
        winding = nearest_integer(b - a) + nearest_integer(c - b) + nearest_integer(d - c) + nearest_integer(a - d)
        total = total + existing(magnitude(winding), count - i)
    return lane_sum(total)


@inlined
def add_up_turns(data: BondData, job: Job, replica: int, start: int, own: Pointer, count: int) -> float:
    """Add the wrapped differences along a chain. Around a ring the plain differences cancel, and are left out."""
    fetch(data, job, replica, start, (0, 0, 1), data.neighbours)
    total, plain = filled(load_16(data.neighbours, 0), 0.0), 0.0 if data.periodic else 1.0
    for i in range(0, count, 16):
        difference = load_16(data.neighbours, i) - convert(load_16(own, i), np.float64)
        total = total + existing(difference * plain - nearest_integer(difference), count - i)
    return lane_sum(total)


@inlined
def add_helicity(data: BondData, job: Job, replica: int, start: int, own: Pointer, count: int) -> None:
    stiffness = current = filled(load_16(data.neighbours, 0), 0.0)
    for index in range(data.bond_count):
        bond = data.bonds + index
        fetch(data, job, replica, start, (bond.x, bond.y, bond.z), data.neighbours)
        for i in range(0, count, 16):
            cos, sin = cos_sin(wrapped(load_16(data.neighbours, i) - convert(load_16(own, i), np.float64)))
            stiffness = fma(existing(cos, count - i), bond.of_cos, stiffness)
            current = fma(existing(sin, count - i), bond.of_sin, current)
    add_moment(job, replica, data.helicity, lane_sum(stiffness))
    add_moment(job, replica, data.helicity + 1, lane_sum(current))


def add_bonds(data: BondData, job: Job) -> int:
    """Add the sums of the whole slice to the moments of the coming record."""
    status, layout = deliver(job.mpi, data.messages), job.layout
    for replica in range(layout.replicas):
        for start in range(0, layout.columns if status == OK and replica_is_running(job, replica) else 0, TILE):
            own, count = job.state.theta + (replica * layout.pitch + start), min(TILE, layout.columns - start)
            if data.vortices:
                add_moment(job, replica, data.vortices, count_vortices(data, job, replica, start, own, count))
            if data.winding:  # A moment is divided by n, and the winding number is not.
                add_moment(job, replica, data.winding, add_up_turns(data, job, replica, start, own, count) * layout.n)
            if data.helicity:
                add_helicity(data, job, replica, start, own, count)
    return status


def entry_points() -> dict[str, Callable[..., int]]:
    return {"add_bonds": add_bonds}
