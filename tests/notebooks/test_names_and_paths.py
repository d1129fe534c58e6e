"""`cellreach` is `reach`, with a built-in name or a path wherever that takes a problem or a run."""

import inspect
import re
from pathlib import Path

import pytest

import cellreach
import reach
from tests.commands.running import CLIMB, NNET
from tests.queries import samples


@pytest.fixture
def saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("climb.toml").write_text(CLIMB)
    samples.run("spiral").save("spiral.run")
    return samples.run("spiral")


def test_it_has_every_name_and_none_that_needs_a_loaded_problem_or_run():
    assert set(cellreach.__all__) == {*reach.__all__, "built_in_problems"}
    for name in reach.__all__:
        original = getattr(reach, name)
        needs = inspect.isfunction(original) and any(
            re.search(r"\b(Problem|Run)\b", str(parameter.annotation))
            and "PathLike" not in str(parameter.annotation)
            for parameter in inspect.signature(original).parameters.values()
        )
        if needs or inspect.isclass(original):
            assert (getattr(cellreach, name) is original) != needs, name


def test_a_problem_is_a_name_a_file_or_a_run(saved):
    assert cellreach.load_problem("mountain-car", parameters={"w": 0.25}).parameters["w"] == 0.25
    assert cellreach.verify("mountain-car", max_rounds=0).problem.name == "mountain-car"
    assert cellreach.verify(Path("climb.toml"), parameters={"top": 4}).verdict == "refuted"
    assert cellreach.margin("climb.toml", "top", 2, 4, 2).refuted == 4
    assert cellreach.refine("climb.toml", max_rounds=0).result.self_loops is not None
    assert cellreach.simulate("climb.toml", 3, parameters={"top": 4}).broken == 3
    for source in ("spiral.run", saved, saved.problem):
        assert cellreach.assumptions(problem=source) == reach.assumptions(saved.problem)
        assert cellreach.load_problem(source, parameters={"w": 0}).parameters == {"w": 0}
    agent = samples.EXAMPLES / "tutorial" / "MountainCar-v0.zip"
    run = cellreach.verify("MountainCar-v0", network=agent, method="cells", max_rounds=0)
    assert run.problem.networks[0].digest == cellreach.describe(agent).digest


def test_a_run_is_a_path(saved):
    at = {"x": 0.5, "y": 0.5}
    assert cellreach.check("spiral.run").valid
    assert cellreach.successors("spiral.run", at) == cellreach.Atlas("spiral.run").successors(at)
    assert cellreach.export(run=Path("spiral.run"), path="a.csv").cells == saved.cells
    for start in ({"resume": "spiral.run"}, {"grid": "a.csv"}):
        assert cellreach.verify("spiral.run", max_rounds=0, **start).cells == saved.cells
    figure = cellreach.plot("compare", ["spiral.run", saved], show="density")
    assert figure.axes[1].get_title().startswith("run 2: proved")


def test_a_callback_takes_the_place_of_the_bar(saved, capsys):
    rounds, files = [], []
    cellreach.verify("spiral.run", progress=rounds.append)
    assert cellreach.suite(
        "climb.toml", junit="a.xml", progress=False, on_file=lambda *given: files.append(given)
    )
    assert "climb.toml" in Path("a.xml").read_text()
    assert rounds[-1].cells > 1 and files == [("climb.toml", 0, 1)] and capsys.readouterr().out == ""


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: cellreach.verify("mountain-cart"), reach.ProblemError, "Did you mean 'mountain-car'"),
        (lambda: cellreach.check("mountain-car"), reach.RunFileError, "a problem, and not a run"),
        (lambda: cellreach.plot("policy", "climb.toml"), reach.RunFileError, "a problem, and not a run"),
        (lambda: cellreach.verify("spiral.run", network=NNET), reach.InputError, "its networks already"),
        (lambda: cellreach.check(3), TypeError, "expected a Run or a path"),
    ],
)
def test_the_wrong_thing_is_refused_by_name(saved, call, error, words):
    with pytest.raises(error, match=words):
        call()
