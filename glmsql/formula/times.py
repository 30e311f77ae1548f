"""Dates are days and timestamps seconds. Where the two meet in an expression, the days become seconds."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

from glmsql.algebra import Expr, lift
from glmsql.errors import FormulaError
from glmsql.formula.arguments import Arguments
from glmsql.formula.functions import MOMENTS, function_of
from glmsql.formula.literals import SECONDS, Type
from glmsql.formula.snippet import Snippet
from glmsql.schema import Column, Kind

if TYPE_CHECKING:
    from glmsql.formula.expressions import Translator

NOT_A_DATE = "Text is compared with a text column, or as '2024-01-31' with a date."
NOT_A_NUMBER = "A number should come here. Put a column's name in backticks, not quotes."
_UNITS = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 7 * 86400}


class Clock(NamedTuple):
    """What an expression's numbers count."""

    kind: Kind
    zone: str = ""
    elapsed: bool = False
    """Whether it is a length of time, and not a moment."""


def clock_of(column: Column) -> Clock | None:
    if column.kind == "duration" or column.elapsed:
        return Clock("timestamp", elapsed=True)
    return Clock(column.kind, column.zone) if column.kind in SECONDS else None


def alike(
    reader: Translator, snippet: Snippet, nodes: Sequence[ast.expr], refusal: str = NOT_A_NUMBER
) -> tuple[list[Expr], Clock | None]:
    """Operands in one unit, and that unit. A date written as text is in the zone of the moments beside it."""
    written = {node: found for node in nodes if (found := _written(reader, snippet, node))}
    values = {node: reader.number(snippet, node) for node in nodes if node not in written}
    clocks = [reader.clocks[node] for node in values if node in reader.clocks]
    clocks += [clock for _, clock in written.values() if clock]
    kind: Kind = "timestamp" if any(clock.kind == "timestamp" for clock in clocks) else "date"
    moments = [clock for clock in clocks if not clock.elapsed]
    zone = next((clock.zone for clock in moments if clock.zone), "")
    for node in values:
        if node in reader.clocks and reader.grammar > 1:
            values[node] *= SECONDS[reader.clocks[node].kind] // SECONDS[kind]
    for node, (text, own) in written.items():
        if not moments:
            raise snippet.error(node, refusal)
        values[node] = lift(moment(snippet, node, text, Type(kind, (own and own.zone) or zone)))
        reader.clocks[node] = Clock(kind, zone)
    return [values[node] for node in nodes], Clock(kind, zone, elapsed=not moments) if clocks else None


def moment(snippet: Snippet, node: ast.expr, text: str, type_: Type) -> float:
    try:
        level = type_.level(text)
    except FormulaError as error:
        raise snippet.error(node, str(error)) from None
    if level is None:
        raise snippet.error(node, NOT_A_DATE)
    return float(level)


def is_written(snippet: Snippet, node: ast.expr) -> bool:
    """Whether it is text, alone or as in as.Date('2024-01-31')."""
    if isinstance(node, ast.Call) and node.args and function_of(snippet, node) in MOMENTS:
        node = node.args[0]
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _written(reader: Translator, snippet: Snippet, node: ast.expr) -> tuple[str, Clock | None] | None:
    """The text of a moment that is written in the formula, and the clock that any function round it names."""
    match node:
        case ast.Constant(value=str(text)):
            return text, None
        case ast.Call(args=[ast.Constant(value=str(text)), *_]) if kind := MOMENTS.get(function_of(snippet, node)):
            call = Arguments(snippet, node, ("x", "tz") if kind == "timestamp" else ("x",), reader.number)
            return text, Clock(kind, call.get("tz", "", lambda value: isinstance(value, str), "a time zone's name"))
    return None


def converted(reader: Translator, snippet: Snippet, node: ast.Call) -> tuple[Expr, Clock | None]:
    """One of `MOMENTS`, of text or of a column."""
    if is_written(snippet, node):
        (value,), clock = alike(reader, snippet, [node])
        return value, clock
    call, kind = Arguments(snippet, node, ("x",), reader.number), MOMENTS[function_of(snippet, node)]
    value, clock = call.column(), reader.clocks.get(call.required("x"))
    if clock is None or clock.elapsed or (kind, clock.kind) == ("date", "timestamp"):
        raise call.error(f"{call.function}() takes a date. For anything else, cast it in a SELECT or with sql().", "x")
    return value * (SECONDS[clock.kind] // SECONDS[kind]), Clock(kind, clock.zone)


def difftime(reader: Translator, snippet: Snippet, node: ast.Call) -> Expr:
    """R would choose the unit from the data, so here it must be given."""
    call = Arguments(snippet, node, ("time1", "time2", "units"), reader.number)
    (later, earlier), clock = alike(reader, snippet, [call.required("time1"), call.required("time2")])
    if clock is None:
        raise call.error("difftime() takes two dates or timestamps.")
    call.required("units")
    return (later - earlier) * SECONDS[clock.kind] / _UNITS[call.choice("units", "secs", _UNITS)]
