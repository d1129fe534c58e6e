import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reach.errors import ProblemError
from reach.model.enumeration import evaluate
from reach.model.expr import apply, var, walk
from tests.model.stepping import build, linear, refusal, steered, value

SECTIONS = {"discrete": {"k": [0, 3], "j": [0, 1]}, "tables": {"t": [5, 6, 7], "m": [[1, 2, 3], [4, 5, 6]]}}


def with_tables(text, **sections):
    return build(**{**SECTIONS, "next": {"x": text}, **sections})


@pytest.mark.parametrize(
    "text",
    [
        "t[k] if k < 3 else 0",
        "0 if k == 3 else t[k]",
        "x > 0 and k != 3 and t[k] > x",
        "k == 0 or t[k - 1] > 0",
        "t[clip(k - j, 0, 2)]",
        "t[k / 2] if k == 0 or k == 2 else 0",
        "t[k - j] if j == 1 and k > 0 else 0",
    ],
)
def test_a_guarded_index_is_accepted(text):
    assert any(node.op == "table" for node in walk(with_tables(text).next))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t[k]", "the index of the table 't' is 3 when k = 3"),
        ("t[j - 1]", "is -1 when j = 0"),
        ("t[k / 2]", "is 0.5 when k = 1"),
        ("t[j * 0.1 * 10]", "not an exact whole number"),
        ("t[k] if x > 0 else 0", "is 3"),
        ("t[k] if k < 3 or x > 0 else 0", "is 3"),
        ("(t[k] if k < 3 else 0) + t[k]", "is 3"),
        ("m[0][k]", "the index of the table 'm' is 3"),
        ("t[3]", "from 0 to 2"),
        ("t[-1]", "from 0 to 2"),
        ("t[x > 0]", "index cannot depend on 'x'"),
        ("m[j]", "m[k][k]"),
    ],
)
def test_an_index_that_can_miss_is_refused(text, message):
    assert message in refusal(with_tables, text)


def test_no_step_is_taken_at_the_end_but_the_property_is_tested_there():
    assert with_tables("t[k]", property={"avoid": "x > 2", "end": "k == 3"}).end is not None
    assert "property.avoid" in refusal(with_tables, "x", property={"avoid": "x > t[k]", "end": "k == 3"})


def test_nested_tables_are_read_by_row():
    for text in ("m[j][min(k, 2)]", "m[j, min(k, 2)]"):
        node = with_tables(text).next[0]
        assert [value(node, {"j": j, "k": k}) for j in (0, 1) for k in (0, 1, 2)] == [1, 2, 3, 4, 5, 6]


INDEXES = st.recursive(
    st.sampled_from(["k", "j", "1", "2"]),
    lambda inner: st.builds(
        "({} {} {})".format, inner, st.sampled_from(["+", "-", "*", "<", "and", "or"]), inner
    ),
    max_leaves=4,
)


@settings(max_examples=150)
@given(INDEXES, INDEXES)
def test_the_check_agrees_with_brute_force(index, guard):
    points = [{"k": k, "j": j} for k, j in itertools.product(range(4), range(2))]
    misses = any(eval(guard, dict(at)) and eval(f"{index} + k", dict(at)) not in range(3) for at in points)
    try:
        with_tables(f"t[{index} + k] if {guard} else 0")
    except ProblemError:
        assert misses
    else:
        assert not misses


@pytest.mark.parametrize("op", ["add", "sub", "mul", "div"])
def test_exact_evaluation_keeps_just_the_results_that_were_not_rounded(op):
    numbers = [0.1, 0.5, 1 / 3, 3.0, -7.0, 10.0, 2.0**53, 2.0**27 + 1, 1e-20]
    a, b = np.array(list(itertools.product(numbers, repeat=2))).T
    node = apply(op, var("a"), var("b"))
    results = evaluate(walk([node]), {var("a"): a, var("b"): b}, exact=True)[node]
    for left, right, result in zip(a, b, results, strict=True):
        exact = value(node, {"a": Fraction(left), "b": Fraction(right)})
        assert result == float(exact) if float(exact) == exact else np.isnan(result)


@pytest.mark.parametrize("text", ["k + (x > 0)", "2 * (k / 2)", "t[j] if x > 0 else k * (k + 1) / 2"])
def test_a_whole_update_is_accepted(text):
    assert "k" in with_tables("x", next={"x": "x", "k": text}).next_discrete[0].reads


@pytest.mark.parametrize("text", ["k / 2", "x", "0.5 * (x > 0)", "k + 0.5 if x > 0 else k", "1.5"])
def test_a_fractional_update_is_refused(text):
    assert "next.k: the new value can be" in refusal(with_tables, "x", next={"x": "x", "k": text})


def test_a_disturbance_range_is_checked_in_every_mode():
    assert "[3, 2] is reversed when k = 3" in refusal(with_tables, "x", disturbance={"d": ["k", 2]})
    assert "is undefined when k = 0" in refusal(with_tables, "x", disturbance={"d": [0, "1 / k"]})
    assert "when the action is u = -1" in refusal(steered, disturbance={"d": [0, "u"]})


def test_select_is_checked_against_the_networks():
    assert len(steered({"select": "k"}, [linear(1, 3)] * 4, **SECTIONS).networks) == 4
    assert "the index is 3 when k = 3" in refusal(steered, {"select": "k"}, [linear(1, 3)] * 3, **SECTIONS)


def test_too_many_combinations_are_refused():
    sections = {"discrete": {"k": [0, 10**6], "j": [0, 10**6]}, "initial": {"k": 0, "j": 0}}
    assert "too many combinations" in refusal(with_tables, "t[k == j]", **sections)
