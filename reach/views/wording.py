"""Words that the terminal and the plots share."""

import math

FAILURES = {
    "bad": "be in the bad set",
    "domain": "leave the domain",
    "ended": "end the run short of the goal",
    "undefined": "be undefined",
}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def percents(proved: float, refuted: float) -> tuple[str, str, str]:
    """The proved, refuted and undecided shares. The first two are lower bounds, and so are rounded down."""
    first, second = (math.floor(share * 1e4) for share in (proved, refuted))
    return f"{first / 100:g} %", f"{second / 100:g} %", f"{max(10_000 - first - second, 0) / 100:g} %"


def shares(proved: float, refuted: float) -> str:
    return "{} are proved, {} refuted and {} undecided".format(*percents(proved, refuted))
