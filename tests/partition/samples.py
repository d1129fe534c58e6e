"""Random partitions and images, and the rule for touching in exact fractions."""

from fractions import Fraction
from itertools import pairwise

import numpy as np

from partition import Images, Partition


def random_partition(rng, dims, rounds=7, trees=1, flat_axis=None):
    lower = rng.uniform(-2, 1, dims)
    upper = lower + rng.uniform(0.1, 3, dims)
    if flat_axis is not None:
        upper[flat_axis] = lower[flat_axis]
    partition = Partition(lower, upper, trees)
    for _ in range(rounds):
        split_some(rng, partition)
    return partition


def split_some(rng, partition):
    """Split about two thirds of the cells: at midpoints, at random places, and into slivers."""
    cells = rng.permutation(partition.cells())
    cells = cells[: 2 * len(cells) // 3 + 1]
    axes = rng.choice(np.flatnonzero(partition.domain_lower < partition.domain_upper), len(cells))
    low, high = partition.lower[cells, axes], partition.upper[cells, axes]
    cuts = low + (high - low) * rng.choice([0.5, 0.5, 0.5, rng.random(), 1e-7], len(cells))
    inside = (low < cuts) & (cuts < high)
    partition.split(cells[inside], axes[inside], cuts[inside])


def random_points(rng, partition, count):
    """Points in and around the domain; many coordinates are cell edges, or one float away from one."""
    span = partition.domain_upper - partition.domain_lower
    points = partition.domain_lower + span * rng.uniform(-0.1, 1.1, (count, partition.dims))
    nodes = rng.integers(partition.node_count, size=count)
    edges = np.where(rng.random(points.shape) < 0.5, partition.lower[nodes], partition.upper[nodes])
    edges = np.nextafter(edges, edges + rng.choice([0, 0, 0, 0, 0, 0, 1, -1], points.shape))
    return np.where(rng.random(points.shape) < 0.6, edges, points)


def random_images(rng, partition, count, strips=2):
    """Boxes, some of zero width, with strips that pass through or near corners of cells."""
    one, other = random_points(rng, partition, count), random_points(rng, partition, count)
    other = np.where(rng.random(one.shape) < 0.2, one, other)
    axes = rng.integers(partition.dims, size=(count, strips, 2)).astype(np.int8)
    weights = rng.choice([1.0, -1.0, 0.1, rng.normal(), 1e7, 0.0], (count, strips, 2))
    weights[np.arange(strips) >= rng.integers(strips + 2, size=(count, 1))] = 0
    through = np.where(rng.random((count, 1)) < 0.5, one, random_points(rng, partition, count))
    value = (weights * through[np.arange(count)[:, None, None], axes]).sum(axis=2, keepdims=True)
    ends = value + [-1, 1] * rng.choice([0, 0, 1e-7, 0.3, 1, np.inf], (count, strips, 2))
    return Images(
        np.minimum(one, other), np.maximum(one, other), axes, np.concatenate([weights, ends], axis=2)
    )


def rows(result):
    offsets, cells = result
    return [cells[start:stop].tolist() for start, stop in pairwise(offsets)]


def exact_cover(partition, images, n, tree=0, slack=0):
    """The cells that the rule picks for image n, by trying each; `slack` widens the strips, relatively."""
    top = partition.domain_upper.tolist()
    low = np.maximum(images.lower[n], partition.domain_lower).tolist()
    high = np.minimum(images.upper[n], top).tolist()
    strips = list(zip(images.strip_axes[n].tolist(), images.strips[n].tolist(), strict=True))
    cells = partition.cells()
    cells = cells[partition.tree[cells] == tree]
    boxes = zip(cells.tolist(), partition.lower[cells].tolist(), partition.upper[cells].tolist(), strict=True)
    return {
        cell
        for cell, lower, upper in boxes
        if all(map(_meets, low, high, lower, upper, top))
        and not any(_separates(*strip, low, high, lower, upper, slack) for strip in strips)
    }


def _meets(low, high, lower, upper, top):
    if low == high:
        return lower <= low < upper or low == upper == top
    return low < high and low < upper and high > lower


def _separates(axes, strip, low, high, lower, upper, slack):
    if strip[0] == strip[1] == 0:
        return False
    least = most = 0
    for d, weight in zip(axes, map(Fraction, strip[:2]), strict=True):
        ends = weight * Fraction(max(low[d], lower[d])), weight * Fraction(min(high[d], upper[d]))
        margin = slack * abs(weight) * Fraction(max(abs(low[d]), abs(high[d])))
        least, most = least + min(ends) - margin, most + max(ends) + margin
    return least > strip[3] or most < strip[2]
