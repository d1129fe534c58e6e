"""The .nnet text format, in all its published dialects."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.limits import MAX_DEPTH, MAX_WIDTH, check_size, check_width
from reach.networks.messages import counted, located, quoted
from reach.networks.network import Network
from reach.networks.text.lines import content_lines
from reach.networks.text.numbers import DECIMAL_POINT, parse_cells

_DECIMAL_COMMA = re.compile(r"(?<![\d.])\d++,\d++(?!\.)")
_MAX_LINE = 64 * MAX_WIDTH
_ZERO_RANGE = "Give 1 as the range of what is not scaled, or 0 for all the means and ranges."
_EACH_OUTPUT = (
    "The file has a mean and a range for each output, and is read so. Some other tools scale every output "
    "by one pair."
)
_AGAIN = "Copy or export the file again."


class _Lines:
    """The lines that hold something, read as rows of numbers."""

    def __init__(self, text: str) -> None:
        self._lines = content_lines(text)
        self._number = 1
        self._line = ""

    @property
    def place(self) -> str:
        return f"line {self._number}"

    def advance(self) -> bool:
        found = next(self._lines, None)
        if found:
            self._number, self._line = found
        return found is not None

    def skip(self, what: str) -> None:
        if not self.advance():
            raise self.error(f"the file is truncated: it ends before {what}", _AGAIN)

    def numbers(self, what: str, count: int | None = None, *, finite: bool = True) -> list[float]:
        self.skip(what)
        line = self._line
        if len(line) > _MAX_LINE:
            raise self.error(f"the line is longer than the limit of {_MAX_LINE:,} characters", _AGAIN)
        separator = next((mark for mark in ";," if mark in line), None)
        try:
            values = parse_cells(line.rstrip(",; \t").split(separator), finite=finite)
        except NetworkError as error:
            # Where commas alone part the numbers, a decimal one would not stop any from being read.
            comma = self._decimal_comma() if re.search(r'[;"]|\d\s+[-+]?\d', line) else None
            raise comma or self.error(f"{error.message}, in {what}", error.remedy) from None
        if count is not None and len(values) != count:
            raise self.miscounted(what, len(values), count)
        return values

    def whole_numbers(self, what: str) -> list[int]:
        values = self.numbers(what)
        if not all(value.is_integer() and 0 <= value < 2**53 for value in values):
            raise self.error(f"{what} must be whole numbers, not {quoted(self._line)}", _AGAIN)
        return [int(value) for value in values]

    def miscounted(self, what: str, found: int, wanted: int) -> NetworkError:
        message = f"expected {counted(wanted, 'number')} for {what}, but found {found}"
        if found < wanted and next(self._lines, None) is None:
            return self.error(f"the file is truncated: {message}", _AGAIN)
        remedy = "Check the layer sizes, and that no line is missing or doubled."
        return self.misfit(message, remedy) if found > wanted else self.error(message, remedy)

    def misfit(self, message: str, remedy: str) -> NetworkError:
        """An error that a decimal comma on this line would explain."""
        return self._decimal_comma(message) or self.error(message, remedy)

    def refuse_leading_zeros(self) -> None:
        if re.search(r"\d,0\d", self._line) and (comma := self._decimal_comma("a number has a leading zero")):
            raise comma

    def error(self, message: str, remedy: str) -> NetworkError:
        return NetworkError(message, where=self.place, remedy=remedy)

    def _decimal_comma(self, symptom: str = "the line cannot be read") -> NetworkError | None:
        if not _DECIMAL_COMMA.search(self._line):
            return None
        return self.error(f"{symptom}; {quoted(self._line)} may use a decimal comma", DECIMAL_POINT)


def parse_nnet(text: str, name: str) -> Network:
    lines = _Lines(text)
    sizes = _sizes(lines)
    lines.skip("the flag line")
    normalisation = _normalisation(lines, sizes[0], sizes[-1])
    weights, biases = [], []
    for number, (inputs, outputs) in enumerate(pairwise(sizes), 1):
        weights.append(_rows(lines, f"the weights of layer {number}", outputs, inputs))
        biases.append(_rows(lines, f"a bias of layer {number}", outputs, 1)[:, 0])
    if lines.advance():
        raise lines.error(
            "the file goes on after the last layer", "Check the layer sizes, and that no line is doubled."
        )
    network = Network.from_arrays(weights, biases, "relu", name=name, **normalisation)
    return replace(
        network, notes=(_EACH_OUTPUT,) if np.size(normalisation.get("output_range", 1)) > 1 else ()
    )


def _sizes(lines: _Lines) -> list[int]:
    depth, *stated = lines.whole_numbers("the counts of layers, inputs and outputs")
    with located(where=lines.place):
        check_size(depth)
    if depth < 1:
        raise lines.error("the network has no layers", f"Give a count from 1 to {MAX_DEPTH}.")
    sizes = lines.whole_numbers("the layer sizes")
    if len(sizes) not in (depth + 1, depth + 2):  # Some writers give one size too many.
        raise lines.error(
            f"{counted(depth, 'layer')} must have {depth + 1} sizes, but there are {len(sizes)}",
            "Give the number of inputs, then the size of each layer.",
        )
    sizes = sizes[: depth + 1]
    with located(where=lines.place):
        for size in sizes:
            check_width(size)
        check_size(depth, sum(inputs * outputs for inputs, outputs in pairwise(sizes)))
    for what, count, size in zip(("input", "output"), stated, (sizes[0], sizes[-1]), strict=False):
        if count != size:
            raise lines.error(
                f"the layer sizes give {counted(size, what)}, but the line of counts says {count}",
                "Make the two lines agree.",
            )
    return sizes


def _normalisation(lines: _Lines, inputs: int, outputs: int) -> dict[str, Any]:
    """Keywords for Network.from_arrays. Zeros stand for a line that is not used."""
    minima = _per_input(lines, "the input minima", inputs, finite=False)
    maxima = _per_input(lines, "the input maxima", inputs, finite=False)
    found: dict[str, Any] = {}
    if minima[:inputs].any() or maxima[:inputs].any():
        found.update(input_lower=minima[:inputs], input_upper=maxima[:inputs])
        if len(minima) != len(maxima):
            raise lines.miscounted("the input maxima, as for the minima", len(maxima), len(minima))
        if not (minima[:inputs] <= maxima[:inputs]).all():
            raise lines.misfit("an input's maximum is below its minimum", "Give the line of minima first.")
    means = _per_input(lines, "the means", inputs)
    ranges = _per_input(lines, "the ranges", inputs)
    if not ranges.any():
        if means.any():
            # Published readers disagree: some subtract such means, and some pass over them.
            raise lines.error("the ranges are all zero, but the means are not", _ZERO_RANGE)
        return found
    # Where the minima are as long as all but the last range, the file has spare inputs, as ACAS Xu's do.
    scaled = outputs if len(ranges) == inputs + outputs != len(minima) + 1 else 1
    if not ranges[:inputs].all() or not ranges[-scaled:].all():
        raise lines.misfit("a range is zero", _ZERO_RANGE)
    if means.any() and len(means) != len(ranges):
        raise lines.misfit(
            f"there are {counted(len(means), 'mean')} but {counted(len(ranges), 'range')}",
            "Give one of each for every input, and then one for the outputs.",
        )
    found.update(input_mean=means[:inputs], input_range=ranges[:inputs])
    if len(ranges) > inputs:
        found.update(output_mean=means[-scaled:] if means.any() else 0, output_range=ranges[-scaled:])
    return found


def _per_input(lines: _Lines, what: str, inputs: int, *, finite: bool = True) -> Floats:
    row = lines.numbers(what, finite=finite)
    if len(row) < inputs and row != [0]:
        raise lines.miscounted(what, len(row), inputs)
    # These lines may be longer than the input, so their length cannot give a decimal comma away.
    if len(row) > inputs:
        lines.refuse_leading_zeros()
    return np.array(row)


def _rows(lines: _Lines, what: str, rows: int, columns: int) -> Floats:
    return np.array([lines.numbers(what, columns) for _ in range(rows)])
