"""Words that the views share."""

import math
import re

HASHED = "of its layers and weights, not of its file"
"""What a network's SHA-256 is a hash of."""
FAILURES = {
    "bad": "be in the bad set",
    "domain": "leave the domain",
    "ended": "end the trajectory short of the goal",
    "undefined": "be undefined",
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
