"""A method written against the public interface alone gets the limits, the progress and the verdict."""

import itertools
from dataclasses import dataclass

import numpy as np
import pytest

import reach


@dataclass(frozen=True)
class Intervals:
    kind = "intervals"
    sets: tuple


class Iterate(reach.Method):
    """For x' = gain * x with a positive gain: carry the initial interval until it is below the goal."""

    kind = Intervals.kind

    def start(self, task):
        if len(task.problem.state) != 1:
            raise reach.Stopped("the toy takes one variable", "Use another method.")
        self.task, self.values, self.sets = task, task.problem.parameters, [task.problem.state[0].initial]

    def advance(self):
        self.task.budget.room(len(self.sets))
        self.sets.append(tuple(self.values["gain"] * end for end in self.sets[-1]))
        if self.sets[-1][1] > self.task.problem.state[0].upper:
            action = np.zeros((len(self.sets) - 1, 1))
            run = reach.Trajectory(np.array(self.sets)[:, 1:], action, action[:, :0], action[:, :0])
            return self.task.witnesses.first_breaking([run]) or False
        return self.progress().holds

    def progress(self):
        steps, holds = len(self.sets) - 1, self.sets[-1][1] < self.values["goal"]
        return reach.Standing(steps, steps + 1, round=steps, holds=holds, steps=steps if holds else None)

    def checkpoint(self):
        return Intervals(tuple(self.sets))


def scaling(gain, **claim):
    return reach.build_problem(
        {
            "parameters": {"gain": gain, "goal": 0.1},
            "state": {"x": [0, 10]},
            "next": {"x": "gain * x"},
            "initial": {"x": [0.5, 1]},
            "property": {"reach": "x < goal", **claim},
        }
    )


def test_it_proves_and_reports_each_round():
    seen = []
    run = reach.verify(scaling(0.5), method=Iterate, progress=lambda p: seen.append((p, p.snapshot())))
    assert (run.verdict, run.steps, run.cells) == ("proved", 4, 5)
    assert run.certificate.sets[-1] == (1 / 32, 1 / 16)
    assert [(p.phase, p.round, p.cells) for p, _ in seen] == [("proving", k, k + 1) for k in (1, 2, 3)]
    assert [(s.verdict, len(s.certificate.sets)) for _, s in seen] == [("unknown", k) for k in (2, 3, 4)]


def test_it_refutes_with_a_confirmed_witness():
    run = reach.verify(scaling(2), method=Iterate)
    assert (run.verdict, run.witness.outcome, run.witness.steps) == ("refuted", "domain", 4)


def test_a_bound_past_the_horizon_is_no_proof():
    assert reach.verify(scaling(0.5, within=4), method=Iterate).verdict == "proved"
    assert reach.verify(scaling(0.5, within=3), method=Iterate).verdict == "unknown"


@pytest.mark.parametrize(
    ("limit", "words", "cells"),
    [
        ({"max_rounds": 7}, "limit of 7 rounds", 8),
        ({"max_cells": 20}, "limit of 20 cells", 20),
        ({"time_limit": 1e-9}, "time limit", 2),
    ],
)
def test_each_limit_stops_it(limit, words, cells):
    run = reach.verify(scaling(1), method=Iterate, **limit)
    assert (run.verdict, run.cells) == ("unknown", cells)
    assert words in run.reason


def test_an_interrupt_stops_it():
    def interrupt(progress):
        if progress.round == 3:
            raise KeyboardInterrupt

    run = reach.verify(scaling(1), method=Iterate, progress=interrupt)
    assert (run.verdict, run.cells, "interrupted" in run.reason) == ("unknown", 4, True)


def test_methods_take_turns_by_their_shares():
    turns = []

    class Logged(Iterate):
        def __init__(self, name):
            self.name = name

        def advance(self):
            turns.append(self.name)
            return super().advance()

    plan = [reach.Turn(lambda: Logged("a")), reach.Turn(lambda: Logged("b"), share=3)]
    reach.verify(scaling(1), method=plan, max_rounds=100)
    assert [len(list(run)) for _, run in itertools.groupby(turns[:12])] == [1, 3] * 3


def test_one_that_does_not_apply_is_refused_or_passed_over():
    halves = {"next": {"x": "x / 2", "y": "y / 2"}, "property": {"reach": "x < 0.1"}}
    problem = reach.build_problem({"state": {"x": [0, 1], "y": [0, 1]}} | halves)
    with pytest.raises(reach.InputError, match="the toy takes one variable"):
        reach.verify(problem, method=Iterate)
    assert reach.verify(problem, method=[Iterate, "cells"]).verdict == "proved"


def test_a_wrong_choice_is_named():
    with pytest.raises(reach.InputError, match="Did you mean 'cells'"):
        reach.verify(scaling(0.5), method="cell")
    with pytest.raises(reach.InputError, match="self-loop rule"):
        reach.refine(scaling(0.5), method="backward")
