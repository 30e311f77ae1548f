"""A table whose rows come from the client. It is emptied and refilled, so that its grants and views survive."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from glmsql.engines.base import Engine
from glmsql.engines.dialect import Dialect
from glmsql.engines.source import Source, quoted
from glmsql.engines.targets.base import Target
from glmsql.engines.targets.records import NewRows, StoredColumn
from glmsql.errors import DataError, listing
from glmsql.schema import Kind

_ROWS_PER_INSERT = 500


@dataclass(frozen=True)
class Refill:
    """Only a table with exactly these columns is ever emptied."""

    table: tuple[str, ...]
    columns: Mapping[str, Kind]
    exact: bool = False
    """Whether the table's name was in quotes."""

    def target(self, engine: Engine) -> Target:
        """Raises if the name belongs to some other table, or to one that cannot be emptied safely."""
        target = engine.target(self.table, exact=self.exact)
        found, wanted = {column.name for column in target.columns}, self.columns.keys()
        if found and found != wanted:
            extra, lacking = sorted(found - wanted), [name for name in wanted if name not in found]
            difference = f"has the column {listing(map(repr, extra))}" if extra else f"lacks {listing(lacking)}"
            raise DataError(
                f"{self._name(engine.dialect)} already exists, and was not written by a fit like this one: it "
                f"{difference}. It is left as it was. Choose another name, or drop it yourself."
            )
        target.check_refill()
        return target

    def run(self, engine: Engine, rows: Sequence[Mapping[str, Any]]) -> None:
        """Call it while `writing`."""
        target = self.target(engine)
        for column in target.columns:
            self._check_values(target, column, rows)
        target.refill(self.columns, self._values(engine.dialect, rows))

    def emptying(self, engine: Engine) -> list[str]:
        target = self.target(engine)
        return target.emptying() if target.columns else target.declaring(self.table, self.columns)

    def insert_head(self, dialect: Dialect) -> str:
        return f"INSERT INTO {self._name(dialect)} ({', '.join(quoted(name, dialect) for name in self.columns)}) VALUES"

    def _check_values(self, target: Target, column: StoredColumn, rows: Sequence[Mapping[str, Any]]) -> None:
        """Someone may have made the table with narrower types than ours."""
        name, kind, dialect = column.name, self.columns[column.name], target.engine.dialect
        if not target.may_change(kind, given := target.type_for(kind), column.type):
            return
        values = sorted({_literal(row[name], kind, dialect) for row in rows} - {"NULL"})
        selects = [f"SELECT {target.cast(value, given)} AS {quoted(name, dialect)}" for value in values]
        for start in range(0, len(selects), _ROWS_PER_INSERT):
            query = " UNION ALL ".join(selects[start : start + _ROWS_PER_INSERT])
            target.check_values(NewRows(query, self.columns, [name]), f"({query})", {name: given}, {name: column})

    def _values(self, dialect: Dialect, rows: Sequence[Mapping[str, Any]]) -> Iterator[str]:
        for start in range(0, len(rows), _ROWS_PER_INSERT):
            lines = (
                ", ".join(_literal(row[name], kind, dialect) for name, kind in self.columns.items())
                for row in rows[start : start + _ROWS_PER_INSERT]
            )
            yield "VALUES\n" + ",\n".join(f"  ({line})" for line in lines)

    def _name(self, dialect: Dialect) -> str:
        return Source(dialect, table=self.table).sql()


def _literal(value: Any, kind: Kind, dialect: Dialect) -> str:
    if value is None or (kind == "number" and not math.isfinite(value)):
        return "NULL"
    if kind == "number":
        return f"{value:.16e}"  # with an exponent, or DuckDB would round it to a decimal first
    if kind == "integer":
        return str(int(value))
    if kind == "boolean":
        return "TRUE" if value else "FALSE"
    return _text(str(value), dialect)


@lru_cache(maxsize=256)
def _text(value: str, dialect: Dialect) -> str:
    return dialect.text(value)
