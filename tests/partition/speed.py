"""The figures in docs/partition.md: `python -m tests.partition.speed`."""

import time

import numpy as np

from partition import Images, OverlapIndex, Partition, decode, encode
from partition.descent import cover

CHUNK = 10_000


def seconds(work, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.thread_time()
        result = work()
        times.append(time.thread_time() - start)
    return min(times), result


def uneven_partition():
    partition = Partition.uniform([0, 0], [1, 1], [256, 256])
    for level in range(4):
        cells = partition.cells()
        x, y = partition.lower[cells].T
        partition.split(cells[np.sin(9 * x * (level + 1)) + np.cos(7 * y + level) > 0])
    return partition


def sheared(lower, upper):
    """Hexagons: the images of boxes under a linear map with a disturbance."""
    matrix = np.array([[0.75, 0.225], [-0.045, 0.9]])
    inverse, radius = np.linalg.inv(matrix), (upper - lower) / 2
    centre = (lower + radius) @ matrix.T + [0.003, 0.06]
    reach, width = radius @ abs(matrix).T + 0.3 * radius, radius + 0.3 * radius @ abs(inverse).T
    strips = np.empty((len(lower), 2, 4))
    strips[..., :2] = inverse
    strips[..., 2], strips[..., 3] = centre @ inverse.T - width, centre @ inverse.T + width
    return Images(centre - reach, centre + reach, np.tile(np.int8([0, 1]), (len(lower), 2, 1)), strips)


def diagonals(corners):
    offset = corners @ [1, -1]
    strips = np.stack(np.broadcast_arrays(1.0, -1.0, offset, offset + 1e-4), axis=1)[:, None]
    return Images(corners, corners + 0.15, np.tile(np.int8([0, 1]), (len(corners), 1, 1)), strips)


def report(name, images, query):
    total = len(images.lower)
    chunks = [images.take(slice(start, start + CHUNK)) for start in range(0, total, CHUNK)]
    best, found = seconds(lambda: sum(len(query(chunk)[1]) for chunk in chunks))
    print(f"{name}: {best / total * 1e9:.0f} ns an image, {found / total:.1f} cells each")


def main():
    rng, partition = np.random.default_rng(0), uneven_partition()
    cells = partition.cells()
    lower, upper = partition.lower[cells], partition.upper[cells]
    hexagons, points = sheared(lower, upper), rng.random((len(cells), 2))
    print(partition)
    for name, images in {
        "boxes": Images.boxes(hexagons.lower, hexagons.upper),
        "hexagons": hexagons,
        "shuffled hexagons": hexagons.take(rng.permutation(len(cells))),
        "diagonals": diagonals(0.8 * points[:CHUNK]),
    }.items():
        report(name, images, lambda chunk: cover(partition, chunk))
    report("R-tree, hexagons", hexagons.take(slice(None, None, 30)), OverlapIndex(partition).cover)
    data, copies = encode(partition), [partition.copy(), partition.copy()]
    for name, work in {
        "locate as many points": lambda: partition.locate(points),
        "split every cell": lambda: copies.pop().split(cells),
        "load the R-tree": lambda: OverlapIndex(partition).box([0, 0], [0, 0]),
        "decode": lambda: decode(data),
        "from_boxes": lambda: Partition.from_boxes([0, 0], [1, 1], lower, upper),
    }.items():
        print(f"{name}: {seconds(work, 2)[0]:.3f} s")


if __name__ == "__main__":
    main()
