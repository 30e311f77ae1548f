"""The mapping from group to model that users hold."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmsql.engines.journal import Query
from glmsql.errors import ConvergenceWarning, SeparationWarning, counted, listing, warn
from glmsql.families import Family
from glmsql.fitting.options import check_flag
from glmsql.groups.keys import Group, shown
from glmsql.groups.routes import Unfitted
from glmsql.results.estimate import Estimate
from glmsql.results.groups.prediction import Predictor
from glmsql.results.model import Model
from glmsql.results.prediction.outputs import Request
from glmsql.results.saving import Saved
from glmsql.schema import Column

_WARNINGS: dict[str, tuple[str, type[Warning]]] = {
    "empty": ("No rows are left to fit in", UserWarning),
    "failed": ("No model could be fitted to", UserWarning),
    "separated": ("Separation leaves no finite estimate in", SeparationWarning),
    "not converged": ("The fit did not converge in", ConvergenceWarning),
}


class GroupedModels(Saved, Mapping[Any, Model]):
    """A model for each group. A key is the group's value, a tuple of them for several columns, and None for NULL."""

    def __init__(
        self, columns: Sequence[Column], found: Mapping[Group, Estimate | Unfitted], queries: Sequence[Query] = ()
    ) -> None:
        self._columns, self._found, self._queries = tuple(columns), found, tuple(queries)
        self._estimates = {group: each for group, each in found.items() if isinstance(each, Estimate)}
        self._models = {shown(columns, group): Model(each, self._queries) for group, each in self._estimates.items()}

    def __getitem__(self, group: Any) -> Model:
        if isinstance(group, list):
            group = tuple(group) if len(group) != 1 else group[0]
        if group not in self._models:
            for key, each in self._found.items():
                if isinstance(each, Unfitted) and shown(self._columns, key) == group:
                    raise KeyError(f"The group {group!r} has no model. {each.note}")
        return self._models[group]

    def __iter__(self) -> Iterator[Any]:
        return iter(self._models)

    def __len__(self) -> int:
        return len(self._models)

    def __repr__(self) -> str:
        states = pd.Series(list(map(_status, self._found.values()))).value_counts()
        tally = ", ".join(f"{count:,} {state}" for state, count in states.items())
        return f"<glmsql.GroupedModels {self.formula!r}, {self.family.name}, by {listing(self.by)}: {tally}>"

    @property
    def by(self) -> list[str]:
        return [column.name for column in self._columns]

    @property
    def formula(self) -> str:
        return self._any.formula

    @property
    def family(self) -> Family:
        return self._any.family

    @property
    def method(self) -> str:
        """The route really taken: `irls` or `compressed`."""
        return self._any.method

    @property
    def converged(self) -> bool:
        """Whether every group that has a model converged."""
        return all(model.converged for model in self._models.values())

    @property
    def queries(self) -> list[Query]:
        """Every query that the fit sent, in order."""
        return list(self._queries)

    @property
    def status(self) -> pd.DataFrame:
        """A row for each group, with or without a model: how its fit went, and why."""
        rows = [
            (
                _status(each),
                each.nobs,
                each.n_dropped,
                *((np.nan, 0, each.note) if isinstance(each, Unfitted) else (each.deviance, each.n_iter, _note(each))),
            )
            for each in self._found.values()
        ]
        table = pd.DataFrame(rows, columns=["status", "nobs", "n_dropped", "deviance", "n_iter", "note"])
        if (table.nobs % 1 == 0).all():
            table["nobs"] = table.nobs.astype("int64")
        return self._labelled(table, list(self._found), 1)

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """The `by` columns and then `Model.tidy`'s, with a row for each coefficient of each model."""
        check_flag("exponentiate", exponentiate)
        self._any._quantile(alpha)  # refuses a bad alpha
        estimates = self._estimates.values()
        sizes = [len(each.beta) for each in estimates]
        beta = np.concatenate([each.beta for each in estimates])
        variances = [
            np.nan * each.beta if each.covariance is None else each.covariance.variances() for each in estimates
        ]
        errors = np.sqrt(np.maximum(np.concatenate(variances), 0))
        with np.errstate(all="ignore"):
            statistic = beta / errors
            if self._any._uses_t:
                df = [model.df_resid for model in self._models.values()]
                tail = special.stdtr(np.repeat(df, sizes), -abs(statistic))
                margin = -np.repeat(special.stdtrit(df, alpha / 2), sizes) * errors
            else:
                tail, margin = special.ndtr(-abs(statistic)), -special.ndtri(alpha / 2) * errors
            beta, low, high = (np.exp(each) if exponentiate else each for each in (beta, beta - margin, beta + margin))
        terms = [name for each in estimates for name in each.design.names]
        columns = {"term": terms, "estimate": beta, "std_error": errors, "statistic": statistic, "p_value": 2 * tail}
        return self._labelled(
            pd.DataFrame(columns | {"conf_low": low, "conf_high": high}), list(self._estimates), sizes
        )

    def predict(self, data: Any, con: Any = None, type: str = "response", **options: Any) -> pd.Series | pd.DataFrame:
        """As `Model.predict`, by each row's own group's model. It is NaN where that group has none."""
        return self._predictor.predict(data, con, type, **options)

    def predict_sql(self, data: str | None = None, dialect: str | None = None, **options: Any) -> str:
        """As `Model.predict_sql`, by each row's own group's model."""
        return self._predictor.predict_sql(data, dialect, **options)

    def predict_into(self, table: str, data: Any, con: Any = None, if_exists: str = "fail", **options: Any) -> None:
        """As `Model.predict_into`, by each row's own group's model."""
        self._predictor.predict_into(table, data, con, if_exists, **options)

    def predict_shares(self, data: Any, con: Any = None) -> pd.DataFrame:
        """For each row, each group's mean as a share of all the groups' means, in a column for each.

        The models must have the log link. `data` needs only the predictors: an offset cancels.
        """
        return self._predictor.shares(data, con).set_axis(pd.Index(list(self)), axis=1)

    def _document(self) -> tuple[str, dict[str, Any]]:
        from glmsql.results.groups.document import encode  # which makes this class when it loads

        return "groups", encode(self)

    @property
    def _any(self) -> Model:
        return next(iter(self._models.values()))

    @cached_property
    def _predictor(self) -> Predictor:
        return Predictor(self._columns, self._estimates)

    @property
    def _estimate(self) -> Estimate:
        """With `_request`, what the command line scores any kind of model by."""
        return self._predictor._estimate

    def _request(self, *arguments: Any, **options: Any) -> Request:
        return self._predictor._request(*arguments, **options)

    def _labelled(self, table: pd.DataFrame, groups: Sequence[Group], repeats: Any) -> pd.DataFrame:
        """A `by` column that has the name of one of the table's own gets `by_` before it."""
        owners = np.repeat(np.arange(len(groups)), repeats)
        for place, column in enumerate(self._columns):
            values = [shown([column], group[place : place + 1]) for group in groups]
            name = column.name
            while name in table:
                name = f"by_{name}"
            exact = "Int64" if column.kind == "integer" and None in values else None
            table.insert(place, name, pd.Series(values, dtype=exact).take(owners).reset_index(drop=True))
        return table

    def _warn(self) -> None:
        states = {group: _status(each) for group, each in self._found.items()}
        for status, (text, category) in _WARNINGS.items():
            if groups := [repr(shown(self._columns, group)) for group, state in states.items() if state == status]:
                warn(f"{text} {counted(len(groups), 'group')}: {listing(groups)}. See `status`.", category)


def _status(each: Estimate | Unfitted) -> str:
    if isinstance(each, Unfitted):
        return each.status
    if each.outcome == "converged":
        return "aliased" if np.isnan(each.beta).any() else "converged"
    return "separated" if each.outcome == "separated" else "not converged"


def _note(estimate: Estimate) -> str:
    aliased = [estimate.design.names[place] for place in np.flatnonzero(np.isnan(estimate.beta))]
    return " ".join(filter(None, [estimate.trouble, f"Aliased: {listing(aliased)}." if aliased else ""]))
