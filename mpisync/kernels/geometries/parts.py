"""What the geometries share: their records, complex numbers in memory, and messages between ranks."""

from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpisync.kernels.geometries.records import COPY, PARCEL, RECEIVE, TRANSFER
from mpisync.kernels.job import MPI_FAILED, OK
from mpisync.kernels.memory import call_c, load, pointer_to, read_vector, store
from mpisync.kernels.reduction import SPIN_SECONDS
from mpisync.kernels.simd import INDEX, Pointer, Record, Vector, broadcast, compiled, inlined, operation, width

TAG = 7
PARCEL_BYTES, REQUEST_OFFSET = PARCEL.itemsize, PARCEL.itemsize - 8


def record_reader(dtype: np.dtype[np.void]) -> Any:
    """An intrinsic that gives the record at an address."""
    kind = numba.from_dtype(dtype)
    return intrinsic(
        lambda _, address: operation(kind, (address,), lambda c, b, start: b.inttoptr(start, c.get_value_type(kind)))
    )


parcel_at, transfer_at = record_reader(PARCEL), record_reader(TRANSFER)


def _shuffled(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(INDEX, len(lanes)), lanes))


@intrinsic
def load_pair(_: Any, pointer: Any, index: Any) -> Any:
    kind = Vector(pointer.dtype, 2)

    def emit(context: Any, builder: Any, base: Any, offset: Any) -> Any:
        return read_vector(context, builder, kind, base, context.cast(builder, offset, index, types.int64))

    return operation(kind, (pointer, index), emit)


@intrinsic
def interleaved(_: Any, x: Any, y: Any) -> Any:
    """x₀, y₀, x₁, y₁, …"""
    lanes = [index // 2 + index % 2 * x.lanes for index in range(2 * x.lanes)]
    return operation(Vector(x.element, len(lanes)), (x, y), lambda _, builder, a, b: _shuffled(builder, a, b, lanes))


@intrinsic
def separated(_: Any, first: Any, second: Any) -> Any:
    """The x and the y that two vectors hold `interleaved`."""
    kind = types.UniTuple(first, 2)

    def emit(context: Any, builder: Any, a: Any, b: Any) -> Any:
        halves = [_shuffled(builder, a, b, list(range(part, 2 * first.lanes, 2))) for part in (0, 1)]
        return context.make_tuple(builder, kind, halves)

    return operation(kind, (first, second), emit)


@intrinsic
def joined_at(_: Any, first: Any, rest: Any, count: Any) -> Any:
    """`first` in the first `count` lanes, and `rest` in the others."""

    def emit(context: Any, builder: Any, one: Any, other: Any, limit: Any) -> Any:
        limits = broadcast(context, builder, limit, count, Vector(types.int32, first.lanes))
        numbers = ir.Constant(limits.type, list(range(first.lanes)))
        return builder.select(builder.icmp_signed("<", numbers, limits), one, other)

    return operation(first, (first, rest, count), emit)


@intrinsic
def prefetch_line(_: Any, pointer: Any, index: Any) -> Any:
    def emit(context: Any, builder: Any, base: Any, offset: Any) -> Any:
        place = builder.gep(base, [context.cast(builder, offset, index, types.int64)])
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(place, cgutils.voidptr_t), INDEX(0), INDEX(3), INDEX(1)])
        return context.get_dummy_value()

    return operation(types.none, (pointer, index), emit)


@intrinsic
def copy_bytes(_: Any, source: Any, target: Any, count: Any) -> Any:
    def emit(context: Any, builder: Any, old: Any, new: Any, size: Any) -> Any:
        cgutils.raw_memcpy(builder, *(builder.inttoptr(end, cgutils.voidptr_t) for end in (new, old)), size, 1)
        return context.get_dummy_value()

    return operation(types.none, (source, target, count), emit)


@inlined
def copy_vectors(source: Pointer, target: Pointer, count: int) -> None:
    for i in range(0, count, width(source)):
        store(target, i, load(source, i))


@compiled
def carry_out(job: Record, address: int) -> int:
    """Make the copies of the transfer at `address`, and see its messages through."""
    transfer, mpi, error = transfer_at(address), job.mpi, 0
    began = call_c(mpi.wtime, (0,), np.float64) if mpi.wtime else 0.0
    places = range(transfer.parcels, transfer.parcels + transfer.count * PARCEL_BYTES, PARCEL_BYTES)
    for place in places:
        parcel = parcel_at(place)
        if parcel.action == COPY:
            copy_bytes(parcel.address, parcel.other, parcel.bytes)
        else:
            arguments = (parcel.address, parcel.bytes, mpi.byte, parcel.other, TAG, mpi.comm, place + REQUEST_OFFSET)
            error |= call_c(mpi.irecv if parcel.action == RECEIVE else mpi.isend, arguments, np.int32)
    done = pointer_to(transfer.status, 0, np.int32)
    for place in places:
        done[0] = parcel_at(place).action == COPY
        while error == 0 and done[0] == 0:
            error = call_c(mpi.test, (place + REQUEST_OFFSET, transfer.status, transfer.status + 8), np.int32)
            if job.yielding and done[0] == 0 and call_c(mpi.wtime, (0,), np.float64) > began + SPIN_SECONDS:
                call_c(mpi.yield_core, (0,), np.int32)
    if mpi.wtime:
        job.reduce_seconds += call_c(mpi.wtime, (0,), np.float64) - began
    return MPI_FAILED if error else OK
