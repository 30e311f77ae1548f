"""The delta method: standard errors from gradients, and whether aliasing leaves an average undetermined."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg

from glmsql.algebra import ONE, Array
from glmsql.compiler.moments import Matrix
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT
from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError
from glmsql.fitting.census import ask
from glmsql.fitting.routes import Fit
from glmsql.results.covariance import DenseCovariance
from glmsql.results.diagnostics.scoring import Scored
from glmsql.results.inference.revisit import check_rows
from glmsql.solvers.basis import Basis
from glmsql.solvers.curvature import Curvature


def standard_errors(scored: Scored, gradients: Any) -> Array:
    """NaN if the model has no covariance, or one too large to form."""
    covariance, fit = scored.estimate.covariance, scored.fit
    unknown = np.full(gradients.shape[0], np.nan)
    if covariance is None:
        return unknown
    if not isinstance(covariance, DenseCovariance):
        try:
            matrix = covariance.matrix()
        except GlmsqlError:
            return unknown
        kept = np.flatnonzero(~np.isnan(scored.estimate.beta))
        covariance = DenseCovariance(len(matrix), kept, matrix[np.ix_(kept, kept)], None)
    if fit is not None and covariance.upper is not None and covariance.upper is fit.solution.basis.upper:
        loadings = (gradients @ fit.solution.basis.cells).toarray()  # the large means never enter
    else:
        loadings = (gradients @ scored.layout.to_cells[:, covariance.kept]).toarray()
        if covariance.upper is not None:
            loadings = linalg.solve_triangular(covariance.upper, loadings.T, trans="T", check_finite=False).T
    variances = np.sum((loadings @ covariance.inner) * loadings, axis=1)
    return np.asarray(np.sqrt(np.where(variances < 0, np.nan, variances)))  # as it can be after clustering two ways


def estimable(scored: Scored, dataset: Dataset | None, gradients: Any) -> Array:
    """Whether each average would be the same had other columns been chosen as the aliased ones.

    It would if its gradient obeys the same linear relations as the columns, which takes a pass over the fitted rows
    to find. With no `dataset`, only an average that no aliased coefficient touches is known to.
    """
    layout, aliased = scored.layout, np.isnan(scored.estimate.beta)
    if not aliased.any():
        return np.ones(gradients.shape[0], dtype=bool)
    basis = Basis.of(layout)
    loadings = (gradients @ basis.cells).toarray()
    gaps, allowed = loadings[:, aliased], 1e-9 * (abs(gradients) @ abs(basis.cells)).toarray()[:, aliased]
    if dataset is not None and scored.fit is not None:
        gram = basis.project(_gram(scored, dataset, scored.fit))
        own = loadings[:, ~aliased]
        solved = own @ Curvature(gram[np.ix_(~aliased, ~aliased)]).inverse()
        gaps = gaps - solved @ gram[np.ix_(~aliased, aliased)]
        # By Cauchy and Schwarz, the part just taken away is at most this product of lengths.
        allowed += 1e-6 * np.sqrt(np.abs(np.outer(np.sum(solved * own, axis=1), np.diag(gram)[aliased])))
    return np.asarray(np.all(np.abs(gaps) <= allowed, axis=1))


def _gram(scored: Scored, dataset: Dataset, fit: Fit) -> Any:
    matrix = Matrix(scored.layout, ONE, "gram")
    with dataset.open() as table:
        used = Rows(table.source, scored.spec.used)
        answer = ask(table, used, [matrix, ROW_COUNT], "aliasing")
    check_rows(fit, answer.total(ROW_COUNT))
    return matrix.read(answer)
