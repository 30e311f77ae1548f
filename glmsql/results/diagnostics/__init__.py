"""Effects, measures of fit, and plots."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from glmsql.algebra import ONE, ZERO
from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError, did_you_mean, listing, warn
from glmsql.fitting.options import check_choice, check_flag
from glmsql.results.diagnostics import margins, plots, quality
from glmsql.results.diagnostics.calibration import Bounded, calibration_table, check_bins, concordance, lift_table
from glmsql.results.diagnostics.inputs import Input, find_input, listed, to_set
from glmsql.results.diagnostics.scoring import Scored
from glmsql.results.figures import require_matplotlib
from glmsql.results.fitted import Fitted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ROWS = ("data", "con", "where")
_PLOT_OPTIONS = {
    "coefficients": ("terms", "exponentiate"),
    "effect": ("term", "at", *_ROWS),
    "calibration": ("by", "bins", *_ROWS),
    "lift": ("bins", *_ROWS),
    "residuals": ("by", "bins", *_ROWS),
}


class Diagnostics(Fitted):
    """Methods that read rows take `data`, `con` and `where` as `fit` does, and by default read the fitted rows.

    With no `data`, they read the fit's table, and `where` takes the place of the fit's condition.
    """

    def margins(
        self,
        terms: str | Sequence[str] | None = None,
        *,
        alpha: float = 0.05,
        data: Any = None,
        con: Any = None,
        where: str | None = None,
    ) -> pd.DataFrame:
        """Average marginal effects on the mean, each through every term that uses its column.

        A number has a slope. A factor or boolean has a contrast of each level with the reference.
        """
        quantile, inputs = self._quantile(alpha), margins.chosen_inputs(self._estimate.design, terms)
        inputs = [self._with_levels("margins", each, data, con, where) for each in inputs]
        with self._scored("margins", data, con, where, with_response=False) as scored:
            findings = margins.marginal_effects(scored, inputs)
        table = findings.table(self._dataset, quantile)
        testable = not (self._estimate.penalised or self._estimate.untestable)
        table.insert(4, "statistic", table["estimate"] / table["std_error"] if testable else math.nan)
        tail = -table["statistic"].abs().to_numpy()
        table.insert(5, "p_value", 2 * (special.stdtr(self.df_resid, tail) if self._uses_t else special.ndtr(tail)))
        return table

    def predicted_means(
        self,
        term: str,
        at: Any = None,
        *,
        alpha: float = 0.05,
        data: Any = None,
        con: Any = None,
        where: str | None = None,
    ) -> pd.DataFrame:
        """The average prediction if every row had each value `at`: by default each level, or a grid of numbers."""
        quantile, design = self._quantile(alpha), self._estimate.design
        at = list(at) if isinstance(at, Iterator) else at
        chosen = to_set(design, margins.visible(find_input(design, term)), at)
        chosen = self._with_levels("predicted_means", chosen, data, con, where)
        with self._scored("predicted_means", data, con, where, with_response=False) as scored:
            findings = margins.predicted_means(scored, chosen, at)
        return findings.table(self._dataset, quantile)

    def pseudo_r2(self, data: Any = None, con: Any = None, where: str | None = None) -> pd.Series:
        """The share of `deviance` explained; and, at a fixed dispersion, `mcfadden`, `cox_snell` and `nagelkerke`."""
        own = data is None and con is None and where is None
        if own and (self._dataset is None or not quality.lacks_null(self._estimate)):
            return quality.pseudo_r2_of_fit(self._estimate)
        with self._scored("pseudo_r2", data, con, where) as scored:
            return quality.pseudo_r2_of_rows(scored)

    def overdispersion(self, data: Any = None, con: Any = None, where: str | None = None) -> pd.Series:
        """The `ratio` of `pearson` to `df`, with a `p_value` against 1 if the family fixes the dispersion there."""
        own = data is None and con is None and where is None
        if own and self.family.distribution.estimates_dispersion:
            return quality.dispersion_test(self.scale * self.df_resid, self.df_resid)
        with self._scored("overdispersion", data, con, where) as scored:
            return quality.overdispersion(scored, self._estimate.rank if own else 0)

    def vif(self) -> pd.DataFrame:
        """Generalised variance inflation by term, as R's `car::vif`. `se_inflation` is gvif^(1 / (2 df))."""
        return quality.variance_inflation(self._estimate, self._fit)

    def calibration(
        self,
        by: str | None = None,
        bins: int | None = None,
        *,
        data: Any = None,
        con: Any = None,
        where: str | None = None,
    ) -> pd.DataFrame:
        """Actual against expected, in bins of equal weight: of the prediction, or `by` any column.

        Under a log link with an offset, the weight is the exposure, and `actual` and `expected` are rates.
        """
        count = None if bins is None else check_bins(bins)
        with self._scored("calibration", data, con, where) as scored:
            table = calibration_table(scored, None if by is None else scored.column(by), count, self.scale)
        table.attrs["left_out"] = scored.left_out
        return table

    def lift(self, bins: int = 10, *, data: Any = None, con: Any = None, where: str | None = None) -> pd.DataFrame:
        """Each bin's mean response over the overall mean, and running shares, from the highest prediction down."""
        return lift_table(self.calibration(None, check_bins(bins), data=data, con=con, where=where))

    def auc(self, data: Any = None, con: Any = None, where: str | None = None, *, bins: int = 10_000) -> Bounded:
        """The area under a binomial model's ROC curve, as its `value` and a bound on the binning `error`."""
        if not self.family.is_binomial:
            raise GlmsqlError(f"AUC needs a binomial model, and this one is {self.family.name}. Use gini().")
        with self._scored("auc", data, con, where) as scored:
            return concordance(scored, check_bins(bins))

    def gini(self, data: Any = None, con: Any = None, where: str | None = None, *, bins: int = 10_000) -> Bounded:
        """2 AUC - 1 for a binomial model, and otherwise the Gini index of the Lorenz curve in order of prediction."""
        with self._scored("gini", data, con, where) as scored:
            area = concordance(scored, check_bins(bins))
        return Bounded(2 * area.value - 1, 2 * area.error)

    def plot(
        self, kind: str = "coefficients", *, ax: Axes | None = None, alpha: float = 0.05, **options: Any
    ) -> Figure:
        """A matplotlib figure: a new one, or the one that holds `ax`.

        Args:
            kind: `coefficients` (with `terms` and `exponentiate`); `effect` (with the arguments of
                `predicted_means`); `calibration` or `residuals` (with those of `calibration`); or `lift`.
            alpha: One less the level of the intervals and bands.
        """
        check_choice("kind", kind, list(_PLOT_OPTIONS))
        if unknown := [name for name in options if name not in _PLOT_OPTIONS[kind]]:
            raise GlmsqlError(f"The {kind} plot has no `{unknown[0]}`. It takes {listing(_PLOT_OPTIONS[kind])}.")
        quantile, design, spec = self._quantile(alpha), self._estimate.design, self._estimate.design.spec
        require_matplotlib()
        if kind == "coefficients":
            check_flag("exponentiate", options.get("exponentiate"))
            ratios = bool(options.get("exponentiate"))
            return plots.coefficients(self._to_plot(options.get("terms"), ratios, alpha), ratios, alpha, ax)
        if kind == "effect":
            if "term" not in options:
                raise GlmsqlError('The effect plot needs a `term`, as in plot("effect", term="age").')
            if options.get("at") is None:
                plots.check_rows(len(to_set(design, find_input(design, options["term"]), None).levels))
            return plots.effect(self.predicted_means(alpha=alpha, **options), spec.response, alpha, ax)

        exposed = spec.offset is not ZERO and self.family.link.exponent == 0
        unit = "share of successes" if spec.trials is not None else spec.response + " per exposure" * exposed
        if kind == "lift":
            weight = "exposure" if exposed else "rows" if spec.weight is ONE else "weight"
            return plots.lift(self.lift(**options), unit, weight, ax)
        if kind == "calibration":
            table, limits = self.calibration(**options), self.family.distribution.mean_range
            return plots.calibration(table, options.get("by"), unit, quantile, limits, ax)
        if options.get("bins") is None:
            options["bins"] = min(max(math.isqrt(int(self.nobs)), 10), 50)
        return plots.residuals(self.calibration(**options), options.get("by"), unit, quantile, alpha, ax)

    def _to_plot(self, terms: str | Sequence[str] | None, ratios: bool, alpha: float) -> pd.DataFrame:
        """The rows of `tidy` for some terms or coefficients. The intercept's scale would hide the rest."""
        design, tidy = self._estimate.design, self.tidy(ratios, alpha)
        known = {name: [name] for name in design.names} | design.term_columns
        if terms is None:
            names = [name for name in design.names if name != "Intercept"] or list(design.names)
        else:
            wanted = listed(terms)
            if unknown := [str(term) for term in wanted if str(term) not in known]:
                raise GlmsqlError(f"The model has no term {unknown[0]!r}. {did_you_mean(unknown[0], known)}")
            if not (names := [name for term in wanted for name in known[str(term)]]):
                raise GlmsqlError("`terms` needs at least one term that has a coefficient.")
        tidy = tidy[tidy["term"].isin(names)]
        if len(tidy) > plots.MOST_ROWS:
            warn(f"Only the {plots.MOST_ROWS} largest of {len(tidy):,} coefficients are drawn. Choose with `terms`.")
            sizes = np.abs(self._estimate.beta[tidy.index])
            tidy = tidy.iloc[np.sort(np.argsort(-sizes, kind="stable")[: plots.MOST_ROWS])]
        return tidy

    def _with_levels(self, asker: str, each: Input, data: Any, con: Any, where: str | None) -> Input:
        """Levels come from the fitted rows, unless there is other `data`."""
        if not each.lacks_levels:
            return each
        with self._scored(asker, data, con, None if data is None else where, with_response=False) as scored:
            return margins.listed_levels(scored, each)

    @contextmanager
    def _scored(
        self, asker: str, data: Any, con: Any, where: str | None, *, with_response: bool = True
    ) -> Iterator[Scored]:
        own = self._dataset
        if data is not None:
            dataset = Dataset(data, con, where)
        elif own is None:
            raise GlmsqlError(f"{asker}() needs rows, and a loaded model has none. Give it `data`, with any `con`.")
        else:
            dataset = replace(own, con=own.con if con is None else con, where=own.where if where is None else where)
        training = data is None and con is None and where is None
        with dataset.open() as table:
            scored = Scored(self._estimate, self._fit, table, training, with_response)
            scored.check_columns()
            yield scored
