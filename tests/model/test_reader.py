import copy
import datetime
import json
import tomllib
from dataclasses import replace
from pathlib import Path

import jsonschema
import msgpack
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import systems
from reach.errors import ProblemError
from reach.model import keys
from reach.model.points import PointFunction
from reach.model.problem import ELAPSED, Discrete, Variable
from reach.model.reader import build_problem, load_problem, parse_problem, problem_warnings, with_parameters
from reach.model.starter import starter_problem
from reach.networks import read_network, write_nnet
from tests.conftest import CASES
from tests.model.stepping import advance, build, linear, refusal, steered, value

ROOT = Path(__file__).parents[2]
THERMOSTAT = ROOT / "examples" / "thermostat.toml"
SHIPPED = sorted([*ROOT.glob("examples/**/*.toml"), *ROOT.glob("systems/*.toml")])
SCHEMA = json.loads((ROOT / "docs" / "problem.schema.json").read_text())
FLOW = {"next": None, "derivative": {"x": "-x"}, "time": {"period": 0.1}}


def test_state_variables_keep_their_order_and_details():
    angle = {
        "range": ["-pi", "pi"],
        "periodic": True,
        "unit": "rad",
        "also": {"unit": "half", "factor": "1/2"},
    }
    problem = build(state={"z": angle, "x": [0, 1]}, next={"x": "z", "z": 3}, initial={"x": 0.5})
    assert problem.state == (
        Variable("z", -np.pi, np.pi, (-np.pi, np.pi), True, "rad", ("half", 0.5)),
        Variable("x", 0, 1, (0.5, 0.5)),
    )
    assert advance(problem, {"x": 0, "z": 1}) == {"z": 3, "x": 1}


@pytest.mark.parametrize(
    ("start", "expected"),
    [
        ("B", (1,)),
        ([1, 3], (1, 2, 3)),
        (["D", "A"], (0, 3)),
        ([3, 0, 1], (0, 1, 3)),
        ({"values": [1, 3]}, (1, 3)),
        ({"range": ["B", "D"]}, (1, 2, 3)),
        (None, (0, 1, 2, 3)),
    ],
)
def test_discrete_starts(start, expected):
    problem = build(discrete={"k": {"names": list("ABCD")}}, initial=start and {"k": start})
    assert problem.discrete == (Discrete("k", 0, 3, expected),)
    assert problem.labels == {"k": dict(enumerate("ABCD"))}
    assert advance(problem, {"x": 0, "k": 2})["k"] == 2


def test_a_window_confines_the_property_and_ends_the_run():
    problem = build(property={"reach": "x < 0", "avoid": "x > 0", "during": [2, 4]})
    assert problem.discrete == (Discrete("step", 0, 4, (0,)),)
    assert [value(problem.avoid, {"x": 1, "step": k}) for k in range(5)] == [0, 0, 1, 1, 1]
    assert [value(problem.reach, {"x": -1, "step": k}) for k in range(5)] == [0, 0, 1, 1, 1]
    assert [value(problem.end, {"step": k}) for k in range(5)] == [0, 0, 0, 0, 1]
    assert advance(problem, {"x": 0, "step": 2})["step"] == 3


def test_a_flow_avoids_the_bad_set_in_the_periods_inside_the_window():
    problem = build(**FLOW, property={"avoid": "x > 0", "during": [0.3, 0.5]})
    assert (problem.next, problem.flow.period, problem.flow.substeps) == ((), 0.1, 2)
    assert [value(problem.flow.avoid, {"x": 1, "step": k}) for k in range(6)] == [0, 0, 0, 1, 1, 0]
    assert [value(problem.avoid, {"x": 1, "step": k}) for k in range(6)] == [0, 0, 0, 1, 1, 1]
    always = build(**FLOW)
    assert always.flow.avoid is always.avoid


def test_a_derivative_may_test_the_action():
    problem = steered(**{**FLOW, "derivative": {"x": "abs(x) if u > 0 else -x"}})
    assert [value(problem.flow.derivatives[0], {"x": 0.5, "@output": k}) for k in range(3)] == [
        -0.5,
        -0.5,
        0.5,
    ]


def test_by_time_adds_a_clock_and_keeps_the_horizon():
    problem = build(parameters={"step": 1}, property={"reach": "x > step", "within": 7, "by_time": True})
    assert (problem.discrete, problem.within) == ((Discrete("step_", 0, 7, (0,)),), 7)
    assert problem.claim == "Every trajectory reaches x > step within 7 steps, where step = 1."
    assert build(property={"reach": "x > 0", "within": 0}).within == 0


def test_tolerances_are_spread_over_the_outputs_and_inputs():
    controller = steered({"tolerance": "2 * e", "input_tolerance": [0.5]}, parameters={"e": 0.1}).controller
    assert (controller.tolerance, controller.input_tolerance) == ((0.2,) * 3, (0.5,))


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"parametres": {}}, "Did you mean 'parameters'?"),
        ({"property": {"raech": "x > 0"}}, "property.raech: unknown key 'raech'. Did you mean 'reach'?"),
        ({"property": None}, "'property' is missing"),
        ({"property": {"within": 3}}, "nothing to prove"),
        ({"state": {"x": [1, -1]}}, "state.x: the range [1, -1] is reversed"),
        ({"state": {"x": [-1, 2, 0, 6]}}, "not a comma"),
        ({"state": {"x": [0, float("nan")]}}, "not finite"),
        ({"state": {"x": [0, "x"]}}, "cannot depend on 'x'"),
        ({"state": {"x": [-1e308, 1e308]}}, "too wide"),
        ({"state": {"x": [0, 1], "lambda": [0, 1]}}, "reserved"),
        ({"state": {"x": [0, 1], "y": [0, 1]}}, "'y' has no equation"),
        ({"next": {"x": "x", "xx": "x"}}, "Did you mean 'x'?"),
        ({"parameters": {"x": 1}}, "already a parameter"),
        ({"parameters": {"a": 1, "b": "a"}}, "cannot depend on another"),
        ({"parameters": {"wind": 1}, "overrides": {"wnd": 2}}, "Did you mean 'wind'?"),
        ({"parameters": {"w": 1}, "overrides": {"w": float("nan")}}, "not a finite number"),
        ({"parameters": {"w": -1}, "disturbance": {"d": ["-w", "w"]}}, "reversed (with w = -1)"),
        ({"disturbance": {"d": [0, "x"]}}, "cannot depend on 'x', which is continuous state"),
        ({"let": {"a": "b", "b": 1}}, "'b' is used before it is defined"),
        ({"let": {"push": "2 * u"}, "property": {"avoid": "push > 0"}}, "'u', which is an action"),
        ({"choice": {"c": [0, 1]}, "controller": {"inputs": ["x + c"]}}, "'c', which is a choice"),
        ({"property": {"avoid": "x > 2", "end": "x > 0"}}, "property.end"),
        ({"property": {"avoid": "x > 2", "within": 2.5}}, "not a whole number"),
        ({"property": {"avoid": "x > 2", "by_time": True}}, "needs a horizon"),
        ({"property": {"avoid": "x > 2", "within": 2, "during": [0, 1]}}, "Keep one"),
        ({"initial": {"x": [0, 2]}}, "outside the domain"),
        ({"initial": {"x": [0.5, 0]}}, "reversed"),
        ({"discrete": {"k": [0, 3]}, "initial": {"k": 4}}, "outside the domain"),
        ({"discrete": {"k": [0, 3]}, "initial": {"k": []}}, "an empty list"),
        ({"discrete": {"k": [0, 2.5]}}, "not a whole number"),
        ({"discrete": {"k": {"names": ["A", "A"]}}}, "already a named value"),
        ({"discrete": {"k": [0, 10**7]}}, "spans more than 1,000,000"),
        ({"discrete": {"k": [0, 999], "j": [0, 999]}}, "100,000 initial modes"),
        ({"discrete": {n: [0, 10**6] for n in "abcd"}, "initial": dict.fromkeys("abcd", 0)}, "2**62"),
        ({"tables": {"t": [[1, 2], [3]]}}, "rows differ"),
        ({"name": datetime.date(2020, 1, 1)}, "this date cannot"),
        ({"controller": {"choose": "max"}}, "Did you mean 'argmax'?"),
        ({"controller": {"actions": {"u": [0, 1]}}}, "has 3 outputs, but the problem lists 2"),
        ({"controller": {"actions": {"u": list(range(65))}}}, "at most 64"),
        ({"controller": {"inputs": ["x", "x"]}}, "has 1 input, but the problem lists 2"),
        ({"controller": {"outputs": ["u"]}}, "does not go with 'outputs'"),
        ({"controller": {"tolerance": -1}}, "negative"),
        ({"controller": {"count": 9}}, "needs 9 networks"),
        ({"networks": [linear(1, 3)] * 2}, "no 'select'"),
        ({"networks": "a/path"}, "Network objects"),
        ({**FLOW, "time": None}, "period is missing"),
        ({**FLOW, "next": {"x": "x"}}, "both move continuous state"),
        ({**FLOW, "derivative": {"x": "1 if x > 0 else u"}}, "condition on continuous state ('x')"),
        ({**FLOW, "property": {"reach": "x > 0", "during": [0, 0.25]}}, "whole number of periods"),
    ],
)
def test_a_bad_problem_is_explained(sections, message):
    assert message in refusal(steered, **sections)


def test_a_network_without_a_controller_is_refused():
    assert "no controller" in refusal(build, linear(1, 3))


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("w = 0,5", "decimal comma"),
        ("w = [0,5, 1,5]", "decimal comma"),
        ("w = 2 * pi", "in quotes"),
        ("w = .5", "digit on each side"),
        ("w = \u201cpi\u201d", "straight quotes"),
        ("\u00e9 = 1", "accents in quotes"),
        ('w = "C:\\Users\\car.nnet"', "backslash"),
        ("[parameters]", "once"),
        pytest.param("a." * 50_000 + "a = 1", "dotted", id="dots"),
    ],
)
def test_bad_toml_is_explained_by_line(line, message):
    found = refusal(parse_problem, f"[parameters]\n{line}\n", file="plant.toml")
    assert found.startswith("plant.toml: line 2: ") and message in found


def test_oversized_input_is_refused():
    assert "larger than" in refusal(parse_problem, "#" * 2_000_000)
    assert "nested too deeply" in refusal(parse_problem, "a = " + "[" * 5000)
    loop = {}
    loop["let"] = loop
    assert "too large" in refusal(build_problem, loop)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", " \r\n\r\n"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    original = load_problem(THERMOSTAT)
    folder = tmp_path / "r\u00e9glage"
    folder.mkdir()
    (folder / "thermostat.nnet").write_bytes(THERMOSTAT.with_suffix(".nnet").read_bytes())
    (folder / "a.toml").write_bytes(THERMOSTAT.read_text("utf-8").replace("\n", newline).encode(encoding))
    problem = load_problem(folder / "a.toml")
    assert (problem.document, problem.next) == (original.document, original.next)


def test_text_reads_no_file_unless_it_is_given_a_folder(monkeypatch):
    monkeypatch.chdir(THERMOSTAT.parent)
    assert "no network came with" in refusal(parse_problem, THERMOSTAT.read_bytes())
    assert len(parse_problem(THERMOSTAT.read_bytes(), folder=".").networks) == 1


def test_the_document_rebuilds_the_problem():
    problem = load_problem(THERMOSTAT, parameters={"delay": 2})
    document = msgpack.unpackb(msgpack.packb(problem.document))
    assert build_problem(document, networks=problem.networks, parameters=problem.parameters) == problem
    changed = with_parameters(problem, {"coldest": 10})
    assert changed.parameters == {**problem.parameters, "coldest": 10}
    assert (value(problem.avoid, {"temperature": 12}), value(changed.avoid, {"temperature": 12})) == (1, 0)


def test_python_values_become_plain_data():
    problem = build(state={"x": np.array([-1, 1])}, parameters={"a": np.float32(0.5), "b": 2**70})
    assert msgpack.unpackb(msgpack.packb(problem.document))["parameters"] == {"a": 0.5, "b": 2.0**70}


def test_warnings():
    problem = load_problem(THERMOSTAT)
    assert problem_warnings(problem) == []
    document = copy.deepcopy(problem.document)
    document["controller"]["inputs"][0] = "1.8 * temperature + 32"
    document["parameters"]["spare"] = 1
    clipped, unused = problem_warnings(build_problem(document, networks=problem.networks))
    assert "covers [50, 86]" in clipped and "clips it to [0, 40]" in clipped
    assert "'spare' is never used" in unused
    assert len(problem_warnings(steered(next={"x": "x"}, disturbance={"d": [0, 1]}))) == 2


@pytest.mark.parametrize(("inputs", "outputs"), [(1, 1), (4, 2), (70, 3)])
def test_the_starter_loads_as_it_is(tmp_path, inputs, outputs):
    name = "r\u00e9seau {1}.nnet"
    write_nnet(linear(inputs, outputs), tmp_path / name)
    text = starter_problem(read_network(tmp_path / name), name)
    (tmp_path / "start.toml").write_text(text, "utf-8")
    problem = load_problem(tmp_path / "start.toml")
    assert (len(problem.controller.inputs), problem.action_count) == (inputs, outputs)
    assert problem_warnings(problem) == []
    jsonschema.validate(tomllib.loads(text), SCHEMA)


def test_the_starter_takes_its_domain_from_the_network():
    network = read_network(THERMOSTAT.with_suffix(".nnet"))
    problem = parse_problem(starter_problem(network, "any.nnet"), networks=network)
    assert [(variable.lower, variable.upper) for variable in problem.state] == [(0, 40), (0, 1)]


@pytest.mark.parametrize("path", SHIPPED, ids=lambda path: path.stem)
def test_shipped_problems_fit_the_schema(path):
    document = tomllib.loads(path.read_text("utf-8"))
    jsonschema.Draft202012Validator(SCHEMA).validate(document)
    document["property"]["raech"] = "1"
    assert not jsonschema.Draft202012Validator(SCHEMA).is_valid(document)


def test_the_schema_and_the_manual_have_the_readers_keys():
    jsonschema.Draft202012Validator.check_schema(SCHEMA)
    tables = {"TOP": SCHEMA, **{name.upper(): part for name, part in SCHEMA["$defs"].items()}}
    listed = {name: set(table["properties"]) for name, table in tables.items() if "properties" in table}
    assert listed == {name: set(value) for name, value in vars(keys).items() if name.isupper()}
    manual = (ROOT / "docs" / "problem-files.md").read_text("utf-8")
    for key in set().union(*listed.values()):
        assert any(form in manual for form in (f"`{key}`", f"[{key}]", f"{key} = ")), key


def test_the_manuals_first_example_loads():
    text = (ROOT / "docs" / "problem-files.md").read_text("utf-8").split("```toml\n")[1].split("```")[0]
    assert parse_problem(text, networks=linear(2, 3)).next == systems.load("mountain-car", linear(2, 3)).next


def places(part, path=()):
    yield path
    if isinstance(part, dict | list):
        for key, item in part.items() if isinstance(part, dict) else enumerate(part):
            yield from places(item, (*path, key))


WORDS = st.sampled_from(
    [
        *keys.CONTROLLER,
        *keys.PROPERTY,
        *keys.INITIAL,
        "heater",
        "ON",
        "setting",
        "valve",
        "age",
        "door",
        "x1",
        "u",
    ]
)
JUNK = st.recursive(
    st.none()
    | st.booleans()
    | st.integers()
    | st.floats()
    | st.text(max_size=5)
    | st.binary(max_size=2)
    | WORDS,
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(WORDS | st.integers(), inner, max_size=3),
    max_leaves=5,
)
ORIGINALS = [(THERMOSTAT, linear(2, 2)), (ROOT / "examples" / "pendulum.toml", linear(2, 1))]


@settings(max_examples=500)
@given(st.sampled_from(ORIGINALS), st.data())
def test_a_damaged_document_is_built_or_refused(original, data):
    document = tomllib.loads(original[0].read_text("utf-8"))
    *path, last = data.draw(st.sampled_from(list(places(document))[1:]))
    part = document
    for key in path:
        part = part[key]
    if data.draw(st.integers(0, 5)):
        part[last] = data.draw(JUNK)
    else:
        del part[last]
    try:
        problem = build_problem(document, networks=original[1])
    except ProblemError as error:
        assert error.remedy
    else:
        stored = msgpack.unpackb(msgpack.packb(problem.document))
        assert build_problem(stored, networks=original[1]) == problem
        assert all(isinstance(warning, str) for warning in problem_warnings(problem))


@settings(max_examples=200)
@given(st.integers(0, 1300), st.integers(0, 20), st.binary(max_size=8))
def test_damaged_bytes_are_read_or_refused(start, length, junk):
    source = THERMOSTAT.read_bytes()
    try:
        problem = parse_problem(source[:start] + junk + source[start + length :], networks=linear(2, 2))
    except ProblemError as error:
        assert error.remedy
    else:
        assert problem.state


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_each_case_meets_the_schema_and_rebuilds_from_its_stored_document(path):
    problem = load_problem(path)
    jsonschema.validate(tomllib.loads(path.read_text()), SCHEMA)
    assert build_problem(msgpack.unpackb(msgpack.packb(problem.document))) == problem
    assert problem_warnings(problem) == []


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", "\u2009", "\u3000"])
def test_special_spaces_read_as_spaces(space):
    clean = THERMOSTAT.read_text()
    first, second = (
        parse_problem(text, folder=THERMOSTAT.parent) for text in (clean, clean.replace(" ", space))
    )
    assert replace(first, document={}, controller=None) == replace(second, document={}, controller=None)


def test_a_special_space_in_a_name_or_a_path_is_kept():
    text = 'name\u00a0= "a\u00a0b"\n[state]\nx = [0,\u00a01] # it\'s\n'
    text += "[next]\nx = '''x\u00a0/ 2'''\u00a0\n[property]\navoid\u00a0= 'x > 2'"
    assert parse_problem(text).name == "a\u00a0b"


def test_fixed_words_are_read_in_any_case():
    wiring = {"inputs": ["x"], "choose": "ArgMax", "actions": {"u": [0, 1]}}
    assert build(linear(1, 2), controller=wiring).controller.choose == "argmax"


def test_a_constant_is_state_that_never_moves():
    problem = build(constant={"k": {"range": [1, 2], "unit": "kg"}}, next={"x": "x / k"})
    assert problem.state[1] == Variable("k", 1, 2, (1, 2), unit="kg", role="constant")
    assert advance(problem, {"x": 1, "k": 2}) == {"x": 0.5, "k": 2}


def test_time_is_the_clock_with_a_horizon_and_a_variable_without():
    timed = build(next={"x": "t"}, property={"avoid": "x > 2", "within": 5})
    assert advance(timed, {"x": 0, "step": 3}) == {"x": 3, "step": 4}
    assert advance(build(next={"x": "t"}), {"x": 0, "t": 3}) == {"x": 3, "t": 4}
    flow = build(**FLOW | {"derivative": {"x": "t"}}, property={"avoid": "x > 2", "within": 5}).flow
    assert value(flow.derivatives[0], {"step": 3, ELAPSED: 0.05}) == pytest.approx(0.35)


def test_a_file_keeps_its_own_meaning_of_the_new_names():
    problem = build(
        state={"where": [0, 9], "t": [0, 9]},
        parameters={"sign": -1},
        next={"where": "t", "t": "sign * sign(where)"},
        initial={"where": 1},
        property={"avoid": "t > 2"},
    )
    assert problem.where is None and problem.state[0].initial == (1, 1)
    assert advance(problem, {"where": 3, "t": 2}) == {"where": 2, "t": -1}


@pytest.mark.parametrize(
    ("text", "at", "expected"),
    [
        ("atan(x) + asin(x) + acos(x)", 1, 0.75 * np.pi),
        ("cosh(x) - sinh(x)", 0.5, np.exp(-0.5)),
        ("atan2(x, -1) + atan2(0, 0)", 0, np.pi),
        ("hypot(x, 4) + hypot(3, 4)", -3, 10),
        ("floor(x) + floor(-0.5)", -1.5, -3),
        ("sign(x) + 2 * sign(x - 1) + 4 * sign(0)", 0, -2),
    ],
)
def test_the_later_functions(text, at, expected):
    problem = build(next={"x": text})
    assert PointFunction(problem.next, ["x"])(np.array([[at]], float))[0, 0] == pytest.approx(expected)


def test_a_where_that_nothing_seems_to_meet_is_warned_of():
    assert "With no start" in problem_warnings(build(initial={"where": "x > 1"}))[0]


ALWAYS = {"d": {"range": [-1, 1], "varies": "always"}}


@pytest.mark.parametrize(
    ("sections", "words"),
    [
        ({"next": {"x": "arctan(x)"}}, "Did you mean 'atan'"),
        ({"next": {"x": "atan2(x)"}}, r"Write atan2\(y, x\)"),
        ({"next": {"x": "asin(2)"}}, "no real value"),
        ({"state": {"x": [0, np.inf]}}, "finite range or a number under"),
        ({"state": {"x": ["-inf", "inf"]}, "initial": {"x": 0}}, "without quotes"),
        ({"state": {"x": [np.inf, np.inf]}, "initial": {"x": 0}}, "holds no number"),
        ({"state": {"x": {"range": [0, np.inf], "periodic": True}}}, "periodic range is infinite"),
        ({"constant": {"k": [0, np.inf]}}, "not finite"),
        ({"constant": {"k": [0, 1]}, "next": {"x": "x", "k": "k"}}, "'k' is not a state variable"),
        ({"constant": {"k": [0, 1]}, "disturbance": {"d": [0, "k"]}}, "cannot depend on 'k'"),
        ({"disturbance": ALWAYS}, r"only for \[derivative\]"),
        ({**FLOW, "disturbance": ALWAYS, "discrete": {"k": [0, 1]}, "next": {"k": "d > 0"}}, "no one value"),
        ({**FLOW, "derivative": {"x": "1 if t > 1 else 0"}}, "condition on .*'t'"),
        ({"disturbance": {"d": [0, 1]}, "initial": {"where": "x > d"}}, "cannot depend on 'd'"),
        ({"initial": {"where": "1 > 2"}}, "no start"),
        ({"initial": {"x": [0, "t"]}}, "'t'"),
        ({"property": {"stay": "x < 1", "reach": "x < 0"}}, "does not go with 'stay'"),
        ({**FLOW, "property": {"reach": "x < 0", "during": [0, 0.25]}}, "tested at the samples only"),
    ],
)
def test_the_later_parts_of_the_language_are_refused_where_they_mean_nothing(sections, words):
    with pytest.raises(ProblemError, match=words):
        build(**sections)
