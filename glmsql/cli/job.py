"""From the options of `glmsql fit` to the library call that they mean."""

from __future__ import annotations

import os
from dataclasses import dataclass
from typing import Any

from typer import BadParameter

import glmsql
from glmsql.cli.findings import Findings


@dataclass(frozen=True)
class Job:
    formula: str
    data: Any
    """A `File`, or a table's name or a SELECT."""
    shared: dict[str, Any]
    """The arguments that every way of fitting takes."""
    cov: str | None
    cluster: list[str]
    alphas: list[float]
    l1_ratios: list[float]
    standardize: bool
    cv: str | None
    baseline: str | None
    labels: list[str]
    by: list[str]
    unit: str | None
    unit_total: bool

    def __post_init__(self) -> None:
        if (self.baseline is not None or self.labels) and "multinomial" not in self.shared["family"].lower():
            raise BadParameter("it needs --family multinomial.", param_hint="--baseline or --labels")
        if (self.unit is not None or self.unit_total) and not self.by:
            raise BadParameter("it needs --by.", param_hint="--unit or --unit-total")
        if self.by and (self.cv is not None or self.alphas):
            raise BadParameter("a fit for each group takes no penalty.", param_hint="--by")
        if self.cv is not None:
            if self.cluster or self.cov not in ("model", None):
                raise BadParameter("a penalised fit has no standard errors to cluster or correct.", param_hint="--cv")
        elif len(self.alphas) > 1 or len(self.l1_ratios) > 1:
            raise BadParameter("choosing among several values needs --cv.", param_hint="--alpha or --l1-ratio")
        elif (self.l1_ratios or self.standardize) and not self.alphas:
            raise BadParameter("it needs --alpha or --cv.", param_hint="--l1-ratio or --standardize")

    def run(self) -> Findings:
        if self.cv is not None:
            chosen = glmsql.fit_cv(
                self.formula,
                self.data,
                l1_ratio=self.l1_ratios or 1,
                folds=int(self.cv) if self.cv.isdecimal() else self.cv,
                alphas=self.alphas or None,
                standardize=self.standardize,
                **self.shared,
            )
            return Findings(chosen.model, chosen.alpha, chosen.l1_ratio)
        net = None
        if self.alphas:
            net = glmsql.ElasticNet(self.alphas[0], (self.l1_ratios or [0])[0], standardize=self.standardize)
        arguments: dict[str, Any] = {"cov": self.cov, "cluster": self.cluster or None, "penalty": net, **self.shared}
        if self.by:
            arguments |= {"by": self.by, "unit": self.unit, "unit_total": self.unit_total}
            return Findings(glmsql.fit_by(self.formula, self.data, **arguments))
        labels = self.labels[0].split(",") if len(self.labels) == 1 else self.labels or None
        result = glmsql.fit(self.formula, self.data, baseline=self.baseline, labels=labels, **arguments)
        return Findings(result) if net is None else Findings(result, net.alpha, net.l1_ratio)


def start_from(text: str | None) -> Any:
    """Numbers, or else a saved model."""
    if text is None:
        return None
    try:
        return [float(part) for part in text.split(",")]
    except ValueError:
        if not os.path.exists(os.path.expanduser(text)):
            advice = "Give a saved model, or numbers separated by commas, as in 0.5,-1,0."
            raise BadParameter(f"there is no file {text!r}. {advice}", param_hint="--start") from None
    return glmsql.load(text)


def bounds_from(texts: list[str] | None) -> dict[str, tuple[float | None, float | None]] | None:
    bounds = {}
    for text in texts or ():
        name, _, limits = text.rpartition("=")
        try:
            low, high = (float(end) if end.strip() else None for end in limits.split(","))
        except ValueError:
            name = ""
        if not name:
            raise BadParameter("write NAME=LOWER,UPPER, as in price=,0.", param_hint="--bounds")
        if name in bounds:
            raise BadParameter(f"{name} is given twice. Write both ends in one.", param_hint="--bounds")
        bounds[name] = low, high
    return bounds or None
