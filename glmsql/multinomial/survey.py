"""The usual survey, which also totals the weight of each label."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmsql.algebra import ZERO, Expr
from glmsql.compiler.fetches import count_cells
from glmsql.compiler.sums import ROW_COUNT, Answer, Sum
from glmsql.errors import GlmsqlError
from glmsql.fitting.census import Census
from glmsql.fitting.levels import check_levels
from glmsql.fitting.options import Options
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions, Survey
from glmsql.formula.contrasts import check_reference
from glmsql.multinomial.family import MULTINOMIAL
from glmsql.multinomial.labels import Labels, check_label_count
from glmsql.multinomial.stacking import Stack
from glmsql.schema import Level

_PROBED_ROWS = 2048


class LabelQuestions(Questions):
    def __init__(self, census: Census) -> None:
        super().__init__(census, MULTINOMIAL)
        assert self.spec.label is not None
        if self.spec.offset is not ZERO:
            raise GlmsqlError("The multinomial family takes no offset, since it has a linear predictor for each label.")
        self.label, self.whole_binomial = self.spec.label, True
        del self.totals["fractions"]
        self._by_label = [replace(each, by=(self.label.key,)) for each in (ROW_COUNT, self.totals["weight"])]
        self._weights: dict[Level, float] = {}

    def probe(self) -> None:
        """The first rows show an id or a measurement, before a pass brings back a row for each of its values."""
        sql = count_cells(replace(self.rows, limit=_PROBED_ROWS), [self.label.key])
        check_label_count(self.label, self.table.engine.run(sql, "probe").numbers(0)[0])

    def sums(self, keys: Sequence[Expr] = ()) -> list[Sum]:
        """Any `keys` include the label."""
        return [*super().sums(keys), *(() if keys else self._by_label)]

    def read(self, answer: Answer, options: Options) -> Survey:
        survey = super().read(answer, options)
        found = [{key: n for (key,), n in answer.by_level(each).items()} for each in dict.fromkeys(self._by_label)]
        rows, self._weights = found[0], found[-1]  # with no weights, these are one sum
        check_label_count(self.label, len(rows))
        check_levels(self.label, rows, None)
        check_reference(self.label, sorted(rows))
        return survey

    def stack(self, setup: Setup, baseline: Any, order: Sequence[Any] | None) -> Stack:
        """`setup` holds the survey that was last read."""
        labels = Labels.of(self.label, self._weights, baseline, order)
        weights = np.array([self._weights[level] for level in labels.stacked])
        return Stack(setup.spec, setup.family, setup.survey, single=setup, labels=labels, label_weights=weights)
