"""Numbers, points and modes as people type them."""

import contextlib
import math
import numbers
import re
import unicodedata
from collections.abc import Mapping, Sequence

from reach.errors import InputError, ProblemError, suggestion
from reach.model.parser import shorten, show
from reach.model.problem import Discrete, Problem, Variable

Values = str | Mapping[str, float | str]
"""Values by name: a mapping, or text such as "h=120,advisory=COC"."""

_DECIMAL_COMMA = re.compile(r"[-+]?\d+,\d+([eE][-+]?\d+)?")
_USE_A_POINT = "Write decimals with a point, as in 0.5."


def parse_number(given: object, where: str) -> float:
    """A finite number from a number, its text, or an expression of constants such as "2500/60" or "pi/2"."""
    value = math.nan
    if isinstance(given, str):
        text = given.strip().replace("\N{MINUS SIGN}", "-")
        try:
            value = float(text)
        except ValueError:
            return _constant(text, where)
    elif isinstance(given, float | numbers.Real):
        with contextlib.suppress(OverflowError):
            value = float(given)
    if not math.isfinite(value):
        raise InputError(f"'{shorten(str(given))}' is not a finite number", where=where, remedy="Give one.")
    return value


def parse_numbers(text: str, where: str) -> list[float]:
    """The numbers in "0.5,-1"."""
    return [parse_number(part, where) for part in _split(text)]


def parse_pairs(text: str, where: str) -> dict[str, str]:
    """The names and values in "p=0.2,v=0.02"."""
    pairs: dict[str, str] = {}
    for part in filter(str.strip, _split(text)):
        name, equals, value = (piece.strip() for piece in part.partition("="))
        if not (name and equals and value):
            comma = pairs and not equals and name[0].isdigit()
            remedy = _USE_A_POINT if comma else "Write each as in x=0.5, with commas between them."
            raise InputError(f"'{shorten(part.strip())}' is not NAME=VALUE", where=where, remedy=remedy)
        if name in pairs:
            raise InputError(f"'{shorten(name)}' is given twice", where=where, remedy="Give it once.")
        pairs[name] = value
    return pairs


def read_values(problem: Problem, given: Values, where: str, discrete_only: bool = False) -> dict[str, float]:
    """Values of some of a problem's state variables, each of them in the domain. Labels stand for numbers."""
    known: Sequence[Variable | Discrete] = (*(() if discrete_only else problem.state), *problem.discrete)
    names, values = [v.name for v in known], {}
    for name, raw in (parse_pairs(given, where) if isinstance(given, str) else given).items():
        variable = known[find_name(name, names, where, "discrete" * discrete_only)]
        values[variable.name] = _value(problem, variable, raw, where)
    return values


def read_state(problem: Problem, given: Values, where: str = "at") -> list[float]:
    """A whole state, as a row. An omitted discrete variable takes its first initial value."""
    values = read_values(problem, given, where)
    if missing := [v.name for v in problem.state if v.name not in values]:
        example = ",".join(f"{v.name}={0.5 * v.initial[0] + 0.5 * v.initial[1]:.4g}" for v in problem.state)
        raise InputError(
            f"there is no value for {', '.join(missing)}",
            where=where,
            remedy=f"Give every continuous variable, as in {example}.",
        )
    return [values[v.name] for v in problem.state] + [
        values.get(v.name, v.initial[0]) for v in problem.discrete
    ]


def find_name(name: object, names: Sequence[str], where: str, kind: str = "") -> int:
    """The place of a variable's name. An accent may be typed as one character or as two."""
    if name in names:
        return names.index(name)
    plain = [unicodedata.normalize("NFKC", known) for known in names]
    if (wanted := unicodedata.normalize("NFKC", str(name))) in plain:
        return plain.index(wanted)
    message = f"there is no {kind or 'state'} variable '{shorten(wanted)}'"
    raise InputError(message, where=where, remedy=suggestion(shorten(wanted), names))


def whole_number(value: object, where: str, least: int = 0, most: float = math.inf) -> int:
    if not isinstance(value, numbers.Integral) or not least <= int(value) <= most:
        wanted = f"of {least} or more" if most == math.inf else f"from {least} to {most:,}"
        raise InputError(f"{where} is {shorten(str(value))}", remedy=f"Give a whole number {wanted}.")
    return int(value)


def value_text(problem: Problem, name: str, value: float, digits: int | None = None) -> str:
    """A value's label, or else the shortest text that reads back to it. `digits` rounds a fraction."""
    if float(value).is_integer():
        return problem.labels.get(name, {}).get(int(value)) or show(value)
    return show(value) if digits is None else f"{value:.{digits}g}"


def _value(problem: Problem, variable: Variable | Discrete, raw: object, where: str) -> float:
    name, whole = variable.name, isinstance(variable, Discrete)
    if whole and isinstance(raw, str) and raw.isidentifier() and name in problem.labels:
        codes = {label: code for code, label in problem.labels[name].items()}
        if raw not in codes:
            message = f"{name} has no value '{shorten(raw)}'"
            raise InputError(message, where=where, remedy=suggestion(shorten(raw).upper(), codes))
        return codes[raw]
    value = parse_number(raw, where)
    if not variable.lower <= value <= variable.upper or (whole and not value.is_integer()):
        kind = "a whole number" if whole else "a number"
        raise InputError(
            f"{name} = {show(value)} is outside the domain",
            where=where,
            remedy=f"Give {kind} from {show(variable.lower)} to {show(variable.upper)}.",
        )
    return value


def _split(text: str) -> list[str]:
    """The parts between commas, other than those inside brackets."""
    parts, depth, start = [], 0, 0
    for found in re.finditer(r"[(),]", text):
        depth += {"(": 1, ")": -1, ",": 0}[found[0]]
        if found[0] == "," and depth <= 0:
            parts.append(text[start : found.start()])
            start = found.end()
    return [*parts, text[start:]]


def _constant(text: str, where: str) -> float:
    from reach.model.reader import build_problem

    if _DECIMAL_COMMA.fullmatch(text):
        raise InputError(f"'{shorten(text)}' has a decimal comma", where=where, remedy=_USE_A_POINT)
    # As a parameter's default, the text is folded to the same float64 as it would be in a problem file.
    holder = {"state": {"_x": [0, 1]}, "next": {"_x": "_x"}, "property": {"avoid": "_x > 1"}}
    try:
        return build_problem({"parameters": {"_value": text}, **holder}).parameters["_value"]
    except ProblemError:
        raise InputError(
            f"'{shorten(text)}' is not a number" if text else "a number is missing",
            where=where,
            remedy="Give a number such as 0.5, or an expression of numbers such as 1/3 or pi/2.",
        ) from None
