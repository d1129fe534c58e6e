"""The Taylor coefficients in time of a differential equation's solution, as expressions of the state."""

from collections.abc import Iterable, Mapping
from functools import reduce

from reach.model.expr import Expr, apply, const, var, walk

_ZERO, _ONE = const(0), const(1)
_UNDEFINED = apply("div", _ONE, _ZERO)


class Series:
    """Coefficient k of a node is its k-th derivative along the solution, over k factorial.

    Past coefficient 0, it is undefined over a box in which `sign`, `floor` or `atan2` may jump.
    """

    def __init__(self, derivatives: Mapping[str, Expr]) -> None:
        self.derivatives = derivatives
        self.known: dict[tuple[Expr, int], Expr] = {}

    def of_state(self, degree: int) -> list[list[Expr]]:
        """For each variable, its coefficients from 0 to `degree`."""
        nodes = walk(self.derivatives.values())
        for k in range(degree):
            for node in nodes:  # Arguments first, so that the recursion stays shallow.
                self.coefficient(node, k)
        return [[self.coefficient(var(name), k) for k in range(degree + 1)] for name in self.derivatives]

    def coefficient(self, node: Expr, k: int) -> Expr:
        if k == 0 or node.reads.isdisjoint(self.derivatives):
            return _ZERO if k else node
        if (node, k) not in self.known:
            self.known[node, k] = self._derive(node, k)
        return self.known[node, k]

    @staticmethod
    def kink(node: Expr) -> Expr:
        """For abs, min or max: the condition under which the node is its first argument."""
        a, b = node.args if node.op != "abs" else (node.args[0], _ZERO)
        return apply("le", a, b) if node.op == "min" else apply("le", b, a)

    def _derive(self, node: Expr, k: int) -> Expr:
        op, term = node.op, self.coefficient
        if op == "var":
            return _over(term(self.derivatives[node.value], k - 1), const(k))
        a, b = node.args[0], node.args[-1]
        if op in ("add", "sub", "neg"):
            last = term(b, k) if op == "add" else _minus(term(b, k))
            return last if op == "neg" else _total([term(a, k), last])
        if op == "mul":
            return _total(_times(term(a, i), term(b, k - i)) for i in range(k + 1))
        if op == "div":
            known = _total(_times(term(b, i), term(node, k - i)) for i in range(1, k + 1))
            return _over(_total([term(a, k), _minus(known)]), b)
        if op == "if" and a.reads.isdisjoint(self.derivatives):
            return apply("if", a, term(node.args[1], k), term(b, k))
        if op in ("abs", "min", "max"):
            return apply("if", self.kink(node), term(a, k), _minus(term(a, k)) if op == "abs" else term(b, k))
        if op in ("sign", "floor"):
            return _between_jumps(node, _ZERO)
        # The chain rule: node' is the sum, over its arguments, of a partial derivative times argument'.
        products = (
            _times(_times(const(i), term(argument, i)), term(partial, k - i))
            for argument, partial in partials_of(node)
            for i in range(1, k + 1)
            if term(argument, i) is not _ZERO
        )
        total = _over(_total(products), const(k))
        return _between_jumps(node, total) if op == "atan2" else total


def _between_jumps(node: Expr, value: Expr) -> Expr:
    a = node.args[0]
    clear = apply("not", apply("eq", a, _ZERO))
    if node.op == "floor":  # Bounds confirm this only if both ends of the argument have one floor.
        clear = apply("lt", a, apply("add", node, _ONE))
    elif node.op == "atan2":
        clear = apply("or", apply("lt", _ZERO, node.args[1]), clear)
    return apply("if", clear, value, _UNDEFINED)


def partials_of(node: Expr) -> list[tuple[Expr, Expr]]:
    a, b = node.args[0], node.args[-1]
    if node.op == "pow":
        whole = b.op == "const" and b.value.is_integer() and abs(b.value) < 2**52
        less = const(b.value - 1) if whole else apply("sub", b, _ONE)
        return [(a, _times(b, apply("pow", a, less))), (b, _times(node, apply("log", a)))]
    if node.op == "atan2":
        size = _total([_times(a, a), _times(b, b)])
        return [(a, _over(b, size)), (b, _over(_minus(a), size))]
    arc = _over(_ONE, apply("sqrt", _total([_ONE, _minus(_times(a, a))])))
    partials = {
        "sin": apply("cos", a),
        "cos": _minus(apply("sin", a)),
        "tan": _total([_ONE, _times(node, node)]),
        "tanh": _total([_ONE, _minus(_times(node, node))]),
        "atan": _over(_ONE, _total([_ONE, _times(a, a)])),
        "asin": arc,
        "acos": _minus(arc),
        "sinh": apply("cosh", a),
        "cosh": apply("sinh", a),
        "exp": node,
        "log": _over(_ONE, a),
        "sqrt": _over(const(0.5), node),
    }
    if node.op not in partials:
        raise NotImplementedError(f"a derivative may not apply '{node.op}' to continuous state")
    return [(a, partials[node.op])]


def _total(terms: Iterable[Expr]) -> Expr:
    return reduce(lambda a, b: b if a is _ZERO else a if b is _ZERO else apply("add", a, b), terms, _ZERO)


def _minus(a: Expr) -> Expr:
    return a if a is _ZERO else apply("neg", a)


def _times(a: Expr, b: Expr) -> Expr:
    return _ZERO if _ZERO in (a, b) else a if b is _ONE else b if a is _ONE else apply("mul", a, b)


def _over(a: Expr, b: Expr) -> Expr:
    return a if a is _ZERO or b is _ONE else apply("div", a, b)
