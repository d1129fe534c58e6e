"""Every file directly in examples/ runs as it is, with nothing from outside that folder."""

import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest

import reach

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture(scope="module")
def copied(tmp_path_factory):
    return shutil.copytree(EXAMPLES, tmp_path_factory.mktemp("alone") / "examples")


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.toml")))
def test_an_example_has_the_verdict_of_its_first_line(copied, name):
    run = reach.verify(reach.load_problem(copied / name))
    assert (copied / name).read_text("utf-8").startswith(f"# expect: {run.verdict}\n")


def test_the_script_makes_the_shipped_networks(tmp_path):
    """To a tolerance, since another processor rounds differently."""
    runpy.run_path(str(EXAMPLES / "make_networks.py"))["main"](tmp_path)
    names = {path.name for path in EXAMPLES.glob("*.onnx")}
    assert names == {path.name for path in tmp_path.iterdir()}
    for name in names:
        made, shipped = reach.read_network(tmp_path / name), reach.read_network(EXAMPLES / name)
        points = np.random.default_rng(0).uniform(-0.1, 0.1, (50, made.input_size))
        assert made.evaluate(points) == pytest.approx(shipped.evaluate(points), abs=0.02), name


def test_the_published_folder_says_where_each_network_is():
    readme = (EXAMPLES / "published" / "README.md").read_text("utf-8")
    problems = list(EXAMPLES.glob("published/*.toml"))
    assert problems
    for path in problems:
        assert f"]({path.name})" in readme
        with pytest.raises(reach.InputError, match="--network"):
            reach.load_problem(path)
