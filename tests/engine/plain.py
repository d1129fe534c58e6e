"""A problem's document run in plain Python, sharing nothing with the reader, the simulator or the bounds."""

import functools
import itertools
import math
from dataclasses import dataclass

import numpy as np

import reach
from reach.queries import Atlas

_FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "pi")}
_FUNCTIONS["clip"] = lambda x, lower, upper: min(max(x, lower), upper)
_SLICES = 16
BREACHES = ("bad", "between", "domain")


@functools.cache
def _compiled(text):
    return compile(text, "<test>", "eval")


def value(text, names):
    """Python's own reading of an expression that a test wrote."""
    return eval(_compiled(text), _FUNCTIONS, names) if isinstance(text, str) else text


def ends(given):
    given = given["range"] if isinstance(given, dict) else given
    return tuple(given) if isinstance(given, list) else (given, given)


@dataclass
class Trace:
    states: list
    between: list
    """For each step of a flow, the states on its way."""


class Plain:
    def __init__(self, document, networks=()):
        self.document = document
        self.networks = [networks] if isinstance(networks, reach.Network) else list(networks or ())
        self.controller, self.delay = document.get("controller", {}), document.get("delay", {})
        self.domain = {name: ends(given) for name, given in document["state"].items()}
        self.periodic = [name for name, given in document["state"].items() if isinstance(given, dict)]
        self.ranges = self.domain | {
            name: ends(given) for name, given in document.get("discrete", {}).items()
        }
        self.initial = self.ranges | {
            name: ends(given) for name, given in document.get("initial", {}).items()
        }
        self.choices = dict(document.get("choice", {}))
        self.history = [f"u_{k + 1}" for k in range(self.delay.get("max", 0))]
        if self.delay:
            self.choices["lag"] = list(range(self.delay.get("min", 0), self.delay["max"] + 1))
            first = self.controller["actions"]["u"].index(self.delay["initial"])
            self.initial |= dict.fromkeys(self.history, (first, first))

    def verify(self, max_cells=2000, **options):
        problem = reach.build_problem(self.document, networks=self.networks or None)
        return reach.verify(problem, max_cells=max_cells, time_limit=math.inf, threads=1, **options)

    def scores(self, state, random=None):
        """With `random`, inputs and outputs are off by their whole tolerances."""
        controller = self.controller

        def off(values, key):
            signs = 2 * random.integers(2, size=len(values)) - 1 if random and key in controller else 0
            return np.add(values, signs * np.array(controller.get(key, 0)))

        inputs = off([value(text, state) for text in controller["inputs"]], "input_tolerance")
        scores = off(self.networks[value(controller.get("select", 0), state)].evaluate(inputs), "tolerance")
        scores = scores + [value(text, state) for text in controller.get("costs", [0])]
        return -scores if controller.get("choose") == "argmin" else scores

    def decide(self, state, scores, output, choices):
        """The state, with the names that the controller and the choices set."""
        names = state | choices
        if "outputs" in self.controller:
            return names | dict(zip(self.controller["outputs"], scores.tolist(), strict=True))
        names |= {name: values[output] for name, values in self.controller.get("actions", {}).items()}
        if self.delay:
            issued = [output, *(state[name] for name in self.history)]
            names |= {"late": self.controller["actions"]["u"][issued[choices["lag"]]], "issued": issued}
        return names

    def disturbance_ranges(self, names):
        given = self.document.get("disturbance", {})
        return {name: [value(end, names) for end in pair] for name, pair in given.items()}

    def step(self, names):
        """The next state, and those on the way to it."""
        after = {name: value(self.document.get("next", {}).get(name, name), names) for name in self.ranges}
        after |= {name: int(after[name]) for name in self.ranges if name not in self.domain}
        after |= dict(zip(self.history, names.get("issued", ()), strict=False))
        if "derivative" not in self.document:
            return self._wrapped(after), []
        *way, last = self._integrate(names, 1.0, _SLICES)
        return self._wrapped(after | last), [self._wrapped(names | state) for state in way]

    def _integrate(self, names, share, slices):
        texts, h = self.document["derivative"], share * self.document["time"]["period"] / slices
        x = [names[name] for name in texts]
        for _ in range(slices):
            slope, total = [0.0] * len(x), x
            for ahead, weight in ((0, 1 / 6), (0.5, 1 / 3), (0.5, 1 / 3), (1, 1 / 6)):
                probe = names | {name: a + ahead * h * k for name, a, k in zip(texts, x, slope, strict=True)}
                slope = [value(text, probe) for text in texts.values()]
                total = [a + weight * h * k for a, k in zip(total, slope, strict=True)]
            yield dict(zip(texts, x := total, strict=True))

    def _wrapped(self, state):
        for name in self.periodic:
            lower, upper = self.domain[name]
            if not lower <= state[name] < upper:
                state[name] = lower + (state[name] - lower) % (upper - lower)
        return state

    def is_inside(self, state):
        return all(lower <= state[name] <= upper for name, (lower, upper) in self.ranges.items())

    def simulate(self, random, steps, start=None):
        """A random run that favours the ends of ranges. It stops only if it leaves the domain."""

        def draw(lower, upper, share):
            return min(max(lower + share * (upper - lower), lower), upper)

        state = start or {
            name: draw(*pair, random.uniform(-0.7, 1.7))
            if name in self.domain
            else int(random.integers(pair[0], pair[1] + 1))
            for name, pair in self.initial.items()
        }
        trace, leaning = Trace([state], []), random.choice([-2, 0, 2])
        while len(trace.between) < steps and self.is_inside(state):
            scores = self.scores(state, random) if self.controller else np.zeros(1)
            tied = np.flatnonzero(scores == scores.max())
            choices = {name: values[random.integers(len(values))] for name, values in self.choices.items()}
            names = self.decide(state, scores, int(tied[random.integers(len(tied))]), choices)
            for name, pair in self.disturbance_ranges(names).items():
                names[name] = draw(*pair, leaning + random.uniform(-1, 2))
            state, way = self.step(names)
            trace.states.append(state)
            trace.between.append(way)
        return trace

    @property
    def window(self):
        """The first and last steps that count."""
        claim, period = self.document["property"], self.document.get("time", {}).get("period", 1)
        if "during" in claim:
            return [round(time / period) for time in claim["during"]]
        return 0, claim.get("within", math.inf)

    def holds(self, key, state):
        return bool(value(self.document["property"].get(key, False), state))

    def outcome(self, trace):
        """How a run finishes, and at which step."""
        first, last = self.window
        for t, state in enumerate(trace.states):
            tests = {
                "between": t > first and any(self.holds("avoid", x) for x in trace.between[t - 1]),
                "bad": t >= first and self.holds("avoid", state),
                "goal": t >= first and self.holds("reach", state),
                "domain": not self.is_inside(state),
                "ended": self.holds("end", state),
                "horizon": t == last,
            }
            for name in itertools.compress(tests, tests.values()):
                return name, t
        return "open", len(trace.between)

    def breaks(self, outcome):
        return outcome in BREACHES or (
            "reach" in self.document["property"] and outcome in ("ended", "horizon")
        )

    def replay(self, witness):
        """Asserts that the witness starts in the initial set and that each step is one of the system's."""
        states = witness.states
        assert all(lower <= states[0][name] <= upper for name, (lower, upper) in self.initial.items())
        trace = Trace(states, [])
        for t, (output, drawn) in enumerate(zip(witness.outputs, witness.disturbances, strict=True)):
            scores = self.scores(states[t]) if self.controller else np.zeros(1)
            assert "outputs" in self.controller or scores[output] >= scores.max() - 1e-12
            choices = {name: drawn.get(name, values[0]) for name, values in self.choices.items()}
            assert all(choices[name] in values for name, values in self.choices.items())
            names = self.decide(states[t], scores, output, choices)
            for name, (lower, upper) in self.disturbance_ranges(names).items():
                assert lower <= drawn[name] <= upper
                names[name] = drawn[name]
            after, way = self.step(names)
            for name, x in after.items():
                miss = abs(x - states[t + 1][name])
                if name in self.periodic:
                    miss = min(miss, abs(miss - np.ptp(self.domain[name])))
                assert miss <= (1e-3 if way else 1e-9), (t, name)
            if witness.moment is not None and t == witness.steps - 1:
                way = [self._wrapped(names | list(self._integrate(names, witness.moment, 64))[-1])]
            trace.between.append(way)
        return trace

    def confirm(self, run, traces):
        """Asserts that a verdict agrees with these runs, with plain replay, and with the checker."""
        witness, must_arrive = run.witness, "reach" in self.document["property"]
        if run.verdict == "proved":
            for outcome, steps in map(self.outcome, traces):
                assert not self.breaks(outcome), f"a simulated run has the outcome '{outcome}'"
                assert not must_arrive or steps + (outcome == "open") <= run.steps
        if witness is not None:
            outcome, steps = self.outcome(self.replay(witness))
            if run.verdict == "proved":
                assert not self.breaks(outcome) and (not must_arrive or steps <= run.steps)
            elif run.verdict == "refuted" and witness.kind == "finite":
                assert self.breaks(outcome), f"the witness has the outcome '{outcome}'"
            elif run.verdict == "refuted":
                assert must_arrive and outcome in ("open", "between")
                self._confirm_endless(witness)
        if run.verdict != "unknown":
            assert witness is not None or run.verdict == "proved"
            check = reach.check(run)
            assert check.valid, check.reason

    def _confirm_endless(self, witness):
        if witness.kind == "loop":
            assert (
                witness.loop_start < witness.steps
                and witness.states[-1] == witness.states[witness.loop_start]
            )
        for seed in range(3 if witness.kind == "trap" else 0):
            onward = self.simulate(np.random.default_rng(seed), 50, witness.states[-1])
            assert not any(self.holds("reach", state) for state in onward.states)

    def confirm_reachable_sets(self, run, traces, steps):
        """Asserts that each run that is still going lies in R_t. Returns how many states were looked for."""
        atlas, count = Atlas(run), 0
        finished = [self.outcome(trace)[1] for trace in traces]
        for t in range(min(steps, max(finished))):
            table = atlas.table(t)
            for state in (trace.states[t] for trace, last in zip(traces, finished, strict=True) if t < last):
                x = np.array([state[name] for name in self.domain])
                mode = [state.get(variable.name, t) for variable in run.problem.discrete]
                near = (table.lower - 1e-9 <= x) & (x <= table.upper + 1e-9)
                assert (near.all(axis=1) & (table.modes == mode).all(axis=1)).any(), (t, state)
                count += 1
        return count


def system(step, domain=(0, 1), initial=None, tables=None, **claim):
    """The document of a system in x. `step` is the next x, or the whole table [next]."""
    document = {"state": {"x": domain if isinstance(domain, dict) else list(domain)}, "property": claim}
    if step is not None:
        document["next"] = step if isinstance(step, dict) else {"x": step}
    if initial is not None:
        document["initial"] = initial if isinstance(initial, dict) else {"x": initial}
    return document | (tables or {})


def judged(document, networks=None, **options):
    """The run of a problem, once simulation, plain replay and the checker have all agreed with it."""
    plain, random = Plain(document, networks), np.random.default_rng(0)
    run = plain.verify(**options)
    plain.confirm(run, [plain.simulate(random, 30) for _ in range(10 if run.verdict == "proved" else 0)])
    return run
