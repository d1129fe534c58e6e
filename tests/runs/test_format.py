import builtins
import copy
import os
from dataclasses import fields, replace
from functools import reduce
from operator import getitem
from pathlib import Path

import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reach.checker import check
from reach.errors import InputError, RunFileError
from reach.model.reader import build_problem, with_parameters
from reach.runs.format import decode_run, encode_run, load_run, problem_digest, save_run, seal, unseal
from reach.runs.run import Enclosure, Obstacle, Run, Verdict
from tests.checker.by_hand import grid, linear, problem, proof, refutation, strip, with_entry, witness

PROBLEM = problem(
    {"x": [0, 4]},
    {"x": "x + u * d", "m": "m"},
    linear([[0], [1]], [1, 0]),
    controller={"network": "steer.nnet", "inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 1]}},
    parameters={"w": 0.5},
    discrete={"m": [0, 1]},
    disturbance={"d": [0, "w"]},
    reach="x > 3",
)
LOOP = witness(
    "never",
    [{"x": 2.0, "m": 1}] * 2,
    "loop",
    actions=[{"u": 1}],
    disturbances=[{"d": 0.0}],
    outputs=[1],
    loop_start=0,
    enclosure=Enclosure([[2.0]], [[2.0]], [[0.0]], [[0.0]]),
)
TREES = {(0,): strip(2, 1.5, 1, 3, 0), (1,): -1}
OBSTACLE = Obstacle("network", {"x": (0.5, 1.5)}, 3, 0.25, "Try more cells.")
RUN = Run(
    with_parameters(PROBLEM, {"w": 0.75}),
    grid(TREES),
    Verdict("refuted", "It rests.", 4, 7, True, replace(LOOP, moment=0.5), 1.5, OBSTACLE, 2),
    "marabou",
    {"round": 9},
)
DATA = encode_run(RUN)


def refused(data, because):
    with pytest.raises(RunFileError, match=because) as caught:
        decode_run(data, "car.run")
    assert caught.value.file == "car.run" and caught.value.remedy


def test_a_run_comes_back_whole(tmp_path):
    save_run(RUN, tmp_path / "a.run")
    back = load_run(tmp_path / "a.run")
    assert (back.result, back.verifier, back.counters) == (RUN.result, "marabou", {"round": 9})
    assert back.problem.parameters == {"w": 0.75} and back.problem.next == RUN.problem.next
    assert back.problem.networks[0].digest == RUN.problem.networks[0].digest
    for item in fields(back.grid):
        ours, theirs = getattr(back.grid, item.name), getattr(RUN.grid, item.name)
        assert ours.dtype == theirs.dtype and np.array_equal(ours, theirs) and ours.flags.writeable
    assert encode_run(back) == DATA


def test_the_file_is_one_msgpack_map():
    plain = msgpack.unpackb(DATA)
    assert (plain["format"], plain["version"], plain["run"]["verifier"]) == ("cellreach-run", 1, "marabou")


def test_a_file_cut_anywhere_says_so():
    for size in range(1, len(DATA)):
        refused(DATA[:size], "cut short")


def test_a_change_to_any_byte_is_noticed():
    for at in range(len(DATA)):
        refused(DATA[:at] + bytes([DATA[at] ^ 4]) + DATA[at + 1 :], "damaged|not a saved run|newer|cut short")
    refused(DATA + b"\n", "checksum")


@pytest.mark.parametrize(
    "data", [b"", b"name = 'car'\n", b"\x80\x04\x95pickle", msgpack.packb({"format": "grid"})]
)
def test_a_foreign_file_is_named_as_such(data):
    refused(data, "not a saved run")


def test_a_newer_format_asks_for_an_upgrade():
    refused(msgpack.packb({"format": "cellreach-run", "version": 99, "other": [1]}), "version 99.*Upgrade")


def test_a_missing_file_is_a_run_file_error(tmp_path):
    with pytest.raises(RunFileError, match="no such file"):
        load_run(tmp_path / "absent.run")


def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full(*arguments):
        raise OSError(28, "No space left on device")

    (tmp_path / "a.run").write_bytes(b"earlier")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="cannot be written"):
        RUN.save(tmp_path / "a.run")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"earlier"]


def test_the_network_key_opens_no_file(monkeypatch):
    data, touched = seal(unseal(DATA) | {"networks": []}), []
    with monkeypatch.context() as patch:
        for module, name in ((builtins, "open"), (os, "stat"), (os, "listdir"), (os, "scandir")):
            patch.setattr(module, name, lambda *arguments, **options: touched.append(arguments))
        refused(data, "problem saved in this run")
    assert not touched


@pytest.mark.parametrize(
    ("array", "index", "value"),
    [
        ("child", 0, 5),
        ("child", 2, 0),
        ("child", 1, -2),
        ("roots", 0, 6),
        ("axis", 0, 1),
        ("cut", 0, np.nan),
        ("labels", 1, -2),
        ("modes", 0, 2),
    ],
)
def test_an_index_out_of_range_is_refused(array, index, value):
    refused(encode_run(with_entry(RUN, array, index, value)), f"grid.{array}")


def test_shapes_must_fit():
    refused(encode_run(replace(RUN, grid=replace(RUN.grid, labels=RUN.grid.labels[1:]))), "grid.labels")
    refused(encode_run(refutation(PROBLEM, replace(LOOP, outputs=[]))), "witness")
    refused(encode_run(refutation(PROBLEM, replace(LOOP, outputs=[2]))), "witness.outputs")


def test_the_digest_follows_the_meaning_and_not_the_network_path():
    moved = copy.deepcopy(dict(PROBLEM.document))
    moved["controller"]["network"] = "elsewhere.onnx"
    assert problem_digest(build_problem(moved, networks=PROBLEM.networks)) == problem_digest(PROBLEM)
    moved["property"]["reach"] = "x > 2"
    others = [build_problem(moved, networks=PROBLEM.networks), RUN.problem, PROBLEM]
    assert len(set(map(problem_digest, others))) == 3
    assert problem_digest(decode_run(DATA).problem) == problem_digest(RUN.problem)


SCALARS = st.none() | st.booleans() | st.integers(-3, 3) | st.integers(-(2**63), 2**64 - 1) | st.floats()
PLAIN = st.recursive(
    SCALARS | st.text(max_size=5) | st.binary(max_size=24),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(st.text(max_size=3) | st.binary(max_size=1), inner, max_size=3)
    ),
    max_leaves=5,
)
FINITE = replace(LOOP, kind="finite", outcome="bad", loop_start=None, enclosure=None)
SAMPLES = [DATA, encode_run(proof(PROBLEM, TREES, 2)), encode_run(refutation(PROBLEM, FINITE))]


def places(value):
    for key in value if isinstance(value, dict) else range(len(value)):
        yield value, key
        if isinstance(value[key], dict | list):
            yield from places(value[key])


@settings(max_examples=600)
@given(st.sampled_from(SAMPLES), st.data())
def test_any_content_with_a_good_checksum_is_refused_or_checked(sample, data):
    body = unseal(sample)
    spots = list(places(body))
    holder, key = spots[data.draw(st.integers(0, len(spots) - 1))]
    old = holder[key]
    alike = st.binary(min_size=len(old), max_size=len(old)) if isinstance(old, bytes) else SCALARS
    holder[key] = data.draw(alike | PLAIN)
    try:
        run = decode_run(seal(body), "car.run")
    except RunFileError as error:
        assert error.file == "car.run"
    else:
        assert check(run).reason


@given(PLAIN, st.binary(max_size=60), st.integers(0, 100))
def test_noise_raises_only_our_error(body, noise, keep):
    for data in (seal(body), DATA[:keep] + noise):
        with pytest.raises(RunFileError):
            decode_run(data)


def test_a_file_of_version_1_opens_whole_and_checks():
    """Never make this file again: it stands for those that users keep."""
    run = load_run(Path(__file__).parent / "data" / "thermostat-v1.run")
    assert (run.problem.name, run.verdict, run.cells, run.verifier) == ("thermostat", "proved", 128, "native")
    assert run.problem.parameters == {"coldest": 16, "warmest": 24, "dwell": 2, "delay": 1}
    assert (run.grid.modes.shape, len(run.grid.child), run.witness.steps) == ((4, 2), 252, 100)
    assert run.counters["round"] == 2
    result = check(run)
    assert result.valid, result.reason
    assert result.problem_hash == "f9eabea5500812d2efcf5525989574d9b41ce6193c106b5429efbd8d77664f96"
    assert result.network_hashes == ("a7196f451736c6ae343db2e4f407f5b0524180fbaacd1604f0025813f0be61a1",)


def test_a_run_of_cells_is_written_as_version_1_wrote_it():
    data = (Path(__file__).parent / "data" / "thermostat-v1.run").read_bytes()
    assert encode_run(decode_run(data)) == data


def test_the_grid_is_the_certificate_under_either_name():
    other = grid(TREES)
    for run in (
        Run(PROBLEM, other, RUN.result),
        Run(problem=PROBLEM, grid=other, result=RUN.result),
        replace(RUN, grid=other),
        replace(RUN, certificate=other),
    ):
        assert run.grid is run.certificate is other and other.kind == "cells"
    assert replace(RUN, verifier="native").grid is RUN.grid
    with pytest.raises(TypeError, match="certificate"):
        Run(PROBLEM, result=RUN.result)


@pytest.mark.parametrize(
    ("path", "value", "because"),
    [
        (["verdict"], "true", "verdict: .*one of proved, refuted, unknown"),
        (["cells"], True, "cells: .*a whole number"),
        (["reason"], None, "reason: .*text"),
        (["witness"], [], "witness.*a map"),
        (["witness", "states"], [{"x": "2", "m": 1}] * 2, "witness.states: .*a number"),
        (["witness", "states"], [{b"x": 2, "m": 1}] * 2, "witness.states: .*text"),
        (["witness", "states"], [{"x": 2}] * 2, "witness.states: .*missing"),
        (["witness", "loop_start"], -1, "witness.loop_start"),
        (["witness", "enclosure", "state_lower"], [2.0], "witness.enclosure.state_lower: .*a list"),
        (["obstacle", "region"], {"x": [1, 2, 3]}, "obstacle.region: .*2 entries"),
    ],
)
def test_a_result_of_the_wrong_shape_is_refused_with_its_place(path, value, because):
    body = unseal(DATA)
    reduce(getitem, path[:-1], body["result"])[path[-1]] = value
    refused(seal(body), because)
