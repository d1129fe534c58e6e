"""Networks that are not chains: their values, their bounds, and a closed loop around one."""

import json
import operator

import numpy as np
import onnx
import pytest

import reach
from reach.checker.arithmetic.affine import Affine
from reach.checker.arithmetic.network import propagate
from reach.networks import Network, parse_network, read_network
from reach.networks.onnx.operators import OPERATORS
from reach.networks.onnx.writer import encode_onnx
from tests.bounds.exact import FORMULAS, MP
from tests.conftest import CASES
from tests.networks.random_graphs import Graph
from tests.networks.samples import model, node

FOLDER = CASES / "networks"
EXPECTED = json.loads((FOLDER / "expected.json").read_text())
SEEDS = range(140)


def parse(proto):
    return parse_network(proto.SerializeToString(), "m.onnx")


@pytest.mark.parametrize("name", EXPECTED)
def test_each_case_gives_its_outputs(name):
    outputs = read_network(FOLDER / name).evaluate(EXPECTED[name]["inputs"])
    assert outputs == pytest.approx(np.array(EXPECTED[name]["outputs"]), abs=1e-5)


def test_the_random_graphs_use_every_operator_that_computes():
    used = {each.op_type for seed in SEEDS for each in Graph(seed).nodes}
    elsewhere = """ArgMax ArgMin Constant ConstantOfShape Range ReduceProd Log Where Equal Greater
        GreaterOrEqual Less LessOrEqual"""
    assert set(filter(onnx.defs.has, OPERATORS)) - used == set(elsewhere.split())


def checkers_bounds(network, lower, upper):
    terms = np.diag((upper - lower) / 2)[:, None]
    with np.errstate(all="ignore"):
        y = propagate(
            network, Affine(None, (lower + upper)[None] / 2, terms, np.full((1, len(lower)), 1e-15))
        )
    return y.lo[0], y.hi[0]


@pytest.mark.parametrize("part", range(7))
def test_random_graphs_agree_with_onnxruntime_and_lie_within_their_bounds(part):
    runtime = pytest.importorskip("onnxruntime")
    runtime.set_default_logger_severity(3)
    for seed in SEEDS[part::7]:
        graph = Graph(seed)
        data = graph.model().SerializeToString()
        session, network = runtime.InferenceSession(data), parse_network(data, "m.onnx")
        centre, radius = graph.normal(network.input_size), 10 ** graph.random.uniform(-3, 0)
        points = np.float32(centre + radius * graph.random.uniform(-1, 1, (12, network.input_size)))
        ours, ends = network.evaluate(points), np.cumsum(list(graph.inputs.values()))[:-1]
        for point, outputs in zip(points[:4], ours, strict=False):
            [theirs] = session.run(None, dict(zip(graph.inputs, np.split(point[None], ends, 1), strict=True)))
            assert outputs == pytest.approx(theirs[0], rel=1e-4, abs=1e-4), seed

        lower, upper = np.float64(points.min(axis=0)), np.float64(points.max(axis=0))
        found = reach.network_bounds(network, lower, upper)
        for low, high in ((found.lower, found.upper), checkers_bounds(network, lower, upper)):
            assert (low <= ours + 1e-12).all() and (ours - 1e-12 <= high).all(), seed
        tight = reach.network_bounds(network, points[0], points[0])
        for end in (tight.lower, tight.upper):
            assert end == pytest.approx(ours[0], rel=1e-9, abs=1e-9), seed

        assert Network.from_plain(network.to_plain()).digest == network.digest
        if seed % 3 == 0:
            assert parse_network(encode_onnx(network), "m").evaluate(points) == pytest.approx(ours, abs=1e-10)


NUMBERS = {"zero": 0.0, "half": 0.5, "one": 1.0, "three": 3.0, "six": 6.0, "root": 2**0.5}


def spelled(text, **constants):
    """Steps such as "Mul x half", whose results are a, b, c and so on."""
    steps = [step.split(" ", 1) for step in text.split(", ")]
    nodes = [node(*step, chr(97 + k) if k < len(steps) - 1 else "y") for k, step in enumerate(steps)]
    return parse(model(nodes, **(NUMBERS | constants)))


CUBIC = "Pow x three, Mul a cubic, Add x b, Mul c scale, Tanh d, Add e one, Mul x half, Mul g f"


SIXTH = "Add x three, Clip a zero six, Mul x b, Mul c sixth"
_STEPS = {
    "Add": operator.add, "Sub": operator.sub, "Mul": operator.mul, "Div": operator.truediv,
    "Pow": operator.pow, "Less": operator.lt, "Greater": operator.gt,
    "Where": lambda test, a, b: a if test else b,
    "Min": min, "Relu": lambda x: max(x, 0), "Clip": lambda x, low, high: min(max(x, low), high),
    "Exp": MP.exp, "Log": MP.log, "Tanh": MP.tanh, "Erf": MP.erf, "Sigmoid": MP.sigmoid,
    "Softplus": lambda x: MP.log(1 + MP.exp(x)),
}  # fmt: skip


def as_written(text, constants, x):
    """The file's own value, to hundreds of digits."""
    values = {name: MP.mpf(float(np.float32(value))) for name, value in (NUMBERS | constants).items()}
    values["x"] = MP.mpf(x)
    for k, step in enumerate(text.split(", ")):
        name, *operands = step.split()
        result = values[chr(97 + k)] = _STEPS[name](*map(values.get, operands))
    return result


@pytest.mark.parametrize(
    ("text", "constants", "name"),
    [
        ("Sigmoid x, Mul a x", {}, "silu"),
        ("Mul x quick, Sigmoid a, Mul b x", {"quick": 1.702}, "silu"),
        ("Softplus x, Tanh a, Mul x b", {}, "mish"),
        ("Exp x, Add a one, Log b, Tanh c, Mul x d", {}, "mish"),
        ("Softplus x, Greater x top, Where b x a", {"top": 20.0}, "softplus20"),
        ("Div x root, Erf a, Add b one, Mul x c, Mul d half", {}, "erf_gate"),
        ("Mul x scale, Erf a, Mul b half, Add half c, Mul d x", {"scale": 0.5**0.5}, "erf_gate"),
        (CUBIC, {"cubic": 0.044715, "scale": (2 / np.pi) ** 0.5}, "gelu_tanh32"),
        (CUBIC, {"cubic": 0.044715, "scale": 0.7978845}, None),  # The next float32 down.
        ("Add x three, Clip a zero six, Mul x b, Div c six", {}, "hard_swish"),
        ("Add x three, Relu a, Min b six, Div c six, Mul d x", {}, "hard_swish"),
        (SIXTH, {"sixth": 1 / 6}, "hard_swish"),
        ("Mul x sixth, Add a half, Clip b zero one, Mul x c", {"sixth": 1 / 6}, "hard_swish"),
        ("Exp x, Sub a one, Mul b half, Less x zero, Where d c x", {}, "elu"),
        ("Mul x half, Greater x zero, Where b x a", {}, "leaky_relu"),
    ],
)
def test_an_activation_in_parts_is_one_layer_and_exactly_its_file(text, constants, name):
    network = spelled(text, **constants)
    bent = [layer.activation for layer in network.layers if layer.activation != "linear"]
    assert bent == [name] if name else len(bent) > 1
    for point in ([-2.5, 0.7, 1.4], [-0.6, 19.999, 20.001]):
        found = reach.network_bounds(network, point, point)
        exact = [as_written(text, constants, x) for x in point]
        for lower, upper in (found.lower, found.upper), checkers_bounds(network, *np.array([point, point])):
            assert all(map(operator.le, lower, exact)) and all(map(operator.le, exact, upper))
            assert np.subtract(upper, lower).max() < (1e-10 if name else 1e-6)
    assert parse_network(encode_onnx(network), "m").evaluate(point) == pytest.approx(
        np.array(exact, float), abs=1e-11
    )


def test_what_is_only_like_an_activation_keeps_its_own_values():
    x = np.array([-1.5, 0.3, 2.0])
    network = spelled(CUBIC, cubic=0.0625, scale=0.75)
    assert network.evaluate(x) == pytest.approx(x / 2 * (1 + np.tanh(0.75 * (x + x**3 / 16))), abs=1e-14)
    assert spelled("Mul x six, Sigmoid a, Mul b x").evaluate(x) == pytest.approx(x / (1 + np.exp(-6 * x)))
    with pytest.raises(reach.NetworkError, match="jump"):  # It is zero at 1, and a SiLU elsewhere.
        spelled("Sigmoid x, Mul a x, Greater x one, Less x one, Where c b zero, Where d b zero, Add e f")


def test_a_layer_normalisation_is_bounded_on_any_box():
    found = reach.network_bounds(read_network(FOLDER / "layer-norm.onnx"), [-1e3] * 3, [1e3] * 3)
    assert np.abs([found.lower, found.upper]).max() < 100


def with_activation(name):
    """Wide enough that flowpipes carry its hidden layer as vectors."""
    random = np.random.default_rng(1)
    weights = [random.normal(size=(21, 3)) / 2, random.normal(size=(2, 21)) / 4]
    spec = (name, 0.3) if name == "rsqrt" else name
    return Network.from_arrays(weights, [random.normal(size=21), [0, 0]], [spec, "linear"])


@pytest.mark.parametrize("name", [*FORMULAS, *(name for name in EXPECTED if name.endswith(".onnx"))])
def test_flowpipes_bracket_the_largest_output(name):
    network = with_activation(name) if name in FORMULAS else read_network(FOLDER / name)
    grid = np.stack(np.meshgrid(*[np.linspace(0.2, 0.8, 13)] * 3), -1).reshape(-1, 3)
    outputs = network.evaluate(grid)[:, 0]
    for margin, verdict in ((0.05, "proved"), (-0.01, "refuted")):
        document = {
            "state": {"a": [-99, 99], "b": [-1, 1], "c": [-1, 1]},
            "controller": {"inputs": list("abc"), "outputs": ["u", "other"]},
            "next": {"a": "u - 50", "b": 0, "c": 0},
            "initial": {key: [0.2, 0.8] for key in "abc"},
            "property": {"avoid": f"{outputs.max() + margin * np.ptp(outputs) - 50} < a < -20", "within": 1},
        }
        problem = reach.build_problem(document, networks=network)
        run = reach.verify(problem, reach.Options(method="flowpipes", time_limit=20))
        assert run.verdict == verdict and reach.check(run).valid


def residual_gelu():
    """About -x1 - 1.5 x2, with a residual block that bends it."""
    random = np.random.default_rng(0)
    lift = np.vstack([np.eye(2), random.normal(size=(4, 2))])
    weights = {"lift": lift, "inner": random.normal(size=(8, 6)), "outer": random.normal(size=(6, 8)) * 0.02}
    nodes = [
        node("Gemm", "x lift", "h", transB=1),
        node("Gemm", "h inner", "z", transB=1),
        node("Gelu", "z", "g"),
    ]
    nodes += [
        node("Gemm", "g outer", "r", transB=1),
        node("Add", "h r", "s"),
        node("Gemm", "s gain", transB=1),
    ]
    return parse(model(nodes, (1, 2), 20, gain=[[-1, -1.5, 0, 0, 0, 0]], **weights))


@pytest.mark.parametrize("method", ["cells", "flowpipes"])
def test_a_residual_gelu_controller_is_proved_and_checked(method):
    document = {
        "state": {"x": [-1.5, 1.5], "v": [-1.5, 1.5]},
        "controller": {"inputs": ["x", "v"], "outputs": ["u"]},
        "next": {"x": "x + 0.2 * v", "v": "v + 0.2 * (u + 0.2 * sin(x))"},
        "initial": {"x": [0.6, 0.9], "v": [-0.1, 0.1]},
        "property": {"reach": "abs(x) < 0.2 and abs(v) < 0.2", "within": 40},
    }
    problem = reach.build_problem(document, networks=residual_gelu())
    assert "mixed" in [layer.activation for layer in problem.networks[0].layers]
    run = reach.verify(problem, reach.Options(method=method))
    assert (run.verdict, run.result.method) == ("proved", method) and reach.check(run).valid
    hurried = {**document, "property": {**document["property"], "within": 8}}
    run = reach.verify(reach.build_problem(hurried, networks=residual_gelu()), reach.Options(method=method))
    assert run.verdict == "refuted" and reach.check(run).valid
