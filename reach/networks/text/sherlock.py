"""The text of Sherlock, ReachNN and POLAR: one number on each line."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.limits import check_size, check_width
from reach.networks.messages import located, quoted
from reach.networks.naming import Activations, layer_activations
from reach.networks.network import Network
from reach.networks.text.lines import content_lines
from reach.networks.text.numbers import parse_number

_NAME = re.compile(r"(?!nan|inf)[a-z]", re.IGNORECASE)
_Line = tuple[int, str]


def is_sherlock(text: str) -> bool:
    """The second line of a .nnet has two sizes at least."""
    first = [line for _, line in islice(_words(text), 3)]
    return len(first) == 3 and all(re.fullmatch(r"\+?\d[\d.eE+]*", line) for line in first)


def parse_sherlock(text: str, name: str, activations: Activations | None) -> Network:
    lines = _words(text)
    inputs, outputs, hidden = (_count(lines, what) for what in ("inputs", "outputs", "hidden layers"))
    check_size(hidden + 1)
    sizes = [inputs, *(_count(lines, "neurons in a hidden layer") for _ in range(hidden)), outputs]
    for size in sizes:
        check_width(size)
    wanted = sum((before + 1) * after for before, after in pairwise(sizes))
    check_size(hidden + 1, wanted)
    named: list[str] = []
    values: list[float] = []
    for number, word in islice(lines, wanted + hidden + 4):
        if not values and _NAME.match(word):
            named.append(word)
            continue
        try:
            values.append(parse_number(word))
        except NetworkError as error:
            raise NetworkError(error.message, where=f"line {number}", remedy=error.remedy) from None
    allowed = (wanted + 2,) if named else (wanted, wanted + 2)
    if len(values) not in allowed or next(lines, None):
        raise NetworkError(
            f"as Sherlock or POLAR text, the sizes {'-'.join(map(str, sizes[:12]))} need {wanted:,} weights "
            f"and biases, then an offset and a scale, but the file "
            + ("goes on after those" if len(values) >= wanted + 2 else f"ends after {len(values):,} numbers"),
            remedy="Check the sizes, and that the file is whole.",
        )
    weights, biases, rest = [], [], np.array(values)
    for before, after in pairwise(sizes):
        rows, rest = np.split(rest, [(before + 1) * after])
        weights.append(rows.reshape(after, -1)[:, :-1])
        biases.append(rows.reshape(after, -1)[:, -1])
    specs = layer_activations(hidden + 1, activations, named or None)
    chain = Chain(inputs)
    for layer in Network.from_arrays(weights, biases, specs).layers:
        chain.extend(layer)
    if rest.size:
        chain.add(-rest[0])
        chain.multiply(rest[1])
    return Network(chain.layers(), name)


def _words(text: str) -> Iterator[_Line]:
    return ((number, line.rstrip(",; \t")) for number, line in content_lines(text))


def _count(lines: Iterator[_Line], what: str) -> int:
    number, word = next(lines, (0, ""))
    with located(where=f"line {number}" if number else None):
        if not word or not (value := parse_number(word)).is_integer() or not 0 <= value < 2**31:
            raise NetworkError(
                f"expected the number of {what}, but found {quoted(word) if word else 'the end of the file'}",
                remedy="Sherlock and POLAR text opens with the numbers of inputs, outputs and hidden layers.",
            )
    return int(value)
