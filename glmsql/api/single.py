"""`fit` and `prepare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from glmsql.api.multinomial import fit_multinomial
from glmsql.api.request import Request, multinomial_needs_fit
from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError
from glmsql.families import Family
from glmsql.fitting.collinearity import nearly_collinear
from glmsql.fitting.doubts import warn_of_rows
from glmsql.fitting.options import Options, check_choice, cluster_columns
from glmsql.fitting.plan import Plan, plan_from_data, plan_from_schema
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions, Survey, check_dense
from glmsql.formula.spec import Formula
from glmsql.multinomial.family import is_multinomial
from glmsql.penalties.elastic_net import Bounds, ElasticNet, check_bounds
from glmsql.penalties.routes import fit_penalised
from glmsql.results.estimate import estimate_from, with_collinearity, with_penalty
from glmsql.results.inference.sandwich import check_size, with_sandwich
from glmsql.results.model import Model
from glmsql.results.progress import Progress


def fit(
    formula: str,
    data: Any,
    *,
    con: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    baseline: Any = None,
    labels: Sequence[Any] | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    where: str | None = None,
    method: str = "auto",
    cov: str | None = "model",
    cluster: str | Sequence[str] | None = None,
    penalty: ElasticNet | None = None,
    bounds: Bounds | None = None,
    drop_first: bool = True,
    missing: str = "drop",
    start: Any = None,
    tol: float = 1e-8,
    max_iter: int = 100,
    seed: int | None = None,
    pilot_size: int | None = None,
    max_levels: int | None = None,
    interaction_separator: str = ":",
    categorical_format: str | None = None,
    progress: Progress = None,
    timeout: float | None = None,
    native: bool | None = None,
) -> Model:
    """Fit a generalized linear model inside the database that holds the data.

    Args:
        formula: Such as `"late ~ distance + C(month) + carrier"`.
        data: With `con`, a table or view name, a SELECT, or a SQLAlchemy selectable. Without, a CSV, Excel or
            Parquet path or glob, `"-"` for standard input, a `File`, a pandas, Polars or Arrow table, a DuckDB
            relation, or a Spark DataFrame.
        con: A URL, a database file, a SQLAlchemy Engine or Connection, or a driver's connection. It is only read,
            and never committed or closed.
        family: `gaussian`, `binomial`, `poisson`, `gamma`, `inverse_gaussian`, `quasibinomial`, `quasipoisson`,
            `tweedie(p)`, `negative_binomial(theta)`, `multinomial`, or a `Family`.
        link: `identity`, `log`, `logit`, `probit`, `cloglog`, `cauchit`, `sqrt`, `inverse`, `inverse_squared` or
            `power(k)`. The default is the family's own.
        baseline: The label that a multinomial model compares the others with. The default is the first.
        labels: A multinomial response's labels, in order. The default is sorted order, or the column type's own.
        weights: R's prior weights: a column, or an expression in the formula language.
        freq_weights: How many times each row occurs.
        offset: Added to the linear predictor, as in `"log(exposure)"`.
        where: A SQL condition in the database's own dialect. It runs as written.
        method: `auto` or `irls` for the exact estimate; `one_step` or `one_step_score` for a quick approximation.
        cov: `model`, `HC0` to `HC3` for a sandwich, or None for no standard errors.
        cluster: A column, or a list of two, whose rows are not independent.
        penalty: An `ElasticNet`.
        bounds: Limits by term or coefficient, as in `{"price": (None, 0)}`.
        drop_first: False keeps every level of each factor, under a penalty.
        missing: `drop` or `raise`, for rows with a NULL or NaN.
        start: Coefficients, in order or by name, or an earlier model.
        tol: The search stops once a step is under this many standard errors.
        max_iter: The most passes that the search may take.
        seed: Makes a sample repeatable.
        pilot_size: About how many rows a pilot sample has.
        max_levels: The most levels that a factor may have: by default 100,000, and fewer if it looks like an id.
        interaction_separator: What joins the parts of an interaction's name.
        categorical_format: A level's name, such as `"{name}_{category}"`. The default is formulaic's.
        progress: False for no progress line, True to show it at once, or a function to call with each query's purpose.
        timeout: The most seconds that any one statement may take. A slower one is cancelled, with an `EngineError`.
        native: None uses the native aggregate where the connection has it and it pays. True demands it, and raises
            the reason if it cannot be used. False uses portable SQL.

    Raises:
        FormulaError, DataError, EngineError: each a `GlmsqlError`, which is also raised for a bad argument.
    """
    multinomial = is_multinomial(family, link)
    if not multinomial and (baseline is not None or labels is not None):
        raise GlmsqlError("`baseline` and `labels` go with family='multinomial'.")
    family = "binomial" if multinomial else family  # each row is a success for its own label
    request = Request.of(
        formula, data, con=con, family=family, link=link, weights=weights, freq_weights=freq_weights, offset=offset,
        where=where, method=method, drop_first=drop_first, missing=missing, start=start, tol=tol, max_iter=max_iter,
        seed=seed, pilot_size=pilot_size, max_levels=max_levels, interaction_separator=interaction_separator,
        categorical_format=categorical_format, progress=progress, timeout=timeout, native=native,
    )  # fmt: skip
    if cov is not None:
        check_choice("cov", cov, ["model", "HC0", "HC1", "HC2", "HC3"])
    request = request.clustered(cluster_columns(cluster, cov))
    if not (penalty is None or isinstance(penalty, ElasticNet)):
        raise GlmsqlError(
            f"`penalty` must be a glmsql.ElasticNet, as in ElasticNet(0.01, l1_ratio=1), not {penalty!r}."
        )
    check_bounds(bounds)
    net = penalty or ElasticNet(0)
    robust = cov not in (None, "model") or cluster is not None
    if not (drop_first or net.alpha):
        raise GlmsqlError("drop_first=False needs a penalty, since without one a level of each factor is aliased.")
    if robust and net.alpha:
        raise GlmsqlError("A penalised fit has no valid standard errors, so `cov` and `cluster` do not apply to it.")
    if multinomial:
        if net.alpha or bounds:
            raise multinomial_needs_fit()
        return fit_multinomial(request, cov, baseline, labels)

    with request.opened() as questions:
        if not (net.alpha or bounds) or robust:
            questions.census = replace(questions.census, check_size=partial(_check_size, questions, robust, cov))
        fitted = fit_penalised(questions, net, bounds, request.options)
        estimate = with_penalty(estimate_from(fitted, cov, questions.table.engine), net, bounds)
        if not estimate.penalised:
            estimate = with_collinearity(estimate, *nearly_collinear(fitted, questions.table))
        if robust and cov is not None:
            estimate = with_sandwich(estimate, fitted, questions.table, cov)
    warn_of_rows(fitted.setup)
    estimate.warn()
    return Model(estimate, questions.table.engine.queries, fitted, request.dataset)


def _check_size(questions: Questions, robust: bool, cov: str | None, survey: Survey) -> None:
    check_dense(questions.spec, survey.levels)
    if robust:
        check_size(Setup(questions.spec, questions.family, survey), cov)


def prepare(
    formula: str,
    data: Any,
    *,
    con: Any = None,
    family: str | Family = "gaussian",
    link: str | None = None,
    weights: str | None = None,
    freq_weights: str | None = None,
    offset: str | None = None,
    where: str | None = None,
    missing: str = "drop",
    max_levels: int | None = None,
    interaction_separator: str = ":",
    categorical_format: str | None = None,
    dialect: str | None = None,
    schema: Mapping[str, Any] | None = None,
) -> Plan:
    """Compile a model without fitting it. The arguments that `fit` also has mean the same.

    Args:
        dialect: The SQL to write, by default the connection's own.
        schema: Stands in for a connection: each column's type, such as `"double"`, or the list of its levels.
    """
    if is_multinomial(family, link):
        raise multinomial_needs_fit()
    text = Formula(formula, weights, freq_weights, offset, (), True, interaction_separator, categorical_format)
    dataset = Dataset(data, con, where)
    options = Options(missing=missing, max_levels=max_levels)
    if schema is not None:
        return plan_from_schema(text, dataset, Family(family, link), schema, dialect, missing)
    return plan_from_data(text, dataset, Family(family, link), options, dialect)
