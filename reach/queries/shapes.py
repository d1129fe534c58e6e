"""Shapes given as well-known text (WKT), and the cells of one tree that they meet."""

import itertools
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from partition import OverlapIndex
from partition.arrays import Ids
from reach.errors import InputError
from reach.model.parser import shorten
from reach.queries.values import find_name, whole_number

_MAX_NESTING = 16  # The reader of WKT calls itself for each bracket.
_EXAMPLE = 'Give WKT whose last point repeats the first, as in "POLYGON ((0 0, 1 0, 1 1, 0 0))".'


def read_shape(shape: Any) -> Any:
    """A valid shapely geometry that is not empty, from WKT or from a geometry."""
    import shapely

    if isinstance(shape, str):
        brackets = (1 if bracket == "(" else -1 for bracket in re.findall(r"[()]", shape))
        if (
            max(itertools.accumulate(brackets), default=0) > _MAX_NESTING
            or not shape.isascii()
            or "\0" in shape
        ):
            raise InputError("this is not WKT that can be read", where="polygon", remedy=_EXAMPLE)
        try:
            with warnings.catch_warnings(action="ignore"):  # About NaN, which is refused below.
                shape = shapely.from_wkt(shape.strip())
        except (shapely.errors.ShapelyError, NotImplementedError) as error:
            reason = shorten(str(error).split("Exception: ")[-1].strip(), 100)
            raise InputError(f"it cannot be read: {reason}", where="polygon", remedy=_EXAMPLE) from None
    if not isinstance(shape, shapely.Geometry) or shape.is_empty:
        raise InputError("there is no shape with a point in it", where="polygon", remedy=_EXAMPLE)
    with warnings.catch_warnings(action="ignore"):
        if not shape.is_valid:
            raise InputError(
                f"the shape is not valid: {shapely.is_valid_reason(shape)}",
                where="polygon",
                remedy="Give finite coordinates, and an outline that does not cross itself.",
            )
    return shape


def read_plane(names: Sequence[str], axes: Sequence[str | int] | str | None) -> tuple[int, int]:
    """The places of two axes among the names; by default the first two."""
    if axes is None:
        return 0, 1
    found = [
        find_name(axis.strip(), names, "axes", "continuous")
        if isinstance(axis, str)
        else whole_number(axis, "an axis", most=len(names) - 1)
        for axis in (axes.split(",") if isinstance(axes, str) else axes)
    ]
    if len(found) != 2 or found[0] == found[1]:
        remedy = f"Name two of: {', '.join(names)}." if len(names) > 1 else "Leave them out."
        raise InputError("a polygon needs two different axes", where="axes", remedy=remedy)
    return found[0], found[1]


def cells_meeting(index: OverlapIndex, shape: Any, axes: tuple[int, int]) -> Ids:
    """With one continuous variable, only the shape's first coordinate counts."""
    import shapely

    if index.partition.dims > 1:
        return index.overlap(shape, axes)
    parts = shapely.get_parts(shape)
    while (shapely.get_type_id(parts) >= shapely.GeometryType.MULTIPOINT).any():
        parts = shapely.get_parts(parts)
    spans = shapely.bounds(parts[~shapely.is_empty(parts)])
    return np.unique(np.concatenate([index.box([low], [high]) for low, _, high, _ in spans]))
