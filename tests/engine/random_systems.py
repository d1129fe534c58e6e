"""Small random systems, each with a property that is only just true or only just false."""

import numpy as np

from tests.bounds.exact import random_network
from tests.engine.plain import Plain

STEPS = 24
_BENDS = ("sin(2 * {a})", "cos(3 * {a})", "{a} * {b}", "tanh({a} - {b})", "{a} ** 2", "{a} / (1 + {b} ** 2)")
_BENDS += ("exp(-{a} * {a})", "sqrt(3 + {a})", "log(3 + {b})", "tan({a} / 2)")
_KINKS = ("abs({a})", "min({a}, -{b})", "clip({a}, -0.2, 0.3)")
_GUARDS = ("(1 if {a} > 0.3 else -1)", "({a} if {b} < 0.1 and {a} > -0.4 else 0.5)")


def random_system(seed, invariant=False):
    """A system, and the trajectories from which its property was drawn. An invariant is `avoid` for ever."""
    random = np.random.default_rng(seed)
    names = ["x", "y", "z"][: random.choice([1, 1, 2, 2, 2, 3])]
    document = {"state": {name: [-2, 2] for name in names}, "next": {}, "initial": {}}
    for name in names:
        middle, radius = random.uniform(-1, 1), random.choice([0, 0.05, 0.3, 0.9])
        document["initial"][name] = [round(middle - radius, 3), round(middle + radius, 3)]
    pushes = _add_modes(random, document, names) + _add_noise(random, document)
    networks = _add_controller(random, document, names, pushes) if random.random() < 0.8 else []
    _add_motion(random, document, names, pushes)
    plain = Plain(document, networks)
    traces = [plain.simulate(random, STEPS) for _ in range(6 if "time" in document else 16)]
    document["property"] = _property(random, document, names, traces, invariant)
    return plain, traces


def _add_modes(random, document, names):
    if random.random() > 0.3:
        return []
    updates = ["1 - k", f"1 if {names[-1]} > 0.2 else 0", "k", "min(k + 1, 1)", "k if x < -0.1 else 1 - k"]
    document["discrete"], document["next"]["k"] = {"k": [0, 1]}, str(random.choice(updates))
    document["initial"]["k"] = [0, int(random.integers(2))]
    return ["k"]


def _add_noise(random, document):
    pushes = []
    if random.random() < 0.4:
        document["disturbance"] = {"d": [-0.25, "0.25 + 0.25 * k" if "discrete" in document else 0.25]}
        pushes.append("d")
    if random.random() < 0.15:
        document["choice"] = {"c": [-0.25, 0, 0.5]}
        pushes.append("c")
    return pushes


def _add_controller(random, document, names, pushes):
    controller = document["controller"] = {"inputs": [*names, "sin(x)"][: len(names) + random.integers(2)]}
    if random.random() < 0.4:
        outputs, controller["outputs"] = 1, ["u"]
    else:
        outputs = int(random.integers(2, 4))
        controller |= {
            "choose": str(random.choice(["argmax", "argmin"])),
            "actions": {"u": [-1, 1, 0][:outputs]},
        }
        if random.random() < 0.2:
            controller["costs"] = ["0.5 * x", "-0.3", "0"][:outputs]
        if random.random() < 0.2:
            document["delay"] = {
                "min": int(random.integers(2)),
                "max": 1,
                "initial": 1,
                "followed": {"late": "u"},
            }
    pushes.append("late" if "delay" in document else "u")
    for key in ("tolerance", "input_tolerance"):
        if random.random() < 0.1:
            controller[key] = 0.02
    if "discrete" in document and random.random() < 0.5:
        controller["select"] = "k"
    sizes = [len(controller["inputs"]), *random.integers(2, 7, random.integers(3)), outputs]
    return [random_network(random, sizes) for _ in range(1 + ("select" in controller))]


def _add_motion(random, document, names, pushes):
    flows = random.random() < 0.2
    matrix = random.normal(size=(len(names), len(names)))
    matrix *= random.uniform(0.3, 1.05) / np.linalg.norm(matrix, 2)
    matrix -= flows * np.eye(len(names))
    bends = _BENDS + _KINKS + (() if flows else _GUARDS)
    equations = {}
    for name, row in zip(names, matrix, strict=True):
        terms = [f"{weight:.3f} * {other}" for weight, other in zip(row, names, strict=True)]
        terms.append(random.choice(bends).format(a=random.choice(names), b=random.choice(names)))
        terms[-1] = f"{random.normal() * 0.15:.3f} * {terms[-1]}"
        terms += [f"{random.normal() * 0.15:.3f} * {push}" for push in pushes]
        equations[name] = " + ".join(terms)
    if random.random() < 0.15:
        document["state"][names[-1]] = {"range": [-2, 2], "periodic": True}
        equations[names[-1]] += f" + {random.uniform(-3, 3):.3f}"
    elif not flows and random.random() < 0.2:
        equations["x"] = f"clip(2 * ({equations['x']}), -1, 1.5)"
    if flows:
        document |= {"derivative": equations, "time": {"period": 0.25}}
    else:
        document["next"] |= equations


def _property(random, document, names, traces, invariant):
    """Its limits lie a little to one side of what the runs did."""
    kind = random.choice(["avoid", "reach", "both"], p=[0.45, 0.4, 0.15])
    timing = random.choice(["ever", "within", "during", "by_time"], p=[0.5, 0.3, 0.12, 0.08])
    if invariant:
        kind, timing = "avoid", "ever"
    first, last = (
        int(random.integers(4)) * (timing == "during"),
        STEPS if timing == "ever" else int(random.integers(4, 10)),
    )
    claim = {}
    if kind != "reach":
        side = random.choice(["{a}", "-{a}", "{a} + 0.5 * {b}", "({a} - 0.5) ** 2 - {b}"])
        side = side.format(a=random.choice(names), b=random.choice(names))
        seen = [state for trace in traces for state in trace.states[first : last + 1]] or traces[0].states
        most = max(eval(side, {}, state) for state in seen)
        claim["avoid"] = f"{side} > {most + random.choice([-0.05, -1e-4, 0.02, 0.1, 0.3]):.6f}"
    if kind != "avoid":
        name = str(random.choice(names))
        late = [
            trace.states[-1 if timing == "ever" else min(last, len(trace.between))][name] for trace in traces
        ]
        middle = (min(late) + max(late)) / 2 + random.choice([0, 0, 0.3])
        radius = max((max(late) - min(late)) / 2 + random.choice([-0.05, 0.03, 0.1, 0.2]), 0.01)
        claim["reach"] = f"abs({name} - {middle:.4f}) <= {radius:.4f}"
    if timing == "during":
        period = document.get("time", {}).get("period", 1)
        claim["during"] = [int(first) * period, last * period]
    elif timing != "ever":
        claim |= {"within": last, "by_time": bool(timing == "by_time")}
    if "discrete" in document and random.random() < 0.2:
        claim["end"] = "k == 1"
    return claim
