import math
from dataclasses import replace
from fractions import Fraction

import pytest

from reach.runs.run import Enclosure
from tests.checker.by_hand import (
    accepted,
    linear,
    problem,
    refutation,
    rejected,
    strip,
    with_witness,
    witness,
)

STEER = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 1]}}


def pushed(controller=STEER, **claim):
    """Pushed away from x = 1, where the scores tie."""
    return problem(
        {"x": [0, 4]},
        {"x": "x + u * c + d"},
        linear([[0], [1]], [1, 0]),
        controller=controller,
        disturbance={"d": [0, 0.5]},
        choice={"c": [0.5, 1]},
        initial={"x": [0.5, 1]},
        **claim,
    )


def rightward(outcome, steps):
    moves = {
        "actions": [{"u": 1}] * steps,
        "disturbances": [{"d": 0.25, "c": 1}] * steps,
        "outputs": [1] * steps,
    }
    return witness(outcome, [1 + 1.25 * i for i in range(steps + 1)], **moves)


def test_each_outcome_must_be_the_true_one():
    accepted(refutation(pushed(avoid="x > 3"), rightward("bad", 2)))
    accepted(refutation(pushed(avoid="x > 9"), rightward("domain", 3)))
    accepted(refutation(pushed(reach="x > 3", within=1), rightward("horizon", 1)))
    rejected(refutation(pushed(avoid="x > 3.5"), rightward("bad", 2)), "outcome")
    rejected(refutation(pushed(avoid="x > 3", within=1), rightward("bad", 2)), "horizon")
    rejected(refutation(pushed(avoid="x > 3", reach="2 < x < 3"), rightward("bad", 2)), "state 1")
    rejected(refutation(pushed(avoid="x > 9"), rightward("domain", 2)), "outcome")
    rejected(refutation(pushed(reach="x > 4"), rightward("domain", 3)), "outcome")
    rejected(refutation(pushed(reach="x > 3", within=2), rightward("horizon", 1)), "outcome")
    rejected(refutation(pushed(reach="x > 3", within=2), rightward("horizon", 2)), "outcome")
    rejected(refutation(pushed(avoid="x > 3", within=1), rightward("horizon", 1)), "breaks nothing")
    rejected(refutation(pushed(reach="x > 9"), rightward("open", 2)), "breaks nothing")
    rejected(refutation(pushed(reach="x > 9"), rightward("ended", 2)), "outcome")
    rejected(refutation(pushed(avoid="x > 3"), None), "no witness")


@pytest.mark.parametrize(
    ("change", "because"),
    [
        ({"states": [{"x": 1.1}, {"x": 2.35}, {"x": 3.6}]}, "initial set"),
        ({"states": [{"x": 1}, {"x": 2.25001}, {"x": 3.5}]}, "state 1"),
        ({"states": [{"x": 1}, {"x": math.nan}, {"x": 3.5}]}, "not finite"),
        ({"actions": [{"u": 1}, {"u": -1}]}, "u is as listed"),
        ({"outputs": [1, 0]}, "best score"),
        ({"disturbances": [{"d": 0.75, "c": 0.5}] * 2}, "range"),
        ({"disturbances": [{"d": 0.5, "c": 0.75}] * 2}, "choice"),
        ({"disturbances": [{"c": 1}] * 2}, "leaves out"),
    ],
)
def test_a_changed_witness_is_rejected(change, because):
    rejected(with_witness(refutation(pushed(avoid="x > 3"), rightward("bad", 2)), **change), because)


def test_a_counterexample_may_not_use_the_tolerances():
    run = refutation(
        pushed(STEER | {"tolerance": 1, "input_tolerance": 1}, avoid="x > 3"), rightward("bad", 2)
    )
    accepted(run)
    rejected(with_witness(run, states=[{"x": 0.9}, {"x": 2.15}, {"x": 3.4}]), "best score")


def test_replay_follows_the_exact_run_where_floats_drift_off_it():
    chaos = problem({"x": [0, 1]}, {"x": "3 * min(x, 1 - x) / 1.5625"}, reach="x > 1", within=400)
    exact, rounded = [Fraction(0.3)], [0.3]
    for _ in range(400):
        exact.append(3 * min(exact[-1], 1 - exact[-1]) / Fraction(25, 16))
        rounded.append(3 * min(rounded[-1], 1 - rounded[-1]) / 1.5625)
    accepted(refutation(chaos, witness("horizon", list(map(float, exact)))))
    rejected(refutation(chaos, witness("horizon", rounded)), "as listed")


def test_a_continuous_controller_replays():
    wiring = {"inputs": ["x"], "outputs": ["u"]}
    grow = problem({"x": [0, 9]}, {"x": "x + u"}, linear([[0.5]], [0]), controller=wiring, avoid="x >= 2.25")
    accepted(refutation(grow, witness("bad", [1, 1.5, 2.25], actions=[{"u": 0.5}, {"u": 0.75}])))
    rejected(refutation(grow, witness("bad", [1, 1.5, 2.25], actions=[{"u": 0.5}, {"u": 0.7}])), "as listed")


def test_modes_and_periods_replay():
    circle = {"x": {"range": [-2, 2], "periodic": True}}
    timed = problem(
        circle, {"x": "x + 1.5", "n": "n + 1"}, discrete={"n": [0, 3]}, reach="x == 1", end="n == 2"
    )
    states = [{"x": x, "n": n} for n, x in enumerate([0.5, -2, -0.5, 1])]
    accepted(refutation(timed, witness("ended", states[:3])))
    rejected(refutation(timed, witness("ended", states)), "goes on")
    rejected(
        refutation(timed, witness("ended", [states[0], states[1] | {"n": 0}, states[2]])), "n is as listed"
    )


def test_a_trap_must_be_closed_be_entered_and_miss_the_goal():
    def sink(next="x / 2", reach="x >= 3"):
        return problem({"x": [0, 4]}, {"x": next}, reach=reach)

    entry, trees = witness("never", [2, 1], "trap"), strip(0, 1.5, -1)
    accepted(refutation(sink(), entry, trees))
    accepted(refutation(sink("1.5 * x - 2"), entry, trees))
    rejected(refutation(sink("1.5 * x - 2", "x >= 3 or x < -1"), entry, trees), "leaves it")
    rejected(refutation(sink(), witness("never", [2], "trap"), trees), "does not end in the trap")
    rejected(refutation(sink(reach="x <= 0"), entry, trees), "meets the goal")
    rejected(refutation(sink(), entry, strip(-1, 0.25, 0, 1.5, -1)), "leaves it")
    rejected(
        refutation(problem({"x": [0, 4]}, {"x": "x / 2"}, avoid="x > 3"), entry, trees), "breaks nothing"
    )


def looping(states, widths, disturbances=None, start=0, **given):
    """A loop through rows of states, each entry enclosed to its own radius."""
    names = "xy"[: len(states[0])]
    rows = [dict(zip(names, row, strict=True)) for row in [*states, states[start]]]
    pushes = disturbances or [[] for _ in states]
    ends = [
        [[x + sign * r for x, r in zip(*pair, strict=True)] for pair in zip(states, widths, strict=True)]
        for sign in (-1, 1)
    ]
    ends += [[[d + sign * 1e-10 for d in row] for row in pushes] for sign in (-1, 1)]
    drawn = [dict(zip("d", row, strict=False)) for row in pushes]
    return witness(
        "never", rows, "loop", loop_start=start, enclosure=Enclosure(*ends), disturbances=drawn, **given
    )


def test_an_unstable_orbit_is_certified():
    def logistic(rate=3.9, reach="x >= 1"):
        return problem({"x": [0, 1]}, {"x": f"{rate} * x * (1 - x)"}, reach=reach)

    low, high = ((4.9 + sign * math.sqrt(0.9 * 4.9)) / 7.8 for sign in (-1, 1))
    orbit = looping([[low], [high]], [[1e-10], [1e-10]])
    assert "period 2" in accepted(refutation(logistic(), orbit)).reason
    rejected(refutation(logistic(3.9 + 1e-8), orbit), "existence")
    rejected(refutation(logistic(reach="x > 0.8"), orbit), "goal")
    rejected(refutation(logistic(), looping([[low], [high]], [[0], [0]])), "existence")
    rejected(refutation(logistic(), replace(orbit, loop_start=1)), "as listed")
    rejected(refutation(logistic(), replace(orbit, enclosure=None)), "enclosure")
    rejected(refutation(logistic(), replace(orbit, states=[{"x": 0.3}, *orbit.states[1:]])), "as listed")


def test_a_disturbance_can_hold_a_rest_point():
    def hill(w, bias=1):
        return problem(
            {"x": [0, 1], "y": [-1, 1]},
            {"x": "x + y", "y": "y + (u + d - cos(x)) / 10"},
            linear([[0], [0]], [0, bias]),
            controller=STEER,
            disturbance={"d": [-w, w]},
            reach="x >= 1",
        )

    rest = looping([[0.5, 0]], [[0, 0]], [[math.cos(0.5) - 1]], actions=[{"u": 1}], outputs=[1])
    accepted(refutation(hill(0.13), rest))
    rejected(refutation(hill(0.12), rest), "range")
    rejected(refutation(hill(0.13, -1), rest), "network")


def test_a_loop_may_be_entered_late_and_may_wrap():
    circle = {"x": {"range": [0, 1], "periodic": True}}
    spin = problem(circle, {"x": "3 * x + 0.3"}, initial={"x": [0, 0.1]}, reach="x > 0.9")
    accepted(refutation(spin, looping([[0.05 / 3], [0.35]], [[1e-10], [1e-10]], start=1)))
    rejected(refutation(spin, looping([[0.35]], [[1e-10]])), "initial set")


def test_a_jump_over_the_diagonal_is_no_fixed_point():
    jump = problem({"x": [0, 1]}, {"x": "0.5 + 1e-12 if x < 0.5 else 0.5 - 1e-12"}, reach="x >= 1")
    rejected(refutation(jump, looping([[0.5]], [[1e-10]])), "existence")
