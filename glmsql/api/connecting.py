"""`connect`."""

from __future__ import annotations

import os

import duckdb

from glmsql.errors import EngineError, GlmsqlError
from glmsql.native import duckdb_connection


def connect(path: str | os.PathLike[str] = ":memory:", read_only: bool = False) -> duckdb.DuckDBPyConnection:
    """Open an ordinary DuckDB connection that has glmsql's native aggregate, and so fits several times faster.

    Once the aggregate is loaded, unsigned extensions are locked out again. Where it cannot be loaded the connection
    still works, and fits use portable SQL. `fit(..., native=True)` then says why.

    Args:
        path: A database file, which is created if it is missing. The default is a new database in memory.
        read_only: Whether to open the file only for reading.
    """
    if not isinstance(path, str | os.PathLike):
        raise GlmsqlError(f"`path` must be a DuckDB file's name, not {type(path).__name__}.")
    name = os.path.expanduser(os.fspath(path))
    if "://" in name or "\0" in name:
        raise GlmsqlError("`path` must be a DuckDB file's name. For a server or a SQLite file, give `fit` its `con`.")
    try:
        connection: duckdb.DuckDBPyConnection = duckdb_connection(name, read_only=bool(read_only))[0]
    except duckdb.Error as error:
        raise EngineError(f"Cannot open {name.partition('?')[0]}: {error}") from None
    return connection
