"""Results as HTML for a notebook's cell. It runs no script, and suits a light or a dark theme."""

from functools import singledispatch

from reach.checker import Check
from reach.engine.margin import Margin
from reach.engine.suite import Suite
from reach.model.parser import show
from reach.model.problem import Problem
from reach.networks.network import Network
from reach.networks.summary import describe
from reach.runs.run import Run
from reach.views import fragments
from reach.views.report_page import Html, details, table, tag
from reach.views.wording import HASHED, check_lead, counted, margin_lead, suite_lead, suite_rows

_RULES = """
& { max-width: 60rem; line-height: 1.45; overflow-wrap: break-word }
& p, & dl, & details, & .scroll { margin: 0.4em 0 !important }
& .verdict { padding: 0.45em 0.8em; border-left: 6px solid }
& .verdict strong { margin-right: 0.6em }
& .proved { border-color: #0072b2; background: #0072b226 }
& .refuted { border-color: #d55e00; background: #d55e0026 }
& .unknown, & .plain { border-color: #888; background: #88888826 }
& dl { display: flex; flex-wrap: wrap; gap: 0.3em 2em }
& dl dt, & dl dd { float: none !important; width: auto !important; margin: 0; padding: 0 !important }
& dl dt { font-weight: normal !important; opacity: 0.75 }
& dl dd { font-weight: 600 }
& summary { cursor: pointer; display: list-item }
& details details { margin-left: 1em !important }
& code { overflow-wrap: anywhere }
& .scroll { overflow: auto }
& .numeric { max-height: 26em }
& .scroll table { margin: 0; border-collapse: collapse; table-layout: auto }
& .scroll table th, & .scroll table td { text-align: left; padding: 0.2em 0.7em }
& .numeric table th, & .numeric table td { text-align: right; white-space: nowrap }
"""
_STYLE = tag("style", Html(_RULES.replace("&", "div.cellreach")))


def to_html(value: object) -> str:
    """The display of a run, problem, network, margin, check or suite. The user's text stays text."""
    # Without these classes, Jupyter would typeset what stands between two dollar signs.
    return str(tag("div", _STYLE, *_parts(value), class_="cellreach tex2jax_ignore mathjax_ignore"))


@singledispatch
def _parts(value: object) -> list[Html]:
    raise TypeError(f"a {type(value).__name__} has no HTML display")


@_parts.register
def _run(run: Run) -> list[Html]:
    problem = run.problem
    parts = [_banner(f"{problem.name}: {run.verdict}", run.reason, run.verdict), fragments.facts(run)]
    if problem.claim not in run.reason:
        parts.insert(1, tag("p", "Claim: ", problem.claim))
    if run.witness is not None:
        title = "Counterexample" if run.verdict == "refuted" else "Witness"
        parts.append(_section(title, fragments.witness(run, run.witness), run.verdict == "refuted"))
    return [*parts, *_background(problem, is_open=False)]


@_parts.register
def _problem(problem: Problem) -> list[Html]:
    return [_banner(problem.name, f"Claim: {problem.claim}"), *_background(problem, is_open=True)]


@_parts.register
def _network(network: Network) -> list[Html]:
    summary = describe(network)
    sizes = {"input": summary.inputs, "output": summary.outputs, "parameter": summary.parameters}
    rows = [
        [str(k), str(layer.inputs), str(layer.outputs), layer.activation]
        for k, layer in enumerate(summary.layers, 1)
    ]
    scalings = {"inputs": summary.input_scaling, "outputs": summary.output_scaling}
    scaled = " and ".join(side for side, scaling in scalings.items() if scaling)
    return [
        _banner(network.name or "Network", ", ".join(counted(n, noun) for noun, n in sizes.items())),
        table(["Layer", "Inputs", "Outputs", "Activation"], rows),
        *([tag("p", f"It also normalises its {scaled}.")] if scaled else []),
        *(tag("p", f"Warning: {note}") for note in network.notes),
        tag("p", f"SHA-256 {HASHED}: ", tag("code", network.digest)),
    ]


@_parts.register
def _margin(found: Margin) -> list[Html]:
    lead, style = margin_lead(found)
    rows = [[show(p.value), p.verdict, f"{p.cells:,}", f"{p.seconds:.2f}"] for p in found.probes]
    probes = table([found.parameter, "Verdict", "Cells", "Seconds"], rows, numeric=True)
    return [_banner(lead, found.reason, style), probes]


@_parts.register
def _check(found: Check) -> list[Html]:
    lead, style = check_lead(found)
    rows = [["The problem's tables and parameter values", tag("code", found.problem_hash)]]
    rows += [
        [f"Network {k}'s layers and weights", tag("code", digest)]
        for k, digest in enumerate(found.network_hashes)
    ]
    return [
        _banner(lead, found.reason, style),
        tag("p", f"Claim: {found.claim} The check took {found.seconds:.2f} s."),
        _section("Hashes", [table(["Of", "SHA-256"], rows)]),
    ]


@_parts.register
def _suite(found: Suite) -> list[Html]:
    lead, style = suite_lead(found)
    header, *rows = suite_rows(found)
    reasons = ["" if result.agrees else result.reason for result in found.results]
    listed = [[*row, reason] for row, reason in zip(rows, reasons, strict=True)]
    return [_banner(lead, f"{found.summary}.", style), table([*map(str.capitalize, header), ""], listed)]


def _background(problem: Problem, is_open: bool) -> list[Html]:
    return [
        _section("Problem", [fragments.statement(problem)], is_open),
        _section("Assumptions", [fragments.assumed(problem)]),
        *([_section("Networks", fragments.networks(problem))] if problem.networks else []),
    ]


def _banner(lead: str, text: str, style: str = "plain") -> Html:
    return tag("p", tag("strong", lead), " ", text, class_=f"verdict {style}")


def _section(title: str, parts: list[Html], is_open: bool = False) -> Html:
    return details(title, tag("div", *parts), is_open)
