import gzip
import json

import numpy as np
import pytest

from reach.networks import parse_network, read_network, read_networks, write_nnet, write_onnx


def test_every_published_file_gives_its_expected_outputs_and_survives_writing(shared, tmp_path):
    entries = json.loads((shared / "networks/expected.json").read_text())
    assert len(entries) >= 19
    for entry in entries:
        network = read_network(shared / "networks" / entry["file"])
        tolerance = 1e-4 if "float32" in entry["by"] else 1e-9
        for case in entry["cases"]:
            wanted = pytest.approx(case["output"], rel=tolerance, abs=tolerance)
            assert network.evaluate(case["input"]).tolist() == wanted, entry["file"]
        for write in [write_onnx, write_nnet] if entry["file"].endswith(".nnet") else [write_onnx]:
            write(network, tmp_path / "copy")
            assert read_network(tmp_path / "copy").digest == network.digest, entry["file"]


def test_published_onnx_agrees_with_onnxruntime(shared):
    runtime = pytest.importorskip("onnxruntime")
    runtime.set_default_logger_severity(3)
    # onnxruntime refuses the ACC controller, whose Gemm has an input of rank 4.
    paths = [path for path in sorted(shared.glob("networks/*/*.onnx*")) if not path.name.startswith("acc")]
    assert len(paths) >= 7
    for path in paths:
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        session, network = runtime.InferenceSession(data), parse_network(data, path.name)
        source = session.get_inputs()[0]
        shape = [size if isinstance(size, int) else 1 for size in source.shape]
        for point in np.random.default_rng(0).normal(size=(50, *shape)).astype(np.float32):
            wanted = session.run(None, {source.name: point})[0].ravel()
            assert network.evaluate(point.ravel()) == pytest.approx(wanted, rel=1e-4, abs=1e-4), path


def test_a_published_folder(shared):
    networks = read_networks(shared / "networks/horizontal-cas")
    assert len({network.digest for network in networks}) == 40
    assert [network.name for network in networks] == sorted(network.name for network in networks)


def test_every_published_agent_gives_its_expected_outputs(shared):
    entries = json.loads((shared / "agents/expected.json").read_text())
    assert len(entries) == 15
    for folder, entry in entries.items():
        [path] = (shared / "agents" / folder).glob("*.zip")
        network = read_network(path)
        assert not network.notes, folder
        wanted = pytest.approx(np.array(entry["outputs"]), rel=1e-9, abs=1e-9)
        assert network.evaluate(entry["observations"]) == wanted, folder


def test_published_matlab_keras_and_text_files_give_their_expected_outputs(shared):
    pytest.importorskip("h5py", reason="the optional extra 'hdf5' is not installed")
    folder = shared / "cases/networks"
    entries = json.loads((folder / "expected.json").read_text())
    published = {name: entry for name, entry in entries.items() if name.startswith("..")}
    assert len(published) == 6
    for name, entry in published.items():
        network = read_network(folder / name, activations=entry.get("activations"))
        assert network.evaluate(entry["inputs"]) == pytest.approx(np.array(entry["outputs"]), abs=1e-4), name
