"""Dividing rows into folds, by rules that do not depend on the order in which an engine reads them."""

from __future__ import annotations

import random
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmsql.algebra import ONE, Array, Expr, call, named, total
from glmsql.compiler.fetches import count_cells
from glmsql.compiler.sums import Sum
from glmsql.errors import DataError, warn
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.cells import ROWS_PER_CELL, Cells
from glmsql.fitting.census import ask
from glmsql.fitting.kinds import kinds_of_row
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Questions
from glmsql.limits import MOST_FOLDS

_PROBED_ROWS = 8192
# With fewer rows than this to a fold, a hash could leave one nearly empty.
_FEWEST_HASHED = 30
# The hash is the fractional part of a sum of this size, which leaves it eight good digits.
_SPREAD = 1e7
# With fewer rows than this for each coefficient, a row that is held out takes its level or its outcome with it.
_FEWEST_PER_COEFFICIENT = 4
# Equal folds that differ by more than this factor have a row whose frequency outweighs the rest.
_LOPSIDED = 2
_STAYS_WHOLE = "Each row stays in one fold, whatever its frequency, so the penalty chosen may be too strong."


@dataclass(frozen=True)
class Folds:
    key: Expr
    levels: tuple[Any, ...]
    shares: Array
    """Each fold's share of the total weight."""


def dealt(questions: Questions, count: int) -> Expr:
    """Sort the rows by their values, and deal them out in turn. Rows that tie are interchangeable."""
    spec = questions.spec
    values = [*(factor.key.args[0] for factor in spec.factors), *(each.value for each in spec.predictors)]
    values += [spec.y, spec.weight, spec.offset]
    number = named("place", Expr("row_number", [value for value in values if value.varies]), stage="model")
    return named("fold", number - count * call("floor", number / count))


def hashed(questions: Questions, setup: Setup, count: int, seed: int) -> Expr:
    """A hash of each row's numbers, which needs no sort. It would keep equal rows together, so ties are dealt."""
    spec, survey = setup.spec, setup.survey
    ranges = {spec.y: survey.response_range, spec.offset: survey.offset_range}
    ranges |= {each.value: limits for each, limits in zip(spec.predictors, survey.ranges, strict=True)}
    columns = {questions.values[value]: limits for value, limits in ranges.items() if limits[0] < limits[1]}
    found = questions.table.engine.run(count_cells(replace(questions.rows, limit=_PROBED_ROWS), list(columns)), "probe")
    if survey.rows < _FEWEST_HASHED * count or found.numbers(0)[0] < 0.99 * found.numbers(1)[0]:
        return dealt(questions, count)
    draw = random.Random(seed)
    terms = ((value - low) * (_SPREAD * draw.uniform(1, 2) / (high - low)) for value, (low, high) in columns.items())
    mixed = named("mixed", total(terms))
    return named("fold", call("floor", count * (mixed - call("floor", mixed))))


def shared_out(questions: Questions, setup: Setup, count: int, *, compresses: bool) -> tuple[Cells, float] | None:
    """Aggregated rows, dealt out as their repeated rows would be. None where each row is to stay whole.

    A binomial's trials become single outcomes, so with the cells comes what turns their deviance into the rows'.
    """
    spec, survey = setup.spec, setup.survey
    narrow = survey.rows <= _FEWEST_PER_COEFFICIENT * len(setup.design.names)
    few = narrow or survey.rows < _FEWEST_HASHED * count
    # Weights on a 0/1 response may be a survey's, and are taken for counts only in a narrow table.
    counted = (few and (spec.trials is not None or not survey.binary)) or (narrow and spec.prior_weight is not ONE)
    trials = setup.family.name == "binomial" and counted and not survey.unwhole
    heavy = survey.totals.nobs >= ROWS_PER_CELL * survey.rows
    if not (trials or (spec.frequency is not ONE and (few or heavy or compresses))):
        return None
    if (kinds := kinds_of_row(setup, questions.table, 0 if few else 1)) is None:
        if heavy:
            warn(f"{_STAYS_WHOLE} Give a row for each observation, or a column of `folds`.")
        return None
    rows, counts = kinds.one_each.only(kinds.by_value), kinds.counts[kinds.by_value]
    trials = trials and not np.any(rows.weight % 1)
    if not (trials or np.any(counts > 1)):
        return None
    if trials:
        successes = np.round(rows.weight * rows.y)
        counts = (counts * np.array([rows.weight - successes, successes])).T.ravel()
        rows = rows.only(np.arange(len(counts)) // 2)
        rows = ArrayProblem(setup, rows.matrix, np.arange(len(counts)) % 2.0, np.ones(len(counts)), rows.offset)
    # Observations are numbered from 1, and fold k has those whose number leaves k.
    ends = 1 + np.append(0, np.cumsum(counts))[:, None]
    shares = np.diff(ends // count + np.clip(ends % count - np.arange(count), 0, 1), axis=0)
    kind, fold = np.nonzero(shares > 0)
    weights = rows.weight[kind] * shares[kind, fold]
    cells = Cells(rows.only(kind).reweighted(weights), np.zeros(len(kind)), 0.0, None, weights, fold.tolist())
    return cells, 2 * survey.totals.within if trials else 0.0


def probe(questions: Questions, name: str) -> None:
    """The first rows show an id that was given as the folds, before any pass is spent on it."""
    sql = count_cells(replace(questions.rows, limit=_PROBED_ROWS), questions.spec.clusters)
    if questions.table.engine.run(sql, "probe").numbers(0)[0] > MOST_FOLDS:
        raise _not_folds(name, "more")


def _not_folds(name: str, found: str) -> DataError:
    return DataError(f"A column of folds needs from 2 to {MOST_FOLDS} values, but {name!r} has {found}.")


def surveyed(questions: Questions, key: Expr, asked: int | str | None, cells: Cells | None) -> Folds:
    """The folds that a key gives, from the cells if the rows were compressed. `asked` is what the user gave."""
    weights: dict[Any, float] = {}
    if cells is None:
        weight = Sum(questions.weight, (key,), name="sum_weight")
        answer = ask(questions.table, questions.rows, [weight], "folds", most_rows=MOST_FOLDS + 1)
        weights = {level: value for (level,), value in answer.by_level(weight).items()}
    for level, value in zip(cells.parts, cells.weights.tolist(), strict=True) if cells else ():
        weights[level] = weights.get(level, 0.0) + value
    if isinstance(asked, str) and not 2 <= len(weights) <= MOST_FOLDS:
        raise _not_folds(asked, "more" if len(weights) > MOST_FOLDS else "only one")
    if isinstance(asked, int) and len(weights) != asked:
        raise DataError(f"There are too few rows for {asked} folds.")
    levels = tuple(sorted(weights))
    shares = np.array([weights[level] for level in levels])
    whole = isinstance(asked, int) and cells is None and questions.spec.frequency is questions.spec.weight is not ONE
    if whole and shares.max() > _LOPSIDED * shares.min():
        warn(f"{_STAYS_WHOLE} One fold has {shares.max() / shares.sum():.0%} of the observations.")
    return Folds(key, levels, shares / shares.sum())
