"""The penalty and the bounds as users give them, checked and laid out by coefficient."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glmsql.algebra import Array
from glmsql.errors import GlmsqlError, did_you_mean
from glmsql.fitting.options import check_flag
from glmsql.formula.design import Design
from glmsql.solvers.quadratic import Penalty

Bounds = Mapping[str, tuple[float | None, float | None]]


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """A penalty, scaled as in glum. The fit minimises

        deviance / (2 total weight) + alpha l1_ratio |P1 beta|_1 + alpha (1 - l1_ratio) beta' P2 beta / 2

    and the intercept is never penalised.

    Args:
        alpha: The penalty's strength.
        l1_ratio: 0 for ridge, 1 for the lasso, or between.
        P1: Weights of the absolute values: one for each coefficient but the intercept, or a mapping from some terms'
            or coefficients' names. The default weight is 1.
        P2: Weights of the squares, in the same forms, or a positive semi-definite matrix.
        standardize: Penalise each coefficient as if its column had been scaled to a standard deviation of 1.
    """

    alpha: float
    l1_ratio: float = 0
    P1: Any = None
    P2: Any = None
    standardize: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.alpha, numbers.Real) or not 0 <= self.alpha < math.inf:
            raise GlmsqlError(f"`alpha` must be a number of 0 or more, not {self.alpha!r}.")
        if not isinstance(self.l1_ratio, numbers.Real) or not 0 <= self.l1_ratio <= 1:
            raise GlmsqlError(f"`l1_ratio` must be between 0 (ridge) and 1 (the lasso), not {self.l1_ratio!r}.")
        check_flag("standardize", self.standardize)
        for name in ("alpha", "l1_ratio"):
            if not isinstance(getattr(self, name), int | float):
                object.__setattr__(self, name, float(getattr(self, name)))

    def __str__(self) -> str:
        kind = {0.0: "ridge", 1.0: "lasso"}.get(self.l1_ratio, f"elastic net, l1_ratio = {self.l1_ratio:g}")
        return f"{kind}, alpha = {self.alpha:.4g}" + ", standardised" * bool(self.standardize)


def unit_penalty(net: ElasticNet, bounds: Bounds | None, design: Design) -> Penalty:
    """P1, P2 and the bounds, for each of the design's coefficients."""
    l1, l2 = _weights(net.P1, "P1", design), _weights(net.P2, "P2", design)
    if l1.ndim > 1:
        raise GlmsqlError("`P1` must be a vector or a mapping. Only `P2` can be a matrix.")
    return Penalty(l1, l2, *_bounds(bounds, design))


def _weights(given: Any, name: str, design: Design) -> Array:
    size, first = len(design.names), int(design.spec.has_intercept)
    if hasattr(given, "columns") and set(given.columns) == set(given.index) == set(design.names[first:]):
        given = given.loc[list(design.names[first:]), list(design.names[first:])]
    named = dict(given.items()) if hasattr(given, "items") and getattr(given, "ndim", 1) == 1 else {}
    if given is None or isinstance(given, Mapping) or any(isinstance(key, str) for key in named):
        given = [0] * first + [1] * (size - first)
        for places, value in _by_place(named, name, design):
            for place in places:
                given[place] = value
    try:
        values = np.array(given.toarray() if sparse.issparse(given) else given, dtype=float)
    except (TypeError, ValueError):
        raise GlmsqlError(f"`{name}` must hold numbers.") from None
    if values.shape not in ((size - first,), (size,), (size - first,) * 2, (size,) * 2):
        raise GlmsqlError(
            f"`{name}` has the shape {values.shape}, but the model has {size - first} coefficients"
            f"{' besides the intercept' * first}."
        )
    values = np.pad(values, (size - len(values), 0))
    if not np.isfinite(values).all() or (values.ndim == 1 and values.min() < 0):
        raise GlmsqlError(f"`{name}` must hold finite numbers{' of 0 or more' * (values.ndim == 1)}.")
    if first and values[0].any():
        raise GlmsqlError(f"`{name}` cannot penalise the intercept.")
    if values.ndim == 2 and name == "P2":
        if not np.allclose(values, values.T, rtol=1e-10, atol=1e-14 * np.abs(values).max()):
            raise GlmsqlError("`P2` must be symmetric and positive semi-definite, but it is not symmetric.")
        if (least := linalg.eigvalsh(values)[0]) < -1e-10 * np.abs(values).max():
            raise GlmsqlError(f"`P2` must be positive semi-definite, but it has the eigenvalue {least:.3g}.")
    return values


def check_bounds(bounds: object) -> None:
    """Text and sets have two items too, but not a lower and then an upper one."""
    pairs = bounds.values() if isinstance(bounds, Mapping) else ()
    if not isinstance(bounds, Mapping | None) or any(isinstance(pair, str | Set | Mapping) for pair in pairs):
        raise GlmsqlError("`bounds` maps a term's or coefficient's name to (lower, upper), as in {'price': (None, 0)}.")


def _bounds(bounds: Bounds | None, design: Design) -> tuple[Array, Array]:
    limits = np.tile([-math.inf, math.inf], (len(design.names), 1))
    for places, pair in _by_place(bounds or {}, "bounds", design):
        name = design.names[places[0]]
        try:
            low, high = (
                float(default if end is None else end) for end, default in zip(pair, (-math.inf, math.inf), strict=True)
            )
        except (TypeError, ValueError):
            raise GlmsqlError(f"The bounds of {name} must be (lower, upper), each a number or None.") from None
        if not (low <= high and low < math.inf and high > -math.inf):
            raise GlmsqlError(f"The bounds of {name} are crossed: no number lies from {low:g} up to {high:g}.")
        limits[places] = low, high
    return limits[:, 0], limits[:, 1]


def _by_place(given: Mapping[str, Any], what: str, design: Design) -> list[tuple[list[int], Any]]:
    """Each name's coefficients, terms first, so that one coefficient's own entry overrides its term's."""
    if not given:
        return []
    places, terms = {name: place for place, name in enumerate(design.names)}, design.term_columns
    for name in given:
        if name not in places and name not in terms:
            advice = did_you_mean(str(name), [*terms, *design.names[:2000]])
            raise GlmsqlError(f"`{what}` names {name!r}, which is no term or coefficient. {advice}")
    entries = sorted(given.items(), key=lambda entry: entry[0] in places)
    return [([places[each] for each in ([name] if name in places else terms[name])], value) for name, value in entries]
