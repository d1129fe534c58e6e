"""A network on forms.

It has few inputs, however many symbols they use. So each neuron is carried forward as a centre, a slope in
each input and an error, which is enough to choose its line. A backward pass then weighs each line's error by
its true effect on the outputs. A narrow layer ends a stretch of layers, and its activation is applied to
forms.
"""

from __future__ import annotations

import math

from partition.jit import lean_routine, section
from partition.vectors import WIDTH, bits, lane, load, multiply_add, store, sum_of, where, zeros
from reach.bounds.activations import relax
from reach.bounds.elementary import SLACK
from reach.bounds.pipes.forms import (
    add,
    clear,
    copy,
    name_if_large,
    seal,
    set_line,
    shift,
    spread,
    undefine,
)
from reach.bounds.pipes.memory import (
    LAYER_BYTES,
    NETWORK,
    Layer,
    State,
    blame,
    floats,
    ints,
    layer_at,
    nth,
    terms,
)
from reach.bounds.pipes.neurons import activation_range, lines
from reach.bounds.pipes.products import product
from reach.bounds.rounding import TINY, UNIT, down, greatest, least, middle_radius, up
from reach.model.dense import LINEAR, RELU

ERRORS, CENTRES, SLOPES = range(3)
"""The rows that are carried forward. There is a row of slopes for each input that is not almost a point."""
BIAS, ROW_SUM, FIRST, SECOND = range(4)
"""The rows of a layer's constants."""
WHICH, REACH, MIDDLE, RADIUS, REST, COLUMNS = range(6)
"""The rows of `s.inputs`, on the inputs that have slopes: each one's number; how far it is from its centre at
most; its range about that centre; and its terms, as a rest that is boxed and then a row for each large
one."""

_SMALL_TERM = 0.02


@section
def _read_inputs(s: State, count: int) -> tuple[int, int, float]:
    """Returns how many inputs have slopes, their rows of terms, and the largest magnitude of any input."""
    rows, about, n, active, used, largest = floats(s.rows_in), floats(s.inputs), s.most_inputs, 0, 0, 0.0
    for i in range(count):
        x = nth(s, s.signals_in, i)
        largest, wide = greatest(largest, x.size), spread(x) > 2.0**-44 * x.size and not s.loose
        rows[ERRORS * s.width + i], rows[CENTRES * s.width + i] = 0.0 if wide else spread(x) * SLACK, x.centre
        if wide:
            for j in range(count):
                rows[(SLOPES + active) * s.width + j] = 1.0 * (i == j)
            middle, radius = middle_radius(down(x.low - x.centre), up(x.high - x.centre))
            about[WHICH * n + active], about[REACH * n + active] = i, spread(x) * SLACK
            about[MIDDLE * n + active], about[RADIUS * n + active] = middle, radius
            about[REST * n + active] = x.error
            active, used = active + 1, max(used, x.used)
    columns = 0
    for j in range(min(used, s.symbols)):
        total = greatest_share = 0.0
        for k in range(active):
            x = nth(s, s.signals_in, int(about[WHICH * n + k]))
            term = about[(COLUMNS + columns) * n + k] = terms(x)[j] if j < x.used else 0.0
            share = abs(term) / about[REACH * n + k]
            total, greatest_share = total + share, max(greatest_share, share)
        if j < s.dims or total - greatest_share > _SMALL_TERM:
            columns += 1
        else:
            for k in range(active):
                about[REST * n + k] += abs(about[(COLUMNS + columns) * n + k])
    return active, columns, largest


@section
def _activate(s: State, layer: Layer, active: int, columns: int, largest: float, first: bool) -> float:
    """Finish the rows of a layer, and keep each neuron's slope and own error. Returns the largest
    magnitude."""
    rows, about, constants = floats(s.rows_out), floats(s.inputs), floats(layer.constants)
    n, width, padded, code = s.most_inputs, s.width, layer.padded, LINEAR if layer.ends else layer.activation
    rounding, top = 2 * UNIT * (layer.inputs + active + columns + 8), zeros()
    for j in range(0, layer.outputs, WIDTH):
        bias = load(constants, BIAS * padded + j)
        centre = load(rows, CENTRES * width + j) + bias
        own = (load(constants, ROW_SUM * padded + j) * largest + abs(bias)) * rounding + TINY
        error = load(rows, ERRORS * width + j) * (1 + rounding) + own
        reach, middle, radius, zonotope = zeros(), centre, zeros(), zeros()
        for k in range(active):
            slopes = load(rows, (SLOPES + k) * width + j)
            reach, middle = (
                reach + abs(slopes) * about[REACH * n + k],
                middle + slopes * about[MIDDLE * n + k],
            )
            radius, zonotope = (
                radius + abs(slopes) * about[RADIUS * n + k],
                zonotope + abs(slopes) * about[REST * n + k],
            )
        pad = error + (abs(centre) + reach + error) * (2 * rounding)
        lo, hi = middle - radius - pad, middle + radius + pad
        if code != LINEAR and columns and (code != RELU or bits((lo < 0) & (hi > 0))):
            for column in range(columns):
                term = zeros()
                for k in range(active):
                    term = multiply_add(
                        load(rows, (SLOPES + k) * width + j), about[(COLUMNS + column) * n + k], term
                    )
                zonotope = zonotope + abs(term)
                if column < s.dims:
                    store(floats(layer.sides), column * padded + j, abs(term))
            store(floats(layer.sides), s.dims * padded + j, zonotope)
            zonotope = zonotope * SLACK + pad
            lo, hi = greatest(lo, centre - zonotope), least(hi, centre + zonotope)
        parameters = layer.constants + 8 * (FIRST * padded + j)
        slope, offset, miss = lines(
            code, lo, greatest(lo, hi), floats(parameters), floats(parameters + 8 * padded)
        )
        size = abs(slope) * (abs(centre) + reach) + abs(offset)
        miss = miss + 4 * UNIT * size
        own, error = miss + abs(slope) * (error if first else own), miss + abs(slope) * error
        store(floats(layer.slopes), j, slope)
        store(floats(layer.errors), j, own)
        store(rows, CENTRES * width + j, centre * slope + offset)
        store(rows, ERRORS * width + j, error)
        for k in range(active):
            store(rows, (SLOPES + k) * width + j, load(rows, (SLOPES + k) * width + j) * slope)
        top = greatest(top, size + error)
    largest = 0.0
    for k in range(WIDTH):
        largest = greatest(largest, lane(top, k))
    s.work += layer.outputs * (layer.inputs * (active + 2) // 8 + active * columns // 4 + 40)
    return largest * SLACK


@section
def _weigh(s: State, first: int, last: int, output: int, columns: int) -> tuple[float, float]:
    """The errors of two outputs. `s.scratch` gets each side's share in them."""
    given, result, width, errors, other, shares = (
        s.rows_back,
        s.rows_out,
        s.width,
        zeros(),
        zeros(),
        floats(s.scratch),
    )
    for j in range(layer_at(last).padded):
        floats(given)[j], floats(given)[width + j] = 1.0 * (j == output), 1.0 * (j == output + 1)
    for j in range(0, (s.dims + 1) * WIDTH, WIDTH):
        store(shares, j, 0.0)
    for at in range(last, first - 1, -LAYER_BYTES):
        layer, rows = layer_at(at), floats(given)
        for j in range(0, layer.outputs, WIDTH):
            a, b = load(rows, j), load(rows, width + j)
            own, slope = load(floats(layer.errors), j), load(floats(layer.slopes), j)
            errors, other = errors + abs(a) * own, other + abs(b) * own
            store(rows, j, a * slope)
            store(rows, width + j, b * slope)
            if columns and not layer.ends:
                total = load(floats(layer.sides), s.dims * layer.padded + j)
                weight = where(total > 0, (abs(a) + abs(b)) * own / total, 0.0)
                for k in range(s.dims + 1):
                    part = load(floats(layer.sides), k * layer.padded + j)
                    store(shares, k * WIDTH, multiply_add(part, weight, load(shares, k * WIDTH)))
        if at != first:
            product(result, given, 2, width, layer.backward, layer.outputs, layer.inputs, False)
            given, result = result, given
            s.work += layer.inputs * layer.outputs // 4
    for k in range(s.dims + 1):
        shares[k] = sum_of(load(shares, k * WIDTH))
    return sum_of(errors), sum_of(other)


@section
def _pass_blame(s: State, out: int, error: float, active: int) -> None:
    """What is not the sides' own doing goes back to whatever put errors into the inputs."""
    owed, shares, about = blame(s, nth(s, s.signals_out, out)), floats(s.scratch), floats(s.inputs)
    owed[s.lanes - NETWORK] += error
    if shares[s.dims] > 0:
        direct = inherited = 0.0
        for j in range(s.dims):
            owed[j] += error * shares[j] / shares[s.dims]
            direct += shares[j] / shares[s.dims]
            shares[s.lanes + j] = 0.0
            for k in range(active):
                x = nth(s, s.signals_in, int(about[WHICH * s.most_inputs + k]))
                shares[s.lanes + j] += blame(s, x)[j] / spread(x)
            inherited += shares[s.lanes + j]
        for j in range(s.dims if inherited > 0 else 0):
            owed[j] += error * max(1 - direct, 0.0) * shares[s.lanes + j] / inherited


@lean_routine
def apply_network(s: State, index: int) -> None:
    """From the forms at `s.signals_in` to the outputs, which take their place."""
    first, end, about = ints(s.networks)[index], ints(s.networks)[index + 1], floats(s.inputs)
    while first < end:
        active, columns, largest = _read_inputs(s, layer_at(first).inputs)
        last, rounding = first - LAYER_BYTES, 0.0
        while last < first or not layer_at(last).ends:
            last += LAYER_BYTES
            layer = layer_at(last)
            product(
                s.rows_out,
                s.rows_in,
                SLOPES + active,
                s.width,
                layer.forward,
                layer.inputs,
                layer.outputs,
                True,
            )
            largest = _activate(s, layer, active, columns, largest, last == first)
            s.rows_in, s.rows_out = s.rows_out, s.rows_in
            rounding += 4 * UNIT * (layer.outputs + 8)
        layer, rows, errors = layer_at(last), floats(s.rows_in), (math.inf, math.inf)
        for o in range(layer.outputs):
            if o % 2 == 0 and not s.loose:
                errors = _weigh(s, first, last, o, columns)
            out, forward = nth(s, s.signals_out, o), rows[ERRORS * s.width + o]
            # The backward pass rounds too, by a share of the bound that takes every weight as positive.
            error = min(errors[o % 2] + rounding * forward + TINY, forward) * (1 + rounding)
            clear(s, out)
            for k in range(active):
                x, slope = (
                    nth(s, s.signals_in, int(about[WHICH * s.most_inputs + k])),
                    rows[(SLOPES + k) * s.width + o],
                )
                add(s, out, x, slope)
                shift(out, -slope * x.centre, 0.0)
            shift(out, rows[CENTRES * s.width + o], error)
            seal(out)
            if active:
                _pass_blame(s, o, error, active)
            if not largest < 1e100:
                undefine(out)
        first = last + LAYER_BYTES
        s.naming = int(not s.loose and (first < end or not s.chooses))
        for o in range(layer.outputs):
            x, out, parameters = (
                nth(s, s.signals_out, o),
                nth(s, s.signals_in, o),
                floats(layer.constants + 8 * o),
            )
            if layer.activation == LINEAR:
                copy(s, out, x)
                name_if_large(s, out)
            else:
                a, b = parameters[FIRST * layer.padded], parameters[SECOND * layer.padded]
                low, high = activation_range(layer.activation, x.low, x.high, a, b)
                set_line(s, out, x, relax(layer.activation, x.low, x.high, a, b), low, high, NETWORK)
            out.doubt = 0
