"""Verisig's YAML: the maps `weights`, `offsets` and `activations`, keyed by layer from 1."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import yaml

from reach.errors import NetworkError, suggestion
from reach.io.files import format_size
from reach.networks.activations import ACTIVATIONS
from reach.networks.limits import MAX_YAML_BYTES, check_size, check_width
from reach.networks.messages import counted, located, quoted
from reach.networks.network import Network
from reach.networks.text.numbers import DECIMAL_POINT, parse_number

_KEYS = ("weights", "offsets", "activations")
_ACTIVATIONS = {each.yaml.lower(): each for each in ACTIVATIONS.values() if each.yaml}
_LAYOUT = "Give the maps weights, offsets and activations, each keyed by layer from 1."
_DEEPEST = 4


@dataclass(frozen=True, slots=True)
class _Item:
    """Scalars stay text: YAML 1.1 would read 1e-05 as a string and 010 as eight."""

    value: str | list[_Item] | dict[str, _Item]
    line: int

    def error(self, message: str, remedy: str = _LAYOUT) -> NetworkError:
        return NetworkError(message, where=f"line {self.line}", remedy=remedy)

    def entries(self, what: str, keys: tuple[str, ...]) -> list[_Item]:
        """The values of a map that has exactly these keys."""
        if not isinstance(self.value, dict):
            raise self.error(f"{what} must be a map")
        for key, item in self.value.items():
            if key not in keys:
                raise item.error(f"{quoted(key)} is not a key of {what}", suggestion(key[:60], keys))
        for key in keys:
            if key not in self.value:
                raise self.error(f"'{key}' is missing from {what}", f"The file may be truncated. {_LAYOUT}")
        return [self.value[key] for key in keys]

    def items(self, what: str, count: int | None = None) -> list[_Item]:
        if not isinstance(self.value, list):
            raise self.error(f"{what} must be a list", "Weights are [output][input], and offsets [output].")
        with located(where=f"line {self.line}"):
            check_width(len(self.value))
        if count not in (None, len(self.value)):
            raise self.error(
                f"{what} must have {counted(count or 0, 'number')}, not {len(self.value)}",
                f"Check that the file is whole, and has no decimal comma. {DECIMAL_POINT}",
            )
        return self.value

    def number(self) -> float:
        if not isinstance(self.value, str):
            raise self.error("expected a number", "Weights are [output][input], and offsets [output].")
        try:
            return parse_number({".nan": "nan", ".inf": "inf", "-.inf": "-inf"}.get(self.value, self.value))
        except NetworkError as error:
            raise self.error(error.message, error.remedy) from None


def parse_verisig(text: str, name: str) -> Network:
    sections = _document(text).entries("the network", _KEYS)
    depth = max(len(section.value) if isinstance(section.value, dict) else 1 for section in sections)
    check_size(depth)
    keys = tuple(str(number) for number in range(1, depth + 1))
    columns = [section.entries(f"'{key}'", keys) for key, section in zip(_KEYS, sections, strict=True)]
    weights, biases, activations = [], [], []
    width = None
    for number, (matrix, offsets, activation) in enumerate(zip(*columns, strict=True), 1):
        what = f"a row of weights in layer {number}"
        rows = matrix.items(f"the weights of layer {number}")
        width = width or len(rows[0].items(what))
        weights.append([[item.number() for item in row.items(what, width)] for row in rows])
        width = len(rows)
        biases.append([item.number() for item in offsets.items(f"the offsets of layer {number}", width)])
        activations.append(_activation(activation))
    return Network.from_arrays(weights, biases, activations, name=name)


def _activation(item: _Item) -> str:
    word = item.value if isinstance(item.value, str) else "..."
    if word.lower() not in _ACTIVATIONS:
        known = [str(each.yaml) for each in _ACTIVATIONS.values()]
        raise item.error(f"the activation {quoted(word)} is not supported", suggestion(word[:60], known))
    return _ACTIVATIONS[word.lower()].name


def _document(text: str) -> _Item:
    if len(text) > MAX_YAML_BYTES:
        raise NetworkError(
            f"the file is larger than the limit of {format_size(MAX_YAML_BYTES)} for YAML",
            remedy="Export the network as ONNX.",
        )
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # As pasted from a web page.
    # Events, not a loader: no tag builds an object, no alias multiplies, and no repeated key is lost.
    events = yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    try:
        documents = []
        for event in events:
            if isinstance(event, yaml.NodeEvent):
                documents.append(_item(event, events, 0))
    except yaml.YAMLError as cause:
        mark = getattr(cause, "problem_mark", None)
        problem = getattr(cause, "problem", None) or "it holds a control character"
        if mark and (rest := text[mark.index :].partition("\n")[0]):
            problem += ", at a tab" if rest.startswith("\t") else f", at {quoted(rest, 20)}"
        raise NetworkError(
            f"this is not valid YAML: {problem}",
            where=f"line {mark.line + 1}" if mark else None,
            remedy="Indent with spaces, and check that the file is whole.",
        ) from None
    if len(documents) != 1:
        raise NetworkError(f"the file holds {len(documents)} YAML documents, not one", remedy=_LAYOUT)
    return documents[0]


def _item(event: yaml.Event, events: Iterator[yaml.Event], depth: int) -> _Item:
    line = event.start_mark.line + 1 if event.start_mark else 1
    place = _Item("", line)
    tag = getattr(event, "tag", None)
    if isinstance(event, yaml.AliasEvent) or tag not in (None, "!", "tag:yaml.org,2002:float"):
        raise place.error(
            "YAML aliases and tags are not supported",
            "Write the numbers out; for a NumPy array use .tolist().",
        )
    if isinstance(event, yaml.ScalarEvent):
        return _Item(event.value, line)
    if depth == _DEEPEST:
        raise place.error("the lists are nested too deeply")
    children = []
    while not isinstance(child := next(events), yaml.CollectionEndEvent):
        children.append(_item(child, events, depth + 1))
    if isinstance(event, yaml.SequenceStartEvent):
        return _Item(children, line)
    entries: dict[str, _Item] = {}
    for key, value in zip(children[::2], children[1::2], strict=True):
        if not isinstance(key.value, str):
            raise key.error("a key must be a word or a number")
        if key.value in entries:
            raise key.error(f"the key {quoted(key.value)} is given twice", "Remove one of them.")
        entries[key.value] = _Item(value.value, key.line)
    return _Item(entries, line)
