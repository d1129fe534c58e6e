"""Words that the terminal and the plots share."""

FAILURES = {
    "bad": "be in the bad set",
    "domain": "leave the domain",
    "ended": "end the run short of the goal",
    "undefined": "be undefined",
}


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
