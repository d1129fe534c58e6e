"""Networks laid out for kernels, the matrix product that those kernels share, and compiled evaluation."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from partition.arrays import Floats, Ints
from partition.jit import device, lean_kernel
from reach.errors import NetworkError
from reach.model.formulas import formula_value
from reach.networks.activations import ACTIVATIONS, BY_CODE, Pair
from reach.networks.network import Network

BLOCK_ROWS = 4
BLOCK_COLUMNS = 16
_VECTOR = 8

LINEAR, RELU, MIXED = (ACTIVATIONS[name].code for name in ("linear", "relu", "mixed"))
"""Every code past MIXED is that of a formula."""

# The columns of a packed layer. TERMS is the most nonzero weights that a neuron has.
INPUTS, OUTPUTS, PADDED, ACTIVATION, TERMS, WEIGHTS, BIAS = range(7)


class Packed(NamedTuple):
    """Networks in flat arrays. At WEIGHTS, `numbers` holds a layer's (INPUTS, PADDED) matrix; at BIAS, three
    rows of PADDED: the bias and the activation's two parameters. Weights and biases are already divided by
    the layer's divisor, so each is off by at most one rounding."""

    first: Ints
    """(networks + 1,): where each network's layers start."""
    layers: Ints
    numbers: Floats
    width: int


def pack(networks: Sequence[Network]) -> Packed:
    rows, parts, offset = [], [], 0
    for network in networks:
        for layer in network.layers:
            outputs, inputs = layer.weights.shape
            padded = -(-outputs // BLOCK_COLUMNS) * BLOCK_COLUMNS
            block = np.zeros((inputs + 3, padded))
            given = np.vstack([layer.weights.T, layer.bias])
            with np.errstate(over="ignore"):
                scaled = given if layer.divisor is None else given / layer.divisor
            if layer.divisor is not None and np.any((given != 0) & (np.abs(scaled) < np.finfo(float).tiny)):
                raise NetworkError(
                    "a weight underflows once it is scaled", network.name, remedy="Rescale it."
                )
            block[: inputs + 1, :outputs] = scaled
            if layer.parameters is not None:
                block[inputs + 1 :, :outputs] = layer.parameters
            if layer.activation == "rsqrt":  # So that it has a value on the padding, which vectors take in.
                block[inputs + 1, outputs:] = 1.0
            terms = np.count_nonzero(layer.weights, axis=1).max()
            code = ACTIVATIONS[layer.activation].code
            rows.append((inputs, outputs, padded, code, terms, offset, offset + inputs * padded))
            parts.append(block.ravel())
            offset += block.size
    layers = np.array(rows, np.int64)
    first = np.cumsum([0, *(len(network.layers) for network in networks)], dtype=np.int64)
    return Packed(first, layers, np.concatenate(parts), int(layers[:, [INPUTS, PADDED]].max()))


def _block_product(absolute_first_row: bool) -> Any:
    """Build `product(out, x, row, weights, stride, column, live, count)`, which sets one block of `out` to
    the sum over j in live[:count] of x[row:row + 4, j] * weights[j * stride + column:][:16].

    It is written in vector instructions because the compiler will not keep the sums in registers itself.
    Each sum runs in the order of `live`, so a result does not depend on the batch or the thread.
    """

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        out, x, weights, live = (
            context.make_array(signature.args[i])(context, builder, args[i]) for i in (0, 1, 3, 6)
        )
        row, stride, column, count = (args[i] for i in (2, 4, 5, 7))
        vector = ir.VectorType(ir.DoubleType(), _VECTOR)
        lanes = ir.Constant(ir.VectorType(ir.IntType(32), _VECTOR), [0] * _VECTOR)
        fused, absolute = (
            cgutils.get_or_insert_function(
                builder.module, ir.FunctionType(vector, [vector] * arity), f"llvm.{name}.v{_VECTOR}f64"
            )
            for name, arity in (("fmuladd", 3), ("fabs", 1))
        )

        def element(array: Any, i: int, j: Any) -> Any:
            start = builder.mul(builder.add(row, row.type(i)), builder.extract_value(array.shape, 1))
            return builder.gep(array.data, [builder.add(start, j)])

        def vector_at(pointer: Any, k: int) -> Any:
            return builder.bitcast(builder.gep(pointer, [row.type(k * _VECTOR)]), vector.as_pointer())

        parts = range(BLOCK_COLUMNS // _VECTOR)
        zero = ir.Constant(vector, [0.0] * _VECTOR)
        sums = [[cgutils.alloca_once_value(builder, zero) for _ in parts] for _ in range(BLOCK_ROWS)]
        with cgutils.for_range(builder, count) as loop:
            j = builder.load(builder.gep(live.data, [loop.index]))
            start = builder.gep(weights.data, [builder.add(builder.mul(j, stride), column)])
            loaded = [builder.load(vector_at(start, k), align=8) for k in parts]
            for i in range(BLOCK_ROWS):
                scalar = builder.insert_element(zero, builder.load(element(x, i, j)), ir.IntType(32)(0))
                spread = builder.shuffle_vector(scalar, zero, lanes)
                for k in parts:
                    weight = (
                        builder.call(absolute, [loaded[k]]) if absolute_first_row and i == 0 else loaded[k]
                    )
                    builder.store(builder.call(fused, [spread, weight, builder.load(sums[i][k])]), sums[i][k])
        for i in range(BLOCK_ROWS):
            for k in parts:
                builder.store(builder.load(sums[i][k]), vector_at(element(out, i, column), k), align=8)
        return context.get_dummy_value()

    def product(
        _context: Any,
        out: Any,
        x: Any,
        row: Any,
        weights: Any,
        stride: Any,
        column: Any,
        live: Any,
        count: Any,
    ) -> Any:
        whole = types.int64
        return types.void(out, x, whole, weights, whole, whole, live, whole), generate

    return intrinsic(product)


block_product = _block_product(absolute_first_row=False)
block_product_with_error = _block_product(absolute_first_row=True)
"""The same, but the first row meets the weights' absolute values, as an error bound must."""


def by_code(field: str) -> Callable[..., Any]:
    """Compile that field of the activations as one `function(code, argument, parameters)`.

    The code must be that of an activation which has the field.
    """

    def link(own: int, function: Any, otherwise: Any) -> Any:
        if otherwise is None:
            return lambda code, x, p: function(x, p)
        rest = device(otherwise)
        return lambda code, x, p: function(x, p) if code == own else rest(code, x, p)

    chain = None
    for activation in reversed(BY_CODE):
        if function := getattr(activation, field):
            chain = link(activation.code, device(function), chain)
    assert chain is not None
    return device(chain)


point_value = by_code("point")


@device
def activate(code: int, x: float, parameters: Pair) -> float:
    own = int(parameters[0]) if code == MIXED else code
    if own > MIXED:
        return formula_value(own, x, parameters[1] if code == MIXED else parameters[0])
    return point_value(own, x, parameters)


def forward(packed: Packed, which: Ints, points: Floats) -> Floats:
    """The outputs (points, outputs) of network which[i] at points[i]."""
    values = np.empty((len(points), packed.layers[-1, OUTPUTS]))
    order = np.argsort(which, kind="stable") if len(packed.first) > 2 else np.arange(len(points))
    work = np.zeros((2, BLOCK_ROWS, packed.width))
    points = np.ascontiguousarray(points)
    forward_in_order(*packed[:3], which, order, points, values, work, np.arange(packed.width))
    return values


@lean_kernel
def forward_in_order(
    first: Ints,
    layers: Ints,
    numbers: Floats,
    which: Ints,
    order: Ints,
    points: Floats,
    values: Floats,
    work: Floats,
    every: Ints,
) -> None:
    """Evaluate up to four points of one network at a time, in the given order."""
    start = 0
    while start < len(order):
        network, rows = which[order[start]], 0
        x, y = work[0], work[1]
        while rows < BLOCK_ROWS and start + rows < len(order) and which[order[start + rows]] == network:
            for j in range(points.shape[1]):
                x[rows, j] = points[order[start + rows], j]
            rows += 1
        for layer in layers[first[network] : first[network + 1]]:
            padded, code, bias = layer[PADDED], layer[ACTIVATION], numbers[layer[BIAS] :]
            for column in range(0, padded, BLOCK_COLUMNS):
                block_product(y, x, 0, numbers[layer[WEIGHTS] :], padded, column, every, layer[INPUTS])
            for i in range(rows):
                row = y[i]
                if code == RELU:
                    for j in range(padded):
                        row[j] = 0.0 if row[j] + bias[j] < 0 else row[j] + bias[j]
                elif code < MIXED:
                    for j in range(layer[OUTPUTS]):
                        ends = bias[padded + j], bias[2 * padded + j]
                        row[j] = point_value(code, row[j] + bias[j], ends)
                else:
                    for j in range(layer[OUTPUTS]):
                        row[j] = activate(code, row[j] + bias[j], (bias[padded + j], bias[2 * padded + j]))
            x, y = y, x
        for i in range(rows):
            for j in range(values.shape[1]):
                values[order[start + i], j] = x[i, j]
        start += rows
