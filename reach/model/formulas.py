"""The activations' formulas in kernels. Each is traced straight into LLVM's instructions.

Numba would take seconds over them, at the first start of every user, whatever the network.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, partialmethod
from types import SimpleNamespace
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from reach.networks.activations import BY_CODE, ON_ARRAYS

_DOUBLE, _WHOLE = ir.DoubleType(), ir.IntType(64)
_IN_LLVM = {"abs": "llvm.fabs.f64", "sqrt": "llvm.sqrt.f64", "floor": "llvm.floor.f64"}


class _Traced:
    """A number whose arithmetic adds instructions to a function."""

    def __init__(self, builder: Any, value: Any) -> None:
        self.builder, self.value = builder, value

    def _with(self, instruction: str, swapped: bool, other: Any) -> _Traced:
        operands = (self.value, _value(other))[:: -1 if swapped else 1]
        return _Traced(self.builder, getattr(self.builder, instruction)(*operands))

    __add__, __radd__ = partialmethod(_with, "fadd", False), partialmethod(_with, "fadd", True)
    __sub__, __rsub__ = partialmethod(_with, "fsub", False), partialmethod(_with, "fsub", True)
    __mul__, __rmul__ = partialmethod(_with, "fmul", False), partialmethod(_with, "fmul", True)
    __truediv__, __rtruediv__ = partialmethod(_with, "fdiv", False), partialmethod(_with, "fdiv", True)

    def __neg__(self) -> _Traced:
        return _Traced(self.builder, self.builder.fneg(self.value))

    def __lt__(self, other: Any) -> _Traced:
        return _Traced(self.builder, self.builder.fcmp_ordered("<", self.value, _value(other)))


def _value(number: Any) -> Any:
    return number.value if isinstance(number, _Traced) else _DOUBLE(float(number))


def _call(name: str, x: _Traced) -> _Traced:
    kind = ir.FunctionType(_DOUBLE, [_DOUBLE])
    function = cgutils.get_or_insert_function(x.builder.module, kind, _IN_LLVM.get(name, name))
    return _Traced(x.builder, x.builder.call(function, [x.value]))


def _where(condition: _Traced, a: Any, b: Any) -> _Traced:
    return _Traced(condition.builder, condition.builder.select(condition.value, _value(a), _value(b)))


_IN_KERNELS = SimpleNamespace(**{name: partial(_call, name) for name in vars(ON_ARRAYS)} | {"where": _where})


def _define(function: Any, field: str) -> None:
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")
    builder = ir.IRBuilder(function.append_basic_block())
    code, x, parameter = function.args
    switch = builder.switch(code, unknown := function.append_basic_block())
    for activation in BY_CODE:
        if formula := getattr(activation, field):
            switch.add_case(activation.code, block := function.append_basic_block())
            builder.position_at_end(block)
            builder.ret(_value(formula(_Traced(builder, x), _Traced(builder, parameter), _IN_KERNELS)))
    builder.position_at_end(unknown)
    builder.ret(_value("nan"))


def _compiled(field: str) -> Callable[[int, float, float], float]:
    """That field of the activations as `function(code, x, parameter)`. NaN for a code without it."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_DOUBLE, [_WHOLE, _DOUBLE, _DOUBLE])
        function = cgutils.get_or_insert_function(builder.module, kind, f"cellreach_activation_{field}")
        if function.is_declaration:
            _define(function, field)
        return builder.call(function, arguments)

    def typed(_context: Any, code: Any, x: Any, parameter: Any) -> Any:
        return types.float64(types.int64, types.float64, types.float64), generate

    return intrinsic(typed)


formula_value, next_turn = _compiled("formula"), _compiled("turn")
