"""The different rows that a table has, response and all, and how many times each occurs.

A fit's own cells have lost the spread of the response, which resampling, folds and a search for theta all need.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmsql.algebra import ONE, Array, named
from glmsql.compiler.fetches import compile_cells
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT
from glmsql.engines.connect import Table
from glmsql.fitting.arrays import ArrayProblem, CellMatrix
from glmsql.fitting.cells import MOST_CELLS, ROWS_PER_CELL
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import summed


@dataclass(frozen=True)
class Kinds:
    one_each: ArrayProblem
    counts: Array
    by_value: Array
    """The order that sorts them by factors, then predictors, response, weight and offset."""

    def repeated(self, counts: Array | None = None) -> ArrayProblem:
        return self.one_each.reweighted(self.one_each.weight * (self.counts if counts is None else counts))


def kinds_of_row(setup: Setup, table: Table, repeats: float = ROWS_PER_CELL) -> Kinds | None:
    """None if they are too many, or occur under `repeats` times on average. A row occurs as often as its frequency."""
    spec, survey = setup.spec, setup.survey
    unit_weight = spec.prior_weight * (ONE if spec.trials is None else spec.trials)
    numbers = [spec.y, unit_weight, spec.offset, *(each.value for each in spec.predictors)]
    columns = {value: named("x", value, stage="model", cheap=True) for value in numbers if value.varies}
    keys = (*(factor.key for factor in spec.factors), *columns.values())
    frequency = summed(spec.frequency, "frequency")
    wanted = [replace(each, by=keys) for each in (ROW_COUNT, frequency)]
    most = min(MOST_CELLS, int(survey.totals.nobs / repeats)) if repeats else MOST_CELLS
    aggregate = compile_cells(Rows(table.source, spec.used), wanted, most, 1)
    answer = aggregate.read(table.engine.run(aggregate.sql(), "kinds of row"))
    if not len(answer):
        return None
    groups = answer.groupings[0]
    codes = [groups.codes(f.key, levels) for f, levels in zip(spec.factors, setup.design.levels, strict=True)]
    values = [
        np.array(groups.keys[columns[value]], dtype=float) if value.varies else np.full(len(answer), value.data)
        for value in numbers
    ]
    order = np.lexsort([*codes, *values])  # engines return groups in any order, and a seed must not depend on it
    codes, (y, weight, offset, *numerics) = [each[order] for each in codes], [each[order] for each in values]
    problem = ArrayProblem(setup, CellMatrix.of(setup.layout, numerics, codes, len(y)), y, weight, offset)
    return Kinds(problem, groups[frequency][order], np.lexsort([*codes, *numerics, y, weight, offset][::-1]))
