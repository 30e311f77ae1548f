"""Showing a pandas, Polars or Arrow table to embedded DuckDB, uncopied, with its categories in their own order."""

from __future__ import annotations

import math
import sys
from collections import Counter
from dataclasses import replace
from typing import Any, TypeAlias

import duckdb

from glmsql.engines.duckdb import DIALECT, DuckDB
from glmsql.engines.source import Source
from glmsql.errors import DataError
from glmsql.schema import Level, Schema

_Orders: TypeAlias = dict[str, tuple[Level, ...]]


def read_frame(engine: DuckDB, frame: Any) -> tuple[Source, Schema]:
    frame, orders = _prepared(frame)
    try:
        engine.connection.register("frame", frame)
    except (duckdb.Error, ImportError, TypeError, ValueError) as error:
        raise DataError(f"DuckDB cannot read this {type(frame).__name__}: {error}") from None
    source, schema = engine.describe(Source(DIALECT, table=("frame",)))
    return source, {name: replace(column, levels=orders.get(name, column.levels)) for name, column in schema.items()}


def _prepared(frame: Any) -> tuple[Any, _Orders]:
    if _is(frame, "pandas", "DataFrame"):
        return _from_pandas(frame)
    if _is(frame, "polars", "DataFrame", "LazyFrame"):
        return _from_polars(frame)
    if _is(frame, "pyarrow", "Table", "RecordBatch"):
        return _from_arrow(sys.modules["pyarrow"].table(frame))
    if _is(frame, "pyarrow.dataset", "Dataset"):
        return frame, {}
    if _is(frame, "pyarrow", "RecordBatchReader"):
        raise DataError("An Arrow stream can be read only once, and a fit takes several passes. Use its read_all().")
    raise DataError(
        f"`data` cannot be a {type(frame).__name__}. Without `con` it is a file's path, a glmsql.File, a pandas, "
        "Polars or Arrow table, or a DuckDB relation."
    )


def _is(frame: Any, module: str, *classes: str) -> bool:
    """A library that was never imported has made no frame."""
    return module in sys.modules and isinstance(frame, tuple(getattr(sys.modules[module], name) for name in classes))


def _from_pandas(frame: Any) -> tuple[Any, _Orders]:
    """Categories that are numbers or booleans stay so. Any others become text."""
    pandas = sys.modules["pandas"]
    _check_names(list(map(str, frame.columns)))
    frame, orders = frame.copy(deep=False), {}
    for name, dtype in frame.dtypes.items():
        if dtype.name == "category" and (numbers := _numbers(dtype.categories.tolist())):
            values = pandas.array(dtype.categories.tolist())
            frame[name], orders[str(name)] = values.take(frame[name].cat.codes.to_numpy(), allow_fill=True), numbers
        elif dtype.name == "category":
            labels = orders[str(name)] = tuple(map(str, dtype.categories))
            if len(set(labels)) < len(labels):
                raise DataError(f"Column {name!r} has two categories that are spelt alike. Rename one of them.")
            frame[name] = frame[name].cat.rename_categories(labels)
    return frame, orders


def _from_polars(frame: Any) -> tuple[Any, _Orders]:
    types, enum = frame.collect_schema(), sys.modules["polars"].Enum
    _check_names(list(types))
    return frame, {name: tuple(type_.categories) for name, type_ in types.items() if isinstance(type_, enum)}


def _from_arrow(table: Any) -> tuple[Any, _Orders]:
    """A dictionary that is not marked as ordered is only an encoding, in the order that its values first came."""
    arrow, orders = sys.modules["pyarrow"], {}
    _check_names(table.column_names)
    for place, field in enumerate(table.schema):
        if arrow.types.is_dictionary(field.type) and field.type.ordered:
            values = [
                value for chunk in table.column(place).chunks for value in chunk.dictionary.drop_null().to_pylist()
            ]
            if numbers := _numbers(list(dict.fromkeys(values))):
                orders[field.name] = numbers
                continue
            column = table.column(place).cast(arrow.dictionary(field.type.index_type, arrow.string(), ordered=True))
            labels = (label for chunk in column.chunks for label in chunk.dictionary.drop_null().to_pylist())
            table, orders[field.name] = table.set_column(place, field.name, column), tuple(dict.fromkeys(labels))
    return table, orders


def _numbers(categories: list[Any]) -> tuple[Level, ...] | None:
    """The categories as levels, if they are all booleans, all integers or all finite floats."""
    types = set(map(type, categories))
    if types in ({bool}, {int}) and max(map(abs, categories)) < 2**63:
        return tuple(map(int, categories))
    return tuple(categories) if types == {float} and all(map(math.isfinite, categories)) else None


def _check_names(names: list[str]) -> None:
    """DuckDB ignores case, and would rename the later column in silence."""
    for name, count in Counter(map(str.lower, names)).items():
        if count > 1:
            raise DataError(f"The frame has two columns named {name!r}, ignoring case. Give one of them another name.")
