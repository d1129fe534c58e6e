import re

import pytest

from benchmarks import __main__ as command
from benchmarks import verdicts
from benchmarks.assembly import vector_instructions
from benchmarks.harness import ROOT, Bench, MeasurementError, OutOfTimeError
from benchmarks.tables import Table

PAGE = "a\n<!-- begin one -->\nold 1\n<!-- end one -->\nb\n<!-- begin two -->\nold 2\n<!-- end two -->\nc\n"


@pytest.fixture
def page(tmp_path, monkeypatch):
    def section(name):
        return lambda _: [Table(name, ("x", "met"), [["new", "yes"]])]

    def broken(_):
        raise MeasurementError("it broke")

    sections = {"broken": broken, "one": section("one"), "two": section("two")}
    for name, value in {
        "DOCS": tmp_path,
        "NETWORKS": tmp_path,
        "DEFAULT": sections,
        "SECTIONS": sections,
    }.items():
        monkeypatch.setattr(command, name, value)
    (tmp_path / "benchmarks.md").write_text(PAGE)
    return tmp_path / "benchmarks.md"


def test_a_section_rewrites_its_own_table_alone(page):
    assert command.main(["two"]) == 0
    before, after = PAGE.split("old 2\n")
    text = page.read_text()
    assert text.startswith(before + "| x | met |") and text.endswith("</sub>\n" + after)


def test_a_failed_section_costs_no_other(page, capsys):
    assert command.main([]) == 1
    assert page.read_text().count("| new | yes |") == 2 and "it broke" in capsys.readouterr().err


def test_a_quick_run_writes_nothing(page):
    assert command.main(["--quick", "one"]) == 0 and page.read_text() == PAGE


def test_every_table_has_its_place_in_the_docs():
    source = "".join(file.read_text() for file in (ROOT / "benchmarks").glob("*.py"))
    docs = "".join((ROOT / "docs" / name).read_text() for name in ("benchmarks.md", "cluster.md"))
    tables = set(re.findall(r'\bTable\(\s*"([\w-]+)"', source))
    assert (
        tables
        == set(re.findall(r"<!-- begin (\S+) -->", docs))
        == set(re.findall(r"<!-- end (\S+) -->", docs))
    )


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        ({}, None),
        ({"verdict": "unknown", "steps": None}, "should be proved"),
        ({"steps": 99}, "below a known trajectory"),
        ({"check": {"valid": False, "seconds": 1, "reason": "A rank is low"}}, "A rank is low"),
    ],
)
def test_a_wrong_result_is_a_fault(shared, monkeypatch, change, fault):
    run = {"verdict": "proved", "steps": 110, "cells": 10, "seconds": 1, "peak": 1}
    monkeypatch.setattr(Bench, "measure", lambda *_, **__: run | change)
    (table,) = verdicts.proofs(Bench(quick=True))
    assert table.rows[0][table.columns.index("met")] == ("**no**" if fault else "yes")
    assert [fault in text for text in table.faults] == [True] * bool(fault)


def test_a_measurement_has_its_own_process_and_says_why_it_failed():
    assert 1e6 < Bench().measure("clock.peak_bytes") < 5e7
    with pytest.raises(MeasurementError, match="no attribute 'absent'"):
        Bench().measure("clock.absent")
    with pytest.raises(OutOfTimeError):
        Bench(deadline=0).measure("clock.peak_bytes")


def test_only_arithmetic_on_packed_doubles_counts_as_vectorised():
    scalar = "\tvmulsd\t%xmm0, %xmm1, %xmm0\n\tvxorpd\t%xmm0, %xmm0, %xmm0\n\tvmovupd\t(%rax), %zmm1\n"
    assert vector_instructions(scalar) == (0, 1)
    assert vector_instructions(
        scalar + "\tvfmadd231pd\t%ymm0, %ymm1, %ymm2\n\tfmla\tv0.2d, v1.2d, v2.2d\n"
    ) == (2, 4)
