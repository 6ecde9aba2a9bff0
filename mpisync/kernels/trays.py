"""A rank that waits at a reduction draws the next step's noise: its own, and then that of the next rank of its node.

Noise is a function of its place, so it is the same whoever draws it. That sixth of a step thus passes from a slow core
to a fast one. A rank's own comes first, since it need not cross between caches; only a lasting lead gets beyond it.

Tiles of noise wait on trays in shared memory, in the precision in which they were worked out. One rank alone fills a
tray, so there are no locks. It has one for itself and one for the next rank, for even steps and for odd ones.
"""

from typing import Any

import numpy as np

from mpisync.kernels.job import BLOCK, TILE, TRAY_HEAD_WORDS, TRAY_TILE_WORDS, TRAY_TILES, TRAY_WORDS
from mpisync.kernels.memory import load_16, load_published, pointer_to, prefetch, prefetch_to_write, publish, store
from mpisync.kernels.noise import draw_noise
from mpisync.kernels.reduction import all_have_posted
from mpisync.kernels.simd import Pointer, Record, compiled, convert, inlined
from mpisync.kernels.tiles import is_running

OWN, NEXT = 0, 1  # for whom a tray is filled


@inlined
def tray(job: Record, filler: int, whose: int, step: int) -> int:
    """Its first word tells the next rank how many tiles it holds. The filler counts them in `job.drawn`."""
    return job.mpi.trays + 8 * (4 * filler + 2 * whose + (step & 1)) * TRAY_WORDS


@inlined
def place_on(tray: int, index: int) -> int:
    return tray + 8 * (TRAY_HEAD_WORDS + index * TRAY_TILE_WORDS)


@inlined
def set_count(job: Record, whose: int, count: int) -> None:
    job.drawn[whose, (job.step + 1) & 1] = count
    publish(pointer_to(tray(job, job.mpi.rank, whose, job.step + 1), 0, np.int64), count)


@inlined
def clear_trays(job: Record) -> None:
    """At the start of a step. They were last read before the last reduction, and are next read after another."""
    set_count(job, OWN, 0)
    set_count(job, NEXT, 0)


@compiled
def draw_while_waiting(job: Record, normals: int, working: Any) -> None:
    """A rank draws its own from the first tile on, and the next rank's from the last one back, so they rarely meet."""
    step = job.step + 1
    for whose in range(NEXT + 1):
        first, count = (job.next_first, job.next_count) if whose == NEXT else (job.first, job.count)
        tiles = (count + TILE - 1) // TILE
        for index in range(job.drawn[whose, step & 1], min(tiles * job.replicas, TRAY_TILES)):
            if all_have_posted(job):
                return
            replica, tile = divmod(tiles * job.replicas - 1 - index if whose == NEXT else index, tiles)
            if is_running(job, replica):
                place, rotors = place_on(tray(job, job.mpi.rank, whose, step), index), min(TILE, count - tile * TILE)
                row = pointer_to(place, 0, working)
                for i in range(0, normals * TILE, 16):
                    prefetch_to_write(row, i, load_16(row, 0))
                draw_noise(job, place, working, normals, working, replica, step, first + tile * TILE, rotors)
            set_count(job, whose, index + 1)


@compiled
def take_from_tray(job: Record, noise: Pointer, normals: int, working: Any, replica: int, start: int) -> bool:
    """Copy this step's noise for a tile, if it has been drawn."""
    tiles, step = (job.count + TILE - 1) // TILE, job.step
    index = replica * tiles + start // TILE
    if index < job.drawn[OWN, step & 1]:
        place = place_on(tray(job, job.mpi.rank, OWN, step), index)
    else:
        served, index = tray(job, (job.mpi.rank or job.mpi.ranks) - 1, NEXT, step), tiles * job.replicas - 1 - index
        count = load_published(pointer_to(served, 0, np.int64))
        if 0 < index <= count:
            following = pointer_to(place_on(served, index - 1), 0, working)
            for i in range(0, normals * TILE, 16):
                prefetch(following, i, load_16(following, 0))
        if index >= count:
            return False
        place = place_on(served, index)
        job.tiles_served += 1
    drawn = (min(TILE, job.count - start) + BLOCK - 1) // BLOCK * BLOCK  # beyond them lies what others have left
    for row in range(0, normals * TILE, TILE):
        for i in range(row, row + drawn, 16):
            store(noise, i, convert(load_16(pointer_to(place, 0, working), i), noise))
    return True
