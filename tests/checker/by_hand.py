"""Small runs whose certificates are written out, so that these tests need no engine."""

from dataclasses import replace

import numpy as np

from reach.checker import check
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.runs.format import decode_run, encode_run
from reach.runs.pipes import Pipes
from reach.runs.run import Grid, Run, Verdict, Witness


def problem(state, next, networks=None, initial=None, **rest):
    claim = {key: rest.pop(key) for key in ("reach", "avoid", "within", "end", "during") if key in rest}
    document = {"state": state, "derivative" if "time" in rest else "next": next, "property": claim, **rest}
    return build_problem(document | ({"initial": initial} if initial else {}), networks=networks)


def linear(weights, bias):
    return Network.from_arrays([np.array(weights, float)], [np.array(bias, float)])


def strip(*items, axis=0):
    """A tree from label, cut, label, ... along one axis. A label may be a tree itself."""
    if len(items) == 1:
        return items[0]
    middle = len(items) // 4 * 2 + 1
    return (axis, items[middle], strip(*items[:middle], axis=axis), strip(*items[middle + 1 :], axis=axis))


def grid(trees):
    """`trees` is one tree, or a dict from modes to trees. A tree is a label or (axis, cut, lower, upper)."""
    trees = trees if isinstance(trees, dict) else {(): trees}
    nodes, rows = list(trees.values()), []
    for node in nodes:
        if isinstance(node, tuple):
            rows.append((len(nodes), node[0], node[1], -1))
            nodes += node[2:]
        else:
            rows.append((-1, 0, 0.0, node))
    child, axis, cut, labels = zip(*rows, strict=True)
    return Grid(
        modes=np.array(list(trees), np.int64),
        roots=np.arange(len(trees), dtype=np.int32),
        child=np.array(child, np.int32),
        axis=np.array(axis, np.int8),
        cut=np.array(cut, float),
        actions=np.zeros(len(rows), np.uint8),
        labels=np.array(labels, np.int32),
        blocking=np.zeros(len(rows), bool),
    )


def pipes(trees, broken=None):
    """As `grid`. `broken` has the same shape, with other labels."""
    made = grid(trees)
    shape = (made.modes, made.roots, made.child, made.axis, made.cut)
    lost = np.full_like(made.labels, -1) if broken is None else grid(broken).labels
    return Pipes(*shape, made.labels, lost, made.actions, made.blocking)


def proof(problem, trees, steps=None, witness=None):
    return Run(problem, grid(trees), Verdict("proved", "", 0, steps, witness=witness))


def refutation(problem, witness, trees=None):
    trees = {tuple(v.lower for v in problem.discrete): -1} if trees is None else trees
    return Run(problem, grid(trees), Verdict("refuted", "", 0, witness=witness))


def witness(outcome, states, kind="finite", **given):
    steps = len(states) - 1
    states = [state if isinstance(state, dict) else {"x": state} for state in states]
    blank = {"actions": [{}] * steps, "disturbances": [{}] * steps, "outputs": [0] * steps}
    return Witness(kind, states, outcome=outcome, **(blank | given))


def with_result(run, **changes):
    return replace(run, result=replace(run.result, **changes))


def with_witness(run, **changes):
    return with_result(run, witness=replace(run.witness, **changes))


def with_entry(run, array, index, value):
    changed = getattr(run.grid, array).copy()
    changed[index] = value
    return replace(run, grid=replace(run.grid, **{array: changed}))


def accepted(run):
    """Through the file format, so that the checksum is good."""
    result = check(decode_run(encode_run(run)))
    assert result.valid, result.reason
    return result


def rejected(run, because=""):
    result = check(decode_run(encode_run(run)))
    assert not result.valid
    assert because.lower() in result.reason.lower()
