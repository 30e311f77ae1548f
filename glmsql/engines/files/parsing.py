"""Parsing text files and workbooks, once, into a temporary Parquet file that every pass then reads."""

from __future__ import annotations

import glob
import os
import shutil
import tempfile
import weakref
from collections.abc import Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path

from glmsql.engines.base import Engine
from glmsql.engines.drivers import scratch
from glmsql.engines.duckdb import DIALECT, DuckDB, text
from glmsql.engines.failures import TimedOut
from glmsql.engines.files.columns import filled, misfits_of
from glmsql.engines.files.description import File
from glmsql.engines.files.folders import partition_of
from glmsql.engines.files.foreign import Part, merged, write_parts
from glmsql.engines.files.furniture import without_furniture
from glmsql.engines.files.readings import Misfits, Reading, choose, decimals_shown, has_type
from glmsql.engines.files.spellings import formats_of, text_readings
from glmsql.engines.files.splitting import Fields, split, write_parquet
from glmsql.engines.files.unpacking import STDIN, unpacked
from glmsql.engines.files.workbooks import write_sheet
from glmsql.engines.source import Source, quoted
from glmsql.errors import DataError, EngineError
from glmsql.schema import Parsed, Schema


class Folder:
    """A temporary folder, removed when nothing refers to it, and at the latest when Python exits."""

    def __init__(self) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="glmsql-"))
        self.remove = weakref.finalize(self, _remove, self.path, os.getpid())


def _remove(path: Path, owner: int) -> None:
    if os.getpid() == owner:  # a forked child must leave it to its parent
        shutil.rmtree(path, ignore_errors=True)


@dataclass(frozen=True)
class Copy:
    folder: Folder
    columns: Schema = field(default_factory=dict)
    """None for a Parquet file that was in an archive or a stream, which describes itself."""
    readings: Mapping[str, Reading] = field(default_factory=dict)
    has_blank_rows: bool = False
    """Whether some rows are nothing but delimiters."""
    originals: str | None = None
    """A SELECT of the text from the files themselves, if DuckDB alone can read them."""
    row_labels: range | None = None

    @property
    def path(self) -> Path:
        return self.folder.path / "rows.parquet"

    def query(self, *, blank_rows: bool = False) -> str:
        rows = f"SELECT * FROM {parquet([self.path])}"
        written = (column.as_written().name for column in self.columns.values())
        return f"{rows} WHERE {_has_values(written)}" if self.has_blank_rows and not blank_rows else rows

    def in_place(self, as_text: Collection[str] = ()) -> str:
        """The same rows, from `originals`."""
        readings = {name: Reading() if name in as_text else each for name, each in self.readings.items()}
        rows = f"SELECT {_selected(readings)} FROM ({self.originals}) AS written"
        return f"{rows} WHERE {_has_values(self.columns, 'written.')}" if self.has_blank_rows else rows


def parquet(paths: Iterable[Path]) -> str:
    listed = ", ".join(text(glob.escape(str(path))) for path in paths)
    return f"read_parquet([{listed}], union_by_name = true, can_have_nan = true, hive_partitioning = false)"


def title_of(path: str) -> str:
    return "standard input" if path == STDIN else path


def parse(paths: Sequence[str], file: File, timeout: float | None) -> Copy:
    copy = Copy(Folder())
    try:
        with ExitStack() as stack:
            work = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=copy.folder.path)))
            engine = scratch(stack)
            engine.timeout = timeout
            engine.control("SET enable_external_file_cache = false")  # it would keep all that is read
            parts = [work / f"{place}.parquet" for place in range(len(paths))]
            found = [_split(engine, path, file, part) for path, part in zip(paths, parts, strict=True)]
            if found == [None]:
                parts[0].rename(copy.path)
                return copy
            if len(frames := [each for each in found if isinstance(each, list)]) == len(found):
                return _joined(engine, copy, [part for each in frames for part in each], len(paths))
            texts = {path: each for path, each in zip(paths, found, strict=True) if isinstance(each, Fields)}
            if len(texts) < len(paths):
                raise DataError(f"{file.path} matches files of several formats. Give a glob that matches one kind.")
            return _typed(engine, copy, parquet(parts), texts, file)
    except BaseException:
        copy.folder.remove()
        raise


def _split(engine: DuckDB, path: str, file: File, target: Path) -> Fields | list[Part] | None:
    """None for a Parquet file, which was in an archive or a stream."""
    try:
        plain, form = unpacked(path, target.parent)
        if file.sheet is not None and form != "workbook":
            raise DataError("It is not a workbook, so `sheet` does not apply to it.")
        if form == "parquet":
            shutil.copyfile(plain, target)
            return None
        if form in ("feather", "stata"):
            return list(write_parts(engine, plain, form, target))
        spare = target.with_name("text")
        if form == "workbook":
            write_sheet(plain, file, spare)
            plain, file = spare, replace(file, encoding="utf-8", delimiter=",")
        elif form == "zstd":
            _write_lines(engine, plain, spare)
            plain = spare
        fields = split(engine, plain, file, title_of(path), partition_of(os.fspath(file.path), path), target)
        fields = without_furniture(engine, target, fields, file, title_of(path))
    except TimedOut:
        raise
    except (DataError, EngineError, OSError) as error:
        reason = str(error).split("\n\n")[0].split("\nPossible")[0]  # DuckDB's advice is about its own options
        raise DataError(f"Cannot read {title_of(path)}. {reason}") from None
    readable = plain == Path(path) or (form != "workbook" and path.endswith((".gz", ".zst")))
    return replace(fields, in_place=fields.in_place and readable)


def _write_lines(engine: Engine, packed: Path, target: Path) -> None:
    """Python cannot unpack Zstandard, but DuckDB can, as a table with a row for each line."""
    whole = "header = false, delim = '\x01', quote = '', escape = ''"
    options = f"{whole}, compression = 'zstd', columns = {{'line': 'VARCHAR'}}, auto_detect = false"
    lines = f"FROM read_csv({text(glob.escape(str(packed)))}, {options}, hive_partitioning = false)"
    engine.run(f"COPY ({lines}) TO {text(target)} ({whole.replace(' =', '')})", "read file")


def _joined(engine: Engine, copy: Copy, parts: Sequence[Part], files: int) -> Copy:
    paths, schemas, labels = zip(*parts, strict=True)
    columns = merged(schemas)
    if len(paths) == 1:
        paths[0].rename(copy.path)
    else:
        write_parquet(engine, f"FROM {parquet(paths)}", copy.path, 16 * len(columns))
    return Copy(copy.folder, columns, row_labels=labels[0] if files == 1 else None)


def _typed(engine: Engine, copy: Copy, rows: str, parts: Mapping[str, Fields], file: File) -> Copy:
    names = list(engine.describe(Source(DIALECT, query=f"FROM {rows}"))[1])
    misfits = misfits_of(engine, rows, names)
    given = {name: title for each in parts.values() for name, title in zip(each.names, each.layout.header, strict=True)}
    names = [
        name for name in names if given.get(name, name) or misfits[name]["empty"] is not None
    ]  # a trailing delimiter
    delimiters = {each.layout.delimiter for each in parts.values()}
    readings = _readings(engine, rows, {name: misfits[name] for name in names}, file, delimiters)

    prefix = "written "
    while any(name.lower().startswith(prefix) for name in names):
        prefix += "_"
    spellings = {name: f"{prefix}{place}" for place, name in enumerate(names) if readings[name].sql}
    hidden = "".join(f", {quoted(name, DIALECT)} AS {quoted(alias, DIALECT)}" for name, alias in spellings.items())
    row_bytes = max(each.row_bytes for each in parts.values()) + 8 * len(spellings)
    write_parquet(engine, f"SELECT {_selected(readings)}{hidden} FROM {rows}", copy.path, row_bytes)

    _, schema = engine.describe(Source(DIALECT, query=copy.query()))
    twins = {title.lower(): name for name, title in given.items() if title and title not in given}
    columns = {
        name: Parsed(
            name, schema[name].kind, note=each.note, in_doubt=each.in_doubt, is_code=each.is_code,
            elapsed=each.elapsed,
            respelt=each.respelt, spelling=spellings.get(name, ""), twin=twins.get(name.lower(), ""),
            notices=list(each.notices), odd_levels=[] if each.odd_level is None else [each.odd_level],
        )
        for name, each in readings.items()
    }  # fmt: skip
    originals = " UNION ALL BY NAME ".join(fields.sql(path) for path, fields in parts.items())
    readable = all(fields.in_place for fields in parts.values())
    # In a file of one column, a row with nothing in it is a missing value.
    blank = len(names) > 1 and _has_blank_rows(engine, rows, names)
    return Copy(copy.folder, columns, readings, blank, originals if readable else None)


def _readings(
    engine: Engine, rows: str, misfits: Mapping[str, Misfits], file: File, delimiters: set[str]
) -> dict[str, Reading]:
    untyped = [name for name, each in misfits.items() if not has_type(each) and each["no word"] is None]
    formats = formats_of(engine, rows, untyped)
    shown = decimals_shown({**misfits, **{name: each.misfits for name, each in formats.items()}})
    readings = {name: choose(name, each, file, shown, delimiters) for name, each in misfits.items()}
    for name, each in formats.items():
        own = shown or ({each.decimal} if each.decimal and ";" not in delimiters else set())
        readings[name] = each.reading(name, choose(name, each.misfits, file, own, delimiters)) or readings[name]
    return readings | text_readings(engine, rows, {name: each for name, each in readings.items() if each.sql is None})


def _selected(readings: Mapping[str, Reading]) -> str:
    return ", ".join(
        quoted(name, DIALECT) if each.sql is None else f"{filled(each.sql, name)} AS {quoted(name, DIALECT)}"
        for name, each in readings.items()
    )


def _has_blank_rows(engine: Engine, rows: str, names: Sequence[str]) -> bool:
    """Most rows are settled by the first column, so the others are seldom read."""
    blank = f"NOT ({_has_values(names[:1])}) AND NOT ({_has_values(names)})"
    return len(engine.run(f"SELECT 1 FROM {rows} WHERE {blank} LIMIT 1", "types")) > 0


def _has_values(names: Iterable[str], table: str = "") -> str:
    return f"trim(concat({', '.join(table + quoted(name, DIALECT) for name in names)})) <> ''"
