"""Files as a table in DuckDB. Parquet is read in place; anything else is parsed once, into a temporary copy."""

from __future__ import annotations

import os
import re
import threading
import weakref
from collections.abc import Collection, Iterable
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

from glmsql.engines.base import Engine
from glmsql.engines.dialect import Dialect
from glmsql.engines.drivers import scratch
from glmsql.engines.duckdb import DIALECT, DuckDB
from glmsql.engines.failures import TimedOut
from glmsql.engines.files.description import File
from glmsql.engines.files.folders import matching, table_format
from glmsql.engines.files.parquet import parquet_source, read_parquet
from glmsql.engines.files.parsing import Copy, parse, title_of
from glmsql.engines.files.unpacking import STDIN, is_parquet, is_stream
from glmsql.engines.journal import without_passwords
from glmsql.engines.metadata import aliased, sql_names
from glmsql.engines.source import Source, is_query
from glmsql.errors import DataError, EngineError, warn
from glmsql.schema import Schema, resolved

__all__ = ["Copy", "File", "file_in", "is_parsed", "lasting_source", "parquet_source", "read_file", "scored_source"]

_PARSED_NAME = re.compile(
    r"\.(csv|tsv|txt|xlsx|xlsm|parquet|feather|arrow|dta|sav|sas7bdat|xpt)(\.(gz|bz2|xz|zst|zip))?$", re.I
)


@dataclass
class _Kept:
    """A file's copy, which lasts as long as its `File` does: for a model's later calls, and for a stream."""

    lock: threading.Lock = field(default_factory=threading.Lock)
    stamp: object = None
    copy: Copy | None = None


_KEPT: weakref.WeakKeyDictionary[File, _Kept] = weakref.WeakKeyDictionary()


def file_in(data: Any, con: Any) -> File | None:
    """The file that `data` names, if any."""
    if isinstance(data, File):
        return data
    is_file = isinstance(data, os.PathLike) or (isinstance(data, str) and (con is None or is_parsed(data)))
    return File(data) if is_file else None


def is_parsed(text: str) -> bool:
    """Whether text that could be a table's name is rather standard input, or a file that exists."""
    return text == STDIN or bool(_PARSED_NAME.search(text) and not is_query(text) and matching(text))


def read_file(engine: Engine, file: File, *, private: bool) -> tuple[Source, Schema, Copy | None, range | None]:
    """The source lasts while the copy is held. Nothing is created in an engine that is not `private`."""
    pattern = os.fspath(file.path)
    if not isinstance(engine, DuckDB):
        raise DataError(
            f"{engine.dialect.title} cannot read {title_of(pattern)}. With `con`, or with GLMSQL_CON set, `data` is a "
            "table or a SELECT. Leave it out to read a file."
        )
    if not (paths := matching(pattern)):
        shown = without_passwords(pattern)  # it may be a URL that was meant for `con`
        raise DataError(f"No file matches {shown!r}. If it is a table or a SELECT, give its database as `con`.")
    try:
        if is_parquet(paths[0]):
            if kind := table_format(pattern):
                warn(f"{pattern} is a {kind} table, whose log is not read, so rows that were deleted may be counted.")
            source, schema, labels = read_parquet(engine, pattern, paths)
            return source, schema, None, labels
        copy = _copy_of(file, paths, engine.timeout)
        source, schema, labels = _rows_of(engine, copy)
        if private:  # so that the fit's SQL has the file's name, and not the copy's
            query, source = source.query, replace(source, table=(_table_name(paths[0]),), query=None)
            engine.control(f"CREATE VIEW {source.sql()} AS {query}")
    except TimedOut:
        raise
    except (EngineError, OSError) as error:
        reason = re.split(r"\n\s*(?:\n|Possible)", str(error))[0]
        raise DataError(f"Cannot read {title_of(pattern)}. {reason}") from None
    return source, schema, copy, labels


def _rows_of(engine: Engine, copy: Copy) -> tuple[Source, Schema, range | None]:
    if not copy.columns:
        return read_parquet(engine, str(copy.path), [str(copy.path)])
    source = aliased(Source(DIALECT, query=copy.query()), zip(copy.columns, sql_names(list(copy.columns)), strict=True))
    return source, copy.columns, copy.row_labels


def lasting_source(file: File, source: Source, *, in_duckdb: bool, as_text: Collection[str] = ()) -> Source:
    """For SQL that is run later, when the copy that `source` reads is gone: the file itself, or a table of its name."""
    if file not in _KEPT or (copy := _KEPT[file].copy) is None:
        return source
    if in_duckdb and copy.originals is not None:
        return replace(source, table=(), query=copy.in_place(as_text))
    path = os.fspath(file.path)
    name = source.table[0] if source.table else _table_name(path)
    if in_duckdb:
        warn(f"DuckDB alone cannot read {title_of(path)} as it is saved, so the SQL expects it in a table {name!r}.")
    return replace(source, table=(name,), query=None)


def scored_source(file: File, dialect: Dialect, texts: Iterable[str]) -> Source:
    """What a prediction's SQL reads. Ids stay as they are written, and so do `texts`, which the model had as text."""
    if dialect is not DIALECT:
        return Source(dialect, table=(_table_name(os.fspath(file.path)),))
    with ExitStack() as stack:
        source, schema, *_ = read_file(scratch(stack), file, private=True)
    ids = (name for name, column in schema.items() if column.as_carried() is not column)
    return lasting_source(file, source, in_duckdb=True, as_text={*ids, *(resolved(name, schema) for name in texts)})


def _copy_of(file: File, paths: list[str], timeout: float | None) -> Copy:
    kept = _KEPT.setdefault(file, _Kept())
    with kept.lock:
        stamp = [path if is_stream(path) else _stamp(path) for path in paths]
        if kept.copy is None or kept.stamp != stamp:
            kept.copy, kept.stamp = parse(paths, file, timeout), stamp
        return kept.copy


def _stamp(path: str) -> object:
    status = os.stat(path)
    return path, status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _table_name(path: str) -> str:
    return "stdin" if path == STDIN else re.sub(r"\W", "_", os.path.basename(path).split(".")[0]) or "data"
