"""Reading new data whose columns are not of the kinds that the model was fitted to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

from glmsql.algebra import FALSE, Expr, case, literal, walk
from glmsql.compiler.listings import as_text
from glmsql.engines.dialect import Dialect
from glmsql.errors import DataError, did_you_mean
from glmsql.formula.design import Design
from glmsql.results.prediction.outputs import inputs
from glmsql.schema import Column, Schema, resolved

_NUMBERS = ("number", "integer", "boolean")
_SECONDS = {"date": 86400.0, "timestamp": 1.0}
_WORDS = {
    "number": "numbers",
    "integer": "whole numbers",
    "boolean": "booleans",
    "text": "text",
    "other": "other values",
}


def rereadings(design: Design, roots: Iterable[Expr], schema: Schema, dialect: Dialect) -> dict[Expr, Expr]:
    """For each way in which `roots` read a column, the expression that means the same in this schema."""
    found = {}
    nodes = list(walk(roots))
    for node in nodes:
        if node.op == "column":
            name, kind = resolved(node.data[0], schema), node.data[1]
            if name not in schema:
                raise DataError(f"The data has no column {name!r}, which the model needs. {did_you_mean(name, schema)}")
            column = schema[name].as_written() if kind == "text" else schema[name]
            column.check_use()
            renamed = Column(column.name, kind).read(node.data[2])
            if column.kind != kind:
                found[node] = _reread(renamed, column, _texts(node, nodes, design), dialect)
            elif renamed is not node:
                found[node] = renamed
    return found


def _reread(node: Expr, column: Column, texts: Iterable[str], dialect: Dialect) -> Expr:
    name, kind, form = node.data
    if form == "raw" or (kind in _SECONDS and column.kind == "text" and kind in dialect.is_stray):
        return node  # an engine with loose types keeps its dates as text
    if column.note.endswith('"NULL"'):
        return node  # a frame's column of nothing but None has no type, and can be read as any
    if kind in _NUMBERS and column.kind in _NUMBERS:
        return FALSE if form == "stray" and column.kind not in dialect.is_stray else column.read(form)
    if kind in _SECONDS and column.kind in _SECONDS:
        if form in ("number", "level"):
            return column.read("number") * _SECONDS[column.kind] / _SECONDS[kind]
        return column.read(form)
    if kind == "text" and column.kind in (*_NUMBERS, "date"):
        return _as_level(column, texts) if form == "level" else column.read(form)
    fitted, held = (_WORDS.get(each, f"{each}s") for each in (kind, column.kind))
    why = f" ({column.note})" if column.note else ""
    raise DataError(f"The model was fitted to {fitted} in column {name!r}, but here it holds {held}{why}. Cast it.")


def _as_level(column: Column, texts: Iterable[str]) -> Expr:
    """A file's reader turns `007` into 7 when no row has a word. This finds the level that was spelt so."""
    spellings: dict[float, str] = {}
    for value, level in _values_spelt(column.kind, texts):
        if spellings.setdefault(value, level) != level:
            raise DataError(
                f"Column {column.name!r} was text in the fit, but is not here, so the levels {spellings[value]!r} and "
                f"{level!r} cannot be told apart. Give it as text."
            )
    odd = {value: level for value, level in spellings.items() if column.kind != "integer" or level != str(value)}
    branches = [(column.read("level").equals(literal(value)), literal(level)) for value, level in odd.items()]
    return case(*branches, default=case((column.read("present"), as_text(column.read("raw")))))


def _texts(read: Expr, nodes: Sequence[Expr], design: Design) -> Iterator[str]:
    """The levels of a text column, and the text that the formula compares it with."""
    for factor, levels in zip(design.spec.factors, design.levels, strict=True):
        if any(raw.data[0] == read.data[0] for raw in inputs([factor.key])):
            yield from (level for level in levels if isinstance(level, str))
    for node in nodes:
        if node.op in ("eq", "ne") and read in node.args:
            yield from (arg.data for arg in node.args if arg.op == "literal")


def _values_spelt(kind: str, texts: Iterable[str]) -> Iterator[tuple[float, str]]:
    for text in (text for text in texts if "_" not in text):
        with suppress(ValueError):
            if kind == "boolean":
                yield ("false", "true").index(text.strip().lower()), text
            elif kind == "integer":
                yield int(text), text
            elif kind == "number" and math.isfinite(float(text)):
                yield float(text), text
