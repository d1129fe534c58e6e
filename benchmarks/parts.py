"""Measurements of the engine's parts on an even mountain-car grid, and the yardstick beside them."""

from __future__ import annotations

from pathlib import Path

import numpy as np

from benchmarks.clock import best_of
from benchmarks.measures import Result, published
from benchmarks.peers.car import next_boxes
from partition import Images
from partition.descent import cover
from reach.bounds.affine import Boxes
from reach.engine.actions.native import NativeVerifier, Verifier
from reach.engine.actions.verifiers import SamplingVerifier
from reach.engine.budget import Budget
from reach.engine.options import Options
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.errors import MissingExtraError
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.parallel.workers import Threads, even_slices

EXACT_DEPTH = 20
_BATCH = 4096


def plain_layers(network: Network) -> list[tuple[np.ndarray, np.ndarray]]:
    """A ReLU network's weights (inputs, outputs) and biases, with its scaling folded in.

    The clip on its inputs is left out: it does nothing inside the domain.
    """
    layers, weights, bias = [], np.eye(network.input_size), np.zeros(network.input_size)
    for layer in network.layers:
        divisor = 1.0 if layer.divisor is None else layer.divisor
        weights, bias = weights @ layer.weights.T / divisor, (bias @ layer.weights.T + layer.bias) / divisor
        if layer.activation == "relu":
            layers.append((weights, bias))
            weights, bias = np.eye(layer.output_size), np.zeros(layer.output_size)
    return [*layers, (weights, bias)]


def yardstick(name: str, points: int) -> float:
    """The seconds of one float64 NumPy forward pass over this many points, shared among the networks."""
    networks, random = published(name).networks, np.random.default_rng(0)
    lower, upper = networks[0].input_limits or (-1, 1)
    inputs = random.uniform(lower, upper, (points // len(networks), networks[0].input_size))
    stacks = [plain_layers(network) for network in networks]
    # Fresh arrays for each batch would time the allocator too, which can double the yardstick and flatter us.
    buffers = [np.empty((_BATCH, len(bias))) for _, bias in stacks[0][:-1]]

    def forward() -> np.ndarray:
        for *hidden, (last_weights, last_bias) in stacks:
            for start in range(0, len(inputs), _BATCH):
                values = inputs[start : start + _BATCH]
                for (weights, bias), buffer in zip(hidden, buffers, strict=True):
                    values = np.matmul(values, weights, out=buffer[: len(values)])
                    values += bias
                    np.maximum(values, 0, out=values)
                scores = values @ last_weights + last_bias
        return scores

    seconds, scores = best_of(forward, 9, 1.5)
    np.testing.assert_allclose(scores, networks[-1].evaluate(inputs[-len(scores) :]), rtol=1e-6, atol=1e-6)
    return seconds


def action_sets(side: int) -> Result:
    """Down a tree that is already built, and cell by cell with no tree."""
    grid = _warm_grid(side)
    tree, masks = grid.down_the_tree()
    flat, alone = best_of(lambda: grid.flat(NativeVerifier(grid.problem), grid.cells))
    return {"tree": tree, "flat": flat, "actions": _count(masks), "flat_actions": _count(alone)}


def verifiers(side: int, sample: int) -> Result:
    """For each verifier: its time and actions on the grid, and its sets on a sample of cells."""
    from reach.engine.actions.marabou import MarabouVerifier

    grid = _warm_grid(side)
    problem, cells = grid.problem, grid.cells
    seconds, native = grid.down_the_tree()
    rows = _sample(native, sample)

    def entry(seconds: float, masks: np.ndarray) -> Result:
        return {"seconds": seconds, "actions": _count(masks), "sample": masks[rows].tolist()}

    sampler = SamplingVerifier(problem)
    grid.flat(sampler, cells[:1])
    results = {
        "sampling": entry(*best_of(lambda: grid.flat(sampler, cells), 1)),
        "native": entry(seconds, native),
    }
    splitting, exact, witnessed = grid.exactly(native)
    results["exact"] = entry(seconds + splitting, exact) | {"unwitnessed": _count(exact & ~witnessed)}
    try:
        marabou = MarabouVerifier(problem)
    except MissingExtraError as error:
        return results | {"marabou": {"missing": error.message}}
    grid.flat(marabou, cells[:1])
    (each, first), (_, second) = (
        best_of(lambda part=part: grid.flat(marabou, cells[part]), 1) for part in np.split(rows, [sample])
    )
    return results | {"marabou": {"seconds": each / sample * len(cells), "sample": [*first, *second]}}


def work_for_peers(folder: str, side: int, graph_side: int, sample: int) -> Result:
    """Our times. The work itself and our answers go into work.npz, for the peers and for the comparison."""
    grid = _warm_grid(side)
    sets, masks = grid.down_the_tree()
    splitting, exact, witnessed = grid.exactly(masks)
    partition = grid.space().partition
    lower, upper = partition.lower[grid.cells], partition.upper[grid.cells]
    images = next_boxes(lower, upper, masks)
    batches = [Images.boxes(*(ends[part] for ends in images)) for part in even_slices(len(lower), 64)]
    overlap, found = best_of(lambda: [cover(partition, batch) for batch in batches])
    degrees = np.concatenate([np.diff(offsets) for offsets, _ in found])
    met = np.searchsorted(grid.cells, np.concatenate([cells for _, cells in found]))

    plain = _plain_grid(graph_side)
    graph_sets, graph_masks = plain.down_the_tree()
    graph, edges = plain.graph()
    boxes = plain.boxes(plain.cells)[0]
    layers = plain_layers(grid.problem.networks[0])
    np.savez(
        Path(folder) / "work.npz",
        lower=lower,
        upper=upper,
        masks=masks,
        exact=exact,
        witnessed=witnessed,
        sample=_sample(masks, sample),
        timed=sample,
        images=images,
        pairs=np.repeat(np.arange(len(lower)), degrees) * len(lower) + met,
        graph_lower=boxes.lower[boxes.rows],
        graph_masks=graph_masks,
        **{f"weights{k}": weights for k, (weights, _) in enumerate(layers)},
        **{f"bias{k}": bias for k, (_, bias) in enumerate(layers)},
    )
    times = {"sets": sets, "exact": sets + splitting, "overlap": overlap, "graph": graph}
    return times | {"graph_sets": graph_sets, "edges": edges}


def cell_graph(side: int) -> float:
    """The graph's time alone, for further turns against a peer."""
    return _plain_grid(side).graph()[0]


class _Grid:
    def __init__(self, side: int, problem: Problem | None = None) -> None:
        self.problem = problem = problem or published("mountain-car")
        lower, upper = [v.lower for v in problem.state], [v.upper for v in problem.state]
        self._cuts = [np.linspace(low, high, side + 1) for low, high in zip(lower, upper, strict=True)]
        self._workers = Threads()
        self._fixed = self.space()
        self.cells = self._fixed.partition.cells()
        assert len(self.cells) == side * side

    def space(self) -> Space:
        """A space with this grid, on which the network has not been bounded at all."""
        options = Options(cuts={})
        space = Space(self.problem, options, self._workers, Budget(options))
        space.partition.split_at(self._cuts)
        space._make_room()
        assert (space.actions == 2**self.problem.action_count - 1).all()
        return space

    def narrowed(self, space: Space | None = None) -> Space:
        space = space or self.space()
        space.narrow_trees(space.partition.roots)
        return space

    def down_the_tree(self) -> tuple[float, np.ndarray]:
        seconds, space = best_of(self.narrowed, 7, setup=self.space)
        return seconds, space.actions[self.cells].astype(np.uint64)

    def graph(self) -> tuple[float, int]:
        """The time to build the graph from action sets, and its edges."""

        def expand(space: Space) -> int:
            graph = Graph(space)
            graph.expand(self.cells)
            return graph.edge_count(self.cells)

        return best_of(expand, 25, setup=self.narrowed)

    def exactly(self, native: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The time to split inside cells with several actions, the sets, and the actions with a witness."""
        several, masks = np.flatnonzero(np.bitwise_count(native) > 1), native.copy()
        verifier, boxes = NativeVerifier(self.problem), self.boxes(self.cells[several])
        seconds, found = best_of(lambda: verifier.exact(*boxes, native[several], EXACT_DEPTH))
        witnessed = masks.copy()
        masks[several], witnessed[several] = found.possible, found.witnessed
        return seconds, masks, witnessed

    def boxes(self, cells: np.ndarray) -> tuple[Boxes, Boxes]:
        return self._fixed.boxes(cells)

    def flat(self, verifier: Verifier, cells: np.ndarray) -> np.ndarray:
        everything = np.full(_BATCH, 2**self.problem.action_count - 1, np.uint64)
        batches = np.split(cells, range(_BATCH, len(cells), _BATCH))
        return np.concatenate([verifier.actions(*self.boxes(b), everything[: len(b)]) for b in batches])


def _plain_grid(side: int) -> _Grid:
    """With no goal, no image is cut short, so the graph is that of the map alone."""
    car = published("mountain-car")
    return _Grid(side, build_problem({**car.document, "property": {"avoid": "p > 1"}}, networks=car.networks))


def _warm_grid(side: int) -> _Grid:
    """The grid, once a small one has had the kernels compiled or loaded."""
    small = _Grid(32)
    small.exactly(small.down_the_tree()[1])
    small.flat(NativeVerifier(small.problem), small.cells)
    Graph(small.narrowed()).expand(small.cells)
    return _Grid(side)


def _sample(masks: np.ndarray, count: int) -> np.ndarray:
    """`count` cells from anywhere, then half as many from those with several actions."""
    random, several = np.random.default_rng(0), np.flatnonzero(np.bitwise_count(masks) > 1)
    return np.concatenate(
        [random.choice(len(masks), count, False), random.choice(several, count // 2, False)]
    )


def _count(masks: np.ndarray) -> int:
    return int(np.bitwise_count(masks).sum())
