"""Flowpipes on random systems, against simulation, the cell method and the checker."""

from collections import Counter

import numpy as np

import reach
from reach.engine.flowpipes.pipe import Carrier
from tests.bounds.exact import random_network
from tests.engine.flowpipes.flows import confirm_pipes, flow, integrate, starts
from tests.engine.random_systems import random_system

_TERMS = (
    "sin(2 * {a})",
    "{a} * {b}",
    "tanh({a} - {b})",
    "{a} / (1 + {b} ** 2)",
    "exp(-{a} * {a})",
    "sqrt(9 + {a})",
)
_TERMS += (
    "abs({a})",
    "min({a}, {b})",
    "atan2({a}, 9 + {b})",
    "(9 + {a}) ** 0.3",
    "cos(3 * t) * {a}",
    "sinh({a} / 2)",
)


def confirm_points(plain, problem, traces):
    """Each sample of each trace is in a box of the whole initial set's pipe, as far as that goes."""
    carrier, (lower, upper) = Carrier(problem), np.array([v.initial for v in problem.state]).T
    tubes = {}
    for trace in traces:
        mode = tuple(trace.states[0].get(v.name, 0) for v in problem.discrete)
        tube = tubes[mode] = tubes.get(mode) or carrier.tube(lower, upper, mode, 0, 12)
        cut_short = any(
            word in tube.outcome for word in ("overflow", "smaller", "branches", "come to an end")
        )
        outcome, last = plain.outcome(trace)
        for t, state in enumerate(
            trace.states[: min(last + (outcome != "between"), tube.step.max() if cut_short else 13)]
        ):
            x, modes = (
                [state[name] for name in plain.domain],
                [state.get(v.name, t) for v in problem.discrete],
            )
            rows = tube.sampled & (tube.step == t) & (tube.modes == modes).all(axis=1)
            pad = 1e-4 if problem.flow else 1e-9
            assert ((tube.lower[rows] - pad <= x) & (x <= tube.upper[rows] + pad)).all(axis=1).any(), (
                t,
                state,
            )


def verdict_of(seed):
    plain, traces = random_system(seed)
    if not {"reach", "within", "during"} & plain.document["property"].keys():
        plain.document["property"]["within"] = 20
    try:
        run = plain.verify(max_cells=60, method="flowpipes", max_rounds=12)
        plain.confirm(run, traces)
        confirm_points(plain, run.problem, traces)
        other = plain.verify(max_cells=300, method="cells")
        assert {run.verdict, other.verdict} != {"proved", "refuted"}
    except Exception as error:
        error.add_note(f"seed {seed}: {plain.document}")
        raise
    return run.verdict


def test_systems_with_modes_actions_and_delays():
    counts = Counter(map(verdict_of, range(1000, 1030)))
    assert min(counts["proved"], counts["refuted"]) >= 7, counts


def random_flow(seed):
    random, tables = np.random.default_rng(seed), {}
    names = ["x", *(f"x{i}" for i in range(1, 2 + seed % 7))]
    matrix = random.normal(size=(len(names), len(names))) / len(names) ** 0.5
    matrix, pushes = matrix - 0.7 * matrix.T - 0.5 * np.eye(len(names)), []
    if random.random() < 0.7:
        tables["controller"], pushes = {"inputs": names, "outputs": ["u"]}, ["u"]
        tables["networks"] = [
            random_network(random, [len(names), *random.choice([4, 12], random.integers(3)), 1])
        ]
    if random.random() < 0.3:
        varies = str(random.choice(["always", "each_step"]))
        tables["disturbance"], pushes = (
            {"d": {"range": [-0.1, 0.1], "varies": varies}},
            [*pushes, "d", "d * x"],
        )
    rates, initial = {}, {}
    for name, row in zip(names, matrix, strict=True):
        bend = random.choice(_TERMS).format(a=random.choice(names), b=random.choice(names))
        weights = [*row, *random.normal(size=1 + len(pushes)) * 0.2]
        rates[name] = " + ".join(
            f"{w:.3f} * {term}" for w, term in zip(weights, [*names, bend, *pushes], strict=True)
        )
        middle, radius = (
            round(random.uniform(-1, 1), 2),
            random.choice([0, 0.02, 0.1]) if name != "x" else 0.1,
        )
        initial[name] = [middle - radius, middle + radius]
    return lambda avoid: flow(rates, initial, 0.25, 6, avoid, **tables)


def verdicts_of_flow(seed):
    """With a threshold a little above what simulation finds, and with one a little below."""
    problem_with, random = random_flow(seed), np.random.default_rng(seed)
    free = problem_with("x > 1e9")
    path = integrate(free, starts(free, 200, random), 6, random)
    values = path[..., 0] - path[..., 1]
    side = 1 if values[0, 0].max() < values.max() else -1
    extreme, span, verdicts = (side * values).max(), np.ptp(values), []
    for offset in (0.02, -1e-4):
        problem = problem_with(f"{side} * (x - x1) > {extreme + offset * span:.12f}")
        run = reach.verify(problem, method="flowpipes", max_cells=200, max_rounds=14, threads=1)
        assert run.verdict != "proved" or (offset > 0 and confirm_pipes(run, path, random)), seed
        assert run.verdict == "unknown" or reach.check(run).valid, seed
        verdicts.append(run.verdict)
        if len(problem.state) <= 3 and not any(item.always for item in problem.disturbances):
            document = {**problem.document, "state": {v.name: [-4, 4] for v in problem.state}}
            bounded = reach.build_problem(document, networks=problem.networks or None)
            if not problem.clock:
                other = reach.verify(bounded, method="cells", max_cells=2000, threads=1)
                assert {run.verdict, other.verdict} != {"proved", "refuted"}, seed
    return verdicts


def test_flows_of_two_to_eight_dimensions():
    above, below = zip(*map(verdicts_of_flow, range(7)), strict=True)
    assert above.count("proved") >= 5 and below.count("refuted") >= 6, (above, below)
