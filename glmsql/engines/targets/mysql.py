"""A MySQL or MariaDB table. Changing its columns commits, so that is done to a copy, which then takes its place."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property

from glmsql.engines.base import OWN, unique_name
from glmsql.engines.mysql import NO_TABLE, error_code
from glmsql.engines.targets.base import Attachment, Event, NewRows, Reshaping, StoredColumn, Target
from glmsql.errors import EngineError, GlmsqlError
from glmsql.schema import Kind

# What CREATE TABLE AS gives a column by itself, where an INSERT would have no value for it.
_NO_DEFAULT = re.compile(r"|0(\.0*)?|0000-00-00.*")
_INTEGER = r"(tiny|small|medium|big)?int"
# The types that, in strict mode, hold a value of each kind as it is or else refuse it.
_EXACT: dict[Kind, str] = {
    "integer": _INTEGER, "boolean": _INTEGER, "date": "date", "timestamp": r"(datetime|timestamp)\(6\)",
    "text": "(medium|long)?text", "other": "",
}  # fmt: skip
_CASTS = {
    f"{_INTEGER}|bit|year": "CAST({value} AS DECIMAL(65))",
    r"(float|double|decimal)\(\d+,(?P<places>\d+)\)": "ROUND({value}, {places})",
    "float": "CAST({value} AS FLOAT)",
    "double": "CAST({value} AS DOUBLE)",
    r"(datetime|timestamp)(?P<places>\(\d\)|)": "CAST({value} AS DATETIME{places})",
    "date": "CAST({value} AS DATE)",
    r"char\((?P<places>\d+)\)": "RTRIM(LEFT({value}, {places}))",
    r"varchar\((?P<places>\d+)\)": "LEFT({value}, {places})",
}
_MARKED = re.compile(r" (COMMENT|GENERATED|CHECK(?! \(json_valid)) ")  # that check is all of MariaDB's JSON type
_USUAL_OPTIONS = re.compile(r"\)( ENGINE=\w+| (DEFAULT CHARSET|COLLATE|PAGE_CHECKSUM)=\w+)*")


class MySQLTarget(Target):
    _stamped: Sequence[str] = ()
    """The columns that an UPDATE would set to the present time."""

    def create(self, rows: NewRows) -> None:
        self._refuse_to_commit()
        super().create(rows)

    def replace(self, rows: NewRows) -> None:
        self._refuse_to_commit()
        super().replace(rows)

    def check_refill(self) -> None:
        super().check_refill()
        if self.columns:
            self._check_undoable()

    def refill(self, kinds: Mapping[str, Kind], values: Iterable[str]) -> None:
        if not self.columns:
            self._refuse_to_commit()
            self._write(self.declaring(self.table, kinds)[0])
            self.engine.at_undo.append(f"DROP TABLE {self.name}")  # making it was committed at once
            self.engine.control(OWN.begin[0])
            self.columns = self._find()
        super().refill(kinds, values)

    def cast(self, value: str, type_: str) -> str:
        for pattern, template in _CASTS.items():
            if found := re.match(pattern, type_, re.I):
                return template.format(value=value, places=found.groupdict().get("places"))
        return value

    def may_change(self, kind: Kind, given: str, stored: str) -> bool:
        if kind == "number":
            return not (stored == "double" and given.lower().startswith(("double", "float")))
        return given != stored and not re.match(_EXACT[kind], stored)

    def _changed(self, value: str, kind: Kind, given: str, stored: str, digits: int | None) -> str:
        held = self.cast(value, stored)
        if kind == "text":
            return " <> ".join(f"CAST(CONVERT({each} USING utf8mb4) AS BINARY)" for each in (held, value))
        if kind != "number" or not digits:  # beside a double, any number is compared as one
            held = f"CAST({held} AS DECIMAL(65, 30))" if re.match("float|double", stored) else held
            return f"{value} IS NOT NULL AND NOT ({held} <=> {value})"
        return f"ABS({held} - {value}) * 1e{digits} > ABS({value})"

    def _types_of(self, query: str) -> dict[str, str]:
        """The protocol's numbers tell only a float or a double from the rest."""
        return {name: "double" if code in ("4", "5") else "" for name, code in super()._types_of(query).items()}

    def _find(self) -> list[StoredColumn]:
        try:
            found = self._ask(f"SHOW COLUMNS FROM {self.name}")
        except EngineError as error:
            if error_code(error.__cause__) != NO_TABLE:
                raise
            others = f"table_schema = {self._schema} AND LOWER(table_name) = LOWER({self._text(self.table[-1])})"
            names = self._ask(f"SELECT table_name FROM information_schema.tables WHERE {others}")
            self._refuse_namesakes([name for (name,) in names])
            return []
        self._stamped = [row[0] for row in found if "on update" in row[5].lower()]
        listed = self._ask(f"SELECT table_type FROM information_schema.tables WHERE {self._own()}")
        self.kind = "view" if listed == [("VIEW",)] else "table"
        columns = []
        for name, type_, _, _, default, more in found:
            filled = re.search("auto_increment|INVISIBLE", more) or not _NO_DEFAULT.fullmatch(default or "")
            generated = re.search("(VIRTUAL|STORED) GENERATED", more)
            columns.append(StoredColumn(name, type_, "generated" if generated else "default" if filled else ""))
        return columns

    @property
    def _schema(self) -> str:
        return self._text(self.table[-2]) if self.table[1:] else "DATABASE()"

    def _own(self, schema: str = "table_schema", table: str = "table_name") -> str:
        return f"{schema} = {self._schema} AND {table} = {self._text(self.table[-1])}"

    def _identity(self) -> object:
        name = self._text(self.table[-1])
        return self._ask(f"SELECT {self._schema}, IF(@@lower_case_table_names, LOWER({name}), {name})")

    @cached_property
    def _definition(self) -> str:
        return str(self._ask(f"SHOW CREATE TABLE {self.name}")[0][1])

    @property
    def _is_temporary(self) -> bool:
        return self._definition.startswith("CREATE TEMPORARY")

    @cached_property
    def _storage(self) -> str:
        """Its storage engine, if that has no transactions."""
        named = re.search(r"^\) ENGINE=(\w+)", self._definition, re.M)
        listed = f"SELECT engine FROM information_schema.tables WHERE {self._own()}"
        found = self._ask(
            "SELECT engine FROM information_schema.engines WHERE transactions <> 'YES' "
            f"AND engine = {self._text(named[1]) if named else f'({listed})'}"
        )
        return found[0][0] if found else ""

    def _triggers(self) -> list[tuple[str, str]]:
        own = self._own("event_object_schema", "event_object_table")
        found = self._ask(f"SELECT trigger_name, event_manipulation FROM information_schema.triggers WHERE {own}")
        return [(f"the trigger {name}", event) for name, event in found]

    def _children(self) -> list[str]:
        own = self._own("referenced_table_schema", "referenced_table_name")
        found = self._ask(
            f"SELECT DISTINCT table_name FROM information_schema.key_column_usage WHERE {own} AND NOT ({self._own()})"
        )
        return [f"the foreign key of {name}" for (name,) in found]

    def _views(self) -> list[tuple[str, str]]:
        """One whose text this user may not see could read anything."""
        found = self._ask(
            "SELECT table_name, view_definition FROM information_schema.views WHERE table_schema <> 'sys'"
        )
        return [(name, text or self.table[-1]) for name, text in found]

    def _own_attachments(self) -> Iterator[Attachment]:
        for place, line in enumerate(each.strip(" ,") for each in self._definition.split("\n")[1:]):
            if _MARKED.search(line) if place < len(self.columns) else not _USUAL_OPTIONS.fullmatch(line):
                yield self._attachment(f"the definition ({line})", line)
        yield from map(Attachment, [*self._unmovable(), *["its being temporary"] * self._is_temporary])

    def _unmovable(self) -> list[str]:
        """What a copy that is made with LIKE lacks."""
        marks = {
            "FOREIGN KEY": "its foreign keys", "WITH SYSTEM VERSIONING": "its history",
            "DATA DIRECTORY": "its directory",
        }  # fmt: skip
        found = [what for mark, what in marks.items() if re.search(mark, self._definition)]
        if self._storage.lower() not in ("", "myisam", "aria", "memory", "csv", "archive"):
            found.append(f"the rows that its {self._storage} engine keeps elsewhere")
        return [*found, *(what for what, _ in self._triggers()), *self._children()]

    def _side_effects(self, event: Event) -> Iterator[str]:
        yield from (what for what, fired_by in self._triggers() if fired_by == event)
        if event == "DELETE":
            yield from self._children()

    def _check_undoable(self) -> None:
        if self.kind == "table" and self._storage:
            self._refuse(
                f"its {self._storage} engine has no transactions, so a failure would leave it half written",
                "Convert it with ALTER TABLE ... ENGINE = InnoDB, or choose another name.",
            )

    def _refuse_to_commit(self) -> None:
        if self.engine.joined:
            raise EngineError(
                "MySQL would commit your open transaction when it made a table. Commit or roll back first, or "
                "append to a table that exists."
            )

    @contextmanager
    def _staged(self, query: str) -> Iterator[Target]:
        with self._draft_beside() as draft:
            self._write(f"CREATE TABLE {self.engine.named(draft)} AS\n{query}")
            try:
                yield self.engine.target(draft)
            except BaseException:
                with suppress(GlmsqlError):
                    self.engine.control("ROLLBACK")  # or dropping the draft would commit half a write
                raise

    def _add_estimates(self, expressions: Mapping[str, str]) -> None:
        added = [StoredColumn(name, "DOUBLE") for name in expressions]
        self._write(f"ALTER TABLE {self.name} {', '.join(self._alterations([], added))}")
        self.engine.at_undo.append(f"ALTER TABLE {self.name} {', '.join(self._alterations(added, []))}")
        unchanged = {name: self._quoted(name) for name in self._stamped}
        self._write(f"UPDATE {self.name} SET\n{self._assignments({**expressions, **unchanged})}")

    def _remake(self, draft: Target, before: object) -> None:
        storage = re.search(r"^\)( ENGINE=\w+)", self._definition, re.M)
        if storage and storage[0] not in self._ask(f"SHOW CREATE TABLE {draft.name}")[0][1]:
            self._write(f"ALTER TABLE {draft.name}{storage[1]}")
        self._swap(draft.table, before)

    def _refill_from(self, draft: Target, change: Reshaping, before: object) -> None:
        steps = self._alterations(change.dropped, change.added)
        if not steps and not self._storage:
            self.engine.control("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ")  # which locks the gaps too
            self.engine.control(OWN.begin[0])
            self._ask(f"SELECT COUNT(*) FROM {self.name} USE INDEX () FOR UPDATE", "check")
            self._check_unchanged(before)
            super()._refill_from(draft, change, None)
            self.engine.control(OWN.commit[0])
            return
        if lost := self._unmovable():
            why = "its columns would change" if steps else f"its {self._storage} engine has no transactions"
            self._refuse(f"{why}, and a copy that took its place would lose {', '.join(lost)}")
        with self._draft_beside() as copy:
            self._write(f"CREATE {'TEMPORARY ' * self._is_temporary}TABLE {self.engine.named(copy)} LIKE {self.name}")
            if counter := re.search(r"^\).*? (AUTO_INCREMENT=\d+)", self._definition, re.M):
                steps.append(counter[1])
            if steps:
                self._write(f"ALTER TABLE {self.engine.named(copy)} {', '.join(steps)}")
            self._insert(copy, list(change.filled), self._reading(draft, change))
            self._swap(copy, before)

    def _swap(self, draft: tuple[str, ...], before: object) -> None:
        """The old table ends with the draft's name. Grants and views go by name, and so stay."""
        table, new, aside = map(self.engine.named, (self.table, draft, (*draft[:-1], unique_name())))
        if self._is_temporary:
            self._write(f"DROP TEMPORARY TABLE {table}")
            self.engine.control(f"ALTER TABLE {new} RENAME TO {table}")
            return
        if before is None:
            self._write(f"RENAME TABLE {table} TO {aside}, {new} TO {table}, {aside} TO {new}")
            return
        with self.engine.bracket(f"LOCK TABLES {table} WRITE", "UNLOCK TABLES"):
            self._check_unchanged(before)
            self._write(f"ALTER TABLE {table} RENAME TO {aside}")  # MariaDB allows no RENAME TABLE under a lock
        with ExitStack() as undo:
            undo.callback(self.engine.control, f"RENAME TABLE {aside} TO {table}")
            self.engine.control(f"RENAME TABLE {new} TO {table}, {aside} TO {new}")
            undo.pop_all()

    def _append(self, columns: Sequence[str], query: str) -> None:
        self._check_undoable()
        super()._append(columns, query)

    def _insert(self, table: tuple[str, ...], columns: Sequence[str], query: str) -> None:
        """Outside strict mode a value is cut to fit, and by default an id of 0 is given the next number."""
        ((mode,),) = self._ask("SELECT @@SESSION.sql_mode")
        strict = ",".join(filter(None, [mode, "STRICT_ALL_TABLES", "NO_AUTO_VALUE_ON_ZERO"]))
        with self.engine.bracket(*(f"SET SESSION sql_mode = {self._text(each)}" for each in (strict, mode))):
            super()._insert(table, columns, query)


TARGET = MySQLTarget
