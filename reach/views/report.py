"""One self-contained HTML file about a run, for someone who has to judge it."""

import base64
import shlex
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING

from reach.errors import InputError
from reach.io.files import PathName, atomic_write, check_writable
from reach.runs.certificate import stored
from reach.runs.format import problem_digest
from reach.runs.frames import Framed
from reach.runs.run import Run
from reach.views import fragments
from reach.views.report_page import Html, page, table, tag

if TYPE_CHECKING:
    from reach.queries.frames.chart import Chart

_DPI = 130
_AS_VERIFIED = "The problem file as it was verified, with the parameter values in force."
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
    stored(run.certificate)  # Refuses a kind that the checker does not know.
    problem, chart = run.problem, _chart(run)
    sections = {
        "Verdict": _verdict(run),
        "Assumptions": [fragments.assumed(problem)],
        "Networks": fragments.networks(problem),
        "Closed set": _closed_set(run, chart) if chart else [],
        "Check it": _check(run, run_name),
        "Witness": fragments.witness(run, run.witness) if run.witness else [],
        "Figures": list(_figures(run, chart)),
        "Problem": [tag("p", _AS_VERIFIED), fragments.statement(problem)],
    }
    claim = tag("p", tag("strong", "Claim. "), problem.claim, class_="claim")
    body = [tag("section", tag("h2", title), *parts) for title, parts in sections.items() if parts]
    footer = tag("footer", f"Written by cellreach {metadata.version('cellreach')}.")
    return page(f"{problem.name}: {run.verdict}", tag("h1", problem.name), claim, *body, footer)


def _verdict(run: Run) -> list[Html]:
    banner = tag("p", tag("strong", run.verdict), _MEANINGS[run.verdict], class_=f"verdict {run.verdict}")
    reason = run.reason.removeprefix(run.problem.claim).strip()
    return [banner, *([tag("p", reason)] if reason else []), fragments.facts(run)]


def _chart(run: Run) -> "Chart | None":
    """Of a run in a frame, if its verdict rests on a closed set."""
    if not isinstance(run.certificate, Framed) or run.verdict == "unknown":
        return None
    from reach.queries.frames.chart import Chart

    return chart if (chart := Chart(run.problem, run.certificate)).is_closed else None


def _closed_set(run: Run, chart: "Chart") -> list[Html]:
    names, frame = [v.name for v in run.problem.state], chart.frame
    holds = "the witness from its last listed state on" if frame.trap else "every trajectory"
    holds += " up to the horizon" * (run.problem.within is not None and run.problem.stay is None)
    words = (
        f"The evidence is a set of {len(chart.shown):,} cells that holds {holds}. Its extent, to six digits:"
    )
    ranges = ([name, *(f"{end:.6g}" for end in ends)] for name, ends in zip(names, chart.hull, strict=True))
    parts = [tag("p", words), table(["Variable", "From", "To"], ranges, numeric=True)]
    if frame.is_identity:
        return parts
    rows = ([f"y{k}", *(f"{x:.6g}" for x in row)] for k, row in enumerate(frame.matrix.tolist(), 1))
    words = "The cells are boxes in a fitted frame, whose axes are these sums of the variables:"
    return [*parts, tag("p", words), table(["Axis", *names], rows, numeric=True)]


def _check(run: Run, run_name: str) -> list[Html]:
    path = f"./{run_name}" if run_name.startswith("-") else run_name
    expected = (
        "It will exit with 3, since this run has no verdict to check."
        + " It confirms the shares of the starts, and exits with 1 if they are wrong."
        * fragments.is_divided(run)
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


def _figures(run: Run, chart: "Chart | None") -> Iterator[Html]:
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
        captions = {"starts": captions["starts"]} | captions if fragments.is_divided(run) else captions
        applies["plane"] = problem.state[1:] or None
        applies["starts"] = [v for v in problem.state if v.initial[0] < v.initial[1]] or None
    windows = {}
    if chart:  # It may be a speck in the domain.
        captions = captions | {"density": "The cells of the closed set."}
        around = zip(problem.state[:2], chart.hull, strict=False)
        windows["density"] = {
            v.name: (low - (high - low) / 10, high + (high - low) / 10)
            for v, (low, high) in around
            if low < high
        }
    for kind, caption in captions.items():
        if applies.get(kind, True) is None:
            continue
        try:
            axes = (
                tuple(subject.portrait.names[k] for k in subject.portrait.notable[:2])
                if kind == "plane"
                else ()
            )
            data = render(
                "pipe" if axes else kind,
                [subject],
                replace(options, axes=axes, window=windows.get(kind, {})),
                "png",
            )
        except InputError as error:  # The verdict is worth reporting even if a figure is too large.
            yield tag("p", f"The {kind} figure is left out: {error}")
            continue
        source = "data:image/png;base64," + base64.b64encode(data).decode()
        pixels = int.from_bytes(data[16:20], "big")  # The width in a PNG's header.
        image = tag("img", src=source, alt=f"The {kind} plot", width=str(pixels * 96 // _DPI))
        yield tag("figure", image, tag("figcaption", caption))
