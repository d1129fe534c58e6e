"""Verify problem files against the verdict that each one's first line expects."""

import math
import os
import re
import time
import traceback
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

from partition.errors import PartitionError
from reach.engine.margin import judge
from reach.engine.options import OnProgress, Options
from reach.engine.plan import named_method
from reach.errors import InputError, ProblemError, suggestion
from reach.floats import shielded, strict_floats
from reach.io.files import PathName, check_writable, read_bytes
from reach.io.text import decode_text
from reach.manners import Displayed, Tabular
from reach.model.document import MAX_FILE_BYTES
from reach.model.parser import shorten
from reach.model.problem import Problem
from reach.model.reader import load_problem, problem_warnings
from reach.model.supply import NetworkSource
from reach.networks.naming import Activations
from reach.runs.run import Witness

_VERDICTS = ("proved", "refuted", "unknown")
_EXPECT = re.compile(r"^ *#+ *expect(?:ed)? *([:=]?) *(\w*)", re.IGNORECASE | re.MULTILINE)


@dataclass(frozen=True)
class SuiteResult:
    """What became of one file."""

    file: str
    expected: str | None
    verdict: str
    """A verdict; "error" if the file cannot be used; "fault" if cellreach failed; "skipped" after Ctrl-C."""
    seconds: float
    reason: str
    witness: Witness | None = field(default=None, repr=False)
    """The counterexample, if it is refuted."""
    warnings: tuple[str, ...] = ()
    saved: str | None = None
    """Where its run is."""

    @property
    def wanted(self) -> str:
        """A file that expects nothing must be proved, so that a forgotten line lets no failure through."""
        return self.expected or "proved"

    @property
    def agrees(self) -> bool:
        return self.verdict == self.wanted

    def to_json(self) -> dict[str, Any]:
        names = ("file", "expected", "verdict", "seconds", "agrees", "reason", "saved")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Suite(Displayed, Tabular):
    """A result for each file, in order. It is true if all agree."""

    results: tuple[SuiteResult, ...]

    @property
    def passed(self) -> bool:
        return all(result.agrees for result in self.results)

    @property
    def seconds(self) -> float:
        return sum(result.seconds for result in self.results)

    @property
    def summary(self) -> str:
        agreeing = sum(result.agrees for result in self.results)
        return f"{agreeing:,} of {len(self.results):,} as expected"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        return f"<Suite {'passed' if self.passed else 'failed'}: {self.summary}>"

    def to_json(self) -> dict[str, Any]:
        return {"results": [result.to_json() for result in self.results], "passed": self.passed}


def suite(
    paths: PathName | Iterable[PathName],
    options: Options | None = None,
    *,
    network: NetworkSource | Sequence[NetworkSource] | None = None,
    parameters: Mapping[str, float] | None = None,
    activations: Activations | None = None,
    vecnormalize: PathName | Literal[False] | None = None,
    output: PathName | None = None,
    progress: OnProgress | None = None,
    on_file: Callable[[str, int, int], None] | None = None,
    **changes: Any,
) -> Suite:
    """Verify each file, and the .toml files directly in each folder. No file's failure stops the rest.

    The options and the keywords of `load_problem` apply to each file anew. `output` is a folder for the runs.
    `on_file` is given a file that is about to be verified, how many are done, and how many there are.
    """
    options = replace(options or Options(), **changes)
    if options.resume is not None or options.checkpoint is not None:
        raise InputError("a suite has no one run to resume or to save", remedy="Give a folder as `output`.")
    if isinstance(options.method, str):
        named_method(options.method)  # A misspelt one is no fault of any file.
    files = _files([paths] if isinstance(paths, str | os.PathLike) else paths)
    load = partial(
        load_problem,
        network=network,
        parameters=parameters,
        activations=activations,
        vecnormalize=vecnormalize,
    )
    results: list[SuiteResult] = []
    for done, (file, place) in enumerate(zip(files, _places(files, output), strict=True)):
        result = SuiteResult(file, None, "skipped", 0.0, "The suite was interrupted.")
        started, skip = time.perf_counter(), bool(results) and results[-1].verdict == "skipped"
        try:
            result = replace(result, expected=expectation(file))
            if not skip:
                if on_file:
                    on_file(file, done, len(files))
                result = _verified(result, load(file), options, progress, place)
        except KeyboardInterrupt:
            pass
        except (InputError, PartitionError) as error:
            result = result if skip else replace(result, verdict="error", reason=str(error))
        except Exception as error:
            cause = traceback.format_exception_only(error)[-1].strip()
            advice = (
                "This is a fault in cellreach: run `cellreach verify` on this file, and please report it."
            )
            result = replace(result, verdict="fault", reason=f"{cause[:300]}. {advice}")
        results.append(replace(result, seconds=time.perf_counter() - started))
    return Suite(tuple(results))


def expectation(file: PathName) -> str | None:
    """The verdict in a first line such as `# expect: proved`. A misspelt or misplaced one is refused."""
    if os.path.isdir(file):
        raise ProblemError("no .toml file can be found in this folder", file, remedy="Check the path.")
    text = decode_text(read_bytes(file, MAX_FILE_BYTES, ProblemError), file, ProblemError)
    for found in _EXPECT.finditer(re.sub(r"[^\S\n]", " ", text.lstrip())):
        colon, word, is_first = found[1], found[2].lower(), found.start() == 0
        if word in _VERDICTS and is_first:
            return word
        if word in _VERDICTS:
            raise ProblemError(f"'# expect: {word}' is not the first line", file, remedy="Move it there.")
        if colon and is_first:
            message = f"'{shorten(word)}' is no verdict to expect"
            raise ProblemError(message, file, "line 1", suggestion(word, _VERDICTS))
    return None


@strict_floats()
def _verified(
    result: SuiteResult,
    problem: Problem,
    options: Options,
    progress: OnProgress | None,
    place: str | None,
) -> SuiteResult:
    run, stop = judge(problem, options, None, math.inf, shielded(progress))
    if place is not None:
        run.save(place)
    result = replace(result, warnings=tuple(problem_warnings(problem)), saved=place)
    if stop == "interrupted":
        return result
    witness = run.witness if run.verdict == "refuted" else None
    return replace(result, verdict=run.verdict, reason=run.reason, witness=witness)


def _files(paths: Iterable[PathName]) -> list[str]:
    """Each file once. A path that gives none stands for itself, and becomes an error in its turn."""
    given = [os.fspath(path) for path in paths]
    files = list(dict.fromkeys(file for path in given for file in _problem_files(path) or [path]))
    if not any(map(os.path.isfile, files)):
        remedy = "Give problem files, or folders that hold .toml files."
        raise InputError("there is no problem file to verify", ", ".join(given), remedy=remedy)
    return files


def _problem_files(folder: str) -> list[str]:
    try:
        names = sorted(os.listdir(folder))
    except (OSError, ValueError):
        return []
    return [os.path.join(folder, n) for n in names if n.lower().endswith(".toml") and not n.startswith(".")]


def _places(files: Sequence[str], folder: PathName | None) -> Iterator[str | None]:
    """Where each file's run goes. Files of one name, from several folders, are numbered."""
    if folder is None:
        yield from [None] * len(files)
        return
    try:
        os.makedirs(folder, exist_ok=True)
    except (OSError, ValueError):
        raise InputError(
            "this folder cannot be made", folder, remedy="Choose another for the runs."
        ) from None
    check_writable(os.path.join(folder, "suite.run"))
    taken: set[str] = set()
    for file in files:
        stem = Path(file).stem
        numbered = (stem if k == 1 else f"{stem}-{k}" for k in range(1, len(files) + 2))
        name = next(name for name in numbered if name.casefold() not in taken)
        taken.add(name.casefold())
        yield os.path.join(folder, f"{name}.run")
