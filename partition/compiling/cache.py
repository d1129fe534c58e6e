"""Machine code on disk: one file for each kernel and signature, written whole, and a lock beside it.

Numba's own cache has an index that two processes can corrupt, and it loads far more than the machine code.
"""

from __future__ import annotations

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import llvmlite
import numba
from llvmlite import binding
from numba.core import compiler, serialize
from numba.core.runtime import _nrt_python

_SETTINGS = ("OPT", "BOUNDSCHECK", "LOOP_VECTORIZE", "SLP_VECTORIZE", "USING_SVML", "DEBUGINFO_DEFAULT")
"""Those of Numba's that change the machine code."""
_CHECKSUM = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Where compiled kernels are kept: NUMBA_CACHE_DIR if it is set, or else the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home).absolute() / "cellreach"


def is_writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class KernelCache:
    """What a Numba dispatcher asks of its cache. A file that cannot be read or written is only a miss."""

    def __init__(self, kernel: Any, fingerprint: str) -> None:
        self.cache_path, self._kernel, self._fingerprint = str(cache_folder()), kernel, fingerprint

    def file(self, signature: Any) -> Path:
        key = repr([self._fingerprint, _target(self._kernel.targetctx), *map(str, signature)])
        name = f"{self._kernel.__module__}.{self._kernel.__name__}"
        return Path(self.cache_path, f"{name}-{hashlib.sha256(key.encode()).hexdigest()[:32]}.kernel")

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            data = self.file(signature).read_bytes()
        except OSError:
            return None
        if hashlib.sha256(data[_CHECKSUM:]).digest() != data[:_CHECKSUM]:
            return None
        _name_memory_manager()
        bitcode, parts = pickle.loads(data[_CHECKSUM:])
        result = compiler.CompileResult._rebuild(context, *parts)
        result.library._get_module_for_linking = functools.cache(lambda: binding.parse_bitcode(bitcode))
        return result

    def save_overload(self, signature: Any, result: Any) -> None:
        """Loading needs two names from the bitcode. The rest is for a kernel that calls this one."""
        if result.library.has_dynamic_globals:  # Addresses that hold in this process alone.
            return
        (name, kind, (code, bitcode)), function, *parts, _listing, reload, _of_callees = result._reduce()
        names = function.llvm_cpython_wrapper_name, function.env_name
        outline = binding.parse_assembly("\n".join(f'@"{each}" = global i8 0' for each in names)).as_bitcode()
        data = serialize.dumps((bitcode, ((name, kind, (code, outline)), function, *parts, "", reload, ())))
        file = self.file(signature)
        partial = file.with_suffix(f".{os.urandom(8).hex()}.partial")
        with contextlib.suppress(OSError):
            try:
                file.parent.mkdir(parents=True, exist_ok=True)
                partial.write_bytes(hashlib.sha256(data).digest() + data)
                partial.replace(file)
            finally:
                partial.unlink(missing_ok=True)

    def flush(self) -> None:
        pass


@functools.cache
def _target(context: Any) -> str:
    """The processor, and the tools that compile for it."""
    tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
    return repr([context.codegen().magic_tuple(), tools, [getattr(numba.config, x, None) for x in _SETTINGS]])


@functools.cache
def _name_memory_manager() -> None:
    """Numba imports its whole compiler to load a kernel, but machine code needs only these addresses."""
    for name, address in _nrt_python.c_helpers.items():
        binding.add_symbol(name if name.startswith("_") else f"NRT_{name}", address)


@contextlib.contextmanager
def claim(file: Path) -> Iterator[bool]:
    """False if another process is making this file. A claim ends with its block, or with its process."""
    with contextlib.ExitStack() as held:
        free = True
        try:
            import fcntl

            file.parent.mkdir(parents=True, exist_ok=True)
            lock = held.enter_context(file.with_suffix(".lock").open("ab"))
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            free = False
        except (ImportError, OSError):  # With no locks, each process compiles for itself.
            pass
        yield free
        if os.path.exists(file):  # Whoever locks a new file of this name will find the work done.
            with contextlib.suppress(OSError):
                file.with_suffix(".lock").unlink()
