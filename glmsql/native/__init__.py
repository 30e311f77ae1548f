"""The native aggregate's library, and opening a DuckDB or SQLite connection that has it.

Each function here returns its connection with None, or with the reason why that has only portable SQL.
"""

from __future__ import annotations

import ctypes
import sqlite3
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import duckdb

LIBRARY = Path(__file__).with_name("glmsql.duckdb_extension")
_FAILURE = Path(__file__).with_name("not_built.txt")
# DuckDB shares an open file between connections that ask for the same settings. The second is one that no caller asks
# for, so a database that they opened is never joined, and so never changed.
_SETTINGS: dict[str, Any] = {"allow_unsigned_extensions": True, "custom_user_agent": "glmsql"}
_REGISTERING = threading.Lock()


def missing() -> str | None:
    """Why this installation has no library, if it has none."""
    if LIBRARY.exists():
        return None
    why = _FAILURE.read_text(encoding="utf-8").strip() if _FAILURE.exists() else "it was not installed by pip"
    return f"glmsql was built without it, because {why}"


def missing_from_duckdb() -> str | None:
    # Under OVER () or ORDER BY, earlier versions hand an extension one state where they promise one for each row.
    if int(duckdb.__version__.partition(".")[0]) < 2:
        return f"DuckDB {duckdb.__version__} can crash an extension's aggregate, so upgrade it to 2.0 or later"
    return missing()


def duckdb_connection(
    path: str | Path, *, read_only: bool = False, config: Mapping[str, Any] | None = None
) -> tuple[Any, str | None]:
    if not (reason := missing_from_duckdb()):
        try:
            connection = duckdb.connect(path, read_only, {**(config or {}), **_SETTINGS})
        except duckdb.ConnectionException:
            reason = "this process has the database open already, and not through glmsql.connect()"
        else:
            return connection, _loaded_into(connection)
    return duckdb.connect(path, read_only, dict(config or {})), reason


def _loaded_into(connection: Any) -> str | None:
    quoted = str(LIBRARY).replace("'", "''")
    try:
        connection.execute(f"LOAD '{quoted}'")
    except duckdb.Error as error:
        return f"DuckDB refused it: {str(error).splitlines()[0]}"
    finally:
        connection.execute("SET allow_unsigned_extensions = false")
    return None


def sqlite_connection(uri: str) -> tuple[sqlite3.Connection, str | None]:
    """`uri` names a file, and has a query. The connection may be used from any one thread at a time."""

    def opened() -> sqlite3.Connection:
        return sqlite3.connect(f"{uri}&glmsql=1", uri=True, check_same_thread=False)

    if reason := missing():
        return opened(), reason
    connection = None
    try:
        if hasattr(sqlite3.Connection, "load_extension"):
            connection = opened()
            connection.enable_load_extension(True)
            try:
                connection.load_extension(str(LIBRARY))
            finally:
                connection.enable_load_extension(False)
        else:
            with _offered_to_new_connections():
                connection = opened()
        connection.execute("SELECT glm_instructions()").close()
    except (OSError, AttributeError, sqlite3.OperationalError) as error:
        return connection or opened(), f"this Python's SQLite could not load it: {error}"
    return connection, None


@contextmanager
def _offered_to_new_connections() -> Iterator[None]:
    """For a Python that was built without `load_extension`. The library changes only a connection that asks for it.

    It must be the very SQLite that Python uses. Two copies in one process do not see each other's locks on a file.
    """
    import _sqlite3

    host = ctypes.CDLL(getattr(_sqlite3, "__file__", None))
    entry = ctypes.CDLL(str(LIBRARY)).sqlite3_extension_init
    with _REGISTERING:
        host.sqlite3_auto_extension(entry)
        try:
            yield
        finally:
            host.sqlite3_cancel_auto_extension(entry)
