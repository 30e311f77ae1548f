"""The steps of every write, and the rules that decide whether an existing table can take it.

An engine's subclass says what its catalogue knows of the table, and changes the steps that it does another way.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, NoReturn

from glmsql.engines.base import Engine, unique_name
from glmsql.engines.failures import Disconnected, TimedOut
from glmsql.engines.source import Source, mentions, quoted, reads
from glmsql.engines.targets.records import Attachment, Event, NewRows, Reshaping, StoredColumn, UnsafeWrite
from glmsql.errors import DataError, EngineError, GlmsqlError, listing
from glmsql.schema import Kind

_TYPES: dict[Kind, str] = {
    "number": "DOUBLE PRECISION", "integer": "BIGINT", "boolean": "BOOLEAN", "date": "DATE", "timestamp": "TIMESTAMP",
    "text": "TEXT", "other": "TEXT",
}  # fmt: skip
_SYNONYMS = {"double precision": "double", "varchar": "text", "timestamp without time zone": "timestamp"}
# The digits that a stored number must keep: of an estimate, what a 4-byte float has; of a copied double, what survives
# its conversion to a decimal or to text, which gives 15.
_ESTIMATE_DIGITS, _COPIED_DIGITS = 6, 14
# An expression tries a factor's levels one by one. Past some hundreds, copying the rows with a join is faster.
_LONGEST_UPDATE = 20_000
_SELECT_IT = "Select that column too, or choose another name."


class Target:
    """A table's name, which may be free. Change the table only while `writing`."""

    locks = False
    """Whether other connections' changes wait, from before the rows are read until they are written."""

    def __init__(self, engine: Engine, table: tuple[str, ...], *, exact: bool = False) -> None:
        self.engine, self.table = engine, table
        self.exact = exact
        """Whether the name was in quotes, and so means no table in another letter case."""
        self.kind = "table"
        self.columns = self._find()
        """Empty if there is no such table."""

    @property
    def name(self) -> str:
        return self.engine.named(self.table)

    def create(self, rows: NewRows) -> None:
        self._write(f"CREATE TABLE {self.name} AS\n{rows.query}")

    def append(self, rows: NewRows) -> None:
        matched = self._matched(rows.kinds)
        if lacking := [name for name in rows.kinds if name not in matched]:
            raise DataError(f"Cannot append to {self.name}, which has no column {listing(map(repr, lacking))}.")
        self.check_values(rows, f"(\n{rows.query}\n)", self._types_of(rows.query), matched)
        self._append([matched[name].name for name in rows.kinds], rows.query)

    def replace(self, rows: NewRows) -> None:
        """The query may read this very table."""
        self._check_kind()
        self._lock(rows)
        if self._is_source(rows) and self._can_update():
            expressions = rows.expressions()
            if sum(map(len, expressions.values())) < _LONGEST_UPDATE or not self._is_plain(rows):
                self._check_events("UPDATE")
                self._add_estimates(expressions)
                return
        self._check_events("DELETE", "INSERT")
        before = self._watch() if not self.locks and self._is_read(rows) else None
        with self._staged(rows.query) as draft:
            if self._shape(draft.columns) != self._shape(self.columns) and self._is_plain(rows):
                self._remake(draft, before)
            else:
                self._refill_from(draft, self._reshaping(rows, draft), before)

    def check_refill(self) -> None:
        if self.columns:
            self._check_kind()
            self._check_events("DELETE")

    def refill(self, kinds: Mapping[str, Kind], values: Iterable[str]) -> None:
        """Leave the table with just these rows. Each of `values` is a VALUES clause."""
        for statement in self.emptying() if self.columns else self.declaring(self.table, kinds):
            self._write(statement)
        for clause in values:
            self._insert(self.table, list(kinds), clause)

    def declaring(self, table: tuple[str, ...], kinds: Mapping[str, Kind]) -> list[str]:
        """The statements that make an empty table."""
        typed = (f"{self._quoted(name)} {self.type_for(kind)}" for name, kind in kinds.items())
        return [f"CREATE TABLE {self.engine.named(table)} (\n  " + ",\n  ".join(typed) + "\n)"]

    def emptying(self) -> list[str]:
        """The statements that delete the table's rows."""
        return [f"DELETE FROM {self.name}"]

    def type_for(self, kind: Kind) -> str:
        return self.engine.dialect.types.get(kind, _TYPES[kind])

    def cast(self, value: str, type_: str) -> str:
        """The value as a column of this type would hold it."""
        return f"CAST({value} AS {type_})"

    def may_change(self, kind: Kind, given: str, stored: str) -> bool:
        """Whether a column of type `stored` might not hold a value of type `given` as it is."""
        return _SYNONYMS.get(given.lower(), given.lower()) != _SYNONYMS.get(stored.lower(), stored.lower())

    def check_values(
        self, rows: NewRows, origin: str, given: Mapping[str, str], stored: Mapping[str, StoredColumn]
    ) -> None:
        """Refuse values that their columns would round, cut or respell. It scans only if some types differ."""
        faults = {}
        for name, column in stored.items():
            if self.may_change(rows.kinds[name], given[name], column.type):
                inexact = re.search("double|float|real", given[name], re.I)
                digits = _ESTIMATE_DIGITS if name in rows.estimates else _COPIED_DIGITS if inexact else None
                value = f"src.{self._quoted(name)}"
                faults[column] = self._changed(value, rows.kinds[name], given[name], column.type, digits)
        if not faults:
            return
        counts = ", ".join(f"COUNT(CASE WHEN {fault} THEN 1 END)" for fault in faults.values())
        (found,) = self._ask(f"SELECT {counts} FROM {origin} AS src", "check")
        if wrong := [f"{each.name!r} is {each.type}" for each, count in zip(faults, found, strict=True) if count]:
            self._refuse(
                f"its column {listing(wrong)}, which would round, cut or respell some of the new values",
                "Change the column's type, or choose another name.",
            )

    # What an engine's catalogue says.

    def _find(self) -> list[StoredColumn]:
        """The columns. It also sets `kind`, and `table` where the name is spelt otherwise in the database."""
        try:
            schema = self.engine.describe(Source(self.engine.dialect, table=self.table))[1]
        except (TimedOut, Disconnected):
            raise
        except EngineError:
            return []
        return [StoredColumn(name, "") for name in schema]

    def _own_attachments(self) -> Iterable[Attachment]:
        return ()

    def _views(self) -> Iterable[tuple[str, str]]:
        """The name and text of each view that might read the table."""
        return self._ask(self.engine.dialect.views) if self.engine.dialect.views else ()

    def _side_effects(self, event: Event) -> Iterable[str]:
        """Whatever would make such a statement on all the rows change other rows too, or miss some."""
        return ()

    def _types_of(self, query: str) -> dict[str, str]:
        description = self.engine.run(f"SELECT * FROM (\n{query}\n) AS src LIMIT 0", "columns").description
        return {name: str(type_) for name, type_, *_ in description}

    def _identity(self) -> object:
        """The same for every name of one table."""
        return self.table

    def _checksum(self) -> object:
        """A value that changes when the rows do. Only an engine without `locks` needs one."""
        return self._ask(self._summing(self.table), "check")

    def _summing(self, table: tuple[str, ...]) -> str:
        assert self.engine.dialect.checksum is not None
        names = [self._quoted(each.name) for each in self.columns if each.fill != "generated"]
        return f"SELECT COUNT(*), {self.engine.dialect.checksum(names)} FROM {self.engine.named(table)}"

    # The rules.

    @cached_property
    def _readers(self) -> dict[str, str]:
        """The views that name the table, or another such view, with their texts."""
        views, names, found = list(self._views()), [self.table[-1]], {}
        for read in names:
            for name, text in views:
                if name not in found and reads(text, read, self.engine.dialect):
                    found[name] = text
                    names.append(name)
        return found

    @cached_property
    def _attachments(self) -> list[Attachment]:
        views = (self._attachment(f"the view {name}", text) for name, text in self._readers.items())
        defaults = (Attachment(f"the default of {each.name!r}", [each.name]) for each in self.columns if each.fill)
        return [*self._own_attachments(), *views, *defaults]

    def _attachment(self, what: str, definition: str) -> Attachment:
        return Attachment(what, [each.name for each in self.columns if mentions(definition, each.name)])

    def _is_plain(self, rows: NewRows) -> bool:
        """Whether its columns can all be made anew, with nothing lost."""
        return not self._attachments

    def _is_source(self, rows: NewRows) -> bool:
        """Whether the new rows are just the table's own, with the estimates added."""
        source = rows.source
        if source is None or source.query is not None or source.where is not None or source.readable:
            return False
        if source.table[-1].lower() != self.table[-1].lower():
            return False
        return self.engine.target(source.table)._identity() == self._identity()

    def _is_read(self, rows: NewRows) -> bool:
        """Whether the query may read the table. It errs towards yes."""
        if rows.source is None:
            return False
        query = f"SELECT * FROM {rows.source.sql()}"
        return any(reads(query, name, self.engine.dialect) for name in (self.table[-1], *self._readers))

    def _can_update(self) -> bool:
        return True

    def _shape(self, columns: Sequence[StoredColumn]) -> list[tuple[str, str]]:
        return [(each.name, each.type) for each in columns]

    def _check_kind(self) -> None:
        if self.kind != "table":
            raise UnsafeWrite(f"{self.name} is a {self.kind}, not a table, and is left as it was. Choose another name.")

    def _check_events(self, *events: Event) -> None:
        if found := dict.fromkeys(effect for event in events for effect in self._side_effects(event)):
            self._refuse(f"replacing its rows could lose or change others, because of {listing(found)}")

    def _watch(self) -> object:
        """What `_check_unchanged` is given later."""
        return self._checksum()

    def _check_unchanged(self, before: object) -> None:
        if before is not None and self._checksum() != before:
            self._refuse(
                "another connection changed it while it was read, and those changes would be lost",
                "Try again when nothing else writes to it, or choose another name.",
            )

    def _matched(self, names: Collection[str]) -> dict[str, StoredColumn]:
        """The table's column for each name that has one: spelt just so, or else in another letter case."""
        exact = {each.name: each for each in self.columns}
        loose = {each.name.lower(): each for each in self.columns if each.name not in names}
        return {name: found for name in names if (found := exact.get(name) or loose.pop(name.lower(), None))}

    def _reshaping(self, rows: NewRows, draft: Target) -> Reshaping:
        """The least change that lets the table take the draft's rows. Its other columns keep their types and places."""
        given = dict(zip(rows.kinds, draft.columns, strict=True))
        matched, dropped = self._matched(given), []
        for column in (each for each in self.columns if each not in matched.values()):
            needs = [each.what for each in self._attachments if column.name in each.columns]
            if column.fill == "default" and self._is_read(rows):
                self._refuse(f"the new rows lack its column {column.name!r}, whose values would be reset", _SELECT_IT)
            elif needs and not column.fill:
                self._refuse(f"the new rows lack its column {column.name!r}, which {listing(needs)} needs", _SELECT_IT)
            elif not column.fill:
                dropped.append(column)
        generated = [name for name, column in matched.items() if column.fill == "generated"]
        if overruled := [name for name in generated if name in rows.estimates or not self._is_read(rows)]:
            self._refuse(f"it computes its column {listing(map(repr, overruled))} itself", "Leave that out.")
        self.check_values(rows, draft.name, {name: column.type for name, column in given.items()}, matched)
        added = [column for name, column in given.items() if name not in matched]
        filled = {matched.get(name, each).name: each.name for name, each in given.items() if name not in generated}
        return Reshaping(dropped, added, filled)

    def _changed(self, value: str, kind: Kind, given: str, stored: str, digits: int | None) -> str:
        """The condition that a value would not come back from the column as it went in."""
        back = self.cast(self.cast(value, stored), given)
        if kind in ("text", "other"):
            value, back = (self.cast(each, self.type_for("text")) for each in (value, back))
        near = f" OR ABS({back} - {value}) * 1e{digits} < ABS({value})" if digits and kind == "number" else ""
        return f"{value} = {value} AND NOT COALESCE({back} = {value}{near}, FALSE)"

    def _refuse(self, reason: str, advice: str = "Choose another name.") -> NoReturn:
        raise UnsafeWrite(f"{self.name} is left as it was: {reason}. {advice}")

    def _refuse_namesakes(self, names: Collection[str]) -> None:
        """For an engine whose names heed letter case, when the name is free but these others are not."""
        if names and not self.exact:
            raise UnsafeWrite(
                f"There is no table {self.name}, but there is {listing(map(repr, names))}. Write that exactly, or put "
                "the name in double quotes to make a second table."
            )

    # The steps, as an engine takes them whose transactions can undo ALTER TABLE.

    def _lock(self, rows: NewRows) -> None:
        """Make other writers wait, where the transaction alone does not."""

    @contextmanager
    def _staged(self, query: str) -> Iterator[Target]:
        """The query's rows, in a table that no other connection sees. After a failure, the rollback removes it."""
        draft = unique_name()
        self._write(f"CREATE TEMPORARY TABLE {draft} AS\n{query}")
        yield self.engine.target((draft,))
        self._write(f"DROP TABLE {draft}")

    def _add_estimates(self, expressions: Mapping[str, str]) -> None:
        """No row is deleted or inserted, so nothing that points to one is disturbed."""
        self._alter([], [StoredColumn(name, self.type_for("number")) for name in expressions])
        self._write(f"UPDATE {self.name} SET\n{self._assignments(expressions)}")

    def _remake(self, draft: Target, before: object) -> None:
        """Give a plain table just the draft's columns, in their order."""
        pairs = list(zip(self._shape(self.columns), self._shape(draft.columns), strict=False))
        kept = next((place for place, (old, new) in enumerate(pairs) if old != new), len(pairs))
        filled = {each.name: each.name for each in draft.columns}
        self._refill_from(draft, Reshaping(self.columns[kept:], draft.columns[kept:], filled), before)

    def _refill_from(self, draft: Target, change: Reshaping, before: object) -> None:
        self._alter(change.dropped, change.added)
        self._write(f"DELETE FROM {self.name}")
        self._insert(self.table, list(change.filled), self._reading(draft, change))
        self._check_unchanged(before)

    def _alter(self, dropped: Sequence[StoredColumn], added: Sequence[StoredColumn]) -> None:
        steps = self._alterations(dropped, added)
        if len(dropped) == len(self.columns):  # a table cannot be without a column
            spare = unique_name()
            steps = [f"ADD COLUMN {spare} INT", *steps, f"DROP COLUMN {spare}"]
        # A view's * is read afresh each time, and a UNION or a list of names then has too few columns.
        working = [name for name, text in self._readers.items() if steps and "*" in text and self._works(name)]
        for step in steps:
            self._write(f"ALTER TABLE {self.name} {step}")
        if broken := [name for name in working if not self._works(name)]:
            self._refuse(f"changing its columns would break the view {listing(broken)}")

    def _works(self, view: str) -> bool:
        try:
            self.engine.control(f"SELECT * FROM {self._quoted(view)} LIMIT 0")
        except EngineError:
            return False
        return True

    def _append(self, columns: Sequence[str], query: str) -> None:
        self._insert(self.table, columns, query)

    def _insert(self, table: tuple[str, ...], columns: Sequence[str], query: str) -> None:
        self._write(f"INSERT INTO {self.engine.named(table)} ({self._listed(columns)})\n{query}")

    @contextmanager
    def _draft_beside(self, place: tuple[str, ...] | None = None) -> Iterator[tuple[str, ...]]:
        """A free name in the table's schema, or in `place`. Whatever gets it is dropped at the end."""
        draft = (*(self.table[:-1] if place is None else place), unique_name())
        try:
            yield draft
        finally:
            with suppress(GlmsqlError):  # a lost connection must not hide the first fault
                self.engine.control(self._dropping(draft))

    def _dropping(self, table: tuple[str, ...]) -> str:
        return f"DROP TABLE IF EXISTS {self.engine.named(table)}"

    def _alterations(self, dropped: Sequence[StoredColumn], added: Sequence[StoredColumn]) -> list[str]:
        drops = (f"DROP COLUMN {self._quoted(each.name)}" for each in dropped)
        return [*drops, *(f"ADD COLUMN {self._quoted(each.name)} {each.type}{each.collation}" for each in added)]

    def _assignments(self, expressions: Mapping[str, str]) -> str:
        return ",\n".join(f"{self._quoted(name)} = {value}" for name, value in expressions.items())

    def _reading(self, draft: Target, change: Reshaping) -> str:
        return f"SELECT {self._listed(change.filled.values())} FROM {draft.name}"

    def _listed(self, names: Iterable[str]) -> str:
        return ", ".join(map(self._quoted, names))

    def _quoted(self, name: str) -> str:
        return quoted(name, self.engine.dialect)

    def _text(self, value: str) -> str:
        return self.engine.dialect.text(value)

    def _write(self, sql: str) -> None:
        self.engine.run(sql, "write")

    def _ask(self, sql: str, purpose: str = "find table") -> list[tuple[Any, ...]]:
        found = self.engine.run(sql, purpose)
        return list(zip(*map(found.values, range(len(found.columns))), strict=True))


TARGET = Target
