"""The pieces of HTML that the report and the notebook displays share."""

import json
from collections.abc import Mapping, Sequence

from reach.model.problem import Problem
from reach.networks.summary import describe
from reach.runs.certificate import KINDS, stored
from reach.runs.pipes import Pipes
from reach.runs.run import Run, Witness
from reach.views.assumptions import assumptions
from reach.views.report_page import Html, details, table, tag
from reach.views.wording import percents, witness_summary

_MAX_ROWS = 400
_OPEN_ROWS = 15


def is_divided(run: Run) -> bool:
    """Whether it states shares of the starts that its verdict does not imply."""
    share = run.result.share
    return run.verdict != "proved" and bool(share and (share.proved or share.refuted))


def facts(run: Run) -> Html:
    result = run.result
    found = [("Cells", f"{run.cells:,}")]
    if run.steps is not None:
        found.insert(0, ("Steps to the goal", f"at most {run.steps:,}"))
    if run.problem.discrete and run.certificate.kind in KINDS:
        found.append(
            (
                "Initial modes" if run.certificate.kind == Pipes.kind else "Modes met",
                f"{stored(run.certificate).mode_count:,}",
            )
        )
    if result.obstacle:
        found.append(("Cells in the way", f"{result.obstacle.cells:,}"))
    if result.self_loops is not None:
        found.append(("Self-loops left", f"{result.self_loops:,}"))
    if result.share and is_divided(run):
        shares = percents(result.share.proved, result.share.refuted)
        found += zip(("Starts proved", "Starts refuted", "Undecided"), shares, strict=True)
    found += [("Method", result.method)] if result.method else []
    found += [("Verifier", run.verifier), ("Time", f"{run.seconds:.1f} s")]
    return tag("dl", *(tag("div", tag("dt", name), tag("dd", value)) for name, value in found))


def assumed(problem: Problem) -> Html:
    # The networks' hashes have a table of their own.
    lines = [line for line in assumptions(problem) if not any(n.digest in line for n in problem.networks)]
    return tag("ul", *(tag("li", line) for line in lines))


def networks(problem: Problem) -> list[Html]:
    rows = []
    for number, summary in enumerate(map(describe, problem.networks)):
        widths = "-".join(map(str, [summary.inputs, *(layer.outputs for layer in summary.layers)]))
        shape = " ".join([widths, *(name for name in summary.activations if name != "linear")])
        rows.append([str(number), summary.name, shape, tag("code", summary.digest)])
    note = "A hash covers the layers and their numbers, not the file. "
    command = tag("code", "cellreach network show FILE")
    if not rows:
        return [tag("p", "The system has no controller.")]
    return [table(["No.", "Name", "Layers", "SHA-256"], rows), tag("p", note, command, " prints a file's.")]


def witness(run: Run, witness: Witness) -> list[Html]:
    from reach.queries import StepTable
    from reach.queries.values import value_text

    listing = StepTable.of(witness.states, witness.actions, witness.disturbances)
    units = {v.name: f" ({v.unit})" for v in run.problem.state if v.unit}

    def cells(row: Sequence[float | None]) -> list[str]:
        pairs = zip(listing.columns, row, strict=True)
        return ["" if x is None else value_text(run.problem, name, x, 6) for name, x in pairs]

    half, hidden = _MAX_ROWS // 2, len(listing.rows) - _MAX_ROWS
    rows = [
        cells(row) for row in (listing.rows if hidden <= 0 else listing.rows[:half] + listing.rows[-half:])
    ]
    if hidden > 0:
        rows.insert(half, [f"{hidden:,} more", *["…"] * (len(listing.columns) - 1)])
    steps = table([name + units.get(name, "") for name in listing.columns], rows, numeric=True)
    start = ", ".join(f"{name} = {value_text(run.problem, name, x)}" for name, x in witness.states[0].items())
    words = witness_summary(run.verdict, witness)
    return [
        tag("p", f"{words[0].upper()}{words[1:]}. It starts from ", tag("code", start), "."),
        details("Its steps, to six digits", steps, is_open=len(rows) <= _OPEN_ROWS),
    ]


def statement(problem: Problem) -> Html:
    """Every key of the problem file, since the verdict is about these equations and no others."""
    document = dict(problem.document)
    if problem.parameters:
        document["parameters"] = problem.parameters
    rows = []
    for section, content in document.items():
        for k, entries in enumerate(content if isinstance(content, list) else [content]):
            title = f"{section} {k + 1}" if isinstance(content, list) else section
            pairs = entries.items() if isinstance(entries, Mapping) else [("", entries)]
            # The network's path is left out, since --network may have overridden it.
            kept = [(key, value) for key, value in pairs if (section, key) != ("controller", "network")]
            rows += [[title * (n == 0), key, tag("code", _written(x))] for n, (key, x) in enumerate(kept)]
    return table(["Table", "Key", "Value"], rows)


def _written(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_written(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_written, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value).replace("Infinity", "inf")
