"""The kernels that are compiled ahead are ones that the method goes on to call."""

from pathlib import Path

import pytest

import reach
import systems
from partition.compiling.ahead import Ahead
from partition.compiling.signatures import Variant

ROOT = Path(__file__).parents[2]


@pytest.mark.parametrize(
    ("method", "source", "rounds"),
    [
        ("cells", "mountain-car", None),
        ("flowpipes", ROOT / "examples/drone.toml", 2),
        ("frames", ROOT / "examples/rover.toml", 25),
    ],
)
def test_the_record_is_up_to_date(method, source, rounds, monkeypatch):
    expected = []
    monkeypatch.setattr(Ahead, "expect", lambda self, variants: expected.extend(variants()))
    reach.verify(systems.load(source), method=method, max_rounds=rounds, threads=2)
    idle = [each for each in map(Variant.from_plain, expected) if each.signature not in each.kernel.overloads]
    assert expected and not idle, "run: python -m benchmarks.kernels"
