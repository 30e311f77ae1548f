"""Tests and resampling."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from typing import Any

import pandas as pd

from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError
from glmsql.fitting.cells import MOST_CELLS, ROWS_PER_CELL
from glmsql.fitting.kinds import kinds_of_row
from glmsql.fitting.options import check_choice, check_count, check_flag
from glmsql.fitting.routes import Fit
from glmsql.results.fitted import Fitted
from glmsql.results.inference.bootstrap import refitted_replicates, score_replicates
from glmsql.results.inference.dropping import drop1
from glmsql.results.inference.guards import check_exact
from glmsql.results.inference.likelihood import check_likelihood, lr_test
from glmsql.results.inference.outcome import HypothesisTest
from glmsql.results.inference.revisit import reopened
from glmsql.results.inference.wald import wald_test
from glmsql.solvers.threads import quiet_blas


class Inference(Fitted):
    def wald_test(self, hypothesis: Any = None, terms: str | Sequence[str] | None = None) -> HypothesisTest:
        """Test linear restrictions under the model's covariance: by chi-square, or F where dispersion is estimated.

        Args:
            hypothesis: Text such as `"x1 = 2 * x2, x3 = -1"`; a matrix R, for R beta = 0; or a pair (R, q).
            terms: Terms whose coefficients are all to be zero. With neither argument, every term but the intercept.
        """
        return wald_test(self._estimate, hypothesis, terms)

    def lr_test(self, smaller: Fitted) -> HypothesisTest:
        """Compare with a nested model of the same rows: by chi-square, or F where the dispersion is estimated."""
        return lr_test(self, smaller)

    def drop1(self) -> pd.DataFrame:
        """The likelihood ratio test of each term that no interaction contains, on this model's rows."""
        fit, dataset = self._refittable("drop1")
        check_likelihood(self._estimate, "drop1")
        return drop1(self._estimate, fit, dataset, self.aic)

    def bootstrap(
        self,
        n: int = 200,
        seed: int | None = None,
        *,
        cluster: str | None = None,
        method: str = "auto",
        alpha: float = 0.05,
        replicates: bool = False,
    ) -> pd.DataFrame:
        """Bootstrap standard errors and percentile intervals. The column `method` says which bootstrap gave them.

        Args:
            n: How many replicates.
            seed: Gives the same replicates each time, on any engine. The one used is in the table's `attrs`.
            cluster: A column whose values are resampled in place of rows. The default is the fit's own `cluster`.
            method: `resample` draws rows with replacement and refits, which needs a table with few different rows.
                `score` takes one step from the estimate, with a random sign on each unit's score. `auto` resamples
                where the fit was compressed, or its frequencies are large, and it can.
            alpha: The intervals have level 1 - alpha.
            replicates: Return the replicates themselves, a row for each.
        """
        check_count("n", n, 2)
        seed = secrets.randbits(30) if seed is None else seed
        check_count("seed", seed, 0)
        check_choice("method", method, ("auto", "resample", "score"))
        check_flag("replicates", replicates)
        self._quantile(alpha)
        fit, dataset = self._refittable("The bootstrap")
        cluster = self._bootstrap_cluster(cluster, method)
        with quiet_blas(len(self.params)):
            with reopened(fit, dataset) as table:
                repeats = fit.route == "compressed" or self.nobs >= ROWS_PER_CELL * fit.setup.survey.rows
                compresses = method == "auto" and cluster is None and repeats
                kinds = kinds_of_row(fit.setup, table) if method == "resample" or compresses else None
                if kinds is None and method == "resample":
                    raise GlmsqlError(
                        f"method='resample' needs at most {MOST_CELLS:,} different rows, counting the response, with "
                        f"{ROWS_PER_CELL} or more of each on average. Use method='score'."
                    )
                if kinds is None:
                    values = score_replicates(self._estimate, fit, table, cluster, n, seed)
            if kinds is not None:
                values = refitted_replicates(fit, kinds, n, seed)
        found = draws = pd.DataFrame(values, columns=self.params.index)
        method = "score" if kinds is None else "resample"
        if not replicates:
            columns = {"estimate": self.params, "std_error": draws.std(), "conf_low": draws.quantile(alpha / 2)}
            columns |= {"conf_high": draws.quantile(1 - alpha / 2), "method": method}
            found = pd.DataFrame(columns).rename_axis("term").reset_index()
        failed = int(draws.isna().all(axis=1).sum())
        found.attrs = {"method": method, "cluster": cluster, "n": int(n), "failed": failed, "seed": int(seed)}
        return found

    def _bootstrap_cluster(self, cluster: str | None, method: str) -> str | None:
        own = self._estimate.design.spec.formula.cluster
        if cluster is None and len(own) > 1:
            raise GlmsqlError(f"The bootstrap clusters one way. Choose cluster={own[0]!r} or cluster={own[1]!r}.")
        if not isinstance(cluster, str | None):
            raise GlmsqlError(f"The bootstrap's `cluster` is one column's name, not {cluster!r}.")
        cluster = own[0] if cluster is None and own else cluster
        if cluster is not None and method == "resample":
            raise GlmsqlError("method='resample' draws rows, not clusters. Use method='score'.")
        return cluster

    def _refittable(self, what: str) -> tuple[Fit, Dataset]:
        check_exact(self._estimate, what)
        if self._fit is None or self._dataset is None:
            raise GlmsqlError(
                f"{what} needs the data, and a loaded model has none, nor has one group's. "
                "Fit the model again, picking any group with `where`."
            )
        return self._fit, self._dataset
