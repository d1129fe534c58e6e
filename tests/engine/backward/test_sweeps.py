"""Backward sweeps against exact arithmetic, simulation and the checker, and their turns within `verify`."""

import itertools
import math
from collections import Counter
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import reach
import systems
from partition import Partition
from partition.dyadic import DyadicGrid
from reach.engine import plan
from reach.engine.backward.stages import Ground
from reach.engine.backward.sweep import Sweep
from reach.engine.options import Options
from reach.engine.verify import working
from reach.model.simulator import Simulator
from reach.runs.format import load_run
from reach.runs.run import Run, Verdict
from tests.bounds.exact import random_network
from tests.engine.plain import Plain, judged, system
from tests.engine.random_systems import random_system

# Runs circle the origin and sink slowly, so that coarse cells let them creep outward to the bad set.
SPIRAL = {
    "state": {"x": [-2, 2], "y": [-2, 2]},
    "discrete": {"k": [0, 3]},
    "next": {
        "x": "clip(0.78 * x - 0.585 * y, -2, 2)",
        "y": "clip(0.585 * x + 0.78 * y, -2, 2)",
        "k": "max(k - 1, 0)",
    },
    "initial": {"x": [-1, 1], "y": [-1, 1], "k": 3},
    "property": {"avoid": "k == 0 and x > 1.6"},
}


def swept(problem, halvings, threads=1):
    """A finished sweep, and its cells as a run that claims a proof."""
    with working(problem, Options(threads=threads)) as task:
        ground = Ground(task)
        sweep = Sweep(ground, DyadicGrid(*ground.domain, halvings))
        while not sweep.finished:
            sweep.advance()
        return sweep, Run(problem, sweep.invariant(), Verdict("proved", "", sweep.cells))


def labelled(run, states):
    """Whether each state, with its discrete values last, is in a cell of the invariant."""
    grid, dims = run.grid, len(run.problem.state)
    domain = np.transpose([(v.lower, v.upper) for v in run.problem.state])
    partition = Partition.from_arrays(*domain, grid.roots, grid.child, grid.axis, grid.cut)
    tree_of = {tuple(mode): tree for tree, mode in enumerate(grid.modes.tolist())}
    trees = [tree_of[tuple(mode)] for mode in states[:, dims:].tolist()]
    return grid.labels[partition.locate(states[:, :dims], trees)] >= 0


@pytest.fixture
def at_once(monkeypatch):
    """Sweeps get all the work from the first round with a cycle."""
    monkeypatch.setattr(plan, "FIRST_SWEEP", -(10**9))


@pytest.mark.parametrize("seed", range(12))
def test_the_region_is_what_exact_arithmetic_finds_cell_by_cell(seed):
    """With halves and quarters for numbers, no image is rounded, so the two must agree to the cell."""
    random, side = np.random.default_rng(seed), 32
    a, b, c, d = random.choice([-0.5, 0.25, 0.5, 0.75], 4).tolist()
    push, limit = random.integers(1, 8) / 4, int(random.integers(4, 9))
    equations = {"x": f"{a} * x + {b} * y + {push} * k", "y": f"{c} * x + {d} * y", "k": "c if k < 2 else 1"}
    document = {
        "state": {"x": [-16, 16], "y": [-16, 16]},
        "discrete": {"k": [0, 2]},
        "choice": {"c": [0, 1]},
        "next": equations,
        "initial": {"x": 0, "y": 0, "k": 2},
        "property": {"avoid": f"k == 0 and x > {limit}"},
    }
    cells = list(itertools.product(range(-16, 16), range(-16, 16), range(3)))
    after = {}
    for x, y, k in cells:
        ranges = []
        for p, q, shift in ((a, b, push * k), (c, d, 0)):
            corners = [Fraction(p) * (x + i) + Fraction(q) * (y + j) + shift for i in (0, 1) for j in (0, 1)]
            ranges.append(range(math.floor(min(corners)), math.ceil(max(corners))))
        after[x, y, k] = set(itertools.product(*ranges, (0, 1) if k < 2 else (1,)))
    safe = {(x, y, k) for x, y, k in cells if k or x + 1 <= limit}
    while lost := {cell for cell in safe if not after[cell] <= safe}:
        safe -= lost

    run = swept(reach.build_problem(document), [side.bit_length() - 1] * 2)[1]
    found = labelled(run, np.add(cells, [0.5, 0.5, 0]))
    assert set(itertools.compress(cells, found)) == safe


def test_sweeps_of_random_systems_agree_with_simulation_and_the_checker():
    outcomes = Counter()
    for seed in range(66):
        plain, traces = random_system(seed, invariant=True)
        problem = reach.build_problem(plain.document, networks=plain.networks or None)
        if not all(update.reads.isdisjoint("xyz") for update in problem.next_discrete):
            continue
        sweep, run = swept(problem, 12 // len(problem.state))
        outcomes[sweep.proves] += 1
        if sweep.proves:
            plain.confirm(run, traces)
        else:
            assert not reach.check(run).valid
    assert min(outcomes[True], outcomes[False]) >= 10, outcomes


FAILURES = {
    "leaves": system("x + 0.01", initial=[0, 0.1], avoid="x < -1"),
    "undefined step": system("0.5 * x + 0 * log(abs(x - 0.1))", initial=[0.7, 0.9], avoid="x > 0.95"),
    "undefined later": system("0.5 * x", initial=[0.7, 0.9], avoid="sqrt(x - 0.01) > 5"),
    "undefined start": system("0.5 * x", initial=[0.7, 0.9], avoid="sqrt(0.85 - x) > 5"),
    "sliver": system("0.5 * x", initial=[0.7, 0.9], avoid="abs(x - 0.2) < 1e-9"),
    "bad start": system("0.5 * x", initial=[0.7, 0.9], avoid="x >= 0.9"),
    "wrap": system("x + 0.3", {"range": [0, 1], "periodic": True}, [0.8, 0.81], avoid="0.105 < x < 0.106"),
    "mode out of range": system(
        {"x": "x", "k": "k + 1"}, initial={"k": 0}, tables={"discrete": {"k": [0, 5]}}, avoid="x > 2"
    ),
}


@pytest.mark.parametrize("document", FAILURES.values(), ids=FAILURES)
def test_every_kind_of_failure_is_swept_back_to_the_start(document):
    assert not swept(reach.build_problem(document), 10)[0].spares_the_start


def test_a_stage_swept_too_early_costs_the_proof_but_not_the_truth():
    problem = reach.build_problem(SPIRAL)
    with working(problem, Options()) as task:
        ground = Ground(task)
        ground.stages.reverse()
        sweep = Sweep(ground, DyadicGrid([-2, -2], [2, 2], 8))
        while not sweep.finished:
            sweep.advance()
    assert swept(problem, 8)[0].proves and not sweep.proves


def test_no_colliding_encounter_starts_outside_the_region(shared):
    example = Path(__file__).parents[3] / "examples" / "published" / "horizontal-cas.toml"
    problem = systems.load(example, network=shared / "networks" / "horizontal-cas")
    document = problem.document | {"initial": {"tau": 1, "advisory": "COC"}}
    problem = reach.build_problem(document, networks=problem.networks)
    coarse = [swept(problem, [5, 5, 3], threads)[1] for threads in (1, 3)]
    for name in ("child", "cut", "actions", "labels"):
        assert np.array_equal(*(getattr(run.grid, name) for run in coarse))

    run = swept(problem, [6, 6, 4])[1]
    random, simulator = np.random.default_rng(0), Simulator(problem)
    states = starts = np.column_stack(
        [
            random.uniform([-2000, -4000, -np.pi], [6000, 4000, np.pi], (20_000, 3)),
            np.tile([1, 0], (20_000, 1)),
        ]
    )
    collides, nothing = np.zeros(len(starts), bool), np.empty((len(starts), 0))
    for _ in range(20):
        states = simulator.step(states, simulator.control(states), nothing, nothing)[0]
        collides |= np.hypot(states[:, 0], states[:, 1]) < 500
    assert collides.sum() > 200 and not labelled(run, starts[collides]).any()
    assert labelled(run, simulator.starts(2000, random)).mean() > 0.05


def test_verify_proves_by_a_sweep_and_the_run_is_like_any_other(at_once, tmp_path):
    seen = []
    run = judged(SPIRAL, max_cells=10**6, progress=seen.append)
    assert run.verdict == "proved" and run.counters["sweep_work"] > 0
    assert run.cells == (run.grid.child < 0).sum() > max(progress.cells for progress in seen)
    assert max(progress.sweep_cells for progress in seen) > 0
    run.save(tmp_path / "spiral.run")
    again = reach.verify(run.problem, resume=load_run(tmp_path / "spiral.run"))
    assert (again.verdict, again.cells) == ("proved", run.cells)
    plain, random = Plain(SPIRAL), np.random.default_rng(0)
    assert plain.confirm_reachable_sets(run, [plain.simulate(random, 8) for _ in range(10)], 6) == 60


def test_the_search_halves_the_axes_that_are_to_blame(at_once):
    idle = {"state": {"idle": [0, 1]} | SPIRAL["state"], "next": {"idle": "idle"} | SPIRAL["next"]}
    run = judged(SPIRAL | idle, max_cells=10**6)
    idle, x, y = (run.counters[f"sweep_halvings_{axis}"] for axis in range(3))
    assert run.verdict == "proved" and idle < min(x, y)


def test_a_sweep_that_is_stopped_resumes_from_its_grid(at_once, tmp_path):
    problem, path, seen = reach.build_problem(SPIRAL), tmp_path / "spiral.run", []
    whole = reach.verify(problem, progress=seen.append)

    def interrupt(_, calls=itertools.count(2)):  # noqa: B008
        if next(calls) == len(seen):
            raise KeyboardInterrupt

    stopped = reach.verify(problem, progress=interrupt, checkpoint=path, checkpoint_seconds=0)
    assert stopped.verdict == "unknown"
    for earlier in (stopped, load_run(path)):
        later = []
        resumed = reach.verify(problem, resume=earlier, progress=later.append)
        assert resumed.verdict == "proved" and len(later) < len(seen)
        assert np.array_equal(resumed.grid.cut, whole.grid.cut)


def test_sweeps_heed_the_limit_on_cells_and_leave_refutation_to_the_search(at_once):
    seen = []
    run = judged(SPIRAL, max_cells=500, progress=seen.append)
    assert run.verdict == "unknown" and max(progress.sweep_cells for progress in seen) <= 500
    false = SPIRAL | {"property": {"avoid": "k == 0 and x > 1.2"}}
    assert judged(false, max_cells=20_000).verdict == "refuted"


@pytest.mark.parametrize("options", [{"cuts": {"x": [0.3]}}, {"verifier": "sampling"}])
def test_no_sweep_replaces_the_cells_or_the_verifier_that_the_user_chose(at_once, options):
    controller = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [0, 1]}}
    network = random_network(np.random.default_rng(0), [1, 2])
    problem = reach.build_problem(SPIRAL | {"controller": controller}, networks=[network])
    stopped = reach.verify(problem, max_rounds=3, **options)
    resumed = reach.verify(problem, resume=stopped, verifier=stopped.verifier, max_rounds=6)
    assert resumed.counters["round"] == 6 and "sweep_work" not in resumed.counters
