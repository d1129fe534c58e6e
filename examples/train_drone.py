"""Makes drone.onnx: a tanh network that imitates a saturating cascade controller. It takes a few seconds.

python examples/train_drone.py
"""

from itertools import pairwise
from pathlib import Path

import numpy as np

import reach

REACHES = np.array([1.5, 1.5, 0.7, 1.8, 1.8, 2.5])
"""How far from hovering each input is sampled."""
SIZES, STEPS = (6, 32, 32, 2), 4000


def teacher(states):
    """The thrust above the weight, and the torque."""
    x, z, tilt, vx, vz, spin = states.T
    wanted_tilt = 0.5 * np.tanh((1.6 * x + 2.1 * vx) / 9.81 / 0.5)
    thrust = (9.81 - 6 * np.tanh((4 * z + 4 * vz) / 6)) / np.cos(tilt) - 9.81
    return np.c_[thrust, 50 * (wanted_tilt - tilt) - 12 * spin]


def main():
    random, scales = np.random.default_rng(0), np.array([5.0, 30.0])
    weights = [random.normal(size=(b, a)) / a**0.5 / 2 for a, b in pairwise(SIZES)]
    biases = [np.zeros(size) for size in SIZES[1:]]
    means, squares = ([np.zeros_like(p) for p in weights + biases] for _ in range(2))
    for step in range(STEPS):
        values = [random.uniform(-1, 1, (256, 6)) * random.random((256, 1))]
        for k, (w, b) in enumerate(zip(weights, biases, strict=True), 1):
            z = values[-1] @ w.T + b
            values.append(np.tanh(z) if k < len(weights) else z)
        error, slopes = values[-1] - teacher(values[0] * REACHES) / scales, []
        for w, value in zip(weights[::-1], values[-2::-1], strict=True):
            slopes.insert(0, (error.T @ value, error.sum(axis=0)))
            error = error @ w * (1 - value**2)
        gradients = [pair[0] for pair in slopes] + [pair[1] for pair in slopes]
        for p, g, mean, square in zip(weights + biases, gradients, means, squares, strict=True):  # Adam
            mean += 0.1 * (g - mean)
            square += 0.01 * (g * g - square)
            p -= 0.004 * (1 - step / STEPS) * mean / (np.sqrt(square) + 1e-9)
    weights[0], weights[-1], biases[-1] = (
        weights[0] / REACHES,
        weights[-1] * scales[:, None],
        biases[-1] * scales,
    )
    reach.write_onnx(
        reach.Network.from_arrays(weights, biases, "tanh"), Path(__file__).with_name("drone.onnx")
    )


if __name__ == "__main__":
    main()
