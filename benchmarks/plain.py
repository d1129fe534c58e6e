"""The two built-in systems in plain Python, written apart from their problem files, to replay witnesses."""

from __future__ import annotations

import math

from reach.runs.run import Run

_G, _TOP = 32.2, 2500 / 60
_SENSE = (0, -1, 1, -1, 1, -1, 1, -1, 1)
_TARGET = (0, 0, 0, -25, 25, -25, 25, -_TOP, _TOP)


def mountain_car_replays(run: Run) -> bool:
    """Whether each step of the witness follows from the one before, short of the goal."""
    witness, (network,) = run.witness, run.problem.networks
    assert witness is not None
    for state, after, drawn in zip(witness.states, witness.states[1:], witness.disturbances, strict=False):
        p, v, d = state["p"], state["v"], drawn["d"]
        u = int(network.evaluate([p, v]).argmax()) - 1
        v_next = min(max(v + 0.0015 * (u + d) - 0.0025 * math.cos(3 * p), -0.07), 0.07)
        miss = max(abs(min(max(p + v, -1.2), 0.6) - after["p"]), abs(v_next - after["v"]))
        if miss > 1e-9 or abs(d) > run.problem.parameters["w"] or p >= 0.6:
            return False
    if witness.loop_start is not None:
        return witness.states[-1] == witness.states[witness.loop_start]
    return witness.states[-1]["p"] >= 0.6


def vertical_cas_replays(run: Run) -> bool:
    """Whether the witness is a run, and ends in a collision just if the verdict says so."""
    witness, given = run.witness, run.problem.parameters
    assert witness is not None
    h, rate = witness.states[0]["h"], witness.states[0]["rate"]
    issued, latest, has_reversed = [0] * (int(given["delay"]) + 1), 0, False
    for tau, drawn in zip(range(40, 0, -1), witness.disturbances, strict=True):
        scores = run.problem.networks[issued[-1]].evaluate([h, rate, tau])
        again = [has_reversed and sense * _SENSE[latest] < 0 for sense in _SENSE]
        advisory = max(range(9), key=lambda k: scores[k] - given["reversal_cost"] * again[k])
        advisory = issued[-1] if given["hold_alert"] and advisory == 0 else advisory
        advisory = latest if given["one_reversal"] and again[advisory] else advisory
        has_reversed |= _SENSE[advisory] * _SENSE[latest] < 0
        latest = advisory or latest
        issued.append(advisory)
        followed, a = int(drawn["followed"]), drawn["a"]
        allowed = [issued[-1 - lag] for lag in range(int(given["min_delay"]), int(given["delay"]) + 1)]
        least, most = (_G / 4 if followed <= 4 else _G / 3), given["max_accel"]
        if followed == 0:
            least, most, new_rate = -given["coc_accel"], given["coc_accel"], min(max(rate + a, -_TOP), _TOP)
        elif _SENSE[followed] > 0:
            new_rate = max(rate, min(rate + a, _TARGET[followed]))
        else:
            new_rate = min(rate, max(rate - a, _TARGET[followed]))
        if followed not in allowed or not least <= a <= most:
            return False
        h, rate = min(max(h - (rate + new_rate) / 2, -3000), 3000), new_rate
    collides = abs(h) < given["separation"]
    return abs(h - witness.states[-1]["h"]) < 1e-6 and collides == (run.verdict == "refuted")


REPLAYS = {"mountain-car": mountain_car_replays, "vertical-cas": vertical_cas_replays}
