"""The cellreach command. Each command parses, calls and prints; docs/commands.md describes them.

Imports wait inside the commands, so that `--help` is quick and `check` runs without Numba.
"""

import dataclasses
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import reach
import systems
from reach import queries
from reach.errors import InputError
from reach.views.terminal import files, flags, results, streams
from reach.views.terminal.exit import Exit, run_command
from reach.views.terminal.flags import EngineFlags, Json, NetworkFlags, Text, Texts, argument, flag, switch
from reach.views.terminal.progress import Files, HeldInterrupt, Rounds, counting, live_line, prepare_kernels
from reach.views.wording import counted

_BY_VERDICT = {"proved": Exit.DONE, "refuted": Exit.REFUTED, "unknown": Exit.UNKNOWN}
_OUTPUT = flags.OUTPUT
_PLOTS = "policy, density, steps, reachable, pipe, starts, animation, cell, witness, parameter or compare."

app = typer.Typer(
    help="Prove what a system under a neural-network controller will do.",
    epilog="Exit status: 0 proved or done, 1 refuted or a failed check, 2 bad input, 3 unknown.",
    add_completion=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
network_app = typer.Typer(help="Evaluate, bound, describe or convert a network.")
app.add_typer(network_app, name="network")


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        streams.say(f"cellreach {version('cellreach')}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    pass


@app.command()
@flags.gathering(EngineFlags)
def verify(
    given: EngineFlags,
    problem: flags.ProblemName,
    script: Annotated[Text, flag("FILE", "Write a counterexample here, as Python for Gymnasium.")] = None,
    json: Json = False,
) -> int:
    """Refine until the property is proved or refuted, then tighten a step bound."""
    files.check_output(script, problem, given.out, *given.network or ())
    run = _run_engine("verify", given, problem)
    program = systems.counterexample_script(run, problem, given.network, **given.reading())
    if script and program:
        files.write_text(script, program)
    elif script:
        streams.note(f"{script} is not written: that takes a counterexample, and a [gymnasium] table.")
    if json:
        more = {"assumptions": reach.assumptions(run.problem), "script": program}
        streams.as_json(run.result.to_json() | more)
    else:
        results.verdict(run, given.out)
        results.script(program, script)
    return _BY_VERDICT[run.verdict]


@app.command()
@flags.gathering(EngineFlags)
def refine(given: EngineFlags, problem: flags.ProblemName, json: Json = False) -> int:
    """Split every cell that is its own successor: the paper's rule alone."""
    run = _run_engine("refine", given, problem)
    stopped = bool(run.counters.get("stopped"))
    if json:
        names = ("cells", "self_loops", "reason", "seconds")
        streams.as_json({name: getattr(run.result, name) for name in names} | {"stopped": stopped})
    else:
        results.refinement(run, given.out)
    return Exit.UNKNOWN if stopped else Exit.DONE


@app.command()
@flags.gathering(EngineFlags)
def margin(
    given: EngineFlags,
    problem: flags.ProblemName,
    parameter: Annotated[str, flag("NAME", "The parameter to vary.")],
    ends: Annotated[tuple[str, str], flag("LOW HIGH", "Where to look.", "--range")],
    tolerance: Annotated[Text, flag("T", "The bracket's width; by default a hundredth of the range.")] = None,
    counterexample: Annotated[Text, flag("RUN", "Save the run of the nearest counterexample here.")] = None,
    json: Json = False,
) -> int:
    """Bracket the value of a parameter at which the verdict flips."""
    with HeldInterrupt() as interrupt:
        low, high = (flags.number(end, "--range") for end in ends)
        width = None if tolerance is None else flags.number(tolerance, "--tolerance")
        files.check_output(counterexample, problem, given.out, *given.network or ())
        loaded = _problem_for(given, problem)
        options, search = given.options(loaded, varying=parameter), reach.margin
        files.warn_of_replacing(counterexample, loaded, parameter)
    with live_line("Starting") as show:
        rounds = Rounds(loaded, show, interrupt, parameter)
        found = search(loaded, parameter, low, high, width, options, progress=rounds, on_probe=rounds.probed)
    saved = {}
    with HeldInterrupt():
        for path, run in (
            (counterexample, found.counterexample),
            (given.out, found.nearest),
        ):
            if path and run is not None:
                files.save(run, path, found.reason)
                saved[path] = f"{run.verdict} run"
        streams.as_json(found.to_json()) if json else results.margin(found, saved)
    return Exit.DONE if found.closed else Exit.UNKNOWN


@app.command()
@flags.gathering(flags.SearchFlags)
def suite(
    given: flags.SearchFlags,
    paths: Annotated[list[str], argument("PATH...", "Problem files, or folders of them.")],
    junit: Annotated[Text, flag("FILE", "Write the results here, as JUnit XML.")] = None,
    output: Annotated[Text, flag("DIR", "Save each file's run in this folder.", *_OUTPUT)] = None,
    json: Json = False,
) -> int:
    """Verify problem files against each one's first line, such as: # expect: proved"""
    files.check_output(junit, *paths, *given.network or ())
    if junit and junit.lower().endswith(".toml"):
        raise InputError("JUnit output would replace a problem file", junit, remedy="End the name in .xml.")
    prepare_kernels()
    loading = {"network": _one_or_all(given.network), "parameters": flags.settings(given.settings)}
    keywords: dict[str, Any] = loading | given.reading() | given.values()
    with live_line("Starting") as show:
        line = Files(show)
        found = reach.suite(paths, output=output, progress=line, on_file=line.begin, **keywords)
    with HeldInterrupt():
        for result in found.results:
            for warning in result.warnings:
                streams.note(f"warning: {result.file}: {warning}")
        if junit is not None:
            reach.write_junit(found, junit)
        streams.as_json(found.to_json()) if json else results.suite(found)
    verdicts = {result.verdict for result in found.results}
    if verdicts & {"fault", "skipped"}:
        return Exit.FAULT if "fault" in verdicts else Exit.INTERRUPTED
    return Exit.DONE if found.passed else Exit.REFUTED


@app.command()
def check(run: flags.RunFile, scheduler: flags.Scheduler = None, json: Json = False) -> int:
    """Check a saved verdict, independently of the engine."""
    loaded = reach.load_run(run)
    with live_line("Checking") as show:
        found = reach.check(loaded, counting(show, "Confirmed"), scheduler)
    streams.as_json(found.to_json()) if json else results.check(found)
    return Exit.DONE if found.valid else Exit.REFUTED if found.has_verdict else Exit.UNKNOWN


@app.command()
def successors(
    run: flags.RunFile,
    at: Annotated[
        Text, flag("N=V,N=V", "A state. An omitted discrete variable takes its initial value.")
    ] = None,
    cell: Annotated[int | None, flag("ID", "A cell's id.")] = None,
    json: Json = False,
) -> None:
    """Show a cell, its actions, its image and its successors; or a starting cell's sets, step by step."""
    if (at is None) == (cell is None):
        raise InputError("one cell must be named", remedy="Give either --at N=V,N=V or --cell ID.")
    atlas = _atlas(run)
    found = atlas.successors(at, cell)
    streams.as_json(found.to_json()) if json else results.successors(atlas.problem, found)


@app.command()
def overlap(
    run: flags.RunFile,
    polygon: Annotated[str, flag("WKT", 'As in "POLYGON ((0 0, 1 0, 1 1, 0 0))".')],
    mode: Annotated[
        Text, flag("N=V,N=V", "Only the modes with these discrete values.", "--mode", "--at")
    ] = None,
    axes: Annotated[Text, flag("X,Y", "The polygon's variables; by default the first two.")] = None,
    offset: Annotated[int, flag("N", "Leave out the first N cells.")] = 0,
    limit: Annotated[int | None, flag("N", "List at most N cells.")] = None,
    json: Json = False,
) -> None:
    """List the cells that a polygon meets, or whose pipes it meets, touching included."""
    atlas = _atlas(run)
    found = atlas.overlap(polygon, mode, axes, offset, limit)
    of_pipes = not isinstance(atlas, queries.Atlas)
    streams.as_json(found.to_json()) if json else results.overlap(atlas.problem, found, of_pipes)


@app.command()
def export(
    run: flags.RunFile,
    output: Annotated[
        str,
        flag(
            "FILE", ".csv, .geojson, .msgpack, .npz; .graph.npz for the graph; .tube.csv for pipes.", *_OUTPUT
        ),
    ],
    step: Annotated[int | None, flag("T", "Only the set R_T.")] = None,
    proved: Annotated[bool, switch("--proved", "Only the initial cells that are proved.")] = False,
    json: Json = False,
) -> None:
    """Write the refined grid, a reachable set, the successor graph or the pipes."""
    files.check_output(output, run)
    with live_line("Exporting"):
        atlas = _atlas(run)
        found = queries.write_export(atlas, output, step, proved)
    files.written(output, json, counted(found.cells, "cell"), found.to_json())


@app.command()
@flags.gathering(flags.SimulationFlags)
def simulate(
    given: flags.SimulationFlags,
    source: Annotated[str, argument("PROBLEM|RUN", "A problem, or a saved run.")],
    network: flags.Networks = None,
    settings: flags.Settings = None,
    witness: Annotated[bool, switch("--witness", "Replay the run's witness, and simulate nothing.")] = False,
    table: Annotated[bool, switch("--table", "List the worst trajectory, step by step.")] = False,
    csv: Annotated[bool, switch("--csv", "Print only the worst trajectory or the witness, as CSV.")] = False,
    output: Annotated[Text, flag("FILE", "Write that CSV to a file.", *_OUTPUT)] = None,
    json: Json = False,
) -> None:
    """Simulate seeded trajectories, or replay a witness."""
    from reach.runs.format import is_saved_run

    prepare_kernels()
    files.check_output(output, source, *network or ())
    if csv and json:
        raise InputError("the output cannot be both CSV and JSON", remedy="Use --json with --output FILE.")
    run = reach.load_run(source) if witness or is_saved_run(source) else None
    if run is not None and (network or given.reading() or (witness and (settings or given.values()))):
        message = "a witness replays as it is" if witness else "a saved run has its own networks"
        raise InputError(message, source, remedy="To change that, simulate the problem file.")
    if run is not None and witness:
        again = reach.replay(run)
        if not files.as_csv(again.table, csv, output):
            streams.as_json(again.to_json()) if json else results.replay(run, again)
        return
    if run is not None:
        problem = reach.with_parameters(run.problem, flags.settings(settings))
    else:
        problem = _problem(source, network, settings, given)
    with live_line("Simulating"):
        found = reach.simulate(problem, **given.values())
    if not files.as_csv(found.worst_table, csv, output):
        streams.as_json(found.to_json()) if json else results.simulation(problem, found, table)


@network_app.command("eval")
@flags.gathering(NetworkFlags)
def network_eval(
    given: NetworkFlags,
    file: flags.NetworkFile,
    at: Annotated[str, flag("X,Y", "The inputs.")],
    json: Json = False,
) -> None:
    """Print a network's outputs at a point."""
    outputs = _network(file, given).evaluate(queries.values.parse_numbers(at, "--at")).tolist()
    streams.as_json({"outputs": outputs}) if json else results.outputs(outputs)


@network_app.command("bounds")
@flags.gathering(NetworkFlags)
def network_bounds(
    given: NetworkFlags,
    file: flags.NetworkFile,
    lower: Annotated[str, flag("X,Y", "The box's lower corner.")],
    upper: Annotated[str, flag("X,Y", "The box's upper corner.")],
    exact_depth: Annotated[int, flag("N", "Halve up to N times, for a point where each output wins.")] = 0,
    json: Json = False,
) -> None:
    """Bound a network's outputs over a box."""
    network, numbers = _network(file, given), queries.values.parse_numbers
    box = numbers(lower, "--lower"), numbers(upper, "--upper")
    prepare_kernels()
    found = reach.network_bounds(network, *box, exact_depth)
    streams.as_json(found.to_json()) if json else results.bounds(found)


@network_app.command("show")
@flags.gathering(NetworkFlags)
def network_show(given: NetworkFlags, file: flags.NetworkFile, json: Json = False) -> None:
    """Print a network's layers, activations and normalisation."""
    summary = reach.describe(_network(file, given))
    streams.as_json(summary.to_json()) if json else results.network(summary)


@network_app.command("convert")
@flags.gathering(NetworkFlags)
def network_convert(
    given: NetworkFlags,
    file: flags.NetworkFile,
    output: Annotated[str, flag("FILE", ".nnet or .onnx, with .gz after it if you like.", *_OUTPUT)],
    json: Json = False,
) -> None:
    """Write a network in another format, as exactly the same function."""
    writers = {".nnet": reach.write_nnet, ".onnx": reach.write_onnx}
    if (extension := os.path.splitext(output.lower().removesuffix(".gz"))[1]) not in writers:
        raise InputError("the extension picks no format", output, remedy="End the name in .nnet or .onnx.")
    files.check_output(output, file)
    writers[extension](_network(file, given), output)
    files.written(output, json, "the network")


@app.command()
@flags.gathering(NetworkFlags)
def init(
    given: NetworkFlags,
    file: Annotated[Text, argument("NETWORK", "The network that the problem is to use.")] = None,
    network: Annotated[Text, flag("PATH", "The same, as the other commands take it.")] = None,
    built_in: Annotated[Text, flag("NAME", "Write out this built-in problem, for editing.", "--from")] = None,
    output: Annotated[str, flag("FILE", "problem.toml by default.", *_OUTPUT)] = "problem.toml",
    force: Annotated[bool, switch("--force", "Replace the file if it exists.")] = False,
    json: Json = False,
) -> None:
    """Write a commented starter problem for a network, or a copy of a built-in problem."""
    path = file or network
    if (file and network) or not (path or built_in):
        remedy = "Run: cellreach init NETWORK, or: cellreach init --from NAME"
        raise InputError("one network must be named", remedy=remedy)
    files.check_output(output, path)
    if not force:
        files.check_new(output, "Choose another --output, or add --force.")
    reading = {"output": given.output_name, **given.reading()}
    if reading.get("vecnormalize"):
        reading["vecnormalize"] = files.seen_from(output, reading["vecnormalize"])
    if built_in:
        text = systems.editable_copy(built_in, path and files.seen_from(output, path), **reading)
        if path:  # Refuses a network that does not fit.
            reach.parse_problem(text, file=output, folder=os.path.dirname(output))
        what = f"the problem {built_in}"
    else:
        assert path
        text = reach.starter_problem(_network(path, given), files.seen_from(output, path), **reading)
        what = "a starter problem, with placeholders for your equations,"
    files.write_text(output, text)
    files.written(output, json, what)


@app.command()
def train(
    name: Annotated[str, argument("NAME", "mountain-car or vertical-cas.")],
    output: Annotated[
        Text, flag("PATH", "A folder, or a file for one network; NAME-networks by default.", *_OUTPUT)
    ] = None,
    seed: Annotated[int, flag("N", "0 by default.")] = 0,
    epochs: Annotated[int | None, flag("N", "By default, as for the shipped networks.")] = None,
    json: Json = False,
) -> None:
    """Train the networks of a built-in system."""
    from systems import training

    if output is None:
        files.check_new(output := f"{name}-networks", "Name the place to write with --output.")
    with live_line("Solving the decision process") as show:
        report = training.train(name, output, seed=seed, epochs=epochs, progress=counting(show, "Epochs"))
    streams.as_json(report.to_json()) if json else results.training(report.to_json())


@app.command()
@flags.gathering(flags.PlotFlags)
def plot(
    given: flags.PlotFlags,
    kind: Annotated[str, argument("KIND", _PLOTS)],
    runs: Annotated[list[str], argument("RUN...", "Saved runs: several for parameter and compare.")],
    output: Annotated[str, flag("FILE", ".png, .svg or .pdf; .gif for an animation.", *_OUTPUT)],
    json: Json = False,
) -> None:
    """Draw a figure of one run or several."""
    files.check_output(output, *runs)
    prepare_kernels()
    options = dataclasses.replace(given.options(), names=tuple(Path(run).name for run in runs))
    with live_line("Drawing"):
        reach.plot(kind, [reach.load_run(run) for run in runs], output, options)
    files.written(output, json, "the figure")


@app.command()
def report(
    run: flags.RunFile,
    output: Annotated[Text, flag("FILE", "By default, RUN with the extension .html.", *_OUTPUT)] = None,
    json: Json = False,
) -> None:
    """Write one self-contained HTML page about a run, for a reviewer."""
    loaded, output = reach.load_run(run), os.path.splitext(run)[0] + ".html" if output is None else output
    files.check_output(output, run)
    prepare_kernels()
    with live_line("Drawing"):
        reach.write_report(loaded, output, run)
    files.written(output, json, "the report")


@app.command()
@flags.gathering(flags.ServiceFlags)
def serve(
    given: flags.ServiceFlags,
    run: Annotated[Text, argument("[RUN]", "A saved run to open in the explorer.")] = None,
    host: Annotated[
        str, flag("HOST", "127.0.0.1 by default. Beyond loopback it needs a token.")
    ] = "127.0.0.1",
    port: Annotated[int, flag("PORT", "8000 by default; 0 picks a free one.", min=0, max=65535)] = 8000,
    data: Annotated[str, flag("DIR", "Where runs are kept; cellreach-data by default.")] = "cellreach-data",
    token: Annotated[Text, flag("TOKEN", "What clients must present.", envvar="CELLREACH_TOKEN")] = None,
    scheduler: flags.Scheduler = None,
    json: Json = False,
) -> None:
    """Serve the HTTP API and the explorer."""
    from reach import service

    def ready(url: str) -> None:
        root, _, id = url.partition("/#run=")
        found = {"url": root} | ({"run": id, "page": url} if id else {})
        streams.as_json(found) if json else streams.say(f"Serving at {url} until Ctrl-C.")

    problems = {name: systems.path(name) for name in systems.names()}
    address: dict[str, Any] = {"host": host, "port": port, "token": token, "scheduler": scheduler}
    limits = service.Limits(**given.limits())
    service.serve(**address, data=data, problems=problems, limits=limits, on_ready=ready, run=run)


def _network(file: str, given: NetworkFlags) -> "reach.Network":
    network = reach.read_network(file, given.output_name, **given.reading())
    for note in network.notes:
        streams.note(f"warning: {note}")
    if network.picks:
        streams.note(
            f"The file ends by taking the {network.picks}. The outputs here are the scores before that."
        )
    return network


def _one_or_all(networks: Texts) -> str | Texts:
    return networks[0] if networks and len(networks) == 1 else networks or None


def _problem(name: str, networks: Texts, settings: Texts, given: flags.ReadingFlags) -> "reach.Problem":
    problem = systems.load(name, _one_or_all(networks), flags.settings(settings), **given.reading())
    for warning in reach.problem_warnings(problem):
        streams.note(f"warning: {warning}")
    return problem


def _problem_for(given: EngineFlags, name: str) -> "reach.Problem":
    files.check_output(given.out, name, *given.network or ())
    problem = _problem(name, given.network, given.settings, given)
    prepare_kernels()
    return problem


def _run_engine(entry: str, given: EngineFlags, name: str) -> "reach.Run":
    with HeldInterrupt() as interrupt:
        problem = _problem_for(given, name)
        options, engine = given.options(problem), getattr(reach, entry)
    with live_line("Starting") as show:
        run = engine(problem, options, progress=Rounds(problem, show, interrupt))
    if given.out is not None:
        with HeldInterrupt():
            files.save(run, given.out, f"{run.verdict.capitalize()}. {run.reason}")
    return run


def _atlas(path: str) -> "reach.Atlas | reach.PipeAtlas":
    run = reach.load_run(path)
    prepare_kernels()
    try:
        return queries.atlas_of(run)
    except InputError as error:
        raise type(error)(error.message, error.file or path, error.where, error.remedy) from None


def main(arguments: Sequence[str] | None = None) -> int:
    return run_command(app, list(sys.argv[1:] if arguments is None else arguments))


if __name__ == "__main__":
    sys.exit(main())
