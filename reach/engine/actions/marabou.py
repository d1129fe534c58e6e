"""Action sets from Marabou: for each box and action, is there a point at which that action scores best?

Marabou computes in plain floating point, and takes numbers within 1e-5 of each other as equal. So it is sound
only to its own tolerances. The queries leave a margin for those, which is no proof that they suffice: a run's
verdict is certain once `check` has accepted it.
"""

import contextlib
import importlib.util
import queue
import subprocess
import sys
import weakref
from pathlib import Path
from typing import Any, NamedTuple

import msgpack
import numpy as np

from partition.arrays import Floats, Masks
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS, Boxes, BoxFunction
from reach.errors import InputError, MissingExtraError, NetworkError
from reach.model.problem import Problem
from reach.model.simulator import Simulator, state_names
from reach.networks.network import Layer, Network

_TYPICAL_LEAD = 100.0
"""Scores are scaled so that one typically differs from another by this much."""
_MARGIN = 1e-3
"""An action is dropped only if it always trails by this much, scaled: 100 times Marabou's tolerance."""
_QUERIES_PER_PROCESS = 2000
"""Marabou does not free all that a query takes."""
_SAMPLES = 16


class ReluNetwork(NamedTuple):
    """Affine maps with a ReLU after each but the last. A map's last column is its constant."""

    maps: list[Floats]

    def __call__(self, points: Floats) -> Floats:
        for index, rows in enumerate(self.maps):
            points = (np.maximum(points, 0) if index else points) @ rows[:, :-1].T + rows[:, -1]
        return points


class MarabouVerifier:
    """Keeps an action unless Marabou answers "unsat": a timeout, an error or a crash drops nothing.

    Each calling thread gets a process of its own. `seconds` limits one query.
    """

    sound = True
    largest_piece = 16
    """A box takes milliseconds, and limits are looked at only between pieces."""

    def __init__(self, problem: Problem, seconds: int = 10) -> None:
        if importlib.util.find_spec("maraboupy") is None:
            raise MissingExtraError.named("marabou", "the verifier 'marabou'")
        controller = problem.controller
        assert controller is not None and controller.choose is not None
        wired = [*controller.inputs, *controller.costs]
        continuous = [variable.name for variable in problem.state]
        self._wiring = BoxFunction([*wired, controller.select], state_names(problem), continuous, len(wired))
        scale = _TYPICAL_LEAD / _typical_lead(problem)
        self._factor = scale if controller.choose == "argmax" else -scale
        self._networks = [as_relu_network(network, self._factor) for network in controller.networks]
        self._tolerance = scale * np.array(controller.tolerance, np.float64)
        self._input_tolerance = np.array(controller.input_tolerance, np.float64)
        self._inputs, self._seconds = len(controller.inputs), seconds
        self._solvers = _Solvers()

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        lower, upper, forms = self._wiring(boxes, modes)
        which, masks = lower[:, -1], candidates.astype(np.uint64)
        defined = np.isfinite(forms).all(axis=(1, 2)) & ~np.isnan(lower).any(axis=1)
        defined &= (which == upper[:, -1]) & np.isin(which, np.arange(len(self._networks)))
        with np.errstate(all="ignore"):
            for box in np.flatnonzero(defined):
                # Some action is always taken, so an empty set shows that Marabou has erred.
                masks[box] = self._narrow(int(which[box]), forms[box], int(masks[box])) or masks[box]
        return masks

    def _narrow(self, index: int, forms: Floats, mask: int) -> int:
        radii, first, scores = self._encode(self._networks[index], forms)
        if not all(np.isfinite(part).all() for part in (radii, first, scores)):
            return mask
        middle = self._networks[index].maps[1:-1]
        points = radii * np.random.default_rng(0).uniform(-1.5, 1.5, (_SAMPLES, len(radii))).clip(-1, 1)
        hidden = np.maximum(ReluNetwork([first, *middle])(points), 0)
        sampled = np.hstack([hidden, points, np.ones((_SAMPLES, 1))])
        for action in [action for action in range(len(scores)) if mask >> action & 1]:
            leads = scores[action] - scores
            leads[:, -1] += self._tolerance[action] + self._tolerance + _MARGIN
            leads = np.delete(leads, action, axis=0)
            if not (sampled @ leads.T < 0).any(axis=1).all():
                continue  # It is best at a sampled point, so there is nothing to ask.
            question = {"radii": radii.tolist(), "first": first.tolist(), "leads": leads.tolist()}
            if self._solvers.ask(index, middle, question | {"seconds": self._seconds}) == "unsat":
                mask &= ~(1 << action)
        return mask

    def _encode(self, network: ReluNetwork, forms: Floats) -> tuple[Floats, Floats, Floats]:
        """For one box: the radius of each symbol, the first layer as a map of the symbols, and the scores as
        a map of the last ReLUs and the symbols."""
        inputs, costs = self._over_symbols(forms)
        first, last = _compose(network.maps[0], inputs), network.maps[-1]
        if len(network.maps) == 1:  # With no ReLU, the scores read the symbols alone.
            first, last, costs = first[:0], np.zeros((len(costs), 1)), costs + first
        # A symbol's size goes into its radius, so that no weight is lost as too small. A thin one is widened.
        sizes = np.linalg.norm(np.vstack([first[:, :-1], costs[:, :-1]]), axis=0)
        used = np.flatnonzero(sizes) if sizes.any() else np.arange(1)
        radii, sizes = np.maximum(sizes[used], _MARGIN), np.where(sizes[used] == 0, 1.0, sizes[used])
        weights = first[:, used] / sizes
        # A ReLU that is far below zero is off either way, and a vast constant would upset the solver.
        constants = np.maximum(first[:, -1], -2 * (np.abs(weights) @ radii) - 1)
        scores = np.column_stack([last[:, :-1], costs[:, used] / sizes, last[:, -1] + costs[:, -1]])
        return radii, np.column_stack([weights, constants]), scores

    def _over_symbols(self, forms: Floats) -> tuple[Floats, Floats]:
        """The inputs and the scaled costs as affine maps of symbols in [-1, 1]. Each error is a symbol."""
        errors = forms[:, FORM_ERROR].copy()
        errors[: self._inputs] += self._input_tolerance
        rows = np.column_stack([forms[:, FORM_SYMBOLS:], np.diag(errors), forms[:, FORM_CENTRE]])
        inputs, costs = rows[: self._inputs], rows[self._inputs :] * self._factor
        return inputs, costs if len(costs) else np.zeros((len(self._tolerance), rows.shape[1]))


def as_relu_network(network: Network, factor: float = 1.0) -> ReluNetwork:
    """The network times a factor, from ReLUs alone.

    Each ReLU is scaled so that its outgoing weights have length 1. Marabou's tolerances are absolute, and
    this gives them about the same small effect on the scores in every layer, whatever the user's units.
    """
    maps, pending = [], np.eye(network.input_size, network.input_size + 1)
    for number, layer in enumerate(network.layers, 1):
        divisor = 1.0 if layer.divisor is None else layer.divisor[:, None]
        pending = _compose(np.column_stack([layer.weights, layer.bias]) / divisor, pending)
        if layer.activation != "linear":
            into, out = _as_relus(layer, network.name, number)
            maps.append(_compose(into, pending))
            pending = out
    maps.append(pending * factor)
    for before, after in zip(maps[-2::-1], maps[:0:-1], strict=True):
        lengths = np.linalg.norm(after[:, :-1], axis=0)
        lengths[lengths == 0] = 1.0
        after[:, :-1] /= lengths
        before *= lengths[:, None]
    return ReluNetwork(maps)


def _as_relus(layer: Layer, name: str, number: int) -> tuple[Floats, Floats]:
    """Two affine maps with which the activation is out(relu(into(x)))."""
    width = layer.output_size
    identity = np.eye(width, width + 1)
    if layer.activation == "relu":
        return identity, identity
    if layer.activation not in ("leaky_relu", "clip") or layer.parameters is None:
        raise NetworkError(
            f"the verifier 'marabou' cannot encode the activation '{layer.activation}'",
            name or None,
            f"layer {number}",
            "Use --verifier native, which bounds every activation.",
        )
    terms = []  # Each is weight * relu(sign * (x - knee)), for one neuron.
    for neuron, (low, high) in enumerate(layer.parameters.T):
        if layer.activation == "leaky_relu":
            parts = [(1, 1, 0), (-low, -1, 0)]
        else:  # x and what lies past each end: counting from an end that is far away would lose x's digits.
            parts = [(1, 1, 0), (-1, -1, 0), (1, -1, low), (-1, 1, high)]
        terms += [(neuron, *part) for part in parts if np.isfinite(part[2])]
    into, out = np.zeros((len(terms), width + 1)), np.zeros((width, len(terms) + 1))
    for relu, (neuron, weight, sign, knee) in enumerate(terms):
        into[relu, neuron], into[relu, -1], out[neuron, relu] = sign, -sign * knee, weight
    return into, out


def _compose(outer: Floats, inner: Floats) -> Floats:
    rows = outer[:, :-1] @ inner
    rows[:, -1] += outer[:, -1]
    return rows


def _typical_lead(problem: Problem) -> float:
    """The median distance between the highest and the lowest score, over the domain."""
    random = np.random.default_rng(0)
    continuous = [random.uniform(v.lower, v.upper, 256) for v in problem.state]
    discrete = [random.integers(v.lower, v.upper + 1, 256) for v in problem.discrete]
    with np.errstate(all="ignore"):
        leads = np.ptp(Simulator(problem).scores(np.column_stack([*continuous, *discrete])), axis=1)
    leads = leads[np.isfinite(leads) & (leads > 0)]
    return float(np.median(leads)) if len(leads) else 1.0


class _Solver:
    """One process of marabou_solver.py. It ends with this object."""

    def __init__(self) -> None:
        command = [sys.executable, "-P", str(Path(__file__).with_name("marabou_solver.py"))]
        pipe = subprocess.PIPE
        # In a session of its own, so that Ctrl-C stops the run and not a query.
        self.process = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=subprocess.DEVNULL, start_new_session=True
        )
        weakref.finalize(self, _end, self.process)
        self.networks: set[int] = set()
        self.queries = 0
        if self._answer() != "ready":
            raise InputError(
                "Marabou is installed, but does not start",
                remedy='To see why, run: python -c "from maraboupy import MarabouCore"',
            )

    def ask(self, network: int, layers: list[Floats], question: dict[str, Any]) -> str:
        """Marabou's answer, or "" if the process has died."""
        assert self.process.stdin is not None
        new = None if network in self.networks else [rows.tolist() for rows in layers]
        self.networks.add(network)
        self.queries += 1
        try:
            self.process.stdin.write(msgpack.packb(question | {"network": network, "layers": new}))
            self.process.stdin.flush()
        except OSError:
            return ""
        return self._answer()

    def _answer(self) -> str:
        assert self.process.stdout is not None
        return self.process.stdout.readline().decode().strip()


class _Solvers(queue.SimpleQueue[_Solver]):
    """The processes that are not busy. A pickled copy starts with none."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Solvers, ()

    def ask(self, network: int, layers: list[Floats], question: dict[str, Any]) -> str:
        try:
            solver = self.get_nowait()
        except queue.Empty:
            solver = _Solver()
        answer = solver.ask(network, layers, question)
        if answer in ("sat", "unsat") and solver.queries < _QUERIES_PER_PROCESS:
            self.put(solver)
        return answer


def _end(process: subprocess.Popen[bytes]) -> None:
    process.kill()
    with contextlib.suppress(OSError), process:  # Leaving the block closes the pipes and reaps the process.
        pass
