"""Coefficients as users give them: in order, by name, or as an earlier model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from glmsql.algebra import Array
from glmsql.errors import GlmsqlError, did_you_mean


def starting_values(start: Any, names: tuple[str, ...]) -> Array | None:
    """An earlier model's coefficients carry over by name, and any that it lacks start at zero.

    A separated model has no estimate to start from, only the place where its search stopped.
    """
    if start is None or getattr(start, "_separated", False):
        return None
    earlier = getattr(start, "params", None)
    if earlier is not None:
        return coefficients({name: value for name, value in earlier.items() if name in names}, names, "start")
    return coefficients(start, names, "start")


def coefficients(given: Any, names: tuple[str, ...], what: str) -> Array:
    """Numbers in the model's order, from a sequence, a mapping or a Series. NaN marks an aliased column."""
    known = dict(given.items()) if hasattr(given, "items") else {}
    if isinstance(given, Mapping) or any(isinstance(name, str) for name in known):
        for name in known.keys() - set(names):
            raise GlmsqlError(f"`{what}` names {name!r}, which is no coefficient. {did_you_mean(str(name), names)}")
        given = [known.get(name, 0.0) for name in names]
    try:
        values = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise GlmsqlError(f"`{what}` must be numbers, one for each coefficient.") from None
    if values.shape != (len(names),):
        raise GlmsqlError(f"`{what}` has {values.size} values, but the model has {len(names)} coefficients.")
    if np.any(np.abs(values) > 1e100):
        raise GlmsqlError(f"`{what}` has a value that is infinite, or too large to compute with.")
    return values
