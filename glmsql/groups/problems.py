"""The sums of all the groups: from one statement for each pass, or from the cells of a discrete design."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmsql.algebra import ONE, TRUE, ZERO, Array, Expr, evaluate, given, named
from glmsql.compiler.moments import Matrix, Vector, Wanted, key_levels
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT, Answer, Sum
from glmsql.errors import DataError
from glmsql.families.links import Mean
from glmsql.fitting.arrays import CellMatrix
from glmsql.fitting.inputs import row_inputs, working_values
from glmsql.fitting.passes import deviance_sums, fit_totals
from glmsql.fitting.summing import Summing
from glmsql.fitting.survey import Questions
from glmsql.groups.stack import Stack
from glmsql.groups.survey import Surveys, cell_sums

# A difference of sums is not trusted once it is this many times smaller than they are.
_CANCELLATION = 1e5
_Y, _WEIGHT, _OFFSET, _ETA, _OWN = map(given, ("y", "weight", "offset", "eta", "own"))


@dataclass(frozen=True)
class Sums:
    """The score and the sparse information over the stack's cells, and each group's totals."""

    score: Array
    information: Any
    deviance: Array
    """Infinite for a group in which some row's mean is out of range."""
    pearson: Array


class Problem(ABC):
    def __init__(self, stack: Stack) -> None:
        self.stack, self.setup = stack, stack.members[0]
        """All groups agree on what is asked of `setup`: the formula, the family, and whether offsets are absorbed."""
        self.nulls = [member.null_search() for member in stack.members]

    @abstractmethod
    def first(self) -> tuple[Array, Any]:
        """The normal equations of least-squares fits, with the prior weights, to a rough linear predictor."""

    @abstractmethod
    def at(self, theta: Array) -> Sums: ...

    @abstractmethod
    def finish_nulls(self) -> None: ...

    def _rough_eta(self, y: Expr, offset: Expr, typical: Expr) -> Expr:
        family = self.setup.family
        absorbed = family.absorb_offset(y, ONE, offset)
        if absorbed is None or self.setup.survey.rate is None:
            return family.start(y, typical) - offset
        return family.start(absorbed[0], typical)

    def _typical(self) -> Array:
        means = (
            (each, each.survey.mean if each.survey.rate is None else each.survey.rate) for each in self.stack.members
        )
        return np.array([member.inside(mean) for member, mean in means])

    def _null_terms(self, y: Expr, weight: Expr, offset: Expr, own: Expr, binary: bool) -> tuple[Expr, Expr, Expr]:
        """`own` stands for `_null_values`."""
        if not self.setup.null_is_constant:
            return self.setup.null_terms(y, weight, offset, own, binary=binary)
        return (
            ZERO,
            ZERO,
            2 * weight * self.setup.family.distribution.half_deviance(y, Mean(own, ONE, 1 - own), binary=binary),
        )

    def _null_values(self) -> Array:
        """Each null model's intercept, or its mean if that is constant."""
        if not self.setup.null_is_constant:
            return np.array([null.intercept for null in self.nulls])
        pairs = zip(self.nulls, self.stack.members, strict=True)
        return np.array([0.5 if null.done else member.survey.mean for null, member in pairs])

    @property
    def _nulls_done(self) -> bool:
        return all(null.done for null in self.nulls)

    def _update_nulls(self, score: Array, information: Array, deviance: Array) -> None:
        for null, *sums in zip(self.nulls, score.tolist(), information.tolist(), deviance.tolist(), strict=True):
            if not null.done:
                null.update(*sums)


class DatabaseProblem(Problem):
    """The null models' sums ride along until their searches are done."""

    def __init__(self, stack: Stack, questions: Questions, surveys: Surveys) -> None:
        super().__init__(stack)
        self.table, self.whole = questions.table, surveys.whole
        self.rows = Rows(self.table.source, questions.spec.used if self.whole.filtered else TRUE)
        family, layout = self.setup.family, stack.layout
        working = working_values(layout, family, binary=self.whole.binary)
        self._score = Vector(layout, working.residual, "score")
        self._information = Matrix(layout, working.weight, "info")
        self._totals = fit_totals(working, family)
        null = named("null_value", stack.slots.lookup("null"), cheap=True)
        score, weight, deviance = self._null_terms(*row_inputs(self.setup.spec), null, self.whole.binary)
        terms = {"null_score": score, "null_info": weight}
        self._null = {name: Sum(value, name=name) for name, value in terms.items() if value is not ZERO}
        self._null |= deviance_sums("null_deviance", deviance, family)
        self._compiled: dict[tuple[str, bool], Summing] = {}

    def first(self) -> tuple[Array, Any]:
        layout, slots = self.stack.layout, self.stack.slots
        y, weight, offset = row_inputs(self.setup.spec)
        typical = named("typical", slots.lookup("typical"), cheap=True)
        target = named("target", weight * self._rough_eta(y, offset, typical), stage="start")
        vector, matrix = Vector(layout, target, "score"), Matrix(layout, weight, "info")
        answer, _ = self._ask("start", [vector, matrix], {}, typical=self._padded(self._typical()))
        return vector.read(answer), matrix.read(answer)

    def at(self, theta: Array) -> Sums:
        answer, totals = self._ask("information", [self._score, self._information], self._totals, theta=theta)
        deviance = _deviance(totals, "deviance")
        return Sums(self._score.read(answer), self._information.read(answer), deviance, totals.get("pearson", deviance))

    def finish_nulls(self) -> None:
        while not self._nulls_done:
            self._ask("null model", [], {})

    def _padded(self, values: Array) -> Array:
        """A group with no model still has its rows summed, and so needs a mean that every family allows."""
        full = np.full(self.stack.slots.count, 0.5)
        full[self.stack.slots.places] = values
        return full

    def _ask(
        self, purpose: str, moments: list[Wanted], totals: dict[str, Sum], **values: Array
    ) -> tuple[Answer, dict[str, Array]]:
        slots, riding = self.stack.slots, not self._nulls_done
        totals = {"rows": ROW_COUNT, **totals, **(self._null if riding else {})}
        totals = {name: replace(each, by=slots.keys) for name, each in totals.items()}
        if (purpose, riding) not in self._compiled:
            wanted = [*moments, *totals.values()]
            self._compiled[purpose, riding] = Summing(self.table, self.rows, wanted, key_levels(self.stack.layout))
        values = {**self.stack.parameters, "null": self._padded(self._null_values()), **values}
        answer = self._compiled[purpose, riding].run(purpose, values)
        found = {name: self._by_group(answer, wanted) for name, wanted in totals.items()}
        if answer.total(totals["rows"]) != self.whole.rows:
            raise _changed()
        if riding:
            zeros = np.zeros(len(self.nulls))
            self._update_nulls(
                found.get("null_score", zeros), found.get("null_info", zeros), _deviance(found, "null_deviance")
            )
        return answer, found

    def _by_group(self, answer: Answer, wanted: Sum) -> Array:
        slots, part = self.stack.slots, answer.groups(wanted)
        codes = [part.codes(key, levels) for key, levels in zip(slots.keys, slots.levels, strict=True)]
        if any((each < 0).any() for each in codes):
            raise _changed()
        places = np.ravel_multi_index(codes, tuple(map(len, slots.levels)), order="F")
        return np.asarray(np.bincount(places, part[wanted], slots.count)[slots.places])


def _changed() -> DataError:
    return DataError(
        "The data changed during the fit. Fit a table that is not being written to, or lend a connection that holds a "
        "snapshot."
    )


def _deviance(totals: dict[str, Array], name: str) -> Array:
    valid = np.isfinite(totals[name]) & (totals.get(f"n_valid_{name}", totals["rows"]) == totals["rows"])
    return np.where(valid, totals[name], np.inf)


class CellProblem(Problem):
    def __init__(self, stack: Stack, questions: Questions, surveys: Surveys, fitted: Array) -> None:
        """`fitted` are the places of the stack's members among the surveyed groups."""
        super().__init__(stack)
        cells, spec, family = surveys.cells, questions.spec, questions.family
        assert cells is not None
        kept = np.isin(surveys.owners, fitted)
        self._owners = owners = np.searchsorted(fitted, surveys.owners[kept])

        def column(value: Expr) -> Array:
            if not value.varies:
                return np.full(len(owners), value.data)
            return np.asarray(np.array(cells.keys[questions.values[value]], dtype=float)[kept])

        codes = [cells.codes(each.key, levels)[kept] for each, levels in zip(spec.factors, stack.levels, strict=True)]
        codes += np.unravel_index(stack.slots.places[owners], tuple(map(len, stack.slots.levels)), order="F")
        centred = [column(each.value) - stack.centres[owners, index] for index, each in enumerate(spec.predictors)]
        blocks = stack.blocks.values()
        values = np.column_stack(
            [np.prod([np.ones(len(owners)), *(centred[i] for i in b.numerics)], axis=0) for b in blocks]
        )
        places = np.column_stack([block.cells(codes) for block in blocks])
        keyed = sparse.csr_array(
            (values.ravel(), places.ravel(), np.arange(len(owners) + 1) * len(blocks)), shape=(len(owners), stack.width)
        )
        self._matrix = CellMatrix(np.empty((0, len(owners))), keyed)

        totals = {name: cells[wanted][kept] for name, wanted in cell_sums(questions).items()}
        weight, y = totals["weight"], totals["y"] / totals["weight"]
        y = np.clip(y, 0, 1) if family.is_binomial else y
        self._inputs: dict[Expr, Any] = {
            _Y: y,
            _WEIGHT: weight,
            _OFFSET: 0.0 if questions.absorbed else column(spec.offset),
        }
        self._working = family.working(_Y, _WEIGHT, _ETA)
        whole = totals.get("deviance", 2 * np.log(2) * weight)
        (between,) = self._evaluate([2 * _WEIGHT * family.distribution.half_deviance(_Y, family.at_mean(0.5))], {})
        self._whole, self._spread = self._total(whole), self._total(whole - between)
        self._squares = totals.get("squares")
        self._all_squares = np.zeros(len(fitted))
        self.finish_nulls()

    def first(self) -> tuple[Array, Any]:
        (target,) = self._evaluate(
            [_WEIGHT * self._rough_eta(_Y, _OFFSET, _OWN)], {_OWN: self._typical()[self._owners]}
        )
        return self._matrix.summed(target), self._matrix.gram(self._inputs[_WEIGHT])

    def at(self, theta: Array) -> Sums:
        working, eta = self._working, {_ETA: self._matrix.times(theta) + self._inputs[_OFFSET]}
        wanted = [working.residual, working.weight, working.deviance]
        if self._squares is not None:
            wanted += [working.pearson, self.setup.family.distribution.variance(self.setup.family.mean(_ETA))]
        residual, weight, deviances, *more = self._evaluate(wanted, eta)
        pearson = deviance = self._deviance(deviances)
        if self._squares is not None:
            within = np.maximum(self._squares - self._inputs[_WEIGHT] * self._inputs[_Y] ** 2, 0)
            pearson, self._all_squares = self._total(more[0] + within / more[1]), self._total(self._squares / more[1])
        return Sums(self._matrix.summed(residual), self._matrix.gram(weight), deviance, pearson)

    def finish_nulls(self) -> None:
        terms = self._null_terms(_Y, _WEIGHT, _OFFSET, _OWN, False)
        while not self._nulls_done:
            score, weight, deviance = self._evaluate(terms, {_OWN: self._null_values()[self._owners]})
            self._update_nulls(self._total(score), self._total(weight), self._deviance(deviance))

    def spoilt(self, group: int, deviance: float, pearson: float) -> bool:
        """Whether rounding has spoilt a group's statistics, which come from differences of much larger sums."""
        return bool(self._whole[group] > _CANCELLATION * deviance or self._all_squares[group] > _CANCELLATION * pearson)

    def _deviance(self, deviances: Array) -> Array:
        total = self._total(deviances) + self._spread
        return np.where(np.isfinite(total), np.maximum(total, 0), np.inf)

    def _total(self, values: Array) -> Array:
        return np.bincount(self._owners, values, len(self.nulls))

    def _evaluate(self, wanted: Any, more: dict[Expr, Array]) -> list[Array]:
        return [np.broadcast_to(each, self._owners.shape) for each in evaluate(wanted, {**self._inputs, **more})]
