"""`python -m benchmarks.peers JOB FOLDER NETWORK`: read FOLDER/work.npz, and write JOB.json and JOB.npy.

Each job returns its figures and its answer. What a peer need do only once is timed apart, as "setup".
"""

from __future__ import annotations

import functools
import json
import math
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.clock import best_of
from benchmarks.peers import car

Work = dict[str, Any]
Outcome = tuple[dict[str, float], np.ndarray]

_MARABOU_ZOOM = 1000
_CROWN_BATCHES = (128, 1024, 8192)
"""It gets whichever is fastest."""


def marabou(work: Work) -> Outcome:
    """Three queries a cell, on the network as Marabou reads it, with every value magnified.

    Unmagnified, a neuron's range on a cell can be under Marabou's tolerance, and it then answers "unsat"
    wrongly. How often is counted as "lost".
    """
    from maraboupy import Marabou

    network, options = (
        Marabou.read_nnet(work["network"]),
        Marabou.createOptions(verbosity=0, timeoutInSeconds=10),
    )
    inputs, outputs = np.ravel(network.inputVars).tolist(), np.ravel(network.outputVars).tolist()
    lower, upper = (
        (work[end] - network.inputMeans[:2]) / network.inputRanges[:2] for end in ("lower", "upper")
    )

    def actions(cell: int, zoom: float = _MARABOU_ZOOM) -> int:
        mask = 0
        for action, output in enumerate(outputs):
            network.clearProperty()
            for variable, low, high in zip(inputs, lower[cell], upper[cell], strict=True):
                network.setLowerBound(variable, zoom * low)
                network.setUpperBound(variable, zoom * high)
            for rival in set(outputs) - {output}:
                network.addInequality([rival, output], [1, -1], 0, isProperty=True)
            mask |= (network.solve(verbose=False, options=options)[0] != "unsat") << action
        return mask

    timed, others = np.split(work["sample"], [work["timed"]])
    plain = np.array([actions(cell, 1) for cell in others], np.uint64)
    lost = np.count_nonzero(work["witnessed"][others] & ~plain)
    for equation in network.equList:
        equation.scalar *= _MARABOU_ZOOM
    seconds, masks = best_of(lambda: [actions(cell) for cell in timed], 1)
    return {"seconds": seconds / len(timed) * len(lower), "lost": int(lost)}, np.array(
        [*masks, *map(actions, others)], np.uint64
    )


def crown(work: Work) -> Outcome:
    """immrax's CROWN on the differences of the scores, as we bound them; compiled, batched and in float64."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import immrax

    *hidden, (last_weights, last_bias) = _layers(work)
    pairs = [(0, 1), (0, 2), (1, 2)]
    signs = np.array([np.eye(3)[a] - np.eye(3)[b] for a, b in pairs])

    def leads(values: Any) -> Any:
        for weights, bias in hidden:
            values = jax.nn.relu(jax.numpy.asarray(weights.T) @ values + bias)
        return jax.numpy.asarray(signs @ last_weights.T) @ values + signs @ last_bias

    @jax.jit
    @jax.vmap
    def actions(lower: Any, upper: Any) -> Any:
        box, beaten = immrax.interval(lower, upper), 0
        bounds = immrax.crown(leads)(box)(box)
        for k, (a, b) in enumerate(pairs):
            beaten |= (bounds.upper[k] < 0) * (1 << a) | (bounds.lower[k] > 0) * (1 << b)
        return 7 & ~beaten

    def batches(count: int, size: int) -> list[tuple[np.ndarray, np.ndarray]]:
        rows = np.arange(-(-count // size) * size).reshape(-1, size) % len(work["lower"])
        return list(zip(work["lower"][rows], work["upper"][rows], strict=True))

    def run(boxes: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
        return np.concatenate([np.asarray(actions(*batch)) for batch in boxes])

    trials = {}
    for size in _CROWN_BATCHES:
        boxes = batches(16_384, size)
        setup, _ = best_of(functools.partial(run, boxes[:1]), 1)
        trials[size] = best_of(functools.partial(run, boxes), 2)[0], setup
    size, count = min(trials, key=trials.__getitem__), len(work["lower"])
    seconds, masks = best_of(functools.partial(run, batches(count, size)), 3)
    return {"seconds": seconds, "setup": trials[size][1]}, masks[:count].astype(np.uint64)


def cmgdb_intervals(work: Work) -> Outcome:
    """CMGDB bounds no network, so it is given our action sets, and interval images under them."""
    side = math.isqrt(len(work["graph_masks"]))

    def places(lower: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(np.rint((lower - car.LOWER) / (car.UPPER - car.LOWER) * side).astype(int).T)

    masks = np.zeros((side, side), np.uint64)
    masks[places(work["graph_lower"])] = work["graph_masks"]
    return _cmgdb(work, lambda b: np.hstack(car.next_boxes(b[:, :2], b[:, 2:], masks[places(b[:, :2])])))


def cmgdb_corners(work: Work) -> Outcome:
    """CMGDB's own box map: the hull of the corners' successors, with the network evaluated in NumPy."""
    import CMGDB

    *hidden, (last_weights, last_bias) = _layers(work)

    def step(points: np.ndarray) -> np.ndarray:
        values = points
        for weights, bias in hidden:
            values = np.maximum(values @ weights + bias, 0)
        return car.next_points(points, (values @ last_weights + last_bias).argmax(axis=1) - 1)

    return _cmgdb(work, lambda boxes: CMGDB.BoxMapBatch(step, boxes))


def rtree(work: Work) -> Outcome:
    from rtree import index

    count = len(work["lower"])
    setup, tree = best_of(lambda: index.Index((np.arange(count), work["lower"], work["upper"])), 1)
    seconds, (cells, degrees) = best_of(lambda: tree.intersection_v(*work["images"]), 3, 1)
    return {"seconds": seconds, "setup": setup}, np.repeat(
        np.arange(count), degrees.astype(int)
    ) * count + cells


def shapely(work: Work) -> Outcome:
    from shapely import STRtree, box

    setup, tree = best_of(lambda: STRtree(box(*work["lower"].T, *work["upper"].T)), 1)
    images = box(*work["images"][0].T, *work["images"][1].T)
    seconds, (rows, cells) = best_of(lambda: tree.query(images), 3)
    return {"seconds": seconds, "setup": setup}, rows * len(images) + cells


def _cmgdb(work: Work, images: Callable[[np.ndarray], np.ndarray]) -> Outcome:
    """One pass that builds the graph is timed. The Morse decomposition, which makes the grid, is not."""
    import CMGDB

    depth = len(work["graph_masks"]).bit_length() - 1
    corners = car.LOWER.tolist(), car.UPPER.tolist()
    model = CMGDB.Model(depth, depth, depth, 2**30, *corners, lambda box: images(np.array([box]))[0].tolist())
    model.set_batch_map(lambda boxes: images(np.asarray(boxes)))

    def decompose() -> Any:
        graph = CMGDB.ComputeMorseGraph(model, batch_chunk_size=4096)[1]
        assert graph.num_vertices() == 2**depth and not graph.has_cache()
        return graph

    def build(graph: Any) -> int:
        graph.build_cache()
        return int(graph.num_cached_edges())

    seconds, edges = best_of(build, 3, setup=decompose)
    return {"seconds": seconds, "edges": edges}, np.empty(0)


def _layers(work: Work) -> list[tuple[np.ndarray, np.ndarray]]:
    return [(work[f"weights{k}"], work[f"bias{k}"]) for k in range(sum(n.startswith("bias") for n in work))]


def main(name: str, folder: str, network: str) -> None:
    if hasattr(os, "sched_setaffinity"):  # JAX has no setting for its number of threads.
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    jobs = {job.__name__: job for job in (marabou, crown, cmgdb_intervals, cmgdb_corners, rtree, shapely)}
    figures, answer = jobs[name](dict(np.load(Path(folder) / "work.npz")) | {"network": network})
    np.save(Path(folder) / f"{name}.npy", answer)
    (Path(folder) / f"{name}.json").write_text(json.dumps(figures))


if __name__ == "__main__":
    main(*sys.argv[1:])
