"""A SQLite file that glmsql opened to read. It has the native aggregate, and sums ranges of rows side by side."""

from __future__ import annotations

import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from itertools import pairwise

from glmsql.engines.base import Result
from glmsql.engines.source import Source
from glmsql.engines.sqlite import SQLite
from glmsql.errors import EngineError
from glmsql.native import sqlite_connection

# Each connection parses the schema and has a page cache of its own, and a disk soon limits more.
MOST_CONNECTIONS = 8
# A pass over this many rows takes some milliseconds, which is about what a thread and a second statement cost.
LEAST_ROWS = 20_000
# Beyond any row id, and a double.
_BEYOND = 1e19


class SQLiteFile(SQLite):
    def __init__(self, uri: str, stack: ExitStack) -> None:
        connection, self.no_native = sqlite_connection(uri)
        super().__init__(stack.enter_context(closing(connection)))
        self._uri = uri
        self._others: list[SQLiteFile] = []
        """Further connections, each in a transaction that sees the same rows as this one's."""
        self._ranges: dict[tuple[str, ...], list[tuple[float, float]]] = {}

    @contextmanager
    def reading(self) -> Iterator[None]:
        """A connection's `data_version` changes when any other commits.

        So if it is the same from before this one's snapshot until its own has begun, the two see the same rows.
        """
        count = 1 if self.no_native or self.native is False else min(_processors(), MOST_CONNECTIONS)
        with ExitStack() as stack:
            before = {}
            with suppress(EngineError, sqlite3.Error):
                for other in [SQLiteFile(self._uri, stack) for _ in range(count - 1)]:
                    other.control("PRAGMA busy_timeout = 0")  # it is not worth waiting for a writer
                    before[other] = other._version()
            stack.enter_context(super().reading())
            self._version()
            for other, version in before.items():
                with suppress(EngineError):
                    stack.enter_context(SQLite.reading(other))
                    if other._version() == version:
                        self._others.append(other)
            try:
                yield
            finally:
                self._others, self._ranges = [], {}

    def _version(self) -> int:
        """Inside a transaction, this also begins its snapshot."""
        with self.explaining():
            return int(
                self._execute(
                    "SELECT data_version FROM pragma_data_version, (SELECT COUNT(*) FROM sqlite_master)"
                ).values(0)[0]
            )

    def row_ranges(self, source: Source) -> list[tuple[float, float]]:
        if not (self._others and source.stored and source.query is None):
            return []
        if source.table not in self._ranges:
            self._ranges[source.table] = self._split(source)
        return self._ranges[source.table]

    def _split(self, source: Source) -> list[tuple[float, float]]:
        """Evenly, from the first row id to the last. SQLite compares an integer with a double exactly."""
        ends = (f"(SELECT {end}(_rowid_) FROM {source.sql()})" for end in ("MIN", "MAX"))
        with self.explaining():
            if "_rowid_" in (
                field[0].lower() for field in self._execute(f"SELECT * FROM {source.sql()} LIMIT 0").description
            ):
                return []
            (low,), (high,) = self._execute(f"SELECT {', '.join(ends)}").columns
        count = 0 if low is None else min(len(self._others) + 1, (high - low + 1) // LEAST_ROWS)
        cuts = [float(low + (high - low + 1) * part // count) for part in range(1, count)]
        return list(pairwise([-_BEYOND, *cuts, _BEYOND])) if cuts else []

    def run_in_parts(self, sql: str, parts: Sequence[str], purpose: str) -> Result:
        def work(deadline: float) -> Result:
            results = self._side_by_side(list(zip([self, *self._others], parts, strict=False)), deadline)
            rows = [row for result in results for row in zip(*result.columns, strict=True)]
            return Result.from_rows(rows, results[0].description)

        return self._recorded(sql, purpose, work, len(parts))


def _processors() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
