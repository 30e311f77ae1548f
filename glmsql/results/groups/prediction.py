"""Predicting by each row's own model: every effect is looked up by the row's group as well as its levels."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, special

from glmsql.algebra import ONE, Array, Expr, call, named, product
from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError, counted, warn
from glmsql.formula.design import Design
from glmsql.formula.layout import Indexes
from glmsql.formula.variables import Factor, slug
from glmsql.groups.keys import Group, Slots, key_of
from glmsql.groups.stack import cells_among
from glmsql.results.estimate import Estimate
from glmsql.results.prediction import Prediction
from glmsql.results.prediction.index import index_of
from glmsql.results.prediction.linear import Linear
from glmsql.results.prediction.outputs import Request, if_predictable, inputs, outputs
from glmsql.results.prediction.scoring import score
from glmsql.schema import Column


class Effects:
    """The models' coefficients with their contrasts folded in: arrays of groups by the cells of all their levels."""

    def __init__(self, columns: Sequence[Column], estimates: Mapping[Group, Estimate]) -> None:
        self.slots, self.spec = Slots.of(columns, list(estimates)), next(iter(estimates.values())).design.spec
        each = list(estimates.values())
        alike: dict[Any, list[int]] = {}
        for group, estimate in enumerate(each):
            alike.setdefault(estimate.design.levels, []).append(group)
        factors = self.spec.factors
        self.levels = [f.ordered({level for own in alike for level in own[index]}) for index, f in enumerate(factors)]
        self.seen = [np.zeros((len(each), len(levels))) for levels in self.levels]
        """For each factor, 1 where a group had the level."""
        self.blocks: dict[tuple[Indexes, Indexes], Array] = {}
        for own, groups in alike.items():
            for seen, some, levels in zip(self.seen, own, self.levels, strict=True):
                seen[np.ix_(np.array(groups), cells_among([some], [levels]))] = 1
            betas = np.nan_to_num([each[group].beta for group in groups])
            for part in each[groups[0]].design.parts:
                levels_of = [self.levels[index] for index in part.factors]
                if (key := (part.numerics, part.factors)) not in self.blocks:
                    self.blocks[key] = np.zeros((len(each), math.prod(map(len, levels_of))))
                coded = reduce(lambda fast, slow: sparse.kron(slow, fast), part.codings, sparse.csr_array([[1.0]]))
                cells = cells_among([own[index] for index in part.factors], levels_of)
                self.blocks[key][np.ix_(np.array(groups), cells)] += (coded @ betas[:, part.columns].T).T


class _OwnGroup(Linear):
    def __init__(self, table: Effects) -> None:
        self.effects, self._table = {}, table
        self._fitted = self._by_group((), np.ones((len(table.slots.places), 1)))
        self._seen = [self._by_group((index,), seen) for index, seen in enumerate(table.seen)]

    def terms(self, beta: Array) -> list[Expr]:
        """The last ones are 0, or NULL where the group has no model or never had the row's level."""
        values = [named(f"x_{slug(each.label)}", each.value, cheap=True) for each in self._table.spec.predictors]
        terms = [
            self._by_group(factors, cells) * product(values[index] for index in numerics)
            for (numerics, factors), cells in self._table.blocks.items()
        ]
        return [*terms, *(call("nullif", each, 0) - 1 for each in self._seen or [self._fitted])]

    def listed(self, key: Expr, levels: tuple[Any, ...]) -> Expr:
        """Whether the row's group had its level of this factor, or for a `by` column, whether it has a model."""
        factors = self._table.spec.factors
        seen = next((seen for f, seen in zip(factors, self._seen, strict=True) if f.key.data == key.data), None)
        fitted = call("coalesce", self._fitted, 0).equals(1)
        return fitted if seen is None else ~fitted | call("coalesce", seen, 0).equals(1)

    def _by_group(self, factors: Indexes, cells: Array) -> Expr:
        table = self._table
        padded = np.zeros((table.slots.count, cells.shape[1]))
        padded[table.slots.places] = cells
        keys = (*(table.spec.factors[index].key for index in factors), *table.slots.keys)
        return self._lookup(keys, (*(table.levels[index] for index in factors), *table.slots.levels), padded.ravel())


@dataclass(frozen=True)
class _OwnModel(Request):
    table: Effects

    def columns(self, estimate: Estimate, loose: Collection[str]) -> tuple[dict[str, Expr], Linear]:
        linear = _OwnGroup(self.table)
        return outputs(estimate, self, linear, loose), linear


@dataclass(frozen=True)
class _Inputs(_OwnModel):
    """A row's numeric columns, and the places of its levels."""

    def columns(self, estimate: Estimate, loose: Collection[str]) -> tuple[dict[str, Expr], Linear]:
        spec, linear = estimate.design.spec, Linear(estimate.design)
        places = zip(spec.factors, self.table.levels, strict=True)
        codes = [linear._lookup((factor.key,), (levels,), np.arange(len(levels))) for factor, levels in places]
        values = [ONE, *(each.value for each in spec.predictors), *codes]
        return {f"value_{place}": if_predictable(spec, value, loose) for place, value in enumerate(values)}, linear


class Predictor(Prediction):
    """Its estimate has no numbers. It only says what a row is read for, with the `by` columns as further factors."""

    def __init__(self, columns: Sequence[Column], estimates: Mapping[Group, Estimate]) -> None:
        self._table = table = Effects(columns, estimates)
        name = columns[0].name if len(columns) == 1 else f"({', '.join(column.name for column in columns)})"
        by = [Factor(name, key_of(column), column.kind) for column in columns]
        values = [tuple(set(each) - {None}) for each in zip(*estimates, strict=True)]
        design = Design(replace(table.spec, variables=(*table.spec.variables, *by)), (*table.levels, *values), (), ())
        super().__init__(replace(next(iter(estimates.values())), design=design, beta=np.empty(0), covariance=None))

    def _request(
        self, type: str, interval: str | None, alpha: float, residuals: str | Sequence[str], name: str = "prediction"
    ) -> Request:
        if interval is not None:
            raise GlmsqlError("Intervals come from one group's model, as in models[group].predict(..., interval=...).")
        plain = super()._request(type, None, alpha, residuals, name)
        return _OwnModel(plain.type, None, plain.residuals, plain.name, self._table)

    def shares(self, data: Any, con: Any) -> pd.DataFrame:
        """Rows by groups. That is far more numbers than the predictors are, so those are what is fetched."""
        if self.family.link.exponent != 0:
            raise GlmsqlError(f"Shares need models with the log link, and these have {self.family.link.name}.")
        table, spec = self._table, self._table.spec
        read = {
            raw.data[0] for raw in inputs([*(each.value for each in spec.predictors), *(f.key for f in spec.factors)])
        }
        needed = tuple(column for column in spec.needed if column.read("raw").data[0] in read)
        design = Design(replace(spec, needed=needed), tuple(table.levels), (), ())
        with Dataset(data, con).open() as opened:
            scoring = score(replace(self._estimate, design=design), _Inputs("link", None, (), "share", table), opened)
            found = opened.engine.run(scoring.sql({}, ordered=True), "predict")
            labels = index_of(data, opened, len(found))
        values = np.array([found.numbers(place) for place in range(len(scoring.outputs))])
        known = np.isfinite(values).all(axis=0)
        numerics, codes = np.split(values[1:, known], [len(spec.predictors)])
        codes, eta = codes.astype(np.intp), np.zeros((known.sum(), len(table.slots.places)))
        for (indexes, factors), effects in table.blocks.items():
            strides = np.cumprod([1, *(len(table.levels[index]) for index in factors)])[:-1]
            eta += effects.T[strides @ codes[list(factors)]] * numerics[list(indexes)].prod(axis=0)[:, None]
        partial = np.zeros(len(eta), dtype=bool)
        for seen, code in zip(table.seen, codes, strict=True):
            partial |= seen.min(axis=0)[code] == 0
        if partial.any():
            warn(
                f"There are no shares for {counted(partial.sum(), 'row')} with a level that some group never had. "
                "If the table leaves out its zeros, fit with `unit`."
            )
        shares = np.full((len(known), eta.shape[1]), np.nan)
        shares[known] = np.where(partial[:, None], np.nan, special.softmax(eta, axis=1))
        return pd.DataFrame(shares, index=labels)
