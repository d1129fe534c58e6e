"""Expressions and networks in 2,400-bit arithmetic, and random ones to try the bounds on."""

import itertools
import operator

import mpmath
import numpy as np

from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS
from reach.model.expr import Expr, apply, const, var, walk
from reach.model.reader import build_problem
from reach.networks import Layer, Network
from reach.networks.activations import BY_CODE, MIXABLE

MP = mpmath.mp.clone()
MP.prec = 2400  # The sum of any two floats is exact.

SMOOTH = ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "atan", "asin", "acos", "sinh", "cosh")
ACTIVATIONS = ("linear", "relu", "leaky_relu", "tanh", "sigmoid", "clip")
_RATIONAL = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", "abs", "lt", "le", "eq")},
    **{"div": operator.truediv, "not": operator.not_, "min": min, "max": max},
}


class TooLargeError(Exception):
    """The exact value would take too long to find."""


def exact_values(roots, point):
    """Each root's value, or None where it is undefined."""
    values = {}
    for node in walk(roots):
        if node.op in ("const", "var"):
            values[node] = MP.mpf(node.value if node.op == "const" else point[node.value])
        else:
            values[node] = _operate(node, *(values[arg] for arg in node.args))
    return [values[root] for root in roots]


def _operate(node, first, *rest):
    if first is None:
        return None
    if node.op == "if":
        return rest[0] if first else rest[1]
    if node.op in ("and", "or"):
        return rest[0] if bool(first) == (node.op == "and") else first
    if any(value is None for value in rest):
        return None
    if node.op == "table":
        return MP.mpf(node.value[int(first)])
    if node.op in _RATIONAL:
        return None if node.op == "div" and not rest[0] else MP.mpf(_RATIONAL[node.op](first, *rest))
    if (node.op == "log" and first <= 0) or (node.op == "pow" and first == 0 and rest[0] < 0):
        return None
    if abs(first) > MP.mpf(2) ** 1100 or (node.op == "pow" and abs(rest[0]) > 1e4):
        raise TooLargeError
    if node.op in ("exp", "tanh", "sinh", "cosh") and abs(first) > 1e5:
        raise TooLargeError
    value = first ** rest[0] if node.op == "pow" else getattr(MP, node.op)(first, *rest)
    return value if isinstance(value, MP.mpf) else None


def expression(text):
    """An expression in x and y, as a problem file reads it."""
    document = {"state": {"x": [0, 1], "y": [0, 1]}, "next": {"x": text, "y": "y"}}
    return build_problem(document | {"property": {"avoid": "x > 2"}}).next[0]


def random_number(random, decades):
    if random.random() < 0.25:
        return float(random.choice([0, 1, -1, 0.5, 2, 3]))
    return float(random.normal() * 10 ** random.uniform(-decades, decades))


def random_expressions(random, names, size, decades=0):
    """`size` nodes that share their arguments freely. Every operation can occur."""
    nodes = [var(name) for name in names]

    def pick():
        if random.random() < 0.15:
            return const(random_number(random, decades))
        return nodes[random.integers(len(nodes))]

    def condition():
        test = apply(str(random.choice(["lt", "le", "lt", "le", "eq"])), pick(), pick())
        joint = str(random.choice(["and", "or", "not", "", "", ""]))
        return apply(joint, test, *([condition()] if joint != "not" else [])) if joint else test

    kinds = [*SMOOTH, "neg", "abs", "if", "table", "pow", "whole", "min", "max", "div", "floor", "atan2"]
    for op in map(str, random.choice(kinds + 3 * ["add", "sub", "mul"], size)):
        if op == "if":
            node = apply("if", condition(), pick(), pick())
        elif op == "table":
            entries = tuple(random_number(random, decades) for _ in range(3))
            node = Expr("table", (apply("add", condition(), condition()),), entries)
        elif op == "whole":
            node = apply("pow", pick(), const(random.choice([-3, -2, -1, 0, 0.5, 1, 2, 3, 4, 7])))
        else:
            node = apply(op, *(pick() for _ in range(1 if op in (*SMOOTH, "neg", "abs", "floor") else 2)))
        nodes.append(node)
    return nodes[len(names) :]


def random_boxes(random, count, dims, decades=0):
    """Boxes from points to wide ones, some with an end at zero."""
    lower = random.normal(size=(count, dims)) * 10 ** random.uniform(-decades, decades, (count, 1))
    share = 10 ** random.choice([-15.0, -9, -4, -2, -1, 0, 0.5], (count, 1)) * random.random((count, dims))
    width = np.abs(lower) * share * (random.random((count, dims)) < 0.85)
    lower[random.random((count, dims)) < 0.05] = 0
    return lower, lower + width


def boxes_around_the_origin():
    """Boxes of the plane that touch, cross and miss each axis."""
    sides = list(itertools.combinations_with_replacement([-2, -1.9, -1e-200, -0.0, 0.3, 0.31], 2))
    ends = np.array(list(itertools.product(sides, sides)), float)
    return ends[:, :, 0].copy(), ends[:, :, 1].copy()


def points_in(random, lower, upper, count):
    """Points of a box; about half of the coordinates lie on a face."""
    inner = np.clip(lower + random.random((count, len(lower))) * (upper - lower), lower, upper)
    side = random.integers(4, size=inner.shape)
    return np.where(side == 0, lower, np.where(side == 1, upper, inner))


def noise_of(own_forms, point):
    """The value of each input's symbol at a point, given the inputs' own forms."""
    radii = [form[FORM_SYMBOLS + i] for i, form in enumerate(own_forms)]
    return [
        (MP.mpf(x) - form[FORM_CENTRE]) / radius if radius else MP.mpf(0)
        for x, form, radius in zip(point, own_forms, radii, strict=True)
    ]


def form_holds(form, noise, value):
    """Whether a form can take the value with its first symbols at `noise`. One with a NaN claims nothing."""
    if np.isnan(form).any() or form[FORM_ERROR] == np.inf:
        return True
    known, free = np.split(form[FORM_SYMBOLS:], [len(noise)])
    if np.isinf(free).any():
        return True
    miss = value - form[FORM_CENTRE] - MP.fsum(e * c for e, c in zip(noise, known, strict=True))
    # The noise is a rounded quotient, which shows in a copy of an input. This is far below any float's error.
    own = MP.fsum(np.abs(known)) * MP.mpf(2) ** -2300
    return bool(abs(miss) <= MP.fsum([form[FORM_ERROR], own, *np.abs(free)]))


def _softplus(x):
    return max(x, 0) + MP.log1p(MP.exp(-min(abs(x), 3000)))


def _near(x, limit):
    return max(min(x, MP.mpf(limit)), MP.mpf(-limit))


_FORMULAS = {
    "elu": lambda x, p: x if x > 0 else p * MP.expm1(_near(x, 3000)),
    "gelu": lambda x, p: x * MP.ncdf(_near(x, 60)),
    "gelu_tanh": lambda x, p: (
        x / 2 * (1 + MP.tanh(_near(MP.sqrt(2 / MP.pi) * (x + MP.mpf("0.044715") * x**3), 3000)))
    ),
    "silu": lambda x, p: x / (1 + MP.exp(-_near(x, 3000))),
    "softplus": lambda x, p: _softplus(x),
    "mish": lambda x, p: x * MP.tanh(_near(_softplus(x), 3000)),
    "hard_swish": lambda x, p: x * (_near(x, 3) + 3) / 6,
    "square": lambda x, p: x * x,
    "sin": lambda x, p: MP.sin(x),
    "cos": lambda x, p: MP.cos(x),
    "erf": lambda x, p: MP.erf(_near(x, 60)),
    "exp": lambda x, p: MP.exp(_near(x, 3000)),
    "rsqrt": lambda x, p: 1 / MP.sqrt(max(x, MP.mpf(p))),
    "erf_gate": lambda x, p: x * MP.erfc(-_near(x, 60)) / 2,
    "gelu_tanh32": lambda x, p: (
        x / 2 * (1 + MP.tanh(_near((x + x**3 * 12003091 / 2**28) * 13386282 / 2**24, 3000)))
    ),
    "softplus20": lambda x, p: x if x > 20 else _softplus(x),
}
FORMULAS = tuple(_FORMULAS)


def exact_activation(name, x, first=0.0, second=0.0):
    if name == "mixed":
        name, first = BY_CODE[int(first)].name, second
    if name in FORMULAS:
        with MP.workprec(300):  # Their bounds all have room for more than this loses.
            return _FORMULAS[name](MP.mpf(x), float(first))
    if name in ("tanh", "sigmoid"):
        x = max(min(x, MP.mpf(3000)), MP.mpf(-3000))  # Far past any difference that a float can show.
        return MP.tanh(x) if name == "tanh" else 1 / (1 + MP.exp(-x))
    if name == "clip":
        return min(max(x, MP.mpf(first)), MP.mpf(second))
    return x if name == "linear" or x >= 0 else x * (first if name == "leaky_relu" else 0)


def exact_outputs(network, point):
    values = [MP.mpf(x) for x in point]
    for layer in network.layers:
        sums = [MP.fdot(row, values) + b for row, b in zip(layer.weights.tolist(), layer.bias, strict=True)]
        if layer.divisor is not None:
            sums = [total / divisor for total, divisor in zip(sums, layer.divisor, strict=True)]
        parameters = np.zeros((2, len(sums))) if layer.parameters is None else layer.parameters
        values = [exact_activation(layer.activation, x, *p) for x, p in zip(sums, parameters.T, strict=True)]
    return values


def random_network(random, sizes, activations=ACTIVATIONS, decades=0):
    """Any of the activations may stand on any layer, the last too."""
    layers = []
    for inputs, outputs in itertools.pairwise(sizes):
        scale = 10 ** random.uniform(-decades, decades)
        weights = random.normal(size=(outputs, inputs)) * (random.random((outputs, inputs)) < 0.9) * scale
        bias = random.normal(size=outputs) * random.choice([0, 1, 1, scale])
        name = str(random.choice(activations))
        parameters = np.sort(random.normal(size=(2, outputs)), axis=0)
        if name == "clip":
            parameters[0, random.random(outputs) < 0.2] = -np.inf
        elif name == "rsqrt":
            parameters = abs(parameters) + 0.1
        elif name == "mixed":
            tame = [code for code in MIXABLE if BY_CODE[code].name not in ("exp", "square")]
            parameters = np.array([random.choice(tame, outputs), abs(parameters[1]) + 0.1])
        divisor = random.uniform(0.5, 3, outputs) * random.choice([-1, 1]) if random.random() < 0.3 else None
        layers.append(Layer(weights / inputs**0.5, bias, name, parameters, divisor))
    return Network(tuple(layers))
