"""Flows integrated by SciPy from a problem's own text, and the test that trajectories lie in their pipes."""

import itertools

import numpy as np
from scipy.integrate import solve_ivp

import reach
from reach.engine.flowpipes.pipe import Carrier
from reach.engine.flowpipes.starts import partition_of

FUNCTIONS = {
    name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "pi", "clip")
}
FUNCTIONS |= {"min": np.minimum, "max": np.maximum, "atan": np.arctan, "atan2": np.arctan2, "sinh": np.sinh}
MOMENTS = np.array([0.0, 0.003, 0.21, 0.5, 0.77, 1.0])


def starts(problem, count, random):
    """Half are corners."""
    lower, upper = np.array([variable.initial for variable in problem.state]).T
    shares = random.random((count, len(lower)))
    shares[::2] = shares[::2].round()
    return np.clip(lower + shares * (upper - lower), lower, upper)


def integrate(problem, x, steps, random=None):
    """(steps, MOMENTS, trajectories, variables). Disturbances are held, or switch at each moment."""
    document, period, path = problem.document, problem.flow.period, []
    names, rates = (
        list(document["state"]),
        [compile(document["derivative"][n], "", "eval") for n in document["state"]],
    )
    lets = {name: compile(text, "", "eval") for name, text in document.get("let", {}).items()}

    def rate(t, flat, held):
        known = held | dict(zip(names, flat.reshape(len(names), -1), strict=True)) | {"t": t}
        for name, code in lets.items():
            known[name] = eval(code, FUNCTIONS, known)
        return np.concatenate([np.broadcast_to(eval(code, FUNCTIONS, known), len(x)) for code in rates])

    for step in range(steps):
        held = dict(problem.parameters)
        if controller := document.get("controller"):
            state = held | dict(zip(names, x.T, strict=True))
            inputs = [np.broadcast_to(eval(text, FUNCTIONS, state), len(x)) for text in controller["inputs"]]
            held |= zip(
                controller["outputs"], problem.networks[0].evaluate(np.array(inputs).T).T, strict=True
            )
        times, way = (step + MOMENTS) * period, [x]
        signal = any(item.always for item in problem.disturbances)
        for span in itertools.pairwise(times) if signal else [times]:
            held |= {
                item.name: random.choice([item.lower.value, item.upper.value], len(x))
                for item in problem.disturbances
            }
            ends = span[0], span[-1]
            found = solve_ivp(
                rate, ends, x.T.ravel(), "DOP853", span[1:], args=(held,), rtol=1e-12, atol=1e-13
            )
            way += list(found.y.reshape(len(names), len(x), -1).T)
            x = way[-1]
        path.append(way)
    return np.array(path)


def escapes(tube, path, period, random, slack=1e-9):
    """How many states of these trajectories are in no row of a tube for their time, and how many were
    tried."""
    path = path[: tube.step.max()]
    directions = random.normal(size=(8, path.shape[-1]))
    between, sampled = np.zeros(path.shape[:3], bool), np.zeros((len(path), path.shape[2]), bool)
    for rows in _batches(~tube.sampled & (tube.step < len(path)), path[0].size):
        steps = tube.step[rows]
        times, states = (steps[:, None] + MOMENTS) * period, path[steps]
        pad, lower, upper = (
            slack * (1 + abs(states)),
            tube.lower[rows, None, None],
            tube.upper[rows, None, None],
        )
        during = (tube.times[rows, :1] - 1e-12 <= times) & (times <= tube.times[rows, 1:] + 1e-12)
        inside = ((lower - pad <= states) & (states <= upper + pad)).all(axis=-1)
        np.logical_or.at(between, steps, during[..., None] & inside)
    for rows in _batches(tube.sampled & (tube.step > 0) & (tube.step <= len(path)), path[0].size):
        steps, generators = tube.step[rows] - 1, tube.generators[rows]
        # The directions in which the zonotope is thinnest are the hardest test.
        normals = np.dstack([np.tile(directions.T, (len(rows), 1, 1)), np.linalg.svd(generators)[0]])
        states = path[steps, -1]
        pad = (tube.errors[rows, None] + slack * (1 + abs(states))) @ abs(normals)
        reach_ = abs(generators.mT @ normals).sum(axis=1, keepdims=True) + pad
        offsets = abs((states - tube.centres[rows, None]) @ normals)
        np.logical_or.at(sampled, steps, (offsets <= reach_).all(axis=-1))
    return np.count_nonzero(~between) + np.count_nonzero(~sampled), between.size + sampled.size


def _batches(wanted, numbers_a_row):
    rows, size = np.flatnonzero(wanted), max(200_000 // numbers_a_row, 1)
    return [rows[first : first + size] for first in range(0, len(rows), size)]


def confirm_pipes(run, path, random):
    """Asserts that each trajectory lies in the pipe of its cell. Returns how many states were tried."""
    problem, pipes, total = run.problem, run.certificate, 0
    grid, carrier = partition_of(pipes, problem), Carrier(problem)
    cells = grid.locate(path[0, 0])
    for cell in np.unique(cells):
        tube = carrier.tube(grid.lower[cell], grid.upper[cell], pipes.modes[0], pipes.efforts[cell])
        missed, tried = escapes(tube, path[:, :, cells == cell], problem.flow.period, random)
        assert missed == 0, (cell, missed, tried)
        total += tried
    return total


def flow(rates, initial, period, steps, avoid="1 < 0 * x", **tables):
    """A problem with no bounds on its state."""
    document = {"state": {name: [-np.inf, np.inf] for name in rates}, "derivative": rates, "initial": initial}
    networks = tables.pop("networks", None)
    document |= {"time": {"period": period}, "property": {"avoid": avoid, "within": steps}} | tables
    return reach.build_problem(document, networks=networks)


def root_tube(problem, effort=0):
    lower, upper = np.array([variable.initial for variable in problem.state]).T
    return Carrier(problem).tube(lower, upper, [variable.initial[0] for variable in problem.discrete], effort)
