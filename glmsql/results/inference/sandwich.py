"""Sandwich covariances, I^-1 M I^-1, where the meat M comes from sums in the database. Conventions are R's."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import linalg

from glmsql.algebra import Array, Expr, case, named, power
from glmsql.compiler.clusters import cluster_sql, read_meat
from glmsql.compiler.leverage import entries_needed, quadratic_form
from glmsql.compiler.moments import Matrix
from glmsql.compiler.sums import ROW_COUNT, Answer, Sum
from glmsql.engines.connect import Table
from glmsql.errors import GlmsqlError, counted, warn
from glmsql.fitting.census import count_where
from glmsql.fitting.routes import Fit
from glmsql.fitting.setup import Setup
from glmsql.fitting.summing import Summing
from glmsql.formula.layout import Layout
from glmsql.limits import MOST_LEVERAGE_ENTRIES
from glmsql.results.covariance import DenseCovariance
from glmsql.results.estimate import Estimate
from glmsql.results.inference.blindness import Blindness
from glmsql.results.inference.guards import check_ordinary, cluster_doubt, too_wide
from glmsql.results.inference.revisit import check_rows, rows_of, working_of
from glmsql.solvers.basis import WIDE, Basis
from glmsql.solvers.curvature import Curvature

# A leverage nearer to 1 than this is 1, but for rounding.
_NEARLY_ONE = 1 - 1e-8


def check_size(setup: Setup, cov: str | None) -> None:
    """Once the levels are known, and before any pass of the search."""
    if (size := len(setup.design.names)) > WIDE:
        raise too_wide("A sandwich covariance", size)
    if cov in ("HC2", "HC3") and (needed := entries_needed(setup.layout)) > MOST_LEVERAGE_ENTRIES:
        raise GlmsqlError(
            f"{cov} needs each row's leverage, which for this model takes {needed:,} numbers in one statement, and "
            f"the limit is {MOST_LEVERAGE_ENTRIES:,}. Use cov='HC1', or factors with fewer levels."
        )


def with_sandwich(estimate: Estimate, fit: Fit, table: Table, cov: str) -> Estimate:
    """`cov` is HC0 to HC3, or `model` where only clusters were asked for."""
    check_ordinary(estimate, "A sandwich covariance")
    working, approximate = working_of(fit), fit.route.startswith("one_step")
    if fit.setup.spec.clusters:
        bread = _fresh_bread(fit, table) if approximate else Curvature(fit.solution.information).inverse()
        return clustered(estimate, fit, table, cov, bread, fit.setup.layout, working.residual)
    # A row that stands for f rows has f times the r of each, and adds f times the square of that.
    squared = working.residual * working.residual / fit.setup.spec.frequency
    doubts: list[str] = []
    if cov in ("HC2", "HC3"):
        bread, meat, doubts = _with_leverage(fit, table, squared, cov)
    elif approximate:  # its own information is partly the pilot's
        meat, information = _matrices(fit, table, {"meat": squared, "info": working.weight})[0]
        bread = Curvature(information).inverse()
    else:
        bread, (meat,) = Curvature(fit.solution.information).inverse(), _matrices(fit, table, {"meat": squared})[0]
    return robust(estimate, fit, cov, bread, meat, doubts)


def robust(estimate: Estimate, fit: Fit, cov: str, bread: Array, meat: Array, doubts: Sequence[str] = ()) -> Estimate:
    factor = _over_residual_df(estimate, estimate.nobs) if cov == "HC1" else 1.0
    blind = Blindness.of(estimate, fit.solution.basis, bread, [meat])
    estimate, doubts = replace(estimate, untestable=blind.untestable), blind.added_to(doubts, "row")
    return _recorded(estimate, fit, factor * bread @ meat @ bread, cov, f"robust, {cov}", doubts)


def _matrices(
    fit: Fit, table: Table, weights: dict[str, Expr], *also: Sum, **values: Array
) -> tuple[list[Array], Answer]:
    """X' diag(v) X for each of the weights, in the basis's coordinates, from one pass."""
    layout = fit.setup.layout
    matrices = [Matrix(layout, named(name, value, stage="meat"), name) for name, value in weights.items()]
    summing = Summing(table, rows_of(fit, table), [ROW_COUNT, *also, *matrices])
    answer = summing.run("sandwich", {"theta": fit.solution.theta, **values})
    check_rows(fit, answer.total(ROW_COUNT))
    return [fit.solution.basis.project(matrix.read(answer)) for matrix in matrices], answer


def _fresh_bread(fit: Fit, table: Table) -> Array:
    return Curvature(_matrices(fit, table, {"info": working_of(fit).weight})[0][0]).inverse()


def _with_leverage(fit: Fit, table: Table, squared: Expr, cov: str) -> tuple[Array, Array, list[str]]:
    layout, cells = fit.setup.layout, fit.solution.basis.cells
    # 1 - h magnifies any error in the information, and the search's last one may be from a step short of the end.
    bread = _fresh_bread(fit, table)
    form, entries = quadratic_form(layout, cells @ (cells @ bread).T, "inverse")
    leverage = named("leverage", form * working_of(fit).weight / fit.setup.spec.frequency)
    inflated = case((leverage < _NEARLY_ONE, squared / power(1 - leverage, 1 if cov == "HC2" else 2)), default=0)
    saturated = count_where(leverage >= _NEARLY_ONE, "n_saturated")
    (meat,), answer = _matrices(fit, table, {"meat": inflated}, saturated, inverse=entries)
    count = answer.total(saturated)
    doubt = (
        f"{cov} is undefined for {counted(count, 'row')} of leverage 1, such as the only row of a level. Such rows "
        "add nothing to the covariance, so the errors of the coefficients that they alone decide are too small."
    )
    return bread, meat, [doubt] if count else []


def clustered(
    estimate: Estimate, fit: Fit, table: Table, cov: str, bread: Array, layout: Layout, residual: Expr
) -> Estimate:
    """A row's score is `residual` times its row of `layout`.

    Two ways are the sum of each, less that of their crossing (Cameron, Gelbach and Miller).
    """
    basis, spec, cov = fit.solution.basis, fit.setup.spec, "HC1" if cov == "HC1" else "HC0"
    ways = [*([key] for key in spec.clusters), *([list(spec.clusters)] if len(spec.clusters) > 1 else [])]
    sql = cluster_sql(rows_of(fit, table), layout, residual, ways, fit.solution.theta)
    result = table.engine.run(sql, "clusters")
    meats = [read_meat(result, layout, way) for way in range(len(ways))]
    check_rows(fit, meats[0].rows)
    counts = {name: meat.clusters for name, meat in zip(spec.formula.cluster, meats, strict=False)}
    doubts = [doubt for name, count in counts.items() if (doubt := cluster_doubt(name, count, estimate.rank))]

    projected = [basis.project(each.clusters / (each.clusters - 1) * each.matrix) for each in meats]
    inner = bread @ sum(sign * each for sign, each in zip((1, 1, -1), projected, strict=False)) @ bread
    blind = Blindness.of(estimate, basis, bread, projected[: len(counts)])
    doubts = blind.added_to(doubts, "cluster")
    if len(ways) > 1:
        inner, doubt = _usable(inner, bread, basis)
        doubts += [doubt] if doubt else []
    factor = _over_residual_df(estimate, estimate.nobs - 1) if cov == "HC1" else 1.0
    by = " and ".join(f"{name} ({counted(count, 'cluster')})" for name, count in counts.items())
    estimate = replace(estimate, clusters=tuple(counts.values()), untestable=blind.untestable if len(ways) == 1 else ())
    return _recorded(estimate, fit, factor * inner, cov, f"clustered by {by}, {cov}", doubts)


def _usable(inner: Array, bread: Array, basis: Basis) -> tuple[Array, str | None]:
    """A difference of covariances can be indefinite. It is left as R leaves it, unless a variance is negative."""
    scale = np.sqrt(np.diag(bread))
    scales = np.outer(scale, scale)
    # Against the model's own covariance, so that the repair does not depend on units or on contrasts.
    sizes, directions = linalg.eigh(inner / scales, bread / scales)
    if sizes[0] >= -1e-9 * sizes[-1]:
        return inner, None
    fault = "The two-way covariance is not positive semi-definite"
    if np.nanmin(DenseCovariance.of(basis, inner).variances()) > 0:
        return inner, f"{fault}: each coefficient's variance is positive, but that of some combinations is not."
    back = bread / scales @ directions
    repaired = (back * np.maximum(sizes, 0)) @ back.T * scales
    return repaired, f"{fault}, and gave a negative variance. Its negative eigenvalues were set to zero."


def _over_residual_df(estimate: Estimate, count: float) -> float:
    return count / (estimate.nobs - estimate.rank) if estimate.nobs > estimate.rank else math.nan


def _recorded(estimate: Estimate, fit: Fit, inner: Array, cov: str, fact: str, doubts: Sequence[str]) -> Estimate:
    for doubt in doubts:
        warn(doubt)
    return replace(
        estimate,
        covariance=DenseCovariance.of(fit.solution.basis, (inner + inner.T) / 2),
        cov_type=cov,
        facts=(*estimate.facts, ("Std. errors", fact)),
        notes=(*estimate.notes, *doubts),
    )
