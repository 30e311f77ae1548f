"""Penalised fits by proximal Newton steps: many alphas and folds, advanced together by the same passes.

Each fit starts from a prediction made at the last one's solution. A pass returns the score for several fits, and the
information only where none measured nearby will serve, and then only for the coefficients that screening keeps. The
score always covers them all, so the optimality conditions are checked in full.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from glmsql.algebra import Array
from glmsql.errors import DataError
from glmsql.solvers.basis import Basis
from glmsql.solvers.guide import Guide
from glmsql.solvers.metric import Measured, Metric
from glmsql.solvers.newton import Outcome, Settings
from glmsql.solvers.problem import Batch, Space, Sums, Traits
from glmsql.solvers.quadratic import Penalty, minimise
from glmsql.solvers.steps import HOPELESS, WILD

# Screening pays only where the information has many sums.
_WORTH_SCREENING = 16
# How wrong the information may be before a pass sums it again: with a guide, and without.
_STALE = 0.02, 0.1


@dataclass(frozen=True, eq=False)
class Point:
    """Coefficients that a pass has visited, with each fold's share of the sums."""

    gamma: Array
    scores: Array
    deviances: Array
    pearson: float


@dataclass(eq=False)
class Task:
    """One minimisation, on the folds that it trains on."""

    penalty: Penalty
    held_out: int | None = None
    frozen: bool = False
    """Whether every coefficient with an L1 weight stays at the value nearest to zero."""
    gamma: Array = field(default_factory=lambda: np.empty(0))
    """The point to visit next and, in the end, the solution."""
    base: Point | None = None
    outcome: Outcome | None = None
    passes: int = 0
    steps: list[tuple[float, float]] = field(default_factory=list)
    """The reach and the gain of each step."""
    secants: list[tuple[Array, Array]] = field(default_factory=list)
    score: Array = field(default_factory=lambda: np.empty(0))
    deviance: float = math.nan
    """At the solution: of the fold held out, or else of every row."""
    folds: list[Task] = field(default_factory=list)

    def trained(self, by_fold: Any) -> Any:
        return by_fold.sum(axis=0) - (0 if self.held_out is None else by_fold[self.held_out])

    @property
    def limits(self) -> Penalty:
        nearest_zero = np.clip(0, self.penalty.lower, self.penalty.upper)
        return self.penalty.holding((self.penalty.l1 > 0) & self.frozen, nearest_zero)

    def objective(self, point: Point) -> float:
        if self.frozen and np.any((point.gamma < self.limits.lower) | (point.gamma > self.limits.upper)):
            return math.inf
        return float(self.trained(point.deviances)) / 2 + self.penalty(point.gamma)


class PathSearch:
    def __init__(
        self, problem: Batch, space: Space, basis: Basis, traits: Traits, settings: Settings, guide: Guide | None
    ) -> None:
        self.problem, self.space, self.basis, self.traits, self.settings = problem, space, basis, traits, settings
        self.metric = Metric(basis, guide, self.reach, fixed=traits.fixed_information)
        self.first: Point | None = None
        self.latest: Point | None = None
        self.passes = 0
        self._reference = math.nan
        self._alone = False

    def reach(self, step: Array) -> float:
        return self.space.reach(self.basis.cells @ step) / self.traits.eta_unit

    def begin(self, starts: Sequence[Array], penalty: Penalty, *, alone: bool) -> None:
        """Visit the first start that is not hopeless. A fit that is `alone` may manage with the guide's information."""
        self._alone = alone
        valid = []
        for gamma in starts:
            gamma = np.clip(gamma, penalty.lower, penalty.upper)
            wide = self.problem.blocks >= _WORTH_SCREENING and self.metric.guesses is None
            columns = (gamma != 0) | (penalty.l1 == 0) if wide else np.ones(len(gamma), dtype=bool)
            (point,) = self.visit([gamma], [not (alone and self.metric.guesses)], columns)
            if math.isfinite(deviance := point.deviances.sum()):
                valid.append(point)
                # Every tolerance is a share of this deviance, so a wild start would end the search at once.
                if len(starts) == 1 or not (deviance > HOPELESS * self.problem.null_deviance or self.is_wild(point)):
                    break
            self.metric.guesses = None
        if not valid:
            raise DataError(
                "No starting values were found that keep every row's mean in the family's range. "
                "Add an intercept, widen the bounds, choose the log or logit link, or give `start`."
            )
        self.first = self.latest = valid[-1]
        self._reference = float(valid[-1].deviances.sum())

    def is_wild(self, point: Point) -> bool:
        """Whether some coefficient has a score but next to no information, as it has far out on a link's flat part."""
        if self.traits.fixed_information or not (
            self.metric.measured and self.metric.measured[-1].gamma is point.gamma
        ):
            return False
        measured = self.metric.measured[-1]
        steps = measured.columns * point.scores.sum(axis=0) / np.maximum(measured.total.diagonal(), 1e-100)
        return self.reach(steps * (np.abs(steps) == np.abs(steps).max())) > WILD

    def restart(self) -> None:
        self.latest = self.first

    def solve(self, tasks: Sequence[Task], *, folds: bool = False) -> None:
        """Finish the tasks, in order. With `folds`, each gains a task for each fold that is held out."""
        waiting, active = deque(tasks), list[Task]()

        def settle(task: Task) -> None:
            if task.outcome is None:
                active.append(task)
            elif folds and task.held_out is None:
                assert task.base is not None
                for fold, share in enumerate(self.problem.shares):
                    task.folds.append(child := Task(task.penalty.times(1 - share, 1 - share), fold))
                    self.advance(child, task.base)
                    settle(child)

        while waiting or active:
            while waiting and len(active) < self.problem.capacity:
                task, earlier = waiting.popleft(), [each.gamma for each in active if each.held_out is None]
                assert self.latest is not None
                self.advance(task, self.latest, near=earlier[-1] if earlier else None)
                settle(task)
            batch, active[:] = active[: self.problem.capacity], active[self.problem.capacity :]
            for task, point in zip(batch, self.visit_for(batch) if batch else [], strict=True):
                self.arrive(task, point)
                settle(task)

    def visit_for(self, batch: list[Task]) -> list[Point]:
        guided = self.metric.guesses is not None
        limit = _STALE[not guided] if self.settings.frugal else 0.0
        measuring: list[Array] = []
        wanted = []
        for task in batch:
            measured, error = self.metric.nearest(task.gamma, self.needed(task))
            slow = len(task.steps) > 1 and task.steps[-1][0] > 0.3 * task.steps[-2][0]
            if measured is None and guided and self._alone and not slow:
                error = 0.0
            trust = 0.0 if self.metric.fixed else measured.trust if measured and guided else 1.0
            error = min([error, *(self.reach(task.gamma - gamma) * trust for gamma in measuring)])
            wanted.append(error > limit)
            measuring += [task.gamma] * wanted[-1]
        columns = np.any([self.needed(task, margin=0.7) for task in batch], axis=0)
        return self.visit([task.gamma for task in batch], wanted, columns | (self.problem.blocks < _WORTH_SCREENING))

    def visit(self, gammas: Sequence[Array], informed: Sequence[bool], columns: Array) -> list[Point]:
        self.passes += 1
        cells = abs(self.basis.cells) @ columns > 0
        answers = self.problem.at_each([self.basis.cells @ gamma for gamma in gammas], informed, cells)
        return [self._located(gamma, folds, columns) for gamma, folds in zip(gammas, answers, strict=True)]

    def _located(self, gamma: Array, folds: Sequence[Sums], columns: Array) -> Point:
        deviances = np.array([sums.deviance for sums in folds])
        if not math.isfinite(deviances.sum()):
            return Point(gamma, np.empty(0), np.full(len(folds), math.inf), math.inf)
        if folds[0].information is not None:
            self.metric.record(gamma, [sums.information for sums in folds], columns)
        scores = np.array([self.basis.cells.T @ sums.score for sums in folds])
        return Point(gamma, scores, deviances, sum(sums.pearson for sums in folds))

    def needed(self, task: Task, margin: float = 1.0) -> Array:
        """The coefficients that are off zero, or whose score is within `margin` of moving them."""
        assert task.base is not None
        force = task.trained(task.base.scores) - task.penalty.ridge(task.base.gamma)
        pulled = task.penalty.times(margin, 1).pull(task.base.gamma, force) != 0
        return np.asarray(
            (task.gamma != 0) | (task.base.gamma != 0) | (task.penalty.l1 == 0) | (pulled & (not task.frozen))
        )

    def arrive(self, task: Task, point: Point) -> None:
        """Take the next step from the point, or go halfway back if it is no better than the last."""
        base = task.base
        assert base is not None
        task.passes += 1
        rounding = 1e-11 * abs(task.objective(base)) + 1e-13 * self._reference
        tiny = self.reach(point.gamma - base.gamma) < 1e-5
        if math.isfinite(point.deviances.sum()) and (tiny or task.objective(point) <= task.objective(base) + rounding):
            moved, change = point.gamma - base.gamma, task.trained(base.scores) - task.trained(point.scores)
            local = self.reach(moved) < 0.1 and moved @ change > 0 and not self.traits.canonical
            task.secants = [*task.secants[-4:], (moved, change)] if local else []
            self.advance(task, point)
            if task.held_out is None:
                self.latest = point
        else:
            task.gamma, task.secants = (point.gamma + base.gamma) / 2, []
        if task.outcome is None and task.passes >= self.settings.max_iter:
            assert task.base is not None
            self.conclude(task, task.base.gamma, 0, "limit")

    def advance(self, task: Task, point: Point, near: Array | None = None) -> None:
        task.base, task.gamma = point, point.gamma
        measured, error = self.metric.nearest(point.gamma, self.needed(task))
        complete = measured is not None or self.metric.guesses is not None
        if not complete:  # some coefficient has come out of screening, and waits for the next information
            measured, error = self.metric.nearest(point.gamma, point.gamma != 0)
            if measured is None:
                return
        penalty = task.limits
        if measured is not None:
            penalty = penalty.holding(~measured.columns, point.gamma)
        score, information = task.trained(point.scores), self.information(task, point.gamma, measured)
        start = np.clip(point.gamma, penalty.lower, penalty.upper)
        task.gamma = minimise(information, score - information @ (start - point.gamma), start, penalty)
        step = task.gamma - point.gamma
        reach = self.reach(step)
        if self.metric.guesses is not None and task.held_out is None and (0.2 if self._alone else 1e-3) < reach < 2:
            # Far from the last pass, the guide shows how the score bends on the way.
            for gamma in (task.gamma if near is None else np.clip(near, penalty.lower, penalty.upper), None):
                gamma = task.gamma if gamma is None else gamma
                bent = score + self.metric.score_change(point.gamma, gamma, measured)
                if np.isfinite(bent).all():
                    task.gamma = minimise(self.metric.at(gamma, measured), bent, gamma, penalty)
        task.steps.append((reach, float(step @ (information @ step))))
        task.score = score - information @ step
        screened = np.zeros(len(step), dtype=bool) if measured is None or task.frozen else ~measured.columns
        if complete and not task.penalty.pull(task.gamma, task.score - task.penalty.ridge(task.gamma))[screened].any():
            self.judge(task, information, measured, error)

    def information(self, task: Task, gamma: Array, measured: Measured | None) -> Any:
        matrix = self.metric.at(gamma, measured)
        if task.held_out is not None:
            matrix = matrix - self.held_out_information(task.held_out, matrix, measured)
        for moved, change in task.secants if isinstance(matrix, np.ndarray) else ():
            along = matrix @ moved
            if moved @ along > 0:
                matrix = matrix + np.outer(change, change) / (moved @ change) - np.outer(along, along) / (moved @ along)
        return matrix

    def held_out_information(self, fold: int, whole: Any, measured: Measured | None) -> Any:
        share = self.problem.shares[fold]
        return share * whole if measured is None else measured.folds[fold] + share * (whole - measured.total)

    def judge(self, task: Task, information: Any, measured: Measured | None, error: float) -> None:
        """End the task if what its step leaves undone is too small to matter."""
        assert task.base is not None
        traits, point, (reach, gain) = self.traits, task.base, task.steps[-1]
        step = task.gamma - point.gamma
        shrinkage = reach / max(task.steps[-2][0], 1e-300) if len(task.steps) > 1 else 1.0
        if traits.canonical and measured is not None:
            rate = min(1.0, max(error + (0 if traits.linear else reach), 1e-8))
        else:
            rate = min(1.0, 2 * shrinkage + (self.metric.guesses.guide.error / 2 if self.metric.guesses else 0.05))
        tolerance = self.settings.tol * (50 if self.settings.frugal else 0.1)
        if task.held_out is None:
            change = step @ (information @ step) - 2 * point.scores.sum(axis=0) @ step
            pearson = reach if self._alone and traits.estimates_dispersion and not traits.linear else 0.0
            arrived = max(reach * rate, pearson / 10) <= tolerance
        else:
            held = self.held_out_information(task.held_out, self.metric.at(point.gamma, measured), measured)
            parts = step @ (held @ step), -2 * point.scores[task.held_out] @ step
            change = sum(parts)
            arrived = reach * rate <= tolerance or (
                reach < 0.1 and rate * (gain + np.abs(parts).sum()) <= 2 * tolerance * self._reference
            )
        creeping = (reach > 5e-3 and gain < 1e-11 * self._reference for reach, gain in task.steps[-3:])
        if arrived or (reach < 1e-7 and shrinkage > 0.7 and len(task.steps) > 2):
            self.conclude(task, task.gamma, change, "converged")
        elif traits.separable and len(task.steps) > 3 and all(creeping):
            self.conclude(task, task.gamma, change, "separated")

    def conclude(self, task: Task, gamma: Array, change: float, outcome: Outcome) -> None:
        assert task.base is not None
        deviances = task.base.deviances
        task.deviance = max(float(change + (deviances.sum() if task.held_out is None else deviances[task.held_out])), 0)
        task.gamma, task.outcome = gamma, outcome
