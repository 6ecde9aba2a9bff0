"""The local fields of a network. Each row is summed in the order of its sources, wherever they are kept."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.parts import (
    carry_out,
    copy_vectors,
    interleaved,
    load_pair,
    prefetch_line,
    record_reader,
    separated,
)
from mpisync.kernels.geometries.records import AHEAD, GROUP, NETWORK
from mpisync.kernels.job import OK, TILE, TILE_ROOM
from mpisync.kernels.memory import load, pointer_to, store
from mpisync.kernels.simd import Pointer, Record, compiled, filled, fma, inlined, width
from mpisync.kernels.tiles import REALS

network_at = record_reader(NETWORK)


@inlined
def sum_rows(network: Record, phasors: Pointer, start: int, count: int, even: bool, distant: bool) -> None:
    starts, places = pointer_to(network.starts, start // GROUP, np.int64), pointer_to(network.places, start, np.uint16)
    sources, weights = pointer_to(network.sources, 0, np.uint32), pointer_to(network.weights, 0, phasors)
    sums, edge = pointer_to(network.sums, 0, phasors), starts[0]
    for group in range(-(-count // GROUP)):
        a = b = c = d = filled(load_pair(phasors, 0), 0.0)
        stop = starts[group + 1]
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
        store(sums, 2 * np.int64(places[GROUP * group]), a)
        store(sums, 2 * np.int64(places[GROUP * group + 1]), b)
        store(sums, 2 * np.int64(places[GROUP * group + 2]), c)
        store(sums, 2 * np.int64(places[GROUP * group + 3]), d)


@compiled
def sum_tile_rows(network: Record, phasors: Pointer, start: int, count: int, local: Pointer) -> None:
    """Each kind of tile gets a loop without the others' tests."""
    even = pointer_to(network.even, 0, np.uint8)[start // TILE]
    if even and network.distant:
        sum_rows(network, phasors, start, count, np.bool_(True), np.bool_(True))
    elif even:
        sum_rows(network, phasors, start, count, np.bool_(True), np.bool_(False))
    elif network.distant:
        sum_rows(network, phasors, start, count, np.bool_(False), np.bool_(True))
    else:
        sum_rows(network, phasors, start, count, np.bool_(False), np.bool_(False))
    sums, factors = pointer_to(network.sums, 0, local), pointer_to(network.factors, start, local)
    for i in range(0, count, width(local)):
        x, y = separated(load(sums, 2 * i), load(sums, 2 * i + width(local)))
        store(local, i, x * load(factors, i))
        store(local, TILE_ROOM + i, y * load(factors, i))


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
