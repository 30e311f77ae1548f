"""The multinomial model that users hold."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from glmsql.engines.connect import Dataset
from glmsql.engines.journal import Query
from glmsql.errors import GlmsqlError
from glmsql.formula.design import Design
from glmsql.multinomial.labels import Labels, find
from glmsql.results.diagnostics import Diagnostics
from glmsql.results.estimate import Estimate
from glmsql.results.fitted import Fitted
from glmsql.results.model import Model
from glmsql.results.multinomial.outputs import LabelRequest
from glmsql.results.summary import Summary


class MultinomialModel(Model):
    """A fitted multinomial logit. Each label but the baseline has a column of coefficients: its log odds against that.

    In a hypothesis and in the summary, a coefficient is called `label:name`.
    """

    def __init__(
        self,
        estimate: Estimate,
        design: Design,
        labels: Labels,
        queries: Sequence[Query] = (),
        dataset: Dataset | None = None,
    ) -> None:
        """`estimate` is of all the labels stacked, and `design` is that of any one."""
        super().__init__(estimate, queries, dataset=dataset)
        self._design, self._labels, self._stacked = design, labels, Fitted(estimate)

    @property
    def labels(self) -> list[Any]:
        """Every label, in order."""
        return self._labels.shown(self._labels.levels)

    @property
    def baseline(self) -> Any:
        return self._labels.shown([self._labels.baseline])[0]

    @property
    def params(self) -> pd.DataFrame:
        """A column for each label but the baseline. An aliased coefficient is NaN."""
        return self._by_label(self._stacked.params)

    @property
    def bse(self) -> pd.DataFrame:
        return self._by_label(self._stacked.bse)

    @property
    def tvalues(self) -> pd.DataFrame:
        return self._by_label(self._stacked.tvalues)

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._by_label(self._stacked.pvalues)

    def cov_params(self) -> pd.DataFrame:
        """Indexed both ways by label and term."""
        return self._stacked.cov_params().set_axis(self._index).set_axis(self._index, axis=1)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 - alpha, indexed by label and term."""
        return self._stacked.conf_int(alpha).set_axis(self._index)

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each label and term. `exponentiate` gives odds ratios against the baseline."""
        return self._stacked.tidy(exponentiate, alpha).drop(columns="term").set_axis(self._index).reset_index()

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        return self._stacked.summary(exponentiate, alpha)

    def predict(self, data: Any = None, con: Any = None, type: str = "response", **options: Any) -> pd.DataFrame:
        """Each label's probability, in a column named for it. `type="link"` gives log odds against the baseline."""
        found = pd.DataFrame(super().predict(data, con, type, **options))
        return found.set_axis(self._labels.shown(self._request(type, None, 0.05, ()).wanted), axis=1)

    def predict_sql(
        self,
        data: str | None = None,
        dialect: str | None = None,
        *,
        label: Any = None,
        type: str = "response",
        interval: str | None = None,
        alpha: float = 0.05,
        residuals: str | Sequence[str] = (),
        name: str = "prediction",
    ) -> str:
        """With `data`, a SELECT that adds `prediction_<label>` for each label. Without, one `label`'s expression."""
        request = self._request(type, interval, alpha, residuals, name)
        if label is not None:
            request = replace(request, only=find(self._labels.factor, self._labels.levels, label, "label"))
            if type == "link" and request.only == self._labels.baseline:
                raise GlmsqlError(f"{label!r} is the baseline, so it has no linear predictor. Choose another `label`.")
        elif data is None:
            raise GlmsqlError("An expression is one label's prediction. Choose a `label`, or give `data` for them all.")
        return self._sql(request, data, dialect)

    def _document(self) -> tuple[str, dict[str, Any]]:
        from glmsql.results.multinomial.document import encode  # which makes these models

        return "multinomial", encode(self)

    def _request(
        self, type: str, interval: str | None, alpha: float, residuals: str | Sequence[str], name: str = "prediction"
    ) -> LabelRequest:
        if interval is not None or np.size(residuals):
            raise GlmsqlError("A multinomial model's predictions have no `interval` or `residuals`.")
        return LabelRequest(type, None, (), name, self._design, self._labels)

    @property
    def _index(self) -> pd.MultiIndex:
        labels = self._labels.shown(self._labels.free)
        return pd.MultiIndex.from_product([labels, self._design.names], names=["label", "term"])

    def _by_label(self, values: pd.Series) -> pd.DataFrame:
        labels = self._labels.shown(self._labels.free)
        return pd.DataFrame(values.to_numpy().reshape(len(labels), -1).T, list(self._design.names), labels, copy=True)


def _refusal(name: str) -> Callable[..., NoReturn]:
    def refuse(*args: Any, **options: Any) -> NoReturn:
        """Not available for a multinomial model."""
        raise GlmsqlError(
            f"{name}() is not available for a multinomial model. Use wald_test(), lr_test() or predict(), or fit one "
            "label against the rest with the binomial family."
        )

    return refuse


# These all assume a single linear predictor.
for _name in ("drop1", "bootstrap", *(name for name in vars(Diagnostics) if not name.startswith("_"))):
    setattr(MultinomialModel, _name, _refusal(_name))
