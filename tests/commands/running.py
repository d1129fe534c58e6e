"""What a command line gives, and small inputs for it."""

import json
from typing import NamedTuple

import pytest

from tests.queries import samples

NNET = str(samples.EXAMPLES / "thermostat.nnet")
CLIMB = """
[parameters]
top = 2.5
[state]
x = { range = [0, 10], unit = "m", also = { unit = "cm", factor = 100 } }
[discrete]
gear = { names = ["SLOW", "FAST"] }
[next]
x = "min(x + 1, top)"
gear = "FAST"
[initial]
x = 0
gear = "SLOW"
[property]
avoid = "x >= 3"
"""


class Result(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)


def assert_refused(result, *words):
    assert result.status == 2 and list(result.json) == ["error"]
    assert result.err.count("error: ") == 1 and "Traceback" not in result.err
    for word in words:
        assert word in result.json["error"]
