"""Rows times a matrix that is stored in panels: (columns / PANEL, rows, PANEL)."""

from __future__ import annotations

from partition.jit import device, lean_routine
from partition.vectors import WIDTH, load, multiply_add, store, zeros
from reach.bounds.pipes.memory import Pointer, floats

PANEL = 2 * WIDTH
BLOCK = 6
"""This many rows of one vector fill the registers of the commonest processors."""


@device
def _six(out: Pointer, x: Pointer, stride: int, panel: Pointer, depth: int, absolute: bool) -> None:
    a = b = c = d = e = f = zeros()
    for k in range(depth):
        weights = load(panel, k * PANEL)
        b, c = multiply_add(weights, x[stride + k], b), multiply_add(weights, x[2 * stride + k], c)
        d, e = multiply_add(weights, x[3 * stride + k], d), multiply_add(weights, x[4 * stride + k], e)
        f = multiply_add(weights, x[5 * stride + k], f)
        a = multiply_add(abs(weights) if absolute else weights, x[k], a)
    store(out, 0, a)
    store(out, stride, b)
    store(out, 2 * stride, c)
    store(out, 3 * stride, d)
    store(out, 4 * stride, e)
    store(out, 5 * stride, f)


@device
def _two(out: Pointer, x: Pointer, stride: int, panel: Pointer, depth: int, absolute: bool) -> None:
    a = b = c = d = zeros()
    for k in range(depth):
        left, right = load(panel, k * PANEL), load(panel, k * PANEL + WIDTH)
        c, d = multiply_add(left, x[stride + k], c), multiply_add(right, x[stride + k], d)
        a = multiply_add(abs(left) if absolute else left, x[k], a)
        b = multiply_add(abs(right) if absolute else right, x[k], b)
    store(out, 0, a)
    store(out, WIDTH, b)
    store(out, stride, c)
    store(out, stride + WIDTH, d)


@lean_routine
def product(
    out: int, x: int, rows: int, stride: int, matrix: int, depth: int, columns: int, absolute: bool
) -> None:
    """out = x @ matrix, for (rows, depth) by (depth, columns). The first row meets |matrix| if `absolute`.

    The arrays are given by address, and have room for a further BLOCK of rows.
    """
    for column in range(0, columns, PANEL):
        panel, row = matrix + 8 * column * depth, 0
        while row < rows:
            given, result = floats(x + 8 * row * stride), out + 8 * (row * stride + column)
            if rows - row > 4:
                for half in range(0, 8 * min(PANEL, columns - column), 8 * WIDTH):
                    if absolute and not row:
                        _six(floats(result + half), given, stride, floats(panel + half), depth, True)
                    else:
                        _six(floats(result + half), given, stride, floats(panel + half), depth, False)
            elif absolute and not row:
                _two(floats(result), given, stride, floats(panel), depth, True)
            else:
                _two(floats(result), given, stride, floats(panel), depth, False)
            row += BLOCK if rows - row > 4 else 2
