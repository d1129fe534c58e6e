"""What it takes to train a system's networks, as plain data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from partition.arrays import Bools, Floats
from reach.networks.network import Network
from systems.training.values import Process


@dataclass(frozen=True)
class FitOptions:
    """The shape of a network and the settings of its fit."""

    hidden: tuple[int, ...]
    epochs: int
    batch: int
    learning_rate: float
    """At the first epoch; it falls to zero along half a cosine."""
    penalty: float
    """The weight of the errors that could change which action wins."""


@dataclass(frozen=True)
class Recipe:
    """A decision process to solve, and how to fit one network to the Q-values of each of its modes."""

    process: Callable[[], Process]
    fit: FitOptions
    input_scales: tuple[float, ...]
    """Each input is centred on its axis and divided by this."""
    files: tuple[str, ...]
    """The name, in a folder, of each mode's network. Name order is mode order."""
    barred: Callable[[Floats], Bools] | None = None
    """The actions (points, actions) that the network is taught to pass over, whatever their Q-values."""
    paper_accuracy: float | None = None
    paper_mean_absolute_error: float | None = None
    alert_share: Callable[[Sequence[Network]], float] | None = None
