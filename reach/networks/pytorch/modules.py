"""Layers from a torch.nn.Sequential. Modules are known by their class's name, so torch is never imported."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import ACTIVATIONS
from reach.networks.chain import Chain
from reach.networks.graph import operations
from reach.networks.layer import Layer, as_floats, as_matrix
from reach.networks.messages import located, quoted

TORCH_ACTIVATIONS = {
    name: activation.name for activation in ACTIVATIONS.values() for name in activation.torch
}
TORCH_ACTIVATIONS |= {"SELU": "selu", "Hardsigmoid": "hard_sigmoid"}
_NORMALISING = ("BatchNorm1d", "LayerNorm")
# In evaluation mode, these leave a vector as it is.
_PASSIVE = ("Flatten", "Dropout", "AlphaDropout")
_KNOWN = ("Linear", *TORCH_ACTIVATIONS, *_NORMALISING, *_PASSIVE)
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
            elif kind in TORCH_ACTIVATIONS:
                _activate(chain, TORCH_ACTIVATIONS[kind], module)
            elif kind in _NORMALISING:
                affine = (None if each is None else _numbers(each) for each in (module.weight, module.bias))
                chain = operations.scaled(_normalised(chain, module), *affine)
    return chain.layers()


def _activate(chain: Chain, name: str, module: Any) -> None:
    if name == "softplus20" and (module.beta, module.threshold) != (1, 20):
        raise NetworkError("a Softplus has a beta or a threshold of its own", remedy="Use the defaults.")
    name = "gelu_tanh" if name == "gelu" and getattr(module, "approximate", "none") == "tanh" else name
    wanted = ACTIVATIONS[name].parameters if name in ACTIVATIONS else ()
    chain.activate(name, *(getattr(module, parameter.torch) for parameter in wanted))


def _normalised(chain: Chain, module: Any) -> Chain:
    if type(module).__name__ == "LayerNorm":
        if tuple(module.normalized_shape) != (chain.width,):
            raise NetworkError("a LayerNorm does not cover the whole layer", remedy=f"Then {_EXPORT}.")
        return operations.layer_normalised(chain, chain.width, module.eps)
    if module.running_mean is None:
        raise NetworkError("a BatchNorm1d keeps no statistics", remedy="Train it with track_running_stats.")
    return operations.batch_normalised(
        chain, _numbers(module.running_mean), _numbers(module.running_var), module.eps
    )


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
    elif kind in _KNOWN:
        yield place, module
    else:
        raise NetworkError(
            f"the module {quoted(kind)} is not supported",
            where=place,
            remedy=f"Give a Sequential of {', '.join(_KNOWN)}; or {_EXPORT}.",
        )


def _numbers(tensor: Any) -> Floats:
    if hasattr(tensor, "detach"):
        tensor = tensor.detach().cpu().double().numpy()
    return as_floats(tensor, "module's parameters")
