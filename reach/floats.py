"""What docs/soundness.md assumes of the machine's arithmetic, tested where it is used.

Each thread has a floating-point mode, which it takes from the thread that started it. Merely loading a
library that was built with fast-math can change it, and then bounds are wrong and numbers misread.
"""

import contextlib
import functools
import struct
import sys
import threading
from collections.abc import Callable, Iterator
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from typing import Any, TypeVar, cast

from reach.errors import InputError

Callback = TypeVar("Callback", bound=Callable[..., Any] | None)

# From bytes, as a literal would be misread in the very modes that these are to find.
_SUBNORMAL, _LEAST_NORMAL, _UNIT = struct.unpack("<3d", struct.pack("<3Q", 1, 1 << 52, (1023 - 53) << 52))
_THREAD = threading.local()

# Correctly rounded values where libraries go wrong: near a zero or a pole, far out, and near the ends of the
# floats. Those that are 0 or 1 must be exact. They are text for the same reason.
SAMPLES = """
sin(0)=0  sin(1e-9)=1e-9  sin(2.5)=0.5984721441039565  sin(3.141592653589793)=1.2246467991473532e-16
sin(1e22)=-0.8522008497671888  cos(0)=1  cos(0.7)=0.7648421872844885
cos(1.5707963267948966)=6.123233995736766e-17  cos(-4e9)=-0.6733904463238786  cos(1e22)=0.523214785395139
tan(0)=0  tan(1e-9)=1e-9  tan(0.9)=1.2601582175503392  tan(1.5707963267948966)=1.633123935319537e16
tan(1e22)=-1.6287782256068988  exp(0)=1  exp(1e-9)=1.000000001  exp(0.3)=1.3498588075760032
exp(-300.7)=2.556520571425501e-131  exp(709.5)=1.3549863193146328e308  log(1)=0
log(1.000000001)=1.000000082240371e-9  log(0.7)=-0.35667494393873245  log(1e-310)=-713.8013788281542
log(1e300)=690.7755278982137  tanh(0)=0  tanh(1e-9)=1e-9  tanh(0.3)=0.2913126124515909
tanh(-0.9)=-0.7162978701990245  tanh(11)=0.9999999994421064  pow(0,0.3)=0  pow(1,0.3)=1  pow(0.3,0)=1
pow(0.7,-2.5)=2.43924205986611  pow(-1.1,301)=-2878712095807.31  pow(1.000000001,6e11)=3.7732064822768037e260
atan(0)=0  atan(1e-9)=1e-9  atan(0.6)=0.5404195002705842  atan(-3e7)=-1.5707962934615634  asin(0)=0
asin(1e-9)=1e-9  asin(0.6)=0.6435011087932844  asin(-0.9999999)=-1.5703491131957876  acos(1)=0
acos(0.9999999)=0.00044721359910904126  acos(-0.4)=1.9823131728623846  sinh(0)=0  sinh(1e-9)=1e-9
sinh(0.4)=0.4107523258028155  sinh(-710.2)=-1.3643036845527107e308  cosh(0)=1  cosh(0.4)=1.0810723718384547
cosh(-710.2)=1.3643036845527107e308  atan2(0,0)=0  atan2(0,2)=0  atan2(0,-2)=3.141592653589793
atan2(1e-9,3)=3.3333333333333337e-10  atan2(-0.7,-0.2)=-1.849095985800008
atan2(1e-310,2e-310)=0.4636476090008061
"""
ERFC_SAMPLES = """
erfc(0)=1  erfc(1e-9)=0.9999999988716208  erfc(0.6)=0.3961439091520741  erfc(-1.1)=1.8802050695740817
erfc(2.5)=0.0004069520174449589
"""


@contextlib.contextmanager
def strict_floats() -> Iterator[None]:
    """A block or a function that rounds to nearest and keeps subnormals. The thread gets its own mode back.

    If the mode changes on the way, nothing says which results it has spoilt, so the work is refused.
    """
    if nested := getattr(_THREAD, "strict", False):
        _require_unchanged()
    own = _reset_mode()
    try:
        _THREAD.strict = True
        yield
        _require_unchanged()
    finally:
        _THREAD.strict = nested
        if own is not None:
            _c_library().fesetenv(own)


def shielded(callback: Callback) -> Callback:
    """The caller's function, for use under `strict_floats`. A change of mode ends when it returns."""
    if callback is None:
        return callback

    def call(*arguments: Any) -> Any:
        _require_unchanged()
        strict, _THREAD.strict = getattr(_THREAD, "strict", False), False
        try:
            return callback(*arguments)
        finally:
            _THREAD.strict = strict
            _reset_mode()

    return cast(Callback, call)


@strict_floats()
def require_accurate(library: str, evaluate: Callable[..., float], samples: str = SAMPLES) -> None:
    """Refuse a library that errs by over 2^-49. `evaluate` takes a function's name and its arguments."""
    for sample in samples.split():
        name, *numbers = sample.replace(")=", ",").replace("(", ",").split(",")
        *arguments, true = map(float, numbers)
        allowed = 0 if true in (0, 1) else 15 * _UNIT * abs(true)  # The table has a rounding of its own.
        if not abs((value := evaluate(name, *arguments)) - true) <= allowed:
            raise InputError(
                f"{library} is too inaccurate for a proof: {sample}, but it gives {value}",
                remedy="Run without any fast maths library that is preloaded or built in.",
            )


class StrictImports(SourceFileLoader):
    """Finds our modules, but only while the mode is wrong, and loads them under `strict_floats`.

    Python would read 5e-324 as 0, and that would stay in the bytecode and in cached kernels.
    """

    exec_module = strict_floats()(SourceFileLoader.exec_module)

    @classmethod
    def find_spec(cls, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        ours = name.partition(".")[0] in ("reach", "partition")
        spec = PathFinder.find_spec(name, path) if ours and _fault() else None
        if spec and type(spec.loader) is SourceFileLoader:
            spec.loader = cls(name, spec.loader.path)
        return spec


def _fault() -> str:
    """What is wrong with this thread's mode, if anything."""
    if _SUBNORMAL / _UNIT == 0:
        return "denormals-are-zero (flush-to-zero of operands)"
    if _LEAST_NORMAL / 3 == 0:
        return "flush-to-zero"
    if 1 + _UNIT / 2 != 1 or 1 + _UNIT * 1.5 == 1:
        return "a rounding mode other than to nearest"
    return ""


def _require_unchanged() -> None:
    if fault := _fault():
        raise InputError(
            f"{fault} was switched on during the work, so its results cannot be trusted",
            remedy="A library that was built with fast-math does so when it is loaded. Import it first.",
        )


def _reset_mode() -> Any:
    """Put the thread in the standard mode. Returns the environment that it had, if that was another."""
    if not (fault := _fault()):
        return None
    import ctypes

    own = ctypes.create_string_buffer(256)  # Larger than any fenv_t.
    if (library := _c_library()) and library.fegetenv(own) == 0:
        library.fesetenv(ctypes.c_void_p(-1))  # FE_DFL_ENV
        if not _fault():
            return own
        library.fesetenv(own)
    raise InputError(
        f"{fault} is on in this thread, and cannot be switched off here",
        remedy="Use a process that sets no such mode, and loads no library that was built with fast-math.",
    )


@functools.cache
def _c_library() -> Any:
    """The C library, where it is known how to ask it for the default environment: glibc and musl."""
    import ctypes

    library = ctypes.CDLL(None) if sys.platform == "linux" else None
    return library if hasattr(library, "fesetenv") else None
