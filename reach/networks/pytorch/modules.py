"""Layers from a torch.nn.Sequential. Modules are known by their class's name, so torch is never imported."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import ACTIVATIONS
from reach.networks.chain import Chain
from reach.networks.layer import Layer, as_floats, as_matrix
from reach.networks.messages import located, quoted

_ACTIVATIONS = {name: activation for activation in ACTIVATIONS.values() for name in activation.torch}
# In evaluation mode, these leave a vector as it is.
_PASSIVE = ("Flatten", "Dropout", "AlphaDropout")
_EXPORT = "export the model with torch.onnx.export and read that file"


def layers_from_torch(sequential: Any) -> tuple[Layer, ...]:
    modules = list(_leaves(sequential, "model"))
    linear = next((module for _, module in modules if type(module).__name__ == "Linear"), None)
    if linear is None:
        raise NetworkError("the model has no Linear module", remedy="Give the whole torch.nn.Sequential.")
    chain = Chain(as_matrix(_numbers(linear.weight)).shape[1])
    for place, module in modules:
        kind = type(module).__name__
        with located(where=place):
            if kind == "Linear":
                weights = _numbers(module.weight)
                bias = np.zeros(weights.shape[:1]) if module.bias is None else _numbers(module.bias)
                chain.extend(Layer(weights, bias))
            elif kind in _ACTIVATIONS:
                activation = _ACTIVATIONS[kind]
                chain.activate(activation.name, *(getattr(module, p.torch) for p in activation.parameters))
    return chain.layers()


def _leaves(module: Any, place: str) -> Iterator[tuple[str, Any]]:
    # A subclass has another name and is refused, since its forward method may do anything.
    kind = type(module).__name__
    if getattr(module, "_forward_hooks", None) or getattr(module, "_forward_pre_hooks", None):
        raise NetworkError(
            f"the module {quoted(kind)} has a forward hook, which may change its result",
            where=place,
            remedy=f"Remove the hook, or {_EXPORT}.",
        )
    if kind in ("Sequential", "list", "tuple"):
        for index, child in enumerate(module):
            yield from _leaves(child, f"{place}[{index}]")
    elif kind == "Linear" or kind in _ACTIVATIONS or kind in _PASSIVE:
        yield place, module
    else:
        known = ", ".join(["Linear", *_ACTIVATIONS, *_PASSIVE])
        raise NetworkError(
            f"the module {quoted(kind)} is not supported",
            where=place,
            remedy=f"Give a Sequential of {known}; or {_EXPORT}.",
        )


def _numbers(tensor: Any) -> Floats:
    if hasattr(tensor, "detach"):
        tensor = tensor.detach().cpu().double().numpy()
    return as_floats(tensor, "module's parameters")
