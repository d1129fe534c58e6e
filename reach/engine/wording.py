"""A verdict's reason, in plain sentences."""

from reach.engine.budget import Stopped
from reach.model.problem import Problem
from reach.runs.run import Obstacle, Witness

_FINISH = {
    "bad": "is in the bad set after {steps}",
    "between": "enters the bad set between two samples, during the last of {steps}",
    "domain": "leaves the domain after {steps}",
    "ended": "ends short of the goal after {steps}",
    "horizon": "has not reached the goal after {steps}",
    "left": "is outside the set of 'stay' after {steps}",
}


def proved(problem: Problem, steps: int | None, slowest: Witness | None, stop: Stopped | None) -> str:
    sentences = [problem.claim]
    if problem.stay is not None and steps != problem.stay_from:
        sentences.append(f"It is inside for good after at most {_steps(steps or 0)}.")
    elif problem.stay is None and steps is not None:
        found = (
            f"; the slowest trajectory found takes {slowest.steps}"
            if slowest and slowest.outcome == "goal"
            else ""
        )
        sentences.append(f"It takes at most {_steps(steps)}{found}.")
        if stop:
            sentences.append(f"Tightening that bound stopped because {stop.reason}.")
    return " ".join(sentences)


def refuted(problem: Problem, witness: Witness) -> str:
    never = "never arrives" if problem.stay is None else "is outside the set of 'stay' again and again"
    if witness.kind == "trap":
        misses = " and misses the goal" * (problem.stay is None)
        finish = (
            f"is, after {_steps(witness.steps)}, in a set of cells that is closed under successors"
            f"{misses}, so it {never}"
        )
    elif witness.loop_start is not None:
        period = witness.steps - witness.loop_start
        loop = "a rest point" if period == 1 else f"a periodic orbit of {period} steps"
        when = f"after {_steps(witness.loop_start)} " if witness.loop_start else ""
        finish = f"{when}stays for ever on {loop}, certified by an interval existence test, so it {never}"
    else:
        finish = _FINISH[witness.outcome].format(steps=_steps(witness.steps))
        if witness.enclosure:
            finish += (
                ". An interval existence test certifies it: it is so sensitive that the trajectory from the "
                "nearest float may do otherwise"
            )
    start = ", ".join(f"{name} = {_value(problem, name, x)}" for name, x in witness.states[0].items())
    return f"A trajectory from {start} {finish}."


def unknown(problem: Problem, stop: Stopped, obstacle: Obstacle | None, steps: int | None) -> str:
    sentences = [f"There is neither a proof nor a counterexample: {stop.reason}."]
    if steps is not None:
        sentences.append(
            f"Every trajectory reaches the goal within {_steps(steps)}, but the limit is {problem.within}."
        )
    if obstacle and obstacle.region:
        where = ", ".join(
            f"{name} in [{_value(problem, name, low)}, {_value(problem, name, high)}]"
            for name, (low, high) in obstacle.region.items()
        )
        sentences.append(f"The {obstacle.cells:,} cells in the way lie within {where}.")
    if obstacle:
        share = (
            int(obstacle.proved_share * 1e4 + 1e-6) / 100
        )  # Rounded down, so as to claim no more than is so.
        sentences.append(f"The property is proved for {min(share, 99.99):g} % of the initial set.")
    sentences.append(obstacle.advice if obstacle else stop.remedy)
    return " ".join(filter(None, sentences))


def unsound(verifier: str) -> str:
    return (
        f"The verifier '{verifier}' is unsound: it may miss actions, so what its cells show proves nothing. "
        "Use --verifier native."
    )


def _steps(count: int) -> str:
    return f"{count} step" + "s" * (count != 1)


def _value(problem: Problem, name: str, value: float) -> str:
    return problem.labels.get(name, {}).get(int(value)) or f"{value:.6g}"
