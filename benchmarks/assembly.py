"""The first command on a machine, and the machine code that it compiles. Cached code cannot be inspected."""

from __future__ import annotations

import contextlib
import io
import re
import sys
import time
from typing import Any

_PACKED_ARITHMETIC = re.compile(
    r"^\s*(?:v?(?:add|sub|mul|div|min|max|cmp\w*|fn?m(?:add|sub)\d+)pd\b.*|f(?:add|sub|mul|div|mla|mls)\b.*\.2d.*)$",
    re.MULTILINE,
)
"""On several doubles at once, for x86-64 and for ARM."""


def vector_instructions(assembly: str) -> tuple[int, int]:
    """How many instructions compute on packed doubles, and the most doubles that one of them takes."""
    found = _PACKED_ARITHMETIC.findall(assembly)
    return len(found), max((8 if "zmm" in line else 4 if "ymm" in line else 2 for line in found), default=1)


def first_command(launched: float) -> dict[str, Any]:
    """Prove the built-in mountain car. The kernel cache must be empty, and no helper may fill it."""
    import cli

    with contextlib.redirect_stderr(io.StringIO()) as said:
        status = cli.main(["verify", "mountain-car"])
    seconds, kernels = time.time() - launched, {}

    from numba.core.dispatcher import Dispatcher

    for name, module in list(sys.modules.items()):
        for value in vars(module).values() if name.startswith(("reach.", "partition.")) else ():
            if isinstance(value, Dispatcher) and value.__module__ == name and value.stats.cache_path:
                for signature in value.signatures[:1]:
                    kernels[f"{name}.{value.__name__}"] = vector_instructions(value.inspect_asm(signature))
    return {"status": status, "seconds": seconds, "said": said.getvalue(), "kernels": kernels}
