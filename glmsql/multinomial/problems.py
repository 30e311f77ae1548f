"""The solver's sums for a stack of labels: from the database, one statement a pass, or from arrays."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmsql.algebra import ONE, Array, Expr, evaluate, given
from glmsql.compiler.moments import Matrix, Vector, Wanted
from glmsql.compiler.sums import Answer, Sum
from glmsql.engines.connect import Table
from glmsql.errors import DataError
from glmsql.fitting.arrays import ArrayProblem, CellMatrix
from glmsql.fitting.inputs import row_inputs
from glmsql.fitting.passes import DatabaseProblem
from glmsql.fitting.pilot import Drawn
from glmsql.limits import MOST_STACKED_SUMS
from glmsql.multinomial.family import Softmax
from glmsql.multinomial.labels import too_many
from glmsql.multinomial.stacking import Stack
from glmsql.solvers.null import NullSearch
from glmsql.solvers.problem import Sums


@dataclass(frozen=True)
class Blocks:
    """W' diag(v) W for each pair of labels, which has its own v."""

    stack: Stack
    matrices: Mapping[tuple[int, int], Matrix]

    @classmethod
    def of(cls, stack: Stack, values: Mapping[tuple[int, int], Expr], name: str) -> Blocks:
        layout = stack.single.layout
        return cls(stack, {(j, k): Matrix(layout, v, f"{name}_{j + 1}_{k + 1}") for (j, k), v in values.items()})

    @property
    def wanted(self) -> list[Wanted]:
        return list(self.matrices.values())

    def read(self, answer: Answer) -> Any:
        return self.stack.matrix(self.matrices, lambda matrix: matrix.read(answer))


class StackedPasses(DatabaseProblem):
    def __init__(self, stack: Stack, table: Table) -> None:
        count, blocks = len(stack.labels.free), len(stack.single.layout.blocks)
        if (sums := math.comb(count + 1, 2) * math.comb(blocks + 1, 2)) > MOST_STACKED_SUMS:
            raise too_many(
                f"With {count + 1} labels and these terms a pass takes {sums:,} sums, over {MOST_STACKED_SUMS:,}"
            )
        super().__init__(stack, table)
        self.null = NullSearch(0.0, 0.0, free=False)
        self.null.update(0, 0, stack.null_deviance)
        self.stack, self._weight = stack, row_inputs(stack.spec)[1]
        y, softmax = stack.labels.place, stack.softmax
        self.residuals = softmax.residuals(y, self._weight)
        self._score = Vector(stack.scored(self.residuals), ONE, "score")
        self._information = Blocks.of(stack, softmax.weights(self._weight), "info")
        self._deviance = Sum(softmax.deviance(y, self._weight), name="deviance")
        self._labelled = Sum(y, how="count", name="n_labelled")

    def first(self) -> Sums:
        gram = Matrix(self.stack.single.layout, self._weight, "info")
        return _first(self.stack, gram.read(self.ask("start", lambda: [gram])))

    def at(self, theta: Array, *, information: bool) -> Sums:
        wanted = [self._score, *(self._information.wanted if information else ()), self._deviance, self._labelled]
        answer = self.ask("information" if information else "score", lambda: wanted, theta=theta)
        if answer.total(self._labelled) != self.stack.survey.rows:
            raise _new_label(self.stack)
        with np.errstate(invalid="ignore", over="ignore"):
            matrix = self._information.read(answer) if information else None
            deviance = float(answer.groups(self._deviance)[self._deviance].sum())
            return _sums(self._score.read(answer), matrix, deviance)


class StackedArrays(ArrayProblem):
    """`y` is the place of each row's label, and `matrix` is that of any one label."""

    def __init__(self, stack: Stack, matrix: CellMatrix, y: Array, weight: Array) -> None:
        super().__init__(stack, matrix, y, weight, None)
        self.stack, self.null_deviance = stack, stack.null_deviance * weight.sum() / stack.label_weights.sum()
        self._etas = [given(f"eta_{j}") for j in range(len(stack.labels.free))]
        self._softmax = Softmax.of(self._etas)

    def first(self) -> Sums:
        return _first(self.stack, self.matrix.gram(self.weight))

    def at(self, theta: Array, *, information: bool) -> Sums:
        y, weight, softmax = given("y"), given("weight"), self._softmax
        known = {eta: self.matrix.times(theta[cells]) for eta, cells in zip(self._etas, self.stack.cells, strict=True)}
        known |= {y: self.y, weight: self.weight}
        shared = [each(j) for each in (softmax.probability, softmax.complement) for j in range(len(self._etas))]
        deviance, *found = evaluate([softmax.deviance(y, weight), *shared], known)
        known |= zip(shared, found, strict=True)

        def gram(value: Expr) -> Any:
            return self.matrix.gram(evaluate([value], known)[0])

        with np.errstate(all="ignore"):
            score = self.stack.vector(list(map(self.matrix.summed, evaluate(softmax.residuals(y, weight), known))))
            matrix = self.stack.matrix(softmax.weights(weight), gram) if information else None
            return _sums(score, matrix, float(deviance.sum()))


def _first(stack: Stack, gram: Any) -> Sums:
    """Normal equations that the null model solves. A column is aliased for every label or for none."""
    matrix = stack.matrix({(j, j): gram for j in range(len(stack.labels.free))}, lambda each: each)
    return Sums(matrix @ (stack.layout.to_cells @ stack.null_beta), matrix, 0.0, math.nan)


def _sums(score: Array, information: Any, deviance: float) -> Sums:
    finite = math.isfinite(deviance + score.sum() + (0 if information is None else information.sum()))
    return Sums(score, information, deviance if finite else math.inf, math.nan)


def sampled(stack: Stack, sample: Drawn) -> StackedArrays:
    """The sample's `y` is the place of each row's label."""
    if np.isnan(sample.y).any():
        raise _new_label(stack)
    return StackedArrays(stack, sample.problem(stack.single).matrix, sample.y, sample.weight)


def _new_label(stack: Stack) -> DataError:
    return DataError(f"The data changed during the fit: {stack.spec.response} has a new label.")
