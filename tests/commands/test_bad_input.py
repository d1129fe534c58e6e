"""Bad input gets exit status 2 and a message that names the cause, and nothing is lost."""

import gzip
import pickle
import sys
from pathlib import Path

import msgpack
import numpy as np
import pytest

import reach
from partition import PartitionError
from reach.runs.format import seal, unseal
from tests.commands.running import NNET, assert_refused
from tests.queries import samples
from tests.queries.samples import THERMOSTAT


def test_a_partition_error_is_bad_input(command, monkeypatch):
    def refuse(*_, **__):
        raise PartitionError("too many nodes")

    monkeypatch.setattr("reach.runs.format.decode_run", refuse)
    assert_refused(command("check spiral.run --json"), "too many nodes")


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("verify", ["PROBLEM", "--help"]),
        ("verfy x", ["verfy"]),
        ("network evl", ["evl"]),
        ("verify spiral.toml --gaps 1", ["--gap"]),
        ("verify mountain-cra", ["'mountain-car'"]),
        ("verify spiral.toml --set ww=1", ["spiral.toml", "Did you mean 'w'"]),
        ("verify spiral.toml --set w", ["--set", "NAME=VALUE"]),
        ("verify spiral.toml --set w=0,25", ["with a point"]),
        ("verify spiral.toml --set w=nan", ["--set w", "finite"]),
        ("verify spiral.toml --set w=open('x')", ["not a number"]),
        ("verify spiral.toml --set w=-1", ["spiral.toml", "disturbance.d"]),
        ("verify spiral.toml --max-cells 0", ["max-cells"]),
        ("verify spiral.toml --max-cells 1.5", ["--max-cells", "whole"]),
        ("verify spiral.toml --time-limit soon", ["--time-limit"]),
        ("verify spiral.toml --gap -1", ["gap"]),
        ("verify spiral.toml --max-memory 500", ["500M"]),
        ("verify spiral.toml --cuts x=0", ["NAME=0.0"]),
        ("verify spiral.toml --cuts x=99999999999", ["--cuts"]),
        ("verify spiral.toml --cuts z=3", ["'z'"]),
        ("verify spiral.toml --cuts x=0,7", ["outside the domain"]),
        ("verify spiral.toml --grid car.run", ["car.run", "same variables"]),
        ("verify spiral.toml --resume", ["--out"]),
        ("verify spiral.toml --checkpoint-every 1", ["--out"]),
        ("verify spiral.toml --out nowhere/new.run", ["nowhere/new.run", "folder"]),
        ("verify spiral.toml --out spiral.toml", ["replace an input"]),
        ("verify spiral.toml --resume-from none.run", ["none.run"]),
        ("verify mountain-car --verifier nativ", ["'native'"]),
        ("verify mountain-car --network none.nnet", ["none.nnet", "no such file"]),
        ("verify vertical-cas --set delay=1 --set min_delay=2", ["delay"]),
        ("verify vertical-cas --set delay=1.5", ["delay", "1.5"]),
        ("verify vertical-cas --set delay=-1", ["delay", "-1"]),
        ("verify vertical-cas --max-modes 10", ["10 modes", "--max-modes"]),
        ("margin climb.toml --parameter tip --range 0 1", ["Did you mean 'top'"]),
        ("margin climb.toml --parameter top --range 2 -1", ["2 to -1", "lower end first"]),
        ("margin climb.toml --parameter top --range 0 1 --tolerance 0", ["tolerance"]),
        ("successors car.run", ["--at", "--cell"]),
        ("successors car.run --at p=7,v=0", ["p = 7", "-1.2 to 0.6"]),
        ("successors car.run --cell 99999999", ["no cell"]),
        ("successors car.run --cell x", ["--cell"]),
        ("successors spiral.toml --cell 1", ["spiral.toml", "not a saved run"]),
        ("overlap car.run --polygon POLYGON((0", ["polygon", "WKT"]),
        ("export car.run --output grid.txt", ["grid.txt", ".csv"]),
        ("export car.run --output grid.csv --step -1", ["step"]),
        ("simulate car.run --witness", ["no witness"]),
        ("simulate spiral.toml --witness", ["not a saved run"]),
        ("simulate car.run --network x", ["own networks"]),
        ("simulate car.run --csv", ["CSV and JSON"]),
        ("simulate car.run --disturbance oposing", ["'opposing'"]),
        ("network eval NNET --at 1,2,3", ["2 inputs"]),
        ("network eval NNET --at 1,", ["--at", "missing"]),
        ("network bounds NNET --lower 1,1 --upper 0,1", ["input 1", "reversed"]),
        ("network convert NNET --output net.pt", [".nnet or .onnx"]),
        ("init", ["NETWORK"]),
        ("train mountain-cra", ["'mountain-car'"]),
        ("plot polcy car.run -o map.png", ["'policy'"]),
        ("plot policy car.run -o map.png --window p=1", ["LOW:HIGH"]),
        ("serve --port 70000", ["--port"]),
        ("serve --jobs 0", ["jobs"]),
    ],
)
def test_bad_usage_is_refused_and_changes_no_file(command, line, words):
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert_refused(
        command("", *(NNET if word == "NNET" else word for word in line.split()), "--json"), *words
    )
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("avoid =", "aviod =", ["Did you mean 'avoid'"]),
        ('= "temperature + leak', '= "temprature + leak', ["next.temperature", "Did you mean 'temperature'"]),
        ("[10, 30]", "[30, 10]", ["state.temperature"]),
        ("[19, 21]", "[19, 31]", ["initial.temperature"]),
        ("1.5 * valve", "__import__('os').getcwd()", ["next.temperature"]),
        ("1.5 * valve", "1,5 * valve", ["point"]),
        ("leak[door]", "leak[door + 1]", ["leak"]),
        ("setting = [0, 1]", "setting = [0, 1, 2]", ["3", "2"]),
        ("[choice]", "[choice", ["line 24"]),
        pytest.param("1.5 * valve", "-" * 200 + "valve", ["nested"], id="deep"),
    ],
)
def test_a_bad_problem_file_is_refused_by_file_and_key(command, old, new, words):
    Path("bad.toml").write_text(Path(THERMOSTAT).read_text().replace(old, new))
    assert_refused(command("verify bad.toml --json --network", NNET), "bad.toml", *words)


def unsupported_onnx(_):
    from onnx import TensorProto, helper

    x, y = (helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 2]) for name in "xy")
    return helper.make_model(
        helper.make_graph([helper.make_node("NonZero", ["x"], ["y"])], "g", [x], [y])
    ).SerializeToString()


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: b"\n".join(data.splitlines()[:-2]), ["line"]),
        (lambda data: b"\n".join([*data.splitlines()[:-1], b"nan,"]), ["NaN", "line"]),
        (lambda _: b"<!DOCTYPE html><html></html>", ["web page"]),
        (lambda _: b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", ["LFS"]),
        (lambda _: pickle.dumps({"weights": [1.0]}), ["pickle", "export"]),
        (lambda _: gzip.compress(b"0," * 2**25 + b"0", 1), ["64 MiB"]),
        (unsupported_onnx, ["NonZero"]),
    ],
)
def test_a_bad_network_is_refused_by_file_and_cause(command, spoil, words):
    Path("bad.nnet").write_bytes(spoil(Path(NNET).read_bytes()))
    assert_refused(command("verify --network bad.nnet --json", THERMOSTAT), "bad.nnet", *words)


def test_networks_that_do_not_fit_the_problem(command):
    assert_refused(command("verify mountain-car --json --network", NNET), "thermostat.nnet", "2 outputs")
    Path("eight").mkdir()
    for number, network in enumerate(samples.problem("cas").networks[:8]):
        reach.write_nnet(network, f"eight/{number}.nnet")
    assert_refused(command("verify vertical-cas --network eight --json"), "8", "9")


def overlapping(data):
    body = unseal(data)
    body["grid"]["cut"]["data"] = np.full(body["grid"]["cut"]["shape"], 99.0).tobytes()
    return seal(body)


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:-9] + bytes(9), "checksum"),
        (
            lambda data: data.replace(
                msgpack.packb("version") + b"\x01", msgpack.packb("version") + b"\x09", 1
            ),
            "newer",
        ),
        (lambda _: b"", "empty"),
        (overlapping, "does not fit"),
    ],
)
def test_a_damaged_run_is_refused(command, spoil, words):
    Path("bad.run").write_bytes(spoil(Path("spiral.run").read_bytes()))
    assert_refused(command("export bad.run --output grid.csv --json"), "bad.run", words)


@pytest.mark.parametrize(
    ("line", "module", "extra"),
    [
        ("verify mountain-car --verifier marabou", "maraboupy", "marabou"),
        ("train mountain-car", "jax", "train"),
        ("verify spiral.toml --scheduler tcp://127.0.0.1:0", "distributed", "dask"),
        ("check spiral.run --scheduler tcp://127.0.0.1:0", "distributed", "dask"),
    ],
)
def test_a_missing_extra_names_the_install_command(command, monkeypatch, line, module, extra):
    for name in (module, *(name for name in sys.modules if name.startswith(f"{module}."))):
        monkeypatch.setitem(sys.modules, name, None)
    assert_refused(command(line + " --json"), f'pip install ".[{extra}]"')


def test_a_failed_save_keeps_the_earlier_run_and_still_tells_the_verdict(command, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = Path("car.run").read_bytes()
    monkeypatch.setattr("os.fsync", full)
    result = command("verify climb.toml --out car.run --json")
    assert_refused(result, "car.run", "no space")
    assert "Proved." in result.err and Path("car.run").read_bytes() == before
