# The public names. __init__.py reads this file, and systems/top-level/cellreach offers each of them too.

from .checker import Check, check
from .engine.budget import Stopped
from .engine.flowpipes.pipe import Tube
from .engine.margin import Margin, Probe, margin
from .engine.method import Method, Standing, Task, Turn
from .engine.options import Options, Progress
from .engine.suite import Suite, SuiteResult, suite
from .engine.verify import refine, verify
from .errors import InputError, MissingExtraError, NetworkError, ProblemError, RunFileError
from .model.problem import Problem
from .model.reader import (
    build_problem,
    load_problem,
    parse_problem,
    problem_warnings,
    with_parameters,
)
from .model.starter import starter_problem
from .networks import Network, read_network, read_networks, write_nnet, write_onnx
from .networks.agents.live import read_agent
from .networks.summary import NetworkSummary, describe
from .queries import (
    Atlas,
    Cell,
    CellGraph,
    CellTable,
    Export,
    Image,
    OutputBounds,
    Overlap,
    PipeAtlas,
    PipeSuccessors,
    PointSuccessors,
    Predecessors,
    Replay,
    Simulation,
    StartTable,
    StepSet,
    Successors,
    Trajectory,
    atlas_of,
    export,
    network_bounds,
    overlap,
    predecessors,
    reachable,
    read_grid,
    replay,
    simulate,
    successors,
)
from .runs.format import load_run
from .runs.run import Grid, Obstacle, Run, Share, Verdict, Witness
from .service import serve
from .views.assumptions import assumptions
from .views.junit import write_junit
from .views.notebook.displays import to_html
from .views.notebook.tables import to_pandas
from .views.plots import PlotOptions, plot
from .views.report import write_report

__all__ = [
    "Atlas", "Cell", "CellGraph", "CellTable", "Check", "Export", "Grid", "Image", "InputError", "Margin",
    "Method", "MissingExtraError", "Network", "NetworkError", "NetworkSummary", "Obstacle", "Options",
    "OutputBounds", "Overlap", "PipeAtlas", "PipeSuccessors", "PlotOptions", "PointSuccessors",
    "Predecessors", "Probe", "Problem", "ProblemError", "Progress", "Replay", "Run", "RunFileError", "Share",
    "Simulation", "Standing", "StartTable", "StepSet", "Stopped", "Successors", "Suite", "SuiteResult",
    "Task", "Trajectory", "Tube", "Turn", "Verdict", "Witness", "assumptions", "atlas_of", "build_problem",
    "check", "describe", "export", "load_problem", "load_run", "margin", "network_bounds", "overlap",
    "parse_problem", "plot", "predecessors", "problem_warnings", "reachable", "read_agent", "read_grid",
    "read_network", "read_networks", "refine", "replay", "serve", "simulate", "starter_problem", "successors",
    "suite", "to_html", "to_pandas", "verify", "with_parameters", "write_junit", "write_nnet", "write_onnx",
    "write_report",
]  # fmt: skip
