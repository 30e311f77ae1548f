"""The rules of a step that one search and a stack of searches share: its direction, its size, and when it is kept."""

from __future__ import annotations

import math
from collections.abc import Callable

from glmsql.algebra import Array
from glmsql.solvers.problem import Traits
from glmsql.solvers.stopping import Move

MOST_HALVINGS = 30
# A start is dropped when its deviance is this many times the null model's: Newton's method crawls from so far out.
HOPELESS = 50
# It is dropped too when a step moves some linear predictor this far, to where a link is flat or a weight overflows.
WILD = 30
_MEMORY = 8


class Secants:
    """L-BFGS on top of the information, which brings it toward the observed curvature."""

    def __init__(self, traits: Traits) -> None:
        # A secant from a step toward infinity would send the next one wild.
        self._near = 1 if not traits.separable else 0 if traits.canonical else 0.05
        self._pairs: list[tuple[Array, Array]] = []

    def forget(self) -> None:
        self._pairs = []

    def remember(self, move: Move, moved: Array, change: Array) -> None:
        """The coefficients `moved` by the `move`, and the score fell by `change`."""
        local = move.reach < 0.1 or move.distance < self._near
        self._pairs = [*self._pairs[1 - _MEMORY :], (moved, change)] if local and moved @ change > 0 else []

    def direction(self, solve: Callable[[Array], Array], score: Array) -> Array:
        """`solve` multiplies by the inverse of the information."""
        score, shares = score.copy(), []
        for moved, change in reversed(self._pairs):
            shares.append(moved @ score / (moved @ change))
            score -= shares[-1] * change
        step = solve(score)
        for (moved, change), share in zip(self._pairs, reversed(shares), strict=True):
            step += (share - change @ step / (moved @ change)) * moved
        return step


def slack(move: Move, deviance: float, dispersion: float, size: float) -> float:
    """How far rounding may raise the deviance over a good step. `size` is the coefficients' squared length."""
    if max(move.reach, move.relative) < 1e-6:  # rounding would hide so small a gain
        return 1e300
    return 1e-12 * abs(deviance) + (1e-6 * dispersion + 1e-14 * size if move.distance < 1 else 0)


def shortened(step: Array, before: float, after: float) -> Array:
    """What to try once a step has raised the deviance from `before` to `after`."""
    return step / (10 if math.inf > after > 1e3 * before else 2)
