import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from reach.errors import InputError, MissingExtraError
from reach.networks import read_network, read_networks
from systems.training import mountain_car, train, vertical_cas
from systems.training.values import action_values, grid_points


@pytest.fixture
def fitting():
    pytest.importorskip("jax", reason="the extra 'train' is not installed")
    pytest.importorskip("optax", reason="the extra 'train' is not installed")
    from systems.training import fitting

    return fitting


def hidden_widths(network):
    return [layer.output_size for layer in network.layers if layer.activation == "relu"]


@pytest.mark.parametrize(
    ("error", "expected"),
    [
        ([0, 0, 0], 0),
        ([0.5, 0, 0], 0.25),
        ([0, -0.5, 0], 0.25),
        ([0, 0.5, 0], 0.25 + 10 * 0.75),
        ([-0.5, 0, 0], 0.25 + 2 * 10 * 0.75),
    ],
)
def test_only_errors_that_could_change_the_action_are_surcharged(fitting, error, expected):
    targets = np.array([[3.0, 2.0, 1.0]])
    assert float(fitting.asymmetric_loss(targets + error, targets, 10.0)) == pytest.approx(expected / 3)


def test_a_short_run_learns_and_reports_on_the_file_it_wrote(fitting, tmp_path):
    calls = []
    report = train(
        "mountain-car", tmp_path / "car.nnet", epochs=20, progress=lambda *call: calls.append(call)
    )
    network = read_network(tmp_path / "car.nnet")
    process = mountain_car.process()
    errors = network.evaluate(grid_points(process.axes)) - action_values(process)[0]
    assert hidden_widths(network) == [30] * 5
    assert report.mean_absolute_error == pytest.approx(np.abs(errors).mean())
    assert report.accuracy > 0.85
    assert calls == [(done, 20) for done in range(21)]
    plain = json.loads(json.dumps(report.to_json()))
    assert plain["files"] == [str(tmp_path / "car.nnet")]
    assert (plain["epochs"], plain["paper_accuracy"], plain["alert_share"]) == (20, 0.978, None)


def test_the_seed_alone_decides_the_network(fitting, tmp_path):
    def trained(output, seed):
        return train("mountain-car", output, seed=seed, epochs=1).files[0]

    first = trained(tmp_path / "a.nnet", 5)
    assert trained(tmp_path, 5).read_bytes() == first.read_bytes()
    assert trained(tmp_path / "b.nnet", 6).read_bytes() != first.read_bytes()
    as_onnx = read_network(trained(tmp_path / "c.onnx", 5))
    assert as_onnx.evaluate([0.1, 0.02]) == pytest.approx(read_network(first).evaluate([0.1, 0.02]))


def test_vertical_cas_writes_nine_networks_in_advisory_order(fitting, tmp_path, monkeypatch):
    axes = (np.linspace(-3000, 3000, 5), np.linspace(-40, 40, 3), np.arange(4.0))
    rewards = np.repeat(-vertical_cas.advisory_costs()[:, None], 60, axis=1)
    small = replace(vertical_cas.process(), axes=axes, rewards=rewards)
    monkeypatch.setattr(vertical_cas, "RECIPE", replace(vertical_cas.RECIPE, process=lambda: small))
    report = train("vertical-cas", tmp_path / "new", epochs=1)
    networks = read_networks(tmp_path / "new")
    assert list(report.files) == sorted((tmp_path / "new").iterdir())
    assert [file.stem[2:].upper() for file in report.files] == list(vertical_cas.ADVISORIES)
    assert [hidden_widths(network) for network in networks] == [[20] * 5] * 9
    assert report.alert_share == vertical_cas.alert_share(networks)


def test_an_interrupted_run_leaves_the_earlier_file(fitting, tmp_path):
    def interrupt(done, total):
        if done == total:
            raise KeyboardInterrupt

    (tmp_path / "car.nnet").write_text("earlier")
    with pytest.raises(KeyboardInterrupt):
        train("mountain-car", tmp_path / "car.nnet", epochs=1, progress=interrupt)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("package", ["jax", "optax"])
def test_a_missing_extra_is_named_with_its_remedy(package, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[train\]"'):
        train("vertical-cas", tmp_path / "new")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "output", "options", "message"),
    [
        ("mountain_car", "a.nnet", {}, "Did you mean 'mountain-car'"),
        ("mountain-car", "absent/a.nnet", {}, "folder does not exist"),
        ("mountain-car", "", {}, "path is empty"),
        ("vertical-cas", "absent/new", {}, "folder does not exist"),
        ("vertical-cas", "other.nnet", {}, "not a folder"),
        ("vertical-cas", ".", {}, "holds 'other.nnet'"),
        ("mountain-car", "a.nnet", {"epochs": 0}, "epochs: 0 cannot be used"),
        ("mountain-car", "a.nnet", {"epochs": 1.5}, "whole number"),
        ("mountain-car", "a.nnet", {"seed": -1}, "seed: -1 cannot be used"),
    ],
)
def test_bad_requests_are_refused_before_any_work(name, output, options, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "other.nnet").write_text("earlier")
    with pytest.raises(InputError, match=message):
        train(name, output, progress=lambda *_: pytest.fail("training began"), **options)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


def test_importing_the_package_loads_nothing_heavy(pytestconfig):
    code = "import sys, systems.training; print(*{'jax', 'optax', 'scipy', 'numba'} & set(sys.modules))"
    result = subprocess.run(
        [sys.executable, "-c", code], cwd=pytestconfig.rootpath, capture_output=True, text=True, check=True
    )
    assert result.stdout.split() == []
