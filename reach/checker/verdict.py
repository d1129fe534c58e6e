"""From a run to the evidence that its verdict needs."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
from threadpoolctl import threadpool_limits

from reach.checker.arithmetic.intervals import Array, require_accurate_numpy
from reach.checker.cells.proof import Cells
from reach.checker.frames.proof import Frames
from reach.checker.pipes.proof import Flowpipes
from reach.checker.spread import using
from reach.checker.step.system import System
from reach.checker.witnesses.loops import confirm_enclosed
from reach.checker.witnesses.trajectory import confirm_listing, confirm_run
from reach.checker.work import OnCount, RejectedError, require
from reach.floats import shielded, strict_floats
from reach.manners import AlwaysTrue, Displayed, one_line
from reach.model.expr import var
from reach.runs.certificate import by_kind
from reach.runs.format import problem_digest
from reach.runs.run import Run, Share

_BREACHES = {
    "bad": "reaches the bad set",
    "between": "reaches the bad set between two samples",
    "domain": "leaves the domain",
    "left": "is outside the set of 'stay'",
}
_SHORTFALLS = {"ended": "ends short of the goal", "horizon": "is short of the goal at the horizon"}


class Evidence(Protocol):
    """What the checker of one kind of certificate does. Each method returns or raises RejectedError."""

    def confirm_proof(self, steps: int | None, progress: OnCount) -> str:
        """The property holds, within `steps` if there is a goal. Returns the reason."""

    def confirm_trap(self, state: tuple[Array, Array, Array], progress: OnCount) -> int:
        """From the box `state` (lo, hi, mode), no trajectory gets to the goal. Returns a number of cells."""


@runtime_checkable
class Shares(Protocol):
    """Evidence that can also bear out a run's shares of the starts."""

    def confirm_share(self, share: Share, progress: OnCount) -> str:
        """Returns what the shares say, or raises RejectedError."""


CHECKERS: dict[str, Callable[[System, Any], Evidence]] = {
    "cells": Cells,
    "flowpipes": Flowpipes,
    "frames": Frames,
}


@dataclass(frozen=True)
class Check(AlwaysTrue, Displayed):
    """Whether a run's own evidence establishes its verdict, and for which problem and networks."""

    _test = "check.valid"

    valid: bool
    reason: str
    claim: str
    """What the run says: its verdict, and the property in the user's own terms."""
    problem_hash: str
    network_hashes: tuple[str, ...]
    has_verdict: bool
    """False for an unknown run, unless it states a share of the starts that is not confirmed."""
    seconds: float

    def __repr__(self) -> str:
        return one_line("Check", f"{'valid' if self.valid else 'not valid'}: {self.reason}")

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"network_hashes": list(self.network_hashes)}


@strict_floats()
def check(run: Run, progress: OnCount | None = None, scheduler: str | None = None) -> Check:
    """Checks a run's verdict, trusting only its problem and networks.

    `progress` is given how many cells, or steps of a witness, are confirmed, and how many there are.
    `scheduler` is the address of a Dask scheduler, whose workers then confirm the cells.
    """
    started, valid, progress = time.perf_counter(), False, shielded(progress)
    require_accurate_numpy()
    checker = by_kind(CHECKERS, run.certificate, "checked")
    has_verdict, share = run.verdict in ("proved", "refuted"), run.result.share
    shared = share not in (None, Share(0, 0)) and isinstance(checker, Shares)
    reason, progress = "the run has no verdict to check", progress or (lambda done, total: None)
    try:
        require(has_verdict or shared, reason)
        # Our matrices are small, so the threads of a matrix library would only wait for each other.
        with np.errstate(all="ignore"), threadpool_limits(1), using(scheduler):
            evidence = checker(System(run.problem, tolerant=run.verdict == "proved"), run.certificate)
            if has_verdict:
                confirm = _confirm_proof if run.verdict == "proved" else _confirm_refutation
                reason = confirm(run, evidence, progress)
            if share and shared and run.verdict != "proved":
                reason += f"; {cast(Shares, evidence).confirm_share(share, progress)}"
        valid = has_verdict
    except RejectedError as error:
        reason, has_verdict = str(error), has_verdict or shared
    claim = f"{run.verdict.capitalize()}: {run.problem.claim}"
    if run.verdict == "proved" and run.steps is not None:
        claim += f" No trajectory takes more than {run.steps:,} steps."
    hashes = tuple(network.digest for network in run.problem.networks)
    reason = f"{reason[0].upper()}{reason[1:]}."
    return Check(
        valid, reason, claim, problem_digest(run.problem), hashes, has_verdict, time.perf_counter() - started
    )


def _confirm_proof(run: Run, evidence: Evidence, progress: OnCount) -> str:
    problem, witness, share = run.problem, run.witness, run.result.share or Share(1, 0)
    require(0 <= share.proved <= 1 and share.refuted == 0, "the shares of the starts contradict the proof")
    if witness is not None:
        keeps = ("goal", "open") if problem.reach else ("open", "ended", "horizon")
        require(
            witness.kind == "finite" and witness.outcome in keeps, "the proof's witness breaks the property"
        )
        confirm_listing(problem, witness)
        confirm_run(System(problem, tolerant=False), witness, lambda done, total: None)
    return evidence.confirm_proof(run.steps, progress)


def _confirm_refutation(run: Run, evidence: Evidence, progress: OnCount) -> str:
    problem, witness, system = run.problem, run.witness, System(run.problem, tolerant=False)
    if witness is None:
        raise RejectedError("the refutation has no witness")
    confirm_listing(problem, witness)
    if witness.kind == "finite":
        breaks = _BREACHES | (_SHORTFALLS if problem.reach else {})
        require(
            witness.outcome in breaks, f"a trajectory with the outcome '{witness.outcome}' breaks nothing"
        )
        if witness.enclosure:
            confirm_enclosed(system, witness)
        else:
            confirm_run(system, witness, progress)
        subject = "an exact trajectory near the witness" if witness.enclosure else "the witness replays, and"
        return f"{subject} {breaks[witness.outcome]} after {witness.steps:,} steps"
    lasting = problem.reach is not None or problem.stay is not None
    require(lasting and witness.outcome == "never", f"this {witness.kind} breaks nothing")
    aim = "reaches the goal" if problem.stay is None else "remains in the set of 'stay'"
    if witness.kind == "loop":
        confirm_enclosed(system, witness)
        period = witness.steps - (witness.loop_start or 0)
        return f"an exact trajectory near the witness repeats with period {period:,} and never {aim}"
    last = confirm_run(system, witness, progress)
    lo, hi = np.array([last.bounds(var(name)) for name in system.state_names]).T[:, :, None]
    mode = np.array([witness.states[-1][variable.name] for variable in problem.discrete], float)[:, None]
    cells = evidence.confirm_trap((lo, hi, mode), progress)
    return f"the witness replays into a trap of {cells:,} cells, from which no trajectory {aim}"
