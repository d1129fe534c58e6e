"""A suite's results as JUnit XML, which CI services show as tests."""

from __future__ import annotations

from collections import Counter
from typing import TYPE_CHECKING
from xml.etree import ElementTree

from reach.io.files import PathName, atomic_write
from reach.views.wording import plain

if TYPE_CHECKING:
    from reach.engine.suite import Suite, SuiteResult


def write_junit(suite: Suite, path: PathName) -> None:
    """One test case for each file. A character that XML cannot hold is spelt out."""
    kinds = Counter(map(_kind, suite.results))
    counts = {"failures": kinds["failure"], "errors": kinds["error"], "skipped": kinds["skipped"]}
    totals = {"name": "cellreach", "tests": str(len(suite.results)), "time": f"{suite.seconds:.3f}"}
    root = ElementTree.Element("testsuites")
    cases = ElementTree.SubElement(root, "testsuite", totals | {k: str(n) for k, n in counts.items()})
    cases.extend([_case(result) for result in suite.results])
    ElementTree.indent(root)
    with atomic_write(path) as stream:
        stream.write(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _kind(result: SuiteResult) -> str | None:
    unjudged = {"error": "error", "fault": "error", "skipped": "skipped"}
    return None if result.agrees else unjudged.get(result.verdict, "failure")


def _case(result: SuiteResult) -> ElementTree.Element:
    case = ElementTree.Element(
        "testcase", classname="cellreach", name=plain(result.file), time=f"{result.seconds:.3f}"
    )
    lines = [result.reason, *(f"warning: {warning}" for warning in result.warnings)]
    if result.saved:
        lines.append(f"The run is saved in {result.saved}.")
    kind = _kind(result)
    detail = ElementTree.SubElement(case, kind or "system-out")
    detail.text = "\n".join(map(plain, lines))
    if kind:
        mismatch = f"expected {result.wanted}, but it is {result.verdict}"
        detail.set("message", mismatch if kind == "failure" else plain(result.reason))
    return case
