"""Fit a ReLU network to a table of Q-values. This is the only module that imports JAX and Optax."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from partition.arrays import Floats
from systems.training.recipe import FitOptions

Layers = list[tuple[Any, Any]]
"""For each layer, its weights (outputs, inputs) and its bias."""


def asymmetric_loss(scores: Any, targets: Any, penalty: float) -> Any:
    """The mean squared error, plus a surcharge on the errors that could change which action wins.

    Those are a best action scored too low and any other scored too high. The surcharge has a linear term so
    that it still bites when the gap between two actions is tiny. A best action stands against all the
    others at once, so its surcharge counts once for each of them.
    """
    error = scores - targets
    best = targets == targets.max(axis=-1, keepdims=True)
    harm = jax.nn.relu(jnp.where(best, -error, error))
    weight = jnp.where(best, targets.shape[-1] - 1, 1) * penalty
    return jnp.mean(error**2 + weight * (harm**2 + harm))


def fit(
    inputs: Floats,
    targets: Floats,
    options: FitOptions,
    random: np.random.Generator,
    on_epoch: Callable[[], None],
) -> Layers:
    """Layers that map `inputs` to `targets`, both (points, columns) and already scaled to about 1."""
    sizes = (inputs.shape[1], *options.hidden, targets.shape[1])
    layers = [_initial_layer(n, m, random) for n, m in itertools.pairwise(sizes)]
    state = optax.adamax(0.0).init(layers)
    x, y = jnp.asarray(inputs, jnp.float32), jnp.asarray(targets, jnp.float32)
    batches = -(-len(inputs) // options.batch)
    for epoch in range(options.epochs):
        # The last batch is filled up from the first, so that one compiled shape serves them all.
        order = np.resize(random.permutation(len(inputs)), (batches, options.batch)).astype(np.int32)
        rate = np.float32(options.learning_rate * (1 + np.cos(np.pi * epoch / options.epochs)) / 2)
        layers, state = jax.block_until_ready(_epoch(layers, state, x, y, order, rate, options.penalty))
        on_epoch()
    return [(np.asarray(weights, np.float64), np.asarray(bias, np.float64)) for weights, bias in layers]


def _initial_layer(inputs: int, outputs: int, random: np.random.Generator) -> tuple[Any, Any]:
    weights = random.normal(0, np.sqrt(2 / (inputs + outputs)), (outputs, inputs))
    return weights.astype(np.float32), random.uniform(0, 0.1, outputs).astype(np.float32)


def _scores(layers: Layers, x: Any) -> Any:
    for weights, bias in layers[:-1]:
        x = jax.nn.relu(x @ weights.T + bias)
    weights, bias = layers[-1]
    return x @ weights.T + bias


@functools.partial(jax.jit, static_argnames="penalty")
def _epoch(layers: Layers, state: Any, x: Any, y: Any, order: Any, rate: Any, penalty: float) -> Any:
    """One Adamax step for each row of `order`, which holds the indices of a batch."""
    optimiser = optax.adamax(rate)

    def step(carry: Any, batch: Any) -> Any:
        layers, state = carry
        gradient = jax.grad(lambda trial: asymmetric_loss(_scores(trial, x[batch]), y[batch], penalty))(
            layers
        )
        updates, state = optimiser.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), order)[0]
