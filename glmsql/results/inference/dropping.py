"""drop1: refit without each term's columns in turn, on the full model's rows."""

from __future__ import annotations

import math
from contextlib import ExitStack
from dataclasses import replace

import numpy as np
import pandas as pd

from glmsql.algebra import Array
from glmsql.engines.connect import Dataset
from glmsql.errors import ConvergenceWarning, DataError, warn
from glmsql.fitting.passes import DatabaseProblem
from glmsql.fitting.routes import Fit
from glmsql.results.covariance import DenseCovariance
from glmsql.results.estimate import Estimate
from glmsql.results.inference.likelihood import ratio_test
from glmsql.results.inference.revisit import reopened
from glmsql.solvers.curvature import Curvature
from glmsql.solvers.newton import Settings, maximise
from glmsql.solvers.problem import Problem
from glmsql.solvers.threads import quiet_blas

# Only the deviance is wanted, and its error is the square of this.
_SETTINGS = Settings(tol=1e-5, max_iter=100)


def drop1(estimate: Estimate, fit: Fit, dataset: Dataset, aic: float) -> pd.DataFrame:
    design, family = estimate.design, estimate.family
    terms = [set(term) for term in design.spec.terms]
    droppable = [place for place, term in enumerate(terms) if term and not any(term < other for other in terms)]
    records = [("<none>", 0, estimate.deviance, aic, math.nan, math.nan)]
    covariance = DenseCovariance.of(fit.solution.basis, Curvature(fit.solution.information).inverse()).matrix()
    with ExitStack() as stack:
        stack.enter_context(quiet_blas(len(design.names)))
        problem, spread = _problem(fit, dataset, stack)
        for term in droppable:
            name = design.term_name(term)
            dropped = np.isin(design.names, design.term_columns[name])
            deviance, rank = _refit(fit, problem, ~dropped, _nearest(estimate.beta, covariance, dropped))
            if math.isnan(deviance):
                warn(f"The model without {name} did not converge, so that term has no test.", ConvergenceWarning)
            deviance, df = deviance + spread, estimate.rank - rank
            llf = family.distribution.log_likelihood(deviance, fit.setup.survey.totals)
            test = ratio_test(estimate, deviance - estimate.deviance, df) if df > 0 and deviance == deviance else None
            found = (test.statistic, test.p_value) if test else (math.nan, math.nan)
            records.append((name, df, deviance, aic + 2 * (estimate.llf - llf - df), *found))
    return pd.DataFrame(records, columns=["term", "df", "deviance", "aic", "statistic", "p_value"])


def _problem(fit: Fit, dataset: Dataset, stack: ExitStack) -> tuple[Problem, float]:
    """The full model's own sums serve every smaller one. With them, the part of the deviance that they leave out."""
    if fit.cells is not None:
        return fit.cells.problem, fit.cells.spread
    problem = DatabaseProblem(fit.setup, stack.enter_context(reopened(fit, dataset)))
    problem.null.done, problem.null.deviance = True, fit.null_deviance
    return problem, 0.0


def _nearest(beta: Array, covariance: Array, dropped: Array) -> Array:
    """Where the likelihood's quadratic approximation is highest once the dropped coefficients are zero."""
    zeroed = dropped & ~np.isnan(beta)
    shift = covariance[:, zeroed] @ Curvature(covariance[np.ix_(zeroed, zeroed)]).solve(beta[zeroed])
    return np.asarray(beta - shift)[~dropped]


def _refit(fit: Fit, problem: Problem, kept: Array, start: Array) -> tuple[float, int]:
    """The deviance, NaN if there is no maximum, and the rank."""
    layout = fit.setup.layout
    if not kept.any():
        deviance = problem.at(np.zeros(layout.width), information=False).deviance
        return deviance if math.isfinite(deviance) else math.nan, 0
    try:
        solution = maximise(problem, replace(layout, model=layout.model[:, kept]), fit.setup.traits, _SETTINGS, start)
    except DataError as error:
        if "starting values" not in str(error):
            raise
        return math.nan, int(np.count_nonzero(~np.isnan(start)))
    return solution.deviance if solution.outcome == "converged" else math.nan, len(solution.gamma)
