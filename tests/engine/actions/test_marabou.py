import pickle
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import systems
from reach.bounds.affine import Boxes
from reach.checker import check
from reach.engine.actions import marabou
from reach.engine.actions.marabou import MarabouVerifier, as_relu_network
from reach.engine.actions.native import NativeVerifier
from reach.engine.verify import verify
from reach.errors import MissingExtraError, NetworkError
from reach.model.reader import build_problem
from reach.model.simulator import Simulator
from reach.networks.network import Network


@pytest.fixture
def solver():
    pytest.importorskip("maraboupy", reason="the optional extra 'marabou' is not installed")


@pytest.fixture
def unsampled(solver, monkeypatch):
    """With no sampled points, every action that is kept is kept on Marabou's word."""
    monkeypatch.setattr(marabou, "_SAMPLES", 0)


@pytest.fixture
def car(shared):
    return systems.load("mountain-car", network=shared / "networks/mountain-car/MountainCar.nnet")


def batch(problem, lower, upper, modes=None):
    modes = np.zeros((len(lower), 0)) if modes is None else modes
    everything = np.full(len(lower), 2**problem.action_count - 1, np.uint64)
    return Boxes.of(lower, upper), Boxes.of(modes), everything


def switching_points(problem, count, random):
    """Points within rounding of a change of action, by bisection."""
    simulator = Simulator(problem)
    one, other = (simulator.starts(20 * count, random) for _ in range(2))
    differ = np.flatnonzero(simulator.control(one) != simulator.control(other))[:count]
    one, other = one[differ], other[differ]
    for _ in range(55):
        middle = (one + other) / 2
        same = simulator.control(middle) == simulator.control(one)
        one, other = np.where(same, middle, one), np.where(same, other, middle)
    return one


def line(network, **controller):
    """x in [-1, 1] is pushed toward 0 by the better of two outputs."""
    document = {
        "state": {"x": [-1, 1]},
        "controller": {"inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 1]}} | controller,
        "next": {"x": "x + 0.1 * u"},
        "property": {"reach": "abs(x) <= 0.25"},
    }
    return build_problem(document, networks=network)


def opposed():
    """The scores x and -x, through ReLUs."""
    return Network.from_arrays([[[1.0], [-1.0]], [[1.0, -1.0], [-1.0, 1.0]]], [[0, 0], [0, 0]])


def sets(problem, ranges):
    lower, upper = np.array(ranges, float).T[:, :, None]
    return MarabouVerifier(problem).actions(*batch(problem, lower, upper)).tolist()


def test_native_sets_contain_marabous_on_the_published_mountain_car(car, unsampled):
    random, corner, side = np.random.default_rng(0), np.array([-1.2, -0.07]), np.array([1.8, 0.14]) / 584
    points = np.vstack([switching_points(car, 16, random), Simulator(car).starts(12, random)])
    lower = corner + np.floor((points - corner) / side) * side
    lower = np.vstack([lower, lower[:8] + side * [1, 0], corner, corner + 583 * side])
    cells = batch(car, lower, lower + side)

    found, native = MarabouVerifier(car).actions(*cells), NativeVerifier(car)

    assert (np.bitwise_count(found[:16]) > 1).all() and (np.bitwise_count(found) == 1).sum() >= 12
    assert not (found & ~native.actions(*cells)).any()
    assert not (native.exact(*cells, 20).witnessed & ~found).any()


@pytest.mark.parametrize("share", [1e-5, 1e-10])
def test_boxes_thinner_than_marabous_tolerance_keep_both_actions(car, unsampled, share):
    random, side = np.random.default_rng(1), share * np.array([1.8, 0.14])
    lower = switching_points(car, 8, random) - side * random.uniform(0.05, 0.95, (8, 2))
    cells = batch(car, lower, lower + side)
    found = MarabouVerifier(car).actions(*cells)
    assert (np.bitwise_count(found) == 2).all() and (found == NativeVerifier(car).actions(*cells)).all()


def test_the_relu_form_computes_the_network():
    random = np.random.default_rng(2)
    sizes = [3, 6, 5, 5, 4, 4, 2]
    network = Network.from_arrays(
        [random.normal(size=shape) for shape in zip(sizes[1:], sizes, strict=False)],
        [random.normal(size=size) for size in sizes[1:]],
        [("leaky_relu", 0.2), ("clip", -1, 2), "linear", ("clip", -np.inf, 0.5), "relu", ("leaky_relu", -2)],
        input_lower=[-1, -1e30, -np.inf],
        input_upper=[1, 1e30, 0.5],
        input_mean=[0.1, 0, 2],
        input_range=[2, 3, 0.5],
        output_mean=[5, 5],
        output_range=[7, 7],
    )
    points = random.normal(size=(500, 3)) * 2
    assert as_relu_network(network, -3)(points) == pytest.approx(-3 * network.evaluate(points), rel=1e-11)


@pytest.mark.parametrize("seed", range(4))
def test_random_networks_with_modes_costs_and_clipping_match_exact_splitting(unsampled, seed):
    random = np.random.default_rng(seed)
    networks = [
        Network.from_arrays(
            [random.normal(size=shape) for shape in ((6, 3), (6, 6), (3, 6))],
            [random.normal(size=size) / 3 for size in (6, 6, 3)],
            [("leaky_relu", 0.1), "relu" if seed % 2 else ("clip", -1, 1), "linear"],
            input_lower=[-0.8, -1e30, -5],
            input_upper=[0.8, 1e30, 5],
        )
        for _ in range(2)
    ]
    controller = {
        "count": 2,
        "select": "m",
        "inputs": ["x", "y - x", "m"],
        "choose": "argmin" if seed < 2 else "argmax",
        "actions": {"u": [-1, 0, 1]},
        "costs": "2 * u * x + u * m",
    }
    document = {
        "state": {"x": [-1, 1], "y": [-1, 1]},
        "discrete": {"m": [0, 1]},
        "controller": controller,
        "next": {"x": "x + u", "y": "y", "m": "1 - m"},
        "property": {"avoid": "x > 5"},
    }
    problem, lower = build_problem(document, networks=networks), random.uniform(-1, 0.5, (30, 2))
    cells = batch(problem, lower, lower + 0.5, random.integers(2, size=(30, 1)).astype(float))
    exact = NativeVerifier(problem).exact(*cells, 24)
    assert len(set(exact.witnessed.tolist())) > 2
    assert MarabouVerifier(problem).actions(*cells).tolist() == exact.witnessed.tolist()


@pytest.mark.parametrize("network", [opposed(), Network.from_arrays([[[1.0], [-1.0]]], [[0, 0]])])
def test_ties_and_tolerances_keep_the_loser(unsampled, network):
    ranges = [(0, 0), (0, 1), (0.05, 1), (0.15, 1), (-1, -0.15)]
    assert sets(line(network), ranges) == [3, 3, 1, 1, 2]
    assert sets(line(network, choose="argmin"), ranges) == [3, 3, 2, 2, 1]
    assert sets(line(network, tolerance=0.1), ranges) == [3, 3, 3, 1, 2]
    assert sets(line(network, input_tolerance=0.1), ranges) == [3, 3, 3, 1, 2]


def test_a_sliver_counts_in_any_units(unsampled):
    """Output 1 is best where |x - 0.3| < 5e-8, and the weights are 1e7."""
    network = Network.from_arrays([[[1e7], [-1e7]], [[0, 0], [-1, -1]]], [[-3e6, 3e6], [0, 0.5]])
    assert sets(line(network), [(-1, 1), (0.3 - 1e-6, 0.3 + 1e-6), (0.31, 1)]) == [3, 3, 1]


def test_neurons_that_hardly_move_hide_no_action(unsampled):
    """Marabou would pin the last two neurons, and x with them."""
    weights = [[[1.0], [-1.0], [2e-9], [-3e-9]], [[1.0, -1.0, 1.0, 1.0], [-1.0, 1.0, 1.0, -1.0]]]
    network = Network.from_arrays(weights, [[0, 0, 1, 1], [-2, 0]])
    assert sets(line(network), [(-1, 1), (-0.5, 0.1), (0.1, 1), (-1, -0.1)]) == [3, 3, 1, 2]


def test_an_undefined_input_keeps_every_action(solver):
    assert sets(line(opposed(), inputs=["1 / x"]), [(-0.5, 0.5), (0.4, 0.5)]) == [3, 1]


def test_smooth_activations_are_refused_by_name(solver):
    network = Network.from_arrays([[[1.0]], [[1.0], [-1.0]]], [[0], [0, 0]], "tanh")
    with pytest.raises(NetworkError, match=r"layer 1.*'tanh'.*--verifier native"):
        MarabouVerifier(line(network))


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "maraboupy", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[marabou\]"'):
        verify(line(opposed()), verifier="marabou")


@pytest.mark.parametrize("answer", ["TIMEOUT", "ERROR", "UNKNOWN"])
def test_no_answer_keeps_the_action(solver, monkeypatch, answer):
    monkeypatch.setattr(marabou._Solver, "ask", lambda *_: answer)
    assert sets(line(opposed()), [(0.5, 1)]) == [3]


def test_a_crash_keeps_the_action_and_the_next_query_gets_a_new_process(solver):
    problem = line(opposed())
    verifier, cell = MarabouVerifier(problem), batch(problem, np.array([[0.5]]), np.array([[1.0]]))
    assert verifier.actions(*cell) == 1
    idle = verifier._solvers.get()
    idle.process.kill()
    idle.process.wait()
    verifier._solvers.put(idle)
    assert [verifier.actions(*cell).item() for _ in range(2)] == [3, 1]


def test_threads_and_pickled_copies_agree_and_print_nothing(solver, capfd):
    problem, edges = line(opposed()), np.linspace(-1, 1, 22)[:, None]
    verifier, cells = MarabouVerifier(problem), batch(problem, edges[:-1], edges[1:])
    expected = [2] * 10 + [3] + [1] * 10
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(lambda _: verifier.actions(*cells).tolist(), range(6))) == [expected] * 6
    assert pickle.loads(pickle.dumps(verifier)).actions(*cells).tolist() == expected
    assert capfd.readouterr() == ("", "")


def test_marabou_proves_and_refutes(solver):
    run = verify(line(opposed()), verifier="marabou", max_cells=2000)
    assert (run.verdict, run.verifier) == ("proved", "marabou") and run.steps >= 8 and check(run).valid
    assert verify(line(opposed(), choose="argmin"), verifier="marabou", max_cells=2000).verdict == "refuted"


def test_sampling_refutes_but_never_proves():
    run = verify(line(opposed()), verifier="sampling")
    assert run.verdict == "unknown" and "sampling" in run.reason
    assert verify(line(opposed(), choose="argmin"), verifier="sampling").verdict == "refuted"
