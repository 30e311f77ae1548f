"""Telling a column that earlier ones span from one that they only come near.

The information is a matrix of squares, so both look alike there. What the earlier columns leave of each row does not.
"""

from __future__ import annotations

import numpy as np

from glmsql.algebra import named
from glmsql.compiler.moments import Matrix, Vector, linear_combination
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import Sum
from glmsql.engines.connect import Table
from glmsql.fitting.census import ask
from glmsql.fitting.inputs import row_inputs
from glmsql.fitting.routes import Fit
from glmsql.fitting.summing import Summing
from glmsql.solvers.basis import WIDE
from glmsql.solvers.curvature import Curvature

# R's glm keeps a column of which earlier ones leave more than this share.
_KEPT_BY_R = 1e-11
# Each column that is tried adds a score's worth of sums to one pass. A few are enough to raise the alarm.
_MOST_TRIED = 8


def nearly_collinear(fit: Fit, table: Table) -> tuple[list[str], int]:
    """The coefficients that were dropped though their columns are not aliased, and the passes that it took to tell.

    Only a numeric column can be near. A factor's is aliased exactly, or not at all.
    """
    setup, basis = fit.setup, fit.solution.basis
    numeric = {int(column) for part in setup.design.parts if part.numerics for column in part.columns}
    dropped = sorted(numeric - set(basis.kept.tolist()))
    if not dropped or not len(basis.kept) or basis.size > WIDE:
        return [], 0
    layout, rows, weight = setup.layout, Rows(table.source, setup.spec.used), row_inputs(setup.spec)[1]
    matrix = Matrix(layout, weight, "gram")
    gram = matrix.read(ask(table, rows, [matrix], "aliasing"))
    kept, columns = Curvature(basis.project(gram)), layout.to_cells[:, dropped].toarray().T
    sizes = np.array([column @ (gram @ column) for column in columns])
    tried = np.flatnonzero(sizes > 0)[-_MOST_TRIED:]
    if not len(tried):
        return [], 1

    left = {f"left_{at}": columns[at] - basis.cells @ kept.solve(basis.cells.T @ (gram @ columns[at])) for at in tried}
    residuals = [named(name, linear_combination(layout, name), stage="left") for name in left]
    vectors = [Vector(layout, weight * each, "moment") for each in residuals]
    squares = [Sum(weight * each * each, name="squares") for each in residuals]
    answer = Summing(table, rows, [*vectors, *squares]).run("aliasing", left)
    near = []
    for at, theta, vector, square in zip(tried, left.values(), vectors, squares, strict=True):
        # The combination came from rounded sums, so the kept columns still explain a part of what it leaves.
        total, moments = answer.total(square), basis.cells.T @ vector.read(answer)
        unexplained = total - moments @ kept.solve(moments)
        rounding = 1e-28 * (theta**2 @ gram.diagonal())
        if unexplained > max(_KEPT_BY_R**2 * sizes[at], rounding, total / 10):
            near.append(setup.design.names[dropped[at]])
    return near, 2
