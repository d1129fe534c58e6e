"""Numbers from a text network."""

from __future__ import annotations

import math
import re
from contextlib import suppress

from reach.errors import NetworkError
from reach.networks.messages import quoted

DECIMAL_POINT = "Write numbers with a decimal point, as in 0.5, and no thousands separator."
_COMMA = re.compile(r"[-+]?[\d.]*+,\d++([eE][-+]?\d++)?")


def parse_number(word: str, *, finite: bool = True) -> float:
    """The nearest float64. NaN is always refused, and so is infinity unless `finite` is false."""
    word = word.replace("\N{MINUS SIGN}", "-")
    try:
        # Python alone would also take 1_0, and the digits of other scripts.
        value = float(word if word.isascii() and "_" not in word else "")
    except ValueError:
        if _COMMA.fullmatch(word):
            raise NetworkError(f"{quoted(word)} has a decimal comma", remedy=DECIMAL_POINT) from None
        message = f"{quoted(word)} is not a number" if word else "a number is missing"
        raise NetworkError(message, remedy="Correct it, or export the network again.") from None
    if math.isnan(value) or (finite and math.isinf(value)):
        raise NetworkError(
            f"{quoted(word)} is {'NaN' if math.isnan(value) else 'infinite in float64'}",
            remedy="Training may have diverged: export the network again from a good checkpoint.",
        )
    return value


def parse_cells(cells: list[str], *, finite: bool = True) -> list[float]:
    """As `parse_number`, for a row whose cells may be padded or quoted. A clean row is read at once."""
    if (row := "".join(cells)).isascii() and "_" not in row:
        with suppress(ValueError):
            if math.isfinite(sum(values := list(map(float, cells)))):
                return values
    return [parse_number(cell.strip().strip('"'), finite=finite) for cell in cells]
