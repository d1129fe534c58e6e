"""What folds need of vectors beyond `partition.vectors`. No index is checked, and none may be negative."""

from __future__ import annotations

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from partition.vectors import WIDTH, Vector

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_ZERO = ir.Constant(_VECTOR, [0.0] * WIDTH)
_EIGHT, _REAL, _WHOLE = Vector(types.float64, WIDTH), types.float64, types.int64


def _lanes(numbers: list[int]) -> Any:
    return ir.Constant(ir.VectorType(ir.IntType(32), WIDTH), numbers)


def _spread(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, WIDTH), None)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, empty, _lanes([0] * WIDTH))


def _call(builder: Any, name: str, *args: Any) -> Any:
    kind = ir.FunctionType(_VECTOR, [_VECTOR] * len(args))
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v8f64"), args)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    """Of args[0][args[1], args[2]], in a C-ordered matrix."""
    matrix = context.make_array(signature.args[0])(context, builder, args[0])
    start = builder.mul(args[1], builder.extract_value(matrix.shape, 1))
    return builder.gep(matrix.data, [builder.add(start, args[2])])


@intrinsic
def zeros(_context: Any) -> Any:
    return _EIGHT(), lambda *_: _ZERO


@intrinsic
def load(_context: Any, matrix: Any, row: Any, column: Any) -> Any:
    """matrix[row, column : column + 8]"""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), _VECTOR.as_pointer())
        return builder.load(address, align=8)

    return _EIGHT(matrix, _WHOLE, _WHOLE), generate


@intrinsic
def store(_context: Any, matrix: Any, row: Any, column: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, args), _VECTOR.as_pointer())
        builder.store(args[3], address, align=8)
        return context.get_dummy_value()

    return types.void(matrix, _WHOLE, _WHOLE, _EIGHT), generate


@intrinsic
def add_term(_context: Any, matrix: Any, row: Any, column: Any, form: Any, total: Any, errs: Any) -> Any:
    """total + matrix[row, column] * form. If `errs`, lane 0 is an error, and meets the factor's size."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        factor = _spread(builder, builder.load(_address(context, builder, signature, args)))
        bits = ir.VectorType(ir.IntType(64), WIDTH)
        every, signless = ir.Constant(bits, [-1] * WIDTH), ir.Constant(bits, [2**63 - 1] + [-1] * (WIDTH - 1))
        kept = builder.and_(builder.bitcast(factor, bits), builder.select(args[5], signless, every))
        return _call(builder, "fmuladd", builder.bitcast(kept, _VECTOR), args[3], args[4])

    return _EIGHT(matrix, _WHOLE, _WHOLE, _EIGHT, _EIGHT, types.boolean), generate


@intrinsic
def put_lane(_context: Any, vector: Any, lane: Any, value: Any) -> Any:
    """The vector with this lane replaced, if it has such a lane."""

    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), WIDTH), list(range(WIDTH)))
        chosen = builder.icmp_signed("==", lanes, _spread(builder, args[1]))
        return builder.select(chosen, _spread(builder, args[2]), args[0])

    return _EIGHT(_EIGHT, _WHOLE, _REAL), generate


@intrinsic
def sum_of(_context: Any, vector: Any) -> Any:
    def generate(_context: Any, builder: Any, _signature: Any, args: Any) -> Any:
        total = args[0]
        for step in (4, 2, 1):
            partners = _lanes([lane ^ step for lane in range(WIDTH)])
            total = builder.fadd(total, builder.shuffle_vector(total, _ZERO, partners))
        return builder.extract_element(total, ir.IntType(32)(0))

    return _REAL(_EIGHT), generate
