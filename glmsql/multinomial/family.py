"""The softmax, written once for SQL and arrays, and the family's name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from glmsql.algebra import ZERO, Expr, case, every, exp, ln, named, total
from glmsql.families import Family
from glmsql.families.links import LIMIT

MULTINOMIAL = Family("multinomial")


def is_multinomial(family: object, link: object = None) -> bool:
    return Family(family, link) == MULTINOMIAL


def _floored_exp(x: Expr) -> Expr:
    """Products of probabilities must not underflow, which Postgres treats as an error."""
    return exp(case((x < -LIMIT, -LIMIT), default=x))


@dataclass(frozen=True)
class Softmax:
    """Each sequence has the baseline last. The largest linear predictor is taken from all, so that none overflows."""

    etas: tuple[Expr, ...]
    top: Expr
    odds: tuple[Expr, ...]
    """Against the likeliest label."""
    total: Expr

    @classmethod
    def of(cls, etas: Sequence[Expr], exponential: Callable[[Expr], Expr] = _floored_exp) -> Softmax:
        """`etas` leave out the baseline's, which is zero."""
        etas = (*etas, ZERO)
        leads = [(every(eta >= later for later in etas[at + 1 :]), eta) for at, eta in enumerate(etas)]
        top = named("top", case(*leads))
        odds = tuple(named(f"odds_{at}", exponential(eta - top), stage="odds") for at, eta in enumerate(etas, 1))
        return cls(etas, top, odds, named("all_odds", total(odds)))

    def probability(self, label: int) -> Expr:
        return named(f"p_{label + 1}", self.odds[label] / self.total, stage="probabilities")

    def complement(self, label: int) -> Expr:
        """1 - p, without cancellation."""
        others = total(each for at, each in enumerate(self.odds) if at != label)
        return named(f"q_{label + 1}", others / self.total, stage="probabilities")

    def residuals(self, y: Expr, weight: Expr) -> list[Expr]:
        """a ([y = j] - p_j), where y is the place of the row's own label."""
        gaps = [case((y.equals(j), self.complement(j)), default=-self.probability(j)) for j in self._free]
        return [named(f"r_{j}", weight * gap, stage="working") for j, gap in enumerate(gaps, 1)]

    def weights(self, weight: Expr) -> dict[tuple[int, int], Expr]:
        """a p_j ([j = k] - p_k), for j <= k."""
        return {
            (j, k): weight * self.probability(j) * (self.complement(j) if j == k else -self.probability(k))
            for j in self._free
            for k in self._free[j:]
        }

    def deviance(self, y: Expr, weight: Expr) -> Expr:
        """NULL for a row with none of the labels."""
        own = case(*((y.equals(j), eta) for j, eta in enumerate(self.etas)))
        return 2 * weight * (ln(self.total) + (self.top - own))

    @property
    def _free(self) -> range:
        return range(len(self.etas) - 1)
