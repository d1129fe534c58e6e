"""Activations by the names that files and their owners give them."""

from __future__ import annotations

from collections.abc import Sequence

from reach.errors import NetworkError, suggestion
from reach.networks.activations import ACTIVATIONS
from reach.networks.arrays import ActivationSpec
from reach.networks.chain import COMPOSITES
from reach.networks.messages import counted, quoted
from reach.networks.text.numbers import parse_number

Activations = str | Sequence[ActivationSpec]
"""One for each layer: a list, or text with commas between them."""

# POLAR's, MATLAB's and PyTorch's names.
_OTHER_NAMES: dict[str, tuple[str | float, ...]] = {
    **dict.fromkeys(("affine", "identity", "purelin"), ("linear",)),
    "poslin": ("relu",),
    "tansig": ("tanh",),
    "logsig": ("sigmoid",),
    "satlin": ("clip", 0.0, 1.0),
    "satlins": ("clip", -1.0, 1.0),
    "relu6": ("clip", 0.0, 6.0),
    "leakyrelu": ("leaky_relu",),
    "swish": ("silu",),
    "hardswish": ("hard_swish",),
    "hardsigmoid": ("hard_sigmoid",),
}


def activation_from(word: str) -> ActivationSpec:
    """From a name in any case, with each parameter after a colon: ReLU, leaky_relu:0.01."""
    name, *given = (part.strip() for part in word.lower().split(":"))
    known, *parameters = _OTHER_NAMES.get(name, (name,))
    if known in COMPOSITES and not given:
        return (known,)
    if known not in ACTIVATIONS:
        raise NetworkError(
            f"the activation {quoted(word)} is not supported",
            remedy=suggestion(name[:60], [*ACTIVATIONS, *COMPOSITES]),
        )
    parameters += [parse_number(number, finite=False) for number in given]
    parameters = parameters or [p.usual for p in ACTIVATIONS[str(known)].parameters if p.usual is not None]
    wanted = [parameter.name.upper() for parameter in ACTIVATIONS[str(known)].parameters]
    if len(parameters) != len(wanted):
        raise NetworkError(
            f"the activation '{known}' takes {counted(len(wanted), 'parameter')}",
            remedy=f"Write it as {':'.join([str(known), *wanted])}.",
        )
    return (known, *parameters)


def layer_activations(
    layers: int, given: Activations | None, named: Sequence[str] | None = None
) -> list[ActivationSpec]:
    """Those that the file has `named`, or else those that its owner has `given`. There is no default."""
    if named is not None:
        refuse_activations(given)
    listed = given.split(",") if isinstance(given, str) else named if given is None else given
    example = ",".join(["relu"] * min(layers - 1, 8) + ["linear"])
    remedy = (
        f"Give one for each layer, the last too, as in --activations {example}, or as the list "
        "'activations' under [controller]."
    )
    if listed is None:
        raise NetworkError(
            f"the file does not name the activations of its {counted(layers, 'layer')}", remedy=remedy
        )
    if len(listed) != layers:
        raise NetworkError(
            f"the network has {counted(layers, 'layer')}, but {counted(len(listed), 'activation')}",
            remedy=remedy if named is None else "Save it with one for each layer, the last too.",
        )
    return [activation_from(each) if isinstance(each, str) else each for each in listed]


def refuse_activations(given: Activations | None) -> None:
    if given is not None:
        raise NetworkError(
            "activations were given, but the file names its own",
            remedy="Leave out --activations, or 'activations' under [controller].",
        )
