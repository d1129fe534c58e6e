"""Take each measurement in a fresh process, with its thread counts set."""

from __future__ import annotations

import contextlib
import json
import math
import os
import signal
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[1]
NETWORKS = ROOT.parent / "shared" / "networks"
REFERENCE = ROOT.parent / "shared" / "reference"
COMPETITION = ROOT.parent / "shared" / "arch-comp"
CAR_NETWORK = NETWORKS / "mountain-car" / "MountainCar.nnet"

_BLAS_THREADS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_BLAS_HANDICAPS = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")
"""These force an older BLAS kernel, which would slow the yardstick and flatter every ratio."""


class MeasurementError(Exception):
    """A process gave no result, for the reason stated."""


class OutOfTimeError(Exception):
    """The whole command's time is up."""


@dataclass(frozen=True)
class Bench:
    quick: bool = False
    deadline: float = math.inf
    rows: str = ""
    """A pattern. A section that heeds it measures only the rows that match, and keeps the others."""

    def measure(
        self,
        function: str,
        threads: int = 2,
        timeout: float = 300,
        variables: Mapping[str, str] | None = None,
        **arguments: Any,
    ) -> Any:
        """The result of a function of this package, such as "measures.proof", for these arguments."""
        command = [sys.executable, "-m", "benchmarks.child", function, json.dumps(arguments)]
        return json.loads(self.run(command, threads, timeout, variables).stdout)

    def run(
        self,
        command: Sequence[str | Path],
        threads: int = 2,
        timeout: float = 300,
        variables: Mapping[str, str] | None = None,
        statuses: Sequence[int] = (0,),
    ) -> subprocess.CompletedProcess[str]:
        if (left := self.deadline - time.monotonic()) <= 0:
            raise OutOfTimeError
        environment = {name: value for name, value in os.environ.items() if name not in _BLAS_HANDICAPS}
        environment |= dict.fromkeys(_BLAS_THREADS, "1") | {"NUMBA_NUM_THREADS": str(threads)}
        environment |= variables or {}
        pipe = subprocess.PIPE
        with subprocess.Popen(
            command, cwd=ROOT, env=environment, stdout=pipe, stderr=pipe, text=True, start_new_session=True
        ) as process:
            try:
                output, errors = process.communicate(timeout=min(timeout, left))
            except BaseException as error:
                with contextlib.suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)  # With whatever it has started.
                if not isinstance(error, subprocess.TimeoutExpired):
                    raise
                if left < timeout:
                    raise OutOfTimeError from None
                raise MeasurementError(f"no result in {timeout:g} s") from None
        if process.returncode not in statuses:
            print(errors[-3000:], file=sys.stderr)
            last = errors.strip().splitlines()[-1:] or [f"exit status {process.returncode}"]
            raise MeasurementError(
                last[0][:200].replace(str(ROOT.parent), "..").replace(str(Path.home()), "~")
            )
        return subprocess.CompletedProcess(command, process.returncode, output, errors)

    def some(self, rows: Sequence[Any]) -> Sequence[Any]:
        """The rows to measure: in a quick run, only the first."""
        return rows[:1] if self.quick else rows

    def side(self, cells: int) -> int:
        """The side of a square grid, which is smaller in a quick run."""
        return cells // 8 if self.quick else cells
