"""Sets this thread's floating-point mode for real, as a library built with fast-math does."""

import contextlib
import ctypes
import platform
import sys

AVAILABLE = sys.platform == "linux" and platform.machine() == "x86_64"
MODES = {"flush": 0x8000, "denormals": 0x40, "both": 0x8040, "down": 0x2000, "up": 0x4000, "to zero": 0x6000}
"""Bits of the register MXCSR, which is the last word of a fenv_t."""
_EVERY = 0xE040


def _environment():
    words = (ctypes.c_uint32 * 8)()
    ctypes.CDLL(None).fegetenv(words)
    return words


def mode():
    return next((name for name, bits in MODES.items() if bits == _environment()[7] & _EVERY), None)


def set_mode(name):
    words = _environment()
    words[7] = words[7] & ~_EVERY | MODES.get(name, 0)
    ctypes.CDLL(None).fesetenv(words)


@contextlib.contextmanager
def in_mode(name):
    """The block must leave the mode as it found it."""
    set_mode(name)
    try:
        yield
        assert mode() == name
    finally:
        set_mode(None)
