"""The local fields of a network. Each row is summed in the order of its sources, wherever they are kept."""

from collections.abc import Callable

import numpy as np

from mpisync.kernels.geometries.blocks import block_size, choose_members, lane_in_block, load_block_pair, transpose
from mpisync.kernels.geometries.halo import exchange_halo
from mpisync.kernels.geometries.parts import copy_vectors, load_pair, prefetch_line, separated
from mpisync.kernels.geometries.records import AHEAD, GROUP, NetworkData
from mpisync.kernels.jit import compiled, inlined
from mpisync.kernels.job import OK, TILE, TILE_ROOM, Job
from mpisync.kernels.memory import load, load_like, store
from mpisync.kernels.records import Reals
from mpisync.kernels.simd import Lanes, Pointer, filled, fma, width


@inlined
def sum_rows(
    network: NetworkData,
    phasors: Pointer,
    sums: Pointer,
    start: int,
    count: int,
    like: Lanes,
    uniform: bool,
    distant: bool,
) -> None:
    """Sum a tile's rows. A node's phasor is a vector `like` this one, which holds one replica or a block of them."""
    starts, places, replicas = network.starts + start // GROUP, network.places + start, width(like) // 2
    sources, weights, edge = network.sources, network.weights, starts[0]
    for group in range(-(-count // GROUP)):
        a = b = c = d = filled(like, 0.0)
        stop = starts[group + 1]
        while edge < stop:
            if distant:
                for member in range(GROUP):
                    prefetch_line(phasors, sources[edge + AHEAD + member])
            p = load_like(phasors, replicas * np.int64(sources[edge]), like)
            q = load_like(phasors, replicas * np.int64(sources[edge + 1]), like)
            r = load_like(phasors, replicas * np.int64(sources[edge + 2]), like)
            s = load_like(phasors, replicas * np.int64(sources[edge + 3]), like)
            if uniform:
                a, b, c, d = a + p, b + q, c + r, d + s
            else:
                a, b = fma(p, weights[edge], a), fma(q, weights[edge + 1], b)
                c, d = fma(r, weights[edge + 2], c), fma(s, weights[edge + 3], d)
            edge += GROUP
        store(sums, width(like) * np.int64(places[GROUP * group]), a)
        store(sums, width(like) * np.int64(places[GROUP * group + 1]), b)
        store(sums, width(like) * np.int64(places[GROUP * group + 2]), c)
        store(sums, width(like) * np.int64(places[GROUP * group + 3]), d)


@compiled
def sum_tile_rows(network: NetworkData, phasors: Pointer, start: int, count: int, local: Pointer) -> None:
    """Write a tile's local fields. Each kind of tile has a loop of its own, so that no loop has a branch."""
    uniform, sums, pair = network.uniform[start // TILE], network.sums, load_pair(phasors, 0)
    if uniform and network.distant:
        sum_rows(network, phasors, sums, start, count, pair, True, True)
    elif uniform:
        sum_rows(network, phasors, sums, start, count, pair, True, False)
    elif network.distant:
        sum_rows(network, phasors, sums, start, count, pair, False, True)
    else:
        sum_rows(network, phasors, sums, start, count, pair, False, False)
    factors = network.factors + start
    for i in range(0, count, width(local)):
        x, y = separated(load(sums, 2 * i), load(sums, 2 * i + width(local)))
        store(local, i, x * load(factors, i))
        store(local, TILE_ROOM + i, y * load(factors, i))


@compiled
def sum_block_rows(network: NetworkData, job: Job, plane: int) -> None:
    """Write one plane of the local fields of a block of replicas, still without the rows' factors."""
    block, columns, pitch = network.block, job.layout.columns, job.layout.pitch
    phasors, sums, rows, size = block.phasors + plane * block.plane, block.sums, block.rows, block_size(block.sums)
    cos, sin = job.phasors.cos + plane * job.phasors.plane, job.phasors.sin + plane * job.phasors.plane
    for i in range(0, columns, size):
        transpose(cos + i, rows, phasors + 2 * i * size, 2 * size)
        transpose(sin + i, rows, phasors + (2 * i + 1) * size, 2 * size)
    for start in range(0, columns, TILE):
        count, fields = min(TILE, columns - start), block.fields + (2 * plane * size * pitch + start)
        if network.uniform[start // TILE]:
            sum_rows(network, phasors, sums, start, count, load_block_pair(phasors, 0), True, False)
        else:
            sum_rows(network, phasors, sums, start, count, load_block_pair(phasors, 0), False, False)
        for i in range(0, count, size):
            for part in range(2):
                transpose(sums + (2 * i + part) * size, 2 * size, fields + (part * size * pitch + i), pitch)


@inlined
def gather_from_block(network: NetworkData, job: Job, replica: int, start: int, count: int) -> None:
    """Copy a tile's local fields from the block. If the replica is not in it, first sum a block that begins with it.

    The stepping loop takes the replicas in order, so none of the new members has moved in this substep yet.
    """
    block, factors, pitch = network.block, network.factors + start, job.layout.pitch
    lane = lane_in_block(block, replica)
    if lane < 0:
        lane = 0
        choose_members(block, job, replica)
        for plane in range(job.phasors.planes):
            sum_block_rows(network, job, plane)
    for part in range(2 * job.phasors.planes):
        fields = block.fields + ((part * block_size(factors) + lane) * pitch + start)
        local = job.geometry.local + part * TILE_ROOM
        for i in range(0, count, width(local)):
            store(local, i, load(fields, i) * load(factors, i))


def exchange(network: NetworkData, job: Job) -> int:
    if network.block:
        network.block.count = 0
        return OK
    return exchange_halo(network.halo, job)


def gather(network: NetworkData, job: Job, replica: int, start: int, count: int, substep: int) -> int:
    if network.block:
        gather_from_block(network, job, replica, start, count)
        return OK
    for order in range(job.phasors.planes):
        phasors = network.halo.phasors + (order * job.layout.replicas + replica) * network.halo.pitch
        sum_tile_rows(network, phasors, start, count, job.geometry.local + 2 * order * TILE_ROOM)
    return OK


def strength(network: NetworkData, job: Job, start: int, count: int, signed: int, out: Reals) -> int:
    copy_vectors((network.net_weights if signed else network.strengths) + start, out, count)
    return OK


def entry_points() -> dict[str, Callable[..., int]]:
    return {"exchange": exchange, "gather": gather, "strength": strength}
