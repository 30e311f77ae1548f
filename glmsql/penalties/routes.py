"""The cheapest route to a penalised fit, a path or a cross-validation: on cells, from a pilot, or pass by pass."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from glmsql.algebra import Array
from glmsql.errors import DataError, GlmsqlError
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.cells import Cells, compress
from glmsql.fitting.coefficients import starting_values
from glmsql.fitting.head_start import head_start
from glmsql.fitting.options import Options
from glmsql.fitting.passes import DatabaseProblem
from glmsql.fitting.pilot import Pilot
from glmsql.fitting.routes import WORTH_A_PILOT, Fit, block_sample, early_sample, fit_surveyed
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions, take_survey
from glmsql.fitting.theta import fit_with_theta
from glmsql.penalties.batches import ArrayBatch, DatabaseBatch
from glmsql.penalties.elastic_net import Bounds, ElasticNet, unit_penalty
from glmsql.penalties.folds import Folds, dealt, hashed, probe, shared_out, surveyed
from glmsql.penalties.search import Search
from glmsql.solvers.newton import Settings
from glmsql.solvers.path import Task
from glmsql.solvers.problem import Batch

# With more coefficients, working out a pilot's information takes longer than the passes that it would save.
_MOST_GUIDED = 300
_PILOT = Settings(tol=1e-3, max_iter=25)


@dataclass(frozen=True)
class Route:
    """A search that has begun, and the way from its solutions to a `Fit`."""

    search: Search
    problem: DatabaseProblem
    cells: Cells | None
    pilot: Pilot | None
    folds: Folds | None
    shift: float = 0.0
    """The rows' deviance less the search's, where that is of their single trials."""

    @property
    def name(self) -> str:
        return "compressed" if self.cells else "pilot" if self.pilot else "irls"

    def fit(self, task: Task) -> Fit:
        setup, solution = self.problem.setup, self.search.solution(task)
        if self.cells is not None:
            between = solution.deviance - self.cells.spread
            within = replace(solution, deviance=between, pearson=between if setup.traits.linear else solution.pearson)
            if restored := self.cells.restored(within):
                restored = replace(restored, deviance=max(restored.deviance + self.shift, 0.0))
                null_deviance = self.cells.problem.fit_null() + self.cells.spread + self.shift
                return Fit(setup, restored, max(null_deviance, 0.0), "compressed")
            sums = self.problem.at(solution.theta, information=False)
            solution = replace(solution, deviance=sums.deviance, pearson=sums.pearson)
        solution = replace(solution, passes=solution.passes + self.problem.finish_null())
        return Fit(setup, solution, self.problem.null_deviance, self.name, self.pilot.rows if self.pilot else 0)


def fit_penalised(questions: Questions, net: ElasticNet, bounds: Bounds | None, options: Options) -> Fit:
    """With no penalty, and no bound in the way, this is the ordinary fit."""
    if not net.alpha:
        try:
            free = (fit_with_theta if questions.family.lacks_theta else fit_surveyed)(questions, options)
            unit, beta = unit_penalty(net, bounds, free.setup.design), np.nan_to_num(free.solution.beta)
            if not bounds or (
                free.solution.outcome == "converged" and np.all((unit.lower <= beta) & (beta <= unit.upper))
            ):
                return free
        except DataError:  # the bounds may give the valid start that it lacked; any other fault recurs below
            if not bounds:
                raise
    route = begin(questions, net, bounds, options, alone=True)
    (task,) = route.search.solve([net.alpha], net.l1_ratio)
    return route.fit(task)


def begin(
    questions: Questions,
    net: ElasticNet,
    bounds: Bounds | None,
    options: Options,
    folds: int | str | None = None,
    *,
    alone: bool = False,
) -> Route:
    """A fit that is `alone` starts from a pilot at its own alpha. A path starts from the null model."""
    if options.method.startswith("one_step"):
        raise GlmsqlError(f"{options.method} cannot be used with a penalty or bounds. Use method='auto'.")
    spec, census, family = questions.spec, questions.census, questions.family
    if isinstance(folds, str):
        probe(questions, folds)
    key = None if folds is None else spec.clusters[0] if isinstance(folds, str) else dealt(questions, folds)
    compressed = compress(questions, options, key) if options.method == "auto" else None
    fit_sample = partial(_fit_sample, net=net, bounds=bounds)

    problem = pilot = sample = None
    if compressed is None and alone and not spec.factors:
        sample = early_sample(questions, options)
        problem, pilot = (sample and head_start(questions, sample, options, fit_sample)) or (None, None)
    setup, cells = compressed or (
        problem.setup if problem else Setup(spec, family, take_survey(questions, options)),
        None,
    )
    problem = problem or DatabaseProblem(setup, questions.table)
    shared = shared_out(questions, setup, folds, compresses=cells is not None) if isinstance(folds, int) else None
    cells, shift = shared or (cells, 0.0)
    search = Search(setup, net, bounds, problem, setup.survey.totals.weight)
    if cells is None and pilot is None and len(setup.design.names) <= _MOST_GUIDED:
        sample = sample or block_sample(census, family, setup.survey.rows, len(setup.design.names), options)
        pilot = None if sample is None else fit_sample(sample.problem(setup), alone=alone)

    divided = None
    if key is not None:
        if isinstance(folds, int) and cells is None:
            key = hashed(questions, setup, folds, options.seed or 0)
        divided = surveyed(questions, key, folds, cells)

    frugal = cells is None and options.method == "auto" and (pilot is not None or setup.survey.rows >= WORTH_A_PILOT)
    batch: Batch
    if cells is None:
        batch = DatabaseBatch(problem, divided, informed=not frugal and not family.has_fixed_information)
    else:
        parts = [cells] if divided is None else [cells.only(level) for level in divided.levels]
        shares = np.ones(1) if divided is None else divided.shares
        batch = ArrayBatch([part.problem for part in parts], [part.spread for part in parts], shares)
    start: Array | None = starting_values(options.start, setup.design.names)
    search.begin(
        batch,
        Settings(options.tol, options.max_iter, frugal),
        search.penalty(net.alpha, net.l1_ratio),
        pilot.solution.beta if pilot and alone else start,
        pilot.guide if pilot else None,
        alone=alone,
    )
    return Route(search, problem, cells, pilot, divided, shift)


def _fit_sample(sample: ArrayProblem, net: ElasticNet, bounds: Bounds | None, alone: bool = True) -> Pilot | None:
    """The pilot of a path is fitted only with its penalised coefficients at zero, which is where the path starts."""
    search = Search(sample.setup, net, bounds, sample, float(sample.weight.sum()))
    try:
        search.begin(ArrayBatch([sample], [0.0], np.ones(1)), _PILOT, search.penalty(net.alpha, net.l1_ratio))
    except DataError:
        return None
    (task,) = search.solve([net.alpha], net.l1_ratio if alone else 1, from_top=not alone)
    pilot = Pilot(sample, search.solution(task), sample.setup.survey)
    return pilot if pilot.sound else None
