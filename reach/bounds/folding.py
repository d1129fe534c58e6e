"""A network on a box, with the neurons that are stable there folded away.

A *fold* is a matrix with a row for each state variable, each neuron that is still unstable, and each score
that may still be the best. Row j of the first two kinds defines symbol j, which lies in [-1, 1]:

    variable = OFFSET + SLACK * symbol              activation(z) = SLOPE * z + OFFSET + SLACK * symbol

From column FORM on, the row of a neuron holds z, and that of a score holds the score: an error, a centre, and
a coefficient for each symbol from START to STOP. A plain network is a fold too: the symbol of a neuron is its
output, so SLOPE and OFFSET are 0 and SLACK is 1, and only there a symbol has no bound.

On a smaller box each activation gets a closer line. That makes each old symbol an affine form in the new
ones, and one matrix product puts those forms into the later rows. A stable neuron lies on its line, so it
gets no new symbol and no row.
"""

from typing import Any, NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from partition.jit import device, routine
from partition.vectors import (
    WIDTH,
    Lanes,
    abs_where,
    load,
    multiply_add,
    only_lane,
    store,
    sum_of,
    where,
    zeros,
)
from reach.bounds.activations import relax
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS
from reach.bounds.rounding import TINY, UNIT, greatest, least, middle_radius
from reach.model.dense import ACTIVATION, BIAS, INPUTS, LINEAR, OUTPUTS, PADDED, RELU, WEIGHTS, Packed

Triple = tuple[float, float, float]
Whole = int | np.int64
"""A kernel passes np.int64(0) for 0, or Numba would compile the callee twice."""

# LOW and HIGH bound z. RULE is the row's place in `Plain.rules`.
SLOPE, OFFSET, SLACK, LOW, HIGH, START, STOP, RULE, FORM = range(9)
ERROR, CENTRE, SYMBOLS = range(FORM, FORM + 3)
SCORES, ROWS = START, STOP
"""Row 0 has no form, so these two of its columns say where the scores start, and where they stop."""

# The columns of a rule. For a neuron: its activation and that one's two parameters. For a score:
ACTION, TOLERANCE = 1, 2

_BLUR = 2.0**-12
"""If rounding errors are over this share of the doubt between two scores, a fresh start may be tighter."""


class Plain(NamedTuple):
    """Networks as folds. The rows of the variables, the inputs and the costs are filled in by `start`."""

    folds: Floats
    """(networks, rows, columns)"""
    rules: Floats
    inputs: int


class Work(NamedTuple):
    """The memory of one descent."""

    folds: Floats
    """(levels, rows, columns); level 0 is a plain network."""
    old_symbols: Floats
    """Each old symbol, as a form in the new ones."""
    since: Ints
    """For each vector of columns, the first old symbol whose form reaches it."""
    rules: Floats


def plain_folds(packed: Packed, dims: int, costs: bool, sign: float, tolerance: Floats) -> Plain:
    """The networks, with scores that are highest where they are best."""
    inputs, outputs = int(packed.layers[0, INPUTS]), int(packed.layers[-1, OUTPUTS])
    rows = int(np.add.reduceat(packed.layers[:, OUTPUTS], packed.first[:-1]).max())
    rows += dims + inputs + (1 + costs) * outputs
    folds = np.zeros((len(packed.first) - 1, rows, SYMBOLS + max(packed.width, dims, 2 * outputs)))
    folds[..., SLACK], folds[..., LOW], folds[..., HIGH] = 1.0, -np.inf, np.inf
    folds[..., RULE] = np.arange(len(folds) * rows).reshape(-1, rows)
    rules = np.full((len(folds), rows, 3), float(LINEAR))
    for k, fold in enumerate(folds):
        start, stop = dims, dims + inputs
        fold[start:stop, STOP] = dims
        for layer in packed.layers[packed.first[k] : packed.first[k + 1]]:
            numbers = packed.numbers[layer[WEIGHTS] : layer[BIAS] + 3 * layer[PADDED]]
            numbers = numbers.reshape(-1, layer[PADDED])[:, : layer[OUTPUTS]].T
            new = slice(stop, stop + layer[OUTPUTS])
            fold[new, START], fold[new, STOP], fold[new, CENTRE] = start, stop, numbers[:, -3]
            fold[new, SYMBOLS : SYMBOLS + layer[INPUTS]] = numbers[:, :-3]
            rules[k, new, 0], rules[k, new, 1:] = layer[ACTIVATION], numbers[:, -2:]
            start, stop = new.start, new.stop
        fold[stop : stop + costs * outputs, STOP] = dims
        stop += costs * outputs
        new = slice(stop, stop + outputs)
        fold[new, START], fold[new, STOP] = start, stop
        fold[new, SYMBOLS : SYMBOLS + stop - start] = sign * np.tile(np.eye(outputs), 1 + costs)
        rules[k, new, ACTION], rules[k, new, TOLERANCE] = np.arange(outputs), tolerance
        fold[0, SCORES], fold[0, ROWS] = new.start, new.stop
    return Plain(folds, rules.reshape(-1, 3), inputs)


def work_for(plain: Plain, levels: int) -> Work:
    _, rows, columns = plain.folds.shape
    # An odd number of vectors in a row keeps a column from crowding into a few sets of the cache.
    vectors = max(SYMBOLS + rows, columns) // WIDTH + 1 | 1
    size = (levels + 1) * rows * vectors * WIDTH
    memory = np.empty(size + WIDTH)
    aligned = memory[-memory.ctypes.data // 8 % WIDTH :][:size].reshape(levels + 1, rows, -1)
    aligned[0, 0, RULE] = -1
    return Work(aligned[:-1], aligned[-1], np.zeros(vectors, np.int64), plain.rules)


@routine
def start(plain: Floats, inputs: int, forms: Floats, own: Floats, fold: Floats) -> None:
    """Make `fold` a plain network on a box, given the forms there of its inputs and costs, and of the
    variables themselves."""
    if fold[0, RULE] != plain[0, RULE]:
        for row in range(len(plain)):
            for column in range(plain.shape[1]):
                fold[row, column] = plain[row, column]
    dims = len(own)
    for k in range(dims):
        radius = own[k, FORM_SYMBOLS + k]
        usable = radius >= TINY and own[k, FORM_ERROR] == 0
        fold[k, OFFSET], fold[k, SLACK] = own[k, FORM_CENTRE], radius if usable else np.inf
    for j in range(len(forms)):
        row = dims + j if j < inputs else int(fold[0, SCORES]) - len(forms) + j
        error = forms[j, FORM_ERROR]
        for k in range(forms.shape[1] - FORM_SYMBOLS):
            coefficient = forms[j, FORM_SYMBOLS + k]
            if k >= dims or fold[k, SLACK] == np.inf:  # A symbol that cannot be followed into a smaller box.
                error, coefficient = error + abs(coefficient), 0.0
            if k < dims:
                fold[row, SYMBOLS + k] = coefficient
        fold[row, ERROR], fold[row, CENTRE] = error * (1 + (forms.shape[1] + 2) * UNIT), forms[j, FORM_CENTRE]


@routine
def narrow(work: Work, parent: int, level: int, lower: Floats, upper: Floats) -> tuple[np.uint64, bool]:
    """Fold the network of level `parent` into `level`, on a box that lies inside the parent's.

    Returns the actions that are left, and whether rounding errors have grown enough to matter.
    """
    old, new, width = work.folds[parent], work.folds[level], np.int64(0)
    for j in range(len(lower)):
        middle, radius = middle_radius(lower[j], upper[j])
        line = 0.0, middle, greatest(radius, TINY)
        width = _restate(work, old, j, (0.0, 0.0, 0.0), line, new, j, np.int64(0), j, width)
        new[j, SLOPE], new[j, OFFSET], new[j, SLACK] = line
    row = count = len(lower)
    scores = int(old[0, SCORES])
    while row < scores:
        row, count, width = _narrow_layer(work, old, row, new, count, width)
    stop = int(old[0, ROWS])
    _substitute(work, old, scores, stop, new, count)
    for j in range(scores, stop):
        at = count + j - scores
        new[at, ERROR], new[at, CENTRE], _ = _measure(old, j, new, at, _vectors(count))
        new[at, START], new[at, STOP], new[at, RULE] = 0, count, old[j, RULE]
    new[0, SCORES], new[0, ROWS] = count, count + stop - scores
    return _drop_beaten(new, work.rules)


@device
def _narrow_layer(
    work: Work, old: Floats, row: int, new: Floats, count: int, width: Whole
) -> tuple[int, int, Any]:
    """Take the layer that starts at this old row, given `count` new rows so far.

    Returns the next old row, the number of new rows, and the vectors that the old symbols' forms now take.
    """
    stop, known, used = row + 1, count, _vectors(count)
    while stop < old[0, SCORES] and old[stop, STOP] == old[row, STOP]:
        stop += 1
    _substitute(work, old, row, stop, new, known)
    for j in range(row, stop):
        at = known + j - row
        error, centre, radius = z = _measure(old, j, new, at, used)
        reach = (radius + error) * (1 + rounding_of(old)) + 2 * UNIT * abs(centre)
        low, high = greatest(centre - reach, old[j, LOW]), least(centre + reach, old[j, HIGH])
        line = _line(work.rules, int(old[j, RULE]), low, high)
        width = _restate(work, old, j, z, line, new, at, used, count, width)
        if line[2] != 0:
            for v in range(used):
                _store(new, count, FORM + v * WIDTH, _load(new, at, FORM + v * WIDTH))
            kept = new[count]
            kept[SLOPE], kept[OFFSET], kept[SLACK] = line
            kept[LOW], kept[HIGH], kept[ERROR], kept[CENTRE] = low, high, error, centre
            kept[START], kept[STOP], kept[RULE] = 0, known, old[j, RULE]
            count += 1
    return stop, count, width


@device
def _restate(
    work: Work, old: Floats, j: int, z: Triple, line: Triple,
    new: Floats, at: int, used: Whole, symbol: int, width: Whole,
) -> Any:  # fmt: skip
    """Write old symbol j as a form in the new ones: (new line - old line + new slack * symbol) / old slack.

    z is an error, a centre and a radius, and its symbols' part is `used` vectors of new row `at`. Returns the
    vectors that the form takes, which are at least `width`.
    """
    (error, centre, radius), (slope, offset, slack), rounding = z, line, rounding_of(old)
    if _vectors(symbol + (slack != 0)) > width:
        work.since[width], width = j, width + 1
    turn, shift, scale = slope - old[j, SLOPE], offset - old[j, OFFSET], 1 / old[j, SLACK]
    size = abs(turn) * (abs(centre) + radius) + abs(shift) + slack
    own_error = (abs(turn) * error + rounding * size) * (1 + rounding) + TINY
    for v in range(width):
        form = _load(new, at, FORM + v * WIDTH) * turn if v < used else zeros()
        form = where(only_lane(SYMBOLS - FORM + symbol - v * WIDTH), slack, form)
        if v == 0:
            form = where(only_lane(1), turn * centre + shift, form) * scale
            form = where(only_lane(0), own_error * scale + TINY, form)
        else:
            form = form * scale
        _store(work.old_symbols, j, v * WIDTH, form)
    return width


@device
def rounding_of(fold: Floats) -> float:
    """A relative error that covers a sum over the fold's symbols, and a dozen roundings more."""
    return (fold[0, SCORES] + 14) * UNIT * 1.001


@device
def _load(matrix: Floats, row: Whole, column: Whole) -> Lanes:
    return load(matrix, row * matrix.shape[1] + column)


@device
def _store(matrix: Floats, row: Whole, column: Whole, vector: Lanes) -> None:
    store(matrix, row * matrix.shape[1] + column, vector)


@device
def _vectors(symbols: int) -> int:
    """How many vectors a form takes."""
    return (SYMBOLS - FORM + symbols + WIDTH - 1) // WIDTH


@device
def _substitute(work: Work, old: Floats, row: int, stop: int, new: Floats, to: int) -> None:
    """The symbols' part of the old rows from `row` to `stop`, in the new symbols, as new rows from `to`."""
    first, last, forms = int(old[row, START]), int(old[row, STOP]), work.old_symbols
    for a in range(row, stop, 4):  # Four sums at once hide the wait for each addition.
        b, c, d = min(a + 1, stop - 1), min(a + 2, stop - 1), min(a + 3, stop - 1)
        for v in range(_vectors(to)):
            sum_a = sum_b = sum_c = sum_d = zeros()
            errors = only_lane(-v * WIDTH)  # A form's error meets the size of its coefficient.
            for j in range(max(first, work.since[v]), last):
                form, column = _load(forms, j, v * WIDTH), np.uint64(SYMBOLS + j - first)
                sum_a = multiply_add(abs_where(errors, old[a, column]), form, sum_a)
                sum_b = multiply_add(abs_where(errors, old[b, column]), form, sum_b)
                sum_c = multiply_add(abs_where(errors, old[c, column]), form, sum_c)
                sum_d = multiply_add(abs_where(errors, old[d, column]), form, sum_d)
            _store(new, to + a - row, FORM + v * WIDTH, sum_a)
            _store(new, to + b - row, FORM + v * WIDTH, sum_b)
            _store(new, to + c - row, FORM + v * WIDTH, sum_c)
            _store(new, to + d - row, FORM + v * WIDTH, sum_d)


@device
def _measure(old: Floats, j: int, new: Floats, at: int, used: int) -> Triple:
    """The error, centre and radius of old row j, whose symbols' part is new row `at`."""
    sizes = abs(_symbols_only(_load(new, at, FORM)))
    for v in range(1, used):
        sizes = sizes + abs(_load(new, at, FORM + v * WIDTH))
    centre, rounding = new[at, CENTRE] + old[j, CENTRE], rounding_of(old)
    error = (new[at, ERROR] + old[j, ERROR] + rounding * abs(old[j, CENTRE])) * (1 + 2 * rounding)
    # The product with zero is NaN if the sum overflowed, after which even its sign is unknown.
    return error + (TINY + 0.0 * centre), centre, sum_of(sizes)


@device
def _symbols_only(vector: Lanes) -> Lanes:
    """A form's first vector, without the error and the centre."""
    return where(only_lane(0) | only_lane(1), 0.0, vector)


@device
def _line(rules: Floats, rule: int, low: float, high: float) -> Triple:
    """As `relax`, with a short way for ReLU: it lies above any line through zero of a slope from 0 to 1."""
    if rules[rule, 0] != RELU:
        return relax(int(rules[rule, 0]), low, high, rules[rule, 1], rules[rule, 2])
    if (low >= 0) | (high <= 0):
        return 1.0 * (low >= 0), 0.0, 0.0
    slope = high / (high - low)
    half = greatest(-slope * low, (1 - slope) * high) * (0.5 + 2 * UNIT) + TINY
    return slope, half, half


@device
def _apart(fold: Floats, a: int, b: int, used: int) -> float:
    """The radius of the difference of two scores."""
    sizes = abs(_symbols_only(_load(fold, a, FORM) - _load(fold, b, FORM)))
    for v in range(1, used):
        sizes = sizes + abs(_load(fold, a, FORM + v * WIDTH) - _load(fold, b, FORM + v * WIDTH))
    return sum_of(sizes)


@device
def _drop_beaten(fold: Floats, rules: Floats) -> tuple[np.uint64, bool]:
    """Drop each score that another beats strictly on the whole box. NaN beats nothing."""
    first, stop, one = int(fold[0, SCORES]), int(fold[0, ROWS]), np.uint64(1)
    used, grow, beaten, blurred = _vectors(first), 1 + rounding_of(fold), np.uint64(0), False
    for a in range(first, stop):
        for b in range(first, a):
            lead, radius = fold[a, CENTRE] - fold[b, CENTRE], _apart(fold, a, b, used)
            errors = fold[a, ERROR] + fold[b, ERROR]
            tolerances = rules[int(fold[a, RULE]), TOLERANCE] + rules[int(fold[b, RULE]), TOLERANCE]
            if abs(lead) > (radius + errors + tolerances) * grow:
                beaten |= one << np.uint64((b if lead > 0 else a) - first)
            else:
                blurred |= not errors <= _BLUR * (radius + tolerances)
    actions, count = np.uint64(0), first
    for a in range(first, stop):
        if not beaten >> np.uint64(a - first) & one:
            actions |= one << np.uint64(rules[int(fold[a, RULE]), ACTION])
            for v in range(used + 1 if count < a else 0):
                _store(fold, count, v * WIDTH, _load(fold, a, v * WIDTH))
            count += 1
    fold[0, ROWS] = count
    return actions, blurred
