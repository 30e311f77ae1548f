"""`fit` for the multinomial family."""

from __future__ import annotations

from collections.abc import Mapping, Set
from dataclasses import replace
from typing import Any

import numpy as np

from glmsql.api.request import Request
from glmsql.errors import GlmsqlError
from glmsql.fitting.doubts import warn_of_rows
from glmsql.multinomial.family import MULTINOMIAL
from glmsql.multinomial.routes import fit_labels
from glmsql.multinomial.stacking import Stack
from glmsql.results.estimate import estimate_from
from glmsql.results.multinomial.model import MultinomialModel
from glmsql.results.multinomial.sandwich import with_sandwich


def fit_multinomial(request: Request, cov: str | None, baseline: Any, labels: Any) -> MultinomialModel:
    if cov in ("HC2", "HC3"):
        raise GlmsqlError(f"{cov} needs one leverage for each row, which a multinomial model lacks. Use cov='HC1'.")
    if labels is not None and (isinstance(labels, str | Set | Mapping) or not np.iterable(labels)):
        raise GlmsqlError(f"`labels` is a list of the response's labels, in order, not {labels!r}.")
    request = replace(request, family=MULTINOMIAL, formula=replace(request.formula, labelled=True))
    with request.opened() as questions:
        table = questions.table
        fitted = fit_labels(questions.census, request.options, baseline, None if labels is None else list(labels))
        stack = fitted.setup
        assert isinstance(stack, Stack)
        fact = f"{stack.spec.response} = {stack.labels.factor.label(stack.labels.baseline)}"
        estimate = replace(estimate_from(fitted, cov, table.engine), facts=(("Baseline", fact),))
        if cov is not None and (cov != "model" or stack.spec.clusters):
            estimate = with_sandwich(estimate, fitted, table, cov)
    warn_of_rows(stack)
    estimate.warn()
    return MultinomialModel(estimate, stack.single.design, stack.labels, table.engine.queries, request.dataset)
