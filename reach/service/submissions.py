"""From a request to a problem. Nothing here opens a file: what a client names, it has to send."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from reach.errors import suggestion
from reach.model.document import parse_document
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks import Network, parse_network
from reach.networks.agents.statistics import HOW_TO_GIVE, parse_statistics
from reach.networks.limits import MAX_WEIGHTS
from reach.service.replies import Refusal, blaming, validated
from reach.service.schemas import NewRun

_NETWORK_FIELDS = ("network", "networks")


@dataclass(frozen=True)
class Upload:
    name: str
    data: bytes

    @classmethod
    def named(cls, path: str, data: bytes) -> Upload:
        """The name is for messages and for ordering networks. No file is ever given it."""
        return cls(_base_name(path) or "upload", data)


@dataclass(frozen=True)
class Submission:
    request: NewRun
    problem_file: Upload | None = None
    networks: Sequence[Upload] = ()
    reading: Mapping[str, str | Upload] = field(default_factory=dict)
    """What the networks' files leave unsaid."""

    @classmethod
    def from_form(cls, form: Sequence[tuple[str, str | Upload]]) -> Submission:
        fields: dict[str, Any] = {}
        problem_file, networks, reading = None, [], {}
        for name, item in form:
            if name == "set" and isinstance(item, str):
                fields["set"] = fields.get("set", {}) | _settings(item)
            elif name in _NETWORK_FIELDS:
                if isinstance(item, str):
                    raise Refusal(422, name, "it should be a file, not a name. With curl: -F network=@FILE.")
                networks.append(item)
            elif name in fields or name in reading:
                raise Refusal(422, name, "it is given twice. Give it once.")
            elif name == "vecnormalize" and isinstance(item, str) and item.lower() != "none":
                raise Refusal(422, name, "it should be a file, or none. With curl: -F vecnormalize=@FILE.")
            elif name == "vecnormalize" or (name == "activations" and isinstance(item, str)):
                reading[name] = item
            elif isinstance(item, str):
                fields[name] = item
            elif name == "problem":
                problem_file, fields[name] = item, name
            else:
                raise Refusal(422, name, "only 'problem', 'network' and 'vecnormalize' take files.")
        return cls(validated(NewRun, fields, strict=False), problem_file, networks, reading)

    def problem(self, documents: Mapping[str, Mapping[str, Any]], known: Mapping[str, Problem]) -> Problem:
        networks: Sequence[Network] = ()
        with blaming("problem"):
            if self.problem_file:
                file = self.problem_file.name
                document: Mapping[str, Any] = parse_document(self.problem_file.data, file)
            elif self.request.problem in known:
                file = self.request.problem
                document, networks = known[file].document, known[file].networks
            elif self.request.problem in documents:
                file = self.request.problem
                document = documents[file]
            else:
                advice = suggestion(self.request.problem, documents)
                message = f"no built-in problem has this name. {advice} To use a file, upload it as a form."
                raise Refusal(422, "problem", message)
        networks = self._networks(document) or networks
        try:
            with blaming("problem"):
                return build_problem(document, networks=networks, parameters=self.request.set, file=file)
        except Refusal as refusal:
            # If the problem can be built without the settings, the fault is theirs.
            with blaming("problem" if self.problem_file else "network"):
                build_problem(document, networks=networks, file=file)
            raise Refusal(422, "set", refusal.message) from None

    def _networks(self, document: Mapping[str, Any]) -> list[Network]:
        """In the order in which the problem lists these very files, or else in the order sent."""
        table = document.get("controller")
        table = table if isinstance(table, dict) else {}
        listed, output = table.get("network"), table.get("output")
        output, reading = output if isinstance(output, str) else None, self._reading(table)
        uploads = list(self.networks)
        if isinstance(listed, list):
            by_name, names = {upload.name: upload for upload in uploads}, [_base_name(str(x)) for x in listed]
            if len(by_name) == len(uploads) and sorted(by_name) == sorted(names):
                uploads = [by_name[name] for name in names]
        networks, weights = [], 0
        for upload in uploads:
            with blaming("network"):
                networks.append(parse_network(upload.data, upload.name, output, **reading))
            # A client is shown no warnings, and the verdict would be about another controller.
            if any(HOW_TO_GIVE in note for note in networks[-1].notes):
                message = f"'{upload.name}' was trained under VecNormalize. Send its statistics, or none."
                raise Refusal(422, "vecnormalize", message)
            # Each file is bounded, but many small compressed ones would add up.
            weights += sum(layer.weights.size for layer in networks[-1].layers)
            if weights > MAX_WEIGHTS:
                raise Refusal(
                    413, "network", f"together, the networks have more than {MAX_WEIGHTS:,} weights."
                )
        return networks

    def _reading(self, table: Mapping[str, Any]) -> dict[str, Any]:
        activations = self.reading.get("activations", table.get("activations"))
        if not isinstance(activations, str | None):
            activations = list(map(str, activations if isinstance(activations, list) else [activations]))
        given = self.reading.get("vecnormalize")
        if isinstance(given, Upload):
            with blaming("vecnormalize"):
                return {"activations": activations, "vecnormalize": parse_statistics(given.data) or False}
        if given is None and table.get("vecnormalize") and self.networks:
            raise Refusal(422, "vecnormalize", "the problem names a file of statistics. Send it too.")
        none = given is not None or table.get("vecnormalize") is False
        return {"activations": activations, "vecnormalize": False if none else None}


def _base_name(path: str) -> str:
    name = path.replace("\\", "/").rpartition("/")[2]
    return "".join(letter for letter in name if letter.isprintable())[-200:]


def _settings(text: str) -> dict[str, Any]:
    """NAME=VALUE, or a JSON object."""
    name, equals, value = text.partition("=")
    try:
        settings = {name.strip(): value.strip()} if equals else json.loads(text)
    except (ValueError, RecursionError):
        settings = None
    if not isinstance(settings, dict):
        raise Refusal(422, "set", "it should be NAME=VALUE, or a JSON object of names and numbers.")
    return settings
