"""What joins branches, from linear maps and activations alone. Each gives a new chain, and none rounds.

An operation with a `size` treats the values as rows of that length.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.limits import check_width


def selected(chain: Chain, positions: ArrayLike) -> Chain:
    places, result = np.ravel(positions), chain.copy()
    check_width(places.size)
    if not np.array_equal(places, np.arange(chain.width)):
        result.matmul(places[:, None] == np.arange(chain.width))
    return result


def constant(beside: Chain, values: Floats) -> Chain:
    check_width(values.size)
    result = beside.start()
    result.matmul(np.zeros((values.size, result.width)))
    result.add(values.ravel())
    return result


def activated(chain: Chain, name: str, *parameters: ArrayLike) -> Chain:
    result = chain.copy()
    result.activate(name, *parameters)
    return result


def weighted(chains: Sequence[Chain], factors: ArrayLike) -> Chain:
    """For each row of factors, that combination of chains of one width."""
    if len({chain.width for chain in chains}) > 1:
        raise NetworkError("branches of different widths are combined", remedy="Give them one width.")
    result = Chain.joined(chains)
    result.matmul(np.kron(np.atleast_2d(np.asarray(factors)), np.eye(chains[0].width)))
    return result


def product(a: Chain, b: Chain) -> Chain:
    """a b = ((a + b)^2 - (a - b)^2) / 4"""
    if a is b:
        return activated(a, "square")
    result = activated(weighted([a, b], [[1, 1], [1, -1]]), "square")
    result.matmul(np.kron([0.25, -0.25], np.eye(a.width)))
    return result


def larger(a: Chain, b: Chain, sign: float = 1.0, hinge: str = "relu") -> Chain:
    """The larger, or with a sign of -1 the smaller. With softplus as the hinge, log(exp(a) + exp(b))."""
    return weighted([b, activated(weighted([a, b], [sign, -sign]), hinge)], [1, sign])


def largest(chain: Chain, size: int, sign: float = 1.0, hinge: str = "relu") -> Chain:
    """`larger` over each row, by halves."""
    while size > 1:
        places, half = np.arange(chain.width).reshape(-1, size), size // 2
        pairs = larger(selected(chain, places[:, :half]), selected(chain, places[:, -half:]), sign, hinge)
        if size % 2:
            both = Chain.joined([pairs, selected(chain, places[:, half])])
            order = np.arange(both.width)
            pairs = selected(
                both, np.column_stack([order[: pairs.width].reshape(-1, half), order[pairs.width :]])
            )
        chain, size = pairs, size - half
    return chain


def summed(chain: Chain, size: int, divisor: float = 1.0) -> Chain:
    result = chain.copy()
    result.matmul(np.kron(np.eye(chain.width // size), np.ones(size)))
    result.divide(divisor)
    return result


def repeated(chain: Chain, size: int) -> Chain:
    return selected(chain, np.repeat(np.arange(chain.width), size))


def inverse_root(chain: Chain) -> Chain:
    if not (floor := chain.least()).min() > 1e-100:
        raise NetworkError(
            "it divides by, or takes the root of, a value that is not plainly above zero",
            remedy="Add a small constant to a sum of squares or an absolute value, or clip it from below.",
        )
    return activated(chain, "rsqrt", floor)


def log_softmax(chain: Chain, size: int) -> Chain:
    return weighted([chain, repeated(largest(chain, size, hinge="softplus"), size)], [1, -1])


def softmax(chain: Chain, size: int) -> Chain:
    # The clip changes no value, but keeps a bound on the exponential finite.
    return activated(activated(log_softmax(chain, size), "clip", -np.inf, 0.0), "exp")


def layer_normalised(chain: Chain, size: int, epsilon: float, *, centred: bool = True) -> Chain:
    """(x - mean) / sqrt(variance + epsilon). If not `centred`, the mean is taken as zero."""
    spread = chain.copy()
    if centred:
        spread.matmul(np.kron(np.eye(chain.width // size), size * np.eye(size) - 1))
        spread.divide(size)
    variance = summed(activated(spread, "square"), size, size)
    variance.add(epsilon)
    limit = math.nextafter(math.sqrt(size), math.inf)  # No value gets there, but a loose bound would.
    return activated(product(spread, repeated(inverse_root(variance), size)), "clip", -limit, limit)


def batch_normalised(chain: Chain, mean: ArrayLike, variance: ArrayLike, epsilon: float) -> Chain:
    """The one constant that is computed, sqrt(variance + epsilon), is taken at its float64 value."""
    result = chain.copy()
    result.add(-chain.vector(mean, "mean"))
    with np.errstate(all="ignore"):
        result.divide(np.sqrt(chain.vector(variance, "variance") + epsilon))
    return result


def scaled(chain: Chain, scale: ArrayLike | None, shift: ArrayLike | None) -> Chain:
    result = chain.copy()
    result.multiply(1.0 if scale is None else scale)
    result.add(0.0 if shift is None else shift)
    return result
