"""Witnesses with signals, windows, `where` and unbounded domains, and those that are stiff or sensitive."""

import math
from fractions import Fraction

import mpmath
import numpy as np
from mpmath.ctx_iv import MPIntervalContext

from reach.checker.witnesses.sums import weighted_sums
from reach.model.reader import load_problem
from reach.networks.network import Layer, Network
from reach.runs.run import Run, Verdict
from tests.checker.by_hand import accepted, pipes, problem, refutation, rejected, with_witness, witness
from tests.conftest import CASES


def refuted(system, found):
    mode = tuple(v.initial[0] for v in system.discrete)
    return Run(system, pipes({mode: -1}), Verdict("refuted", "", 0, witness=found))


def test_a_signal_takes_its_values_in_equal_parts():
    system = load_problem(CASES / "resonance.toml")
    states = [{"x": 0.0, "v": 0.0}, {"x": 4.0, "v": 0.0}]
    run = refuted(system, witness("bad", states, disturbances=[{"d": -1.0}], signals=[{"d": [-1.0, 1.0]}]))
    accepted(run)
    accepted(with_witness(run, outcome="between", moment=0.95))
    rejected(with_witness(run, outcome="between", moment=0.7), "is bad at")
    rejected(with_witness(run, signals=None), "as listed")
    rejected(with_witness(run, signals=[{"d": [-1.0, 1.0000001]}]), "in its range")
    rejected(with_witness(run, disturbances=[{"d": 1.0}]), "begin as listed")


def test_the_start_must_meet_where():
    def started(x):
        system = problem({"x": [0, 8]}, {"x": "2 * x"}, None, {"x": [0, 4], "where": "x <= 3"}, avoid="x > 5")
        return refutation(system, witness("bad", [x, 2 * x]))

    accepted(started(3.0))
    rejected(started(3.0000001), "starts in the initial set")


def test_time_passes_within_a_period_and_a_domain_may_be_unbounded():
    given = {"time": {"period": 1}, "avoid": "x > 0.99", "within": 3}
    system = problem({"x": [-math.inf, math.inf]}, {"x": "cos(t)"}, None, {"x": 0}, **given)
    states = [{"x": math.sin(t), "step": t} for t in range(3)]
    run = refuted(system, witness("between", states, moment=0.57))
    accepted(run)
    rejected(with_witness(run, moment=0.3), "is bad at")
    rejected(with_witness(run, states=[*states[:2], {"x": 0.9, "step": 2}]), "as listed")
    rejected(with_witness(run, outcome="domain"), "outcome")


def test_nothing_counts_after_a_window_has_closed():
    given = {"time": {"period": 1}, "avoid": "x > 0.4", "during": [0, 0.5]}
    system = problem({"x": [0, 0.9]}, {"x": "1"}, None, {"x": 0}, **given)
    run = refuted(system, witness("between", [{"x": 0, "step": 0}, {"x": 1, "step": 1}], moment=0.5))
    accepted(run)
    rejected(with_witness(run, moment=0.51), "is bad at")
    rejected(with_witness(run, outcome="domain"), "outcome")


def test_a_flow_may_blow_up_after_it_is_bad():
    system = problem({"x": [0, 9]}, {"x": "x * x"}, None, {"x": 1}, time={"period": 2}, avoid="x > 3")
    run = refuted(system, witness("between", [1.0, 4.0], moment=0.375))
    accepted(run)
    rejected(with_witness(run, moment=0.3), "is bad at")


def test_a_stiff_flow_replays():
    box, rates = {"x": [-2, 2], "y": [-2, 2]}, {"x": "-500 * (x - y)", "y": "-y"}
    system = problem(box, rates, None, {"x": 0, "y": 1}, time={"period": 0.1}, avoid="x > 0.906646")
    y = math.exp(-0.1)
    accepted(refuted(system, witness("bad", [{"x": 0, "y": 1}, {"x": y * 500 / 499, "y": y}])))


def test_a_chaotic_loop_through_a_wide_network_replays():
    copies = 64  # The network is the tent map, many times over.
    hidden = np.tile([[1.0], [1.0]], (copies, 1)), np.tile([0, -0.5], copies)
    last = np.tile([1.875, -3.75], (1, copies)) / copies, np.zeros(1)
    net = Network((Layer(*hidden, "relu"), Layer(np.eye(2 * copies), np.zeros(2 * copies)), Layer(*last)))
    given = {"controller": {"inputs": ["x"], "outputs": ["u"]}, "reach": "x > 0.99", "within": 100}
    x = [Fraction(0.3)]
    for _ in range(100):
        x.append(Fraction(15, 8) * min(x[-1], 1 - x[-1]))
    system, states = problem({"x": [0, 1]}, {"x": "u"}, [net], **given), list(map(float, x))
    accepted(refuted(system, witness("horizon", states[:101], actions=[{"u": u} for u in states[1:]])))


def test_weighted_sums_hold_the_exact_ones():
    rng, iv = np.random.default_rng(0), MPIntervalContext()
    iv.prec = 80
    layer = Layer(rng.normal(size=(6, 4)) * 10.0 ** rng.integers(-30, 30, (6, 4)), rng.normal(size=6))
    inputs = [iv.mpf(1) / 3, iv.mpf([-2, 5]) / 7, iv.mpf(0), -iv.exp(-5000)]
    with mpmath.workprec(20000):
        ends = [[mpmath.mp.make_mpf(end) for end in x._mpi_] for x in inputs]
        for row, bias, found in zip(layer.weights, layer.bias, weighted_sums(layer, inputs, iv), strict=True):
            lo, hi = (
                sum(pick(w * a, w * b) for w, (a, b) in zip(row.tolist(), ends, strict=True)) + float(bias)
                for pick in (min, max)
            )
            low, high = map(mpmath.mp.make_mpf, found._mpi_)
            assert low <= lo <= hi <= high and high - low <= hi - lo + 1e-22 * max(-lo, hi)


def test_friction_that_sticks_replays():
    box, rates = {"x": [-2, 2], "v": [-2, 2]}, {"x": "v", "v": "-sign(v)"}
    system = problem(box, rates, None, {"x": 0, "v": 0.5}, time={"period": 1}, reach="x > 0.25", within=1)
    accepted(refuted(system, witness("horizon", [{"x": 0, "v": 0.5}, {"x": 0.125, "v": 0}])))
