"""Small runs of flowpipes, whose trajectories are known in closed form."""

import functools

import numpy as np

import reach
from reach.runs.pipes import Pipes
from reach.runs.run import Run, Verdict

# x = x0 cos t + v0 sin t, so a start is bad if its distance from the origin is over 1.2.
SWING = """
name = "swing"
[state]
x = { range = [-inf, inf], unit = "m" }
v = [-inf, inf]
[time]
period = 0.125
[derivative]
x = "v"
v = "-x"
[initial]
x = [0.8, 1.3]
v = [0, 0.6]
[property]
avoid = "x < -1.2"
within = 32
"""
# Each step goes up or down by one, and y keeps up with x.
WALK = """
name = "walk"
[state]
x = [-9, 9]
y = [-9, 9]
[discrete]
up = [0, 1]
[choice]
c = [0, 1]
[next]
x = "x + 2 * c - 1"
y = "x + 2 * c - 1"
up = "c"
[initial]
x = [0, 1]
y = 0
[property]
avoid = "t > 0 and abs(x - y) > 0.1"
within = 3
"""


def swing(start, times):
    (x, v), times = start, np.asarray(times)
    return np.stack([x * np.cos(times) + v * np.sin(times), v * np.cos(times) - x * np.sin(times)], axis=-1)


@functools.cache
def verified(text, **options):
    return reach.verify(reach.parse_problem(text), method="flowpipes", threads=1, max_cells=5000, **options)


def divided():
    """SWING, with proved, refuted and undecided starts."""
    return verified(SWING, undecided=0.1)


def even(problem, counts):
    """A run with no verdict, whose starts are cut into a grid."""
    from partition import Partition

    grid = Partition.uniform(*np.array([v.initial for v in problem.state]).T, counts)
    modes, nodes = np.array([[v.initial[0] for v in problem.discrete]], np.int64), grid.node_count
    labels = (
        np.full(nodes, -1, np.int32),
        np.full(nodes, -1, np.int32),
        np.zeros(nodes, np.uint8),
        grid.child < 0,
    )
    return Run(
        problem,
        Pipes(modes, grid.roots, grid.child, grid.axis, grid.cut, *labels),
        Verdict("unknown", "", len(grid)),
    )
