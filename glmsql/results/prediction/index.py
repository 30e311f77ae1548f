"""The index of predictions: a pandas frame's own, or the one that pandas saved with its table."""

from __future__ import annotations

import re
from typing import Any

import pandas as pd

from glmsql.engines.connect import Table
from glmsql.engines.source import quoted
from glmsql.schema import index_columns


def index_of(data: Any, table: Table, rows: int) -> pd.Index | None:
    if isinstance(data, pd.DataFrame):
        return data.index
    names, dialect = index_columns(table.schema), table.source.dialect
    if not names or any(table.schema[name].kind == "other" for name in names):
        # A table that was cut after pandas wrote it still has the rule for the whole.
        return pd.RangeIndex.from_range(rule) if (rule := table.row_labels) and len(rule) == rows else None
    listed = ", ".join(quoted(dialect.aliases.get(name, name), dialect) for name in names)
    with table.engine.explaining():  # only DuckDB reads frames and files
        found = table.engine.connection.sql(f"SELECT {listed} FROM {table.source.sql()}").df()
    levels = []
    for name, (_, values) in zip(names, found.items(), strict=True):
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = values.dt.tz_convert(table.schema[name].zone or "UTC")
        levels.append(pd.Index(values).rename(None if re.fullmatch(r"__index_level_\d+__", name) else name))
    return pd.MultiIndex.from_arrays(levels) if levels[1:] else levels[0]
