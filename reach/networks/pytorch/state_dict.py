"""Dense layers from tensors called LAYER.weight and LAYER.bias. Their owner gives the activations."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise, permutations

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError, suggestion
from reach.networks.containers.pickles import described, mapping
from reach.networks.limits import check_size
from reach.networks.messages import quoted
from reach.networks.naming import Activations, layer_activations
from reach.networks.network import Network
from reach.networks.pytorch.tensors import Checkpoint, Tensors, is_tensor

_EXPORT = "Save the Linear layers alone, or export the model with torch.onnx.export."
_MAX_STEMS = 6


def parse_state_dict(data: bytes, name: str, output: str | None, activations: Activations | None) -> Network:
    """A state_dict, or a dictionary of them among other things, from which `output` picks one."""
    checkpoint = Checkpoint(data)
    state = mapping(checkpoint.value)
    if state is None:
        raise NetworkError(
            f"this is not a state_dict but a pickle of {described(checkpoint.value)}, which is never run",
            remedy="Save model.state_dict() with torch.save, or use torch.onnx.export.",
        )
    inner = {
        key: entries
        for key, value in state.items()
        if isinstance(key, str) and (entries := mapping(value)) and is_tensor(next(iter(entries.values())))
    }
    if output is not None and output not in inner:
        raise NetworkError(f"it has no state_dict {quoted(output)}", remedy=suggestion(output, inner))
    if output is None and len(inner) > 1:
        raise NetworkError(
            f"it holds several state_dicts: {', '.join(map(quoted, list(inner)[:8]))}",
            remedy="Name one with --output-name, or with 'output' under [controller].",
        )
    if inner and (output is not None or not any(str(key).endswith("weight") for key in state)):
        state = inner[next(iter(inner)) if output is None else output]
    return dense_network(checkpoint.tensors(state), name, activations, in_order=True)


def dense_network(tensors: Tensors, name: str, activations: Activations | None, *, in_order: bool) -> Network:
    """`in_order` says that the tensors are listed as the model declared them."""
    check_size(len(tensors.names) // 2)
    for key in tensors.names:
        if key.rpartition(".")[2] not in ("weight", "bias") or _weight_beside(key) not in tensors.names:
            raise NetworkError(
                f"{quoted(key)} is not the weight or the bias of a dense layer", remedy=_EXPORT
            )
    weights = {key: tensors.decode(key) for key in tensors.names if key.endswith("weight")}
    for key, matrix in weights.items():
        if matrix.ndim != 2:
            message = f"{quoted(key)} has the shape {matrix.shape}, so its layer is not dense"
            raise NetworkError(message, remedy=_EXPORT)
    if not weights:
        raise NetworkError("it holds no tensor", remedy="Save model.state_dict().")
    order, numbered = _order(weights, in_order)
    biases = [
        tensors.decode(bias) if (bias := key[:-6] + "bias") in tensors.names else np.zeros(len(weights[key]))
        for key in order
    ]
    specs = layer_activations(len(order), activations)
    network = Network.from_arrays([weights[key] for key in order], biases, specs, name=name)
    listed = ", ".join(quoted(key.removesuffix(".weight")) for key in order)
    note = f"The file does not say how its layers are joined. They are read as one chain: {listed}."
    return network if numbered else replace(network, notes=(note,))


def _weight_beside(key: str) -> str:
    return key[:-4] + "weight" if key.endswith("bias") else key


def _order(weights: Mapping[str, Floats], in_order: bool) -> tuple[list[str], bool]:
    """The keys from input to output, and whether the numbers in them settle that."""

    def fits(order: list[str]) -> bool:
        return all(len(weights[a]) == weights[b].shape[1] for a, b in pairwise(order))

    stems: dict[str, list[str]] = {}
    for key in sorted(weights, key=lambda key: [(len(run), run) for run in re.findall("[0-9]+", key)]):
        stems.setdefault(re.sub("[0-9]+", "#", key), []).append(key)
    groups = permutations(stems.values()) if len(stems) <= _MAX_STEMS else ()
    orders = [order for each in groups if fits(order := [key for group in each for key in group])]
    if in_order and fits(list(weights)):
        return list(weights), len(stems) == 1 and orders == [list(weights)]
    if len(orders) != 1:
        shapes = ", ".join(f"{quoted(key)} {weights[key].shape}" for key in list(weights)[:8])
        raise NetworkError(
            f"the layers form {'a chain in more than one order' if orders else 'no single chain'}: {shapes}",
            remedy="Save a torch.nn.Sequential's state_dict, or export the model with torch.onnx.export.",
        )
    return orders[0], len(stems) == 1 and not in_order
