"""Postgres, through psycopg or psycopg2."""

from __future__ import annotations

import json
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.util import find_spec
from typing import Any

from glmsql.engines.base import JOINED, OWN, Engine, Result, Transaction, schema_of, unique_name
from glmsql.engines.dialect import Dialect
from glmsql.engines.source import Source
from glmsql.errors import DataError, EngineError
from glmsql.schema import Column, Kind, Schema

_EPOCH = "CAST(EXTRACT(EPOCH FROM :x) AS DOUBLE PRECISION)"
DIALECT = Dialect(
    name="postgres",
    title="Postgres",
    as_number={"date": f"{_EPOCH} / 86400", "timestamp": _EPOCH},
    as_level={"text": 'CAST(:x AS TEXT) COLLATE "C"'},
    is_nan=":x = CAST('NaN' AS DOUBLE PRECISION)",
    exponent_is_double=False,
    refuses_underflow=True,
    fence="volatile",
    max_sums=1500,
    pack="array",
    sample={"rows": "BERNOULLI", "blocks": "SYSTEM"},
)

KINDS: dict[int, Kind] = {
    16: "boolean",
    **dict.fromkeys((20, 21, 23), "integer"),
    **dict.fromkeys((700, 701, 1700), "number"),
    **dict.fromkeys((18, 19, 25, 705, 1042, 1043, 2950), "text"),
    1082: "date",
    **dict.fromkeys((1114, 1184), "timestamp"),
}
_REAL, _TIMESTAMPTZ, _FIRST_USER_TYPE = 700, 1184, 16384
# A SELECT's types are known only once it has run, so the labels of every enum ride along.
_ENUMS = (
    "(SELECT CAST(json_object_agg(enumtypid, labels) AS TEXT) FROM (SELECT enumtypid, "
    "json_agg(enumlabel ORDER BY enumsortorder) AS labels FROM pg_enum GROUP BY enumtypid) AS enums)"
)
_IDLE = 0
_NO_SUCH_TABLE = ("42P01", "3F000", "0A000")  # or schema, or database
# JIT spends longer compiling a wide aggregate than it saves. The other two make values and literals exact.
_SETTINGS = (
    "SET LOCAL jit = off; SET LOCAL extra_float_digits = 3; SET LOCAL standard_conforming_strings = on; "
    # A server that can tell stops a statement whose client has been killed.
    "SELECT set_config(name, '1s', TRUE) FROM pg_settings "
    "WHERE name = 'client_connection_check_interval' AND setting = '0' AND version() LIKE '%linux%'"
)
_SNAPSHOT = "TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"
_LATEST = "TRANSACTION ISOLATION LEVEL READ COMMITTED"


class Postgres(Engine):
    dialect = DIALECT
    writes = "postgres"
    _binary = False

    @classmethod
    def opened(cls, url: Any, stack: ExitStack, write: bool) -> Any:
        if "+" in url.drivername:
            return url
        only_old = find_spec("psycopg2") and not find_spec("psycopg")
        return url.set(drivername="postgresql+psycopg2" if only_old else "postgresql+psycopg")

    def describe(self, source: Source) -> tuple[Source, Schema]:
        """A table is found by its exact name, or else by the lower case that Postgres gives unquoted names."""
        folded = replace(source, table=tuple(part.lower() for part in source.table))
        if folded != source:
            try:
                with self.bracket("SAVEPOINT exact_name", "ROLLBACK TO SAVEPOINT exact_name"):
                    return self._describe(source)
            except EngineError as error:
                cause = error.__cause__
                if (getattr(cause, "sqlstate", None) or getattr(cause, "pgcode", None)) not in _NO_SUCH_TABLE:
                    raise
        return self._describe(folded)

    def _describe(self, source: Source) -> tuple[Source, Schema]:
        name = DIALECT.text(source.sql())
        stored = f"EXISTS (SELECT FROM pg_class WHERE oid = to_regclass({name}) AND relkind IN ('r', 'm', 'p'))"
        found = self.run(
            f"SELECT {stored if source.query is None else 'FALSE'}, {_ENUMS}, current_setting('TimeZone'), empty.* "
            f"FROM (SELECT) AS one LEFT JOIN (SELECT * FROM {source.sql()} LIMIT 0) AS empty ON TRUE",
            "columns",
        )
        enums = json.loads(found.values(1)[0] or "{}")
        zone = found.values(2)[0]
        columns = [_column(field[0], field[1], enums.get(str(field[1])), zone) for field in found.description[3:]]
        return replace(source, stored=found.values(0)[0]), schema_of(columns)

    @contextmanager
    def reading(self) -> Iterator[None]:
        with self.explaining():
            idle, autocommit = self.connection.info.transaction_status == _IDLE, self.connection.autocommit
        if not idle:
            begin = "SAVEPOINT glmsql; SET LOCAL transaction_read_only = on"
            end = "ROLLBACK TO SAVEPOINT glmsql; RELEASE SAVEPOINT glmsql"
        else:
            begin, end = f"{'BEGIN' if autocommit else 'SET'} {_SNAPSHOT}", "ROLLBACK"
        with self.bracket(begin, end):
            self.control(_SETTINGS)
            yield

    def run(self, sql: str, purpose: str) -> Result:
        # A sample's doubles come three times sooner in binary. Other answers may hold types that only text can carry.
        self._binary = purpose == "pilot"
        try:
            return super().run(sql, purpose)
        finally:
            self._binary = False

    def cancel(self) -> None:
        self.connection.cancel()

    def batches(self, sql: str) -> Iterator[Sequence[Sequence[Any]]]:
        name = unique_name()  # with no cursor, the drivers would fetch the whole answer at once
        self.run(f"DECLARE {name} NO SCROLL CURSOR FOR\n{sql}", "predict")
        while found := self.run(f"FETCH {self.batch} FROM {name}", "predict"):
            self.queries.pop()
            yield list(zip(*found.columns, strict=True))

    def transaction(self, begun: bool) -> Transaction:
        autocommit = self.connection.autocommit
        if self.connection.info.transaction_status != _IDLE or (begun and not autocommit):
            return JOINED
        # Each statement must see what was committed before the table was locked, whatever the session's default.
        return replace(OWN, begin=[f"{'BEGIN' if autocommit else 'SET'} {_LATEST}", _SETTINGS])

    def _execute(self, sql: str) -> Result:
        if sql in ("COMMIT", "ROLLBACK") and not self.connection.autocommit:
            getattr(self.connection, sql.lower())()  # psycopg2 must hear of it, or would not begin the next transaction
            return Result([], ())
        # Plain tuples, whatever kind of row the user's connection makes.
        if type(self.connection).__module__.startswith("psycopg2") or hasattr(self.connection, "get_dsn_parameters"):
            from psycopg2.extensions import cursor as plain

            cursor = self.connection.cursor(cursor_factory=plain)
        else:
            from psycopg import ClientCursor
            from psycopg.rows import tuple_row

            binary = self._binary and not issubclass(self.connection.cursor_factory, ClientCursor)
            cursor = self.connection.cursor(row_factory=tuple_row, binary=binary)
        with cursor:
            try:
                cursor.execute(sql)
            except Exception as error:
                if not str(error).startswith("value out of range"):
                    raise
                raise DataError(
                    f"Postgres said: {str(error).splitlines()[0]}. It refuses a product that is too large or too small "
                    "for a double. Rescale or round any value beyond 1e100, or nearer to zero than 1e-100."
                ) from error
            return Result.from_cursor(cursor)


ENGINE = Postgres


def _column(name: str, oid: int, labels: list[str] | None, zone: str) -> Column:
    # Enums and citext have no fixed number, and any type can be cast to text.
    kind = KINDS.get(oid, "text" if oid >= _FIRST_USER_TYPE else "other")
    return Column(
        name, kind, tuple(labels) if labels else None, zone=zone if oid == _TIMESTAMPTZ else "", single=oid == _REAL
    )
