"""A problem as the tapes that the kernel runs."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial, reduce

from reach.bounds.pipes.assembler import ZERO, Assembler, Place, Region, Store
from reach.bounds.pipes.layers import lay_out, pairs
from reach.bounds.pipes.memory import PARTS, Fate
from reach.bounds.pipes.operations import Code
from reach.model.expr import FALSE, TRUE, Expr, apply, const, minus, plus, substitute, var, walk
from reach.model.problem import ELAPSED, OUTPUT, Controller, Disturbance, Problem, Variable

_FAR = 1e30
_BENDS = ("sin", "cos", "exp", "pow")


class Program:
    """A scripted program follows one trajectory: a script says where in its range each disturbance and choice
    is at each step, and the controller's tolerances play no part. It also logs what a witness lists."""

    def __init__(self, problem: Problem, scripted: bool = False) -> None:
        self.problem, self.scripted, self.store = problem, scripted, Store()
        self.continuous = [v.name for v in problem.state]
        self.names = self.continuous + [v.name for v in problem.discrete]
        self._current = {name: Place(Region.CURRENT, i) for i, name in enumerate(self.names)}
        self.slots: dict[str, int] = {}
        """Where each is in a row of a script. A signal takes PARTS places, and as many for its values."""
        self.script_width = 0
        widths = {item.name: 1 for item in problem.choices}
        widths |= {item.name: 2 * PARTS if item.always else 1 for item in problem.disturbances}
        for name, width in widths.items():
            self.slots[name], self.script_width = self.script_width, self.script_width + width
        self.signals = [item for item in problem.disturbances if item.always]
        self.logged = self._logged() if scripted else {}
        """The columns of the log that follow the state, by (the field of a witness, name)."""
        controller, state = problem.controller, [var(name) for name in self.names]
        self.networks = [
            lay_out(network, bool(controller and controller.choose)) for network in problem.networks
        ]
        self.tapes = {
            "constants": self.store.constants,
            "start": self._tape().give([problem.where or TRUE, *state]),
            "status": self._status(),
            "motion": self._motion(),
        }
        if controller:
            self.tapes["wiring"] = self._wiring(controller)
        if problem.flow:
            self._add_flow(problem.flow.derivatives, problem.flow.avoid)
        if any(v.periodic for v in problem.state):
            self.tapes["wrap"] = self._tape().give(
                [TRUE, *map(_wrapped, problem.state), *state[len(problem.state) :]]
            )

    @property
    def is_curved(self) -> bool:
        """Whether it carries sets through a step, and no flow, that multiplies or bends the state."""
        nodes = () if self.scripted or self.problem.flow else walk(self.problem.next)
        moving = [
            (node.op, [not arg.reads.isdisjoint(self.continuous) for arg in node.args]) for node in nodes
        ]
        return any(
            all(args) if op == "mul" else args[-1] if op == "div" else op in _BENDS and args[0]
            for op, args in moving
        )

    def _tape(self) -> Assembler:
        return Assembler(self.store, self._current)

    def _logged(self) -> dict[tuple[str, str], Expr]:
        problem, controller = self.problem, self.problem.controller
        controls = [OUTPUT] if not controller or controller.choose else controller.outputs
        drawn = [name for name in self.slots if name not in {item.name for item in self.signals}]
        return (
            {("controls", name): var(name) for name in controls}
            | {("disturbances", name): var(name) for name in drawn}
            | {("actions", name): node for name, node in problem.actions.items()}
            | {("reported", name): node for name, node in problem.reported.items()}
        )

    def _status(self) -> Assembler:
        problem = self.problem
        sides = [(const(v.lower), var(v.name), const(v.upper)) for v in problem.discrete]
        beyond = [apply("lt", *pair) for low, x, high in sides for pair in ((x, low), (high, x))]
        tests = [
            (problem.avoid, Fate.BAD),
            (problem.reach, Fate.GOAL),
            (problem.past, Fate.PAST),
            (reduce(partial(apply, "or"), beyond) if beyond else None, Fate.DOMAIN),
            (problem.end, Fate.ENDED),
        ]
        fate = const(Fate.RUNNING)
        for test, then in reversed(tests):
            fate = apply("if", test, const(then), fate) if test else fate
        margins = [
            self._margin(test) if test and self.scripted else FALSE for test in (problem.avoid, problem.reach)
        ]
        return self._tape().give([fate, *margins, *map(var, self.continuous)])

    def _margin(self, condition: Expr) -> Expr:
        """Roughly how far a state is inside a set; below zero outside it."""
        margins: dict[Expr, Expr] = {}
        for node in walk([condition]):
            if node.reads.isdisjoint(self.continuous) or node.op not in ("lt", "le", "and", "or", "not"):
                margins[node] = apply("if", node, const(_FAR), const(-_FAR))
            elif node.op in ("lt", "le"):
                margins[node] = apply("sub", *node.args[::-1])
            else:
                margins[node] = apply(
                    {"and": "min", "or": "max", "not": "neg"}[node.op], *map(margins.__getitem__, node.args)
                )
        return margins[condition]

    def _wiring(self, controller: Controller) -> Assembler:
        tape = self._tape().give([controller.select])
        errors = [*controller.input_tolerance, *[0.0] * len(controller.inputs)]
        tape.outputs += [
            self._blurred(tape, tape(x), const(error))
            for x, error in zip(controller.inputs, errors, strict=False)
        ]
        return tape

    def _blurred(self, tape: Assembler, value: Place, error: Expr) -> Place:
        if self.scripted or error is FALSE:
            return value
        return tape.emit(Code.ADD, value, tape.emit(Code.RANGE, tape(apply("neg", error)), tape(error), 0))

    def _motion(self) -> Assembler:
        problem, controller, tape = self.problem, self.problem.controller, self._tape()
        tape.bound[OUTPUT] = ZERO
        if controller:
            errors = [*map(const, controller.tolerance), *[FALSE] * problem.networks[0].output_size]
            for i, name in enumerate(controller.outputs):
                tape.bound[name] = self._blurred(tape, Place(Region.SIGNALS_IN, i), errors[i])
            if controller.choose:
                self._choose(tape, controller, errors)
        for choice in problem.choices:
            tape.bound[choice.name] = partial(self._pick, tape, choice.name, choice.values)
        tape.bound |= self._draws(tape, (item for item in problem.disturbances if not item.always))
        state = map(var, self.continuous) if problem.flow else problem.next
        return tape.give([TRUE, *state, *problem.next_discrete, *self.logged.values()])

    def _choose(self, tape: Assembler, controller: Controller, errors: list[Expr]) -> None:
        count = self.problem.action_count
        tape.bound[OUTPUT] = chosen = tape.emit(Code.PICK, ZERO, ZERO, -1, count)
        for k, (i, j) in enumerate(pairs(count)):
            cost = tape(minus(controller.costs[i], controller.costs[j])) if controller.costs else ZERO
            lead = self._blurred(
                tape, tape.emit(Code.ADD, Place(Region.SIGNALS_IN, k), cost), plus(errors[i], errors[j])
            )
            tape.emit(Code.PREFER, lead, chosen, *((i, j) if controller.choose == "argmax" else (j, i)))

    def _pick(self, tape: Assembler, name: str, values: tuple[float, ...]) -> Place:
        index = f"@which {name}"
        tape.bound[index] = tape.emit(Code.PICK, ZERO, ZERO, self.slots[name], len(values))
        return tape(Expr("table", (var(index),), values))

    def _draws(self, tape: Assembler, items: Iterable[Disturbance]) -> dict[str, Callable[[], Place]]:
        def draw(item: Disturbance) -> Place:
            return tape.emit(
                Code.RANGE, tape(item.lower), tape(item.upper), self.slots[item.name], int(item.always)
            )

        return {item.name: partial(draw, item) for item in items}

    def _add_flow(self, derivatives: tuple[Expr, ...], bad: Expr | None) -> None:
        state = {name: self.store.new(Region.MOVING) for name in self.continuous}
        rates = Assembler(self.store, state, Region.MOVING, self.tapes["motion"])
        rates.bound |= {ELAPSED: partial(rates.emit, Code.CLOCK), **self._draws(rates, self.signals)}
        self.tapes["rates"] = rates.give(derivatives)
        if bad is not None and bad is not FALSE:
            tape = self.tapes["between"] = self._tape()
            tape.bound |= {name: Place(Region.SLICE, i) for i, name in enumerate(self.continuous)}
            tape.bound[ELAPSED] = partial(tape.emit, Code.CLOCK)
            tape.give(substitute([bad], {v.name: _wrapped(v) for v in self.problem.state if v.periodic}))


def _wrapped(variable: Variable) -> Expr:
    x, lower, upper = var(variable.name), const(variable.lower), const(variable.upper)
    if not variable.periodic:
        return x
    period = apply("sub", upper, lower)
    turns = apply("floor", apply("div", apply("sub", x, lower), period))
    return apply("inside", apply("sub", x, apply("mul", turns, period)), lower, upper)
