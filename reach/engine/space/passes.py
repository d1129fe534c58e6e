"""Compiled passes over the cell graph.

Arrays are indexed by node. A node with a label of 0 or more is settled.
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Ids, Ints
from partition.jit import device, lean_kernel
from partition.vectors import prefetch
from reach.engine.step.stepper import FAILS, Flag

Bytes = NDArray[np.uint8]

_FAILS, _GOAL, _IN_GOAL = int(FAILS), int(Flag.ARRIVES | Flag.MEETS_GOAL), int(Flag.IN_GOAL)
_DONE = 2**31 - 1


class Rows(NamedTuple):
    """A node's successors are edges[start[node]:][:degree[node]]. With a degree of -1, they are not known."""

    start: NDArray[np.uint32]
    degree: Ids
    edges: Ids


class Mark(IntEnum):
    """What paths from a cell may lead to."""

    FAILURE = 1
    CYCLE = 2
    GOAL = 4
    ON_CYCLE = 8
    SELF_LOOP = 16


@device
def _row(rows: Rows, node: int | np.uint32) -> slice:
    first = np.int64(rows.start[node])
    return slice(first, first + max(rows.degree[node], 0))


@device
def _places(rows: Rows, node: int | np.uint32) -> range:
    """Those of a node's edges. They are unsigned, which spares a test for a negative index at each."""
    first = np.uint64(rows.start[node])
    return range(first, first + np.uint64(max(rows.degree[node], 0)))


@device
def _look_ahead(rows: Rows, nodes: Ids, k: int, stop: int) -> None:
    """Fetch the rows of the nodes that come soon after nodes[k]. They lie all over the memory."""
    far, near = nodes[np.uint64(min(k + 16, stop - 1))], nodes[np.uint64(min(k + 8, stop - 1))]
    prefetch(rows.start, far)
    prefetch(rows.degree, far)
    prefetch(rows.edges, rows.start[np.uint32(near)])
    prefetch(rows.edges, rows.start[np.uint32(near)] + 16)


@lean_kernel
def add_rows(
    rows: Rows, flags: Bytes, used: int, nodes: Ids, new_flags: Bytes, offsets: Ints, found: Ids
) -> None:
    """Store the nodes' rows, which are `found` cut at `offsets`, after the edges that are in use."""
    room = rows.edges[used:]
    for k in range(len(found)):
        room[k] = found[k]
    for k in range(len(nodes)):
        node = np.uint32(nodes[k])
        rows.start[node], rows.degree[node] = used + offsets[k], offsets[k + 1] - offsets[k]
        flags[node] = new_flags[k]


@lean_kernel
def spread(rows: Rows, labels: Ids, seen: Bools, seeds: Ids, queue: Ids) -> tuple[int, int]:
    """Mark as seen the unsettled nodes that known edges lead to from the seeds, which are seen already.

    Returns how many nodes are now at the front of the queue, and how many of those first ones lack a row.
    """
    tail, waiting = len(seeds), 0
    for k in range(tail):
        queue[k] = seeds[k]
    head = 0
    while head < tail:
        node = queue[head]
        if rows.degree[node] < 0:
            queue[head], queue[waiting] = queue[waiting], node
            waiting += 1
        _look_ahead(rows, queue, head, tail)
        for place in _places(rows, node):
            after = np.uint32(rows.edges[place])
            if not seen[after] and labels[after] < 0:
                seen[after], queue[tail] = True, after
                tail += 1
        head += 1
    return tail, waiting


@lean_kernel
def retain(rows: Rows, child: Ids, keep: Bools, held: Ids) -> tuple[int, int]:
    """Forget each row that is not to be kept or that a split touched, and close the gaps.

    `held` lists the nodes with rows, in the order of their edges. Returns the nodes and edges that remain.
    """
    nodes, used = 0, 0
    for node in held:
        row, touched = rows.edges[_row(rows, node)], child[node] >= 0 or not keep[node]
        for k in range(0 if touched else len(row)):
            after = row[k]
            touched |= child[np.uint32(after)] >= 0
            rows.edges[np.uint64(used + k)] = after
        if touched:
            rows.degree[node] = -1
        else:
            held[nodes], rows.start[node] = node, used
            nodes, used = nodes + 1, used + len(row)
    return nodes, used


@lean_kernel
def settle(
    rows: Rows, flags: Bytes, nodes: Ids, ranked: bool, labels: Ids, visited: Bools, path: Ids
) -> None:
    """Give most of the nodes that can neither fail nor cycle the labels that `classify` would.

    Threads may do this at once, each with its own `visited`, which starts false, and `path` (depth, 3). A
    label is written only after those of all the successors were read, so every thread writes the same one.
    """
    for root in nodes:
        if labels[root] >= 0 or visited[root]:
            continue
        path[0, 0], path[0, 1], path[0, 2], depth = root, 0, 0, 1
        while depth:
            step = path[np.uint64(depth - 1)]
            node, k, highest = np.uint32(step[0]), step[1], step[2]
            row, visited[node] = rows.edges[_row(rows, node)], True
            if flags[node] & _FAILS:
                break
            while k < len(row):
                rank = labels[np.uint32(row[np.uint64(k)])]
                if rank < 0:
                    break
                k, highest = k + 1, max(highest, rank)
            if k == len(row):
                labels[node] = highest + 1 if ranked and not flags[node] & _IN_GOAL else 0
                depth -= 1
            elif visited[row[k]] or depth == len(path):  # It is on the path, or was given up before.
                break
            else:
                step[1], step[2] = k, highest
                path[depth, 0], path[depth, 1], path[depth, 2] = row[k], 0, 0
                depth += 1


@lean_kernel
def classify(
    rows: Rows, flags: Bytes, nodes: Ids, ranked: bool, labels: Ids, marks: Bytes, work: tuple[Ids, Ids, Ids]
) -> None:
    """Mark the unsettled nodes, whose rows are known and lead only to each other or to settled nodes.

    A node settles if no path from it fails and, where labels are `ranked`, none cycles either. This is
    Tarjan's algorithm, which closes a component only after all those that it leads to. `low` starts at zero,
    `stack` has room for the nodes, and `path` (nodes, 3) holds a node, its next edge and its visit number.
    """
    (low, stack, path), visits, stacked = work, 0, 0
    for root in nodes:
        depth = 0
        if low[root] == 0 and labels[root] < 0:
            visits, depth = visits + 1, 1
            path[0, 0], path[0, 1], path[0, 2], low[root] = root, 0, visits, visits
        while depth:
            node, k = path[depth - 1, 0], path[depth - 1, 1]
            row, least = rows.edges[_row(rows, node)], low[node]
            while k < len(row):
                after = np.uint32(row[k])
                if labels[after] < 0:
                    if low[after] == 0:
                        break
                    least = min(least, low[after])
                k += 1
            low[node] = least
            if k < len(row):  # Go down; this edge is looked at again on the way back.
                visits += 1
                path[depth - 1, 1], low[row[k]] = k, visits
                path[depth, 0], path[depth, 1], path[depth, 2] = row[k], 0, visits
                depth += 1
                continue
            depth -= 1
            stack[stacked], first = node, stacked
            stacked += 1
            if least == path[depth, 2]:
                while first and low[stack[first - 1]] >= least:
                    first -= 1
                _close(rows, flags, stack[first:stacked], ranked, labels, marks, low)
                stacked = first


@device
def _close(
    rows: Rows, flags: Bytes, component: Ids, ranked: bool, labels: Ids, marks: Bytes, low: Ids
) -> None:
    mark, rank, cyclic = 0, 0, len(component) > 1
    for node in component:
        loops, highest = False, -1
        for place in _places(rows, node):
            after = np.uint32(rows.edges[place])
            loops |= after == node
            mark |= marks[after]
            highest = max(highest, labels[after])
        mark |= (flags[node] & _FAILS != 0) * Mark.FAILURE.value
        mark |= (flags[node] & _GOAL != 0 or highest >= 0) * Mark.GOAL.value
        marks[node], cyclic, rank = loops * Mark.SELF_LOOP.value, cyclic or loops, max(highest, 0) + 1
    mark &= Mark.FAILURE.value | Mark.CYCLE.value | Mark.GOAL.value
    mark |= cyclic * (Mark.CYCLE.value | Mark.ON_CYCLE.value)
    for node in component:
        marks[node] |= mark
        low[node] = _DONE
        if not mark & (Mark.FAILURE.value | ranked * Mark.CYCLE.value):
            labels[node] = rank if ranked and not flags[node] & _IN_GOAL else 0


@lean_kernel
def lower_ranks(rows: Rows, flags: Bytes, nodes: Ids, labels: Ids, open_: Bools) -> None:
    """Lower each node's rank, in the order given, to what its row shows. Successors that have no rank are
    marked in `open_`. A rank is never raised: the one inherited from a parent holds for its halves."""
    for k in range(len(nodes)):
        _look_ahead(rows, nodes, k, len(nodes))
        node, highest = np.uint32(nodes[k]), np.uint32(0)
        for place in _places(rows, node):
            highest = max(highest, np.uint32(labels[np.uint32(rows.edges[place])]))
        if highest >= 2**31:  # Unsigned, a negative label is above every rank.
            for place in _places(rows, node):
                open_[rows.edges[place]] |= labels[rows.edges[place]] < 0
        elif rows.degree[node] >= 0 and not flags[node] & _FAILS:
            labels[node] = 0 if flags[node] & _IN_GOAL else min(labels[node], np.int64(highest) + 1)


@lean_kernel
def by_rank(ranks: Ids, nodes: Ids, counts: Ids, out: Ids) -> None:
    """Sort the nodes by their ranks, from -1 up, and keep the order of equals. `counts` starts at zero."""
    for rank in ranks:
        counts[np.uint32(rank + 2)] += 1
    for k in range(1, len(counts)):
        counts[k] += counts[k - 1]
    for k in range(len(nodes)):
        rank = np.uint32(ranks[k] + 1)
        out[np.uint32(counts[rank])] = nodes[k]
        counts[rank] += 1


@lean_kernel
def latest_arrivals(rows: Rows, nodes: Ids, labels: Ids, target: int, arrival: Ids, drop: Ids) -> None:
    """Raise `arrival` along the paths that may take more than `target` steps. The nodes come by falling rank.

    `drop` gets, for each of the nodes, how far its successors' ranks lie apart.
    """
    for k in range(len(nodes)):
        _look_ahead(rows, nodes, k, len(nodes))
        node = np.uint32(nodes[k])
        if arrival[node] >= 0 and arrival[node] + labels[node] > target:
            later, lowest = arrival[node] + 1, labels[node]
            for place in _places(rows, node):
                after = np.uint32(rows.edges[place])
                arrival[after], lowest = max(arrival[after], later), min(lowest, labels[after])
            drop[k] = labels[node] - lowest


@lean_kernel
def distances(rows: Rows, seeds: Ids, distance: Ids, before: Ids, queue: Ids) -> None:
    """Breadth-first search from distinct seeds. `distance` starts at -1; `before` gets each node's parent."""
    head, tail = 0, len(seeds)
    for k in range(tail):
        queue[k], distance[seeds[k]] = seeds[k], 0
    while head < tail:
        node = queue[head]
        _look_ahead(rows, queue, head, tail)
        for place in _places(rows, node):
            after = np.uint32(rows.edges[place])
            if distance[after] < 0:
                distance[after], before[after], queue[tail] = distance[node] + 1, node, after
                tail += 1
        head += 1


@lean_kernel
def reverse(rows: Rows, nodes: Ids, back: Rows) -> None:
    """The rows of these nodes with every edge turned round. `back.degree` starts at zero."""
    for node in nodes:
        for place in _places(rows, node):
            back.degree[np.uint32(rows.edges[place])] += 1
    total = 0
    for node in range(len(back.degree)):
        total += back.degree[node]
        back.start[node] = total
    for node in nodes:
        for place in _places(rows, node):
            after = np.uint32(rows.edges[place])
            back.start[after] -= 1
            back.edges[back.start[after]] = node
