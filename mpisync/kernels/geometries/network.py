"""The local fields of a network. Each row is summed in the order of its sources, wherever they are kept."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.parts import (
    carry_out,
    copy_vectors,
    interleaved,
    lane,
    load_pair,
    prefetch_line,
    record_reader,
)
from mpisync.kernels.geometries.records import AHEAD, GROUP, NETWORK
from mpisync.kernels.job import OK, TILE, TILE_ROOM
from mpisync.kernels.memory import load, pointer_to, store
from mpisync.kernels.simd import Lanes, Pointer, Record, compiled, filled, fma, inlined, width
from mpisync.kernels.tiles import REALS

network_at = record_reader(NETWORK)


@inlined
def put(local: Pointer, place: int, field: Lanes) -> None:
    local[place], local[TILE_ROOM + place] = lane(field, 0), lane(field, 1)


@inlined
def sum_rows(network: Record, phasors: Pointer, rows: range, local: Pointer, even: bool, distant: bool) -> None:
    starts, places = pointer_to(network.starts, 0, np.int64), pointer_to(network.places, 0, np.uint16)
    sources = pointer_to(network.sources, 0, np.uint32)
    weights, factors = pointer_to(network.weights, 0, local), pointer_to(network.factors, 0, local)
    edge = starts[rows.start // GROUP]
    for row in rows:
        a = b = c = d = filled(load_pair(phasors, 0), 0.0)
        stop = starts[row // GROUP + 1]
        while edge < stop:
            if distant:
                for member in range(GROUP):
                    prefetch_line(phasors, sources[edge + AHEAD + member])
            p, q = load_pair(phasors, sources[edge]), load_pair(phasors, sources[edge + 1])
            r, s = load_pair(phasors, sources[edge + 2]), load_pair(phasors, sources[edge + 3])
            if even:
                a, b, c, d = a + p, b + q, c + r, d + s
            else:
                a, b = fma(p, weights[edge], a), fma(q, weights[edge + 1], b)
                c, d = fma(r, weights[edge + 2], c), fma(s, weights[edge + 3], d)
            edge += GROUP
        if even:
            a, b, c, d = a * factors[row], b * factors[row + 1], c * factors[row + 2], d * factors[row + 3]
        put(local, places[row], a)
        put(local, places[row + 1], b)
        put(local, places[row + 2], c)
        put(local, places[row + 3], d)


@compiled
def sum_tile_rows(network: Record, phasors: Pointer, start: int, count: int, local: Pointer) -> None:
    """Each kind of tile gets a loop without the others' tests."""
    rows, even = range(start, start + count, GROUP), pointer_to(network.even, 0, np.uint8)[start // TILE]
    if even and network.distant:
        sum_rows(network, phasors, rows, local, np.bool_(True), np.bool_(True))
    elif even:
        sum_rows(network, phasors, rows, local, np.bool_(True), np.bool_(False))
    elif network.distant:
        sum_rows(network, phasors, rows, local, np.bool_(False), np.bool_(True))
    else:
        sum_rows(network, phasors, rows, local, np.bool_(False), np.bool_(False))


def entry_points(precision: str) -> dict[str, Callable[[Record], int]]:
    real = REALS[precision]

    def exchange(job: Record) -> int:
        network = network_at(job.geometry.data)
        wanted = pointer_to(network.wanted, 0, np.uint32)
        for plane in range(job.local_orders * job.replicas):
            at = plane * job.phasor_row
            cos, sin = pointer_to(job.cos, at, real), pointer_to(job.sin, at, real)
            phasors = pointer_to(network.phasors, plane * network.pitch, real)
            for i in range(0, job.count, width(cos)):
                store(phasors, 2 * i, interleaved(load(cos, i), load(sin, i)))
            outbox = pointer_to(network.outbox, 2 * plane * network.wanted_count, real)
            for i in range(network.wanted_count):
                store(outbox, 2 * i, load_pair(phasors, wanted[i]))
        return carry_out(job, network.halo)

    def gather(job: Record) -> int:
        network, tile = network_at(job.geometry.data), job.tile
        for order in range(job.local_orders):
            phasors = pointer_to(network.phasors, (order * job.replicas + tile.replica) * network.pitch, real)
            sum_tile_rows(network, phasors, tile.start, tile.count, pointer_to(job.local, 2 * order * TILE_ROOM, real))
        return OK

    def strength(job: Record) -> int:
        strengths = pointer_to(network_at(job.geometry.data).strengths, job.tile.start, real)
        copy_vectors(strengths, pointer_to(job.out, 0, real), job.tile.count)
        return OK

    return {"exchange": exchange, "gather": gather, "strength": strength}
