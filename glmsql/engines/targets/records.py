"""What a write works with: the new rows, a table's columns, and what hangs on the table."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

from glmsql.engines.source import Source
from glmsql.errors import DataError, EngineError
from glmsql.schema import Kind

Event: TypeAlias = Literal["DELETE", "INSERT", "UPDATE"]
Fill: TypeAlias = Literal["", "default", "generated"]


class UnsafeWrite(DataError, EngineError):
    """It is both, since the same table is refused by glmsql on one engine, and by the database itself on another."""


@dataclass(frozen=True)
class StoredColumn:
    name: str
    type: str
    fill: Fill = ""
    """How it gets a value that an INSERT does not give."""
    collation: str = ""
    """The clause that declares it, if it is not the type's own."""


@dataclass(frozen=True)
class Attachment:
    """Something that a new table of the same name and columns would lack, or that needs the present columns."""

    what: str
    columns: Collection[str] = ()


@dataclass(frozen=True)
class NewRows:
    query: str
    kinds: Mapping[str, Kind]
    estimates: Collection[str]
    """The columns that glmsql computed. The others are copied."""
    source: Source | None = None
    """Where the query gets its rows, each once."""
    expressions: Callable[[], Mapping[str, str]] = dict
    """Gives each estimate as an expression over a row of the source."""


@dataclass(frozen=True)
class Reshaping:
    dropped: Sequence[StoredColumn]
    added: Sequence[StoredColumn]
    filled: Mapping[str, str]
    """For each column that is inserted, the table's name for it and the new rows'."""
