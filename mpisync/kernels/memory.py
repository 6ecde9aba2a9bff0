"""Vectors to and from memory, pointers from addresses, and calls through addresses."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from mpisync.kernels.job import PADDING
from mpisync.kernels.simd import (
    COLUMN_BITS,
    COLUMN_ROWS,
    INDEX,
    WIDE_BITS,
    Vector,
    element_of,
    joined,
    lanes_of,
    operation,
    split,
)


def read_vector(context: Any, builder: Any, kind: Vector, pointer: Any, index: Any) -> Any:
    vector = context.get_value_type(kind)
    return builder.load(builder.bitcast(builder.gep(pointer, [index]), vector.as_pointer()), align=4)


def _write_vector(builder: Any, pointer: Any, index: Any, value: Any) -> None:
    builder.store(value, builder.bitcast(builder.gep(pointer, [index]), value.type.as_pointer()), align=4)


def _load(kind: Vector, arguments: tuple[Any, ...]) -> tuple[Any, Any]:
    return operation(kind, arguments, lambda c, b, pointer, index, *_: read_vector(c, b, kind, pointer, index))


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    return _load(Vector(pointer.dtype, lanes_of(pointer)), (pointer, index))


@intrinsic
def load_like(_: Any, pointer: Any, index: Any, like: Any) -> Any:
    """As many lanes as `like` has."""
    return _load(Vector(pointer.dtype, lanes_of(like)), (pointer, index, like))


@intrinsic
def load_wide(_: Any, pointer: Any, index: Any) -> Any:
    return _load(Vector(pointer.dtype, WIDE_BITS // pointer.dtype.bitwidth), (pointer, index))


@intrinsic
def load_long(_: Any, pointer: Any, index: Any) -> Any:
    """Twice what `load` takes, for loops of long polynomials, so far as the padding allows."""
    return _load(Vector(pointer.dtype, min(2 * lanes_of(pointer), PADDING)), (pointer, index))


@intrinsic
def load_half_wide(_: Any, pointer: Any, index: Any) -> Any:
    return _load(Vector(pointer.dtype, WIDE_BITS // 2 // pointer.dtype.bitwidth), (pointer, index))


@intrinsic
def load_16(_: Any, pointer: Any, index: Any) -> Any:
    """Sixteen lanes on every processor, for sums whose rounding must not depend on it."""
    return _load(Vector(pointer.dtype, 16), (pointer, index))


@intrinsic
def load_one(_: Any, pointer: Any, index: Any) -> Any:
    """A single lane, so that the functions of vectors serve for one number."""
    return _load(Vector(pointer.dtype, 1), (pointer, index))


@intrinsic
def is_pointer(_: Any, term: Any) -> Any:
    return operation(types.boolean, (term,), lambda *_: ir.IntType(1)(isinstance(term, types.CPointer)))


@intrinsic
def terms_at(_: Any, terms: Any, index: Any, like: Any) -> Any:
    """A tuple of numbers as it is, or a vector from each of a tuple of pointers. Unused loads are optimised away."""
    if not isinstance(terms.dtype, types.CPointer):
        return operation(terms, (terms, index, like), lambda _context, _builder, values, *_: values)
    kind = Vector(terms.dtype.dtype, lanes_of(like))
    result = types.UniTuple(kind, terms.count)

    def emit(context: Any, builder: Any, pointers: Any, offset: Any, _: Any) -> Any:
        rows = cgutils.unpack_tuple(builder, pointers)
        return context.make_tuple(builder, result, [read_vector(context, builder, kind, row, offset) for row in rows])

    return operation(result, (terms, index, like), emit)


@intrinsic(prefer_literal=True)
def numbers_at(_: Any, address: Any, count: Any) -> Any:
    """A tuple of the `count` doubles there."""
    kind = types.UniTuple(types.float64, count.literal_value)
    return operation(
        kind, (address, count), lambda c, b, start, _: b.load(b.inttoptr(start, c.get_value_type(kind).as_pointer()))
    )


@intrinsic(prefer_literal=True)
def rows_at(_: Any, address: Any, count: Any, index: Any, like: Any) -> Any:
    """A tuple of pointers to element `index` of the `count` rows whose addresses are there."""
    kind = types.UniTuple(types.CPointer(element_of(like)), count.literal_value)

    def emit(context: Any, builder: Any, start: Any, _count: Any, offset: Any, _like: Any) -> Any:
        rows = builder.load(builder.inttoptr(start, context.get_value_type(kind).as_pointer()))
        return context.make_tuple(
            builder, kind, [builder.gep(p, [offset]) for p in cgutils.unpack_tuple(builder, rows)]
        )

    return operation(kind, (address, count, index, like), emit)


@intrinsic
def store(_: Any, pointer: Any, index: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, base: Any, offset: Any, value: Any) -> Any:
        _write_vector(builder, base, offset, value)
        return context.get_dummy_value()

    return operation(types.none, (pointer, index, x), emit) if pointer.dtype == x.element else None


def _row_of_column(pointer: Any) -> Vector:
    return Vector(pointer.dtype, COLUMN_BITS // pointer.dtype.bitwidth)


def _row_starts(builder: Any, pointer: Any, index: Any) -> list[Any]:
    return [builder.add(index, index.type(row * WIDE_BITS // pointer.dtype.bitwidth)) for row in range(COLUMN_ROWS)]


@intrinsic
def column_zeros(_: Any, pointer: Any) -> Any:
    """As wide as one row of a column."""
    kind = _row_of_column(pointer)
    return operation(kind, (pointer,), lambda context, *_: ir.Constant(context.get_value_type(kind), None))


@intrinsic
def load_column(_: Any, pointer: Any, index: Any) -> Any:
    row = _row_of_column(pointer)

    def emit(context: Any, builder: Any, base: Any, offset: Any) -> Any:
        return joined(
            builder, [read_vector(context, builder, row, base, i) for i in _row_starts(builder, pointer, offset)]
        )

    return operation(Vector(row.element, COLUMN_ROWS * row.lanes), (pointer, index), emit)


@intrinsic
def store_column(_: Any, pointer: Any, index: Any, x: Any) -> Any:
    def emit(context: Any, builder: Any, base: Any, offset: Any, value: Any) -> Any:
        rows = split(builder, value, x.lanes // COLUMN_ROWS)
        for start, row in zip(_row_starts(builder, pointer, offset), rows, strict=True):
            _write_vector(builder, base, start, row)
        return context.get_dummy_value()

    return operation(types.none, (pointer, index, x), emit)


@intrinsic
def publish(_: Any, pointer: Any, value: Any) -> Any:
    """Store a word so that another process which sees it also sees all that was stored before."""

    def emit(context: Any, builder: Any, place: Any, word: Any) -> Any:
        builder.store_atomic(word, place, "release", 8)
        return context.get_dummy_value()

    return operation(types.none, (pointer, types.int64), emit)


@intrinsic
def load_published(_: Any, pointer: Any) -> Any:
    return operation(types.int64, (pointer,), lambda _context, builder, place: builder.load_atomic(place, "acquire", 8))


def _prefetch(arguments: tuple[Any, Any, Any], writing: bool) -> tuple[Any, Any]:
    like = arguments[2]

    def emit(context: Any, builder: Any, base: Any, offset: Any, _: Any) -> Any:
        start = builder.bitcast(builder.gep(base, [offset]), cgutils.voidptr_t)
        signature = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INDEX, INDEX, INDEX])
        function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
        for line in range(0, like.lanes * like.element.bitwidth // 8, 64):
            builder.call(function, [builder.gep(start, [INDEX(line)]), INDEX(int(writing)), INDEX(3), INDEX(1)])
        return context.get_dummy_value()

    return operation(types.none, arguments, emit)


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any, like: Any) -> Any:
    """Ask for as much memory as the vector `like` takes. Harmless past the end of an array."""
    return _prefetch((pointer, index, like), writing=False)


@intrinsic
def prefetch_to_write(_: Any, pointer: Any, index: Any, like: Any) -> Any:
    """The same, and take it from other cores' caches."""
    return _prefetch((pointer, index, like), writing=True)


@intrinsic
def pointer_to(_: Any, address: Any, index: Any, like: Any) -> Any:
    """A pointer to element `index` of the array at `address`, which holds the number type of `like`."""
    kind = types.CPointer(element_of(like))
    return operation(
        kind,
        (address, index, like),
        lambda c, b, start, offset, _: b.gep(b.inttoptr(start, c.get_value_type(kind)), [offset]),
    )


@intrinsic
def call_c(_: Any, address: Any, arguments: Any, returns: Any) -> Any:
    """Call the C function at `address` with a tuple of 64-bit integers; pointers and C ints fit those registers."""

    def emit(context: Any, builder: Any, function: Any, values: Any, _: Any) -> Any:
        values = cgutils.unpack_tuple(builder, values, len(arguments))
        signature = ir.FunctionType(context.get_value_type(returns.dtype), [value.type for value in values])
        return builder.call(builder.inttoptr(function, signature.as_pointer()), values)

    return operation(returns.dtype, (address, arguments, returns), emit)
