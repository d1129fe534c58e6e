"""`python -m tests.engine.flowpipes.mutants`: the exact tests must fail on a copy that drops one term of a
bound.

Each copy compiles the kernel again, so this takes some minutes and is no part of CI.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[3]
MUTANTS = {
    "the Taylor remainder": (
        "taylor",
        "    for q in range(1, order + 1):\n",
        "    for q in range(1, order):\n",
    ),
    "the rounding of a sum or a product": ("forms", "ROUNDING = 2.0**-47", "ROUNDING = 0.0"),
    "a product's high degrees": ("polynomials", "lost += _size(a, first, stop) * beyond", "lost += 0.0"),
    "a polynomial's remainder": ("polynomials", "    shift(out, 0.0, rest)\n", ""),
    "a merged symbol": (
        "merging",
        "            reach = reach + abs(y)\n",
        "            reach = reach + abs(y) * (j > 0)\n",
    ),
}


def is_caught(module, old, new):
    with tempfile.TemporaryDirectory() as folder:
        for name in ("partition", "reach", "systems", "tests"):
            shutil.copytree(ROOT / name, Path(folder, name))
        shutil.copy(ROOT / "pyproject.toml", folder)
        file = Path(folder, "reach", "bounds", "pipes", f"{module}.py")
        assert file.read_text().count(old) == 1
        file.write_text(file.read_text().replace(old, new))
        tests = [f"tests/engine/flowpipes/test_{name}.py" for name in ("exact", "polynomials")]
        command = [sys.executable, "-m", "pytest", "-qx", "--tb=line", *tests]
        result = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    return next((line for line in result.stdout.split("\n") if line.startswith("FAILED")), None)


if __name__ == "__main__":
    failures = {name: is_caught(*change) for name, change in MUTANTS.items()}
    for name, failure in failures.items():
        print(f"Without {name}: {failure or 'NOTHING FAILS'}")
    sys.exit(not all(failures.values()))
