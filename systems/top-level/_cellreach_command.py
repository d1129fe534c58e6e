"""Starts the installed command, so that no module of the user's can stand in for it or for a dependency.

Until the path is cleaned, this imports only what Python has loaded already.
"""

import os
import sys

TYPE_CHECKING = False
if TYPE_CHECKING:
    from importlib.machinery import ModuleSpec

_FAULT, _INTERRUPTED = 70, 130
_OURS = ("cli", "partition", "reach", "systems")
_FIRST_WORDS = b'"""The cellreach command.'

_HERE = os.path.dirname(os.path.abspath(__file__))
# A wheel puts this file beside the packages. An editable install leaves it in systems/top-level.
_ROOT = os.path.dirname(os.path.dirname(_HERE)) if os.path.basename(_HERE) == "top-level" else _HERE


def main() -> int:
    """Python's own status for a failed import is 1, which would read as `refuted`."""
    try:
        _clean_path()
        sys.meta_path.insert(0, _OurModules)
        with open(os.path.join(_ROOT, "cli.py"), "rb") as stream:
            if not stream.read().startswith(_FIRST_WORDS):
                raise ImportError(f"another package has overwritten {stream.name}")
        import cli
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BaseException as error:
        message = f"cellreach cannot start: {type(error).__name__}: {error}. Install it again."
        sys.stderr.write(f"error: {message}\n")
        return _FAULT
    return cli.main()


class _OurModules:
    """Finds our modules where we were installed, whatever else on the path has their names."""

    @staticmethod
    def find_spec(name: str, path: object = None, target: object = None) -> "ModuleSpec | None":
        if name not in _OURS:
            return None
        from importlib.util import spec_from_file_location

        file = "cli.py" if name == "cli" else os.path.join(name, "__init__.py")
        return spec_from_file_location(name, os.path.join(_ROOT, file))


def _clean_path() -> None:
    """Drop the script's folder and PYTHONPATH, here and in child processes.

    A folder into which packages were installed may hold a dependency, so it only goes to the end.
    """
    library, root = os.path.realpath(os.path.dirname(os.__file__)), os.path.realpath(_ROOT)
    given = os.environ.pop("PYTHONPATH", "")
    listed = given.split(os.pathsep) if given else []
    foreign = {*map(os.path.realpath, listed), os.path.dirname(os.path.realpath(sys.argv[0]))}
    first: list[str] = []
    last: list[str] = []
    for entry in sys.path:
        folder = os.path.realpath(entry)
        if folder not in foreign or folder in (library, os.path.join(library, "lib-dynload")):
            first.append(entry)
        elif folder == root:
            last.insert(0, entry)
        elif _holds_distributions(folder):
            last.append(entry)
    sys.path[:] = first + last
    if last:
        os.environ["PYTHONPATH"] = os.pathsep.join(sys.path)


def _holds_distributions(folder: str) -> bool:
    try:
        return any(name.endswith(".dist-info") for name in os.listdir(folder))
    except OSError:
        return False
