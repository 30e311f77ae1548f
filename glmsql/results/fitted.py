"""What every fitted model has: its coefficients, their errors, and the statistics of the fit."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from glmsql.algebra import Array
from glmsql.engines.connect import Dataset
from glmsql.engines.journal import Query
from glmsql.errors import GlmsqlError
from glmsql.families import Family
from glmsql.fitting.options import check_flag
from glmsql.fitting.routes import Fit
from glmsql.results.estimate import Estimate
from glmsql.results.summary import Summary, summarise


class Fitted:
    """`fit` and `dataset` lead back to the rows. A loaded model has neither."""

    def __init__(
        self, estimate: Estimate, queries: Sequence[Query] = (), fit: Fit | None = None, dataset: Dataset | None = None
    ) -> None:
        self._estimate, self._queries, self._fit, self._dataset = estimate, tuple(queries), fit, dataset

    def __repr__(self) -> str:
        state = "" if self.converged else ", not converged"
        return f"<glmsql.Model {self.formula!r}, {self.family.name}, {self.nobs:,} observations{state}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def formula(self) -> str:
        return self._estimate.design.spec.formula.text

    @property
    def family(self) -> Family:
        return self._estimate.family

    @property
    def terms(self) -> dict[str, list[str]]:
        """Each term, with the coefficients that it became."""
        return {term: list(names) for term, names in self._estimate.design.term_columns.items()}

    @property
    def params(self) -> pd.Series:
        """The coefficients, NaN for an aliased one."""
        return self._series(self._estimate.beta)

    @property
    def bse(self) -> pd.Series:
        """Standard errors. All are NaN after `cov=None`."""
        covariance = self._estimate.covariance
        return self._series(np.nan if covariance is None else np.sqrt(np.maximum(covariance.variances(), 0)))

    @property
    def tvalues(self) -> pd.Series:
        return (self.params / self.bse).mask(self.params.index.isin(self._estimate.untestable))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided: from t where the dispersion is estimated, and otherwise from the normal distribution."""
        tail = -self.tvalues.abs().to_numpy()
        return self._series(2 * (special.stdtr(self.df_resid, tail) if self._uses_t else special.ndtr(tail)))

    @property
    def deviance(self) -> float:
        return self._estimate.deviance

    @property
    def null_deviance(self) -> float:
        """The deviance with only the intercept, if the model has one, and the offset."""
        return self._estimate.null_deviance

    @property
    def llf(self) -> float:
        """The log-likelihood; NaN for the quasi and Tweedie families."""
        return self._estimate.llf

    @property
    def aic(self) -> float:
        return -2 * self.llf + 2 * self._n_parameters

    @property
    def bic(self) -> float:
        return -2 * self.llf + math.log(self.nobs) * self._n_parameters

    @property
    def scale(self) -> float:
        """The dispersion: 1, or Pearson's statistic over `df_resid`."""
        return self._estimate.scale

    @property
    def theta(self) -> float | None:
        """The negative binomial's theta; None for other families."""
        return getattr(self.family.distribution, "theta", None if self.theta_se is None else math.inf)

    @property
    def theta_se(self) -> float | None:
        """The standard error of an estimated theta; None where theta was not estimated."""
        return self._estimate.theta_se

    @property
    def nobs(self) -> float:
        """The rows used, each counted by its frequency weight. An int when it is whole."""
        nobs = self._estimate.nobs
        return int(nobs) if nobs == int(nobs) else nobs

    @property
    def n_dropped(self) -> int:
        """The rows left out for a missing value."""
        return self._estimate.n_dropped

    @property
    def df_resid(self) -> float:
        return self.nobs - self._estimate.rank

    @property
    def converged(self) -> bool:
        return self._estimate.outcome == "converged"

    @property
    def n_iter(self) -> int:
        """Evaluations of the sums. On every route but `compressed`, each is one pass over the rows."""
        return self._estimate.n_iter

    @property
    def method(self) -> str:
        """The route really taken: `irls`, `pilot`, `compressed`, `one_step` or `one_step_score`."""
        return self._estimate.route

    @property
    def native(self) -> bool:
        """Whether the native aggregate computed the sums, and not portable SQL."""
        return self._estimate.native

    @property
    def queries(self) -> list[Query]:
        """Every query that the fit sent, in order."""
        return list(self._queries)

    def cov_params(self) -> pd.DataFrame:
        if self._estimate.covariance is None:
            why = "shaped by a penalty or a bound" if self._estimate.penalised else "fitted with cov=None"
            raise GlmsqlError(f"This model was {why}, so it has no covariance.")
        names = list(self._estimate.design.names)
        return pd.DataFrame(self._estimate.covariance.matrix(), index=names, columns=names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Wald intervals of level 1 - alpha, from the same distribution as `pvalues`, in columns 0 and 1."""
        margin = self._quantile(alpha) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def tidy(self, exponentiate: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each coefficient. `exponentiate` turns the estimate and its interval into ratios."""
        check_flag("exponentiate", exponentiate)
        interval = self.conf_int(alpha)
        columns = {"estimate": self.params, "std_error": self.bse, "statistic": self.tvalues, "p_value": self.pvalues}
        table = pd.DataFrame(columns | {"conf_low": interval[0], "conf_high": interval[1]})
        if exponentiate:
            with np.errstate(over="ignore"):
                table[["estimate", "conf_low", "conf_high"]] = np.exp(table[["estimate", "conf_low", "conf_high"]])
        return table.rename_axis("term").reset_index()

    def summary(self, exponentiate: bool = False, alpha: float = 0.05) -> Summary:
        """The fit and its coefficients, as text when printed and as a table in a notebook."""
        return summarise(self, exponentiate, alpha)

    @property
    def _separated(self) -> bool:
        return self._estimate.outcome == "separated"

    @property
    def _uses_t(self) -> bool:
        return self.family.distribution.estimates_dispersion

    @property
    def _n_parameters(self) -> float:
        if self._estimate.penalised:
            return math.nan
        return self._estimate.rank + self.family.distribution.estimates_dispersion + (self.theta_se is not None)

    def _quantile(self, alpha: float) -> float:
        if not isinstance(alpha, numbers.Real) or not 0 < alpha < 1:
            raise GlmsqlError(f"`alpha` must be between 0 and 1, as in 0.05 for a 95% interval; got {alpha!r}.")
        tail = float(alpha) / 2
        return -float(special.stdtrit(self.df_resid, tail) if self._uses_t else special.ndtri(tail))

    def _series(self, values: Array | Any) -> pd.Series:
        return pd.Series(values, index=list(self._estimate.design.names), dtype=float, copy=True)
