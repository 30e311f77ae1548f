"""A table's rows once for each of a few values, as a source that any statement can read."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from sqlglot import exp

from glmsql.algebra import literal
from glmsql.compiler.rows import Rows, origin, select
from glmsql.compiler.stages import Builder
from glmsql.engines.source import Source
from glmsql.schema import Column, Level


def crossed(source: Source, added: Mapping[Column, Sequence[Level]]) -> Source:
    """The `added` columns are side by side: a row's first copy has the first value of each, and so on."""
    builder = Builder(source)
    rows = [[builder.printer(literal(each)) for each in row] for row in zip(*added.values(), strict=True)]
    join = exp.Join(this=builder.listing("settings", [column.name for column in added], rows), kind="CROSS")
    query = select([exp.Star()], origin(Rows(source), builder.printer), joins=[join])
    return Source(source.dialect, query=builder.statement(query).sql())
