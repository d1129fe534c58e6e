"""The process in which Marabou runs: msgpack questions on standard input, answers on standard output.

Marabou keeps global state, holds the interpreter's lock, prints, takes over signals and may abort. None of
that can reach the engine from here. This file is run by its path, and imports nothing from the project.
"""

import os
import signal
import sys
from collections.abc import Sequence
from typing import Any

import msgpack

Rows = Sequence[Sequence[float]]
"""An affine map: for each output, its weights and then its constant."""

_GRACE_SECONDS = 5
_PLAY, _PLAY_RADIUS = 0, 1e-4


class Encoding:
    """A ReLU network less its first layer, which differs from box to box.

    Variables: each layer's sums and then their ReLUs; the symbols; one lead over each rival. Before them all
    comes the play, which is added to every sum. Marabou pins a variable with a range under 1e-5 to one end of
    it, and then answers "unsat" to queries that have solutions. With the play, no sum has so thin a range.
    """

    def __init__(self, core: Any, first_width: int, layers: Sequence[Rows]) -> None:
        self._core, self._equations = core, []
        self._first, self._size = range(1, 1 + first_width), 1 + 2 * first_width
        self._last = range(self._first.stop, self._size)
        self._relus = list(zip(self._first, self._last, strict=True))
        for rows in layers:
            sums = range(self._size, self._size + len(rows))
            self._equations += self._affine(sums, rows, self._last)
            self._last, self._size = range(sums.stop, sums.stop + len(rows)), sums.stop + len(rows)
            self._relus += zip(sums, self._last, strict=True)

    def query(self, radii: Sequence[float], first: Rows, leads: Rows) -> Any:
        """Is every lead, an affine map of the last ReLUs and the symbols, at least 0 at some point?"""
        symbols = range(self._size, self._size + len(radii))
        outputs = range(symbols.stop, symbols.stop + len(leads))
        query = self._core.InputQuery()
        query.setNumberOfVariables(outputs.stop)
        for index, (symbol, radius) in enumerate(zip([_PLAY, *symbols], [_PLAY_RADIUS, *radii], strict=True)):
            query.markInputVariable(symbol, index)
            query.setLowerBound(symbol, -radius)
            query.setUpperBound(symbol, radius)
        for index, output in enumerate(outputs):
            query.markOutputVariable(output, index)
            query.setLowerBound(output, 0.0)
        for equation in (
            *self._affine(self._first, first, symbols),
            *self._equations,
            *self._affine(outputs, leads, [*self._last, *symbols]),
        ):
            query.addEquation(equation)
        for before, after in self._relus:
            self._core.addReluConstraint(query, before, after)
            query.setLowerBound(after, 0.0)
        return query

    def _affine(self, targets: Sequence[int], rows: Rows, sources: Sequence[int]) -> list[Any]:
        equations = []
        for target, (*weights, constant) in zip(targets, rows, strict=True):
            equation = self._core.Equation()
            for weight, source in zip(weights, sources, strict=True):
                if weight:
                    equation.addAddend(weight, source)
            equation.addAddend(1.0, _PLAY)
            equation.addAddend(-1.0, target)
            equation.setScalar(-constant)
            equations.append(equation)
        return equations


def main() -> None:
    answers = os.fdopen(os.dup(1), "wb", buffering=0)
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    from maraboupy import MarabouCore

    options = MarabouCore.Options()
    options._verbosity, options._numBlasThreads = 0, 1
    encodings: dict[int, Encoding] = {}
    answers.write(b"ready\n")
    for question in msgpack.Unpacker(os.fdopen(sys.stdin.fileno(), "rb", buffering=0)):
        if question["layers"] is not None:
            encodings[question["network"]] = Encoding(MarabouCore, len(question["first"]), question["layers"])
        query = encodings[question["network"]].query(question["radii"], question["first"], question["leads"])
        options._timeoutInSeconds = question["seconds"]
        # Marabou looks at its clock only between iterations. The alarm ends a process that is stuck in one.
        signal.alarm(question["seconds"] + _GRACE_SECONDS)
        answer = MarabouCore.solve(query, options)[0]
        signal.alarm(0)
        answers.write(f"{answer}\n".encode())


if __name__ == "__main__":
    main()
