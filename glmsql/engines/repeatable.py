"""A fit reads its rows several times, so a SELECT must give the same ones each time. This finds one that does not."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import sqlglot
from sqlglot import exp

from glmsql.engines.base import Engine
from glmsql.engines.source import Source, mentions, quoted
from glmsql.errors import DataError
from glmsql.schema import Column, Computed, Schema

_RANDOM = re.compile(
    r"\b(rand\w*|\w*_random\w*|uniform|\w*uuid(v\d|_short|_string|_generate_v\d)?|nextval)\s*\((?P<seed>\s*\d+\s*\))?",
    re.I,
)
_SAMPLE = re.compile(r"\b(TABLESAMPLE|USING\s+SAMPLE)\b", re.I)
_SEEDED = re.compile(r"\b(REPEATABLE|SEED)\s*\(|\(\s*(system|bernoulli|reservoir)\s*,", re.I)
_LIMIT = re.compile(r"\b(LIMIT|OFFSET|FETCH)\b", re.I)
_CLOCK = re.compile(r"\b(now|today|sysdate|\w+_timestamp)\s*\(|\bcurrent_(timestamp|time|date)\b", re.I)
_IGNORED = re.compile(r"""'(?:[^']|'')*'|"(?:[^"]|"")*"|`[^`]*`|--[^\n]*|/\*.*?\*/""", re.S)
_STORE = "Store its rows in a table, and fit that"
# Two draws from a few rows can agree by chance. Reading stops at the first difference, so only a false alarm pays.
_READS_IF_RANDOM, _READS_IF_UNORDERED = 8, 3
_ROUNDING = 1e-9  # a parallel aggregate's last digits differ from run to run


@dataclass(frozen=True)
class _Cause:
    what: str
    advice: str
    reads: int = 0
    """How often to read the rows, to see whether they differ. With 0, it only explains a difference found later."""

    def error(self) -> DataError:
        return DataError(
            f"The SELECT is not repeatable: it gives other rows each time that it is read, and it has {self.what}. "
            f"A fit reads its rows several times. {self.advice}."
        )


def check_repeatable(engine: Engine, source: Source, schema: Schema, used: Iterable[Column]) -> None:
    """It sends nothing unless the SQL has something that may vary. Only the columns that are used matter."""
    cause = _cause(source)
    if cause is None or not cause.reads:
        return
    columns: dict[str, Column] = {}
    for column in used:
        read = (each for each in schema.values() if isinstance(column, Computed) and mentions(column.text, each.name))
        columns |= {
            each.name: each for each in (read if isinstance(column, Computed) else [column]) if each.name in schema
        }
    numbers = [name for name, column in columns.items() if column.kind == "number"]
    others = [name for name, column in columns.items() if column.kind not in ("number", "other")]
    sql, first = _summary_sql(source, numbers, others), None
    for _ in range(cause.reads):
        found = engine.run(sql, "repeat")
        sums = np.array([found.numbers(place)[0] for place in range(2 * len(numbers))]).reshape(-1, 2)
        exact = [found.values(place) for place in range(2 * len(numbers), len(found.columns))]
        first = first or (sums, exact)
        with np.errstate(invalid="ignore"):
            if exact != first[1] or (abs(sums - first[0]) > _ROUNDING * sums[:, 1:]).any():
                raise cause.error()


@contextmanager
def blaming(source: Source) -> Iterator[None]:
    """When rows are found to have changed, say what in the SQL may be why."""
    try:
        yield
    except DataError as error:
        if not re.match("The data (has )?changed", str(error)):
            raise
        if (cause := _cause(source)) and cause.reads:
            raise cause.error() from None
        if cause or source.query is not None or source.views:
            what = cause.what if cause else "a function or a view that draws rows at random"
            error.args = (f"{error}\nOr the SELECT is not repeatable, as it may not be with {what}.",)
        raise


def _cause(source: Source) -> _Cause | None:
    parts = list(filter(None, (source.query, *source.views, source.where)))
    text = _IGNORED.sub(" ", "\n".join(parts))
    calls = list(_RANDOM.finditer(text))
    if call := next((each for each in calls if not each["seed"] or each[1].lower() != "rand"), None):
        return _Cause(f"{call[1]}()", f"{_STORE}, or choose rows by a hash of their key", _READS_IF_RANDOM)
    if (sample := _SAMPLE.search(text)) and not _SEEDED.search(text):
        return _Cause(f"{sample[1].upper()} with no seed", f"{_STORE}, or give it a seed", _READS_IF_RANDOM)
    if _LIMIT.search(text):
        if any(_has_unordered_limit(part, source) for part in parts):
            reads = _READS_IF_UNORDERED if source.dialect.name != "sqlite" else 0  # it has one thread, and one order
            return _Cause("a LIMIT with no ORDER BY", f"{_STORE}, or ORDER BY a unique key", reads)
        return _Cause("a LIMIT whose ORDER BY leaves ties", "")
    if varying := next(iter(calls), None) or sample or _CLOCK.search(text):
        return _Cause(varying[0].partition("(")[0].strip(), "")
    return None


def _has_unordered_limit(sql: str, source: Source) -> bool:
    try:
        tree = sqlglot.parse_one(sql, read=source.dialect.sqlglot, error_level=sqlglot.ErrorLevel.IGNORE)
    except (sqlglot.errors.SqlglotError, RecursionError):
        return not re.search(r"\bORDER\s+BY\b", sql, re.I)
    cuts = (each for each in tree.find_all(exp.Limit, exp.Fetch, exp.Offset) if _drops_rows(each))
    return any(each.parent is not None and not each.parent.args.get("order") for each in cuts)


def _drops_rows(cut: exp.Expr) -> bool:
    """Not so of the LIMIT or OFFSET that only stops a planner from flattening a subquery."""
    count = cut.expression
    return count is None or not count.is_int or 0 < int(count.to_py()) < 2**62


def _summary_sql(source: Source, numbers: list[str], others: list[str]) -> str:
    """Each number's sum and sum of sizes, the count, and a checksum of the other columns."""
    dialect = source.dialect
    doubles = [dialect.sql(exp.cast(exp.column(name, quoted=True), "DOUBLE")) for name in numbers]
    sums = [*(f"SUM({each}), SUM(ABS({each}))" for each in doubles), "COUNT(*)"]
    names = [quoted(name, dialect) for name in others]
    if names and dialect.checksum:
        sums.append(dialect.checksum(names))
    where = f" WHERE {source.where}" if source.where else ""
    return f"SELECT {', '.join(sums)} FROM {source.sql()}{where}"
