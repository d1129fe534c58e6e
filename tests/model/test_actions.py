import itertools

import pytest

from reach.model.expr import var, walk
from reach.model.problem import OUTPUT, Choice, Discrete
from tests.model.stepping import advance, build, first_mode, linear, refusal, steered, value


def issued(problem, action="u", **state):
    return [value(problem.actions[action], {OUTPUT: k, **state}) for k in range(problem.action_count)]


def delayed(least, most, **sections):
    delay = {"min": "least", "max": "most", "initial": 0, "followed": {"late": "u"}}
    parameters = {"least": least, "most": most}
    return steered(**{"parameters": parameters, "delay": delay, "next": {"x": "late"}, **sections})


def test_actions_that_are_the_index_need_no_table():
    assert steered({"actions": {"u": [0, 1, 2]}}).actions["u"] is var(OUTPUT)
    assert issued(steered()) == [-1, 0, 1]


def test_rules_apply_in_order_to_the_proposal_so_far():
    rules = [{"when": "u == -1", "then": 0}, {"when": "idle", "then": "1"}]
    assert issued(steered(rule=rules, let={"idle": "u == 0"})) == [1, 1, 1]
    assert issued(steered(rule=rules[::-1], let={"idle": "u == 0"})) == [0, 1, 1]
    assert issued(steered(rule=[{"when": True, "then": "-u"}])) == [1, 0, -1]


def test_a_rule_that_is_switched_off_costs_nothing():
    assert steered(parameters={"on": 0}, rule=[{"when": "on and x > 0", "then": 0}]).next == steered().next


@pytest.mark.parametrize("index", ["k", "2 - k"])
def test_a_rule_on_continuous_state_leaves_every_index_discrete(index):
    problem = steered(
        {"actions": {"k": [0, 1, 2], "u": [-1, 0, 1]}},
        rule=[{"when": "x > 0.5", "then": {"u": -1}}],
        tables={"gain": [3, 5, 7]},
        next={"x": f"gain[{index}] + u"},
    )
    assert all("x" not in node.reads for node in walk(problem.next) if node.op == "table")
    for x, output in itertools.product((0, 1), range(3)):
        k = 0 if x > 0.5 else output
        assert advance(problem, {"x": x, OUTPUT: output})["x"] == [3, 5, 7][eval(index)] + k - 1


def test_names_stand_for_the_values_of_the_first_action():
    problem = steered({"names": ["LEFT", "IDLE", "RIGHT"]}, rule=[{"when": "u == LEFT", "then": "RIGHT"}])
    assert issued(problem) == [1, 0, 1]
    assert problem.labels["u"] == {-1: "LEFT", 0: "IDLE", 1: "RIGHT"}


def test_a_rule_must_single_out_an_output():
    controller = {"actions": {"u": [0, 0, 1], "w": [0, 1, 0]}}
    assert "single out" in refusal(steered, controller, rule=[{"when": 1, "then": 0}])
    assert issued(steered(controller, rule=[{"when": 1, "then": {"u": 0, "w": 1}}]), "w") == [1, 1, 1]
    assert "which no output has" in refusal(steered, rule=[{"when": "x > 0", "then": "u + 1"}])
    assert issued(steered(rule=[{"when": "u < 1", "then": "u + 1"}])) == [0, 1, 1]


def test_what_is_held_for_a_step_cannot_follow_a_rule_on_continuous_state():
    rule = [{"when": "x > 0", "then": 0}]
    assert "disturbance.d" in refusal(steered, rule=rule, disturbance={"d": [0, "abs(u)"]})
    assert "derivative.x" in refusal(steered, rule=rule, next=None, derivative={"x": "u"}, time={"period": 1})


def test_costs():
    costs = steered({"costs": "-2 * abs(u) * x"}).controller.costs
    assert [value(cost, {"x": 0.5}) for cost in costs] == [-1, 0, -1]
    costs = steered({"costs": [1, "x", 0]}).controller.costs
    assert [value(cost, {"x": 0.5}) for cost in costs] == [1, 0.5, 0]
    assert steered({"costs": "-c if x * u > 0 else 0"}, parameters={"c": 0}).controller.costs == ()


@pytest.mark.parametrize(("least", "most"), [(0, 0), (0, 1), (1, 3), (2, 2)])
def test_the_plant_follows_what_was_issued_lag_steps_ago(least, most):
    problem = delayed(least, most)
    assert problem.choices == ((Choice("lag", tuple(range(least, most + 1))),) if least < most else ())
    assert ("late" in problem.actions) == (least == most)
    state, past = {"x": 0, **first_mode(problem)}, [0] * most
    for output in (2, 0, 0, 1, 2, 1):
        past.insert(0, output - 1)
        for lag in range(least, most + 1):
            point = {**state, OUTPUT: output, "lag": lag}
            assert advance(problem, point)["x"] == value(problem.reported["late"], point) == past[lag]
        state = advance(problem, point)


@pytest.mark.parametrize(("start", "added"), [(0, ["u_2"]), (1, ["u_1", "u_2"])])
def test_a_variable_that_already_holds_the_last_action_is_reused(start, added):
    problem = delayed(
        0,
        2,
        controller={"actions": {"u": [0, 1, 2]}},
        discrete={"last": [0, 2]},
        initial={"last": start},
        next={"x": "late", "last": "u"},
    )
    assert problem.discrete[1:] == tuple(Discrete(name, 0, 2, (0,)) for name in added)


def test_added_names_avoid_the_users():
    problem = delayed(0, 1, let={"lag": 1, "u_1": 2})
    assert (problem.choices[0].name, problem.discrete[0].name) == ("lag_", "u_1_")


@pytest.mark.parametrize(
    ("least", "most", "message"),
    [
        (2, 1, "is above the greatest, 1 (with least = 2, most = 1)"),
        (0, 1.5, "1.5 is not a whole number (with most = 1.5)"),
        (0, -1, "-1 is negative (with most = -1)"),
        (0, 11, "100,000 modes"),
        (0, 10**9, "at most 10"),
    ],
)
def test_a_bad_delay_is_explained(least, most, message):
    assert message in refusal(delayed, least, most)


@pytest.mark.parametrize("section", ["rule", "delay"])
def test_continuous_actions_take_no_rule_or_delay(section):
    controller = {"inputs": ["x"], "outputs": ["u"]}
    assert "chooses among actions" in refusal(build, linear(1, 1), controller=controller, **{section: {}})
