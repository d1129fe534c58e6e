import numpy as np

from reach.engine.budget import Budget
from reach.engine.options import Options
from reach.engine.witness.zoom import outlasting
from reach.model.simulator import Simulator
from tests.engine.frames.cases import line


def search(initial):
    """Only the starts within 1e-9 of the rest point take more than 200 steps."""
    problem = line("x + 0.105 * (x - 0.123)", initial, reach="abs(x - 0.123) >= 0.5", within=200)
    return outlasting(Simulator(problem), 200, Budget(Options()), np.random.default_rng(0))


def test_it_finds_the_few_starts_that_linger_at_a_rest_point():
    run = search([0, 0.4])
    assert (
        run.steps == 200 and abs(run.states[0, 0] - 0.123) < 1.1e-9 and abs(run.states[-1, 0] - 0.123) < 0.5
    )


def test_it_keeps_to_the_starts():
    assert search([0.124, 0.4]) is None
