"""The arithmetic of the formula language. A value that is not defined becomes NULL, and never an engine's error."""

from __future__ import annotations

import ast
import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from glmsql.algebra import Expr, call, case, clamp, exp, lift, ln, polynomial, power, sqrt
from glmsql.formula.snippet import Snippet
from glmsql.schema import Kind

NOT_ALLOWED = "This is not part of the formula language, and formulas are never run as Python."
# Nearer to zero than this, three terms of a series are closer than a formula that adds 1 and takes it away again.
_TINY = 1e-4


class Function(NamedTuple):
    apply: Callable[..., Expr]
    counts: tuple[int, ...] = (1,)
    """How many arguments it may have."""
    whole: bool = False
    """Whether integers give an integer, as in numpy."""
    keeps_unit: bool = False
    """Whether dates give a date, and so must have one unit."""
    keyword: str = ""
    """The name of an optional second argument."""


def _divide(top: Expr, bottom: Expr) -> Expr:
    return top / call("nullif", bottom, 0)


def _floor(x: Expr) -> Expr:
    return call("floor", x)


def _raise(base: Expr, exponent: Expr) -> Expr:
    if exponent.op != "constant":
        defined = (base > 0) | (base.equals(0) & (exponent >= 0)) | ((base < 0) & exponent.equals(_floor(exponent)))
        return case((defined, call("pow", base, exponent)))
    k = exponent.data
    size = power(base, abs(k)) if k == round(k) else case((base >= 0, power(base, abs(k))))
    return size if k >= 0 else _divide(lift(1), size)


def _truncate(x: Expr) -> Expr:
    return case((x >= 0, _floor(x)), (x < 0, 0 - _floor(-x)))


def _log(x: Expr, base: Expr | None = None) -> Expr:
    return case((x > 0, ln(x))) if base is None else _divide(_log(x), _log(base))


def _exp(x: Expr) -> Expr:
    return case((x < -700, 0), (x < 709.78, exp(x)))


def _log1p(x: Expr) -> Expr:
    return case((call("abs", x) < _TINY, polynomial(x, [1 / 3, -1 / 2, 1, 0])), (x > -1, ln(1 + x)))


def _expm1(x: Expr) -> Expr:
    return case((call("abs", x) < _TINY, polynomial(x, [1 / 6, 1 / 2, 1, 0])), default=_exp(x) - 1)


def _round(x: Expr, digits: Expr | None = None) -> Expr:
    """Halves go to the even neighbour, as in R and numpy. SQL's ROUND differs between engines."""
    if digits is not None:
        unit = _raise(lift(10), digits)
        return _divide(_round(x * unit), unit)
    below = _floor(x)
    return case((x - below < 0.5, below), (x - below > 0.5, below + 1), default=2 * _floor((x + 1) / 2))


def _minimum(a: Expr, b: Expr) -> Expr:
    return case((a <= b, a), (a > b, b))


def _maximum(a: Expr, b: Expr) -> Expr:
    return case((a >= b, a), (a < b, b))


def _within(limit: float, op: str) -> Function:
    return Function(lambda x: case((call("abs", x) <= limit, call(op, x))))


OPERATORS: dict[type[ast.operator], Callable[[Expr, Expr], Expr]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: _divide,
    ast.FloorDiv: lambda a, b: _floor(_divide(a, b)),
    ast.Mod: lambda a, b: a - b * _floor(_divide(a, b)),
    ast.Pow: _raise,
}
COMPARISONS: dict[type[ast.cmpop], str] = {
    ast.Lt: "lt", ast.LtE: "le", ast.Gt: "gt", ast.GtE: "ge", ast.Eq: "eq", ast.NotEq: "ne",
}  # fmt: skip
CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "np.e": math.e, "TRUE": 1, "FALSE": 0}
FUNCTIONS: dict[str, Function] = {
    "I": Function(lambda x: x, whole=True, keeps_unit=True),
    "as.numeric": Function(lambda x: x),
    "trunc": Function(_truncate, whole=True),
    "log": Function(_log, keyword="base"),
    "log2": Function(lambda x: _log(x) / math.log(2)),
    "log10": Function(lambda x: _log(x) / math.log(10)),
    "log1p": Function(_log1p),
    "exp": Function(_exp),
    "exp2": Function(lambda x: case((x < -1000, 0), (x < 1024, call("pow", 2, x)))),
    "expm1": Function(_expm1),
    "sqrt": Function(lambda x: case((x >= 0, sqrt(x)))),
    "square": Function(lambda x: x * x, whole=True),
    "power": Function(_raise, (2,), whole=True),
    "abs": Function(lambda x: call("abs", x), whole=True, keeps_unit=True),
    "sign": Function(lambda x: case((x > 0, 1), (x < 0, -1), (x.equals(0), 0)), whole=True),
    "floor": Function(_floor, whole=True, keeps_unit=True),
    "ceil": Function(lambda x: 0 - _floor(-x), whole=True, keeps_unit=True),
    "round": Function(_round, (1, 2), whole=True, keeps_unit=True, keyword="digits"),
    "minimum": Function(lambda *xs: reduce(_minimum, xs), (2, 3), whole=True, keeps_unit=True),
    "maximum": Function(lambda *xs: reduce(_maximum, xs), (2, 3), whole=True, keeps_unit=True),
    "clip": Function(lambda x, low, high: _minimum(_maximum(x, low), high), (3,), whole=True, keeps_unit=True),
    "sin": _within(1e300, "sin"),
    "cos": _within(1e300, "cos"),
    "tan": _within(1e300, "tan"),
    "arcsin": _within(1, "asin"),
    "arccos": _within(1, "acos"),
    "arctan": Function(lambda x: call("atan", x)),
    "sinh": Function(lambda x: (_exp(x) - _exp(-x)) / 2),
    "cosh": Function(lambda x: (_exp(x) + _exp(-x)) / 2),
    "tanh": Function(lambda x: 1 - 2 / (exp(2 * clamp(x, -20, 20)) + 1)),
}
MOMENTS: dict[str | None, Kind] = {
    "as.Date": "date",
    **dict.fromkeys(("as.POSIXct", "pd.Timestamp", "pd.to_datetime", "np.datetime64"), "timestamp"),
}
_SYNONYMS = {
    "absolute": "abs", "ceiling": "ceil", "pmin": "minimum", "pmax": "maximum", "ifelse": "where",
    "asin": "arcsin", "acos": "arccos", "atan": "arctan", "pd.cut": "cut", "cs": "cr",
    "as.double": "as.numeric", "as.integer": "trunc", "as.factor": "factor", "droplevels": "factor",
    "as.ordered": "ordered", "np.isnan": "is.na", "pd.isna": "is.na", "pd.isnull": "is.na", "np.mean": "mean",
}  # fmt: skip


def canonical(name: str) -> str:
    """One name for a function that R and numpy spell differently."""
    name = name.rpartition("::")[2]
    bare = name.removeprefix("np.").removeprefix("numpy.")
    bare = _SYNONYMS.get(bare, bare)
    return bare if bare in FUNCTIONS or bare == "where" else _SYNONYMS.get(name, name)


def function_of(snippet: Snippet, node: ast.expr) -> str | None:
    """The function that a node calls, under its usual name."""
    name = snippet.name(node.func) if isinstance(node, ast.Call) else None
    return name and canonical(name)
