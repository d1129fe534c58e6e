"""Small problems, and their runs made once. A test may read a run, but takes a new Atlas if order matters."""

import functools
from pathlib import Path

import numpy as np

import reach
import systems

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
THERMOSTAT = str(EXAMPLES / "thermostat.toml")

SPIRAL = """
[parameters]
w = 0.01
[state]
x = [-1, 1]
y = [-1, 1]
[disturbance]
d = ["-w", "w"]
[next]
x = "0.6 * x + 0.3 * y + d"
y = "0.6 * y - 0.3 * x"
[property]
reach = "x * x + y * y <= 0.04"
"""

HEADING = """
[state]
psi = { range = ["-pi", "pi"], periodic = true }
r = [0, 2]
z = [-1, 1]
[disturbance]
d = [-0.02, 0.02]
[next]
psi = "psi + 0.9 + 0.1 * r + d"
r = "0.5 * r + 0.5 + 0.2 * cos(psi)"
z = "0.5 * z + 0.1 * r"
[initial]
psi = [2.5, 3]
r = [0.9, 1]
z = 0
[property]
avoid = "r > 1.9"
"""

# The next mode depends on the continuous state, and runs from the initial set never meet k = 2 or k = 3.
LATCH = """
[state]
x = [0, 1]
[discrete]
k = { names = ["LOW", "MID", "HIGH", "TOP"] }
[next]
x = "x / 2"
k = "min(k + 1, 3) if x > 0.6 else k"
[initial]
x = [0.25, 0.5]
k = "MID"
[property]
avoid = "k == HIGH"
"""

STEERED = """
[state]
x = [-1, 1]
[controller]
inputs = ["x"]
outputs = ["u"]
[disturbance]
d = [-0.01, 0.02]
[next]
x = "x + 0.5 * u - d"
[property]
reach = "abs(x) <= 0.1"
"""


def constant_network(inputs, scores):
    return reach.Network.from_arrays([np.zeros((len(scores), inputs))], [scores])


@functools.cache
def problem(name):
    if name == "car":
        return systems.load("mountain-car", parameters={"w": 0.1})
    if name == "cas":
        return systems.load("vertical-cas")
    if name == "thermostat":
        return reach.load_problem(THERMOSTAT)
    if name == "steered":
        return reach.parse_problem(STEERED, networks=reach.Network.from_arrays([[[-1.0]]], [[0.0]], ["tanh"]))
    return reach.parse_problem({"spiral": SPIRAL, "heading": HEADING, "latch": LATCH}[name], file=name)


def even_cuts(problem, *counts):
    return {v.name: np.linspace(v.lower, v.upper, n + 1) for v, n in zip(problem.state, counts, strict=True)}


@functools.cache
def run(name):
    given = problem(name)
    if name == "car":
        return reach.refine(given, cuts=even_cuts(given, 24, 24), min_width=0.01)
    if name == "cas":
        return reach.refine(given, cuts=even_cuts(given, 6, 2), max_rounds=0)
    if name == "heading":
        return reach.verify(given, cuts=even_cuts(given, 32, 10, 4))
    return reach.verify(given)


def states_in(table, rows, random):
    """A random state in each of these rows of a table."""
    lower, upper = table.lower[rows], table.upper[rows]
    return np.hstack([lower + random.random(lower.shape) * (upper - lower), table.modes[rows]])


def boxes_of(grid, problem):
    """A grid's cells as a set, whatever their ids."""
    from partition import Partition

    ends = np.array([(v.lower, v.upper) for v in problem.state]).T
    tiling = Partition.from_arrays(*ends, grid.roots, grid.child, grid.axis, grid.cut)
    cells = tiling.cells()
    rows = np.hstack([tiling.lower[cells], tiling.upper[cells], grid.modes[tiling.tree[cells]]])
    return set(map(tuple, rows.tolist()))
