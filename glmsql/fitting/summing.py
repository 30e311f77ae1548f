"""Asking a table for sums: through the native aggregate where that is there and can serve, or else in portable SQL."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from glmsql.compiler.moments import Levels, Matrix, Vector, Wanted, key_levels, written_out
from glmsql.compiler.native import NativeAggregate, Unsuited, compile_native
from glmsql.compiler.rows import ROW_IDS, Rows
from glmsql.compiler.statement import Values
from glmsql.compiler.sums import Aggregate, Answer, compile_sums
from glmsql.engines.connect import Table
from glmsql.formula.layout import Layout

# Up to here, the native aggregate's products cost less than reading their columns does, and the local linear algebra
# on a matrix takes less than a pass.
_CHEAP_BLOCKS, _CHEAP_WIDTH = 40, 500


def information_is_cheap(table: Table, layout: Layout) -> bool:
    """Whether a pass costs little more with the information than with the score alone."""
    return len(layout.blocks) <= _CHEAP_BLOCKS and layout.width <= _CHEAP_WIDTH and table.engine.has_native()


class Summing:
    """A request, compiled once for any number of passes."""

    def __init__(
        self,
        table: Table,
        rows: Rows,
        wanted: Sequence[Wanted],
        levels: Levels | None = None,
        *,
        most_rows: int | None = None,
    ) -> None:
        """`levels` are those of keys that are no factor of a vector or matrix. `most_rows` may cut the answer short."""
        self.engine = engine = table.engine
        moments = [each for each in wanted if isinstance(each, Vector | Matrix)]
        levels = {**(levels or {}), **{k: v for each in moments for k, v in key_levels(each.layout).items()}}
        whole = rows.sample is None and rows.limit is None
        self._ranges = engine.row_ranges(rows.source) if whole else []
        split = replace(rows, split=bool(self._ranges))
        self._aggregate: Aggregate | NativeAggregate
        if moments and engine.has_native():
            try:
                self._aggregate = compile_native(split, wanted, levels)
                return
            except Unsuited as reason:
                engine.without_native(str(reason))
        sums = written_out(wanted)
        if any(each.by for each in sums):  # each range would bring back groups of its own
            self._ranges = []
        sizes = {key: len(each) for key, each in levels.items()}
        self._aggregate = compile_sums(split if self._ranges else rows, sums, sizes, most_rows=most_rows)

    def run(self, purpose: str, values: Values | None = None) -> Answer:
        """Raises `DataError` for a level that is new, here or once a vector or a matrix is read."""
        aggregate, values = self._aggregate, values or {}
        if not self._ranges:
            result = self.engine.run(aggregate.sql(values), purpose)
        else:
            whole = self._ranges[0][0], self._ranges[-1][1]
            sql, *parts = (aggregate.sql({**values, ROW_IDS: each}) for each in (whole, *self._ranges))
            result = self.engine.run_in_parts(sql, parts, purpose)
        self.engine.used_native |= isinstance(aggregate, NativeAggregate)
        return aggregate.read(result)
