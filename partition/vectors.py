"""Short vectors as values inside kernels.

Arithmetic and comparisons work lane by lane, rounded as on plain numbers, and a plain number beside a vector
stands for itself in every lane. So a function that chooses by `where`, not by `if`, serves both. LLVM maps a
vector onto whatever registers the processor has. Loads and stores count through a C-ordered array as if it
were flat, or from a pointer, and check no index.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typeconv import Conversion
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, lower_cast, models, register_model

from partition.jit import device

Lanes = Any
"""A vector or a plain number."""

WIDTH = 8
"""The lanes of a vector, unless it was asked to have another number."""

_INT = ir.IntType(32)
_PLAIN = (types.Number, types.Boolean)


class Vector(types.Type):
    def __init__(self, dtype: Any, width: int) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"Vector({dtype}, {width})")

    def can_convert_from(self, _context: Any, other: Any) -> Any:
        fits = isinstance(other, types.Boolean if self.dtype == types.boolean else _PLAIN)
        return Conversion.safe if fits else None


@register_model(Vector)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Vector) -> None:
        super().__init__(manager, kind, ir.VectorType(manager[kind.dtype].get_value_type(), kind.width))


@lower_cast(types.Number, Vector)
@lower_cast(types.Boolean, Vector)
def _broadcast(context: Any, builder: Any, source: Any, kind: Vector, value: Any) -> Any:
    empty = context.get_value_type(kind)(ir.Undefined)
    first = builder.insert_element(empty, context.cast(builder, value, source, kind.dtype), _INT(0))
    return _shuffle(builder, first, [0] * kind.width)


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.VectorType(_INT, len(order))(order))


def _common(*kinds: Any) -> Any:
    """The vector type among these, or None."""
    return next((kind for kind in kinds if isinstance(kind, Vector)), None)


def _intrinsic(builder: Any, name: str, result: Any, *args: Any) -> Any:
    signature = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}"), args)


def _call(builder: Any, name: str, *args: Any) -> Any:
    """One of LLVM's functions from doubles to doubles."""
    kind = args[0].type
    suffix = f"v{kind.count}f64" if isinstance(kind, ir.VectorType) else "f64"
    return _intrinsic(builder, f"{name}.{suffix}", kind, *args)


def _define(function: Any, arity: int, emit: Callable[..., Any], dtypes: Any, compares: bool = False) -> None:
    """Let a Python function take vectors of these types. `emit` gets the builder and the operands."""

    class Typing(AbstractTemplate):
        def generic(self, args: Any, _keywords: Any) -> Any:
            kind = _common(*args)
            if kind is None or kind.dtype not in dtypes or len(args) != arity:
                return None
            return (Vector(types.boolean, kind.width) if compares else kind)(*[kind] * arity)

    infer_global(function)(Typing)
    lower_builtin(function, *[Vector] * arity)(lambda _context, builder, _types, args: emit(builder, *args))


def _comparison(sign: str) -> Callable[..., Any]:
    def emit(builder: Any, x: Any, y: Any) -> Any:
        if isinstance(x.type.element, ir.IntType):
            return builder.icmp_signed(sign, x, y)
        return (builder.fcmp_unordered if sign == "!=" else builder.fcmp_ordered)(sign, x, y)

    return emit


def _define_operators() -> None:
    real, whole, build = [types.float64], [types.int16, types.int64], ir.IRBuilder
    logical = [types.boolean, types.int8, types.uint64, *whole]
    for name, emit in {
        "add": build.fadd,
        "sub": build.fsub,
        "mul": build.fmul,
        "truediv": build.fdiv,
    }.items():
        _define(getattr(operator, name), 2, emit, real)
    for name, sign in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
        _define(getattr(operator, name), 2, _comparison(sign), [*real, *whole], compares=True)
    for function, name in {abs: "fabs", math.sqrt: "sqrt"}.items():
        _define(function, 1, lambda builder, x, name=name: _call(builder, name, x), real)
    _define(operator.neg, 1, build.fneg, real)
    _define(operator.and_, 2, build.and_, logical)
    _define(operator.or_, 2, build.or_, logical)
    _define(operator.invert, 1, build.not_, logical)


_define_operators()


@intrinsic
def where(_context: Any, test: Any, yes: Any, no: Any) -> Any:
    """`yes` in the lanes that pass the test, and `no` in the others: doubles, unless a vector is not."""
    kind = _common(yes, no) or (Vector(types.float64, test.width) if _common(test) else types.float64)
    return kind(test, kind, kind), lambda _context, builder, _types, args: builder.select(*args)


@intrinsic
def floor(_context: Any, x: Any) -> Any:
    kind = _common(x) or types.float64
    return kind(kind), lambda _context, builder, _types, args: _call(builder, "floor", *args)


@intrinsic
def fma(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding."""
    kind = _common(a, b, c) or types.float64
    return kind(kind, kind, kind), lambda _context, builder, _types, args: _call(builder, "fma", *args)


@intrinsic
def multiply_add(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding or two, whichever is faster on this processor."""
    kind = _common(a, b, c) or types.float64
    return kind(kind, kind, kind), lambda _context, builder, _types, args: _call(builder, "fmuladd", *args)


@intrinsic
def abs_where(_context: Any, test: Any, x: Any) -> Any:
    """where(test, abs(x), x) for a vector of tests. One instruction, in a loop that keeps the test."""
    kind, words = Vector(types.float64, test.width), ir.VectorType(ir.IntType(64), test.width)

    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        kept = builder.select(args[0], words([2**63 - 1] * test.width), words([-1] * test.width))
        return builder.bitcast(builder.and_(builder.bitcast(args[1], words), kept), args[1].type)

    return kind(test, kind), emit


@intrinsic
def power_of_two(_context: Any, k: Any) -> Any:
    """2 ** k, for a vector of doubles that are whole numbers from -1022 to 1023."""
    words = ir.VectorType(ir.IntType(64), k.width)

    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        biased = builder.fadd(args[0], args[0].type([2.0**52 + 1023] * k.width))  # In the lowest bits.
        return builder.bitcast(
            builder.shl(builder.bitcast(biased, words), words([52] * k.width)), args[0].type
        )

    return k(k), emit


@intrinsic
def sum_of(_context: Any, vector: Any) -> Any:
    """The sum of the lanes, whose number is a power of two. Halves are added until one lane is left."""

    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        total, step = args[0], vector.width
        while step := step // 2:
            total = builder.fadd(total, _shuffle(builder, total, [k ^ step for k in range(vector.width)]))
        return builder.extract_element(total, _INT(0))

    return types.float64(vector), emit


@intrinsic
def zeros(_context: Any) -> Any:
    kind = Vector(types.float64, WIDTH)
    return kind(), lambda context, *_: context.get_constant_null(kind)


@intrinsic
def only_lane(_context: Any, k: Any) -> Any:
    """A test that lane k alone passes, or none if there is no such lane."""

    def emit(context: Any, builder: Any, _types: Any, args: Any) -> Any:
        wanted = _broadcast(context, builder, types.int64, Vector(types.int64, WIDTH), args[0])
        return builder.icmp_signed("==", wanted.type(list(range(WIDTH))), wanted)

    return Vector(types.boolean, WIDTH)(types.int64), emit


def _address(context: Any, builder: Any, signature: Any, args: Any, kind: Any) -> Any:
    """Where the array and the index that lead a call's arguments point."""
    source = signature.args[0]
    bare = isinstance(source, types.CPointer)
    data = args[0] if bare else context.make_array(source)(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(kind).as_pointer())


def _is_flat(array: Any) -> bool:
    return isinstance(array, types.CPointer) or array.layout == "C"


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args, signature.return_type), align=1)


@intrinsic
def load(_context: Any, array: Any, at: Any) -> Any:
    return (Vector(array.dtype, WIDTH)(array, types.intp), _load) if _is_flat(array) else None


@intrinsic(prefer_literal=True)
def load_some(_context: Any, array: Any, at: Any, width: Any) -> Any:
    """A vector with a constant number of lanes."""
    if array.layout == "C" and isinstance(width, types.IntegerLiteral):
        return Vector(array.dtype, width.literal_value)(array, types.intp, width), _load
    return None


@intrinsic
def load_few(_context: Any, array: Any, at: Any, count: Any) -> Any:
    """Four lanes of doubles. Only the first `count` are read, and the others are zero."""
    kind = Vector(types.float64, 4)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        counts = _broadcast(context, builder, types.int64, Vector(types.int64, 4), args[2])
        wanted = builder.icmp_signed("<", counts.type([0, 1, 2, 3]), counts)
        zeros = context.get_constant_null(kind)
        address = _address(context, builder, signature, args, kind)
        return _intrinsic(builder, "masked.load.v4f64.p0", zeros.type, address, _INT(1), wanted, zeros)

    return (kind(array, types.intp, types.int64), emit) if array.layout == "C" else None


@intrinsic
def store(_context: Any, array: Any, at: Any, value: Any) -> Any:
    """Write a vector, or WIDTH copies of a number."""
    kind = Vector(array.dtype, value.width if _common(value) else WIDTH)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, kind), align=1)

    return (types.none(array, types.intp, kind), emit) if _is_flat(array) else None


@intrinsic
def prefetch(_context: Any, array: Any, at: Any) -> Any:
    """Start to bring an item into the cache. Any index is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, types.int8)
        _intrinsic(builder, "prefetch.p0", ir.VoidType(), address, _INT(0), _INT(3), _INT(1))

    return types.none(array, types.intp), emit


@intrinsic
def pack(_context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Four numbers as a vector."""
    kind = Vector(types.float64, 4)

    def emit(context: Any, builder: Any, _types: Any, args: Any) -> Any:
        vector = context.get_value_type(kind)(ir.Undefined)
        for k, value in enumerate(args):
            vector = builder.insert_element(vector, value, _INT(k))
        return vector

    return kind(*[types.float64] * 4), emit


@intrinsic
def swapped(_context: Any, vector: Any) -> Any:
    """Each even lane changes places with the next."""
    order = [k ^ 1 for k in range(vector.width)]
    return vector(vector), lambda _context, builder, _types, args: _shuffle(builder, args[0], order)


@intrinsic(prefer_literal=True)
def shuffled(_context: Any, vector: Any, order: Any) -> Any:
    """The lanes that a constant string names, a digit each."""
    if not isinstance(order, types.StringLiteral):
        return None
    lanes = [int(digit) for digit in order.literal_value]
    signature = Vector(vector.dtype, len(lanes))(vector, order)
    return signature, lambda _context, builder, _types, args: _shuffle(builder, args[0], lanes)


@intrinsic
def pick(_context: Any, first: Any, second: Any, places: Any) -> Any:
    """Of the eight lanes of two vectors of four doubles, those that eight bytes from 0 to 7 name."""
    kind = Vector(types.float64, 8)

    def emit(context: Any, builder: Any, _types: Any, args: Any) -> Any:
        both = builder.shuffle_vector(args[0], args[1], ir.VectorType(_INT, 8)(list(range(8))))
        order = builder.zext(args[2], ir.VectorType(ir.IntType(64), 8))
        if "+avx512f" in context.codegen().magic_tuple()[2].split(","):  # LLVM does not find this by itself.
            return _intrinsic(builder, "x86.avx512.permvar.df.512", both.type, both, order)
        picked = both
        for k in map(_INT, range(8)):
            value = builder.extract_element(both, builder.extract_element(order, k))
            picked = builder.insert_element(picked, value, k)
        return picked

    return kind(first, second, places), emit


@intrinsic
def lanes_of(_context: Any, x: Any) -> Any:
    width = x.width if _common(x) else 1
    return types.intp(x), lambda context, *_: context.get_constant(types.intp, width)


@intrinsic
def lane(_context: Any, x: Any, k: Any) -> Any:
    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        return builder.extract_element(*args) if _common(x) else args[0]

    return (x.dtype if _common(x) else x)(x, types.intp), emit


@intrinsic
def with_lane(_context: Any, x: Any, k: Any, value: Any) -> Any:
    """x with another number in lane k."""

    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        return builder.insert_element(args[0], args[2], args[1]) if _common(x) else args[2]

    return x(x, types.intp, types.float64), emit


@intrinsic
def bits(_context: Any, test: Any) -> Any:
    """A word whose bit k says whether lane k passes the test."""

    def emit(_context: Any, builder: Any, _types: Any, args: Any) -> Any:
        word = builder.bitcast(args[0], ir.IntType(test.width if _common(test) else 1))
        return builder.zext(word, ir.IntType(64))

    return types.uint64(test), emit


@intrinsic
def count_bits(_context: Any, word: Any) -> Any:
    return types.uint64(types.uint64), lambda _context, builder, _types, args: builder.ctpop(*args)


@intrinsic
def lowest_bit(_context: Any, word: Any) -> Any:
    """The place of the lowest bit that is set."""
    defined_at_zero = ir.IntType(1)(0)
    return word(word), lambda _context, builder, _types, args: builder.cttz(*args, defined_at_zero)


@device
def aligned_start(doubles: np.ndarray) -> Any:
    """The first index, under WIDTH, from which no vector lies across two cache lines."""
    return -np.int64(doubles.ctypes.data) // 8 % WIDTH
