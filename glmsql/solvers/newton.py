"""Maximising the likelihood: Fisher scoring with secant corrections, step halving, and score-only passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from glmsql.algebra import Array
from glmsql.errors import DataError
from glmsql.solvers.basis import Basis, independent_columns, summing_noise
from glmsql.solvers.curvature import Curvature, SparseCurvature, factored
from glmsql.solvers.guide import Guesses, Guide
from glmsql.solvers.problem import Problem, Space, Sums, Traits
from glmsql.solvers.steps import HOPELESS, MOST_HALVINGS, WILD, Secants, shortened, slack
from glmsql.solvers.stopping import Move, close_enough, separated, settled, wants_information

Outcome: TypeAlias = Literal["converged", "separated", "limit", "stalled"]

# Over a step with more reach, the information changes by about as much as a guide is wrong.
_BENDING = 0.2
# To end on a step with more reach, a guide would have to be right to one part in a thousand.
_FAR = 0.02
# From a sound start, a search is within a standard error long before this many passes.
_PATIENCE = 20
# A step toward infinity gains a factor of e, so fewer than these show only that the start was out there already.
_LEAST_TO_SEPARATE = 10
# A search from nothing usually takes five to ten passes.
_PASSES_AFRESH = 10


@dataclass(frozen=True)
class Settings:
    tol: float
    max_iter: int
    frugal: bool = False
    """Whether to ask for the information only when it is needed, and to spare the pass that would confirm the end."""
    cheap_information: bool = False
    """Whether a pass costs little more with the information, so that even a frugal search asks for it."""


@dataclass(frozen=True)
class Solution:
    basis: Basis
    gamma: Array
    information: Any
    """In the basis's coordinates, at dispersion 1. Sparse for a wide model, and None for a penalised one."""
    deviance: float
    pearson: float
    outcome: Outcome
    passes: int
    drift: Array
    """The last step, which under separation shows the coefficients that are running away."""

    @property
    def beta(self) -> Array:
        return self.basis.coefficients(self.gamma)

    @property
    def theta(self) -> Array:
        return np.asarray(self.basis.cells @ self.gamma)


@dataclass(frozen=True)
class _Point:
    gamma: Array
    score: Array
    information: Array | None
    deviance: float
    pearson: float


def maximise(
    problem: Problem,
    space: Space,
    traits: Traits,
    settings: Settings,
    start: Array | None = None,
    guide: Guide | None = None,
) -> Solution:
    """`start` is a beta, where NaN marks a column that may be aliased. A poor start or guide costs only passes."""
    search = _Search(problem, space, traits, settings, guide)
    try:
        return search.run(start)
    except _Astray:
        afresh = _Search(problem, space, traits, settings, None)
        afresh.passes = search.passes
        return afresh.run(None)


class _Astray(Exception):
    """The search should forget its start."""


class _Search:
    def __init__(self, problem: Problem, space: Space, traits: Traits, settings: Settings, guide: Guide | None) -> None:
        self.problem, self.space, self.traits, self.settings = problem, space, traits, settings
        self.basis = Basis.of(space)
        self.passes = 0
        self.started = False
        """Whether the first point came from a given start."""
        self.guesses = None if guide is None else Guesses(guide, self.basis)
        self.secants = Secants(traits)
        self.always_informed = not settings.frugal or (settings.cheap_information and not traits.fixed_information)

    def run(self, start: Array | None) -> Solution:
        point = self.begin(start)
        traits, moves = self.traits, list[Move]()
        # Distances are in standard errors. Tiny weights would shrink them all, so they count as a dispersion.
        fixed_unit = min(1.0, point.deviance)
        # Separation can drive an estimated dispersion to zero, which would hide how little the steps gain.
        least_unit = 1e-4 * point.deviance / traits.rows if traits.separable else 1e-300
        informed: _Point | None = None
        previous: _Point | None = None
        if point.information is None:
            assert self.guesses is not None
            curvature, trust = factored(self.guesses.information(point.gamma)), self.guesses.guide.bend_error
        while True:
            if point.information is not None:
                informed, curvature = point, factored(point.information)
                # Where no pass is to be spared its information, the guide's error matters only near the end.
                far = self.always_informed and self.reach(curvature.solve(point.score)) > _FAR
                trust = math.inf if far else self.bend_error(previous, point, curvature)
                if traits.canonical:
                    self.secants.forget()
            step = self.secants.direction(curvature.solve, point.score)
            gain = max(float(point.score @ curvature.solve(point.score)), 0.0)
            size = float(point.gamma @ curvature.matrix @ point.gamma)
            unit = min(point.pearson, abs(point.deviance)) / traits.rows if traits.estimates_dispersion else fixed_unit
            moves.append(
                Move(
                    distance=math.sqrt(gain / max(unit, least_unit if traits.estimates_dispersion else 0, 1e-300)),
                    reach=self.reach(step),
                    relative=math.sqrt(gain / max(size, 1e-300)),
                    fresh=point is informed,
                    staleness=math.inf if informed is None else self.reach(point.gamma + step - informed.gamma),
                    trust=trust,
                    singular=curvature.inflation * summing_noise(traits.rows) > 1,
                )
            )
            done = settled(moves, traits, self.settings.tol)
            if informed is not None and (
                done or (self.settings.frugal and close_enough(moves, traits, self.settings.tol))
            ):
                return self.finish(point, informed, curvature, step, gain)
            if separated(moves, traits):
                self.doubt_start(len(moves) < _LEAST_TO_SEPARATE)
                return self.give_up(point, step, "separated")
            self.doubt_start(
                (moves[-1].reach > WILD and not traits.linear) or (self.passes >= _PATIENCE and moves[-1].distance > 1)
            )

            if informed is None and moves[-1].reach > _BENDING:
                step, curvature = self.bent(point, step, curvature)
            elif self.guesses and point is informed and traits.canonical and moves[-1].reach > _BENDING:
                step = self.corrected(step, curvature.solve(self.guesses.bend(point.gamma, point.gamma + step)))
            with_information = self.always_informed or wants_information(
                moves, traits, self.guesses.guide.error if self.guesses else 0.3
            )
            following = self.descend(point, step, slack(moves[-1], point.deviance, unit, size), with_information)
            if following is None:
                self.doubt_start(True)
                return self.give_up(point, step, "limit" if self.passes >= self.settings.max_iter else "stalled")
            self.secants.remember(moves[-1], following.gamma - point.gamma, point.score - following.score)
            previous, point = point, following

    def doubt_start(self, astray: bool) -> None:
        """Only a search from nothing may say that there is no estimate, if there are passes enough left for one."""
        if astray and self.started and self.settings.max_iter - self.passes >= _PASSES_AFRESH:
            raise _Astray

    def begin(self, start: Array | None) -> _Point:
        """A valid first point, with the aliased columns settled."""
        if start is not None and not np.isnan(start).any():
            sums = self.ask(self.space.to_cells @ start, information=self.guesses is None or self.always_informed)
            point = self.located(self.basis.coordinates(start), sums)
            if math.isinf(point.deviance) or point.deviance > HOPELESS * self.problem.null_deviance:
                start, self.guesses = None, None
            elif self.guesses or len(independent_columns(self.space, sums.information, self.traits.rows)) == len(start):
                self.started = True
                return point

        # Working weights can be too uneven to judge aliasing by, so only this pass, with prior weights, decides it.
        first = self.problem.first()
        self.passes += 1
        self.basis = basis = Basis.of(self.space, independent_columns(self.space, first.information, self.traits.rows))
        self.guesses = None
        gram = factored(basis.project(first.information))

        def nearest(theta: Array) -> Array:
            return gram.solve(basis.cells.T @ (first.information @ theta))

        rough = gram.solve(basis.cells.T @ first.score)
        if self.traits.linear and self.settings.frugal:
            return replace(self.visit(rough, information=False), information=gram.matrix)
        anchor = nearest(self.space.constant * self.traits.anchor)
        candidates = [rough, (rough + anchor) / 2, anchor]
        if start is not None:
            candidates.insert(0, nearest(self.space.to_cells @ np.nan_to_num(start)))
        for gamma in candidates:
            point = self.visit(gamma, information=True)
            hopeless = gamma is not anchor and point.deviance > HOPELESS * self.problem.null_deviance > 0
            if math.isfinite(point.deviance) and not hopeless:
                self.started = start is not None and gamma is candidates[0]
                return point
        raise DataError(
            "No starting values were found that keep every row's mean in the family's range. "
            "Add an intercept, choose the log or logit link, or give `start`."
        )

    def descend(self, point: _Point, step: Array, allowed: float, information: bool) -> _Point | None:
        """The first of the step, its half, its quarter... that is valid and does not raise the deviance."""
        for _ in range(MOST_HALVINGS):
            if self.passes >= self.settings.max_iter:
                break
            last = self.passes + 1 >= self.settings.max_iter
            trial = self.visit(point.gamma + step, information=information or last)
            if trial.deviance <= point.deviance + allowed:
                return trial
            step = shortened(step, point.deviance, trial.deviance)
            information = True
        return None

    def bent(
        self, point: _Point, step: Array, curvature: Curvature | SparseCurvature
    ) -> tuple[Array, Curvature | SparseCurvature]:
        """The step corrected for how the guide's score bends along it, and the guide's curvature at its end."""
        assert self.guesses is not None
        score, information = self.guesses.sums(point.gamma + step)
        if not (np.isfinite(score).all() and np.isfinite(information).all()):
            return step, curvature
        there = factored(information)
        better = self.corrected(step, there.solve(point.score + score - self.guesses.score(point.gamma)))
        return better, curvature if better is step else there

    def corrected(self, step: Array, correction: Array) -> Array:
        """A correction that is not small beside its step is not believed."""
        return step + correction if self.reach(correction) < self.reach(step) / 2 else step

    def finish(
        self, point: _Point, informed: _Point, curvature: Curvature | SparseCurvature, step: Array, gain: float
    ) -> Solution:
        """Take the last step without a pass: the quadratic model is exact to well within the tolerance."""
        gamma, information = point.gamma + step, curvature.matrix
        if self.guesses is not None and not self.traits.fixed_information:
            information = information + self.guesses.information(gamma) - self.guesses.information(informed.gamma)
            if self.traits.canonical and point is informed:
                gamma = gamma + curvature.solve(self.guesses.bend(point.gamma, gamma))
        deviance = max(point.deviance - gain, 0.0)
        pearson = deviance if self.traits.linear else point.pearson
        return Solution(self.basis, gamma, information, deviance, pearson, "converged", self.passes, step)

    def give_up(self, point: _Point, step: Array, outcome: Outcome) -> Solution:
        if point.information is None:
            point = self.visit(point.gamma, information=True)
        assert point.information is not None
        deviance = max(point.deviance, 0.0)
        return Solution(self.basis, point.gamma, point.information, deviance, point.pearson, outcome, self.passes, step)

    def ask(self, theta: Array, *, information: bool) -> Sums:
        self.passes += 1
        return self.problem.at(theta, information=information)

    def visit(self, gamma: Array, *, information: bool) -> _Point:
        theta = self.basis.cells @ gamma
        if not np.all(np.abs(theta) < 1e100):  # no engine is asked to overflow
            return _Point(gamma, gamma, None, math.inf, math.inf)
        return self.located(gamma, self.ask(theta, information=information))

    def located(self, gamma: Array, sums: Sums) -> _Point:
        if math.isinf(sums.deviance):
            return _Point(gamma, gamma, None, math.inf, math.inf)
        information = None if sums.information is None else self.basis.project(sums.information)
        return _Point(gamma, self.basis.cells.T @ sums.score, information, sums.deviance, sums.pearson)

    def bend_error(self, previous: _Point | None, point: _Point, curvature: Curvature | SparseCurvature) -> float:
        """How wrong the guide is on how the information changes, measured on the step just taken.

        That step tries one direction, and the square root of their number allows for the others. The guide is in any
        case no more wrong on the change than it is on the information itself.
        """
        if self.guesses is None or not isinstance(curvature, Curvature):
            return math.inf
        mismatch = curvature.mismatch(self.guesses.information(point.gamma))
        if previous is None or not self.traits.canonical:
            return mismatch
        back = previous.gamma - point.gamma
        missed = previous.score - point.score + curvature.matrix @ back - self.guesses.bend(point.gamma, previous.gamma)
        size = float(back @ curvature.matrix @ back) * self.reach(back) ** 2
        error = 2 * math.sqrt(len(back) * abs(missed @ curvature.solve(missed)) / max(size, 1e-300))
        if previous.information is not None:  # which shows the change in every direction
            foreseen = (
                previous.information + self.guesses.information(point.gamma) - self.guesses.information(previous.gamma)
            )
            error = max(error, 2 * curvature.mismatch(foreseen) / max(self.reach(back), 1e-300))
        return min(mismatch, error)

    def reach(self, step: Array) -> float:
        return self.space.reach(self.basis.cells @ step) / self.traits.eta_unit
