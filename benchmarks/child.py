"""One measurement: `python -m benchmarks.child MODULE.FUNCTION ARGUMENTS` prints the result as JSON."""

from __future__ import annotations

import importlib
import json
import os
import sys


def main(name: str, arguments: str) -> None:
    with os.fdopen(os.dup(1), "w") as result:
        os.dup2(2, 1)  # Whatever the work prints must not mix with its result.
        module, function = name.rsplit(".", 1)
        measure = getattr(importlib.import_module(f"benchmarks.{module}"), function)
        json.dump(measure(**json.loads(arguments)), result, default=lambda number: number.item())


if __name__ == "__main__":
    main(*sys.argv[1:])
