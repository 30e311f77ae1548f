"""The values of alpha that a path visits."""

from __future__ import annotations

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from glmsql.errors import GlmsqlError
from glmsql.fitting.options import check_count
from glmsql.penalties.search import Search
from glmsql.solvers.path import Task


@dataclass(frozen=True)
class Grid:
    alphas: tuple[float, ...] | None
    count: int
    ratio: float | None

    @classmethod
    def of(cls, alphas: Any, count: int, ratio: float | None) -> Grid:
        check_count("n_alphas", count, 1)
        if ratio is not None and not (isinstance(ratio, numbers.Real) and 0 < ratio < 1):
            raise GlmsqlError(f"`min_alpha_ratio` must be between 0 and 1, not {ratio!r}.")
        if alphas is None:
            return cls(None, count, ratio)
        values = list(alphas) if np.iterable(alphas) else []
        if not values or not all(isinstance(alpha, numbers.Real) and 0 <= float(alpha) < np.inf for alpha in values):
            raise GlmsqlError(f"`alphas` must be a list of numbers of 0 or more, not {alphas!r}.")
        return cls(tuple(sorted(set(map(float, values)), reverse=True)), count, ratio)

    def follow(self, search: Search, l1_ratio: float, *, folds: bool = False) -> tuple[list[float], list[Task]]:
        """The alphas, largest first, and the fit at each."""
        search.path.restart()
        if self.alphas is not None:
            return list(self.alphas), search.solve(self.alphas, l1_ratio, folds=folds)
        survey = search.setup.survey
        observations = max(
            survey.rows, survey.totals.weight if search.setup.spec.trials is not None else survey.totals.nobs
        )
        ratio = self.ratio or (1e-4 if observations > search.basis.size else 1e-2)
        # Ridge starts a thousand times higher than a lasso would, so it must go that much further to end as low.
        ratio *= 1e-3 if self.ratio is None and not l1_ratio else 1
        alphas = (search.largest_alpha(l1_ratio) * np.geomspace(1, ratio, self.count)).tolist()
        return alphas, search.solve(alphas, l1_ratio, folds=folds, from_top=True)
