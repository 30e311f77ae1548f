"""The negative binomial with theta estimated: Newton steps on ln(theta), in turn with fits of the coefficients.

The two are orthogonal in the expected information, so taking turns converges about as fast as a joint search.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from glmsql.algebra import ONE, Array, Expr, given, power
from glmsql.compiler.sums import Sum
from glmsql.engines.connect import Table
from glmsql.errors import ConvergenceWarning, GlmsqlError, warn
from glmsql.families import Family
from glmsql.families.distributions import NegativeBinomial
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.cells import compress
from glmsql.fitting.inputs import linear_predictor, row_inputs
from glmsql.fitting.kinds import kinds_of_row
from glmsql.fitting.options import Options
from glmsql.fitting.passes import DatabaseProblem
from glmsql.fitting.routes import Fit, fit_surveyed
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions
from glmsql.solvers.newton import Settings, maximise

# Past this many times the mean, theta adds under 1e-5 to the variance, and its score is lost in rounding.
_LARGEST = 1e5
_MOST_TURNS = 50

Terms: TypeAlias = Callable[[Expr, Expr], Sequence[Expr]]
"""Some functions of y and mu."""
Refit: TypeAlias = Callable[[Family], tuple[float, Callable[[Terms], Sequence[float]]]]
"""Fits the coefficients under a family. It gives the deviance, and a way to the weighted sums of any terms there."""


class ThetaSearch:
    """Call `update` with the sums at `theta` until `done`. Theta is infinite if there is no overdispersion."""

    def __init__(self, theta: float, mean: float, tol: float) -> None:
        self._largest, self._tol, self._limit, self._steps = _LARGEST * max(mean, 1), tol, 2.0, [0.0]
        self.theta, self.converged = theta if theta <= self._largest else math.inf, False

    @property
    def done(self) -> bool:
        return self.converged or self.theta == math.inf or len(self._steps) > _MOST_TURNS

    def update(self, score: float, information: float) -> None:
        theta, last = self.theta, self._steps[-1]
        slope, curvature = theta * score, theta * theta * information - theta * score
        step = slope / curvature if curvature > 0 else math.copysign(self._limit, slope)
        distance = math.sqrt(abs(slope * step))
        stuck = distance < 1e-3 and abs(step) > 0.7 * abs(last) > 0
        self.converged = curvature > 0 and (max(distance, abs(step)) <= 30 * self._tol or stuck)
        if not self.converged:
            self._limit /= 2 if step * last < 0 and abs(step) >= self._limit else 1
            self._steps.append(max(-self._limit, min(self._limit, step)))
            theta *= math.exp(self._steps[-1])
            self.theta = theta if theta <= self._largest else math.inf


def _family(theta: float, link: str) -> Family:
    return Family("poisson" if theta == math.inf else f"negative_binomial({theta!r})", link)


def best_likelihood(start: Family, mean: float, refit: Refit) -> tuple[float, float]:
    """A smaller model's log-likelihood and deviance at its own theta. NaN if there is no maximum."""
    search = ThetaSearch(getattr(start.distribution, "theta", max(mean, 1.0)), mean, 1e-6)
    while True:
        family = _family(search.theta, start.link.name)
        distribution, (deviance, totals) = family.distribution, refit(family)
        if not math.isfinite(deviance):
            return math.nan, math.nan
        if not isinstance(distribution, NegativeBinomial):
            return totals(partial(_saturated, family))[0] - deviance / 2, deviance
        score, information, saturated = totals(distribution.theta_terms)
        search.update(score, information)
        if search.done and search.theta < math.inf:
            return (saturated - deviance / 2, deviance) if search.converged else (math.nan, math.nan)


def _saturated(family: Family, y: Expr, mu: Expr) -> list[Expr]:
    return [family.distribution.saturated(y, ONE, None)]


@dataclass(frozen=True)
class ThetaRows:
    """The table, or its cells grouped by the response too, under any theta."""

    table: Table
    setup: Setup
    cells: ArrayProblem | None

    def under(self, family: Family) -> DatabaseProblem | ArrayProblem:
        setup, cells = replace(self.setup, family=family), self.cells
        vars(setup).update(design=self.setup.design, layout=self.setup.layout)  # neither depends on the family
        if cells is None:
            return DatabaseProblem(setup, self.table)
        return ArrayProblem(setup, cells.matrix, cells.y, cells.weight, cells.offset)

    def totals(self, problem: DatabaseProblem | ArrayProblem, theta: Array, terms: Terms) -> list[float]:
        """The weighted sums of some functions of y and mu, where the cells' coefficients are `theta`."""
        mean = problem.setup.family.mean
        if isinstance(problem, ArrayProblem):
            return [
                float(problem.weight @ each) for each in problem.values(terms(given("y"), mean(given("eta")).mu), theta)
            ]
        y, weight, _ = row_inputs(self.setup.spec)
        wanted = [Sum(weight * each) for each in terms(y, mean(linear_predictor(self.setup.layout)).mu)]
        answer = problem.ask("theta", lambda: wanted, tuple(wanted), theta=theta)
        return [answer.total(each) for each in wanted]

    def likelihood_of(self, kept: Array) -> tuple[float, float]:
        """The `best_likelihood` of the model that has only the `kept` coefficients."""
        layout = self.setup.layout
        space, start = replace(layout, model=layout.model[:, kept]), None

        def refit(family: Family) -> tuple[float, Callable[[Terms], Sequence[float]]]:
            nonlocal start
            problem, cells = self.under(family), np.zeros(layout.width)
            if isinstance(problem, DatabaseProblem):
                problem.null.done = True
            if not kept.any():
                return problem.at(cells, information=False).deviance, partial(self.totals, problem, cells)
            solution = maximise(problem, space, problem.setup.traits, Settings(1e-6, 100), start)
            start, deviance = solution.beta, solution.deviance if solution.outcome == "converged" else math.nan
            return deviance, partial(self.totals, problem, solution.theta)

        return best_likelihood(self.setup.family, self.setup.survey.mean, refit)


def _null_likelihood(setup: Setup, table: Table) -> float | None:
    """From one count of each value of the response. With an offset it takes many passes, so it waits to be asked."""
    if setup.spec.offset.varies:
        return None
    survey = replace(setup.survey, ranges=(), levels=(), counts=())
    null = Setup(replace(setup.spec, variables=(), terms=((),)), setup.family, survey)
    kinds = None if setup.spec.prior_weight.varies else kinds_of_row(null, table, repeats=0)
    if kinds is None:
        return None
    return ThetaRows(table, null, kinds.repeated()).likelihood_of(np.array([setup.spec.has_intercept]))[0]


def fit_with_theta(questions: Questions, options: Options) -> Fit:
    if options.method.startswith("one_step"):
        raise GlmsqlError(f"{options.method} cannot estimate theta. Give it, as in 'negative_binomial(2)'.")
    link = questions.family.link.name
    poisson = fit_surveyed(Questions(questions.census, Family("poisson", link)), options)
    split = Questions(questions.census, _family(1.0, link))
    compressed = compress(split, options, split.y) if poisson.route == "compressed" else None
    cells = compressed[1] if compressed else None
    rows = ThetaRows(questions.table, poisson.setup, cells.problem if cells else None)

    solution, passes = poisson.solution, poisson.solution.passes + 1
    # The excess is twice the likelihood's slope in 1 / theta at the Poisson fit.
    excess, squares = rows.totals(
        rows.under(poisson.setup.family), solution.theta, lambda y, mu: [power(y - mu, 2) - y, mu * mu]
    )
    search = ThetaSearch(squares / excess if excess > 0 else math.inf, poisson.setup.survey.mean, options.tol)
    settings = Settings(options.tol, options.max_iter, frugal=poisson.route == "pilot")
    while not search.done:
        problem = rows.under(_family(search.theta, link))
        distribution, setup = problem.setup.family.distribution, problem.setup
        assert isinstance(distribution, NegativeBinomial)
        solution = maximise(problem, setup.layout, setup.traits, settings, solution.beta)
        score, information, saturated = rows.totals(problem, solution.theta, distribution.theta_terms)
        passes += solution.passes + 1
        search.update(score, information)
    if search.theta == math.inf:
        warn(
            "The counts are not overdispersed, so theta has no finite estimate. The Poisson fit, which is the "
            "limit, is returned with theta = inf. Use family='poisson'.",
            ConvergenceWarning,
        )
        solution, null_llf = replace(poisson.solution, passes=passes), _null_likelihood(poisson.setup, rows.table)
        return replace(poisson, solution=solution, theta_se=math.nan, null_llf=null_llf)
    if not search.converged:
        solution = replace(solution, outcome="limit")

    if isinstance(problem, DatabaseProblem):
        passes += problem.finish_null()
    null_deviance = problem.null_deviance if isinstance(problem, DatabaseProblem) else problem.fit_null()
    setup = replace(setup, survey=replace(setup.survey, totals=replace(setup.survey.totals, saturated=saturated)))
    route = "compressed" if cells else "irls" if poisson.route == "compressed" else poisson.route
    error = information**-0.5 if information > 0 else math.nan
    solution, null_llf = replace(solution, passes=passes), _null_likelihood(setup, rows.table)
    return Fit(setup, solution, null_deviance, route, poisson.pilot_rows, theta_se=error, null_llf=null_llf)
