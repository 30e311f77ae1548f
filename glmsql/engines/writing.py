"""Changing a database, all or nothing: the transaction that every write runs in, and storing a SELECT's rows."""

from __future__ import annotations

import sqlite3
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from glmsql.engines.base import Engine
from glmsql.engines.drivers import connect
from glmsql.engines.failures import note
from glmsql.engines.targets.base import Target
from glmsql.engines.targets.records import NewRows
from glmsql.errors import DataError, EngineError, GlmsqlError

IF_EXISTS = ("fail", "replace", "append")
_BUSY_SECONDS = 60  # long enough for another job's write, and short enough to report a lock that was forgotten


@contextmanager
def writing(con: Any, timeout: float | None = None) -> Iterator[Engine]:
    """Commits if the block ends well. Inside the user's own transaction it joins that, and commits nothing."""
    with ExitStack() as stack:
        engine = connect(con, stack, write=True)
        engine.timeout = timeout
        sqlalchemy = sys.modules.get("sqlalchemy")
        # SQLAlchemy may have begun a transaction of which the driver has not heard yet.
        begun = bool(sqlalchemy and isinstance(con, sqlalchemy.Connection) and con.in_transaction())
        with engine.explaining():
            transaction = engine.transaction(begun)
        try:
            _send(engine, transaction.begin)
            yield engine
            _send(engine, [*engine.at_commit, *transaction.commit])
        except BaseException:
            for statement in (*transaction.undo, *engine.at_undo):
                with suppress(GlmsqlError):  # a lost connection must not hide the first fault
                    engine.control(statement)
            raise


def store(target: Target, rows: NewRows, if_exists: str) -> None:
    """The query may read the very table that it replaces or adds to."""
    if not target.columns:
        target.create(rows)
    elif if_exists == "fail":
        raise DataError(f"The table {target.name} already exists. Choose another name, or replace it, or append to it.")
    elif if_exists == "replace":
        target.replace(rows)
    else:
        target.append(rows)


def _send(engine: Engine, statements: Sequence[str]) -> None:
    """SQLite has one writer at a time and no queue, so a BEGIN or COMMIT that finds it busy is tried again."""
    deadline = time.monotonic() + (engine.timeout or _BUSY_SECONDS)
    for statement in statements:
        while True:
            try:
                engine.control(statement)
                break
            except EngineError as error:
                if getattr(error.__cause__, "sqlite_errorcode", 0) & 0xFF != sqlite3.SQLITE_BUSY:
                    raise
                if time.monotonic() > deadline:
                    note(error, "Another connection is still using the file. To wait longer, raise `timeout`.")
                    raise
                time.sleep(0.05)
