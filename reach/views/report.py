"""One self-contained HTML file about a run, for someone who has to judge it."""

import base64
import json
import shlex
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from importlib import metadata
from pathlib import Path

from reach.errors import InputError
from reach.io.files import PathName, atomic_write, check_writable
from reach.networks.summary import describe
from reach.runs.certificate import stored
from reach.runs.format import problem_digest
from reach.runs.pipes import Pipes
from reach.runs.run import Run, Witness
from reach.views.assumptions import assumptions
from reach.views.report_page import Html, details, page, table, tag
from reach.views.wording import percents

_MAX_ROWS = 400
_OPEN_ROWS = 15
_DPI = 130
_MEANINGS = {
    "proved": "Every trajectory from every initial state, under the assumptions below, keeps the property.",
    "refuted": "The witness below is a trajectory that breaks the property.",
    "unknown": "The property was neither proved nor refuted. This report is no evidence that it holds.",
}
_CAPTIONS = {
    "witness": "The witness, and its variables step by step.",
    "policy": "The controller's action at the centre of each pixel. The verdict does not rest on it.",
    "steps": "The bound on the steps to the goal, the largest in each pixel.",
    "reachable": "Cells that hold every trajectory still going at each step. They may also hold states "
    "that none visits, so they can touch the bad set under a proof. Dots are simulated trajectories.",
    "density": "Where the partition was refined.",
}
_PIPE_CAPTIONS = {
    "pipe": "The pipes over time. They may hold states that no trajectory visits, and are drawn from their "
    "boxes, so they can touch the bad set under a proof. Lines are simulated trajectories.",
    "plane": "The pipes on two axes. The bad set is drawn where it is bad whatever the other variables are, "
    "and the goal where some values of them are in it.",
    "starts": "The cells into which the starts were divided, and what is known of each.",
}


def write_report(run: Run, output: PathName, run_name: str) -> None:
    """`run_name` is the saved run's path, as the reader should type it to check the verdict."""
    if Path(output).suffix.lower() not in (".html", ".htm"):
        raise InputError("a report is an HTML file", output, remedy="End the name with .html.")
    check_writable(output)
    text = report_html(run, run_name)
    with atomic_write(output) as stream:
        stream.write(text.encode("utf-8", "replace"))


def report_html(run: Run, run_name: str) -> str:
    problem = run.problem
    # The networks' hashes have a table of their own.
    assumed = [line for line in assumptions(problem) if not any(n.digest in line for n in problem.networks)]
    sections = {
        "Verdict": _verdict(run),
        "Assumptions": [tag("ul", *(tag("li", line) for line in assumed))],
        "Networks": _networks(run),
        "Check it": _check(run, run_name),
        "Witness": _witness(run, run.witness) if run.witness else [],
        "Figures": list(_figures(run)),
        "Problem": _statement(run),
    }
    claim = tag("p", tag("strong", "Claim. "), problem.claim, class_="claim")
    body = [tag("section", tag("h2", title), *parts) for title, parts in sections.items() if parts]
    footer = tag("footer", f"Written by cellreach {metadata.version('cellreach')}.")
    return page(f"{problem.name}: {run.verdict}", tag("h1", problem.name), claim, *body, footer)


def _verdict(run: Run) -> list[Html]:
    result = run.result
    facts = [("Cells", f"{run.cells:,}")]
    if run.steps is not None:
        facts.insert(0, ("Steps to the goal", f"at most {run.steps:,}"))
    if run.problem.discrete:
        facts.append(
            (
                "Initial modes" if run.certificate.kind == Pipes.kind else "Modes met",
                f"{stored(run.certificate).mode_count:,}",
            )
        )
    if result.obstacle:
        facts.append(("Cells in the way", f"{result.obstacle.cells:,}"))
    if result.self_loops is not None:
        facts.append(("Self-loops left", f"{result.self_loops:,}"))
    if run.verdict != "proved" and result.share and (result.share.proved or result.share.refuted):
        shares = percents(result.share.proved, result.share.refuted)
        facts += zip(("Starts proved", "Starts refuted", "Undecided"), shares, strict=True)
    facts += [("Method", result.method)] if result.method else []
    facts += [("Verifier", run.verifier), ("Time", f"{run.seconds:.1f} s")]
    banner = tag("p", tag("strong", run.verdict), _MEANINGS[run.verdict], class_=f"verdict {run.verdict}")
    reason = run.reason.removeprefix(run.problem.claim).strip()
    pairs = (tag("div", tag("dt", name), tag("dd", value)) for name, value in facts)
    return [banner, *([tag("p", reason)] if reason else []), tag("dl", *pairs)]


def _networks(run: Run) -> list[Html]:
    rows = []
    for number, summary in enumerate(map(describe, run.problem.networks)):
        widths = "-".join(map(str, [summary.inputs, *(layer.outputs for layer in summary.layers)]))
        shape = " ".join([widths, *(name for name in summary.activations if name != "linear")])
        rows.append([str(number), summary.name, shape, tag("code", summary.digest)])
    note = "A hash covers the layers and their numbers, not the file. "
    command = tag("code", "cellreach network show FILE")
    if not rows:
        return [tag("p", "The system has no controller.")]
    return [table(["No.", "Name", "Layers", "SHA-256"], rows), tag("p", note, command, " prints a file's.")]


def _check(run: Run, run_name: str) -> list[Html]:
    path = f"./{run_name}" if run_name.startswith("-") else run_name
    expected = (
        "It will exit with 3, since this run has no verdict to check."
        if run.verdict == "unknown"
        else "It exits with 0 if the evidence establishes the verdict, and prints the hashes of the problem "
        "and the networks. They must be those on this page."
    )
    return [
        tag("p", "This page repeats what the saved run says. To test that with the independent checker:"),
        tag("pre", tag("code", f"cellreach check {shlex.quote(path)}")),
        tag("p", expected),
        tag("p", "Problem SHA-256: ", tag("code", problem_digest(run.problem))),
    ]


def _witness(run: Run, witness: Witness) -> list[Html]:
    from reach.queries import StepTable
    from reach.queries.values import value_text
    from reach.views.plots.witness import summary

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
    words = summary(run)
    return [
        tag("p", f"{words[0].upper()}{words[1:]}. It starts from ", tag("code", start), "."),
        details("Its steps, to six digits", steps, is_open=len(rows) <= _OPEN_ROWS),
    ]


def _figures(run: Run) -> Iterator[Html]:
    from reach.views.plots import PlotOptions
    from reach.views.plots.figures import render
    from reach.views.plots.subject import Subject

    problem, subject = run.problem, Subject(run)
    applies: dict[str, object] = {
        "witness": run.witness,
        "policy": problem.controller,
        "steps": problem.reach,
    }
    options, captions = PlotOptions(dpi=_DPI, title=""), _CAPTIONS
    if subject.has_pipes:
        captions = _PIPE_CAPTIONS | {kind: _CAPTIONS[kind] for kind in ("witness", "policy")}
        applies["plane"] = problem.state[1:] or None
        applies["starts"] = [v for v in problem.state if v.initial[0] < v.initial[1]] or None
    for kind, caption in captions.items():
        if applies.get(kind, True) is None:
            continue
        try:
            axes = (
                tuple(subject.portrait.names[k] for k in subject.portrait.notable[:2])
                if kind == "plane"
                else ()
            )
            data = render("pipe" if axes else kind, [subject], replace(options, axes=axes), "png")
        except InputError as error:  # The verdict is worth reporting even if a figure is too large.
            yield tag("p", f"The {kind} figure is left out: {error}")
            continue
        source = "data:image/png;base64," + base64.b64encode(data).decode()
        pixels = int.from_bytes(data[16:20], "big")  # The width in a PNG's header.
        image = tag("img", src=source, alt=f"The {kind} plot", width=str(pixels * 96 // _DPI))
        yield tag("figure", image, tag("figcaption", caption))


def _statement(run: Run) -> list[Html]:
    """Every key of the problem file, since the verdict is about these equations and no others."""
    document = dict(run.problem.document)
    if run.problem.parameters:
        document["parameters"] = run.problem.parameters
    rows = []
    for section, content in document.items():
        for k, entries in enumerate(content if isinstance(content, list) else [content]):
            title = f"{section} {k + 1}" if isinstance(content, list) else section
            pairs = entries.items() if isinstance(entries, Mapping) else [("", entries)]
            # The network's path is left out, since --network may have overridden it.
            kept = [(key, value) for key, value in pairs if (section, key) != ("controller", "network")]
            rows += [[title * (n == 0), key, tag("code", _written(x))] for n, (key, x) in enumerate(kept)]
    note = "The problem file as it was verified, with the parameter values in force."
    return [tag("p", note), table(["Table", "Key", "Value"], rows)]


def _written(value: object) -> str:
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{key} = {_written(item)}" for key, item in value.items()) + " }"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_written, value)) + "]"
    return value if isinstance(value, str) else json.dumps(value)
