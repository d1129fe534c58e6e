"""Bounds on a network's outputs over a box, with no problem around it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS, Boxes
from reach.bounds.machine import require_sound_kernels
from reach.bounds.zonotope import NetworkBounds
from reach.engine.actions.native import NativeVerifier
from reach.errors import NetworkError
from reach.floats import strict_floats
from reach.model.actions import MAX_OUTPUTS
from reach.model.declarations import MAX_VARIABLES
from reach.model.reader import build_problem
from reach.networks.layer import as_floats
from reach.networks.messages import counted
from reach.networks.network import Network
from reach.queries.values import whole_number


@dataclass(frozen=True)
class OutputBounds:
    """Holds the exact outputs at every point of the box."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    argmax: tuple[int, ...]
    """Every output that may be the largest somewhere in the box."""
    witnesses: dict[int, tuple[float, ...]] | None = None
    """In exact mode: for some of those outputs, a point at which it certainly is the largest."""

    @property
    def exact(self) -> bool:
        """Whether each output in `argmax` is known to be the largest somewhere."""
        return len(self.argmax) == 1 or set(self.argmax) == set(self.witnesses or ())

    def to_json(self) -> dict[str, Any]:
        plain: dict[str, Any] = {name: list(getattr(self, name)) for name in ("lower", "upper", "argmax")}
        if self.witnesses is not None:
            points = [{"output": output, "point": list(point)} for output, point in self.witnesses.items()]
            plain |= {"exact": self.exact, "witnesses": points}
        return plain


@strict_floats()
def network_bounds(
    network: Network, lower: ArrayLike, upper: ArrayLike, exact_depth: int = 0
) -> OutputBounds:
    """Bound the outputs, with outward rounding. With a depth, also halve the box up to that many times over,
    until each output that may be the largest has a witness point."""
    require_sound_kernels()
    low, high = _box(network, lower, upper)
    depth = whole_number(exact_depth, "exact-depth")
    forms, centre = np.zeros((1, len(low), FORM_SYMBOLS)), np.where(low == high, low, 0.5 * low + 0.5 * high)
    bounds, which = NetworkBounds([network], precise=True), np.zeros(1, np.int64)
    with np.errstate(all="ignore"):
        radius = np.where(low == high, 0.0, np.nextafter(np.maximum(high - centre, centre - low), np.inf))
        forms[0, :, FORM_CENTRE], forms[0, :, FORM_ERROR] = centre, radius
        outputs = bounds.outputs(which, forms, 0)[0]
        middle, error = outputs[:, FORM_CENTRE], outputs[:, FORM_ERROR]
        least, most = np.nextafter(middle - error, -np.inf), np.nextafter(middle + error, np.inf)
    if not np.isfinite([least, most]).all():
        raise NetworkError("the bounds overflow float64", network.name or None, remedy="Give a smaller box.")
    possible, witnesses = np.flatnonzero(most >= least.max()).tolist(), None
    if network.output_size <= MAX_OUTPUTS:
        masks = np.array([sum(1 << output for output in possible)], np.uint64)
        mask = int(bounds.best(which, forms, masks, 1.0, np.zeros(network.output_size))[0])
        possible = [output for output in possible if mask >> output & 1]
    if depth:
        possible, witnesses = _exact(network, low, high, possible, depth)
    return OutputBounds(tuple(least.tolist()), tuple(most.tolist()), tuple(possible), witnesses)


def _exact(
    network: Network, lower: Floats, upper: Floats, possible: list[int], depth: int
) -> tuple[list[int], dict[int, tuple[float, ...]]]:
    if network.input_size > MAX_VARIABLES or network.output_size > MAX_OUTPUTS:
        message = f"exact mode takes at most {MAX_VARIABLES} inputs and {MAX_OUTPUTS} outputs"
        raise NetworkError(message, network.name or None, remedy="Leave out --exact-depth.")
    if network.output_size == 1:
        return possible, {0: tuple(lower.tolist())}
    names = [f"x{k}" for k in range(len(lower))]
    document = {
        "state": dict(zip(names, np.column_stack([lower, upper]).tolist(), strict=True)),
        "controller": {
            "inputs": names,
            "choose": "argmax",
            "actions": {"u": list(range(network.output_size))},
        },
        "next": dict(zip(names, names, strict=True)),
        "property": {"avoid": "x0 > x0"},
    }
    verifier = NativeVerifier(build_problem(document, networks=network, file=network.name or "network"))
    masks = np.array([sum(1 << output for output in possible)], np.uint64)
    found = verifier.exact(Boxes.of(lower[None], upper[None]), Boxes.of(np.empty((1, 0))), masks, depth)
    left, seen = (
        [k for k in possible if int(mask[0]) >> k & 1] for mask in (found.possible, found.witnessed)
    )
    return left, {output: tuple(found.points[0, output].tolist()) for output in seen}


def _box(network: Network, lower: ArrayLike, upper: ArrayLike) -> tuple[Floats, Floats]:
    corners, file = (as_floats(lower, "lower"), as_floats(upper, "upper")), network.name or None
    for corner, where in zip(corners, ("lower", "upper"), strict=True):
        if corner.shape != (network.input_size,):
            message = f"the network takes {counted(network.input_size, 'input')}, but was given {corner.size}"
            raise NetworkError(message, file, where, f"Give {counted(network.input_size, 'number')}.")
        if not np.isfinite(corner).all():
            raise NetworkError("an end of the box is not finite", file, where, "Give finite numbers.")
    for k in np.flatnonzero(corners[0] > corners[1]):
        message = f"the range {corners[0][k]:g} to {corners[1][k]:g} is reversed"
        raise NetworkError(message, file, f"input {k + 1}", "Give the smaller number under lower.")
    return corners
