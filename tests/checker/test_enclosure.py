"""The checker's zonotopes, network bounds and pipes, against exact arithmetic and SciPy's trajectories."""

from fractions import Fraction
from itertools import pairwise, product

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import linprog

from reach.checker.arithmetic import slopes
from reach.checker.arithmetic.intervals import Interval
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.pipe import Pipes, Starts
from reach.checker.step.adaptive import carry
from reach.checker.step.system import System
from reach.model.problem import ELAPSED
from reach.model.reader import build_problem, load_problem
from reach.networks.network import Layer, Network
from tests.checker.by_hand import problem
from tests.engine.random_systems import random_system


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def holds(z, point, symbols=(), give=1e-10):
    """Whether row 0 holds the point, when its first symbols have these values."""
    body, fixed = z.body[:, :, 0], 1 + len(symbols)
    if not ((z.lo[:, 0] - give <= point) & (point <= z.hi[:, 0] + give)).all():
        return False
    free = np.hstack([body[:, fixed:], np.diag(z.slack[:, 0] + give)])
    scale = np.abs(free).sum(axis=1)
    rest = (point - body[:, :fixed] @ [1, *symbols]) / scale
    return linprog(np.zeros(free.shape[1]), A_eq=free / scale[:, None], b_eq=rest, bounds=(-1, 1)).status == 0


def random_zonotopes(rng, values, symbols, size=1.0):
    body = rng.normal(size=(values, 1 + symbols, 1)) * rng.random((1, 1 + symbols, 1)) ** 3 * size
    body[:, 0] = rng.normal(size=(values, 1))
    return Zonotopes.around(body, rng.random((values, 1)) * size / 10)


def extreme(z, direction):
    """The point of row 0 that is furthest that way, and its symbols."""
    symbols = np.sign(direction @ z.body[:, 1:, 0])
    return z.body[:, :, 0] @ [1, *symbols] + z.slack[:, 0] * np.sign(direction), symbols


@pytest.mark.parametrize("values", [1, 2, 5])
def test_merging_and_joining_lose_no_point(values):
    rng = np.random.default_rng(values)
    a, b = (random_zonotopes(rng, values, 40) for _ in range(2))
    merged, joined = a.merged(2, 2 * values), a.joined(b)
    assert merged.symbols == 2 + 2 * values
    for direction in rng.normal(size=(15, values)):
        point, symbols = extreme(a, direction)
        assert holds(merged, point, symbols[:2])
        assert holds(joined, point) and holds(joined, extreme(b, direction)[0])


def test_merging_covers_its_own_rounding():
    z = random_zonotopes(np.random.default_rng(0), 1, 50)
    for scale in np.random.default_rng(1).random(100):
        x = z._replace(body=z.body * scale, slack=z.slack * 0)
        y = x.merged(0, 1)
        reach = [sum(abs(Fraction(g)) for g in [*s.body[0, 1:, 0], s.slack[0, 0]]) for s in (x, y)]
        assert reach[0] <= reach[1]


def exactly(net, point):
    curves = {
        "tanh": mpmath.tanh,
        "sigmoid": mpmath.sigmoid,
        "relu": lambda z: max(z, 0),
        "linear": lambda z: z,
    }
    for layer in net.layers:
        point = [
            mpmath.fdot(w, point) + b
            for w, b in zip(layer.weights.tolist(), layer.bias.tolist(), strict=True)
        ]
        if layer.divisor is not None:
            point = [z / d for z, d in zip(point, layer.divisor.tolist(), strict=True)]
        if layer.activation == "clip":
            point = [min(max(z, lo), hi) for z, lo, hi in zip(point, *layer.parameters.tolist(), strict=True)]
        elif layer.activation == "leaky_relu":
            point = [z if z > 0 else z * s for z, s in zip(point, layer.parameters[0].tolist(), strict=True)]
        else:
            point = list(map(curves[layer.activation], point))
    return point


@pytest.mark.parametrize("activation", ["relu", "tanh", "sigmoid", "clip", "leaky_relu"])
@pytest.mark.parametrize("widths", [(1, 1), (2, 1, 1), (3, 6, 5, 4, 2)])
def test_a_network_is_within_its_slack_of_its_form(activation, widths):
    rng = np.random.default_rng(len(widths))
    for size in [0, 1e-13, 1e-6, 1e-2, 0.3, 1, 3, 1000] * 2:
        layers = []
        for before, after in pairwise(widths):
            ends = {"clip": [-0.5, 1], "leaky_relu": [0.1, 0]}.get(activation)
            parameters = ends and np.repeat(np.array(ends)[:, None], after, 1)
            divisor = None if layers else rng.normal(size=after)
            layers.append(
                Layer(
                    rng.normal(size=(after, before)), rng.normal(size=after), activation, parameters, divisor
                )
            )
        net, x = Network(tuple(layers)), random_zonotopes(rng, widths[0], 2, size)
        y = slopes.outputs(net, x, False, 1)[0]
        with mpmath.workprec(200):
            for symbols in [*product([-1, 1], repeat=3), *rng.uniform(-1, 1, (8, 3)).tolist()]:
                ones = [1, *symbols[:2]]
                point = [
                    mpmath.fdot(g.tolist(), ones) + mpmath.mpf(s) * symbols[2]
                    for g, s in zip(x.body[..., 0], x.slack[:, 0], strict=True)
                ]
                for i, value in enumerate(exactly(net, point)):
                    assert y.lo[i, 0] <= value <= y.hi[i, 0]
                    assert abs(value - mpmath.fdot(y.body[i, :, 0].tolist(), ones)) <= y.slack[i, 0]


def carried(system, lo, hi, effort=0, signals=()):
    """The state after a period, and each step on the way."""
    x, steps = Zonotopes.boxes(np.array(lo)[:, None], np.array(hi)[:, None]).named(), []
    values = dict(zip([v.name for v in system.state], x.values(), strict=True))
    values |= {ELAPSED: Interval(0.0)} | {name: Interval(-1.0, 1.0) for name in signals}

    def watch(rows, moving, stretch):
        steps.append(stretch)
        return np.zeros(1, bool)

    period = np.array([system.flow.period])
    return carry(
        system, Scope(values, symbols=x.symbols), period, effort, frozenset(signals), watch
    ).state, steps


def flow(rate, period=0.5, **given):
    """x and y under this rate, and a clock c."""
    box = {name: [-9, 9] for name in "xyc"}
    return problem(box, {"x": "y", "y": rate, "c": "1"}, time={"period": period}, avoid="x > 9", **given)


NUMPY = vars(np) | {"min": min}
RATES = [
    "-x + y / 3",
    "(1 - x**2) * y - x",
    "-3 * sin(x) + cos(x * y) - tan(y / 2)",
    "exp(-x) - log(2 + y) + sqrt(1 + x**2) / (2 + x)",
    "tanh(3 * x) - atan(y) + asin(x / 3) * acos(y / 3)",
    "sinh(x) - cosh(y) + (2 + x)**1.5 - (2 + y)**-2 + atan2(y, x + 1)",
    "-200 * (y + x)",
    "-clip(4 * x, -1, 2.1) - abs(y - 0.4) * y + min(x, y)",
    "-sqrt(abs(x - 0.55))",
    "0.3 * sign(x - 0.6) + floor(3 * x) / 5",
]


@pytest.mark.parametrize("rate", RATES)
@pytest.mark.parametrize(("width", "effort"), [(0.0, 0), (0.2, 0), (0.05, 2)])
def test_each_step_holds_the_trajectories_from_its_start(rate, width, effort):
    lo, hi = np.array([0.5, 0.4, 0]), np.array([0.5 + width, 0.4 + width, 0])
    end, steps = carried(flow(rate), lo, hi, effort)
    assert (end.hi - end.lo).max() < 4 * width + (0.2 if rate in RATES[-3:] else 1e-6)
    code = compile(rate, "rate", "eval")

    def slope(_, s):
        return [s[1], eval(code, NUMPY | {"x": s[0], "y": s[1]}), 1]

    for symbols in [(-1, -1), (1, -1), (-1, 1), (1, 1), (0.1, -0.2)] if width else [(0, 0)]:
        start = lo + (hi - lo) * (np.array([*symbols, 0]) + 1) / 2
        path = solve_ivp(slope, (0, 0.5), start, "DOP853", dense_output=True, rtol=1e-13, atol=1e-13).sol
        assert holds(end, path(0.5), symbols)
        for stretch in steps[:: len(steps) // 3 + 1]:
            begun, length = stretch.body[:2, 2, 0, 0]
            part = stretch.over(np.array([0.25]), np.array([0.75]))
            assert all(holds(part, path(begun + s * length), symbols, 1e-9) for s in (0.25, 0.5))


@pytest.mark.parametrize("effort", [0, 3, 7])
def test_a_linear_flow_holds_the_matrix_exponential(effort):
    end, _ = carried(flow("-7 * x - y / 3", 2), [0.5, 0.4, 0], [0.5, 0.4, 0], effort)
    with mpmath.workprec(200):
        exact = mpmath.expm(mpmath.matrix([[0, 1], [-7, -mpmath.mpf(1) / 3]]) * 2) * mpmath.matrix([0.5, 0.4])
        assert all(end.lo[i, 0] <= exact[i] <= end.hi[i, 0] for i in range(2))


@pytest.mark.parametrize("rate", ["d", "d - 9 * x", "d * x - y", "sin(d + x)", "1 if d > 0 else -x"])
def test_a_flow_holds_the_trajectories_of_every_signal(rate):
    system = flow(rate, 1, disturbance={"d": {"range": [-1, 1], "varies": "always"}})
    end, _ = carried(system, [0.5, 0, 0], [0.5, 0, 0], signals=["d"])
    code = compile(rate, "rate", "eval")
    for turn, first in product(np.linspace(0.03, 1, 12), (-1, 1)):
        state = [0.5, 0, 0]
        for span, d in (((0, turn), first), ((turn, 1), -first)):
            slope = lambda _, s, d=d: [s[1], eval(code, NUMPY | {"x": s[0], "y": s[1], "d": d}), 1]  # noqa: E731
            state = solve_ivp(slope, span, state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        assert holds(end, state)


def test_the_sign_of_a_held_zero_varies():
    rates = {"x": "y", "y": "1 / (2 + sign(k)) - 2 / 3", "k": "0"}
    system = problem({name: [-9, 9] for name in rates}, rates, time={"period": 1}, avoid="x > 9")
    assert holds(carried(system, [0.0] * 3, [0.0] * 3)[0], np.array([1 / 12, 0, 0]))


def tora(s, u):
    return [s[1], -s[0] + 0.1 * np.sin(s[2]), s[3], u[0] - 10]


def pendulums(x, u):
    s, c = np.sin(x[0] - x[1]), np.cos(x[0] - x[1])
    a = 4 * u[0] + 2 * np.sin(x[0]) - x[3] ** 2 * s / 2
    b = s * x[2] ** 2 + 8 * u[1] + 2 * np.sin(x[1]) - c * a
    return [x[2], x[3], a + c * b / (c**2 - 2), -2 * b / (c**2 - 2)]


def docking(s, u, n=0.001027):
    return [s[2], s[3], 2 * n * s[3] + 3 * n**2 * s[0] + u[0] / 12, -2 * n * s[2] + u[1] / 12]


@pytest.mark.parametrize(
    ("name", "slope"), [("tora-remain", tora), ("double-pendulum-less", pendulums), ("docking", docking)]
)
def test_a_pipe_holds_the_closed_loop(shared, name, slope):
    system = load_problem(shared / "arch-comp" / f"{name}.toml")
    lo, hi = np.array([v.initial for v in system.state]).T
    lo, hi = lo + (hi - lo) * 0.4, lo + (hi - lo) * 0.6
    starts = Starts(lo[:, None], hi[:, None], np.zeros((0, 1)), np.array([system.within]), np.zeros(1, int))
    pipe = [now.state for now in Pipes(System(system, True), starts, 0, False)]
    assert len(pipe) == system.within + 1
    for symbols in np.random.default_rng(0).choice([-1, 0, 1], (4, len(lo))):
        state = lo + (hi - lo) * (symbols + 1) / 2
        for step, sample in enumerate(pipe):
            assert step % 4 or holds(sample, state, symbols, 1e-9)
            u = system.networks[0].evaluate(state[None])[0]
            rate, span = lambda _, s, u=u: slope(s, u), (0, system.flow.period)
            state = solve_ivp(rate, span, state, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]


def confirm_branches_hold_traces(seed, effort=0):
    """Returns how many states were tested: a pipe ends where it may leave the domain."""
    plain, traces = random_system(seed)
    document = plain.document | {"property": {"avoid": "x > 1000", "within": 5}}
    system, count = build_problem(document, networks=plain.networks or None), 0
    modes = np.array(list(product(*(v.initial for v in system.discrete))), float).T
    lo, hi = np.array([v.initial for v in system.state]).T[:, :, None].repeat(modes.shape[1], 2)
    starts = Starts(lo, hi, modes, np.full(modes.shape[1], 5), np.zeros(modes.shape[1], int))
    pipes = [
        list(Pipes(System(system, True), starts.take([i]), effort, False)) for i in range(modes.shape[1])
    ]
    for trace in traces[:4]:
        first = [[trace.states[0][v.name]] for v in system.discrete]
        own = np.flatnonzero((modes == np.reshape(first, (-1, 1))).all(axis=0))
        for state, now in zip(trace.states, pipes[own[0]], strict=False):
            point, mode = (
                np.array([state[v.name] for v in part]) for part in (system.state, system.discrete)
            )
            rows = np.flatnonzero((now.modes == mode[:, None]).all(axis=0))
            assert any(
                holds(now.state.take([row]), point, give=1e-5 if system.flow else 1e-10) for row in rows
            )
            count += 1
    return count


def test_branches_hold_the_trajectories_of_random_systems():
    assert sum(map(confirm_branches_hold_traces, range(25))) > 400
