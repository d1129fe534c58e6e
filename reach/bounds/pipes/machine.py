"""The memory in which one thread runs a program."""

from __future__ import annotations

import sys
from typing import Any

import numpy as np

from partition.arrays import Floats
from partition.vectors import WIDTH
from reach.bounds.pipes.assembler import Assembler, Place, Region
from reach.bounds.pipes.carry import carry
from reach.bounds.pipes.layers import aligned
from reach.bounds.pipes.memory import FORM, INSTRUCTION, LAYER, MAX_ORDER, PARTS, STATE, TAPE, Fate, Stop
from reach.bounds.pipes.monomials import monomials
from reach.bounds.pipes.network import COLUMNS, SLOPES
from reach.bounds.pipes.operations import Code
from reach.bounds.pipes.polynomials import SCRATCH_FORMS
from reach.bounds.pipes.products import BLOCK, PANEL
from reach.bounds.pipes.program import Program
from reach.runs.pipes import CURVED, SLICED

MOST_BRANCHES = 256
_MOST_NAMED = 160
"""In one step. The errors of further operations stay unnamed."""
_KEPT_APART, _MOST_DOUBLINGS = 8, 2
_LINEAR = (Code.COPY, Code.ADD, Code.SUB)
_FAILURES = (Fate.BAD, Fate.DOMAIN, Fate.BETWEEN)
_SHORTFALLS = (Fate.ENDED, Fate.HORIZON, Fate.PAST)


def _padded(count: int, unit: int = WIDTH) -> int:
    return -(-count // unit) * unit


class Machine:
    """`state` is the kernel's record, and the arrays that it points to live as long as this does."""

    def __init__(self, program: Program) -> None:
        self.program, self._kept = program, list[Any]()
        self._record = np.zeros(1, STATE)
        self.state: Any = self._record[0]
        problem = program.problem
        dims, modes = len(problem.state), len(problem.discrete)
        stretches = [[layer.outputs for layer in layers if layer.ends] for layers in program.networks]
        named = sum(row[0] not in _LINEAR for tape in program.tapes.values() for row in tape.rows)
        named = min(named + max(map(sum, stretches), default=0), _MOST_NAMED)
        self._limit = max(min(48, 8 * dims), 3 * dims)
        limit = self._limit << _MOST_DOUBLINGS
        self._counts, products = monomials(dims)
        self.set(levels=self._keep(self._counts), targets=self._keep(products))
        self.curves = program.is_curved and len(self._counts) > 2
        """Whether the effort `CURVED` changes anything."""
        kept = int(self._counts[-1]) if self.curves else dims
        capacity, lanes = _padded(2 * (kept + limit + named) + 3 * dims), _padded(dims + 3)
        self.set(
            dims=dims, modes=modes, limit=limit, capacity=capacity, lanes=lanes, most_branches=MOST_BRANCHES
        )
        signals = max([0, *(n.input_size for n in problem.networks), *map(max, stretches)])
        self._lay_forms(signals)
        for name, tape in program.tapes.items():
            self.state[name] = self._tape(tape)
        self._lay_networks(signals)
        self.cell = self._numbers("cell", 2 * dims + modes)
        self.suspects, self.corner, self.forks = (
            self._numbers(n, lanes) for n in ("suspects", "corner", "forks")
        )
        self._numbers("mask", lanes)[:dims] = 1
        self._numbers("scratch", (dims + 5) * (capacity + 2 * WIDTH))
        self._numbers("domain", 2 * dims)[:] = [end for v in problem.state for end in (v.lower, v.upper)]
        fatal = _FAILURES + _SHORTFALLS * (problem.reach is not None)
        self.set(
            fatal=sum(1 << fate for fate in fatal), horizon=-1 if problem.within is None else problem.within
        )
        self.set(scripted=program.scripted, script_width=program.script_width)
        self.set(log_width=dims + modes + len(program.logged), budget=sys.maxsize, top_order=MAX_ORDER)
        self.set_effort(0)
        if flow := problem.flow:
            ticks = PARTS << 26
            self.set(period=flow.period, longest=ticks, fixed=flow.substeps_given and not program.scripted)
            self.set(period_ticks=ticks * (flow.substeps if flow.substeps_given else 1))
            if program.signals:  # A scripted one is constant in each part. Any other has no derivative.
                self.set(in_parts=program.scripted, top_order=MAX_ORDER if program.scripted else 2)

    def set(self, **fields: float) -> None:
        for name, value in fields.items():
            self.state[name] = value

    def set_effort(self, effort: int) -> None:
        """Each level shortens the time steps and keeps more branches apart. The first few keep more
        symbols. `CURVED` and `SLICED` may be added."""
        level, degree = int(effort) % CURVED, len(self._counts) - 1 if effort & CURVED and self.curves else 1
        slicing = bool(effort & SLICED) and degree == 1
        self.set(effort=level, limit=self._limit << min(level, _MOST_DOUBLINGS), slicing=slicing)
        self.set(apart=_KEPT_APART << max(level, slicing), degree=degree, kept=self._counts[degree])

    def point(self, **arrays: Floats | None) -> None:
        """Give the kernel arrays that the caller keeps alive, or take them away."""
        self.set(**{name: 0 if array is None else array.ctypes.data for name, array in arrays.items()})

    def run(self) -> Stop:
        return Stop(carry(self._record.ctypes.data))

    def _keep(self, array: Any) -> int:
        self._kept.append(array)
        return int(array.ctypes.data)

    def _numbers(self, name: str, count: int) -> Floats:
        self.state[name] = self._keep(array := aligned(count))
        return array

    def _lay_forms(self, signals: int) -> None:
        store, state = self.program.store, self.state
        dims, modes, lanes = (int(state[name]) for name in ("dims", "modes", "lanes"))
        words = (
            lanes + WIDTH + int(state["capacity"]) + 2 * WIDTH | WIDTH
        )  # Odd in lines, to spread over the cache.
        moving, branches = max(store.sizes[Region.MOVING], dims), MOST_BRANCHES * (dims + modes + 1)
        sizes = {
            **store.sizes, Region.SPARE: SCRATCH_FORMS, Region.CURRENT: dims + modes, Region.SLICE: dims,
            Region.SIGNALS_IN: signals, Region.SIGNALS_OUT: signals, Region.BRANCHES: branches,
            Region.FOLLOWING: branches, Region.MOVING: moving * (2 * MAX_ORDER + 2),
        }  # fmt: skip
        regions: list[Region] = [region for region in Region if region != Region.TABLES]
        starts = np.cumsum([0, *(sizes.get(region, 0) for region in regions)]).tolist()
        forms = aligned(starts[-1] * words).reshape(-1, words)
        first = self._keep(forms) + 8 * lanes
        self._starts = {region: (first + 8 * words * starts[region], 8 * words) for region in regions}
        self._starts[Region.TABLES] = self._keep(np.array(store.tables, float)), 8
        self.set(stride=8 * words, bank=8 * words * moving, zero=first)
        self.set(**{region.name.lower(): self._starts[region][0] for region in regions[1:]})
        for place, x in store.numbers.items():
            forms[place.number, lanes : lanes + WIDTH].view(FORM)[0] = x, 0, 0, x, x, abs(x), 0, 0

    def _address(self, operand: int | Place) -> int:
        if not isinstance(operand, Place):
            return operand
        start, stride = self._starts[operand.region]
        return start + stride * operand.number

    def _tape(self, tape: Assembler) -> int:
        code = np.zeros(len(tape.rows), INSTRUCTION)
        columns = code.view(np.int64).reshape(len(code), INSTRUCTION.itemsize // 8)
        columns[:, :6] = np.reshape([[*map(self._address, row)] for row in tape.rows], (-1, 6))
        start, outputs = self._keep(code), np.array([*map(self._address, tape.outputs)], np.int64)
        return self._keep(
            np.array([(start, start + code.nbytes, self._keep(outputs), len(outputs), 0)], TAPE)
        )

    def _lay_networks(self, signals: int) -> None:
        program, state = self.program, self.state
        layers, rows = [layer for network in program.networks for layer in network], []
        for layer in layers:
            notes = [aligned(count * layer.padded) for count in (1, 1, int(state["dims"]) + 1)]
            rows.append((*layer[:5], *map(self._keep, (*layer[5:], *notes))))
        first = self._keep(np.array(rows, LAYER))
        ends = np.cumsum([0, *map(len, program.networks)], dtype=np.int64)
        width = _padded(max([signals, *(layer.padded for layer in layers)]), PANEL) + WIDTH
        controller = program.problem.controller
        self.set(networks=self._keep(first + LAYER.itemsize * ends), network_count=len(program.networks))
        self.set(width=width, most_inputs=signals, chooses=bool(controller and controller.choose))
        for name in ("rows_in", "rows_out", "rows_back"):
            self._numbers(name, (SLOPES + signals + BLOCK) * width)
        self._numbers("inputs", (COLUMNS + int(state["capacity"]) + 1) * signals)
