import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from systems.training.values import Process, action_values, agreement, demote, grid_points, interpolation


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_interpolation_matches_scipy_and_holds_its_value_outside(dimensions):
    random = np.random.default_rng(dimensions)
    axes = [np.sort(random.uniform(-1, 1, 3 + axis)) for axis in range(dimensions)]
    values = random.normal(size=[len(axis) for axis in axes])
    states = np.r_[random.uniform(-1.5, 1.5, (300, dimensions)), grid_points(axes)]
    inside = np.clip(states, [axis[0] for axis in axes], [axis[-1] for axis in axes])
    expected = RegularGridInterpolator(axes, values)(inside)
    assert interpolation(axes, states) @ values.ravel() == pytest.approx(expected, abs=1e-12)


def test_a_walk_between_grid_points_has_its_closed_form_values():
    # Half a cell forward interpolates to a fair coin, which takes two steps a cell. The other action stays.
    def outcomes(states, action):
        yield states[:, 0] < 3, states + 0.5 * action

    rewards = np.array([[[-1.0, -1.0]] * 3 + [[0.0, 0.0]]])
    table = action_values(Process((np.arange(4.0),), rewards, outcomes, (0, 0)))
    assert table[0] == pytest.approx(np.array([[-7, -6], [-5, -4], [-3, -2], [0, 0]]), abs=1e-7)


def test_modes_and_chance_match_a_search_of_the_whole_tree():
    rewards = np.random.default_rng(0).normal(size=(2, 5, 4, 3))
    moves, next_mode = (-1, 0, 2), (1, 0, 1)

    def outcomes(states, action):
        alive = states[:, 1] > 0
        yield 0.75 * alive, states + np.array([moves[action], -1])
        yield 0.25 * alive, states + np.array([1, -1])

    def q(mode, x, time, action):
        total = rewards[mode, x, time, action]
        for chance, move in ((0.75, moves[action]), (0.25, 1)) if time else ():
            y = min(max(x + move, 0), 4)
            total += chance * max(q(next_mode[action], y, time - 1, choice) for choice in range(3))
        return total

    process = Process((np.arange(5.0), np.arange(4.0)), rewards.reshape(2, 20, 3), outcomes, next_mode)
    assert action_values(process).ravel() == pytest.approx([q(*index) for index in np.ndindex(rewards.shape)])


def test_values_that_never_settle_are_not_returned():
    endless = Process((np.arange(2.0),), -np.ones((1, 2, 1)), lambda states, _: [(1.0, states)], (0,))
    with pytest.raises(ArithmeticError, match="50 passes"):
        action_values(endless, max_passes=50)


def test_a_barred_action_drops_below_the_best_allowed_and_no_further():
    table = np.array([[[5.0, 3.0, -4.0], [1.0, 2.0, 3.0]]])
    barred = np.array([[True, False, True], [False, False, False]])
    assert demote(table, barred).tolist() == [[[2, 3, -4], [1, 2, 3]]]


def test_agreement_accepts_any_of_the_tied_actions():
    table = np.array([[1.0, 1.0], [2.0, 0.0]])
    assert agreement(np.array([[0.0, 1.0], [2.0, 3.0]]), table) == (0.5, 1.0)
