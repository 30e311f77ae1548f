"""`fit_path` and `fit_cv`."""

from __future__ import annotations

import numbers
from collections.abc import Sequence, Set
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmsql.api.request import Request
from glmsql.errors import ConvergenceWarning, GlmsqlError, described, listing, warn
from glmsql.fitting.doubts import warn_of_rows
from glmsql.fitting.options import check_count
from glmsql.limits import MOST_FOLDS
from glmsql.penalties.elastic_net import Bounds, ElasticNet, check_bounds
from glmsql.penalties.grid import Grid
from glmsql.penalties.routes import Route, begin
from glmsql.results.estimate import estimate_from, with_penalty
from glmsql.results.model import Model
from glmsql.results.paths import CrossValidation, Path, score_table
from glmsql.solvers.path import Task


def fit_path(
    formula: str,
    data: Any,
    *,
    l1_ratio: float = 1,
    alphas: Sequence[float] | None = None,
    n_alphas: int = 50,
    min_alpha_ratio: float | None = None,
    P1: Any = None,
    P2: Any = None,
    standardize: bool = False,
    bounds: Bounds | None = None,
    **options: Any,
) -> Path:
    """Fit an elastic net at many values of alpha, from the largest down.

    Args:
        l1_ratio, P1, P2, standardize: As in `ElasticNet`.
        alphas: By default, `n_alphas` values evenly spaced in their logarithm, starting from the least alpha that
            zeroes every penalised coefficient.
        min_alpha_ratio: The last alpha over the first: by default 1e-4, or 1e-2 with more coefficients than rows.
        options: Any of `fit`'s other arguments, but for `penalty`, `cov` and `cluster`.
    """
    request, grid = Request.of(formula, data, **options), Grid.of(alphas, n_alphas, min_alpha_ratio)
    net = ElasticNet(1, l1_ratio, P1, P2, standardize)
    check_bounds(bounds)
    with request.opened() as questions:
        route = begin(questions, net, bounds, request.options)
        return _path(route, net.l1_ratio, *grid.follow(route.search, net.l1_ratio))


def fit_cv(
    formula: str,
    data: Any,
    *,
    l1_ratio: float | Sequence[float] = 1,
    folds: int | str = 5,
    alphas: Sequence[float] | None = None,
    n_alphas: int = 50,
    min_alpha_ratio: float | None = None,
    P1: Any = None,
    P2: Any = None,
    standardize: bool = False,
    bounds: Bounds | None = None,
    **options: Any,
) -> CrossValidation:
    """Choose alpha, and `l1_ratio` if several are given, by the deviance of held-out folds.

    Args:
        folds: How many, or the column that gives each row's fold.

    The other arguments are those of `fit_path`.
    """
    request, grid = Request.of(formula, data, **options), Grid.of(alphas, n_alphas, min_alpha_ratio)
    ratios: Any = [l1_ratio] if isinstance(l1_ratio, numbers.Real | str) or not np.iterable(l1_ratio) else l1_ratio
    given = [ElasticNet(1, ratio, P1, P2, standardize) for ratio in ratios]
    by_ratio = {net.l1_ratio: net for net in given}
    ratios = sorted(by_ratio) if isinstance(ratios, Set) else list(by_ratio)
    nets = [by_ratio[ratio] for ratio in ratios]
    check_bounds(bounds)
    if not nets:
        raise GlmsqlError("`l1_ratio` must be a number, or a list of at least one.")
    if isinstance(folds, str):
        request = replace(request, formula=replace(request.formula, cluster=(folds,), skipped=(folds,)))
    elif not isinstance(folds, numbers.Number):
        raise GlmsqlError(f"`folds` is a number of folds, or a column's name, not {described(folds)}.")
    else:
        check_count("folds", folds, 2)
        if (folds := int(folds)) > MOST_FOLDS:
            raise GlmsqlError(f"`folds` is {folds:,}, and the limit is {MOST_FOLDS}.")

    with request.opened() as questions:
        # A column with either kind of weight is penalised at some ratio, so the mean ratio decides what is aliased.
        route = begin(questions, replace(nets[0], l1_ratio=np.mean(ratios)), bounds, request.options, folds)
        assert route.folds is not None
        weights, tables, runs = route.folds.shares * route.search.weight, [], []
        for net in nets:
            values, tasks = grid.follow(route.search, net.l1_ratio, folds=True)
            deviances = np.array([[fold.deviance for fold in task.folds] for task in tasks])
            tables.append(score_table(net.l1_ratio, values, deviances, weights))
            runs.append((net, values, tasks))
        best = int(np.argmin([table.deviance.min() for table in tables]))
        (net, values, tasks), table = runs[best], tables[best]
        place = int(table.deviance.argmin())
        fitted = route.fit(tasks[place])

    _warn_unconverged(
        [
            (alpha, fold)
            for _, values, tasks in runs
            for alpha, task in zip(values, tasks, strict=True)
            for fold in task.folds
        ],
        "a fold's fit",
    )
    chosen, queries = replace(net, alpha=values[place]), questions.table.engine.queries
    estimate = with_penalty(estimate_from(fitted, None, questions.table.engine), chosen, bounds)
    estimate = replace(estimate, facts=(*estimate.facts, ("Chosen by", f"{len(weights)}-fold cross-validation")))
    near = table.alpha[table.deviance <= table.deviance[place] + table.std_error[place]]
    return CrossValidation(
        alpha=values[place],
        alpha_1se=float(near.max()),
        l1_ratio=net.l1_ratio,
        scores=pd.concat(tables, ignore_index=True),
        model=Model(estimate, queries, fitted, request.dataset),
        path=_path(route, net.l1_ratio, values, tasks),
        queries=queries,
    )


def _path(route: Route, l1_ratio: float, alphas: list[float], tasks: list[Task]) -> Path:
    warn_of_rows(route.search.setup)
    _warn_unconverged(list(zip(alphas, tasks, strict=True)), "the fit")
    index, search = pd.Index(alphas, name="alpha"), route.search
    return Path(
        l1_ratio=l1_ratio,
        params=pd.DataFrame(
            [search.basis.coefficients(task.gamma) for task in tasks], index, search.setup.design.names
        ),
        deviance=pd.Series([max(task.deviance + route.shift, 0.0) for task in tasks], index),
        converged=pd.Series([task.outcome == "converged" for task in tasks], index),
        method=route.name,
        queries=route.problem.table.engine.queries,
    )


def _warn_unconverged(fits: list[tuple[float, Task]], what: str) -> None:
    if failed := dict.fromkeys(f"{alpha:.3g}" for alpha, task in fits if task.outcome != "converged"):
        advice = "An unpenalised term may be separated; otherwise raise `max_iter`."
        warn(f"At alpha = {listing(failed)}, {what} did not converge. {advice}", ConvergenceWarning)
