"""Folds hold the exact scores at every depth, and descents never rule out an action that is taken."""

from fractions import Fraction

import numpy as np
import pytest
from numba import njit

from partition import Partition
from reach.bounds import folding
from reach.bounds.affine import Boxes
from reach.bounds.control import ControlBounds
from reach.bounds.descents import Trees
from reach.bounds.folding import ACTION, CENTRE, ERROR, HIGH, LOW, OFFSET, RULE, SLACK, SLOPE, SYMBOLS
from reach.engine.actions.native import NativeVerifier
from reach.model.reader import build_problem
from reach.networks import Layer, Network
from tests.bounds.exact import points_in, random_network

KINKED = ["relu", "relu", "relu", "leaky_relu", "clip", "linear"]


def problem_of(networks, dims=None, **controller):
    first = networks[0] if isinstance(networks, list) else networks
    names = [f"x{k}" for k in range(dims or first.input_size)]
    actions = {"u": list(range(first.output_size))}
    document = {
        "state": {name: [-2, 2] for name in names},
        "discrete": {"k": [0, 1]},
        "controller": {"inputs": names, "choose": "argmax", "actions": actions} | controller,
        "next": dict(zip(names, names, strict=True)),
        "property": {"avoid": "x0 > 1"},
    }
    return build_problem(document, networks=networks)


def exact_neurons(network, point):
    """Each neuron's value before its activation and after it, as fractions."""
    values, neurons = [*map(Fraction, point)], []
    for layer in network.layers:
        inputs, values = values, []
        for j, (row, bias) in enumerate(zip(layer.weights.tolist(), layer.bias, strict=True)):
            z = sum((Fraction(w) * x for w, x in zip(row, inputs, strict=True)), Fraction(bias))
            z = y = z if layer.divisor is None else z / Fraction(layer.divisor[j])
            if layer.activation == "clip":
                y = Fraction(min(max(z, float(layer.parameters[0, j])), float(layer.parameters[1, j])))
            elif layer.activation != "linear" and z < 0:
                y = z * Fraction(0 if layer.activation == "relu" else layer.parameters[0, j])
            neurons.append((z, y))
            values.append(y)
    return neurons


def exact_scores(network, point):
    return [y for _, y in exact_neurons(network, point)[-network.output_size :]]


def best_of(scores):
    return sum(1 << k for k, score in enumerate(scores) if score == max(scores))


def ask(verifier, lower, upper, nearby=False, mode=0):
    modes = Boxes.of(np.zeros((len(lower), 1)) + np.reshape(mode, (-1, 1)))
    every = np.full(len(lower), 2**verifier._actions - 1, np.uint64)
    method = verifier.actions_nearby if nearby else verifier.actions
    return method(Boxes.of(lower, upper), modes, every).tolist()


@njit
def _start(plain, roots, work):
    folding.start(plain.folds[0], plain.inputs, roots.forms[0], roots.own[0], work.folds[0])


@njit
def _narrow(work, parent, level, lower, upper):
    return folding.narrow(work, parent, level, lower, upper)[0]


def folds_down(network, boxes):
    """The fold and the actions on each of some nested boxes, each made from the one before."""
    bounds = ControlBounds(problem_of(network))
    work = folding.work_for(bounds.plain, len(boxes) + 1)
    _start(bounds.plain, bounds.roots(Boxes.of([boxes[0][0]], [boxes[0][1]]), Boxes.of([[0]])), work)
    for level, box in enumerate(boxes):
        actions = _narrow(work, level, level + 1, *(np.array(corner, float) for corner in box))
        yield work.folds[level + 1], work.rules, actions


def assert_fold_holds(network, fold, rules, point):
    """Every claim of a fold, in exact arithmetic. Returns whether it claims anything about the scores."""
    neurons, dims, symbols = exact_neurons(network, point), len(point), []
    scores = int(fold[0, folding.SCORES])
    for j, row in enumerate(fold[: int(fold[0, folding.ROWS])]):
        if j < dims:  # A variable has no form.
            row = np.pad(row[: SLACK + 1], (0, SYMBOLS))
        terms = int(row[folding.STOP])
        if not np.isfinite([*row[ERROR : SYMBOLS + terms], *(row[: SLACK + 1] if j < scores else ())]).all():
            return False
        if j < dims:
            z, y = 0, Fraction(point[j])
        elif j < scores:
            z, y = neurons[int(row[RULE]) - 2 * dims]
            assert float(row[LOW]) <= z <= float(row[HIGH])
        else:
            z = neurons[int(rules[int(row[RULE]), ACTION]) - network.output_size][1]
        form = sum((Fraction(row[SYMBOLS + k]) * symbols[k] for k in range(terms)), Fraction(row[CENTRE]))
        assert abs(z - form) <= Fraction(row[ERROR])
        if j < scores:
            symbols.append((y - Fraction(row[SLOPE]) * z - Fraction(row[OFFSET])) / Fraction(row[SLACK]))
            assert abs(symbols[-1]) <= 1
    return True


def assert_sound_down(random, network, boxes):
    claims = 0
    for (lower, upper), (fold, rules, actions) in zip(boxes, folds_down(network, boxes), strict=True):
        for point in [lower, upper, *points_in(random, np.array(lower), np.array(upper), 2)]:
            claims += assert_fold_holds(network, fold, rules, point)
            assert not best_of(exact_scores(network, point)) & ~int(actions)
    return claims / (4 * len(boxes))


def nested_boxes(random, dims, count, decades):
    """They shrink by halves, by slivers and to points."""
    scale = 10 ** random.uniform(-decades, decades)
    lower = (random.normal(size=dims) - 1) * scale
    boxes = [(lower, lower + random.uniform(0, 3, dims) * scale * random.choice([1, 1, 1e-12]))]
    for _ in range(count):
        lower, upper = boxes[-1]
        kept = random.choice([1, 1 - 1e-15, 0.9, 0.5, 1e-9, 0], dims, p=[0.3, 0.1, 0.2, 0.34, 0.04, 0.02])
        start = np.minimum(lower + (upper - lower) * (1 - kept) * random.choice([0, 0.4, 1], dims), upper)
        boxes.append((start, np.minimum(start + (upper - lower) * kept, upper)))
    return boxes


@pytest.mark.parametrize("decades", [0, 7, 100, 300])
def test_folds_hold_the_exact_network_at_every_depth(decades):
    random, claims = np.random.default_rng(decades), []
    for _ in range(25):
        sizes = [random.integers(1, 4), *random.integers(1, 7, random.integers(4)), random.integers(2, 5)]
        network = random_network(random, sizes, KINKED, decades)
        claims.append(assert_sound_down(random, network, nested_boxes(random, sizes[0], 8, decades)))
    assert np.mean(claims) > (0.9 if decades < 100 else 0.25)


def test_folds_hold_past_one_vector_of_variables_and_many_of_neurons():
    random = np.random.default_rng(1)
    network = random_network(random, [9, 21, 18, 11], ["relu"])
    assert assert_sound_down(random, network, nested_boxes(random, 9, 3, 0)) == 1


def layers(*specs):
    return Network(tuple(Layer(np.array(w, float), np.array(b, float), name) for w, b, name in specs))


@pytest.mark.parametrize(
    ("network", "point"),
    [
        (layers(([[1, 1, -1], [0, 0, 0]], [0, 0.5], "linear")), [1e16, 1, 1e16]),
        (layers(([[2, -1.5, -1.5], [0, 0, 0]], [0, 0], "linear")), [1e308] * 3),
        (layers(([[1e300 / 3], [0]], [0, 0], "linear")), [3e-310]),
        (layers(([[1e-200], [0]], [0, 0], "relu"), ([[1e300, 0], [0, 0]], [0, 1e-150], "linear")), [1e-200]),
        (layers(([[1], [1]], [1e16, 1e16], "relu"), ([[1, -1], [0, 0]], [0, 0], "linear")), [1 / 3]),
    ],
    ids=["cancels", "overflows", "subnormal", "underflows", "huge bias"],
)
def test_folds_hold_where_floats_fail(network, point):
    point = np.array(point, float)
    for first in (point, point / 2):
        assert_sound_down(np.random.default_rng(2), network, [(first, point), (point, point)])


def test_folds_hold_where_a_small_term_meets_a_huge_bias_or_underflows():
    random, kink = np.random.default_rng(2), np.array([[1e16] * 2, [np.inf] * 2])
    clipped = Network((Layer(np.ones((2, 1)), np.full(2, 1e16), "clip", kink),))
    assert assert_sound_down(random, clipped, [([-3.0], [3.7]), ([-2.9], [0.7])]) == 1
    faint = layers(([[1e-300], [-1e-300]], [0, 0], "linear"))
    assert assert_sound_down(random, faint, [([1e-30], [2e-30]), ([1e-30], [1.3e-30])]) == 1


@pytest.mark.parametrize(
    ("bias", "wiring", "box"),
    [
        ([0, 0.25], {"inputs": ["(x0 + 1e16) - 1e16"]}, (0.2, 0.3)),
        ([0, 0.5], {"inputs": ["x0 * 1e200"]}, (-1e-200, 1e-200)),
        ([1e308, 1e308], {"costs": ["0.8e308", "0.7e308 + 0.5e308 * x0"]}, (-1, 1)),
    ],
    ids=["rounded input", "too narrow to follow", "score overflows"],
)
def test_both_actions_stay_where_floats_hide_one(bias, wiring, box):
    verifier = NativeVerifier(problem_of(layers(([[1], [0]], bias, "linear")), **wiring))
    assert verifier.descends and ask(verifier, [box[:1]], [box[1:]], nearby=True) == [3]


def test_a_line_holds_at_the_ends_and_the_kink_of_a_relu():
    line, random = njit(lambda *a: folding._line(*a)), np.random.default_rng(3)
    rules = np.array([[folding.RELU, 0.0, 0.0]])
    for low, high in 10 ** random.uniform(-3, 3, (600, 2)) * [-1, 1] * random.choice([1, 1e-318], (600, 1)):
        slope, offset, slack = map(Fraction, line(rules, 0, low, high))
        assert all(abs(max(z, 0) - slope * z - offset) <= slack for z in map(Fraction, (low, 0, high)))


def test_stable_neurons_leave_the_fold():
    random = np.random.default_rng(4)
    network = random_network(random, [2, 20, 20, 20, 3], ["relu"])
    boxes = [(np.full(2, 0.3 - radius), np.full(2, 0.3 + radius)) for radius in 4.0 ** -np.arange(10)]
    unstable = [fold[0, folding.SCORES] - 2 for fold, _, _ in folds_down(network, boxes)]
    assert unstable[0] > 20 and unstable[-1] == 0 and unstable == sorted(unstable, reverse=True)


def lattice(side, dims=2):
    grid = Partition.uniform([-2] * dims, [2] * dims, side)
    return grid, grid.lower[grid.cells()], grid.upper[grid.cells()]


def down_the_tree(verifier, grid, parts=1):
    actions, trees = np.zeros(grid.node_count, np.uint64), Trees(grid.lower, grid.upper, grid.child)
    for part in range(parts):
        nodes, masks = verifier.down_trees(trees, grid.roots, Boxes.of([[0]]), part, parts)
        actions[nodes] = masks
    for node in np.flatnonzero(grid.child >= 0):
        halves = actions[grid.child[node] :][:2]
        halves[halves == 0] = actions[node]
    return actions[grid.cells()].tolist()


@pytest.mark.parametrize("choose", ["argmax", "argmin"])
@pytest.mark.parametrize("tolerance", [0, 0.02])
def test_descents_hold_the_best_score_with_costs_modes_and_tolerances(choose, tolerance):
    random = np.random.default_rng(5)
    networks = [random_network(random, sizes, ["leaky_relu"]) for sizes in ([3, 9, 7, 3], [3, 5, 3])]
    wiring = {
        "inputs": ["x0 + x1", "k - x1 / 2", "x0 if k else -x0"],
        "costs": ["x0 / 4", "k / 8", "-x1 / 2"],
    }
    problem = problem_of(networks, 2, choose=choose, select="k", tolerance=tolerance, **wiring)
    grid, lower, upper = lattice(24)
    modes, afresh = random.integers(2, size=len(lower)), NativeVerifier(problem)
    assert afresh.descends
    taken = np.zeros(len(lower), np.int64)
    for share in [[0, 0], [0, 1], [1, 0], [1, 1], *random.random((40, 2))]:
        x, y = (lower + share * (upper - lower)).T
        inputs = np.column_stack([x + y, modes - y / 2, np.where(modes, x, -x)])
        scores = np.where(modes[:, None], networks[1].evaluate(inputs), networks[0].evaluate(inputs))
        scores = (scores + np.column_stack([x / 4, modes / 8, -y / 2])) * (1 if choose == "argmax" else -1)
        taken |= (scores >= scores.max(axis=1, keepdims=True) - 1.999 * tolerance) @ [1, 2, 4]
    plain = np.array(ask(afresh, lower, upper, mode=modes))
    found = [
        np.where(modes, plain, down_the_tree(afresh, grid)),
        ask(afresh, lower, upper, True, modes),
        *(ask(NativeVerifier(problem, 12), lower, upper, nearby, modes) for nearby in (False, True)),
    ]
    for masks in found:
        assert not (taken & ~np.array(masks)).any()
        assert np.bitwise_count(masks).sum() <= np.bitwise_count(plain).sum()
    assert np.bitwise_count(found[-1]).sum() <= np.bitwise_count(taken).sum() + 6


def test_the_parts_of_a_tree_give_what_the_whole_does():
    random = np.random.default_rng(6)
    hidden = random.normal(size=(12, 2)), random.normal(size=12), "relu"
    verifier = NativeVerifier(problem_of(layers(hidden, (random.normal(size=(4, 12)), [0] * 4, "linear"))))
    grid = lattice(37)[0]
    whole = down_the_tree(verifier, grid)
    assert len(set(whole)) > 2 and all(down_the_tree(verifier, grid, parts) == whole for parts in (2, 16))


@pytest.mark.parametrize("width", [1e-3, 1e-9, 2.0**-48])
@pytest.mark.parametrize("lead", [0.5, 1e-9, 0])
def test_a_sliver_keeps_its_action_and_its_neighbours_lose_it(width, lead):
    """The second score is a spike at 0.3 that rises just to the first, or just over it."""
    hidden = [[1, 0]] * 3, [width - 0.3, -0.3, -width - 0.3], "relu"
    peak = exact_scores(layers(hidden, ([[1, -2, 1]], [0], "linear")), [0.3, 0])[0]
    level = np.nextafter(float(peak), 0) if float(peak) > peak else float(peak)
    network = layers(hidden, ([[0, 0, 0], [1, -2, 1]], [level * (1 - lead), 0], "linear"))
    grid, lower, upper = lattice(16)
    holds = (lower[:, 0] <= 0.3) & (upper[:, 0] >= 0.3)
    verifier, deep = NativeVerifier(problem_of(network)), NativeVerifier(problem_of(network), 70)
    for masks in (down_the_tree(verifier, grid), ask(deep, lower, upper), ask(deep, lower, upper, True)):
        assert (np.array(masks)[holds] == 3).all()
        assert width < 1e-12 or (np.array(masks)[~holds] == 1).all()


def test_a_tree_deeper_than_the_folds_that_are_kept_stays_tight():
    grid, cell = Partition([-2], [2]), 0
    for _ in range(130):
        halves = grid.split([cell])[0]
        cell = halves[int(grid.upper[halves[0], 0] <= 0)]
    network = layers(([[1], [-1]], [0, 0], "relu"), ([[1, 0], [0, 1]], [0, 0], "linear"))
    masks, lower = (
        np.array(down_the_tree(NativeVerifier(problem_of(network)), grid)),
        grid.lower[grid.cells(), 0],
    )
    assert (masks[lower > 1e-12] == 1).all() and (masks[lower <= 0] == 3).all() and (masks & 1).all()


def test_a_fresh_start_sheds_the_rounding_errors_of_a_far_larger_box():
    hidden = ([[1], [1]], [-1, -1], "relu")
    network = layers(hidden, ([[0, 0], [1e12, -1e12]], [1e-6, 0], "linear"))
    _, lower, upper = lattice(16, 1)
    masks = np.array(ask(NativeVerifier(problem_of(network)), lower, upper, nearby=True))
    assert (masks[upper[:, 0] < 1] == 1).all()


def test_witness_points_are_exact_even_in_a_near_tie():
    random, witnesses = np.random.default_rng(7), 0
    for gap in 10.0 ** -np.arange(10, 19):
        weights, bias = random.normal(size=2), random.normal()
        rivals = [weights, weights + gap * random.normal(size=2)], [bias, bias + gap * random.normal()]
        network = layers((*rivals, "linear"))
        _, lower, upper = lattice(5)
        boxes = Boxes.of(lower, upper), Boxes.of(np.zeros((25, 1))), np.full(25, 3, np.uint64)
        points = NativeVerifier(problem_of(network)).exact(*boxes, 3).points
        for n, action in np.argwhere(~np.isnan(points[..., 0])):
            assert (lower[n] <= points[n, action]).all() and (points[n, action] <= upper[n]).all()
            assert best_of(exact_scores(network, points[n, action])) == 1 << action
            witnesses += 1
    assert witnesses > 75


def test_an_action_that_only_a_line_favours_gets_no_witness():
    network = layers(([[1], [-1]], [0, 0], "relu"), ([[-1, -1], [0, 0]], [0, -0.5], "linear"))
    boxes = Boxes.of([[-2]], [[2]]), Boxes.of([[0]]), np.full(1, 3, np.uint64)
    for action, point in enumerate(NativeVerifier(problem_of(network)).exact(*boxes, 6).points[0]):
        assert best_of(exact_scores(network, point)) == 1 << action


def test_an_undefined_input_or_box_rules_nothing_out():
    network = layers(([[1], [-1]], [9, 0], "relu"))
    verifier = NativeVerifier(problem_of(network, inputs=["x0 / k"]), 4)
    assert verifier.descends
    for nearby in (False, True):
        assert ask(verifier, [[0], [1], [0]], [[1], [2], [1]], nearby, [0, 0, 1]) == [3, 3, 1]
        assert ask(verifier, [[0], [np.nan], [0]], [[np.inf], [1], [1]], nearby, 1) == [3, 3, 1]
        assert ask(verifier, np.empty((0, 1)), np.empty((0, 1)), nearby) == []


@pytest.mark.parametrize(
    ("activation", "wiring"),
    [
        ("tanh", {}),
        ("relu", {"input_tolerance": 0.1}),
        *(("relu", {"inputs": [text]}) for text in ("x0 * x0", "1 / x0", "abs(x0)", "1 if x0 > 0 else 0")),
        ("relu", {"costs": ["sin(x0)", "0"]}),
    ],
)
def test_other_controllers_are_bounded_box_by_box(activation, wiring):
    verifier = NativeVerifier(problem_of(layers(([[1], [-1]], [0, 0], activation)), **wiring))
    _, lower, upper = lattice(9, 1)
    assert not verifier.descends and ask(verifier, lower, upper, True) == ask(verifier, lower, upper)
