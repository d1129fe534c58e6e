import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest

import reach
from reach.engine import suite as suites
from tests.commands.running import CLIMB, assert_refused
from tests.queries import samples

BROKEN = CLIMB.replace("top = 2.5", "top = 5")


def write(**texts):
    Path("gates").mkdir(exist_ok=True)
    for name, text in texts.items():
        Path(f"gates/{name}.toml").write_text(text)


def rows(result):
    return [(Path(row["file"]).stem, row["expected"], row["verdict"]) for row in result.json["results"]]


def test_a_suite_that_agrees_exits_0(command):
    write(a="# expect: proved\n" + CLIMB, b="# expect: refuted\n" + BROKEN, c=CLIMB)
    Path("gates/._a.toml").write_bytes(b"\0\5\26\7")
    result = command("suite gates gates/a.toml --json")
    assert result.status == 0 and result.json["passed"]
    assert rows(result) == [("a", "proved", "proved"), ("b", "refuted", "refuted"), ("c", None, "proved")]
    assert all(row["seconds"] > 0 for row in result.json["results"])
    assert "Passed. 3 of 3 as expected" in command("suite gates").out


def test_no_bad_file_stops_the_rest_and_junit_says_which_is_which(command):
    write(
        a="# expect: proved\n[state",
        b="# expect: proved\n" + BROKEN,
        c=BROKEN,
        d="# expect: proved\n" + CLIMB,
    )
    Path("empty").mkdir()
    result = command("suite gone.toml empty gates --junit out.xml -o runs --json")
    assert result.status == 1
    assert [row[2] for row in rows(result)] == ["error", "error", "error", "refuted", "refuted", "proved"]
    (cases,) = ElementTree.parse("out.xml").getroot()
    assert [cases.get(key) for key in ("tests", "errors", "failures", "skipped")] == ["6", "3", "2", "0"]
    assert [case[0].tag for case in cases] == [*["error"] * 3, *["failure"] * 2, "system-out"]
    assert cases[3][0].get("message") == "expected proved, but it is refuted"
    assert reach.check(reach.load_run("runs/b.run")).valid and "b.run" in cases[3][0].text
    printed = command("suite gates").out.splitlines()
    assert printed[2].split()[:4] == ["gates/b.toml", "proved", "refuted", "NO"]
    assert printed[-1].startswith("Failed. 1 of 4 as expected")


def test_junit_is_valid_whatever_the_text(tmp_path):
    text = "<a b='c'>&\"]]>\0\x1b\udcff\ufffe\né"
    kinds = ("error", "refuted", "proved")
    reach.write_junit(
        reach.Suite(tuple(reach.SuiteResult(text, None, k, 0, text) for k in kinds)), tmp_path / "x"
    )
    cases = ElementTree.parse(tmp_path / "x").findall(".//testcase")
    spelt = "<a b='c'>&\"]]>\\x00\\x1b\\udcff\\ufffe\\né"
    assert [(case.get("name"), case[0].text) for case in cases] == [(spelt, spelt)] * 3


@pytest.mark.parametrize(
    ("line", "encoding", "expected"),
    [
        ("# expect: refuted\r\n", "utf-8-sig", "refuted"),
        ("# expect: unknown\r", "utf-16", "unknown"),
        ("\n #Expected : Refuted, für w > 0\n", "cp1252", "refuted"),
        ("#\texpect\xa0refuted\n", "utf-8", "refuted"),
        ("# We expect: little\n# expected: a lot\n", "utf-8", None),
    ],
)
def test_the_first_line_is_read_as_people_save_it(tmp_path, line, encoding, expected):
    (tmp_path / "a").write_bytes((line + CLIMB).encode(encoding))
    assert suites.expectation(tmp_path / "a") == expected


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("# expect: prooved\n", "Did you mean 'proved'"),
        ("# A car\n# expect: refuted\n", "not the first line"),
    ],
)
def test_a_misspelt_or_misplaced_expectation_fails(command, line, words):
    write(a=line + CLIMB)
    result = command("suite gates")
    assert result.status == 1 and words in result.out


def test_flags_apply_to_every_file(command):
    write(a="# expect: refuted\n" + CLIMB, b="# expect: refuted\n" + CLIMB)
    assert command("suite gates").status == 1 and command("suite gates --set top=4").status == 0
    write(slow="# expect: unknown\n" + samples.SPIRAL)
    assert command("suite gates/slow.toml --max-cells 2 --method cells").status == 0
    assert command("suite gates/slow.toml").status == 1


def test_runs_of_one_name_are_all_kept(command):
    write(climb=BROKEN)
    found = reach.suite(["climb.toml", Path("gates")], output="runs")
    assert [reach.load_run(each.saved).verdict for each in found.results] == ["proved", "refuted"]
    assert not found and found.results[1].witness.states[-1]["x"] == 3 and reach.suite("climb.toml")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("gone", "no problem file"),
        ("climb.toml --junit gone/out.xml", "folder does not exist"),
        (". --junit spiral.toml", "replace a problem file"),
        ("climb.toml -o spiral.toml", "cannot be made"),
        ("climb.toml --time-limit 0", "above 0"),
        ("climb.toml --method cell", "Did you mean 'cells'"),
    ],
)
def test_bad_usage_is_no_failed_suite(command, words, cause):
    assert_refused(command(f"suite {words} --json"), cause)


def test_a_crash_is_a_fault_and_the_rest_is_verified(command, monkeypatch):
    write(a=CLIMB, b=CLIMB)
    judge = suites.judge
    monkeypatch.setattr(suites, "judge", lambda p, *more: 1 / 0 if p.name == "a" else judge(p, *more))
    result = command("suite gates --json")
    assert result.status == 70 and [row[2] for row in rows(result)] == ["fault", "proved"]


def test_ctrl_c_skips_the_rest_and_is_not_the_unknown_that_was_expected(command, monkeypatch, interruptible):
    write(a=CLIMB, b="# expect: unknown\n" + samples.SPIRAL, c="# expect: proved\n" + CLIMB)

    def press(line, progress):
        if progress.snapshot().problem.name == "b":
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr("cli.Files.__call__", press)
    result = command("suite gates --junit out.xml --json")
    assert result.status == 130
    assert rows(result) == [("a", None, "proved"), ("b", "unknown", "skipped"), ("c", "proved", "skipped")]
    assert len(ElementTree.parse("out.xml").findall(".//skipped")) == 2
