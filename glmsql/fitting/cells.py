"""The compressed route: group the rows by their predictors once, and iterate on the cells.

A cell's rows share a mean, so their score and information are those of one row with the cell's total weight and
average response. Their deviance is that row's plus a constant, the spread within the cell.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmsql.algebra import ONE, Array, Expr, case, evaluate, given, lift, power
from glmsql.compiler.fetches import compile_cells, count_cells, estimate_cells
from glmsql.compiler.sums import Answer, Sum
from glmsql.families.links import Mean
from glmsql.fitting.arrays import ArrayProblem, CellMatrix
from glmsql.fitting.options import Options
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions, summed
from glmsql.solvers.newton import Solution

MOST_CELLS = 100_000
ROWS_PER_CELL = 4
_PROBED_ROWS = 8192
# DuckDB's count has a standard error of 13%, and this allows it four.
_OVERESTIMATE = 1.5
# A difference of sums is not trusted once it is this many times smaller than they are.
_CANCELLATION = 1e5


@dataclass(frozen=True)
class Cells:
    problem: ArrayProblem
    spreads: Array
    """The deviance within each cell."""
    about_reference: float
    """The sum that the spreads were taken from."""
    squares: Array | None
    """Each cell's weighted sum of y squared, where the dispersion is estimated."""
    weights: Array
    """Each cell's total prior weight, before any offset was absorbed into it."""
    parts: list[Any]
    """Each cell's value of the key that the rows were also split by, if there was one."""

    @property
    def spread(self) -> float:
        return float(self.spreads.sum())

    def only(self, part: Any) -> Cells:
        rows = np.flatnonzero([each == part for each in self.parts])
        squares = None if self.squares is None else self.squares[rows]
        return Cells(self.problem.only(rows), self.spreads[rows], self.about_reference, squares, self.weights[rows], [])

    def restored(self, solution: Solution) -> Solution | None:
        """The solution with the rows' deviance and Pearson statistic, or None if rounding has spoilt those."""
        problem, deviance, pearson = self.problem, max(solution.deviance + self.spread, 0.0), solution.pearson
        if self.about_reference > _CANCELLATION * deviance and solution.outcome == "converged":
            return None
        if self.squares is not None:
            mu = given("mu")
            variance = problem.setup.family.distribution.variance(Mean(mu, ONE, 1 - mu))
            (variances,) = evaluate([variance], {mu: problem.means(solution.theta)})
            with np.errstate(all="ignore"):
                pearson += float(np.sum(np.maximum(self.squares - problem.weight * problem.y**2, 0) / variances))
                if not np.sum(self.squares / variances) <= _CANCELLATION * pearson:
                    return None
        return replace(solution, deviance=deviance, pearson=pearson)


def worth_compressing(questions: Questions, keys: Sequence[Expr]) -> bool:
    """Grouping a continuous design would cost a pass and much memory, so look at the first rows before trying."""
    engine = questions.table.engine
    if engine.native:
        return False
    head = engine.run(count_cells(replace(questions.rows, limit=_PROBED_ROWS), keys), "probe")
    cells, rows = head.numbers(0)[0], head.numbers(1)[0]
    if cells <= rows / ROWS_PER_CELL:
        return True
    if not (rows == _PROBED_ROWS and cells <= 0.95 * rows):
        return False
    if engine.dialect.distinct_estimate is None:
        return True
    # The first rows of a real table say little of the rest. A rough count costs a tenth of what the attempt would.
    estimate = engine.run(estimate_cells(questions.rows, keys), "probe").numbers(0)[0]
    return bool(estimate <= _OVERESTIMATE * min(MOST_CELLS, questions.census.rows / ROWS_PER_CELL))


def compress(questions: Questions, options: Options, split: Expr | None = None) -> tuple[Setup, Cells | None] | None:
    """The survey and the cells from one pass, or None if the cells would be too many. `split` is a further key."""
    spec, family, table = questions.spec, questions.family, questions.table
    offset = [spec.offset] if questions.absorbed is None and spec.offset.varies else []
    numerics = [value for value in (*(each.value for each in spec.predictors), *offset) if value.varies]
    factor_keys = [factor.key for factor in spec.factors]
    if not (numerics or factor_keys) or len(numerics) + len(factor_keys) > 500:
        return None

    keys = tuple(dict.fromkeys([*factor_keys, *map(questions.key, numerics)]))
    if not worth_compressing(questions, keys):
        return None

    keys += () if split is None else (split,)
    y, weight = questions.absorbed or (questions.y, questions.weight)
    reference = family.at_mean(0.5)
    sums = {"weight": summed(weight, "sum_weight"), "y": summed(weight * y, "sum_y")}
    if not questions.whole_binomial:  # 0 and 1 are equally far from a half, so their sum is known
        deviance = case((questions.valid, 2 * weight * family.distribution.half_deviance(y, reference)))
        sums["deviance"] = Sum(deviance, name="deviance_at_half")
    if family.distribution.estimates_dispersion:
        sums["squares"] = Sum(weight * power(y, 2), name="sum_y_squared")
    aggregate = compile_cells(questions.rows, [*questions.sums(keys), *sums.values()], MOST_CELLS, ROWS_PER_CELL)
    answer = aggregate.read(table.engine.run(aggregate.sql(), "cells"))
    if not len(answer):
        return None
    setup = Setup(spec, family, questions.read(answer, options))
    if questions.absorbed is not None and setup.survey.rate is None:  # the offsets were too large to absorb
        return setup, None
    return setup, _cells(setup, questions, answer, sums, reference, split)


def _cells(
    setup: Setup, questions: Questions, answer: Answer, sums: dict[str, Sum], reference: Mean, split: Expr | None
) -> Cells:
    spec, groups = setup.spec, answer.groupings[0]
    totals = {name: groups[wanted] for name, wanted in sums.items()}
    count = len(totals["y"])

    def column(value: Expr) -> Array:
        if not value.varies:
            return np.full(count, value.data)
        return np.array(groups.keys[questions.key(value)], dtype=float)

    codes = [groups.codes(f.key, levels) for f, levels in zip(spec.factors, setup.design.levels, strict=True)]
    matrix = CellMatrix.of(setup.layout, [column(each.value) for each in spec.predictors], codes, count)
    y = totals["y"] / totals["weight"]
    y = np.clip(y, 0, 1) if setup.family.is_binomial else y
    problem = ArrayProblem(setup, matrix, y, totals["weight"], None if questions.absorbed else column(spec.offset))
    (between,) = evaluate([lift(2) * setup.family.distribution.half_deviance(given("y"), reference)], {given("y"): y})
    whole = totals["deviance"] if "deviance" in totals else 2 * np.log(2) * totals["weight"]
    weights, parts = groups[questions.totals["weight"]], [] if split is None else groups.keys[split]
    return Cells(problem, whole - totals["weight"] * between, float(whole.sum()), totals.get("squares"), weights, parts)
