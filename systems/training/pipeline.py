"""Train a built-in system's networks, from the checks on the request to the files on disk."""

import importlib
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from partition.arrays import Floats
from reach.errors import InputError, MissingExtraError, suggestion
from reach.io.files import PathName
from reach.networks.network import Network
from systems.training.output import output_files, save

if TYPE_CHECKING:
    from systems.training.recipe import Recipe

NAMES = ("mountain-car", "vertical-cas")

Progress = Callable[[int, int], None]
"""Called with the epochs done and the epochs in all, counted over every network; first with none done."""


@dataclass(frozen=True)
class TrainingReport:
    """The figures are taken over the whole grid and all networks. Shares run from 0 to 1."""

    name: str
    files: tuple[Path, ...]
    seed: int
    epochs: int
    accuracy: float
    """The share of states at which the network picks an action with the highest Q-value."""
    mean_absolute_error: float
    """Of the scores against the Q-values."""
    paper_accuracy: float | None
    paper_mean_absolute_error: float | None
    alert_share: float | None
    """For VerticalCAS, the share of random encounters that draw an alert."""
    seconds: float

    def to_json(self) -> dict[str, Any]:
        return asdict(self) | {"files": [str(file) for file in self.files]}


def train(
    name: str,
    output: PathName,
    *,
    seed: int = 0,
    epochs: int | None = None,
    progress: Progress | None = None,
) -> TrainingReport:
    """Solve a built-in system's decision process, fit its networks, and write them to `output`.

    `output` is a folder, or a file for a system with one network. No network is written until all are
    trained. On one machine and one version of JAX, the same arguments give the same bytes.
    """
    start = time.perf_counter()
    recipe = _recipe(name)
    seed = _whole_number(seed, "seed", least=0)
    if epochs is not None:
        recipe = replace(recipe, fit=replace(recipe.fit, epochs=_whole_number(epochs, "epochs", least=1)))
    files = output_files(output, recipe.files)
    _require_extra()
    from systems.training.values import action_values, agreement, demote, grid_points

    total = len(files) * recipe.fit.epochs
    done = iter(range(total + 1))

    def advance() -> None:
        if progress is not None:
            progress(next(done), total)

    advance()
    process = recipe.process()
    points, table = grid_points(process.axes), action_values(process)
    targets = table if recipe.barred is None else demote(table, recipe.barred(points))
    networks = [
        _fit_network(recipe, points, values, np.random.default_rng([seed, mode]), advance)
        for mode, values in enumerate(targets)
    ]
    save(networks, files)
    accuracy, error = agreement(np.stack([network.evaluate(points) for network in networks]), table)
    return TrainingReport(
        name=name,
        files=files,
        seed=seed,
        epochs=recipe.fit.epochs,
        accuracy=accuracy,
        mean_absolute_error=error,
        paper_accuracy=recipe.paper_accuracy,
        paper_mean_absolute_error=recipe.paper_mean_absolute_error,
        alert_share=None if recipe.alert_share is None else recipe.alert_share(networks),
        seconds=time.perf_counter() - start,
    )


def _fit_network(
    recipe: "Recipe",
    points: Floats,
    values: Floats,
    random: np.random.Generator,
    on_epoch: Callable[[], None],
) -> Network:
    """A network in the system's own units: the scaling that the fit needs becomes part of it."""
    from systems.training.fitting import fit

    lower, upper = points.min(axis=0), points.max(axis=0)
    centre, scales = (lower + upper) / 2, np.array(recipe.input_scales)
    mean, spread = values.mean(), np.ptp(values)
    layers = fit((points - centre) / scales, (values - mean) / spread, recipe.fit, random, on_epoch)
    return Network.from_arrays(
        [weights for weights, _ in layers],
        [bias for _, bias in layers],
        input_lower=lower,
        input_upper=upper,
        input_mean=centre,
        input_range=scales,
        output_mean=mean,
        output_range=spread,
    )


def _recipe(name: str) -> "Recipe":
    if name not in NAMES:
        raise InputError(f"there is no built-in system {name!r} to train", remedy=suggestion(name, NAMES))
    # Imported on demand, so that commands which do not train never load SciPy for it.
    return importlib.import_module(f"systems.training.{name.replace('-', '_')}").RECIPE


def _whole_number(value: int, key: str, least: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or value < least:
        raise InputError(
            f"{value!r} cannot be used", where=key, remedy=f"Give a whole number, {least} or more."
        )
    return int(value)


def _require_extra() -> None:
    try:
        for package in ("jax", "optax"):
            importlib.import_module(package)
    except ImportError:
        raise MissingExtraError.named("train", "training") from None
