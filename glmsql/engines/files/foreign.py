"""Feather and Stata files, as pandas reads them. They are copied to Parquet some rows at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

from glmsql.engines.duckdb import DIALECT, DuckDB
from glmsql.engines.files.splitting import write_parquet
from glmsql.engines.frames import read_frame
from glmsql.engines.source import quoted
from glmsql.errors import DataError, GlmsqlError
from glmsql.schema import Column, Level, Schema

Part: TypeAlias = tuple[Path, Schema, range | None]
"""A Parquet file, its columns, and any saved pandas index."""
_CELLS = 2_000_000
"""How many values are held at once: 16 MB of doubles."""


def write_parts(engine: DuckDB, path: Path, form: str, stem: Path) -> Iterator[Part]:
    """They are written beside `stem`."""
    try:
        for number, frame in enumerate(_stata(path) if form == "stata" else _feather(path)):
            source, schema, labels = read_frame(engine, frame)
            shown = engine.describe(source)[1]
            aliases = (source.dialect.aliases.get(name, name) for name in schema)
            values = ", ".join(f"{'' if each in shown else 'NULL AS '}{quoted(each, DIALECT)}" for each in aliases)
            part = stem.with_suffix(f".{number}.parquet")
            write_parquet(engine, f"SELECT {values} FROM {source.sql()}", part, 16 * len(schema))
            yield part, schema, labels
    except (GlmsqlError, OSError):
        raise
    except Exception as error:  # each of their parsers has errors of its own
        raise DataError(f"It seems to be a {form.title()} file, but is damaged: {str(error).strip()}") from None


def merged(schemas: Sequence[Schema]) -> Schema:
    """Each column as the first part that knows its type has it, with the categories of all."""
    columns: dict[str, Column] = {}
    for name, column in (pair for schema in schemas for pair in schema.items()):
        known = columns.setdefault(name, column)
        if known.note.endswith('"NULL"') or (known.kind, column.kind) == ("integer", "number"):
            columns[name] = column
        elif known.levels is not None and column.levels is not None and known.levels != column.levels:
            columns[name] = replace(known, levels=tuple(dict.fromkeys((*known.levels, *column.levels))))
    return columns


def _feather(path: Path) -> Iterator[Any]:
    try:
        import pyarrow
    except ImportError:
        raise DataError("It is a Feather file. Install pyarrow, or save it as Parquet or CSV.") from None
    with pyarrow.OSFile(str(path)) as file:
        mark = file.read_at(4, 0)
        file.seek(0)
        if mark == b"FEA1":  # the first version has no batches
            import pyarrow.feather

            yield pyarrow.feather.read_table(file)
            return
        if mark == b"ARRO":
            reader = pyarrow.ipc.open_file(file)
            batches = map(reader.get_batch, range(reader.num_record_batches))
        else:
            reader = batches = pyarrow.ipc.open_stream(file)
        held: list[Any] = []
        cells = 0
        for batch in batches:
            if cells >= _CELLS:
                yield pyarrow.Table.from_batches(held)
                held, cells = [], 0
            held.append(batch)
            cells += batch.num_rows * batch.num_columns
        yield pyarrow.Table.from_batches(held, reader.schema)


def _stata(path: Path) -> Iterator[Any]:
    """A variable with labels is a factor, in the order of its codes. A code with no label is its own."""
    import pandas as pd

    with pd.read_stata(path, iterator=True) as reader:
        rows = max(_CELLS // max(len(reader.variable_labels()), 1), 1)
        is_labelled = bool(reader.value_labels())

    def chunks(**options: Any) -> Iterator[Any]:
        with pd.read_stata(path, chunksize=rows, **options) as reader:
            while True:
                with warnings.catch_warnings(action="ignore", category=pd.errors.CategoricalConversionWarning):
                    chunk = next(reader, None)
                if chunk is None:
                    return
                for name in chunk.select_dtypes("category"):
                    chunk[name] = chunk[name].cat.rename_categories(_label)
                yield chunk

    codes: dict[str, dict[Level, float]] = {}
    for labelled, plain in zip(chunks(), chunks(convert_categoricals=False), strict=True) if is_labelled else ():
        for name in labelled.select_dtypes("category"):
            codes.setdefault(name, {}).update(plain[name].groupby(labelled[name], observed=True).first())
    orders = {name: sorted(found, key=found.__getitem__) for name, found in codes.items()}
    chunk = None
    for chunk in chunks():
        yield chunk.assign(**{name: chunk[name].cat.set_categories(order) for name, order in orders.items()})
    if chunk is None:
        yield pd.read_stata(path)  # it has no rows


def _label(category: object) -> str:
    """A code is a float only in the chunks where some value is missing."""
    return str(category).removesuffix(".0") if isinstance(category, float) else str(category)
