"""The sets R_t, and the master test: every simulated run stays inside them."""

import numpy as np
import pytest

import reach
import systems
from reach.queries import Atlas
from tests.queries import samples


def escapes(atlas, runs, slack=1e-12):
    """How many states lie in no closed cell of their step's set. Each run is an array of states."""
    count, dims = 0, len(atlas.problem.state)
    for step in range(max(map(len, runs))):
        states = np.array([run[step] for run in runs if step < len(run)])
        doubtful = states[~np.isin(atlas.successors_of_points(states).cells, atlas.reachable(step))]
        table = atlas.table(step) if len(doubtful) else None
        for x, mode in (np.split(state, [dims]) for state in doubtful):
            inside = ((table.lower - slack <= x) & (x <= table.upper + slack)).all(axis=1)
            count += not (inside & (table.modes == mode).all(axis=1)).any()
    return count


def simulated(problem, steps=None):
    """The states that a set must hold: all but a last one that is in the goal or outside the domain."""
    return [
        run.states[:-1] if run.outcome in ("goal", "domain") else run.states
        for kind, count in (("random", 150), ("opposing", 25), ("none", 25))
        for run in reach.simulate(problem, count, steps, kind, seed=5, keep=count).trajectories
    ]


def assert_sound_and_not_trivial(run, steps=None, slack=1e-12):
    atlas, runs = Atlas(run), simulated(run.problem, steps)
    assert escapes(atlas, runs, slack) == 0
    # The sets say something: the same runs, told backwards, are caught.
    assert escapes(atlas, [states[::-1] for states in runs[:20]], slack) > 0


@pytest.mark.parametrize("name", ["spiral", "thermostat", "heading", "steered"])
def test_simulation_stays_inside_the_sets(name):
    assert_sound_and_not_trivial(samples.run(name), steps=30)


def test_the_mountain_car_stays_inside_the_sets():
    assert_sound_and_not_trivial(reach.verify(samples.problem("car"), max_cells=20_000))


@pytest.mark.parametrize("parameters", [{}, {"delay": 2, "one_reversal": 1, "hold_alert": 1}])
def test_vertical_cas_with_random_pilots_stays_inside_the_sets(parameters):
    # From a small set and a few seconds out, where alerts are certain and the sets are far from everything.
    document = dict(systems.load("vertical-cas").document)
    document["initial"] = {**document["initial"], "h": [-150, 150], "rate": [-10, 10], "tau": 9}
    problem = reach.build_problem(document, networks=samples.problem("cas").networks, parameters=parameters)
    cuts = {"h": np.linspace(-600, 600, 25), "rate": np.linspace(-40, 40, 9)}
    run = reach.verify(problem, cuts=cuts, max_rounds=0)
    assert len({mode["advisory"] for mode in Atlas(run).modes()}) > 2
    assert_sound_and_not_trivial(run)


def test_vertical_cas_as_shipped_stays_inside_the_sets():
    assert_sound_and_not_trivial(samples.run("cas"))


@pytest.mark.parametrize(
    ("example", "network", "cells", "steps"),
    [
        ("pendulum", "pendulum/controller_single_pendulum.nnet", 3000, None),
        ("published/verisig-mountain-car", "verisig-mountain-car/sig16x16.yml", 4000, None),
        ("gym-mountain-car-anywhere", "gym-mountain-car/dqn_mountaincar.onnx", 2000, 40),
        ("published/horizontal-cas", "horizontal-cas", 2000, 6),
    ],
)
def test_the_published_controllers_stay_inside_the_sets(shared, example, network, cells, steps):
    problem = reach.load_problem(samples.EXAMPLES / f"{example}.toml", network=shared / "networks" / network)
    atlas = Atlas(reach.verify(problem, max_cells=cells))
    # The simulator only approximates a differential equation.
    assert escapes(atlas, simulated(problem, steps), 1e-8 if problem.flow else 1e-12) == 0
    assert len(set(atlas.reachable_sizes(steps or 20))) > 1


def test_gymnasiums_own_runs_under_the_published_dqn_stay_inside_the_sets(shared):
    gymnasium = pytest.importorskip("gymnasium", reason="the test extra has gymnasium")
    tolerances = {"input_tolerance": 2.0**-23, "tolerance": 1e-4}
    problem = reach.load_problem(
        samples.EXAMPLES / "gym-mountain-car.toml",
        network=shared / "networks/gym-mountain-car/dqn_mountaincar.onnx",
        parameters=tolerances,
    )
    atlas, network = Atlas(reach.verify(problem, max_cells=12_000)), problem.networks[0]
    environment, runs = gymnasium.make("MountainCar-v0"), []
    for seed in range(25):
        observation, states, done = environment.reset(seed=seed)[0], [], False
        while not done:
            states.append(np.array(environment.unwrapped.state, np.float64))
            assert observation.dtype == np.float32
            assert abs(observation - states[-1]).max() <= tolerances["input_tolerance"]
            observation, _, done, late, _ = environment.step(int(network.evaluate(observation).argmax()))
            assert not late
        runs.append(np.array(states))
    assert escapes(atlas, runs) == 0
    assert escapes(atlas, [states[::-1] for states in runs[:3]]) > 0


@pytest.mark.parametrize("name", ["thermostat", "spiral", "latch"])
def test_each_set_is_the_successors_of_the_one_before(name):
    atlas, other = Atlas(samples.run(name)), Atlas(samples.run(name))
    cells, sizes = set(atlas.reachable(0).tolist()), atlas.reachable_sizes()
    for step in range(len(sizes) + 4):
        assert atlas.reachable(step).tolist() == atlas.table(step).ids.tolist() == sorted(cells)
        assert step >= len(sizes) or sizes[step] == len(cells)
        cells = {after.id for id in cells for after in other.successors(cell=id).successors}


@pytest.mark.parametrize("update", ["min(k + 1, 3)", "k + 1 if x > -0.5 and k < 3 else k"])
def test_runs_are_kept_where_the_bounds_alone_are_undefined(update):
    document = {
        "state": {"x": [-4, 4]},
        "discrete": {"k": [0, 3]},
        "next": {"x": "x + 0.5 + 0.01 / (x * x - 0.5 * x * x + 0.01)", "k": update},
        "initial": {"x": [-1, 1], "k": 0},
        "property": {"avoid": "x > 9"},
    }
    atlas = Atlas(reach.refine(reach.build_problem(document), max_rounds=0))
    assert "undefined" in atlas.successors("x=0").failures
    assert escapes(atlas, simulated(atlas.problem, 5)) == 0


def test_a_huge_step_is_answered_from_the_empty_set_or_the_repeat():
    proof = samples.run("spiral")
    assert len(reach.reachable(proof, 10**30)) == len(reach.reachable(proof, proof.steps + 1)) == 0
    document = {
        "state": {"x": [0, 1]},
        "discrete": {"k": [0, 4]},
        "next": {"x": "x", "k": "2 if k == 4 else k + 1"},
        "initial": {"k": 0},
        "property": {"avoid": "x > 2"},
    }
    atlas = Atlas(reach.verify(reach.build_problem(document)))
    for step in (10**30, 10**30 + 1, 5, 4, 2):
        assert set(atlas.table(step).modes[:, 0]) == {2 + (step - 2) % 3}
    assert len(atlas.reachable_sizes()) == 5 and len(atlas.reachable_sizes(2)) == 3
    with pytest.raises(reach.InputError, match="step is -1"):
        atlas.reachable(-1)
