"""The coefficients whose robust errors are too small, because the residuals that would measure them are bound to be 0.

The fit makes each column's scores add up to zero. If one row or one cluster holds all of a column, its own score is
zero, and the sandwich has no variance in that direction.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from glmsql.algebra import Array
from glmsql.errors import listing
from glmsql.results.estimate import Estimate
from glmsql.solvers.basis import Basis

# A robust variance under this share of the model's own is zero, but for rounding and the search's tolerance.
_NO_VARIANCE = 1e-10
# Rounding mixes far less than this share of a coefficient's variance into other directions.
_TOUCHED = 1e-6


@dataclass(frozen=True)
class Blindness:
    terms: tuple[str, ...] = ()
    untestable: tuple[str, ...] = ()
    """The coefficients that have no variance at all."""

    @classmethod
    def of(cls, estimate: Estimate, basis: Basis, bread: Array, meats: Sequence[Array]) -> Blindness:
        """Each of `meats` is a sum of s s' over one kind of independent unit."""
        if estimate.trouble or not len(bread) or not all(np.isfinite(each).all() for each in (bread, *meats)):
            return cls()
        root, failed = linalg.lapack.dpotrf(bread, lower=True, clean=True)
        if failed:
            return cls()
        # With no residual degrees of freedom there is no dispersion, and every residual is zero.
        floor = np.inf if np.isnan(estimate.scale) else _NO_VARIANCE * estimate.scale
        loadings = root if basis.upper is None else linalg.solve_triangular(basis.upper, root)
        shares = np.zeros(len(root))
        for meat in meats:
            relative = root.T @ meat @ root
            if floor < np.inf and not linalg.lapack.dpotrf(relative - floor * np.eye(len(root)))[1]:
                continue
            sizes, directions = linalg.eigh(relative)
            blind = np.sum((loadings @ directions[:, sizes <= floor]) ** 2, axis=1)
            shares = np.maximum(shares, blind / np.sum(loadings**2, axis=1))
        names = np.array(estimate.design.names, dtype=object)[basis.kept]
        touched = set(names[shares > _TOUCHED])
        terms = [term for term, columns in estimate.design.term_columns.items() if touched.intersection(columns)]
        slopes = [term for term in terms if term != "Intercept"]
        return cls(tuple(slopes or terms), tuple(names[shares > 1 - _TOUCHED]))

    def added_to(self, doubts: Sequence[str], unit: str) -> list[str]:
        """One warning, where another already gives the cause."""
        if not self.terms:
            return list(doubts)
        if doubts:
            return [f"{doubts[0]} Those of {listing(self.terms)} cannot be trusted.", *doubts[1:]]
        return [
            f"The robust errors of {listing(self.terms)} are too small: a level in one {unit}, or with no residual, "
            "shows no variance. Merge levels, or use the model's own errors."
        ]
