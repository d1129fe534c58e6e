"""Run the benchmarks, and rewrite their tables in docs/benchmarks.md."""

from __future__ import annotations

import argparse
import math
import sys
import time
import traceback
from collections.abc import Callable

from benchmarks import agents, comparisons, competition, released, speed, verdicts
from benchmarks.harness import NETWORKS, ROOT, Bench, OutOfTimeError
from benchmarks.tables import Table, cpu_seconds, provenance, rewrite

Section = Callable[[Bench], list[Table]]

# Those whose time is known come first, so that a slow proof cannot crowd them out.
DEFAULT: dict[str, Section] = {
    "speed": speed.against_yardstick,
    "competition": competition.instances,
    "pipes-scaling": competition.scaling,
    "proofs": verdicts.proofs,
    "refutations": verdicts.refutations,
    "peers": comparisons.peers,
    "verifiers": comparisons.verifiers,
    "threads": speed.threads,
    "scale": speed.scale,
    "start": speed.start,
    "cluster": speed.cluster,
    "service": speed.service,
    "resuming": speed.resuming,
    "examples": verdicts.examples,
    "vertical-cas": verdicts.vertical_cas,
    "gaps": verdicts.gaps,
    "margins": verdicts.margins,
}
SECTIONS = DEFAULT | {
    "released": released.beside_released,
    "agents": agents.agents,
    "pipes-margins": competition.margins,
    "immrax": competition.beside_immrax,
    "horizontal-cas": verdicts.horizontal_cas,
}
DOCS = ROOT / "docs"
_DEFAULT_MINUTES = 20


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "sections", nargs="*", help=f"any of: {', '.join(SECTIONS)}; by default all but the last five"
    )
    parser.add_argument("--quick", action="store_true", help="a small part of each section; writes nothing")
    parser.add_argument("--rows", default="", help="only the agents whose rows match this pattern")
    parser.add_argument(
        "--minutes",
        type=float,
        help=f"stop after this long: by default {_DEFAULT_MINUTES}, or never if sections are named",
    )
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"there is no section '{unknown[0]}'; use any of: {', '.join(SECTIONS)}")
    if not NETWORKS.is_dir():
        print(f"Skipped: the benchmarks use the published networks in {NETWORKS}.", file=sys.stderr)
        return 0

    minutes = options.minutes or (math.inf if options.sections else _DEFAULT_MINUTES)
    started, faults, left = time.monotonic(), [], []
    bench = Bench(options.quick, deadline=started + 60 * minutes, rows=options.rows)
    for name in options.sections or DEFAULT:
        began, used = time.monotonic(), cpu_seconds()
        try:
            for table in SECTIONS[name](bench):
                print(f"## {table.name}\n\n{table.markdown()}\n", flush=True)
                faults += [f"{name}: {fault}" for fault in table.faults]
                if not options.quick:
                    rewrite(DOCS / table.page, table, provenance(used))
        except OutOfTimeError:
            left.append(name)
        except Exception as error:  # One section's failure must not cost the others.
            traceback.print_exc()
            faults.append(f"{name}: failed, and its table is as it was: {error}")
        print(f"[{name}: {time.monotonic() - began:.0f} s]\n", file=sys.stderr, flush=True)
    for fault in faults:
        print(f"FAULT {fault}", file=sys.stderr)
    if left:
        print(f"Out of time. For the rest: python -m benchmarks {' '.join(left)}", file=sys.stderr)
    print(f"[in all: {time.monotonic() - started:.0f} s]", file=sys.stderr)
    return 1 if faults or left else 0


if __name__ == "__main__":
    sys.exit(main())
