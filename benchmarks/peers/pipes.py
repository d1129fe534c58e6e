"""`python -m benchmarks.peers.pipes FILE`: immrax on the loop in a JSON file. docs/benchmarks.md has the
settings."""

from __future__ import annotations

import json
import math
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.peers.loops import Loop, equations, is_proved, runge_kutta

_BATCH = 32
_SECONDS = 10
_LONGEST_STEP = 0.125


def pipe_of(loop: Loop) -> Any:
    """From a box of starts to a box at each sample. The set is centre + frame @ offsets, with offsets in a
    box.

    As in Lohner's method, the first n columns follow the starts, and the others box the errors.
    """
    import jax

    jax.config.update("jax_enable_x64", True)
    import immrax
    import jax.numpy as jnp

    (inputs, rate), n = equations(loop, jnp), len(loop["lower"])
    parts = math.ceil(loop["period"] / _LONGEST_STEP)
    activations = {"linear": lambda z: z, "relu": jax.nn.relu, "sigmoid": jax.nn.sigmoid}
    activations["tanh"] = lambda z: 2 * jax.nn.sigmoid(2 * z) - 1  # As immrax writes it.
    offset = jnp.array(inputs(np.zeros(n)))
    wiring = jnp.array([inputs(row) for row in np.eye(n)]).T - offset[:, None]

    def control(centre: Any, frame: Any, radii: Any) -> Any:
        def network(offsets: Any) -> Any:
            z = (wiring @ frame) @ offsets + (wiring @ centre + offset)
            for weights, bias, name in loop["layers"]:
                z = activations[name](jnp.array(weights) @ z + jnp.array(bias))
            return z

        return immrax.fastlin(network)(immrax.interval(-radii, radii))

    def field(z: Any) -> Any:
        rates = rate([z[i] for i in range(n)], [z[i] for i in range(n, len(z))])
        return jnp.concatenate([each + 0 * z[:1] for each in rates] + [0 * z[n:]])

    def substep(carried: Any, _: None) -> Any:
        """The state and the held outputs are centre + slopes @ (values from -1 to 1), to within an error."""
        centre, slopes, error = carried
        h, reach = loop["period"] / parts, abs(slopes).sum(axis=1) + error
        jacobian = immrax.natif(jax.jacfwd(field))
        drift = immrax.natif(field)(immrax.interval(centre - reach, centre + reach))
        # The Jacobian of a linear system comes back as a plain array.
        early = immrax.interval(jacobian(immrax.interval(centre - reach, centre + reach)))
        late = immrax.interval(
            jacobian(immrax.interval(centre - reach + h * drift.lower, centre + reach + h * drift.upper))
        )
        loose = h / 4 * (early.upper - early.lower + late.upper - late.lower)
        linear = jax.jacfwd(lambda z: runge_kutta(field, z, h))(centre)
        return (runge_kutta(field, centre, h), linear @ slopes, abs(linear) @ error + loose @ reach), None

    def period(carried: Any, _: None) -> Any:
        centre, frame, radii = carried
        line = control(centre, frame, radii)
        miss = jnp.diag((line.ud - line.ld) / 2)
        slopes = jnp.block([[frame * radii, jnp.zeros((n, len(miss)))], [line.C * radii, miss]])
        start = jnp.concatenate([centre, (line.ud + line.ld) / 2]), slopes, jnp.zeros(len(slopes))
        centre, slopes, error = (part[:n] for part in jax.lax.scan(substep, start, length=parts)[0])
        reach, rest = abs(slopes).sum(axis=1) + error, slopes[:, n:]
        basis = jnp.linalg.qr(rest[:, jnp.argsort(-(rest**2).sum(axis=0))])[0]
        frame = jnp.hstack([slopes[:, :n], basis])
        radii = jnp.concatenate([jnp.ones(n), abs(basis.T @ rest).sum(axis=1) + abs(basis.T) @ error])
        return (centre, frame, radii), (centre - reach, centre + reach)

    def pipe(lower: Any, upper: Any) -> Any:
        frame = jnp.hstack([jnp.diag((upper - lower) / 2), jnp.eye(n)])
        start = (lower + upper) / 2, frame, jnp.concatenate([jnp.ones(n), jnp.zeros(n)])
        low, high = jax.lax.scan(period, start, length=loop["steps"])[1]
        return jnp.vstack([lower, low]), jnp.vstack([upper, high])

    return jax.jit(jax.vmap(pipe))


def main(file: str) -> None:
    """Halve the widest side, relative to the initial box, of each cell that is not proved."""
    loop = json.loads(Path(file).read_text())
    pipe, (lower, upper) = pipe_of(loop), (np.array([loop[end]], float) for end in ("lower", "upper"))
    widths, compiled, setup, seconds, cells = np.where(upper > lower, upper - lower, np.inf), {}, 0.0, 0.0, 0
    while len(lower) and seconds < _SECONDS:
        size = _BATCH if compiled else 1
        rows, started = np.arange(size) % len(lower), time.perf_counter()
        if size not in compiled:
            compiled[size] = pipe.lower(lower[rows], upper[rows]).compile()
            setup, started = time.perf_counter() - started, time.perf_counter()  # Only the last size counts.
        boxes = [np.asarray(part) for part in compiled[size](lower[rows], upper[rows])]
        seconds += time.perf_counter() - started
        proved = is_proved(loop, *boxes)[: len(lower)]
        low, high, cells = (
            lower[: len(proved)][~proved],
            upper[: len(proved)][~proved],
            cells + int(proved.sum()),
        )
        halved = np.arange(low.shape[1]) == ((high - low) / widths).argmax(axis=1)[:, None]
        lower = np.vstack([lower[len(proved) :], low, np.where(halved, (low + high) / 2, low)])
        upper = np.vstack([upper[len(proved) :], np.where(halved, (low + high) / 2, high), high])
    print(
        json.dumps(
            {"proved": not len(lower), "cells": cells + len(lower), "setup": setup, "seconds": seconds}
        )
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
