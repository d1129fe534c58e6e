"""A commented problem file to start from, shaped to fit a network."""

import json
import math
import os
import re

from reach.errors import NetworkError
from reach.model.actions import MAX_OUTPUTS
from reach.model.declarations import MAX_VARIABLES
from reach.model.wiring import MAX_INPUTS
from reach.networks.network import Network

_TEMPLATE = """\
# A starter problem. The ranges, the equations and the property are placeholders: until you replace them,
# a verdict says nothing about your system. Every key is described in docs/problem-files.md.

[parameters]                    # numbers; --set NAME=VALUE overrides one
w = 0.0

[state]                         # the domain; a trajectory that leaves it breaks the property
{state}

[disturbance]                   # any value in the range, chosen anew at each step
d = ["-w", "w"]

[controller]
{source}# One expression for each input. Normalise here if the policy was trained so: "(x1 - 0.3) / 1.7".
inputs = [{inputs}]
{actions}

[let]                           # named values; each may use those above it
push = "0.01 * (u + d)"

[next]                          # one step; every right-hand side reads the current state
{equations}
# For a differential equation, rename [next] to [derivative] and add:
# [time]
# period = 0.05

[initial]                       # a range or a number; an absent variable takes its whole range
x1 = [{start}]

[property]
reach = "x1 >= {goal}"
# avoid = "x1 < {middle}"
within = 100                    # steps; remove it to ask about all time
"""


def starter_problem(
    network: Network, network_path: str, output: str | None = None, **reading: str | bool | None
) -> str:
    """The text of a problem file that loads as it is. `network_path` is relative to where it will be saved,
    and `output` names the output of an ONNX model that has several. `reading` holds `activations` and
    `vecnormalize`, as they are to stand in the file."""
    if network.input_size > MAX_INPUTS or network.output_size > MAX_OUTPUTS:
        raise NetworkError(
            f"the network has {network.input_size} inputs and {network.output_size} outputs",
            network_path,
            remedy=f"A problem takes at most {MAX_INPUTS} inputs and {MAX_OUTPUTS} outputs.",
        )
    ranges = {f"x{k + 1}": _range(network, k) for k in range(min(network.input_size, MAX_VARIABLES))}
    inputs = [*ranges, *["0"] * (network.input_size - len(ranges))]
    lower, upper = ranges["x1"]
    width = upper - lower
    equations = [f'x1 = "clip(x1 + push, {lower!r}, {upper!r})"']
    equations += [f'{name} = "{name}"' for name in list(ranges)[1:]]
    return _TEMPLATE.format(
        state="\n".join(f"{name} = [{low!r}, {high!r}]" for name, (low, high) in ranges.items()),
        source=_source(network_path, output=output, **reading),
        inputs=", ".join(map(_quote, inputs)),
        actions=_actions(network),
        equations="\n".join(equations),
        start=", ".join(_inside(lower + share * width, lower, upper) for share in (0.45, 0.55)),
        goal=_inside(lower + 0.75 * width, lower, upper),
        middle=_inside(lower + 0.25 * width, lower, upper),
    )


def with_network(text: str, network_path: str, **reading: str | bool | None) -> str:
    """The text of a problem file that has a [controller] header, now naming this network."""
    source = _source(network_path, **reading)
    return re.sub(r"(?m)^(\[controller\].*\n)(network = .*\n)?", lambda found: found[1] + source, text)


def _source(network_path: str, **reading: str | bool | None) -> str:
    stated = {"network": network_path.replace(os.sep, "/"), **reading}
    return "".join(f"{key} = {_quote(value)}\n" for key, value in stated.items() if value not in (None, ""))


def _range(network: Network, position: int) -> tuple[float, float]:
    """The range to which the network clips an input, which is the best guess at the domain."""
    limits = network.input_limits
    lower, upper = (float(ends[position]) for ends in limits) if limits else (-math.inf, math.inf)
    # Files with no real limits hold the largest float in their place.
    if max(abs(lower), abs(upper)) < 1e30:
        return lower, upper
    if abs(lower) < 1e30:
        return lower, lower + 2
    return (upper - 2, upper) if abs(upper) < 1e30 else (-1.0, 1.0)


def _inside(value: float, lower: float, upper: float) -> str:
    return repr(min(max(float(f"{value:.4g}"), lower), upper))


def _actions(network: Network) -> str:
    count, choose = network.output_size, network.picks or "argmax"
    if count == 1:
        return 'outputs = ["u"]                 # the output is a continuous action'
    names = ", ".join(_quote(f"u{k + 1}" if k else "u") for k in range(count))
    if network.spaces and network.spaces.is_continuous:
        return f"outputs = [{names}]    # the agent's continuous actions"
    if network.spaces and network.spaces.groups:
        tables = (
            f"{{ u{k + 1 if k else ''} = {list(range(n))} }}" for k, n in enumerate(network.spaces.groups)
        )
        return f'choose = "argmax"\nactions = [{", ".join(tables)}]    # one choice in each group of outputs'
    return (
        f'choose = "{choose}"               # argmax takes the highest score, and argmin the lowest\n'
        f"actions = {{ u = {list(range(count))} }}    # the value of u for each output\n"
        "# If the outputs are continuous actions, replace those two lines with:\n"
        f"# outputs = [{names}]"
    )


def _quote(text: object) -> str:
    return json.dumps(text, ensure_ascii=False)
