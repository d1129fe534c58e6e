"""Measurements that run on this checkout or on the released one, whichever PYTHONPATH names.

`python -P benchmarks/either.py FUNCTION ARGUMENTS` prints the result as JSON. It uses the released API alone.
"""

from __future__ import annotations

import functools
import hashlib
import importlib
import json
import pkgutil
import sys
import time
import timeit
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import reach
import systems

_NETWORKS = Path(__file__).resolve().parents[2] / "shared" / "networks"
_CAR = _NETWORKS / "mountain-car" / "MountainCar.nnet"
_DQN = _NETWORKS / "gym-mountain-car" / "dqn_mountaincar.onnx"


def _car(w: float = 0.0) -> Any:
    return systems.load("mountain-car", network=_CAR, parameters={"w": w})


def imports() -> None:
    """Have Python compile the libraries to bytecode, as pip does when it installs them."""
    import numba

    import cli  # noqa: F401

    numba.njit(lambda x: x.sum())(np.zeros(1))


def first_proof(imported: bool) -> dict[str, Any]:
    """`verify` imports what it needs as it goes, unless that is `imported` beforehand."""
    problem, verify = _car(), reach.verify
    if imported:
        importlib.import_module("numpy.ma")  # Numba asks for it at a kernel's first call.
        for module in pkgutil.walk_packages(reach.engine.__path__, "reach.engine."):
            if "marabou" not in module.name:
                importlib.import_module(module.name)
    started = time.perf_counter()
    run = verify(problem, threads=2)
    return {"seconds": time.perf_counter() - started, "steps": run.steps}


def save_run(path: str, w: float, cells: int) -> int:
    run = reach.verify(_car(w), gap=0, max_cells=cells)
    run.save(path)
    return int(run.cells)


def plot(path: str) -> dict[str, Any]:
    """From a run that is read to the PNG file. The digest is of the pixels of every panel's set."""
    from matplotlib.axes import Axes

    from reach.views.plots import figures, plot  # noqa: F401

    run = reach.load_run(path)
    with mock.patch.object(Axes, "imshow", autospec=True, side_effect=Axes.imshow) as shown:
        started = time.perf_counter()
        plot("reachable", run, f"{path}.png")
        seconds = time.perf_counter() - started
    pictures = [call.args[1].tobytes() + repr(call.kwargs["extent"]).encode() for call in shown.mock_calls]
    return {
        "seconds": seconds,
        "panels": len(pictures),
        "digest": hashlib.sha256(b"".join(pictures)).hexdigest(),
    }


def chains(repeats: int) -> dict[str, float]:
    """The least CPU time of each piece of work, on one thread."""
    network, points = reach.read_network(_CAR), np.random.default_rng(0).uniform(-0.07, 0.07, (50_000, 2))
    proving = functools.partial(reach.verify, threads=1)
    work: dict[str, Callable[[], Any]] = {
        "read the car's .nnet file": lambda: reach.read_network(_CAR),
        "read the DQN's ONNX file": lambda: reach.read_network(_DQN),
        "evaluate the car's network at 50,000 points": lambda: network.evaluate(points),
        "simulate 1,000 trajectories of the car": functools.partial(reach.simulate, _car(), 1000),
        "prove the car at w = 0": functools.partial(proving, _car()),
        "prove VerticalCAS": functools.partial(
            proving, systems.load("vertical-cas", network=_NETWORKS / "vertical-cas")
        ),
    }
    times = {}
    for what, call in work.items():
        call()
        times[what] = min(timeit.repeat(call, timer=time.process_time, repeat=repeats, number=1))
    return times


if __name__ == "__main__":
    print(json.dumps(globals()[sys.argv[1]](**json.loads(sys.argv[2]))))
