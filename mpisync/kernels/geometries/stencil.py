"""The local fields of a short-range lattice: shifted rows of cosines and sines, added in a fixed order."""

from collections.abc import Callable

from mpisync.kernels.geometries.parts import carry_out, joined_at, record_reader
from mpisync.kernels.geometries.records import LINE_TAP, STENCIL, TAP
from mpisync.kernels.job import OK, TILE_ROOM
from mpisync.kernels.memory import load, pointer_to, store
from mpisync.kernels.simd import Lanes, Pointer, Record, compiled, filled, fma, inlined, width, zeros
from mpisync.kernels.tiles import REALS

stencil_at, tap_at, line_tap_at = map(record_reader, (STENCIL, TAP, LINE_TAP))
TAP_BYTES, LINE_TAP_BYTES = TAP.itemsize, LINE_TAP.itemsize


@inlined
def nearness(place: int, side: int, reach: int) -> int:
    """The same for all places that are out of reach of both ends."""
    return reach if reach <= place < side - reach else place


@compiled
def enter_line(stencil: Record, x: int, y: int) -> None:
    kind = nearness(x, stencil.side_x, stencil.reach_x) * stencil.side_y + nearness(y, stencil.side_y, stencil.reach_y)
    if kind == stencil.line_kind:
        return
    stencil.line_kind, stencil.line_count = kind, 0
    for index in range(stencil.count):
        tap = tap_at(stencil.taps + index * TAP_BYTES)
        laps = (y + tap.y) // stencil.side_y
        if stencil.periodic or (laps == 0 and 0 <= x + tap.x < stencil.side_x):
            seen = line_tap_at(stencil.line + stencil.line_count * LINE_TAP_BYTES)
            seen.z, seen.offset, seen.weight = tap.z, tap.offset - laps * stencil.side_y * stencil.side_z, tap.weight
            stencil.line_count += 1


@inlined
def across_edge(stencil: Record, z: int, shift: int, inside: Lanes, outside: Lanes) -> Lanes:
    """For the sites from z on: `inside` where the shift stays within the line."""
    if shift < 0:
        return joined_at(outside, inside, min(max(-shift - z, 0), width(inside)))
    return joined_at(inside, outside, min(max(stencil.side_z - shift - z, 0), width(inside)))


@inlined
def near_edge(stencil: Record, row: Pointer, i: int, z: int, tap: Record) -> Lanes:
    if tap.z == 0:
        return load(row, i + tap.offset)
    outside = zeros(row)
    if stencil.periodic:
        outside = load(row, i + tap.offset + (stencil.side_z if tap.z < 0 else -stencil.side_z))
    return across_edge(stencil, z, tap.z, load(row, i + tap.offset), outside)


@inlined
def add_fields(stencil: Record, start: int, stop: int, z: int, rows: tuple[Pointer, Pointer, Pointer]) -> None:
    """The last vector runs into the next line, which then overwrites it."""
    (cos, sin, local), lanes = rows, width(rows[0])
    first, last = stencil.line, stencil.line + stencil.line_count * LINE_TAP_BYTES
    low = start - z + stencil.reach_z
    high = start - z + stencil.side_z - stencil.reach_z - lanes
    for i in range(start, stop, lanes):
        x, y, place = zeros(cos), zeros(cos), first
        if low <= i <= high:
            while place < last:
                tap, place = line_tap_at(place), place + LINE_TAP_BYTES
                x, y = fma(load(cos, i + tap.offset), tap.weight, x), fma(load(sin, i + tap.offset), tap.weight, y)
        else:
            while place < last:
                tap, place = line_tap_at(place), place + LINE_TAP_BYTES
                x = fma(near_edge(stencil, cos, i, z + i - start, tap), tap.weight, x)
                y = fma(near_edge(stencil, sin, i, z + i - start, tap), tap.weight, y)
        store(local, i, x)
        store(local, TILE_ROOM + i, y)


@inlined
def add_strengths(stencil: Record, start: int, stop: int, z: int, rows: tuple[Pointer]) -> None:
    out = rows[0]
    for i in range(start, stop, width(out)):
        total = zeros(out)
        for index in range(stencil.line_count):
            tap = line_tap_at(stencil.line + index * LINE_TAP_BYTES)
            weight = filled(total, abs(tap.weight))
            total += weight if stencil.periodic else across_edge(stencil, z + i - start, tap.z, weight, zeros(out))
        store(out, i, total)


def over_lines(work: Callable[..., None]) -> Callable[..., None]:
    """A function that does the work for each line of sites, or part of one, within `job.tile`."""

    @inlined
    def walk(job: Record, rows: tuple[Pointer, ...]) -> None:
        stencil, start = stencil_at(job.geometry.data), 0
        line, z = divmod(job.first + job.tile.start, stencil.side_z)
        x, y = divmod(line, stencil.side_y)
        while start < job.tile.count:
            stop = min(start + stencil.side_z - z, job.tile.count)
            enter_line(stencil, x, y)
            work(stencil, start, stop, z, rows)
            start, y, z = stop, y + 1, 0
            if y == stencil.side_y:
                x, y = x + 1, 0

    return walk


write_fields, write_strengths = over_lines(add_fields), over_lines(add_strengths)


def entry_points(precision: str) -> dict[str, Callable[[Record], int]]:
    real = REALS[precision]

    def exchange(job: Record) -> int:
        return carry_out(job, stencil_at(job.geometry.data).halo)

    def gather(job: Record) -> int:
        for order in range(job.local_orders):
            at = order * job.phasor_plane + job.tile.replica * job.phasor_row + job.tile.start
            local = pointer_to(job.local, 2 * order * TILE_ROOM, real)
            write_fields(job, (pointer_to(job.cos, at, real), pointer_to(job.sin, at, real), local))
        return OK

    def strength(job: Record) -> int:
        write_strengths(job, (pointer_to(job.out, 0, real),))
        return OK

    return {"exchange": exchange, "gather": gather, "strength": strength}
