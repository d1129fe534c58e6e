"""How to start a module of this project in another process."""

import os
import sys
from pathlib import Path

_ROOT = Path(__file__).absolute().parents[1]


def child_python(module: str) -> tuple[list[str], dict[str, str]]:
    """The command and its environment. It finds this process's libraries, but nothing in the working folder
    or beside the script, where a user's `random.py` would be run in place of Python's."""
    script = getattr(sys.modules.get("__main__"), "__file__", None)
    users = {os.path.realpath(os.curdir), *([os.path.dirname(os.path.realpath(script))] if script else [])}
    path = [
        os.path.abspath(folder)
        for folder in sys.path
        if (real := os.path.realpath(folder)) not in users or real == os.path.realpath(_ROOT)
    ]
    return [sys.executable, "-P", "-m", module], {**os.environ, "PYTHONPATH": os.pathsep.join(path)}
