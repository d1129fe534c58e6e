"""Certificates of the kind flowpipes: true ones are accepted, however coarse, and forged ones are not."""

from dataclasses import replace

import pytest

from reach.checker import check
from reach.model.reader import load_problem
from reach.runs.format import decode_run, encode_run
from reach.runs.run import Run, Share, Verdict
from tests.checker.by_hand import accepted, linear, pipes, problem, rejected, strip, with_result, witness
from tests.conftest import CASES


def proof(system, trees, steps=None):
    return Run(system, pipes(trees), Verdict("proved", "", 0, steps))


def unknown(system, trees, broken, proved, refuted):
    return Run(system, pipes(trees, broken), Verdict("unknown", "", 0, share=Share(proved, refuted)))


def share_holds(run):
    found = check(decode_run(encode_run(run)))
    assert not found.valid
    return not found.has_verdict and "of the starts keep" in found.reason


def root_proof(system):
    last = system.within or max(v.upper for v in system.discrete)
    return proof(system, {tuple(v.initial[0] for v in system.discrete): last}, system.reach and last)


def halving(**rest):
    return problem({"x": [0, 8]}, {"x": "x / 2"}, **rest)


TRUE_CASES = ["bearing", "dry-friction", "shared-disturbance", "slanted-start", "stiff", "time-and-no-domain"]


@pytest.mark.parametrize("name", [*TRUE_CASES, "uncertain-constant", "window-between-samples"])
def test_a_root_alone_proves_each_true_case(name):
    accepted(root_proof(load_problem(CASES / f"{name}.toml")))


@pytest.mark.parametrize("name", ["tora-tanh", "attitude", "nav-set"])
def test_a_root_alone_proves_competition_instances(shared, name):
    accepted(root_proof(load_problem(shared / "arch-comp" / f"{name}.toml")))


def test_labels_bound_the_steps_and_the_run_bounds_the_labels():
    system = halving(reach="x <= 1")
    accepted(proof(system, strip(0, 1.0, 2, 4.0, 3), 3))
    rejected(proof(system, strip(0, 1.0, 1, 4.0, 3), 3), "may not be over at step 1")
    rejected(proof(system, strip(0, 1.0, 2, 4.0, 3), 2), "label above the bound")
    rejected(proof(system, strip(0, 1.0, -1, 4.0, 3), 3), "has no label")
    rejected(proof(system, 3), "no bound on the steps")
    rejected(proof(halving(reach="x <= 1", within=2), 3, 3), "past the horizon")
    rejected(proof(system, strip(3, 9.0, 3), 3), "not strictly inside")
    rejected(with_result(proof(system, 3, 3), share=Share(1, 0.1)), "contradict")


def test_without_a_goal_a_label_must_be_an_end_or_the_horizon():
    accepted(proof(halving(avoid="x > 8", within=5), 5))
    rejected(proof(halving(avoid="x > 8", within=5), 4), "may not be over")
    rejected(proof(halving(avoid="x > 8"), 40), "may not be over")
    rejected(proof(halving(avoid="x > 8", within=5), 5, 5), "has no goal")


def test_every_initial_mode_needs_a_tree():
    rules = {"x": "x / 2 + 2 * m"}
    system = problem(
        {"x": [0, 8]}, rules, None, {"m": [0, 1]}, discrete={"m": [0, 2]}, avoid="x > 8", within=3
    )
    accepted(proof(system, {(0,): 3, (1,): 3}))
    rejected(proof(system, {(0,): 3}), "has no tree")
    rejected(proof(system, {(0,): 3, (1,): 3, (2,): 3}), "not initial")


@pytest.mark.parametrize(
    ("rule", "claim", "fault"),
    [
        ("x + 1", {"avoid": "x < 0"}, "outside the domain"),
        ("x", {"avoid": "0.3 < x < 0.3000001"}, "may be bad"),
        ("0 * log(x - 0.25)", {"avoid": "x < 0"}, "undefined"),
        ("x", {"reach": "x > 0.5"}, "short of the goal"),
        ("x", {"reach": "k == 1 or log(x - 0.25) > 5"}, "undefined"),
    ],
)
def test_false_properties_are_rejected(rule, claim, fault):
    rules, start = {"x": rule, "k": "1"}, {"x": [0, 1], "k": 0}
    system = problem({"x": [0, 2]}, rules, None, start, discrete={"k": [0, 1]}, within=2, **claim)
    rejected(proof(system, {(0,): 2}, system.reach and 2), fault)


def either_side(build, true, false, fault=""):
    accepted(root_proof(build(true)))
    rejected(root_proof(build(false)), fault)


def test_the_path_between_samples_counts():
    def swing(wall):
        rates, start = {"x": "v", "v": "-x"}, {"x": 0, "v": [0.9, 1]}
        box = {"x": [-2, 2], "v": [-2, 2]}
        return problem(box, rates, None, start, time={"period": "pi"}, avoid=f"x > {wall}", within=1)

    either_side(swing, 1.001, 0.999, "between samples")


def test_a_window_closes_between_samples():
    def blowing_up(wall):
        flow = {"time": {"period": 2}, "avoid": f"x > {wall}", "during": [0, 0.5]}
        return problem({"x": [0, 3]}, {"x": "x * x"}, None, {"x": [0.9, 1]}, **flow)

    either_side(blowing_up, 2.01, 1.99)


def test_ties_and_tolerances_count():
    def chosen(case):
        start, tolerance = case
        wiring = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [0, 1]}} | tolerance
        net = linear([[1], [0]], [0, 0])
        return problem(
            {"x": [0, 3]},
            {"x": "2 * u"},
            [net],
            {"x": [start, 1]},
            controller=wiring,
            avoid="x > 1.5",
            within=1,
        )

    either_side(chosen, (1e-6, {}), (0, {}))
    either_side(chosen, (0.21, {"tolerance": 0.1}), (0.19, {"tolerance": 0.1}))
    either_side(chosen, (0.11, {"input_tolerance": 0.1}), (0.09, {"input_tolerance": 0.1}))


def test_tolerances_of_a_continuous_controller_count():
    def steered(wall):
        wiring = {"inputs": ["x"], "outputs": ["u"], "tolerance": 0.1, "input_tolerance": 0.2}
        given = {"controller": wiring, "avoid": f"x > {wall}", "within": 4}
        return problem({"x": [-1, 1]}, {"x": "x + u"}, [linear([[-1]], [0])], {"x": [-0.1, 0.1]}, **given)

    either_side(steered, 0.301, 0.299)


def test_choices_modes_and_joined_branches():
    def walk(wall):
        rules = {"x": "x / 2 + c + m / 4", "m": "1 if x > 1 else 0"}
        given = {
            "discrete": {"m": [0, 1]},
            "choice": {"c": [0, 0.3, 1]},
            "avoid": f"x > {wall}",
            "within": 6,
        }
        return problem({"x": [-1, 4]}, rules, None, {"x": [0, 1], "m": 0}, **given)

    either_side(walk, 2.454, 2.453)


def test_a_periodic_variable_wraps():
    def turning(edge):
        state = {"a": {"range": [0, 1], "periodic": True}}
        return problem(
            state, {"a": "a + 0.4"}, None, {"a": [0.55, 0.7]}, avoid=f"0.1001 < a < {edge}", within=1
        )

    either_side(turning, 0.54, 0.56)
    state = {"a": {"range": [0, 1], "periodic": True}}
    flow = {"time": {"period": 0.5}, "avoid": "0.1 < a < 0.12", "within": 1}
    rejected(root_proof(problem(state, {"a": "1"}, None, {"a": [0.7, 0.8]}, **flow)), "between")


def test_a_signal_is_not_held():
    def pushed(wall, varies):
        given = {"disturbance": {"d": {"range": [-1, 1], "varies": varies}}, "time": {"period": 0.5}}
        box, rates = {"x": [-9, 9], "v": [-9, 9]}, {"x": "v", "v": "d"}
        bad = f"x - v / 4 > {wall}"
        return root_proof(problem(box, rates, None, {"x": 0, "v": 0}, avoid=bad, within=1, **given))

    # Held, x - v / 4 gets to 1 / 32. A push that turns half way through the period takes it to 1 / 16.
    accepted(pushed(0.032, "each_step"))
    accepted(pushed(0.08, "always"))
    rejected(pushed(0.062, "always"))


def test_shares_are_lower_bounds():
    system = problem({"x": [0, 8]}, {"x": "2 * x"}, None, {"x": [0, 4]}, avoid="x > 4", within=1)
    kept, lost = strip(1, 1.0, -1, 3.0, -1), strip(-1, 1.0, -1, 3.0, 1)
    assert share_holds(unknown(system, kept, lost, 0.25, 0.25))
    assert not share_holds(unknown(system, kept, lost, 0.26, 0.25))
    assert not share_holds(unknown(system, kept, lost, 0.25, 0.26))
    assert not share_holds(unknown(system, strip(1, 2.1, -1), strip(-1, 2.1, -1), 0.5, 0))
    assert not share_holds(unknown(system, strip(-1, 1.9, -1), strip(-1, 1.9, 1), 0, 0.5))
    assert not share_holds(unknown(system, kept, strip(-1, 1.0, -1, 3.0, 0), 0, 0.25))
    refuted = Verdict("refuted", "", 0, witness=witness("bad", [3.0, 6.0]), share=Share(0.25, 0.25))
    run = Run(system, pipes(kept, lost), refuted)
    assert "at least 25 % break it" in accepted(run).reason
    rejected(replace(run, result=replace(refuted, share=Share(0.25, 0.3))), "refuted share")


def test_a_share_is_of_the_starts_that_meet_where():
    start = {"x": [0, 1], "y": [0, 1], "where": "x + y <= 1"}
    system = problem({"x": [0, 1], "y": [0, 1]}, {"x": "x", "y": "y"}, None, start, avoid="x < 0.4", within=1)
    kept, lost = strip(-1, 0.5, 1), strip(-1, 0.5, -1)
    assert share_holds(unknown(system, kept, lost, 0.249, 0))
    assert not share_holds(unknown(system, kept, lost, 0.251, 0))


def test_a_goal_that_is_missed_or_a_bad_moment_breaks_the_property():
    late = halving(reach="x <= 1", within=2)
    assert share_holds(unknown(late, strip(2, 4.0, -1, 5.0, -1), strip(-1, 4.0, -1, 5.0, 2), 0.5, 0.375))
    assert not share_holds(unknown(late, strip(-1, 3.0, -1), strip(-1, 3.0, 2), 0, 0.5))
    flow = {"time": {"period": 1}, "avoid": "0.4 < x < 0.8", "within": 1}
    passing = problem({"x": [0, 3]}, {"x": "1"}, None, {"x": [0, 0.1]}, **flow)
    assert share_holds(unknown(passing, -1, 1, 0, 1))


def test_subtrees_that_are_tried_whole_hide_no_false_cell():
    def comb(hole):
        system = problem({"x": [0, 256]}, {"x": "x + 0.5"}, None, None, avoid=f"x == {hole}", reach="x >= 0")
        return proof(system, strip(*[item for cut in range(1, 256) for item in (0, float(cut))], 0), 0)

    accepted(comb(300))
    rejected(comb(77.5), "x = 77.5")
