"""The local fields of a network whose lines can fail, but have no other law.

Few lines are out at any time. So all rows are summed as in any network, and those with a failed line are summed again.
"""

from collections.abc import Callable

from mpisync.kernels.geometries.blocks import block_size, lane_in_block
from mpisync.kernels.geometries.parts import first_zero
from mpisync.kernels.geometries.records import LawData
from mpisync.kernels.jit import inlined
from mpisync.kernels.job import AT_REST, OK, TILE, TILE_ROOM, Job
from mpisync.kernels.memory import load, load_one, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Pointer, filled, fma, width


@inlined
def damage_of(data: LawData, job: Job, replica: int, start: int) -> Pointer:
    """Return a tile's list of the rows that have a failed line. Its first number counts them."""
    return data.damage + (replica * data.damage_pitch + start + start // TILE)


@inlined
def find_damage(data: LawData, intact: Pointer, start: int, count: int, damage: Pointer) -> None:
    entry, end, found = data.starts[start], data.starts[start + count], 0
    while entry < end:
        lane = first_zero(load(intact, entry))
        if lane == width(intact) or entry + lane >= end:
            entry += width(intact)
        else:
            found += 1
            damage[found] = row = data.targets[entry + lane]
            entry = data.starts[row + 1]
    damage[0] = found


@inlined
def phasors_of(data: LawData, job: Job, replica: int, plane: int) -> tuple[Pointer, int]:
    """Return where the whole network has just read a replica's phasors, and the gap between two of their numbers."""
    block, halo = data.block, data.halo
    if block:
        return block.phasors + (plane * block.plane + lane_in_block(block, replica)), block_size(block.phasors)
    return halo.phasors + (plane * job.layout.replicas + replica) * halo.pitch, 1


def gather(data: LawData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    whole, damage, sources = data.whole, damage_of(data, job, replica, start), data.sources
    whole.gather(whole.data, job, replica, start, count, substep)
    intact, weights = job.edges.intact + replica * job.edges.pitch, job.edges.coefficients[0]
    data.gathered = replica
    if substep in (0, AT_REST):  # Lines fail only between two steps.
        find_damage(data, intact, start, count, damage)
    for plane in range(job.phasors.planes if damage[0] else 0):
        (phasors, gap), local = phasors_of(data, job, replica, plane), job.geometry.local + 2 * plane * TILE_ROOM
        for index in range(damage[0]):
            row = damage[1 + index]
            x = y = filled(load_one(phasors, 0), 0.0)
            for entry in range(data.starts[row], data.starts[row + 1]):
                if intact[entry]:
                    x = fma(load_one(phasors, 2 * gap * sources[entry]), weights[entry], x)
                    y = fma(load_one(phasors, 2 * gap * sources[entry] + gap), weights[entry], y)
            store(local, row - start, x)
            store(local, TILE_ROOM + row - start, y)
    return OK


def strength(data: LawData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    """Write the strengths in the replica whose local fields were gathered last."""
    whole, damage = data.whole, damage_of(data, job, data.gathered, start)
    whole.strength(whole.data, job, start, count, signed, out)
    intact, weights = job.edges.intact + data.gathered * job.edges.pitch, job.edges.coefficients[0]
    for index in range(damage[0]):
        row, total = damage[1 + index], 0.0
        for entry in range(data.starts[row], data.starts[row + 1]):
            total += (weights[entry] if signed else abs(weights[entry])) * intact[entry]
        out[row - start] = total
    return OK


def exchange(data: LawData, job: Job) -> int:
    return data.whole.exchange(data.whole.data, job)


def entry_points() -> dict[str, Callable[..., int]]:
    return {"exchange": exchange, "gather": gather, "strength": strength}
