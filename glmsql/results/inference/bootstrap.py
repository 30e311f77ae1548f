"""Two bootstraps: the ordinary one, refitted on resampled cells, and the one-step score bootstrap, for any design."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from glmsql.algebra import Array, Expr, named, sqrt
from glmsql.compiler.fetches import count_cells
from glmsql.compiler.rows import Rows
from glmsql.compiler.signs import BITS, PRIME, read_signed, signed_sql
from glmsql.engines.connect import Table
from glmsql.errors import ConvergenceWarning, DataError, counted, did_you_mean, warn
from glmsql.fitting.inputs import row_inputs
from glmsql.fitting.kinds import Kinds
from glmsql.fitting.routes import Fit
from glmsql.results.estimate import Estimate
from glmsql.results.inference.blindness import Blindness
from glmsql.results.inference.guards import cluster_doubt
from glmsql.results.inference.revisit import rows_of, working_of
from glmsql.schema import resolved
from glmsql.solvers.curvature import Curvature
from glmsql.solvers.newton import Settings, maximise

# A replicate is itself a standard error from the estimate, so there is no gain in fitting it closer than this.
_SETTINGS = Settings(tol=1e-3, max_iter=50)
_ROUNDS_PER_STATEMENT = 128
# Random signs are dependent by chance about once in two to this power.
_SPARE_REPLICATES = 20


def score_replicates(estimate: Estimate, fit: Fit, table: Table, cluster: str | None, count: int, seed: int) -> Array:
    """One step from the estimate, by its information, with each unit's weight doubled or set to zero at random."""
    setup, solution, rows = fit.setup, fit.solution, rows_of(fit, table)
    frequency = named("frequency", setup.spec.frequency, stage="model", cheap=True)
    residual, key = working_of(fit).residual, None
    doubts: list[str] = []
    if cluster is None:
        residual = residual / sqrt(frequency)  # f signs add up to a variance of f
    else:
        key, doubts = _cluster_key(fit, table, rows, cluster)
    cubics = np.random.default_rng(seed).integers(PRIME, size=(math.ceil(count / BITS), 4))
    scores = []
    for start in range(0, len(cubics), _ROUNDS_PER_STATEMENT):
        batch, inputs = cubics[start : start + _ROUNDS_PER_STATEMENT], [*row_inputs(setup.spec), frequency]
        result = table.engine.run(
            signed_sql(rows, setup.layout, residual, key, inputs, batch, solution.theta), "bootstrap"
        )
        scores.append(read_signed(result, setup.layout, len(batch)) @ solution.basis.cells)
    signed, bread = np.vstack(scores)[:count], Curvature(solution.information).inverse()
    # Fewer replicates than coefficients would leave some directions with no variance by chance.
    meats = [signed.T @ signed / count] if count >= len(bread) + _SPARE_REPLICATES else []
    for doubt in Blindness.of(estimate, solution.basis, bread, meats).added_to(doubts, "cluster" if cluster else "row"):
        warn(doubt)
    steps = signed @ bread
    return np.array([solution.basis.coefficients(solution.gamma + step) for step in steps])


def _cluster_key(fit: Fit, table: Table, rows: Rows, name: str) -> tuple[Expr, list[str]]:
    """With any warning that these clusters call for."""
    if (name := resolved(name, table.schema)) not in table.schema:
        raise DataError(f"There is no column {name!r} to cluster by. {did_you_mean(name, table.schema)}")
    column = table.schema[name]
    if column.kind == "other":
        raise DataError(f"Column {name!r} cannot be a cluster. Cast it to text or to a number.")
    key = named("cluster_1", column.read("level"), stage="model", cheap=True)
    found = table.engine.run(count_cells(replace(rows, keep=rows.keep & column.read("present")), [key]), "clusters")
    if missing := fit.setup.survey.rows - np.nan_to_num(found.numbers(1)[0]):
        raise DataError(
            f"Column {name!r} is missing in {counted(missing, 'row')} of the fit. Fit with cluster={name!r}, "
            "which leaves those out."
        )
    doubt = cluster_doubt(name, int(found.numbers(0)[0]), len(fit.solution.gamma))
    return key, [doubt] if doubt else []


def refitted_replicates(fit: Fit, kinds: Kinds, count: int, seed: int) -> Array:
    """Drawing N rows with replacement is a multinomial draw of the kinds' counts. NaN where a refit has no estimate."""
    setup, basis, random = fit.setup, fit.solution.basis, np.random.default_rng(seed)
    space = replace(setup.layout, model=setup.layout.model[:, basis.kept])
    start, total = fit.solution.beta[basis.kept], kinds.counts.sum()
    replicates = np.full((count, basis.size), np.nan)
    for replicate in replicates:
        problem = kinds.repeated(random.multinomial(max(round(total), 1), kinds.counts / total))
        solution = maximise(problem, space, setup.traits, _SETTINGS, start)
        if solution.outcome == "converged" and len(solution.gamma) == len(start):
            replicate[basis.kept] = solution.beta
    if failed := np.count_nonzero(np.isnan(replicates).all(axis=1)):
        warn(
            f"{failed} of {count} replicates have no finite estimate, as happens with a rare level or outcome. They "
            "are left out, so the errors may be too small. Merge rare levels, or use method='score'.",
            ConvergenceWarning,
        )
    return replicates
