"""How results behave in a notebook and at a prompt.

Jupyter looks for a method on the value. Those here only call the public functions, which load on first use,
so no layer imports the views.
"""

import sys
import warnings
from typing import TYPE_CHECKING

import reach

if TYPE_CHECKING:
    from pandas import DataFrame


class Displayed:
    __slots__ = ()

    def _repr_html_(self) -> str:
        return reach.to_html(self)


class Tabular:
    __slots__ = ()

    def to_pandas(self) -> "DataFrame":
        """Its rows as a DataFrame. That takes the optional extra 'pandas'."""
        return reach.to_pandas(self)


class AlwaysTrue:
    """A result that reads as a yes or a no, but that programs may rely on to be true whatever it says."""

    __slots__ = ()
    _test = ""
    """What to write in its place."""

    def __bool__(self) -> bool:
        caller = sys._getframe(1).f_globals.get("__name__", "")
        if not caller.startswith("reach."):  # Our own code only ever asks whether there is one.
            message = f"a {type(self).__name__} is always true, whatever its result. Write `if {self._test}:`"
            warnings.warn(f"{message}, or test for None with `is`.", stacklevel=2)
        return True


def one_line(kind: str, text: str, width: int = 120) -> str:
    """A repr. The text may hold the user's own."""
    text = "".join(c if c.isprintable() else " " for c in text)
    return f"<{kind} {text if len(text) <= width else text[: width - 3] + '...'}>"
