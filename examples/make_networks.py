"""Makes the .onnx files of this folder: tanh networks that each imitate a formula. It takes seconds.

python examples/make_networks.py [FOLDER]
"""

import sys
from itertools import pairwise
from pathlib import Path

import numpy as np

import reach

STEPS = 4000


def drone(x, z, tilt, vx, vz, spin):
    """The thrust above the weight, and the torque, of a saturating cascade controller."""
    wanted_tilt = 0.5 * np.tanh((1.6 * x + 2.1 * vx) / 9.81 / 0.5)
    thrust = (9.81 - 6 * np.tanh((4 * z + 4 * vz) / 6)) / np.cos(tilt) - 9.81
    return np.c_[thrust, 50 * (wanted_tilt - tilt) - 12 * spin]


def pendulum(angle, rate):
    """The torque that cancels gravity, plus a spring and a damper."""
    return np.c_[-(2 * np.sin(angle) + 2.9 * angle + 3 * rate) / 8]


def rover(offset, cos, sin):
    """The scores of right and left: turn the short way to a heading that leads back to the line."""
    wanted = -0.8 * np.tanh(offset)
    left = np.sin(wanted) * cos - np.cos(wanted) * sin
    return np.c_[-left, left]


def car(p, v):
    """The scores of left, coast and right: push the way that the car moves."""
    right = np.tanh(40 * v - 0.1 - 0.3 * (p + 0.5))
    return np.c_[-right, np.full_like(p, -0.5), right]


def imitate(teacher, reaches, hidden, scales):
    """`reaches` says how far from zero each input is sampled, and `scales` how large each output is."""
    random, reaches, scales = np.random.default_rng(0), np.array(reaches), np.array(scales)
    sizes = (len(reaches), *hidden, len(scales))
    weights = [random.normal(size=(b, a)) / a**0.5 / 2 for a, b in pairwise(sizes)]
    biases = [np.zeros(size) for size in sizes[1:]]
    means, squares = ([np.zeros_like(p) for p in weights + biases] for _ in range(2))
    for step in range(STEPS):
        values = [random.uniform(-1, 1, (256, len(reaches))) * random.random((256, 1))]
        for k, (w, b) in enumerate(zip(weights, biases, strict=True), 1):
            z = values[-1] @ w.T + b
            values.append(np.tanh(z) if k < len(weights) else z)
        error, slopes = values[-1] - teacher(*(values[0] * reaches).T) / scales, []
        for w, value in zip(weights[::-1], values[-2::-1], strict=True):
            slopes.insert(0, (error.T @ value, error.sum(axis=0)))
            error = error @ w * (1 - value**2)
        gradients = [pair[0] for pair in slopes] + [pair[1] for pair in slopes]
        for p, g, mean, square in zip(weights + biases, gradients, means, squares, strict=True):  # Adam
            mean += 0.1 * (g - mean)
            square += 0.01 * (g * g - square)
            p -= 0.004 * (1 - step / STEPS) * mean / (np.sqrt(square) + 1e-9)
    weights[0], weights[-1], biases[-1] = (
        weights[0] / reaches,
        weights[-1] * scales[:, None],
        biases[-1] * scales,
    )
    return reach.Network.from_arrays(weights, biases, "tanh")


def main(folder):
    for teacher, reaches, hidden, scales in [
        (drone, [1.5, 1.5, 0.7, 1.8, 1.8, 2.5], (32, 32), [5.0, 30.0]),
        (pendulum, [2.5, 2.5], (8,), [1.0]),
        (rover, [4.0, 1.5, 1.5], (16,), [1.0, 1.0]),
        (car, [1.5, 0.1], (8,), [1.0, 1.0, 1.0]),
    ]:
        reach.write_onnx(imitate(teacher, reaches, hidden, scales), folder / f"{teacher.__name__}.onnx")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parent)
