"""Replay in mpmath's intervals. With enough digits it follows a chaotic run, and sees an exact tie."""

import math
import operator
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

from mpmath import libmp
from mpmath.ctx_iv import MPIntervalContext

from reach.checker.arithmetic import activations, network
from reach.checker.arithmetic.intervals import Interval
from reach.checker.arithmetic.scope import Evaluator, Scope
from reach.checker.step.system import System
from reach.checker.witnesses.replay import Replay, Signals, only_possible
from reach.checker.witnesses.sums import weighted_sums
from reach.model.expr import Expr, var
from reach.networks.activations import BY_CODE
from reach.networks.network import Layer

Number = Any  # An mpmath interval, or None where the value may be undefined.

_ARITHMETIC: dict[str, Any] = {
    "neg": operator.neg,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "abs": abs,
}


@cache
def _context(bits: int) -> Any:
    context = MPIntervalContext()  # Our own, so that the precision of mpmath.iv is left alone.
    context.prec = bits
    return context


class PreciseReplay(Evaluator[Number]):
    """A Replay of a problem without a flow."""

    def __init__(self, system: System, state: Mapping[str, Any], bits: int) -> None:
        self.system, self.iv = system, _context(bits)
        super().__init__({name: None if x is None else self.iv.mpf(x) for name, x in state.items()})

    def bounds(self, node: Expr) -> tuple[float, float]:
        x = self(node)
        if x is None:
            return math.nan, math.nan
        lo, hi = (libmp.to_float(end) for end in x._mpi_)
        return lo if x.a >= lo else math.nextafter(lo, -math.inf), hi if x.b <= hi else math.nextafter(
            hi, math.inf
        )

    def give(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.bind(name, self.iv.mpf(value))
        controller = self.system.controller
        if controller and not controller.choose:
            for name, y in zip(controller.outputs, self._outputs(), strict=True):
                self.bind(name, y)

    def is_best(self, output: int) -> bool | None:
        controller = self.system.controller
        assert controller is not None
        state = {name: Interval(*self.bounds(var(name))) for name in self.names}
        answer = only_possible(network.possible(controller, Scope(state), 1)[:, 0], output)
        if answer is not None:
            return answer
        costs = [self(cost) for cost in controller.costs] or [0] * self.system.problem.action_count
        scores = self._outputs()
        if any(x is None for x in scores + costs):
            return None
        scores = [
            (y + cost) * (1 if controller.choose == "argmax" else -1)
            for y, cost in zip(scores, costs, strict=True)
        ]
        leads = [scores[output] - other for i, other in enumerate(scores) if i != output]
        return False if any(x.b < 0 for x in leads) else True if all(x.a >= 0 for x in leads) else None

    def following(self, share: float = 1.0, signals: Signals = None) -> Sequence[Expr]:
        return self.system.problem.next

    def at(self, state: Mapping[str, Expr]) -> Replay:
        return PreciseReplay(self.system, {name: self(node) for name, node in state.items()}, self.iv.prec)

    def compute(self, node: Expr) -> Number:
        iv, values = self.iv, [self.known[arg] for arg in node.args]
        if node.op == "const":
            return iv.mpf(node.value)
        if node.op in ("if", "and", "or"):
            rest = {"if": values[1:], "and": [values[1], iv.zero], "or": [iv.one, values[1]]}[node.op]
            return self._choose(values[0], *rest)
        if any(x is None for x in values):
            return None
        if node.op == "table":
            index = values[0]
            known = (
                index.a == index.b and index.a >= 0 and index.b < len(node.value) and index.a == int(index.a)
            )
            return iv.mpf(node.value[int(index.a)]) if known else None
        result = self._apply(node.op, *values)
        return result if result is not None and abs(result).b < 2.0**1023 else None

    def _choose(self, condition: Number, a: Number, b: Number) -> Number:
        if condition is None:
            return None
        if condition.a == condition.b:
            return a if condition.a == 1 else b
        return self._hull(a, b)

    def _hull(self, *values: Number) -> Number:
        if any(x is None for x in values):
            return None
        return self.iv.mpf([min(x.a for x in values), max(x.b for x in values)])

    def _apply(self, op: str, x: Number, y: Number = None) -> Number:
        iv = self.iv
        if op in _ARITHMETIC:
            return _ARITHMETIC[op](x) if y is None else _ARITHMETIC[op](x, y)
        if op in ("min", "max"):
            pick = min if op == "min" else max
            return iv.mpf([pick(x.a, y.a), pick(x.b, y.b)])
        if op == "lt":
            return iv.mpf([int(x.b < y.a), int(x.a < y.b)])
        if op == "le":
            return iv.mpf([int(x.b <= y.a), int(x.a <= y.b)])
        if op == "eq":
            return iv.mpf([int(x.b <= y.a and y.b <= x.a), int(x.a <= y.b and y.a <= x.b)])
        if op == "not":
            return 1 - x
        if op == "div":
            return x / y if y.a > 0 or y.b < 0 else None
        if op == "pow":
            return self._power(x, y)
        if op == "tanh":
            return 2 * self._sigmoid(2 * x) - 1
        if op == "tan":
            return self._apply("div", iv.sin(x), iv.cos(x))
        if op == "exp":
            return self._exp(x)
        if op == "atan2":
            return self._angle(x, y)
        if op == "sign":
            return iv.mpf([1 if x.a > 0 else -1, -1 if x.b < 0 else 1])
        if op in ("floor", "atan", "asin", "acos", "sinh", "cosh"):
            x = abs(x) if op == "cosh" else x
            return self._hull(self._monotone(op, x.a), self._monotone(op, x.b))
        return None if (op == "log" and x.a <= 0) or (op == "sqrt" and x.a < 0) else getattr(iv, op)(x)

    def _monotone(self, op: str, t: Number) -> Number:
        """A function at one end of an interval."""
        iv = self.iv
        if op == "floor":
            return iv.make_mpf(tuple(libmp.mpf_floor(end) for end in t._mpi_))
        if op == "atan":
            return iv.make_mpf(libmp.mpi_atan(t._mpi_, iv.prec))
        if op in ("sinh", "cosh"):
            up, down = self._exp(t), self._exp(-t)
            return None if up is None or down is None else (up - down if op == "sinh" else up + down) / 2
        if abs(t) > 1:
            return None
        side = iv.sqrt((1 - t) * (1 + t))
        return self._angle(t, side) if op == "asin" else self._angle(side, t)

    def _angle(self, y: Number, x: Number) -> Number:
        iv = self.iv

        def corner(b: Number, a: Number) -> Number:
            if a == 0:
                return iv.pi / 2 * (int(b > 0) - int(b < 0))
            turned = 0 if a > 0 else iv.pi if b >= 0 else -iv.pi
            return self._monotone("atan", b / a) + turned

        if x.a < 0 and y.a < 0 <= y.b:
            return self._hull(-iv.pi, +iv.pi)
        return self._hull(*(corner(b, a) for b in (y.a, y.b) for a in (x.a, x.b)))

    def _power(self, x: Number, y: Number) -> Number:
        if y.a == y.b and abs(y) < 2**20 and y.a == int(y.a):
            return x ** int(y.a) if y.a >= 0 else self._apply("div", self.iv.one, x ** -int(y.a))
        if x.a == 0 and x.b == 0 and y.a > 0:
            return x
        return self._exp(y * self.iv.log(x)) if x.a > 0 else None

    def _exp(self, x: Number) -> Number:
        """Past the range of floats, the result is undefined or merely small, and is not worked out."""
        if x.b > 710:
            return None
        return self.iv.exp(x) if x.a > -1e5 else self.iv.mpf([0, self.iv.exp(max(x.b, self.iv.mpf(-1e5))).b])

    def _sigmoid(self, x: Number) -> Number:
        lo, hi = (1 / (1 + self._exp(-t)) if t >= 0 else 1 - 1 / (1 + self._exp(t)) for t in (x.a, x.b))
        return self.iv.mpf([lo.a, hi.b])

    def _outputs(self) -> list[Number]:
        controller = self.system.controller
        assert controller is not None
        values, (select, last) = [self(x) for x in controller.inputs], self.bounds(controller.select)
        if any(x is None for x in values) or select != last or select not in range(len(controller.networks)):
            return [None] * controller.networks[0].output_size
        for layer in controller.networks[int(select)].layers:
            values = [self._neuron(layer, i, x) for i, x in enumerate(weighted_sums(layer, values, self.iv))]
            if any(x is None or not abs(x).b < 2.0**1023 for x in values):
                return [None] * controller.networks[0].output_size
        return values

    def _neuron(self, layer: Layer, i: int, x: Number) -> Number:
        iv = self.iv
        x = x if layer.divisor is None else x / float(layer.divisor[i])
        first, second = (
            (iv.zero, iv.zero) if layer.parameters is None else map(iv.mpf, layer.parameters[:, i].tolist())
        )
        name = layer.activation
        if name == "clip":
            return self._apply("min", self._apply("max", x, first), second)
        if name == "mixed":
            name, first = BY_CODE[int(first.a)].name, second
        return self._sigmoid(x) if name == "sigmoid" else activations.precise(name, x, first, iv, self._apply)
