"""Parquet files as the frame that was saved in them. Only their footers, and a dictionary, are read for that."""

from __future__ import annotations

import base64
import binascii
import glob
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from urllib.parse import unquote

from glmsql.engines.arrow import ArrowField, arrow_fields
from glmsql.engines.base import Engine
from glmsql.engines.duckdb import DIALECT, text
from glmsql.engines.files.folders import NO_PARTITION, partition_of
from glmsql.engines.frames import categories_of
from glmsql.engines.metadata import Metadata, Traits, described, metadata_of, sql_names, unusable
from glmsql.engines.source import Source, quoted
from glmsql.limits import DEFAULT_MAX_LEVELS
from glmsql.schema import Column, Schema

_PATH = "glmsql_path"
_ALIKE = {"integer": "number", "boolean": "number", "date": "timestamp"}
_UNITS = {1: "seconds", 10**3: "milliseconds", 10**6: "microseconds", 10**9: "nanoseconds"}
# The types that Spark tries for a partition's key, in its order, and then a frame's booleans.
_KEY_TYPES = {
    "BIGINT": r"[-+]?\d{1,18}",
    "DOUBLE": r"(?!\d+$)[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|\d{1,18}|NaN|nan",
    "DATE": r"\d{4}-(0\d|1[0-2])-[0-3]\d",
    "TIMESTAMP": r"\d{4}-(0\d|1[0-2])-[0-3]\d([ T]\d\d:\d\d(:\d\d(\.\d+)?)?)?",
    "BOOLEAN": r"[Tt]rue|[Ff]alse",
}


@dataclass(frozen=True)
class _Part:
    """The first of the files that have one schema."""

    path: str
    columns: Schema
    fields: Mapping[str, ArrowField]
    metadata: Metadata

    def holds(self, name: str) -> str | None:
        """What the column holds, in words that are the same for types that can be mixed. None if it has no values."""
        column = self.columns.get(name)
        if column is None or column.note.endswith('"NULL"'):
            return None
        if name in self.fields and (ticks := self.fields[name].ticks):
            return f"durations in {_UNITS[ticks]}"
        kind = _ALIKE.get(column.kind, column.kind)
        return {"number": "numbers", "timestamp": "dates", "other": "other values"}.get(kind, kind)


def parquet_source(patterns: Sequence[str], options: str = "", *, are_alike: bool = False) -> Source:
    """A Parquet file's ranges leave NaN out, from which DuckDB would by default conclude that there is none."""
    by_name = "" if are_alike else ", union_by_name = true"  # which opens every file before each statement
    reading = f"read_parquet({_listed(patterns)}{by_name}, can_have_nan = true{options})"
    return Source(DIALECT, query=f"SELECT * FROM {reading}")


def read_parquet(engine: Engine, pattern: str, paths: Sequence[str]) -> tuple[Source, Schema, range | None]:
    """`paths` are the files that `pattern` matches. The range is a saved pandas index."""
    parts = _parts(engine, paths)
    first, files = parts[0], list(map(glob.escape, paths))  # DuckDB would take a bracket or a star for a pattern
    stored = {name.lower(): name for part in parts[::-1] for name in part.columns}
    keys = {key: sql for key, sql in _keys(pattern, paths).items() if unquote(key).lower() not in stored}
    options = ", hive_partitioning = false" * any("=" in path for path in paths)
    source = parquet_source(files, options + f", filename = '{_PATH}'" * bool(keys), are_alike=len(parts) == 1)
    seen = first.columns if len(parts) == 1 else engine.describe(source)[1]

    # DuckDB has renamed any column whose name an earlier one has in another letter case.
    own = dict(zip(first.columns, first.fields, strict=True)) if len(first.fields) == len(first.columns) else {}
    own = {name: each for name, each in own.items() if name.lower().startswith(each.lower())}
    values, traits = [], {}
    for name in (name for name in seen if name != _PATH):
        holders = [part for part in parts if part.holds(name)] or [first]
        traits[own.get(name, name)] = _traits(name, own.get(name, name), seen[name], holders)
        values.append((own.get(name, name), _value(name, holders[0].fields.get(own.get(name, name)))))
    for key, sql in keys.items():
        traits[unquote(key)] = first.metadata.traits.get(unquote(key), {})
        values.append((unquote(key), sql))
    names = [name for name, _ in values]
    aliases = sql_names(names)
    selected = [_called(sql, alias) for (_, sql), alias in zip(values, aliases, strict=True)]
    if selected != [quoted(name, DIALECT) for name in seen]:
        source, seen = engine.describe(replace(source, query=str(source.query).replace("*", ", ".join(selected), 1)))
    source, schema = described(source, seen, list(zip(names, aliases, strict=True)), traits)
    return source, schema, first.metadata.row_labels if len(paths) == 1 else None


def _listed(patterns: Sequence[str]) -> str:
    return f"[{', '.join(map(text, patterns))}]"


def _called(sql: str, name: str) -> str:
    return sql if sql == quoted(name, DIALECT) else f"{sql} AS {quoted(name, DIALECT)}"


def _parts(engine: Engine, paths: Sequence[str]) -> list[_Part]:
    files = _listed(list(map(glob.escape, paths)))
    found = engine.run(
        f"SELECT file_name, decode(key), value FROM parquet_kv_metadata({files}) "
        "WHERE key IN ('ARROW:schema'::BLOB, 'pandas'::BLOB)",
        "columns",
    )
    footers = {(path, key): value for path, key, value in zip(*map(found.values, range(3)), strict=True)}
    shapes = {}
    if len(paths) > 1:
        types = "hash(list(hash(name, type, converted_type, logical_type, scale, precision)))"
        found = engine.run(f"SELECT file_name, {types} FROM parquet_schema({files}) GROUP BY ALL", "columns")
        shapes = dict(zip(found.values(0), found.values(1), strict=True))
    parts: dict[object, _Part] = {}
    decoded: dict[bytes, list[ArrowField]] = {}
    for path in paths:
        if (written := footers.get((path, "ARROW:schema"), b"")) not in decoded:
            decoded[written] = _fields(written)
        fields = decoded[written]
        if (shape := (shapes.get(path), *(each.ticks for each in fields))) not in parts:
            _, columns = engine.describe(parquet_source([glob.escape(path)], ", hive_partitioning = false"))
            metadata = metadata_of(fields, footers.get((path, "pandas")))
            parts[shape] = _Part(path, columns, {each.name: each for each in fields}, metadata)
    return list(parts.values())


def _fields(written: bytes) -> list[ArrowField]:
    try:
        return arrow_fields(base64.b64decode(written))
    except binascii.Error:
        return []


def _value(name: str, field: ArrowField | None) -> str:
    value = quoted(name, DIALECT)
    if field and field.ticks:
        return f"{value} / {field.ticks}"
    if field and field.wide_integer:  # its bytes are stored with the least significant first
        digits = f"array_to_string(list_reverse(regexp_extract_all(hex({value}), '..')), '')"
        return f"CAST(CAST(unhex({digits}) AS BIT) AS {field.wide_integer})"
    return value


def _traits(name: str, own_name: str, column: Column, parts: Sequence[_Part]) -> Traits:
    first = parts[0]
    if other := next((part for part in parts if part.holds(name) != first.holds(name)), None):
        held = f"holds {first.holds(name)} in {first.path}, but {other.holds(name)} in {other.path}"
        return unusable(f"{held}. Write them with one type")
    traits = first.metadata.traits.get(own_name, {})
    if traits.get("levels") == () and column.kind == "text":  # Parquet keeps no order for categories of other kinds
        return traits | _order(first.path, own_name)
    return traits


def _order(path: str, name: str) -> Traits:
    """A dictionary page lists the categories in order. DuckDB does not show it."""
    try:
        import pyarrow.parquet

        with pyarrow.parquet.ParquetFile(path, read_dictionary=[name], buffer_size=1 << 16, pre_buffer=False) as file:
            batch = next(file.iter_batches(1, columns=[name], use_threads=False), None)
        if batch is None or len(batch[0].dictionary) <= DEFAULT_MAX_LEVELS:
            return {"levels": tuple(categories_of([batch[0]] if batch else []))}
        why = "There are too many to read in order"
    except ImportError:
        why = "Install pyarrow to keep their order"
    except (ValueError, NotImplementedError, LookupError, AttributeError):
        why = "Their order cannot be read"
    return {"notices": [f"Column {name!r} was saved with categories, which are now sorted. {why}."]}


def _keys(pattern: str, paths: Sequence[str]) -> dict[str, str]:
    """The SQL for each partition's key. DuckDB's own would count every folder of the path, and know no fractions."""
    found: dict[str, set[str]] = {}
    for path in paths:
        for key, value in partition_of(pattern, path).items():
            found.setdefault(key, set()).update(filter(None, [value]))
    keys = {}
    for key, values in found.items():
        folder = text(rf".*(?:^|[/\\]){re.escape(key)}=([^/\\]*)[/\\]")
        sql = f"regexp_extract({_PATH}, {folder}, 1)"
        decoded = f"url_decode({sql})" if any("%" in path for path in paths) else sql
        type_ = next((t for t, shape in _KEY_TYPES.items() if all(re.fullmatch(shape, each) for each in values)), None)
        listed = ", ".join(map(text, NO_PARTITION))
        keys[key] = f"TRY_CAST({decoded} AS {type_})" if type_ else f"IF({sql} IN ({listed}), NULL, {decoded})"
    return keys
