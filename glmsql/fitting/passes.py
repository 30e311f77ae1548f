"""A solver's sums, from the database: one statement for each pass."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmsql.algebra import TRUE, ZERO, Array, Expr, named, parameter
from glmsql.compiler.moments import Levels, Matrix, Vector, Wanted
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT, Answer, Sum
from glmsql.engines.connect import Table
from glmsql.errors import DataError
from glmsql.families import Family, Working
from glmsql.fitting.clamps import largest_eta, unclamped
from glmsql.fitting.inputs import linear_predictor, row_inputs, working_values
from glmsql.fitting.options import Options
from glmsql.fitting.setup import Setup
from glmsql.fitting.summing import Summing
from glmsql.fitting.survey import Questions, take_survey
from glmsql.formula.layout import Layout
from glmsql.solvers.problem import Sums


@dataclass(frozen=True)
class Reading:
    """What to ask of a pass, and how to read it: a vector, perhaps a matrix, and some totals."""

    vector: Vector | None
    matrix: Matrix | None
    totals: dict[str, Sum]

    @classmethod
    def of(cls, layout: Layout, residual: Expr | None, weight: Expr | None, totals: dict[str, Sum]) -> Reading:
        vector = None if residual is None else Vector(layout, residual, "score")
        return cls(vector, None if weight is None else Matrix(layout, weight, "info"), {**totals, "rows": ROW_COUNT})

    @property
    def wanted(self) -> list[Wanted]:
        return [each for each in (self.vector, self.matrix, *self.totals.values()) if each is not None]

    def run(self, table: Table, rows: Rows, purpose: str, **values: Any) -> tuple[Sums, dict[str, float]]:
        """For a pass that is needed only once."""
        return self.read(Summing(table, rows, self.wanted).run(purpose, values))

    def read(self, answer: Answer) -> tuple[Sums, dict[str, float]]:
        with np.errstate(invalid="ignore", over="ignore"):
            totals = {name: float(answer.groups(wanted)[wanted].sum()) for name, wanted in self.totals.items()}
            score = self.vector.read(answer) if self.vector else np.empty(0)
            information = self.matrix.read(answer) if self.matrix else None
        finite = np.isfinite(score).all() and (information is None or np.isfinite(information.data).all())
        deviance = deviance_in(totals, "deviance") if finite else math.inf
        return Sums(score, information, deviance, totals.get("pearson", math.nan)), totals


def deviance_sums(name: str, deviance: Expr, family: Family) -> dict[str, Sum]:
    """SUM skips the NULL of a row whose mean is out of range, so where that can happen the rows are counted too."""
    sums = {name: Sum(deviance, name=name)}
    if family.admits(parameter("eta")) is not TRUE:
        sums[f"n_valid_{name}"] = Sum(deviance, how="count", name=f"n_valid_{name}")
    return sums


def fit_totals(working: Working, family: Family) -> dict[str, Sum]:
    pearson = {"pearson": Sum(working.pearson, name="pearson")} if family.distribution.estimates_dispersion else {}
    return deviance_sums("deviance", working.deviance, family) | pearson


def deviance_in(totals: dict[str, float], name: str) -> float:
    deviance = totals.get(name, 0.0)
    valid = math.isfinite(deviance) and totals.get(f"n_valid_{name}", totals["rows"]) == totals["rows"]
    return deviance if valid else math.inf


class DatabaseProblem:
    """Each kind of pass is compiled once. The null model's sums ride along until its own search is done."""

    def __init__(self, setup: Setup, table: Table, known: tuple[Array, Sums] | None = None) -> None:
        """`known` is a theta whose pass has already run."""
        self.setup, self.table, self._known = setup, table, known
        self.rows = Rows(table.source, setup.spec.used if setup.survey.filtered else TRUE)
        self.null = setup.null_search()
        self._workings: dict[str, tuple[Working, Expr]] = {}
        self._readings: dict[Hashable, Reading] = {}
        self._compiled: dict[Hashable, Summing] = {}

    @property
    def null_deviance(self) -> float:
        return self.null.deviance

    def first(self) -> Sums:
        y, weight, offset = row_inputs(self.setup.spec)
        target = named("target", weight * self.setup.rough_eta(y, offset), stage="start")
        reading = Reading.of(self.setup.layout, target, weight, {})
        return reading.read(self.ask("start", lambda: reading.wanted))[0]

    def at(self, theta: Array, *, information: bool) -> Sums:
        if (known := self.known(theta)) and information == (known.information is not None):
            return known
        working = self.working(theta)
        if (shape := (information, working.deviance)) not in self._readings:
            weight, totals = working.weight if information else None, fit_totals(working, self.setup.family)
            self._readings[shape] = Reading.of(self.setup.layout, working.residual, weight, totals)
        reading, purpose = self._readings[shape], "information" if information else "score"
        return reading.read(self.ask(purpose, lambda: reading.wanted, shape, theta=theta))[0]

    def working(self, theta: Array, name: str = "theta") -> Working:
        """A row's values where the parameter `name` is `theta`, with only the clamps that some row may reach there."""
        setup = self.setup
        if name not in self._workings:
            working = working_values(setup.layout, setup.family, binary=setup.survey.binary, theta=name)
            self._workings[name] = working, linear_predictor(setup.layout, name)
        return unclamped(*self._workings[name], largest_eta(setup, theta))

    def known(self, theta: Array) -> Sums | None:
        return self._known[1] if self._known and np.allclose(theta, self._known[0], rtol=1e-14, atol=0) else None

    def finish_null(self) -> int:
        """Run any passes that the null model still needs, and say how many."""
        passes = 0
        while not self.null.done:
            self.ask("null model", list)
            passes += 1
        return passes

    def ask(
        self,
        purpose: str,
        wanted: Callable[[], Sequence[Wanted]],
        shape: Hashable = None,
        levels: Levels | None = None,
        /,
        **values: Any,
    ) -> Answer:
        """One pass. Its statement is compiled once for each `purpose` and `shape`."""
        riding = not self.null.done
        null = Reading.of(self.setup.layout, None, None, self._null_sums() if riding else {})
        if (purpose, shape, riding) not in self._compiled:
            self._compiled[purpose, shape, riding] = Summing(self.table, self.rows, [*wanted(), *null.wanted], levels)
        answer = self._compiled[purpose, shape, riding].run(purpose, {"null": [self.null.intercept], **values})
        found = null.read(answer)[1]
        if found["rows"] != self.setup.survey.rows:
            raise DataError(
                f"The data changed during the fit, from {self.setup.survey.rows:,} rows to {found['rows']:,.0f}. "
                "Fit a table that is not being written to, or lend a connection that holds a snapshot."
            )
        if riding:
            self.null.update(found.get("null_score", 0), found.get("null_info", 0), deviance_in(found, "null_deviance"))
        return answer

    def _null_sums(self) -> dict[str, Sum]:
        setup = self.setup
        score, weight, deviance = setup.null_terms(
            *row_inputs(setup.spec), parameter("null"), binary=setup.survey.binary
        )
        sums = {
            name: Sum(value, name=name)
            for name, value in (("null_score", score), ("null_info", weight))
            if value is not ZERO
        }
        return sums | deviance_sums("null_deviance", deviance, setup.family)


def surveyed(questions: Questions, options: Options) -> DatabaseProblem:
    return DatabaseProblem(Setup(questions.spec, questions.family, take_survey(questions, options)), questions.table)
