"""Words that the views share."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from reach.checker import Check
    from reach.engine.margin import Margin
    from reach.engine.suite import Suite
    from reach.runs.run import Witness
import re

HASHED = "of its layers and weights, not of its file"
"""What a network's SHA-256 is a hash of."""
FAILURES = {
    "bad": "be in the bad set",
    "domain": "leave the domain",
    "ended": "end the trajectory short of the goal",
    "undefined": "be undefined",
}
_FINISHES = {
    "goal": "reaches the goal at step {steps}",
    "bad": "is in the bad set at step {steps}",
    "between": "enters the bad set during step {steps}",
    "domain": "leaves the domain at step {steps}",
    "ended": "ends at step {steps}",
    "horizon": "is at the horizon after {steps} steps",
    "left": "is outside the set of 'stay' at step {steps}",
    "never": "never reaches the goal",
    "open": "is still going after {steps} steps",
}


def plain(text: str) -> str:
    """The text on one line, with each control character spelt out."""
    return text if text.isprintable() else "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def counted(number: int, noun: str) -> str:
    plural = re.sub(r"(?<![aeiou])y$", "ie", noun) + "s"
    return f"{number:,} {noun if number == 1 else plural}"


def percents(proved: float, refuted: float) -> tuple[str, str, str]:
    """The proved, refuted and undecided shares. The first two are lower bounds, and so are rounded down."""
    first, second = (math.floor(share * 1e4) for share in (proved, refuted))
    return f"{first / 100:g} %", f"{second / 100:g} %", f"{max(10_000 - first - second, 0) / 100:g} %"


def shares(proved: float, refuted: float) -> str:
    return "{} are proved, {} refuted and {} undecided".format(*percents(proved, refuted))


def witness_summary(verdict: str, witness: Witness) -> str:
    who = "the counterexample" if verdict == "refuted" else "the most extreme trajectory found"
    if witness.loop_start is not None:
        period = witness.steps - witness.loop_start
        loop = "stays at a rest point" if period == 1 else f"repeats a loop of {period} steps"
        return f"{who} {loop} from step {witness.loop_start}"
    if witness.kind == "trap":
        return f"{who} is trapped from step {witness.steps}"
    return f"{who} {_FINISHES[witness.outcome].format(steps=witness.steps)}"


def check_lead(found: Check) -> tuple[str, str]:
    """Its first words, and the verdict whose colour they take. The next two give the same."""
    if not found.has_verdict:
        return "No verdict.", "unknown"
    return ("Valid.", "proved") if found.valid else ("Not valid.", "refuted")


def margin_lead(found: Margin) -> tuple[str, str]:
    return ("The bracket closed.", "proved") if found.closed else ("The bracket did not close.", "unknown")


def suite_lead(found: Suite) -> tuple[str, str]:
    return ("Passed.", "proved") if found.passed else ("Failed.", "refuted")


def suite_rows(found: Suite) -> list[tuple[str, ...]]:
    """A header, then a row for each file."""
    rows = [
        (
            each.file,
            each.expected or "(proved)",
            each.verdict,
            "yes" if each.agrees else "NO",
            f"{each.seconds:.2f}",
        )
        for each in found.results
    ]
    return [("file", "expected", "verdict", "agrees", "seconds"), *rows]
