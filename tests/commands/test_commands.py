"""The commands, in this process: the contract's JSON and the exit statuses."""

import csv
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import cli
import reach
from reach.views.terminal import streams
from tests.commands.running import CLIMB, NNET, assert_refused
from tests.queries import samples
from tests.queries.piped import SWING
from tests.queries.samples import THERMOSTAT

CELL = {"id": int, "lower": list, "upper": list, "mode": dict}


def has_shape(value, shape):
    return all(isinstance(value[key], kind) for key, kind in shape.items())


def test_a_proof(command):
    result = command("verify spiral.toml --set w=1/100 --gap 0.5 --out new.run --json")
    shape = {"reason": str, "cells": int, "steps": int, "gap_met": bool, "witness": dict, "seconds": float}
    assert (result.status, result.json["verdict"]) == (0, "proved") and has_shape(result.json, shape)
    assert reach.load_run("new.run").problem.parameters == {"w": 0.01}
    checked = command("check new.run --json")
    assert checked.status == 0 and checked.json["valid"] is True and has_shape(checked.json, {"reason": str})


def test_the_result_is_plain_sentences_with_the_assumptions(command):
    result = command("verify", THERMOSTAT)
    assert (
        result.status == 0
        and result.out.startswith("Proved. No trajectory reaches")
        and "\x1b" not in result.out
    )
    digest = reach.read_network(NNET).digest
    for words in (
        "exact real arithmetic",
        "temperature in [19, 21]",
        "outside in [0, 10]",
        "dwell = 2",
        digest,
    ):
        assert words in result.out
    assert result.err == "" or result.err.startswith("Compiling")


def test_a_counterexample_and_its_replay(command):
    result = command("verify climb.toml --set top=9 --out new.run --json")
    assert (result.status, result.json["verdict"], result.json["steps"]) == (1, "refuted", None)
    witness = result.json["witness"]
    assert witness["states"] == [{"x": t, "gear": min(t, 1)} for t in range(4)]
    assert (witness["kind"], witness["loop_start"]) == ("finite", None)
    assert len(witness["actions"]) == len(witness["disturbances"]) == 3
    assert command("check new.run").status == 0
    lines = [line.split() for line in command("simulate new.run --witness").out.splitlines()]
    assert lines[0] == ["step", "x", "(m)", "x", "(cm)", "gear"] and lines[2] == ["1", "1", "100", "FAST"]
    printed = command("simulate new.run --witness --csv --output run.csv").out
    assert printed == Path("run.csv").read_text() and printed.splitlines()[2] == "1,1.0,1"
    assert command("simulate new.run --witness --json").json["error"] == 0


@pytest.mark.parametrize(
    "limit", ["--max-cells 1e2", "--time-limit 1e-9", "--max-rounds 0", "--max-memory 1M"]
)
def test_a_limit_ends_with_unknown_and_a_usable_run(command, limit):
    result = command(f"verify mountain-car {limit} --out new.run --json")
    assert (result.status, result.json["verdict"]) == (3, "unknown") and limit.split()[0] in result.json[
        "reason"
    ]
    assert command("successors new.run --at p=0,v=0").status == 0
    checked = command("check new.run --json")
    assert (checked.status, checked.json["valid"]) == (3, False)


def test_a_false_certificate_fails_the_check(command):
    run = samples.run("spiral")
    replace(run, result=replace(run.result, steps=1)).save("new.run")
    result = command("check new.run --json")
    assert (result.status, result.json["valid"]) == (1, False)
    assert command("check new.run").out.startswith("Not valid.")


def test_refine_is_done_though_self_loops_remain_but_not_at_a_limit(command):
    result = command("refine mountain-car --min-width 0.05 --out new.run --json")
    assert result.status == 0 and result.json["cells"] > result.json["self_loops"] > 0
    assert command("export new.run --output grid.csv --json").json["cells"] == result.json["cells"]
    stopped = command("refine mountain-car --max-cells 50")
    assert stopped.status == 3 and stopped.out.startswith("Unknown.")


def test_cuts_and_an_exported_grid_start_a_run(command):
    first = command("verify spiral.toml --cuts x=11 --cuts y=-0.5,0,1/2 --max-rounds 0 --out new.run --json")
    assert first.json["cells"] == 10 * 4
    assert command("export new.run -o grid.geojson").status == 0
    assert command("verify spiral.toml --grid grid.geojson --max-rounds 0 --json").json["cells"] == 40


def test_resume_starts_afresh_then_goes_on_to_the_same_result(command):
    first = command("verify spiral.toml --out new.run --resume --max-rounds 1 --checkpoint-every 0")
    assert first.status == 3 and "starts afresh" in first.err
    assert command("verify spiral.toml --resume-from new.run --max-rounds 1 --json").json["cells"] > 1
    second = command("verify spiral.toml --out new.run --resume --json")
    assert "afresh" not in second.err
    assert (second.status, second.json["steps"]) == (0, samples.run("spiral").steps)


def test_a_checkpoint_of_another_problem_is_refused_and_kept(command):
    reach.write_nnet(samples.constant_network(2, [1.0, 0.0]), "other.nnet")
    before = Path("thermostat.run").read_bytes()
    for change, words in (("--set delay=2", "delay = 1.0"), ("--network other.nnet", "other networks")):
        result = command(f"verify --out thermostat.run --resume {change} --json", THERMOSTAT)
        assert_refused(result, "thermostat.run", "another problem", words)
    assert Path("thermostat.run").read_bytes() == before


def test_margin_closes_takes_negative_numbers_and_saves_both_sides(command):
    line = (
        "margin climb.toml --parameter top --range -0 5 --tolerance 0.5 --out yes.run --counterexample no.run"
    )
    result = command(line + " --json")
    assert (result.status, result.json["parameter"]) == (0, "top")
    assert 2.5 <= result.json["proved"] < 3 <= result.json["refuted"] <= result.json["proved"] + 0.5
    assert [reach.load_run(name).verdict for name in ("yes.run", "no.run")] == ["proved", "refuted"]
    assert "monotone" in command(line + " --resume").out


def test_margin_with_no_flip_does_not_close(command):
    result = command("margin climb.toml --parameter top --range 1 2 --json")
    assert (result.status, result.json["refuted"]) == (3, None) and "no flip" in result.json["reason"]


def test_an_interrupted_margin_prints_the_bracket_so_far(command, monkeypatch):
    def probed(self, probe):
        if probe.verdict == "refuted":
            raise KeyboardInterrupt

    monkeypatch.setattr(cli.Rounds, "probed", probed)
    result = command("margin climb.toml --parameter top --range 1 5 --json")
    assert (result.status, result.json["proved"], result.json["refuted"]) == (3, 1, 5)


def test_successors_and_overlap(command):
    found = command("successors car.run --at=p=-0.5,v=0 --json").json
    assert has_shape(found, {"actions": list, "reaches_goal": bool}) and list(found["actions"][0]) == ["u"]
    assert all(has_shape(cell, CELL) for cell in (found["cell"], found["successors"][0]))
    assert command(f"successors car.run --cell {found['cell']['id']} --json").json == found
    met = command("overlap car.run --json --polygon", "POLYGON ((-0.5 0, -0.4 0, -0.4 0.01, -0.5 0))").json
    assert found["cell"] in met["cells"]
    assert "setting = ON" in command("successors thermostat.run --at temperature=17,heater=ON").out
    assert "Actions: u in [" in command("successors steered.run --at x=0.5").out
    assert "meets 0 cells" in command("overlap thermostat.run --mode heater=ON --polygon", "POINT (99 0)").out


def test_export_selects_a_step_or_the_proved_region(command):
    atlas = reach.Atlas(samples.run("thermostat"))
    for flags, ids in (("--step 3", atlas.reachable(3)), ("--proved", atlas.table(proved=True).ids)):
        assert (
            command(f"export thermostat.run --output set.csv {flags}").out
            == f"Wrote {len(ids)} cells to set.csv.\n"
        )
        assert [
            int(row["id"]) for row in csv.DictReader(Path("set.csv").read_text().splitlines())
        ] == ids.tolist()


def test_simulate_takes_a_problem_or_a_run(command):
    flags = "--runs 50 --disturbance random --seed 3 --set w=0.02 --json"
    result = command(f"simulate spiral.toml {flags}")
    assert result.status == 0 and result.json["outcomes"] == {"goal": 50}
    assert command(f"simulate spiral.run {flags}").json == result.json
    assert "5 of them broke" in command("simulate climb.toml --runs 5 --set top=9 --table").out


def test_network_commands(command):
    outputs = command("network eval --at=-0.5,0 --json", NNET).json["outputs"]
    assert outputs == reach.read_network(NNET).evaluate([-0.5, 0]).tolist()
    found = command("network bounds --lower -0.5,0 --upper=30,1 --exact-depth 4 --json", NNET).json
    assert (np.less_equal(found["lower"], outputs) & np.less_equal(outputs, found["upper"])).all()
    assert found["argmax"] == [0, 1] and found["exact"]
    assert "largest: 1" in command("network bounds --lower=10,0 --upper=11,0", NNET).out
    assert command("network convert --output net.onnx.gz", NNET).status == 0
    assert reach.read_network(NNET).digest in command("network show net.onnx.gz").out


def test_json_is_strict_when_a_number_is_not(command):
    reach.write_onnx(reach.Network.from_arrays([[[1e300]]], [[0.0]]), "net.onnx")
    assert command("network eval net.onnx --at 1e300 --json").json == {"outputs": [None]}


def test_init_writes_a_problem_that_loads_and_keeps_an_existing_file(command):
    Path("sub").mkdir()
    assert command("init --output sub/start.toml", NNET).status == 0
    assert reach.load_problem("sub/start.toml").networks[0].digest == reach.read_network(NNET).digest
    assert_refused(command("init --output climb.toml --json", NNET), "--force")
    assert Path("climb.toml").read_text() == CLIMB
    assert command("init --output climb.toml --force --network", NNET).status == 0


def test_plot_and_report_write_their_files(command):
    assert command("plot policy car.run -o map.png --window p=-1:0 --axes p,v --dpi 40").status == 0
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    assert command("report steered.run --json").json == {"output": "steered.html"}
    assert "cellreach check steered.run" in Path("steered.html").read_text()


def test_train_prints_its_figures_beside_the_papers(command, monkeypatch):
    from systems import training

    def train(name, output, seed, epochs, progress):
        progress(1, 2)
        return training.TrainingReport(name, (Path(output),), seed, epochs, 0.5, 1.5, 0.978, 5.69, None, 1.0)

    monkeypatch.setattr(training, "train", train)
    assert "Accuracy: 50.00 % (the paper: 97.80 %)" in command("train mountain-car --epochs 2").out
    assert command("train mountain-car --epochs 2 --seed 4 -o car.nnet --json").json["seed"] == 4


def test_warnings_go_to_standard_error(command):
    Path("wide.toml").write_text(Path(THERMOSTAT).read_text().replace("[10, 30]", "[10, 90]"))
    result = command("simulate wide.toml --runs 1 --steps 1 --json --network", NNET)
    assert (
        result.status == 0 and result.json["runs"] == 1 and "warning: " in result.err and "clip" in result.err
    )


def test_a_users_text_is_neither_markup_nor_a_control_code(command, monkeypatch):
    Path("odd.toml").write_text(CLIMB.replace('unit = "m"', 'unit = "[/b]:car:"'))
    monkeypatch.setenv("NO_COLOR", "1")
    for terminal in (False, True):
        monkeypatch.setattr(streams, "is_terminal", lambda stream, answer=terminal: answer)
        result = command("verify odd.toml --out", "[red]\x1b[2J\u202e.run")
        assert result.status == 0 and "[/b]:car:" in result.out and r"[red]\x1b[2J\u202e.run" in result.out
        assert "\x1b" not in result.out + command("verify", "\x1b]0;title\a").err


@pytest.mark.parametrize(
    "error", [RuntimeError("oops"), SystemExit(1), EOFError(), MemoryError(), BrokenPipeError()]
)
def test_a_crash_is_a_fault_and_never_a_refutation(command, monkeypatch, error):
    def crash(*_, **__):
        raise error

    monkeypatch.setattr("reach.runs.format.decode_run", crash)
    monkeypatch.delenv("CELLREACH_DEBUG", raising=False)
    result = command("check spiral.run --json")
    assert (
        result.status == 70 and type(error).__name__ in result.json["error"] and result.err.count("\n") == 1
    )


def test_version_and_every_help_page(command):
    assert command("--version").out.startswith("cellreach 0.")
    assert command("").status == 2
    names = [c.callback.__name__ for c in cli.app.registered_commands]
    for name in [*names, *(f"network {c.name}" for c in cli.network_app.registered_commands)]:
        result = command(f"{name} --help")
        assert result.status == 0 and "--json" in result.out
        assert not re.search(
            r"<\w.*>|[{}]|\.{4}", result.out + command("--help").out + command("network -h").out
        )


@pytest.mark.parametrize("words", ["verify", "refine", "margin --parameter top --range 2 4 --tolerance 1"])
def test_saving_warns_before_it_replaces_anything_but_this_problems_run(command, words):
    def warning(more):
        return command(f"{words} climb.toml {more}").err

    assert "warning" not in warning("-o a.run") + warning("--output a.run") + warning("--out a.run --resume")
    assert "spiral.run holds a run of another problem, 'spiral'. It will" in warning("-o spiral.run")
    assert reach.load_run("spiral.run").problem.name == "climb"
    assert ("'climb' with top = 2.5" in warning("-o a.run --set top=2")) == ("margin" not in words)
    assert "spiral.toml is not a run" in warning("-o spiral.toml")


def test_a_printed_hash_says_what_it_is_of(command):
    for words in (f"network show {NNET}", "check thermostat.run", f"verify {samples.THERMOSTAT}"):
        assert "of its layers and weights, not of its file" in command(words).out


def test_a_method_is_chosen_by_name(command):
    assert command("verify mountain-car --method cells --max-rounds 0 --json").json["verdict"] == "unknown"
    for name, words in (("backward", "proves only `avoid`"), ("cell", "Did you mean 'cells'")):
        assert words in command(f"verify mountain-car --json --method {name}").json["error"]


def test_the_commands_on_a_run_of_flowpipes(command):
    Path("swing.toml").write_text(SWING)
    verdict = command("verify swing.toml --method flowpipes --undecided 0.3 --out swing.run")
    words = " ".join(verdict.out.split())
    assert verdict.status == 1 and "Method: flowpipes." in words and "% refuted and" in words
    found = command("successors swing.run --at x=0.8,v=0 --json").json
    assert found["status"] == "proved" and [each["step"] for each in found["successors"]] == [*range(1, 33)]
    assert "Every trajectory from this cell keeps" in command("successors swing.run --at x=0.8,v=0").out
    assert "the pipes of 1 starting cell" in command("overlap swing.run --polygon", "POINT (0.81 0.01)").out
    assert command("export swing.run --output a.tube.csv --json").json["format"] == "tube"
    assert command("plot starts swing.run --dpi 40 --output a.png").status == 0
