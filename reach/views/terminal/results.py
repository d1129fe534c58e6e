"""Results for people to read: verdicts, cells, runs and networks. Importing this loads no NumPy."""

from __future__ import annotations

import shlex
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import reach
from reach import queries
from reach.views.terminal.streams import say, table, write
from reach.views.wording import (
    FAILURES,
    HASHED,
    check_lead,
    counted,
    margin_lead,
    shares,
    suite_lead,
    suite_rows,
)

if TYPE_CHECKING:
    from reach.checker import Check
    from reach.engine.margin import Margin
    from reach.engine.suite import Suite
    from reach.model.problem import Problem
    from reach.networks.summary import NetworkSummary, Scaling
    from reach.queries import (
        Cell,
        OutputBounds,
        Overlap,
        PipeSuccessors,
        Replay,
        Simulation,
        StepTable,
        Successors,
    )
    from reach.runs.run import Run, Witness

_STYLES = {"proved": "bold green", "refuted": "bold red", "unknown": "bold yellow"}
_STATUSES = {
    "proved": "Every trajectory from this cell keeps the property.",
    "refuted": "Every trajectory from this cell breaks the property.",
    "undecided": "It is not known whether the trajectories from this cell keep the property.",
}
_HASHES_SHOWN = 10
_WITNESS_ENDS = 5
_OUTCOMES = {
    "goal": "reached the goal",
    "bad": "entered the bad set",
    "between": "entered the bad set between two samples",
    "domain": "left the domain",
    "undefined": "met an undefined value",
    "ended": "came to an end state",
    "horizon": "came to the horizon",
    "open": "had not finished",
    "left": "left the set of 'stay'",
}


def verdict(run: Run, saved: str | None) -> None:
    say(run.reason, f"{run.verdict.capitalize()}.", _STYLES[run.verdict])
    if run.gap_met is not None:
        say(f"The gap that was asked for is {'met' if run.gap_met else 'not met'}.")
    if obstacle := run.result.obstacle:
        say(f"The cause is the {obstacle.cause}.")
    _work(run)
    witness = run.witness
    if witness and run.verdict != "proved":
        say()
        say(lead="The counterexample:" if run.verdict == "refuted" else "The most extreme trajectory found:")
        _witness_steps(run.problem, witness, _WITNESS_ENDS)
    _assumptions(run.problem)
    if saved:
        path = shlex.quote(saved)
        hint = f"Check it with: cellreach check {path}"
        if run.verdict == "unknown":
            hint = f"Export what is proved with: cellreach export {path} --proved --output proved.csv"
        say()
        say(f"The run is saved in {saved}. {hint}")


def script(program: str | None, saved: str | None) -> None:
    if program and saved:
        say(f"See the counterexample in Gymnasium with: python {shlex.quote(saved)}")
    elif program:
        say()
        say(lead="To see the counterexample in Gymnasium, run this Python:")
        write(program)


def refinement(run: Run, saved: str | None) -> None:
    stopped = run.counters.get("stopped")
    say(run.reason, "Unknown." if stopped else "Refined.", _STYLES["unknown"] if stopped else "bold")
    _work(run)
    if saved:
        say(f"The run is saved in {saved}.")


def margin(found: Margin, saved: Mapping[str, str]) -> None:
    from reach.model.parser import show

    lead, style = margin_lead(found)
    say(found.reason, lead, _STYLES[style])
    if found.probes:
        say()
        rows = [(show(p.value), p.verdict, f"{p.cells:,}", f"{p.seconds:.2f}") for p in found.probes]
        table((found.parameter, "verdict", "cells", "seconds"), rows)
    if run := found.nearest:
        at = f"{found.parameter} = {show(run.problem.parameters[found.parameter])}"
        _assumptions(run.problem, f"Assumptions, at {at}:")
    for path, what in saved.items():
        say(f"The nearest {what} is saved in {path}.")


def suite(found: Suite) -> None:
    header, *rows = suite_rows(found)
    table(header, rows, left=4)
    for each in found.results:
        if not each.agrees and each.verdict != "skipped":
            say()
            saved = f" The run is saved in {each.saved}." if each.saved else ""
            say(each.reason.removeprefix(f"{each.file}: ") + saved, f"{each.file}:")
    lead, style = suite_lead(found)
    say()
    say(f"{found.summary}, in {found.seconds:.1f} s.", lead, _STYLES[style])


def check(found: Check) -> None:
    lead, style = check_lead(found)
    say(found.reason, lead, _STYLES[style])
    say(found.claim, "Claim:")
    say(found.problem_hash, "Problem SHA-256:")
    for digest in found.network_hashes:
        say(digest, "Network SHA-256:")
    networks = f" A network's is {HASHED}." * bool(found.network_hashes)
    say(f"The problem's hash is of its tables and parameter values, not of its file.{networks}")
    say(f"The check took {found.seconds:.2f} s.")


def successors(problem: Problem, found: Successors) -> None:
    cell = found.cell
    say(
        ", ".join(filter(None, (_box(problem, cell.lower, cell.upper), _named(problem, cell.mode)))),
        f"Cell {cell.id}:",
    )
    if isinstance(found, queries.PipeSuccessors) and found.status == "empty":
        return say("It holds no start.")
    if problem.controller and problem.controller.outputs:
        least, most = found.actions
        say(", ".join(f"{name} in {_range(least[name], most[name])}" for name in least), "Actions:")
    elif problem.controller:
        say(
            "; ".join(_named(problem, action) for action in found.actions) or "none; trajectories end here",
            "Actions:",
        )
    if isinstance(found, queries.PipeSuccessors):
        return _pipe(problem, found)
    for image in found.images:
        under = _named(problem, image.action | image.choices)
        parts = _box(problem, image.lower, image.upper), _named(problem, image.mode or {})
        say(", ".join(filter(None, parts)), f"Image under {under}:" if under else "Image:")
        for strip in image.strips:
            size = max(strip.weights, key=abs)
            x, y = (
                f"{w / size:.6g} * {problem.state[k].name}".removeprefix("1 * ")
                for w, k in zip(strip.weights, strip.axes, strict=True)
            )
            ends = _range(*sorted((strip.low / size, strip.high / size)))
            say(f"{x} + {y} in {ends}".replace("+ -", "- "), hanging="  and ")
    if found.reaches_goal:
        say("The next state may be in the goal." if found.images else "The cell is in the goal.")
    if found.steps:
        say(f"Every trajectory from here reaches the goal within {counted(found.steps, 'step')}.")
    if found.failures:
        gap = ", so the list of successors is incomplete" * ("undefined" in found.failures)
        say(f"The next state may {', or '.join(FAILURES[name] for name in found.failures)}{gap}.")
    _cells(problem, found.successors, counted(len(found.successors), "successor"))


def _pipe(problem: Problem, found: PipeSuccessors) -> None:
    say(
        _STATUSES[found.status],
        f"{found.status.capitalize()}.",
        _STYLES.get(found.status, _STYLES["unknown"]),
    )
    if found.status != "proved":
        say(f"Its pipe {found.outcome}.")
    if found.steps:
        say(f"Every trajectory from here reaches the goal within {counted(found.steps, 'step')}.")
    modes = [name for name in found.cell.mode if any(s.mode[name] != s.step for s in found.successors)]
    rows = [
        [str(s.step), *[f"{s.time:.7g}"] * bool(problem.flow), *map(_range, s.lower, s.upper)]
        + [_value(problem, name, s.mode[name]) for name in modes]
        for s in found.successors
    ]
    if rows:
        table(["step", *["time"] * bool(problem.flow), *(v.name for v in problem.state), *modes], rows)


def overlap(problem: Problem, found: Overlap, of_pipes: bool = False) -> None:
    page = f"; {len(found.cells):,} after the first {found.offset:,}" * (len(found.cells) < found.total)
    met = (
        f"the pipes of {counted(found.total, 'starting cell')}" if of_pipes else counted(found.total, "cell")
    )
    _cells(problem, found.cells, f"The shape meets {met}{page}")


def simulation(problem: Problem, found: Simulation, listed: bool) -> None:
    kind = "no" if found.disturbance == "none" else found.disturbance
    say(f"with {kind} disturbance and seed {found.seed}:", counted(found.runs, "trajectory"))
    for outcome, count in found.outcomes.items():
        when = f" after {counted(found.step_limit, 'step')}" * (outcome == "open")
        say(f"{count:,} {_OUTCOMES[outcome]}{when}", hanging="  - ")
    if found.longest is not None:
        slowest = counted(found.longest, "step")
        say(f"The slowest took {slowest} to the goal, and the mean is {found.mean_steps:.1f}.")
    if found.broken or problem.reach:
        start, length = _named(problem, found.worst_named["states"][0]), counted(found.worst.steps, "step")
        say(f"The worst trajectory started at {start}, and {_OUTCOMES[found.worst.outcome]} after {length}.")
    broken = f"{found.broken:,} of them broke" if found.broken else "None broke"
    say(f"{broken} the property. Simulation proves nothing; `cellreach verify` gives a verdict.")
    if listed:
        steps(problem, found.worst_table)


def replay(run: Run, found: Replay) -> None:
    _witness_steps(run.problem, found.witness)
    say(f"Each step replays in float64 to within {found.error:.2g}.")
    if not found.follows_controller:
        say(
            "The witness takes an action that the controller does not choose.", "Warning:", _STYLES["refuted"]
        )


def steps(problem: Problem, run: StepTable, ends: int | None = None) -> None:
    """A run, with labels and with a column for each second unit; if asked, only its two ends."""
    variables, header = {v.name: v for v in problem.state}, []
    columns: list[tuple[int, str, float]] = []
    for k, name in enumerate(run.columns):
        v = variables.get(name)
        for unit, factor in [(v.unit if v else "", 1.0), *([v.also] if v and v.also else [])]:
            header.append(f"{name} ({unit})" if unit else name)
            columns.append((k, name, factor))
    rows = [
        ["" if (x := row[k]) is None else _value(problem, name, x * factor) for k, name, factor in columns]
        for row in run.rows
    ]
    if ends and len(rows) > 2 * ends + 2:
        rows[ends:-ends] = [["...", *[""] * (len(header) - 1)]]
    table(header, rows)


def outputs(values: Sequence[float]) -> None:
    table(("output", "value"), ((str(k), repr(value)) for k, value in enumerate(values)))


def bounds(found: OutputBounds) -> None:
    ends = zip(found.lower, found.upper, strict=True)
    table(
        ("output", "lower", "upper"), ((str(k), repr(low), repr(high)) for k, (low, high) in enumerate(ends))
    )
    say(", ".join(map(str, found.argmax)), "May be the largest:")
    for output, point in (found.witnesses or {}).items():
        say(f"Output {output} is the largest at {','.join(map(repr, point))}.")
    if found.witnesses is not None and not found.exact:
        say("The others have no witness point at this depth.")


def network(summary: NetworkSummary) -> None:
    sizes = (
        counted(summary.inputs, "input"),
        counted(summary.outputs, "output"),
        counted(summary.parameters, "parameter"),
    )
    say(", ".join(sizes), f"{summary.name or 'Network'}:")
    rows = [
        (str(k), str(layer.inputs), str(layer.outputs), layer.activation)
        for k, layer in enumerate(summary.layers, 1)
    ]
    table(("layer", "inputs", "outputs", "activation"), rows)
    _scaling("input", "The layers see (clip(x, lower, upper) - mean) / range:", summary.input_scaling)
    _scaling("output", "The outputs are clip(y * range + mean, lower, upper):", summary.output_scaling)
    say(summary.digest, "SHA-256:")
    say(f"That is a hash {HASHED}.")


def training(report: Mapping[str, Any]) -> None:
    say(f"Trained {report['name']} for {counted(report['epochs'], 'epoch')} in {report['seconds']:.0f} s.")
    for title, key, scale, unit in (
        ("Accuracy", "accuracy", 100, " %"),
        ("Mean absolute error", "mean_absolute_error", 1, ""),
    ):
        paper = report[f"paper_{key}"]
        beside = "" if paper is None else f" (the paper: {paper * scale:.2f}{unit})"
        say(f"{report[key] * scale:.2f}{unit}{beside}", f"{title}:")
    if report["alert_share"] is not None:
        say(f"{100 * report['alert_share']:.1f} %", "Random encounters that draw an alert:")
    say(", ".join(report["files"]), "Written:")


def _witness_steps(problem: Problem, witness: Witness, ends: int | None = None) -> None:
    steps(problem, queries.StepTable.of(witness.states, witness.actions, witness.disturbances), ends)
    if witness.loop_start is not None:
        say(f"The last state is that of step {witness.loop_start} again.")


def _scaling(side: str, formula: str, scaling: Scaling | None) -> None:
    say(formula if scaling else f"The {side}s are not normalised.")
    if scaling:
        rows = zip(scaling.lower, scaling.upper, scaling.mean, scaling.range, strict=True)
        header = (side, "lower", "upper", "mean", "range")
        table(header, ([str(k), *(f"{x:.9g}" for x in row)] for k, row in enumerate(rows)))


def _work(run: Run) -> None:
    from reach.runs.certificate import stored

    modes = f" in {counted(stored(run.certificate).mode_count, 'mode')}" if run.problem.discrete else ""
    method = f" Method: {run.result.method}." if run.result.method else ""
    say(f"{counted(run.cells, 'cell')}{modes}, {run.seconds:.2f} s.{method}")
    if run.verdict != "proved" and (share := run.result.share) and (share.proved or share.refuted):
        say(f"Of the starts, {shares(share.proved, share.refuted)}.")


def _assumptions(problem: Problem, title: str = "Assumptions:") -> None:
    sentences, count = reach.assumptions(problem), len(problem.networks)
    if count > _HASHES_SHOWN:  # They would push the verdict off the screen.
        sentences[-count:] = [f"There are {count} networks. `cellreach check` prints the SHA-256 of each."]
    say()
    say(lead=title)
    for sentence in sentences:
        say(sentence, hanging="  - ")


def _cells(problem: Problem, cells: Sequence[Cell], title: str) -> None:
    say(lead=title + (":" if cells else "."))
    rows = [
        [str(c.id), *map(_range, c.lower, c.upper), *(_value(problem, name, x) for name, x in c.mode.items())]
        for c in cells
    ]
    if rows:
        table(["id", *(v.name for v in problem.state), *cells[0].mode], rows)


def _box(problem: Problem, lower: Sequence[float], upper: Sequence[float]) -> str:
    ends = zip(problem.state, lower, upper, strict=True)
    return ", ".join(f"{v.name} in {_range(low, high)} {v.unit}".rstrip() for v, low, high in ends)


def _range(lower: float, upper: float) -> str:
    """With enough digits to tell the two ends apart."""
    digits = next(
        (n for n in (7, 10, 13) if f"{lower:.{n - 2}g}" != f"{upper:.{n - 2}g}"), 17 if lower < upper else 7
    )
    return f"[{lower:.{digits}g}, {upper:.{digits}g}]"


def _named(problem: Problem, values: Mapping[str, float]) -> str:
    return ", ".join(f"{name} = {_value(problem, name, x)}" for name, x in values.items())


def _value(problem: Problem, name: str, value: float) -> str:
    return queries.values.value_text(problem, name, value, 7)
