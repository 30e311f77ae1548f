"""Going back to a fit's rows, and making sure that they are still the rows that it was fitted to."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from glmsql.algebra import TRUE, Array, Expr
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT, Sum
from glmsql.engines.connect import Dataset, Table
from glmsql.errors import DataError
from glmsql.families import Working
from glmsql.fitting.inputs import row_inputs, working_values
from glmsql.fitting.passes import Reading, fit_totals
from glmsql.fitting.routes import Fit
from glmsql.fitting.summing import Summing
from glmsql.solvers.curvature import Curvature


def rows_of(fit: Fit, table: Table) -> Rows:
    return Rows(table.source, fit.setup.spec.used if fit.setup.survey.filtered else TRUE)


def working_of(fit: Fit) -> Working:
    return working_values(fit.setup.layout, fit.setup.family, binary=fit.setup.survey.binary)


@dataclass(frozen=True)
class Fingerprint:
    """Sums that a fit recorded, each with its value then and how far rounding could move it."""

    recorded: dict[Sum, tuple[float, float]]

    @classmethod
    def of(cls, fit: Fit, deviance: Expr) -> Fingerprint:
        """`deviance` is a row's share of it, at the estimate."""
        survey, solution = fit.setup.survey, fit.solution
        (y, weight, _), total = row_inputs(fit.setup.spec), survey.totals.weight
        recorded = {
            Sum(weight): (total, 1e-9 * total),
            Sum(weight * y): (survey.mean * total, 1e-9 * total * max(map(abs, survey.response_range))),
        }
        # The deviance shows a change in the predictors too, but only an exact fit knows it to many digits.
        if (
            solution.outcome == "converged"
            and not fit.route.startswith("one_step")
            and solution.information is not None
        ):
            size = _length(fit, solution.gamma)
            cancelled = np.nan_to_num(fit.null_deviance) + (0 if fit.setup.traits.linear else size + survey.rows)
            rounding = 1e-7 * solution.deviance + 1e-12 * (math.sqrt(abs(solution.deviance * size)) + cancelled)
            recorded[Sum(deviance)] = solution.deviance, _left_to_gain(fit) + rounding
        return cls(recorded)

    def matches(self, found: Iterable[float]) -> bool:
        return all(abs(now - then) <= slack for now, (then, slack) in zip(found, self.recorded.values(), strict=True))


def check_rows(fit: Fit, count: float, *, same: bool = True, advice: str = "Fit it again.") -> None:
    """`same` says whether the rows' values seem to be."""
    before = fit.setup.survey.rows
    if count != before or not same:
        how = "some of its values differ" if count == before else f"it had {before:,} rows, and now has {count:,.0f}"
        raise DataError(f"The data has changed since the fit: {how}. {advice}")


@contextmanager
def reopened(fit: Fit, dataset: Dataset) -> Iterator[Table]:
    with dataset.open() as table:
        check_unchanged(fit, table)
        yield table


def check_unchanged(fit: Fit, table: Table) -> None:
    count, same = _compared(fit, table, rows_of(fit, table))
    check_rows(fit, count, same=same)


def check_fingerprint(fit: Fit, table: Table) -> None:
    """A lighter check than `check_unchanged`, which serves every kind of fit."""
    fingerprint = Fingerprint.of(fit, working_of(fit).deviance)
    summing = Summing(table, rows_of(fit, table), [ROW_COUNT, *fingerprint.recorded])
    answer = summing.run("check rows", {"theta": fit.solution.theta})
    same = fingerprint.matches(map(answer.total, fingerprint.recorded))
    check_rows(fit, answer.total(ROW_COUNT), same=same, advice="Fit again, or give it as `data` to treat it as new.")


def holds(fit: Fit, table: Table, rows: Rows) -> bool:
    """Whether these rows give an exact fit's count, its fingerprint and a score of zero."""
    return _compared(fit, table, rows) == (fit.setup.survey.rows, True)


def _compared(fit: Fit, table: Table, rows: Rows) -> tuple[float, bool]:
    """By one pass, how many the rows are, and whether their values could be the fit's."""
    setup, solution, working = fit.setup, fit.solution, working_of(fit)
    fingerprint = Fingerprint.of(fit, working.deviance)
    marks = {f"mark_{place}": each for place, each in enumerate(fingerprint.recorded)}
    asked = Reading.of(setup.layout, working.residual, None, fit_totals(working, setup.family) | marks)
    try:
        sums, totals = asked.run(table, rows, "check rows", theta=solution.theta)
    except DataError:  # a new level
        return setup.survey.rows, False
    if math.isinf(sums.deviance) or not fingerprint.matches(totals[name] for name in marks):
        return totals["rows"], False
    score = solution.basis.cells.T @ sums.score
    gain = score @ Curvature(solution.information).solve(score)
    return totals["rows"], bool(gain <= _left_to_gain(fit) + 1e-9 * solution.deviance / setup.survey.rows)


def _left_to_gain(fit: Fit) -> float:
    """A loose `tol` leaves less than the last step gained, and rounding grows with the linear predictor."""
    return 4 * _length(fit, fit.solution.drift) + 1e-22 * _length(fit, fit.solution.gamma)


def _length(fit: Fit, gamma: Array) -> float:
    """Squared, in standard errors at dispersion 1."""
    return float(gamma @ fit.solution.information @ gamma)
