"""An estimate as plain JSON values, and back. docs/saved-models.md describes the layout."""

from __future__ import annotations

import math
import sys
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from glmsql.errors import warn
from glmsql.families import Family
from glmsql.formula.design import Design, build_design
from glmsql.formula.spec import Formula, Spec, bind
from glmsql.limits import MOST_COEFFICIENTS, MOST_SAVED_COVARIANCE
from glmsql.results.covariance import Covariance, DenseCovariance, Variances
from glmsql.results.estimate import Estimate
from glmsql.results.records import fields, plain, read_array, read_fields, typed
from glmsql.schema import Column, Kind, Level

_OWN_SECTIONS = ("design", "family", "beta", "covariance")


def encode(estimate: Estimate) -> dict[str, Any]:
    design, spec = estimate.design, estimate.design.spec
    sections = {
        "formula": fields(spec.formula) | {"grammar": spec.formula.grammar},
        "family": _family(estimate.family),
        "columns": list(map(_column, spec.columns)),
        "outcomes": spec.outcomes,
        "learnt": spec.learnt,
        "levels": design.levels,
        "names": design.names,
        "coefficients": estimate.beta,
        "covariance": _covariance(estimate.covariance),
        "fit": fields(estimate, without=_OWN_SECTIONS),
    }
    return {name: plain(section) for name, section in sections.items()}


def decode(document: Mapping[str, Any]) -> Estimate:
    """Raises ValueError, or the like, for a document that `encode` could not have made. So do its parts, below."""
    family = read_family(document)
    return read_estimate(document, read_design(document, read_spec(document, family)), family)


def read_family(document: Mapping[str, Any]) -> Family:
    family = Family(typed(document["family"]["name"], str), typed(document["family"]["link"], str))
    if family.lacks_theta:
        raise ValueError("its family has no theta")
    if family.name == "multinomial":
        raise ValueError("its family is of another kind of model")
    return family


def read_spec(document: Mapping[str, Any], family: Family) -> Spec:
    formula = Formula(**read_fields({"grammar": 1, **document["formula"]}, Formula))
    if formula.labelled != (document.get("kind") == "multinomial"):
        raise ValueError("its formula is of another kind of model")
    columns = [Column(**read_fields(column, Column)) for column in document["columns"]]
    learnt = {label: typed(state, tuple[float, ...]) for label, state in document["learnt"].items()}
    spec = bind(formula, {column.name: column for column in columns}, binomial=family.is_binomial, learnt=learnt)
    return spec if spec.outcome is None else spec.with_outcomes(read_levels(document["outcomes"], spec.outcome.kind))


def read_design(document: Mapping[str, Any], spec: Spec) -> Design:
    """The names that are saved bound the work, so that a small file cannot ask for a large design."""
    names = typed(document["names"], list)
    levels = [read_levels(each, factor.kind) for each, factor in zip(document["levels"], spec.factors, strict=True)]
    design = build_design(spec, levels, min(len(names), MOST_COEFFICIENTS))
    if list(design.names) != names:
        raise ValueError("its formula and levels do not give its coefficients' names")
    return design


def read_levels(values: Any, kind: Kind) -> tuple[Level, ...]:
    if not all(is_level(value, kind) for value in typed(values, list)) or len(set(values)) < len(values):
        raise ValueError(f"{values!r:.60} cannot be the levels of a factor whose kind is {kind}")
    return tuple(values)


def is_level(value: Any, kind: Kind) -> bool:
    if kind == "text":
        return isinstance(typed(value, Level), str)
    return kind != "other" and isinstance(value, int | float) and abs(value) <= sys.float_info.max


def read_estimate(section: Mapping[str, Any], design: Design, family: Family) -> Estimate:
    size = len(design.names)
    beta, covariance = read_array(section["coefficients"], size), _read_covariance(section["covariance"], size)
    estimate = Estimate(design, family, beta, covariance, **read_fields(section["fit"], Estimate))
    if not 0 < estimate.nobs < math.inf:
        raise ValueError("it has no valid count of observations")
    kept = covariance.kept if isinstance(covariance, DenseCovariance) else slice(0)
    if np.isinf(beta).any() or np.isnan(beta[kept]).any():
        raise ValueError("it has a coefficient that is neither finite nor aliased")
    return estimate


def _column(column: Column) -> dict[str, Any]:
    """Without its note, which may quote a row."""
    return fields(Column(column.name, column.kind, column.levels, "", column.zone, column.single, column.elapsed))


def _family(family: Family) -> dict[str, str]:
    """A name rounds its number, so that is written again with every digit."""

    def exact(name: str, number: Any) -> str:
        return f"{name.partition('(')[0]}({float(number)!r})" if "(" in name else name

    number = getattr(family.distribution, "theta", family.distribution.variance_power)
    return {"name": exact(family.name, number), "link": exact(family.link.name, family.link.exponent)}


def _covariance(covariance: Covariance | None) -> dict[str, Any] | None:
    if covariance is None:
        return None
    if isinstance(covariance, DenseCovariance):
        if len(covariance.kept) <= MOST_SAVED_COVARIANCE:
            return {"kind": "dense", "kept": covariance.kept, "inner": covariance.inner, "upper": covariance.upper}
        warn(
            f"With over {MOST_SAVED_COVARIANCE:,} coefficients, the standard errors are saved but not the covariances."
        )
    return {"kind": "variances", "variances": covariance.variances()}


def _read_covariance(section: Any, size: int) -> Covariance | None:
    if section is None:
        return None
    if typed(section["kind"], Literal["dense", "variances"]) == "variances":
        return Variances(read_array(section["variances"], size))
    kept = typed(section["kept"], tuple[int, ...])
    if list(kept) != sorted(set(kept).intersection(range(size))):
        raise ValueError("its covariance is not of its coefficients")
    shape = len(kept), len(kept)
    upper = None if section["upper"] is None else read_array(section["upper"], *shape)
    if upper is not None and not (np.isfinite(upper).all() and np.diag(upper).all()):
        raise ValueError("its covariance is singular")
    inner = read_array(section["inner"], *shape)
    if np.isfinite(np.diag(inner)).all() and not np.isfinite(inner).all():
        raise ValueError("its variances are finite, but not its covariances")
    return DenseCovariance(size, np.array(kept, dtype=int), inner, upper)
