import math
from fractions import Fraction

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reach.errors import ProblemError
from reach.model.expr import TRUE, apply, const, var, walk
from tests.model.stepping import build, refusal, value

X = var("x")
PYTHON = {
    **{name: getattr(math, name) for name in ("sin", "cos", "tanh", "sqrt", "pi")},
    "clip": lambda x, lower, upper: min(max(x, lower), upper),
}


def parse(text, **sections):
    return build(**{"parameters": {"off": 0, "w": 0.3}, "next": {"x": text}, **sections}).next[0]


def expressions(leaves, operators, functions):
    def extend(inner):
        return st.one_of(
            st.builds("({} {} {})".format, inner, st.sampled_from(operators), inner),
            st.builds("({} if {} else {})".format, inner, inner, inner),
            st.builds("({} < {} <= {})".format, inner, inner, inner),
            st.builds("({} {})".format, st.sampled_from(["-", "+", "not"]), inner),
            st.builds("{}({})".format, st.sampled_from(functions), inner),
            st.builds("{}({}, {}, {})".format, st.sampled_from(["min", "max"]), inner, inner, inner),
        )

    return st.recursive(st.sampled_from(leaves), extend, max_leaves=10)


OPERATORS = ["+", "-", "*", "/", "<", ">", ">=", "==", "!=", "and", "or"]


@settings(max_examples=400)
@given(expressions(["x", "x", "off", "w", "0.0", "1.0", "2.5", "pi"], OPERATORS, ["sin", "abs", "sqrt"]))
def test_an_expression_means_what_python_makes_of_it(text):
    try:
        node = parse(text)
    except ProblemError as error:
        assert "divides by zero" in error.message or "has no real value" in error.message
        return
    for x in (-0.75, 0.0, 0.3, 1.0):
        try:
            expected = eval(text, {**PYTHON, "x": x, "off": 0.0, "w": 0.3})
        except (ZeroDivisionError, ValueError):
            with pytest.raises((ZeroDivisionError, ValueError)):
                value(node, {"x": x})
        else:
            assert value(node, {"x": x}) == expected


def test_constants_and_parameters_fold_through_lets():
    node = parse("x + third * w", let={"third": "1 / 3"})
    assert node is apply("add", X, const(1 / 3 * 0.3))


@pytest.mark.parametrize("text", ["0.1 * x * 3", "(x if off else 0.1) * 3", "(0 * x + 0.1) * 3"])
def test_nothing_else_is_folded_if_that_rounds(text):
    constants = {node.value for node in walk([parse(text)]) if node.op == "const"}
    assert constants == {0.1, 3}
    assert Fraction(0.1) * 3 != 0.1 * 3


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 / off if off else x", X),
        ("x if not off or log(off) > 0 else 0", X),
        ("inverse if off != 0 else x", X),
        ("x + off * sin(x) + (off and x > 0)", X),
        ("0 < off < 1 / off or w > 0", TRUE),
    ],
)
def test_constant_conditions_drop_their_branches(text, expected):
    assert parse(text, let={"inverse": "1 / off"} if "inverse" in text else {}) is expected


@pytest.mark.parametrize("text", ["0 * log(x)", "1 if log(x) > 0 else 1", "log(x) > 0 and off"])
def test_what_may_be_undefined_is_never_dropped(text):
    assert apply("log", X) in walk([parse(text)])


def test_a_number_as_a_condition_is_compared_with_zero():
    assert build(property={"avoid": "x"}).avoid is apply("not", apply("eq", X, const(0)))


def test_two_unicode_spellings_are_one_name():
    micro, mu, composed, decomposed = "\u00b5", "\u03bc", "h\u00f6he", "ho\u0308he"
    problem = build(
        parameters={micro: 2},
        overrides={mu: 3},
        state={decomposed: [0, 1]},
        next={composed: f"{micro} * {composed}"},
        property={"avoid": f"{decomposed} > {mu}"},
    )
    assert problem.parameters == {micro: 3}
    assert problem.next[0] is apply("mul", const(3), var(decomposed))
    assert "already a parameter" in refusal(build, parameters={micro: 1, mu: 2})


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("x^2", "x**2"),
        ("0,5 * x", "decimal comma"),
        ("0,0025 * x", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("clip(x, -0,7, 0,7)", "decimal comma"),
        ("2x", "2 * x"),
        ("2 (x + 1)", "product with *"),
        ("x \u2212 1", "Type operators"),
        ("x = 1", "=="),
        ("x % 2", "periodic"),
        ("x > 0 && x < 1", "and, or, not"),
        ("1 if x > 0", "a if condition else b"),
        ("coss(x)", "Did you mean 'cos'?"),
        ("of * x", "Did you mean 'off'?"),
        ("nowhere if off else x", "unknown name 'nowhere'"),
        ("np.cos(x)", "no prefix"),
        ("min(x)", "min(a, b, ...)"),
        ("clip(x, 1, -1)", "Swap"),
        ("x + 1 / off", "'1 / off' divides by zero (with off = 0)"),
        ("1 / off if x > 0 else 0", "divides by zero"),
        ("(-8) ** (1 / 3)", "no real value"),
        ("9 ** 9 ** 9", "overflows"),
        ("1e308 * 10", "overflows"),
        ("1e999", "too large"),
        ("1j", "not allowed"),
        ("", "empty"),
        ("__import__('os').getcwd()", "no place"),
        ("x.__class__", "not allowed"),
        ("(lambda: 1)()", "not allowed"),
        ("[y for y in x]", "not allowed"),
        ("(y := 1)", "not allowed"),
        ("x[0]", "not a table"),
        pytest.param("x + " * 2000 + "x", "longer than", id="long"),
        pytest.param("(" * 1000 + "x" + ")" * 1000, "nested", id="brackets"),
        pytest.param("-" * 3900 + "x", "nested", id="signs"),
        pytest.param("x+" * 1900 + "x", "nested", id="sum"),
    ],
)
def test_a_bad_expression_is_explained(text, message):
    found = refusal(parse, text)
    assert found.startswith("plant.toml: next.x: ") and message in found


def test_an_unused_value_with_a_fault_is_an_error():
    assert "let.bad" in refusal(build, let={"bad": "log(-1)"})


def test_lets_cannot_get_round_the_limits():
    chain = {"a0": "x"} | {f"a{k}": f"a{k - 1} * a{k - 1}" for k in range(1, 1000)}
    assert "operations deep" in refusal(build, let=chain)
    wide = {f"a{k}": "+".join(f"x*{k}.{j}1" for j in range(40)) for k in range(400)}
    assert "20,000 operations" in refusal(build, let=wide)


def test_the_deepest_expression_allowed_is_read():
    assert value(parse("sin(" * 99 + "x" + ")" * 99), {"x": 0}) == 0


WORDS = "x k t w off min clip if else and or not in lambda pi 0 1 2.5 1e308 ** == <= \u00e9"


@settings(max_examples=400)
@given(
    st.text()
    | st.lists(st.sampled_from([*WORDS.split(), *"()[]{},:.+-*/<>%@~=\0"])).map(" ".join)
    | expressions(
        ["k", "x", "0", "1e308", "t[k]", "t[k - 1]", "t"], [*OPERATORS, "**"], ["exp", "tan", "log"]
    )
)
def test_any_text_is_read_or_refused(text):
    try:
        problem = build(discrete={"k": [0, 1]}, tables={"t": [1, 2]}, next={"x": text, "k": text})
    except ProblemError as error:
        assert str(error).isprintable()
    else:
        assert problem.next[0].reads <= {"x", "k"}
