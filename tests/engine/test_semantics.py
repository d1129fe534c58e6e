"""What a verdict means, rule by rule. `judged` also holds each verdict to plain Python and to the checker."""

import math

import pytest

import reach
from reach.errors import ProblemError
from reach.networks import Network
from tests.engine.plain import Plain, judged, system

CHOOSER = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [0, 1]}}
CIRCLE = {"range": [0, 1], "periodic": True}


def finish(document, networks=None):
    """A proof's step bound, or how its counterexample finishes."""
    run = judged(document, networks, gap=0)
    return (run.verdict, run.steps) if run.verdict != "refuted" else (run.witness.outcome, run.witness.steps)


def flow(rate, period, *arguments, **claim):
    return system(None, *arguments, **claim) | {"derivative": {"x": rate}, "time": {"period": period}}


def test_constants_are_folded_to_one_float():
    assert finish(system("2500 / 60", (0, 50), 0, reach="x == 2500 / 60")) == ("proved", 1)


@pytest.mark.parametrize(
    ("claim", "expected"),
    [
        ({"reach": "x >= 2", "avoid": "x >= 2"}, ("bad", 1)),
        ({"reach": "x >= 2"}, ("proved", 1)),
        ({"reach": "x >= 3"}, ("domain", 1)),
        ({"avoid": "x >= 2"}, ("bad", 1)),
        ({"avoid": "x >= 3"}, ("domain", 1)),
    ],
)
def test_a_state_is_bad_then_in_the_goal_then_outside(claim, expected):
    assert finish(system("x + 2", initial=[0, 0.5], **claim)) == expected


def test_the_first_state_is_tested_too():
    assert finish(system("5", initial=[0.5, 1], reach="x >= 0.5", avoid="x > 2")) == ("proved", 0)
    assert finish(system("0", initial=[0, 0.5], avoid="x >= 0.5")) == ("bad", 0)
    assert finish(system("0", initial=[0.5, 1], reach="x >= 0.5", avoid="x > 0.9")) == ("bad", 0)


def test_a_goal_that_is_met_exactly_counts():
    assert finish(system("x + 0.25", reach="x >= 1", within=4)) == ("proved", 4)
    assert finish(system("x + 0.25", reach="x >= 1", within=3)) == ("horizon", 3)


def test_nothing_counts_after_the_goal():
    assert finish(system("x + 0.25", initial=0, reach="x >= 0.5", avoid="x >= 0.7")) == ("proved", 2)


@pytest.mark.parametrize("by_time", [False, True])
@pytest.mark.parametrize("steps", [0, 1, 5])
def test_within_covers_exactly_that_many_steps(steps, by_time):
    def finish_within(within, **claim):
        return finish(system("x + 1", (0, 9), [0, 0.5], within=within, by_time=by_time, **claim))

    assert finish_within(steps, reach=f"x >= {steps - 0.25}") == ("proved", steps)
    assert finish_within(steps, reach=f"x >= {steps + 0.75}") == ("ended" if by_time else "horizon", steps)
    assert finish_within(steps, avoid=f"x >= {steps + 0.25}") == ("bad", steps)
    assert finish_within(steps, avoid=f"x >= {steps + 0.75}") == ("proved", None)


def test_leaving_the_domain_counts_only_within_the_horizon():
    assert finish(system("x + 0.24", initial=0, avoid="x < 0", within=4)) == ("proved", None)
    assert finish(system("x + 0.24", initial=0, avoid="x < 0", within=5)) == ("domain", 5)


def test_a_run_that_would_fail_later_breaks_reach_at_the_horizon():
    assert finish(system("x + 0.1", initial=[0, 0.1], reach="x < -1", within=3)) == ("horizon", 3)


def test_an_initial_set_outside_the_domain_is_bad_input():
    with pytest.raises(ProblemError, match="initial"):
        reach.build_problem(system("x", initial=[0.5, 1.5], avoid="x > 2"))


@pytest.mark.parametrize(
    ("claim", "expected"),
    [
        ({"reach": "x >= 2.75", "end": "k == 0"}, ("proved", 3)),
        ({"reach": "x >= 4", "end": "k == 0"}, ("ended", 3)),
        ({"reach": "x >= 1", "end": "k == 3"}, ("ended", 0)),
        ({"avoid": "x >= 3", "end": "k == 0"}, ("bad", 3)),
        ({"avoid": "x >= 4", "end": "k == 0"}, ("proved", None)),
        ({"avoid": "x >= 9"}, ("domain", 4)),
        ({"reach": "k < 0"}, ("proved", 4)),
    ],
)
def test_ends_and_the_range_of_a_discrete_variable(claim, expected):
    step, tables = {"x": "x + 1", "k": "k - 1"}, {"discrete": {"k": [0, 3]}}
    assert finish(system(step, (0, 8), {"x": [0, 0.5], "k": 3}, tables, **claim)) == expected


def test_an_end_outside_the_domain_breaks_the_property():
    step, tables = {"x": "x + 2", "k": "1"}, {"discrete": {"k": [0, 1]}}
    assert finish(system(step, initial={"k": 0}, tables=tables, avoid="x < 0", end="k == 1")) == ("domain", 1)


@pytest.mark.parametrize("step", ["u", "1 - u"])
@pytest.mark.parametrize("choose", ["argmax", "argmin"])
def test_any_tied_action_may_be_taken(step, choose):
    document = system(step, initial=0, tables={"controller": CHOOSER | {"choose": choose}}, avoid="x > 0.9")
    assert judged(document, Network.from_arrays([[[0], [0]]], [[1, 1]])).verdict != "proved"


@pytest.mark.parametrize(("choose", "expected"), [("argmax", "proved"), ("argmin", "refuted")])
def test_the_best_score_is_the_largest_or_the_smallest(choose, expected):
    document = system("u", initial=0, tables={"controller": CHOOSER | {"choose": choose}}, avoid="x > 0.9")
    assert judged(document, Network.from_arrays([[[0], [0]]], [[1, 0]])).verdict == expected


@pytest.mark.parametrize(
    ("controller", "weights", "key", "limit"),
    [
        (CHOOSER, ([[0], [2]], [1, 0]), "tolerance", 0.5),
        (CHOOSER, ([[0], [2]], [1, 0]), "input_tolerance", 0.5),
        ({"inputs": ["x"], "outputs": ["u"]}, ([[2]], [0]), "tolerance", 0.9),
        ({"inputs": ["x"], "outputs": ["u"]}, ([[2]], [0]), "input_tolerance", 0.45),
    ],
)
def test_a_proof_covers_the_tolerances_and_a_counterexample_does_not_use_them(
    controller, weights, key, limit
):
    network = Network.from_arrays([weights[0]], [weights[1]])
    for share, expected in ((0.99, "proved"), (1.01, "unknown")):
        tables = {"controller": controller | {key: share * limit}}
        document = system("u", (-1, 1), 0, tables, avoid="x > 0.9", within=1)
        assert judged(document, network, max_cells=300).verdict == expected


@pytest.mark.parametrize(("limit", "expected"), [(0.81, "proved"), (0.79, "refuted")])
@pytest.mark.parametrize(
    ("push", "tables"),
    [
        ("d", {"disturbance": {"d": [0, 0.4]}}),
        ("d - e", {"disturbance": {"d": [-0.2, 0.2], "e": [-0.2, 0.2]}}),
        ("c", {"choice": {"c": [0, 0.4, 0.1]}}),
        ("d", {"choice": {"c": [0, 1]}, "disturbance": {"d": [0, "0.1 + 0.3 * c"]}}),
    ],
)
def test_every_disturbance_and_choice_is_covered(push, tables, limit, expected):
    assert judged(system(f"x / 2 + {push}", (-1, 1), 0, tables, avoid=f"x > {limit}")).verdict == expected


@pytest.mark.parametrize("tables", [{"disturbance": {"d": [-0.4, 0.4]}}, {"choice": {"d": [-0.4, 0.4]}}])
def test_disturbances_and_choices_are_drawn_anew_at_each_step(tables):
    assert finish(system("d - x", (-1, 1), 0, tables, avoid="x > 0.7")) == ("bad", 2)


def test_a_problem_may_have_as_many_disturbances_as_the_limit_allows():
    tables = {"disturbance": {f"d{i}": [0, 0.01] for i in range(64)}}
    assert (
        judged(system(" + ".join(tables["disturbance"]), initial=0, tables=tables, avoid="x > 0.65")).verdict
        == "proved"
    )


@pytest.mark.parametrize(("limit", "expected"), [(0.71, "proved"), (0.69, "refuted")])
def test_a_guard_on_continuous_state_switches_the_mode_a_step_later(limit, expected):
    step = {"x": "x - 0.1 if k else x + 0.1", "k": "1 if x > 0.5 else 0"}
    document = system(
        step, initial={"x": [0.1, 0.3], "k": 0}, tables={"discrete": {"k": [0, 1]}}, avoid=f"x > {limit}"
    )
    assert judged(document).verdict == expected


def test_each_mode_has_its_own_network():
    networks = [Network.from_arrays([[[0], [0]]], [scores]) for scores in ([1, 0], [0, 1])]
    tables = {"discrete": {"k": [0, 1]}, "controller": CHOOSER | {"select": "k"}}
    for modes, expected in ((0, ("proved", None)), ([0, 1], ("bad", 1))):
        assert (
            finish(system("u", initial={"x": 0, "k": modes}, tables=tables, avoid="x > 0.9"), networks)
            == expected
        )


@pytest.mark.parametrize(("least", "most"), [(0, 1), (1, 1), (0, 2), (2, 2)])
def test_each_step_of_delay_adds_one_of_overshoot(least, most):
    network = Network.from_arrays([[[0], [-1]]], [[0, 2.5]])  # It climbs below 2.5.
    delay = {"min": least, "max": most, "initial": 0, "followed": {"late": "u"}}
    for margin, expected in ((0.5, "proved"), (-0.5, "refuted")):
        document = system(
            "x + late", (0, 9), 0, {"controller": CHOOSER, "delay": delay}, avoid=f"x > {3 + most + margin}"
        )
        assert judged(document, network).verdict == expected


@pytest.mark.parametrize(
    ("claim", "expected"),
    [
        ({"avoid": "x < 1.75"}, ("proved", None)),
        ({"avoid": "x < 2.25"}, ("bad", 2)),
        ({"avoid": "x > 4.25"}, ("bad", 4)),
        ({"avoid": "x > 4.75"}, ("proved", None)),
        ({"reach": "x >= 0"}, ("proved", 2)),
        ({"reach": "x >= 3.75"}, ("proved", 4)),
        ({"reach": "x < 1.75"}, ("ended", 4)),
    ],
)
def test_a_window_counts_both_its_ends_and_nothing_else(claim, expected):
    assert finish(system("x + 1", (0, 9), [0, 0.5], during=[2, 4], **claim)) == expected


def test_a_flow_is_bad_between_samples_but_arrives_only_at_them():
    assert finish(flow("1", 1, (0, 3), 0, avoid="1.4 < x < 1.6")) == ("between", 2)
    assert finish(flow("1", 1, (0, 2.5), 0, reach="1.4 < x < 1.6")) == ("domain", 3)
    assert finish(flow("1", 1, (0, 3), 0, avoid="1.4 < x < 1.6", within=1)) == ("proved", None)
    assert judged(flow("1", 1, (0, 3), 0, avoid="0.52 < x < 0.520001", within=1)).verdict != "proved"


@pytest.mark.parametrize(
    ("avoid", "expected"),
    [
        ("x < 0.95", "proved"),
        ("1.1 < x < 1.2", "refuted"),
        ("1.8 < x < 1.9", "refuted"),
        ("x > 2.05", "proved"),
    ],
)
def test_a_window_of_a_flow_is_in_time(avoid, expected):
    assert judged(flow("1", 0.5, (0, 3), 0, avoid=avoid, during=[1, 2])).verdict == expected


@pytest.mark.parametrize(("limit", "expected"), [(1.01, "proved"), (0.99, "refuted")])
def test_a_peak_between_samples_counts(limit, expected):
    """x = sin t, which is below 0.98 at every sample."""
    document = {
        "state": {"x": [-2, 2], "v": [-2, 2]},
        "derivative": {"x": "v", "v": "-x"},
        "time": {"period": 0.6},
    }
    document |= {"initial": {"x": 0, "v": 1}, "property": {"avoid": f"x > {limit}", "within": 4}}
    assert judged(document).verdict == expected


def test_a_flow_holds_its_action_for_the_whole_period():
    """Feedback that acted at every moment would never cross zero."""
    tables, network = (
        {"controller": {"inputs": ["x"], "outputs": ["u"]}},
        Network.from_arrays([[[-1.5]]], [[0]]),
    )
    for limit, expected in ((-0.49, "refuted"), (-0.51, "proved")):
        assert (
            judged(flow("u", 1, (-2, 2), [0.5, 1], tables, avoid=f"x < {limit}"), network).verdict == expected
        )


@pytest.mark.parametrize("turn", [0.3, -0.7, 5.3])
def test_a_periodic_variable_wraps_and_never_leaves(turn):
    assert finish(system(f"x + {turn}", CIRCLE, [0.8, 0.85], reach="0.35 < x < 0.5")) == ("proved", 2)
    assert finish(system(f"x + {turn}", CIRCLE, [0.8, 0.85], avoid="x < 0.2")) == ("bad", 1)
    assert finish(system(f"x + {turn}", CIRCLE, avoid="x > 2")) == ("proved", None)


def test_the_upper_end_of_a_period_is_its_lower_end():
    assert judged(system("min(x + 0.5, 1)", CIRCLE, 0.75, avoid="x < 0.1", within=1)).verdict != "proved"


def test_a_flow_wraps_between_samples():
    assert finish(flow("0.5", 1, CIRCLE, 0.8, avoid="0.05 < x < 0.2")) == ("between", 1)


def test_a_rest_point_that_repels_is_a_witness():
    witness = judged(system("clip(2 * x - 0.3, 0, 1)", reach="x <= 0 or x >= 1")).witness
    assert (witness.kind, witness.steps, witness.loop_start) == ("loop", 1, 0)
    assert witness.enclosure.state_lower[0][0] <= 0.3 <= witness.enclosure.state_upper[0][0]


def test_a_periodic_orbit_that_repels_is_a_witness():
    witness = judged(system("3.9 * x * (1 - x)", reach="0.4 < x < 0.85 or x < 0.3 or x > 0.95")).witness
    orbit = sorted((4.9 + sign * math.sqrt(0.9 * 4.9)) / 7.8 for sign in (-1, 1))
    assert witness.kind == "loop"
    assert sorted({round(state["x"], 9) for state in witness.states}) == pytest.approx(orbit)


def test_a_run_into_a_loop_is_a_witness():
    """Any disturbance may end the run, so there is no trap, and no state of the loop is initial."""
    tables = {"disturbance": {"d": [0, 0.2]}}
    witness = judged(
        system("max(x / 2 + d, 0.1)", initial=[0.9, 1], tables=tables, reach="0.25 < x < 0.26")
    ).witness
    assert witness.kind == "loop" and witness.loop_start > 0


def test_a_run_into_a_trap_is_a_witness():
    witness = judged(system("3.9 * x * (1 - x)", initial=[0.2, 0.3], reach="x < 0.01")).witness
    assert (witness.kind, witness.outcome) == ("trap", "never")


@pytest.mark.parametrize(
    "step", ["x + 1e-13", "x + 1e-20", "x + 1e-18 + (x - 0.5) ** 2", "x + 1e-13 if x < 0.5 else 1"]
)
def test_a_run_that_only_seems_to_rest_refutes_nothing(step):
    assert judged(system(step, reach="x >= 1"), max_cells=2000).verdict == "unknown"


def test_a_rest_point_across_a_jump_refutes_nothing():
    """Below 0.5 runs head for 0.5 + 1e-12, which lies past the jump to the goal."""
    assert (
        judged(system("x / 2 + 0.2500000000005 if x < 0.5 else 1", reach="x >= 1"), max_cells=2000).verdict
        != "refuted"
    )


@pytest.mark.parametrize("rounds", [0, 2, 5])
@pytest.mark.parametrize(
    ("claim", "expected"),
    [
        ({"avoid": "x > 0.81"}, "proved"),
        ({"avoid": "x > 0.79"}, "refuted"),
        ({"avoid": "x > 0.79", "within": 6}, "proved"),
        ({"avoid": "x > 0.79", "within": 7}, "refuted"),
        ({"reach": "x > 0.79", "within": 7}, "proved"),
        ({"reach": "x > 0.79", "within": 6}, "refuted"),
        ({"reach": "x > 0.81"}, "refuted"),
    ],
)
def test_resuming_reaches_the_same_verdict(claim, expected, rounds):
    document = system("x / 2 + 0.4", initial=0, **claim)
    resumed = judged(document, resume=Plain(document).verify(max_rounds=rounds))
    assert resumed.verdict == judged(document, resume=resumed).verdict == expected


def test_the_grid_of_a_proof_proves_nothing_of_another_problem():
    safe, fatal = (Network.from_arrays([[[0], [0]]], [scores]) for scores in ([1, 0], [0, 1]))
    document = system("u", initial=0, tables={"controller": CHOOSER}, avoid="x > 0.9")
    proof = judged(document, safe)
    assert (proof.verdict, judged(document, fatal, grid=proof.grid).verdict) == ("proved", "refuted")
    with pytest.raises(reach.InputError, match="network"):
        Plain(document, fatal).verify(resume=proof)
