"""What the fuzzer feeds, and with what. A reader may raise a `reach.errors` type, and nothing else."""

import base64
import json
import math
import os
import random
import resource
import signal
import tomllib
from functools import partial
from pathlib import Path

import msgpack
import numpy as np

from reach.errors import InputError, NetworkError
from reach.model.reader import build_problem, parse_problem, problem_warnings
from reach.networks import Network, parse_network, read_network
from reach.networks.agents.statistics import parse_statistics
from reach.networks.formats import Format
from reach.networks.isolated import parse_here
from reach.runs.format import decode_run, encode_run, seal, unseal
from tests.networks import saved_agents, saved_models
from tests.networks.random_graphs import Graph

ROOT = Path(__file__).parents[2]
THERMOSTAT = ROOT / "examples" / "thermostat.toml"
NETWORK = ROOT / "examples" / "thermostat.nnet"

# Each has the thermostat's network or none, so that a mutation gets past the wiring.
_PROBLEMS = [
    """
    parameters = { w = 0.1 }
    state = { x = [-1, 1], psi = { range = ["-pi", "pi"], periodic = true } }
    disturbance = { d = ["-w", "w"] }
    controller = { inputs = ["x", "sin(psi)"], outputs = ["u", "r"], tolerance = 1e-6 }
    time = { period = 0.05, substeps = 2 }
    derivative = { x = "clip(u, -1, 1) + d - x ** 3", psi = "tanh(r) / (2 + abs(x))" }
    initial = { x = [0, "w"], psi = 0 }
    property = { avoid = "not -0.9 < x < 0.9", during = [0.1, 0.5] }
    """,
    """
    state = { x = { range = [0, 4], unit = "m", also = { unit = "cm", factor = 100 } } }
    discrete = { k = [0, 2] }
    tables = { gain = [[1, 2], [3, "1 / 4"], [5, 6]] }
    let = { root = "sqrt(x) if x > 0 else exp(log(2))" }
    controller = { inputs = ["x", "k"], choose = "argmin", actions = { u = [0, 1] }, costs = "u * k" }
    rule = [{ when = "k == 2 and u == 1", then = { u = 0 } }]
    next = { x = "root * gain[k][u] / 6", k = "min(k + 1, 2)" }
    initial = { k = { values = [0, 2] } }
    property = { reach = "x < 0.1 or x >= 3", within = 5, by_time = true, end = "k > 2" }
    """,
]
_ODD_VALUES = [
    *(None, True, "", "x", "\0", b"", b"\xff" * 8, [], [[]], [0, 0], [1, 0], {}, {"": 0}, {b"x": 0}),
    *(0, 1, -1, 2, 64, 2**31, 2**63 - 1, 2**64 - 1, -(2**63)),
    *(0.5, -0.0, 5e-324, 1e308, -1e308, math.inf, math.nan),
]
_NETWORK = read_network(NETWORK)
_SMALL_AGENT = saved_agents.agent(
    {"policy.pth": saved_agents.state_dict({"action_net.weight": [[1, 2]] * 3})}
)


def _read_nnet(data):
    return parse_network(data, "fuzz.nnet")


def _read_unnamed(data):
    """With activations, if the file turns out to need them."""
    try:
        return parse_network(data, "fuzz")
    except NetworkError:
        return parse_network(data, "fuzz", activations="relu,linear")


def _members(data):
    """After a zero byte, a zip's members as msgpack: their checksums would stop every mutation."""
    tree = _unpacked(data[1:])
    if not (isinstance(tree, dict) and all(isinstance(name, str) and name for name in tree)):
        raise NetworkError("no members")
    return tree


def _json(tree):
    """Bytes in it are pickles."""
    try:
        return json.dumps(tree, default=lambda value: base64.b64encode(value).decode())
    except TypeError:
        raise NetworkError("no JSON") from None


def _read_zip(data):
    if data.startswith(b"\0"):
        members = _members(data).items()
        data = saved_agents.zipped({name: x if isinstance(x, bytes) else _json(x) for name, x in members})
    return _read_unnamed(data)


def _read_statistics(data):
    return parse_network(_SMALL_AGENT, "fuzz", vecnormalize=parse_statistics(data) or False)


def _read_keras(data):
    model = json.loads(_json(_members(data)))
    return parse_here(Format.KERAS, saved_models.keras(model), None, None)


def _crashes(call):
    if child := os.fork():
        return os.waitpid(child, 0)[1] != 0
    try:
        for number in (signal.SIGSEGV, signal.SIGBUS, signal.SIGABRT, signal.SIGFPE, signal.SIGALRM):
            signal.signal(number, signal.SIG_DFL)  # The fuzzer would report them.
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        signal.alarm(5)
        call()
    finally:
        os._exit(0)


def _read_matlab(data):
    """In this process, where the fuzzer sees its branches. After a zero byte, the variables as msgpack."""
    if not data.startswith(b"\0"):
        read = partial(parse_here, Format.MATLAB, data, None, None if b"act" in data else "relu,linear")
        if _crashes(read):
            raise NetworkError("it crashes SciPy or HDF5, which is why they have a process of their own")
        return read()
    try:
        given = {key: [np.array(cell) for cell in cells] for key, cells in _members(data).items()}
        data = saved_models.matlab(**{key: saved_models.cells(cells) for key, cells in given.items()})
    except Exception:  # SciPy cannot write it.
        raise NetworkError("no variables") from None
    network = parse_here(Format.MATLAB, data, None, None)
    for layer, weights in zip(network.layers, given.get("W", saved_models.WEIGHTS), strict=False):
        assert (layer.weights == weights).all()
    return network


def _confirm_network(network):
    assert Network.from_plain(network.to_plain()).digest == network.digest


def _read_problem(data):
    """A problem file, or after a zero byte the same tables as msgpack, which mutates by value."""
    network = _NETWORK if b"controller" in data else None
    if data.startswith(b"\0"):
        return build_problem(_unpacked(data[1:]), networks=network)
    return parse_problem(data, networks=network)


def _confirm_problem(problem):
    problem_warnings(problem)
    assert build_problem(problem.document, networks=problem.networks).claim == problem.claim


def _read_run(data):
    """A run's body is sealed again, since a wrong checksum would stop every mutation at the header."""
    return decode_run(seal(_unpacked(data[1:])) if data.startswith(b"\0") else data)


def _confirm_run(run):
    saved = encode_run(run)
    assert encode_run(decode_run(saved)) == saved


TARGETS = {
    "nnet": (_read_nnet, _confirm_network),
    **dict.fromkeys(("text", "onnx"), (_read_unnamed, _confirm_network)),
    "matlab": (_read_matlab, _confirm_network),
    **dict.fromkeys(("agent", "torch"), (_read_zip, _confirm_network)),
    "statistics": (_read_statistics, _confirm_network),
    "keras": (_read_keras, _confirm_network),
    "problem": (_read_problem, _confirm_problem),
    "run": (_read_run, _confirm_run),
}


def feed(target, data):
    """Whether the reader accepts the data. What it accepts must survive being saved and read again."""
    read, confirm = TARGETS[target]
    try:
        loaded = read(data)
    except InputError:
        return False
    confirm(loaded)
    return True


def _agent_seeds():
    members = saved_agents.unzipped(_SMALL_AGENT)
    wanted = ("policy_class", "policy_kwargs", "observation_space", "action_space", "use_sde")
    data = {key: value for key, value in json.loads(members["data"]).items() if key in wanted}
    for key, value in data.items():
        if isinstance(value, dict) and ":serialized:" in value:
            data[key] = {":serialized:": base64.b64decode(value[":serialized:"])}
    return [_packed({**members, "data": data}), saved_agents.zipped({**members, "data": _json(data)})]


def _torch_seeds():
    zipped = saved_agents.state_dict(saved_models.TENSORS)
    return [zipped, _packed(saved_agents.unzipped(zipped)), saved_agents.safetensors(saved_models.TENSORS)]


def _matlab_seeds():
    from scipy.sparse import csc_matrix

    cells, names = saved_models.cells, ["relu", "tanh"]
    plain = {"W": [x.tolist() for x in saved_models.WEIGHTS], "b": [x.tolist() for x in saved_models.BIASES]}
    return [
        saved_models.matlab(act_fcns=cells(names)),
        saved_models.matlab(act=np.array(names), W=cells([csc_matrix(x) for x in saved_models.WEIGHTS])),
        saved_models.matlab_73(),
        _packed({**plain, "act": names}),
    ]


def _keras_seeds():
    layer = saved_models.layer
    more = [layer("Multiply", "c", "a", "b"), layer("Concatenate", "d", "c", "x", axis=-1)]
    more += [layer("LayerNormalization", "e", "d", epsilon=1e-3, scale=False, center=False)]
    more += [layer("ReLU", "f", "e", max_value=6), layer("Rescaling", "g", "f", scale=2, offset=1)]
    return [_packed(saved_models.description(*more, layer("Softmax", "h", "g")))]


_NETWORK_SEEDS = {
    "text": lambda: [saved_models.SHERLOCK.encode(), saved_models.POLAR.encode()],
    "onnx": lambda: (
        [Graph(seed).model().SerializeToString() for seed in range(40)]
        + [path.read_bytes() for path in sorted((ROOT / "tests/cases/networks").glob("*.onnx"))]
    ),
    "matlab": _matlab_seeds,
    "statistics": lambda: [saved_agents.STATISTICS.read_bytes()],
    "agent": _agent_seeds,
    "torch": _torch_seeds,
    "keras": _keras_seeds,
}


def seeds(target):
    if target in _NETWORK_SEEDS:
        return _NETWORK_SEEDS[target]()
    if target == "nnet":
        return [NETWORK.read_bytes(), NETWORK.read_text("utf-8").encode("utf-16")]
    if target == "problem":
        texts = [THERMOSTAT.read_text("utf-8"), *_PROBLEMS]
        return [text.encode() for text in texts] + [_packed(tomllib.loads(text)) for text in texts]
    files = [path.read_bytes() for path in sorted((ROOT / "tests" / "runs" / "data").glob("*.run"))]
    return files + [_packed(body) for file in files for body in _with_each_result(unseal(file))]


def _with_each_result(body):
    """The fixture's own verdict, and the records that a proof lacks."""
    state, boxes = {"temperature": 20.0, "heater": 0, "age": 2, "setting_1": 0}, [[20.0], [20.0]]
    witness = {
        **{"kind": "loop", "outcome": "bad", "loop_start": 0, "moment": 0.5, "outputs": [0]},
        **{"states": [state, state], "actions": [{"setting": 0}], "disturbances": [{"outside": 1.0}]},
        "enclosure": {f"{a}_{b}": boxes for a in ("state", "disturbance") for b in ("lower", "upper")},
    }
    obstacle = {"cause": "limits", "region": {"x": [0, 1]}, "cells": 1, "proved_share": 0.5, "advice": ""}
    for change in ({}, {"verdict": "refuted", "witness": witness}, {"obstacle": obstacle}):
        yield {**body, "result": {**body["result"], **change}}


def mutate(data, size, seed, mutate_bytes):
    """Changes bytes, or one value of packed tables, whose lengths a change of bytes would mostly break."""
    tree = _unpacked(data[1:]) if data.startswith(b"\0") else None
    places = list(_places(tree))
    if not places:
        return mutate_bytes(data, size)
    chance = random.Random(seed)
    (parent, key), (other, other_key) = chance.choice(places), chance.choice(places)
    value, borrowed = parent[key], _unpacked(msgpack.packb(other[other_key]))
    way = chance.randrange(8)
    if way == 0:
        del parent[key]
    elif way == 1:
        parent[key] = borrowed
    elif way == 2 and isinstance(parent, list):
        parent.append(borrowed)
    elif way == 2:
        parent[str(other_key)] = borrowed
    elif way > 3 and isinstance(value, str):
        parent[key] = mutate_bytes(value.encode(), len(value.encode()) + 32).decode(errors="replace")
    elif way > 3 and isinstance(value, bytes) and value:
        parent[key] = mutate_bytes(value, len(value)).ljust(len(value), b"\0")
    else:
        parent[key] = chance.choice(_ODD_VALUES)
    return _packed(tree)[:size]


def _places(tree, depth=20):
    if depth and isinstance(tree, dict | list):
        for key in tree if isinstance(tree, dict) else range(len(tree)):
            yield tree, key
            yield from _places(tree[key], depth - 1)


def _packed(tree):
    return b"\0" + msgpack.packb(tree)


def _unpacked(data):
    try:
        tree = msgpack.unpackb(data)
        msgpack.packb([tree])  # The packer nests less deeply than the unpacker.
    except (ValueError, msgpack.UnpackException):
        return None
    return tree
