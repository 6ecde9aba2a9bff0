"""The local fields of a short-range lattice: shifted rows of cosines and sines, added in a fixed order."""

from collections.abc import Callable

from mpisync.kernels.geometries.parts import deliver, joined_at
from mpisync.kernels.geometries.records import StencilData, Tap
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import OK, TILE_ROOM, Job
from mpisync.kernels.memory import load, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Lanes, Pointer, filled, fma, width, zeros


@inlined
def nearness(place: int, side: int, reach: int) -> int:
    """Return `place` if it is within `reach` of an end of the axis, and one common value for all other places."""
    return reach if reach <= place < side - reach else place


@compiled
def enter_line(stencil: StencilData, x: int, y: int) -> None:
    """List the taps as the line of sites at (x, y) sees them, unless the last line saw the same."""
    kind = nearness(x, stencil.side_x, stencil.reach_x) * stencil.side_y + nearness(y, stencil.side_y, stencil.reach_y)
    if kind == stencil.line_kind:
        return
    stencil.line_kind, stencil.line_count = kind, 0
    for index in range(stencil.count):
        tap = stencil.taps + index
        laps = (y + tap.y) // stencil.side_y
        if stencil.periodic or (laps == 0 and 0 <= x + tap.x < stencil.side_x):
            seen = stencil.line + stencil.line_count
            seen.z, seen.offset, seen.weight = tap.z, tap.offset - laps * stencil.side_y * stencil.side_z, tap.weight
            stencil.line_count += 1


@inlined
def across_edge(stencil: StencilData, z: int, shift: int, inside: Lanes, outside: Lanes) -> Lanes:
    """Return `inside` for those sites from z on whose shifted neighbour is within the line, and else `outside`."""
    if shift < 0:
        return joined_at(outside, inside, min(max(-shift - z, 0), width(inside)))
    return joined_at(inside, outside, min(max(stencil.side_z - shift - z, 0), width(inside)))


@inlined
def near_edge(stencil: StencilData, row: Pointer, i: int, z: int, tap: Tap) -> Lanes:
    if tap.z == 0:
        return load(row, i + tap.offset)
    outside = zeros(row)
    if stencil.periodic:
        outside = load(row, i + tap.offset + (stencil.side_z if tap.z < 0 else -stencil.side_z))
    return across_edge(stencil, z, tap.z, load(row, i + tap.offset), outside)


@inlined
def add_fields(stencil: StencilData, start: int, stop: int, z: int, rows: tuple[Pointer, Pointer, Pointer]) -> None:
    """Write the fields of part of a line. Its last vector runs into the next line, which then overwrites it."""
    (cos, sin, local), lanes = rows, width(rows[0])
    taps, tap_count = stencil.line, stencil.line_count
    low = start - z + stencil.reach_z
    high = start - z + stencil.side_z - stencil.reach_z - lanes
    for i in range(start, stop, lanes):
        x, y, index = zeros(cos), zeros(cos), 0
        if low <= i <= high:
            while index < tap_count:
                tap, index = taps + index, index + 1
                x, y = fma(load(cos, i + tap.offset), tap.weight, x), fma(load(sin, i + tap.offset), tap.weight, y)
        else:
            while index < tap_count:
                tap, index = taps + index, index + 1
                x = fma(near_edge(stencil, cos, i, z + i - start, tap), tap.weight, x)
                y = fma(near_edge(stencil, sin, i, z + i - start, tap), tap.weight, y)
        store(local, i, x)
        store(local, TILE_ROOM + i, y)


@inlined
def add_strengths(stencil: StencilData, start: int, stop: int, z: int, rows: tuple[Pointer, int]) -> None:
    out, signed = rows
    for i in range(start, stop, width(out)):
        total = zeros(out)
        for index in range(stencil.line_count):
            tap = stencil.line + index
            weight = filled(total, tap.weight if signed else abs(tap.weight))
            total += weight if stencil.periodic else across_edge(stencil, z + i - start, tap.z, weight, zeros(out))
        store(out, i, total)


def over_lines(work: Callable[..., None]) -> Callable[..., None]:
    """Return a function that does the work for each line of sites, or part of a line, within a tile."""

    @inlined
    def walk(stencil: StencilData, first: int, count: int, rows: tuple[Pointer, ...]) -> None:
        start, (line, z) = 0, divmod(first, stencil.side_z)
        x, y = divmod(line, stencil.side_y)
        while start < count:
            stop = min(start + stencil.side_z - z, count)
            enter_line(stencil, x, y)
            work(stencil, start, stop, z, rows)
            start, y, z = stop, y + 1, 0
            if y == stencil.side_y:
                x, y = x + 1, 0

    return walk


write_fields, write_strengths = over_lines(add_fields), over_lines(add_strengths)


def exchange(stencil: StencilData, job: Job) -> int:
    return deliver(job.mpi, stencil.halo)


def gather(stencil: StencilData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    phasors = job.phasors
    for order in range(phasors.planes):
        at, local = order * phasors.plane + replica * phasors.pitch + start, job.geometry.local + 2 * order * TILE_ROOM
        write_fields(stencil, job.layout.first + start, count, (phasors.cos + at, phasors.sin + at, local))
    return OK


def strength(stencil: StencilData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    write_strengths(stencil, job.layout.first + start, count, (out, signed))
    return OK


def entry_points() -> dict[str, Callable[..., int]]:
    return {"exchange": exchange, "gather": gather, "strength": strength}
