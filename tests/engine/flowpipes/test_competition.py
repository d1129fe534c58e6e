"""ARCH-COMP's instances. The benchmarks also check the proofs that take `check` long."""

import numpy as np
import pytest

import reach
from reach.engine.flowpipes.pipe import horizon
from tests.engine.flowpipes.flows import MOMENTS, confirm_pipes, escapes, integrate, root_tube, starts

PROVED = "acc attitude cartpole docking double-pendulum-less nav-point nav-set quad"
PROVED += " tora-remain tora-sigmoid tora-tanh unicycle"


def load(shared, name, expected):
    path = shared / "arch-comp" / f"{name}.toml"
    assert path.read_text().startswith(f"# expect: {expected}")
    return reach.load_problem(path)


@pytest.mark.parametrize("name", PROVED.split())
def test_it_is_proved_and_a_thousand_trajectories_lie_in_its_pipes(shared, name):
    problem, random = load(shared, name, "proved"), np.random.default_rng(0)
    run, steps = reach.verify(problem), horizon(problem)
    assert (run.verdict, run.result.method) == ("proved", "flowpipes")
    path = integrate(problem, starts(problem, 1000, random), steps, random)
    assert confirm_pipes(run, path, random) == 1000 * steps * (len(MOMENTS) + 1)
    if run.cells < 5:
        assert reach.check(run).valid


@pytest.mark.parametrize("name", ["airplane", "double-pendulum-more"])
def test_it_is_refuted_by_a_trajectory_that_scipy_repeats(shared, name):
    problem, random = load(shared, name, "refuted"), np.random.default_rng(0)
    run = reach.verify(problem)
    assert run.verdict == "refuted" and reach.check(run).valid
    listed = np.array([list(state.values()) for state in run.witness.states])
    assert np.allclose(integrate(problem, listed[:1], run.witness.steps)[:, -1, 0], listed[1:], atol=1e-9)

    # With no bad set to cut them, the pipes of a part of the starts go on for as long as they can be bounded.
    ends = {v.name: [v.initial[0], 0.95 * v.initial[0] + 0.05 * v.initial[1]] for v in problem.state}
    claim = {"avoid": f"{problem.state[0].name} > 1e9", "within": problem.within}
    free = reach.build_problem(
        {**problem.document, "initial": ends, "property": claim}, networks=problem.networks
    )
    path = integrate(free, starts(free, 1000, random), free.within)
    missed, tried = escapes(root_tube(free), path, free.flow.period, random)
    assert missed == 0 and tried >= 1000 * 5 * (len(MOMENTS) + 1)
