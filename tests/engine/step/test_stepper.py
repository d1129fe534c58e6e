"""The images of boxes and their flags, against the same worked out by hand."""

import numpy as np
import pytest

from partition import Partition
from reach.bounds.affine import Boxes
from reach.engine.step.stepper import Flag, MissingModes, Stepper
from reach.model.reader import build_problem


def stepper(document, modes=((),), cells=(1, 1)):
    problem = build_problem(document)
    corners = [v.lower for v in problem.state], [v.upper for v in problem.state]
    result = Stepper(problem, Partition.uniform(*corners, cells, len(modes)), 100)
    result.modes.plant(result.modes.add(np.array(modes, float)))
    return result


def one_action(count):
    return np.ones(count, np.uint64)


@pytest.mark.parametrize("has_goal", [False, True])
def test_each_image_gets_its_own_flags_wherever_it_stands_in_the_batch(has_goal):
    claim = {"avoid": "x < 1"} | ({"reach": "x > 7.5"} if has_goal else {})
    document = {"state": {"x": [0, 8], "y": [0, 8]}, "next": {"x": "2 * x", "y": "2 * y + 0 * log(y)"}}
    step = stepper(document | {"property": claim})
    points = [(2, 2), (0.25, 2), (5, 2), (2, 5), (2, 0), (4, 4)]
    beyond, edge = (Flag.ARRIVES, Flag.ARRIVES) if has_goal else (Flag.LEAVES, 0)
    flags = np.array([0, Flag.BAD, beyond, Flag.LEAVES, Flag.UNDEFINED, edge])
    trees = np.array([0, 0, -has_goal, 0, -1, -has_goal])
    random = np.random.default_rng(0)
    kinds = random.integers(len(points), size=403) * (random.random(403) < 0.15)
    boxes = Boxes.of(np.array(points, float)[kinds])
    steps = step.steps_from(boxes, np.zeros(403, np.int32), one_action(403))
    assert np.array_equal(steps.flags, flags[kinds]) and np.array_equal(steps.tree, trees[kinds])


def test_boxes_in_no_partition_get_the_steps_of_the_same_cells():
    state = {"x": [-2, 2], "y": {"range": [0, 1], "periodic": True}}
    after = {"x": "0.9 * x + 0.1 * y if x < y else -x", "y": "y + 0.2 * sin(x)"}
    step = stepper({"state": state, "next": after, "property": {"avoid": "x > 1.7"}}, cells=(9, 11))
    partition, cells = step.partition, step.partition.cells()
    boxes, trees = Boxes.of(partition.lower[cells], partition.upper[cells]), partition.tree[cells]
    wanted = step.steps(cells, one_action(99))
    assert len(wanted.owner) > 120 and wanted.images.strips.any()
    for strips in (True, False):
        steps = step.steps_from(boxes, trees, one_action(99), strips)
        assert all(map(np.array_equal, steps[1:], wanted[1:]))
        assert all(map(np.array_equal, steps.images[: 4 if strips else 2], wanted.images))
    assert steps.images.strips.shape[1] == 0
    with pytest.raises(ValueError, match="needs a tree"):
        step.steps_from(boxes, trees[1:], one_action(99))


def test_a_discrete_value_that_may_be_out_of_range_leaves_and_is_not_undefined():
    document = {"state": {"x": [0, 1], "y": [0, 1]}, "discrete": {"k": [0, 1]}, "initial": {"k": 0}}
    after = {"x": "x", "y": "y", "k": "2 * (x > 0.5)"}
    step = stepper(document | {"next": after, "property": {"avoid": "x > 2"}}, [(0,), (1,)])
    cell = step.partition.roots[:1]
    if isinstance(steps := step.steps(cell, one_action(1)), MissingModes):
        step.modes.add(steps.rows)
        steps = step.steps(cell, one_action(1))
    assert steps.flags.tolist() == [Flag.LEAVES]


@pytest.mark.parametrize(("ends", "expected"), [([0.25, 0.25], (0.25, 1.25)), ([0.25, 0.5], (0.25, 1.5))])
def test_a_disturbance_with_equal_ends_is_that_number(ends, expected):
    document = {"state": {"x": [0, 1], "y": [0, 1]}, "disturbance": {"d": ends}}
    step = stepper(document | {"next": {"x": "x + d", "y": "y"}, "property": {"avoid": "x > 2"}})
    images = step.steps(step.partition.roots, one_action(1)).images
    assert (images.lower[0, 0], images.upper[0, 0]) == expected
