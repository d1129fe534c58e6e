"""The generated tables, and their places in the page."""

from __future__ import annotations

import contextlib
import datetime
import os
import platform
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from importlib.metadata import version
from pathlib import Path

import psutil

from benchmarks.harness import MeasurementError

TARGET_COLUMNS = ("what", "measured", "target", "met")


@dataclass
class Table:
    """A missed target is a figure to report. A fault is a wrong or missing result, and fails the command."""

    name: str
    columns: tuple[str, ...] = TARGET_COLUMNS
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    faults: list[str] = field(default_factory=list)
    page: str = "benchmarks.md"

    def add(self, *values: object) -> None:
        """A row; it is padded if it is short."""
        self.rows.append([_cell(value) for value in values] + [""] * (len(self.columns) - len(values)))

    def require(self, holds: bool, fault: str) -> bool:
        if not holds:
            self.faults.append(fault)
        return holds

    @contextlib.contextmanager
    def attempt(self, what: str) -> Iterator[None]:
        """If a measurement in the block fails, a row says why, and the other rows go on."""
        try:
            yield
        except MeasurementError as error:
            self.add(what, f"did not run: {error}")
            self.faults.append(f"{what} did not run: {error}")

    def markdown(self) -> str:
        lines = [self.columns, ["---"] * len(self.columns), *self.rows]
        table = "\n".join(f"| {' | '.join(line)} |" for line in lines)
        return "\n\n".join([table, *self.notes, *(f"**Fault:** {fault}." for fault in self.faults)])


def rewrite(page: Path, table: Table, where: str) -> None:
    """Replace what stands between the table's two markers, and nothing else."""
    begin, end = f"<!-- begin {table.name} -->\n", f"<!-- end {table.name} -->"
    before, found, rest = page.read_text(encoding="utf-8").partition(begin)
    if not found or end not in rest:
        raise ValueError(f"{page.name} lacks the markers of the table '{table.name}'")
    new = page.with_suffix(".new")
    new.write_text(
        f"{before}{begin}{table.markdown()}\n\n{where}\n{rest[rest.index(end) :]}", encoding="utf-8"
    )
    new.replace(page)


def cpu_seconds() -> tuple[float, float]:
    """The time that this machine has computed, and that a virtual one has waited for its host."""
    times = psutil.cpu_times()
    return times.user + times.system, getattr(times, "steal", 0.0)


def provenance(since: tuple[float, float] = (0.0, 0.0)) -> str:
    """When and on what. Each table has its own, because a section can be run alone."""
    worked, waited = (now - before for now, before in zip(cpu_seconds(), since, strict=True))
    details = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    return (
        f"<sub>{datetime.date.today()}; {named[1] if named else platform.machine()}, {os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GB; Numba {version('numba')}; "
        f"steal {100 * waited / max(worked + waited, 1e-9):.0f} %</sub>"
    )


def figure(value: float) -> str:
    """Three significant digits, or a whole number."""
    return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"


def duration(seconds: float) -> str:
    unit, name = next(
        ((u, n) for u, n in ((1, "s"), (1e-3, "ms"), (1e-6, "µs")) if seconds >= u), (1e-9, "ns")
    )
    return f"{figure(seconds / unit)} {name}"


def megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"


def _cell(value: object) -> str:
    if isinstance(value, bool):
        return "yes" if value else "**no**"
    if isinstance(value, int):
        return f"{value:,}"
    return "" if value is None else " ".join(str(value).split()).replace("|", r"\|")
