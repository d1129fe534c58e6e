"""Finds a problem's networks: those that its caller gives, or else the files that [controller] names."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeAlias

from reach.io.files import PathName
from reach.model.parser import shorten
from reach.model.scope import Scope
from reach.networks import read_networks
from reach.networks.limits import MAX_DEPTH
from reach.networks.naming import Activations
from reach.networks.network import Network

MAX_NETWORKS = 4096

NetworkSource: TypeAlias = str | os.PathLike[str] | Network


@dataclass(frozen=True)
class Supply:
    """What the caller gives. Each part that is not None takes the place of the file's own."""

    networks: Sequence[NetworkSource] | None = None
    folder: Path | None = None
    """Where the problem's paths start. Without it, they are never opened."""
    activations: Activations | None = None
    vecnormalize: PathName | Literal[False] | None = None


def _stated_activations(scope: Scope, table: Mapping[str, Any]) -> Activations | None:
    raw, where = table.get("activations"), "controller.activations"
    if raw is None or isinstance(raw, str):
        return raw
    return [scope.text(*item) for item in scope.items(raw, where, MAX_DEPTH)]


def _stated_statistics(
    scope: Scope, table: Mapping[str, Any], folder: Path | None
) -> PathName | Literal[False] | None:
    if (raw := table.get("vecnormalize")) is None or raw is False:
        return raw
    path = scope.text(raw, "controller.vecnormalize", 4096)
    return folder / path if folder else None


def find_networks(scope: Scope, table: Mapping[str, Any], supply: Supply) -> tuple[Network, ...]:
    where, given, folder = "controller.network", supply.networks, supply.folder
    activations, statistics = _stated_activations(scope, table), _stated_statistics(scope, table, folder)
    activations = activations if supply.activations is None else supply.activations
    statistics = statistics if supply.vecnormalize is None else supply.vecnormalize
    output = scope.text(table["output"], "controller.output") if "output" in table else None
    count = scope.whole(table["count"], "controller.count", 1, MAX_NETWORKS) if "count" in table else None
    named = table.get("network", [])
    items = (
        [] if named == [] else scope.items(named if isinstance(named, list) else [named], where, MAX_NETWORKS)
    )
    paths = [scope.text(item, where, 4096) for item, _ in items]
    if given is None:
        what = "a network file" if count in (None, 1) else f"a folder of {count} networks"
        if folder is None:
            raise scope.error(where, "no network came with the problem", f"Supply {what} with it.")
        if not paths:
            remedy = f'Pass {what} with --network PATH, or add network = "PATH" under [controller].'
            raise scope.error(where, "this problem names no network", remedy)
        given = [folder / path for path in paths]
    networks: list[Network] = []
    for source in given:
        if not isinstance(source, Network):
            networks += read_networks(source, output, activations=activations, vecnormalize=statistics)
        elif supply.activations is None and not supply.vecnormalize:
            networks.append(source)
        else:
            message = "activations or statistics were given for a network that is already read"
            raise scope.error(where, message, "Give them to read_network.")
    if len(networks) != (count or len(networks)) or not networks:
        places = [os.fspath(source) for source in given if not isinstance(source, Network)]
        found = f"{shorten(places[0], 300)} holds" if len(places) == len(given) == 1 else "it was given"
        message = (
            f"the problem needs {count or 1} network{'s' * ((count or 1) > 1)}, but {found} {len(networks)}"
        )
        raise scope.error(
            "controller.count", message, "Give exactly that many; a folder is read in name order."
        )
    return tuple(networks)
