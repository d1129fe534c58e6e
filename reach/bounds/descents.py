"""Action sets found depth first, each box from the fold of a larger one round it."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints, Masks
from partition.jit import device, lean_kernel, routine
from reach.bounds.folding import (
    ACTION,
    CENTRE,
    ERROR,
    HIGH,
    LOW,
    OFFSET,
    ROWS,
    RULE,
    SCORES,
    SLACK,
    SYMBOLS,
    TOLERANCE,
    Plain,
    Whole,
    Work,
    narrow,
    rounding_of,
    start,
    work_for,
)

_LEVELS = 48
"""The most folds kept at once. Deeper boxes start from the deepest one."""
_DEEPEST = 1024
"""Nothing further down than this is narrowed."""
_MOST_PARTS = 4096
"""The most parts of one box to bound. Scores that nearly tie over a region could take any number."""
_NEAR_A_CORNER = 1 - 2.0**-8


class Roots(NamedTuple):
    """For each box that a descent starts from: its network, and the forms that `folding.start` takes."""

    which: Ints
    forms: Floats
    own: Floats


class Trees(NamedTuple):
    lower: Floats
    upper: Floats
    child: Ids


class Found(NamedTuple):
    possible: Masks
    """Holds every action that is taken."""
    witnessed: Masks
    """Some actions that are certainly taken. Where this equals `possible`, the set is exact."""
    points: Floats
    """(boxes, actions, variables), or empty: where each witnessed action is taken; otherwise NaN."""


class _Stack(NamedTuple):
    tasks: Ints
    """Each names the level of the fold to start from, the level to write to, and how deep it is.
    The rest is a node and the actions of its parent, or a range of boxes."""
    boxes: Floats
    """(tasks, 2, variables)"""
    spare: Floats
    """A number for each variable."""


_Descent = tuple[Plain, Roots, Work, _Stack]
_Groups = tuple[Ints, Floats, Floats, NDArray[np.uint32]]


def _stack(depth: int, dims: int) -> _Stack:
    return _Stack(np.empty((depth + 2, 5), np.int64), np.empty((depth + 2, 2, dims)), np.empty(dims))


def down_trees(
    plain: Plain, roots: Roots, trees: Trees, nodes: Ids, part: int = 0, parts: int = 1
) -> tuple[Ids, Masks]:
    """The nodes, from the given ones down, at which an action is ruled out; and the actions left at each.

    With `parts`, a power of two, only one branch of the top levels is followed. A node's actions depend on
    its path alone, so the parts together give what the whole does.
    """
    found, masks = np.empty(len(trees.child), np.int32), np.empty(len(trees.child), np.uint64)
    descent = plain, roots, work_for(plain, _LEVELS), _stack(_DEEPEST, 0)
    count = _down_trees(descent, trees, nodes, part, parts.bit_length() - 1, found, masks)
    return found[:count].copy(), masks[:count].copy()


def down_groups(
    plain: Plain, roots: Roots, ends: Ints, lower: Floats, upper: Floats, depth: int, found: Found
) -> None:
    """Narrow `found.possible` for boxes that come in groups: group k stops at ends[k], and lies in root k.

    A group is halved until it has one action or one box, and a box is then halved up to `depth` times over.
    """
    dims, depth = lower.shape[1], min(depth, _DEEPEST)
    descent = plain, roots, work_for(plain, _LEVELS), _stack(_DEEPEST, dims)
    groups = ends, lower, upper, np.arange(len(lower), dtype=np.uint32)
    _down_groups(descent, groups, depth, found, _stack(depth, dims))


@device
def _several(actions: np.uint64) -> bool:
    return actions & (actions - np.uint64(1)) != 0


@device
def _push(
    tasks: Ints, top: Whole, parent: Whole, level: Whole, depth: Whole, first: Whole, second: Whole
) -> int:
    task = tasks[top]
    task[0], task[1], task[2], task[3], task[4] = parent, level, depth, first, second
    return int(top) + 1


@device
def _pop(tasks: Ints, top: int) -> tuple[int, int, int, int, int, int]:
    task = tasks[top - 1]
    return top - 1, task[0], task[1], task[2], task[3], task[4]


@device
def _levels_below(parent: int, level: int, blurred: bool) -> tuple[int, int]:
    """Where the halves of a box start from, and where they write. The last level is never started from."""
    if level == _LEVELS - 1:
        return 0 if blurred else parent, level
    return 0 if blurred else level, level + 1


@lean_kernel
def _down_trees(
    descent: _Descent, trees: Trees, nodes: Ids, part: int, top_levels: int, found: Ids, masks: Masks
) -> int:
    plain, roots, work, stack = descent
    tasks, count, zero = stack.tasks, 0, np.int64(0)
    for k in range(len(nodes)):
        start(plain.folds[roots.which[k]], plain.inputs, roots.forms[k], roots.own[k], work.folds[0])
        top = _push(tasks, zero, zero, zero + 1, zero, np.int64(nodes[k]), zero)
        while top:
            top, parent, level, depth, node, before = _pop(tasks, top)
            actions, blurred = narrow(work, parent, level, trees.lower[node], trees.upper[node])
            if np.int64(actions) != before:
                found[count], masks[count] = node, actions
                count += 1
            if _several(actions) and trees.child[node] >= 0 and depth < _DEEPEST:
                parent, level = _levels_below(parent, level, blurred)
                for half in range(2):
                    if depth >= top_levels or half == part >> depth & 1:
                        below = trees.child[node] + half
                        top = _push(tasks, top, parent, level, depth + 1, below, np.int64(actions))
    return count


@lean_kernel
def _down_groups(descent: _Descent, groups: _Groups, halvings: int, found: Found, inner: _Stack) -> None:
    (plain, roots, work, stack), (ends, lower, upper, order) = descent, groups
    tasks, hull, centres, zero = stack.tasks, stack.boxes[0], stack.boxes[1], np.int64(0)
    for k in range(len(ends)):
        start(plain.folds[roots.which[k]], plain.inputs, roots.forms[k], roots.own[k], work.folds[0])
        top = _push(tasks, zero, zero, zero + 1, zero, ends[k - 1] if k else zero, ends[k])
        while top:
            top, parent, level, depth, first, stop = _pop(tasks, top)
            boxes = order[first:stop]
            _hulls(lower, upper, boxes, hull, centres)
            if len(boxes) == 1 and halvings:
                _inside(work, parent, level, hull, halvings, inner, found, boxes[0])
                continue
            actions, blurred = narrow(work, parent, level, hull[0], hull[1])
            if len(boxes) == 1 or not _several(actions) or depth == _DEEPEST:
                for box in boxes:
                    found.possible[box] &= actions
                continue
            _effects(work.folds[level], stack.spare)
            middle = first + _separate(lower, upper, boxes, hull, centres, stack.spare)
            parent, level = _levels_below(parent, level, blurred)
            top = _push(tasks, top, parent, level, depth + 1, first, middle)
            top = _push(tasks, top, parent, level, depth + 1, middle, stop)


@device
def _hulls(lower: Floats, upper: Floats, boxes: NDArray[np.uint32], hull: Floats, centres: Floats) -> None:
    """The smallest box round these boxes, and that round their centres."""
    for k in range(lower.shape[1]):
        low, high, least, most = np.inf, -np.inf, np.inf, -np.inf
        for box in boxes:
            low, high = min(low, lower[box, k]), max(high, upper[box, k])
            centre = 0.5 * lower[box, k] + 0.5 * upper[box, k]
            least, most = min(least, centre), max(most, centre)
        hull[0, k], hull[1, k], centres[0, k], centres[1, k] = low, high, least, most


@device
def _separate(
    lower: Floats, upper: Floats, boxes: NDArray[np.uint32], hull: Floats, centres: Floats, effects: Floats
) -> int:
    """Sort the boxes to the two sides of the cut that does the most. Returns how many are on the first."""
    axis, most = 0, 0.0
    for k in range(len(effects)):
        gain = effects[k] * ((centres[1, k] - centres[0, k]) / (hull[1, k] - hull[0, k]))
        if gain > most:
            axis, most = k, gain
    cut, count = 0.5 * centres[0, axis] + 0.5 * centres[1, axis], 0
    for k in range(len(boxes)):
        box = boxes[k]
        boxes[k], boxes[count] = boxes[count], box
        count += 0.5 * lower[box, axis] + 0.5 * upper[box, axis] <= cut
    return count if 0 < count < len(boxes) else len(boxes) // 2


@routine
def _effects(fold: Floats, effects: Floats) -> None:
    """For each variable, how much of the doubt among the scores its width causes. It only guides the cuts."""
    dims, first, stop = len(effects), int(fold[0, SCORES]), int(fold[0, ROWS])
    for k in range(dims):
        effects[k] = 0.0
    for j in range(first):
        doubt = 0.0
        for a in range(first + 1, stop):
            doubt += abs(fold[a, SYMBOLS + j] - fold[a - 1, SYMBOLS + j])
        if j < dims:
            effects[j] += doubt / 16
        else:
            doubt /= fold[j, HIGH] - fold[j, LOW]
            for k in range(dims):
                effects[k] += doubt * abs(fold[j, SYMBOLS + k])


@routine
def _inside(
    work: Work, parent: int, level: int, box: Floats, halvings: int, stack: _Stack, found: Found, row: int
) -> None:
    """Halve a box until each action is ruled out or kept: it is certainly taken, or the halvings ran out."""
    tasks, boxes, dims, zero = stack.tasks, stack.boxes, box.shape[1], np.int64(0)
    wanted, kept, parts = found.possible[row], np.uint64(0), 0
    for k in range(dims):
        boxes[0, 0, k], boxes[0, 1, k] = box[0, k], box[1, k]
    top = _push(tasks, zero, parent, level, zero, zero, np.int64(wanted))
    while top:
        top, parent, level, depth, _, before = _pop(tasks, top)
        if not np.uint64(before) & ~kept:
            continue
        low, high, fold = boxes[top, 0], boxes[top, 1], work.folds[level]
        actions, blurred = narrow(work, parent, level, low, high)
        actions, parts = actions & wanted, parts + 1
        for score in range(int(fold[0, SCORES]), int(fold[0, ROWS])):
            action = int(work.rules[int(fold[score, RULE]), ACTION])
            bit = np.uint64(1) << np.uint64(action)
            if bit & actions & ~kept and _wins_somewhere(fold, work.rules, score, low, high, stack.spare):
                kept, found.witnessed[row] = kept | bit, found.witnessed[row] | bit
                for k in range(dims if len(found.points) else 0):
                    found.points[row, action, k] = stack.spare[k]
        if not actions & ~kept:
            continue
        _effects(fold, stack.spare)
        axis, most = -1, -1.0
        for k in range(dims):
            if stack.spare[k] > most and low[k] < fold[k, OFFSET] < high[k]:
                axis, most = k, stack.spare[k]
        if axis < 0 or depth == halvings or parts >= _MOST_PARTS:
            kept |= actions
            continue
        for k in range(dims):
            boxes[top + 1, 0, k], boxes[top + 1, 1, k] = low[k], high[k]
        high[axis] = boxes[top + 1, 0, axis] = fold[axis, OFFSET]
        parent, level = _levels_below(parent, level, blurred)
        for _half in range(2):
            top = _push(tasks, top, parent, level, depth + 1, zero, np.int64(actions))
    found.possible[row] = kept


@routine
def _wins_somewhere(
    fold: Floats, rules: Floats, score: int, low: Floats, high: Floats, point: Floats
) -> bool:
    """Whether a score is certainly the best near the corner that favours it over its strongest rival."""
    dims, first, stop = len(point), int(fold[0, SCORES]), int(fold[0, ROWS])
    rival = score
    for other in range(first, stop):
        if other != score and (rival == score or fold[other, CENTRE] > fold[rival, CENTRE]):
            rival = other
    for k in range(dims):
        step = _NEAR_A_CORNER * fold[k, SLACK] * np.sign(fold[score, SYMBOLS + k] - fold[rival, SYMBOLS + k])
        point[k] = min(max(fold[k, OFFSET] + step, low[k]), high[k])
    for other in range(first, stop):
        lead = fold[score, CENTRE] - fold[other, CENTRE]
        size, doubt = abs(lead), fold[score, ERROR] + fold[other, ERROR]
        doubt += rules[int(fold[score, RULE]), TOLERANCE] + rules[int(fold[other, RULE]), TOLERANCE]
        for j in range(first):
            difference = fold[score, SYMBOLS + j] - fold[other, SYMBOLS + j]
            size += abs(difference)
            if j < dims:
                lead += difference * ((point[j] - fold[j, OFFSET]) / fold[j, SLACK])
            else:
                doubt += abs(difference)
        if other != score and not lead > doubt + rounding_of(fold) * (size + doubt):
            return False
    return True
