"""Sums at several coefficient vectors and for each fold, from one statement or from arrays."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmsql.algebra import Array, Expr
from glmsql.compiler.moments import Matrix, Vector
from glmsql.compiler.sums import ROW_COUNT
from glmsql.families import Working
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.passes import DatabaseProblem, Reading, fit_totals
from glmsql.formula.layout import Block
from glmsql.penalties.folds import Folds
from glmsql.solvers.problem import Sums

# On a large table, more thetas than this overflow the processor's cache, and each then costs more.
_MOST_THETAS = 5
# A pass takes fewer thetas once its sums, or the coefficients written into it, would be more than these.
_MOST_SUMS, _MOST_VALUES = 1500, 20_000


class DatabaseBatch:
    def __init__(self, problem: DatabaseProblem, folds: Folds | None, *, informed: bool) -> None:
        """`informed` says that most thetas will want the information."""
        self.problem, self.folds = problem, folds
        layout = problem.setup.layout
        self.shares = np.ones(1) if folds is None else folds.shares
        self.blocks = len(layout.blocks)
        sums = self.blocks * (self.blocks + 3) // 2 if informed else self.blocks
        self.capacity = max(
            len(self.shares), min(_MOST_THETAS * (1 + informed), _MOST_SUMS // sums, _MOST_VALUES // layout.width)
        )
        self._readings: dict[tuple[Expr, tuple[Block, ...]], Reading] = {}

    @property
    def null_deviance(self) -> float:
        return self.problem.null_deviance

    def at_each(self, thetas: Sequence[Array], informed: Sequence[bool], cells: Array) -> list[list[Sums]]:
        problem, folds = self.problem, self.folds
        if folds is None and list(informed) == [False] and (known := problem.known(thetas[0])):
            return [[known]]
        blocks = tuple(block for block in problem.setup.layout.blocks if cells[block.span].any())
        # Those with information go first, so that few distinct statements are compiled.
        order = sorted(range(len(thetas)), key=lambda place: not informed[place])
        slots = [
            (problem.working(thetas[place], f"theta_{slot}"), blocks if informed[place] else ())
            for slot, place in enumerate(order)
        ]
        readings, shape = [self._reading(*each) for each in slots], tuple((one.deviance, own) for one, own in slots)
        answer = problem.ask(
            "information" if any(informed) else "score",
            lambda: [each for reading in readings for each in reading.wanted],
            shape,
            {} if folds is None else {folds.key: folds.levels},
            **{f"theta_{slot}": thetas[place] for slot, place in enumerate(order)},
        )
        parts = [answer]
        if folds is not None:
            parts = [answer.within(folds.key, folds.levels, fold) for fold in range(len(folds.levels))]
        by_slot = [[reading.read(part)[0] for part in parts] for reading in readings]
        return [by_slot[order.index(place)] for place in range(len(thetas))]

    def _reading(self, working: Working, blocks: tuple[Block, ...]) -> Reading:
        if (working.deviance, blocks) not in self._readings:
            setup, by = self.problem.setup, () if self.folds is None else (self.folds.key,)
            totals = {**fit_totals(working, setup.family), "rows": ROW_COUNT}
            self._readings[working.deviance, blocks] = Reading(
                Vector(setup.layout, working.residual, "score", by),
                Matrix(replace(setup.layout, blocks=blocks), working.weight, "info", by) if blocks else None,
                {name: replace(each, by=by) for name, each in totals.items()},
            )
        return self._readings[working.deviance, blocks]


@dataclass(frozen=True)
class ArrayBatch:
    """A pilot sample, or each fold's cells with the deviance within them."""

    problems: Sequence[ArrayProblem]
    spreads: Sequence[float]
    shares: Array
    capacity: int = 1
    blocks: int = 0

    @property
    def null_deviance(self) -> float:
        return sum(problem.fit_null() for problem in self.problems) + sum(self.spreads)

    def at_each(self, thetas: Sequence[Array], informed: Sequence[bool], cells: Array) -> list[list[Sums]]:
        def fold(problem: ArrayProblem, spread: float, theta: Array, information: bool) -> Sums:
            sums = problem.at(theta, information=information)
            return replace(sums, deviance=sums.deviance + spread)

        return [
            [fold(problem, spread, *request) for problem, spread in zip(self.problems, self.spreads, strict=True)]
            for request in zip(thetas, informed, strict=True)
        ]
