"""One pass of bookkeeping for all the groups. Where the predictors are discrete, it brings back their cells too."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmsql.algebra import Array, Expr, case, power
from glmsql.compiler.fetches import compile_cells, count_cells
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT, Answer, Groups, Sum
from glmsql.errors import DataError, listing
from glmsql.families.distributions import Totals
from glmsql.fitting.census import ask, take_census
from glmsql.fitting.options import Options
from glmsql.fitting.survey import Questions, Survey, summed
from glmsql.formula.variables import Factor
from glmsql.groups.keys import Group, in_order, kept, key_of
from glmsql.groups.tallies import can_tally, tallied_cells
from glmsql.limits import DEFAULT_MAX_LEVELS, MOST_GROUP_LEVELS
from glmsql.schema import Column, Level

MOST_CELLS, ROWS_PER_CELL = 500_000, 4
_PROBED_ROWS = 8192


@dataclass(frozen=True, eq=False)
class Surveys:
    whole: Survey
    groups: list[Group]
    """Those with a row to fit, in order."""
    each: list[Survey]
    empty: dict[Group, int]
    """The other groups, with how many rows each lost to a missing value."""
    cells: Groups | None
    owners: Array
    """The group of each of `cells`."""


def cell_sums(questions: Questions) -> dict[str, Sum]:
    """What stands in for a cell's rows. `fitting.cells` explains why it is enough."""
    family = questions.family
    y, weight = questions.absorbed or (questions.y, questions.weight)
    sums = {"weight": summed(weight, "sum_weight"), "y": summed(weight * y, "sum_y")}
    if not questions.whole_binomial:
        half = family.distribution.half_deviance(y, family.at_mean(0.5))
        sums["deviance"] = Sum(case((questions.valid, 2 * weight * half)), name="deviance_at_half")
    if family.distribution.estimates_dispersion:
        sums["squares"] = Sum(weight * power(y, 2), name="sum_y_squared")
    return sums


def survey_groups(questions: Questions, columns: Sequence[Column], options: Options, repeats: Expr) -> Surveys:
    """A row that is dropped counts `repeats` times."""
    keys, table = tuple(map(key_of, columns)), questions.table
    if loose := tuple(column for column in columns if column.kind in table.source.dialect.is_stray):
        take_census(replace(questions.spec, columns=loose, outcome=None), table)  # refuses a value of the wrong kind
    most = options.max_levels or DEFAULT_MAX_LEVELS
    if _too_many(questions, keys, most):
        raise _refusal(columns, f"max_levels = {most:,} groups")
    cells = _cells(questions, columns) if options.method == "auto" else None
    answer = cells
    if answer is None:
        wanted = [replace(each, by=(*each.by, *keys)) for each in questions.sums()]
        answer = ask(table, questions.rows, wanted, "survey", most_rows=MOST_GROUP_LEVELS)
    reader = _Reader(questions, answer, keys)
    if len(reader.groups) > most or len(answer) >= MOST_GROUP_LEVELS:
        limit = f"max_levels = {most:,} groups" if len(reader.groups) > most else f"{MOST_GROUP_LEVELS:,} levels in all"
        raise _refusal(columns, limit)
    whole = questions.read(answer, options)
    dropped = _dropped(questions, keys, repeats, most) if whole.filtered else {}
    each = reader.surveys(whole, [dropped.pop(group, 0) for group in reader.groups])
    if any(value in (-np.inf, np.inf) for group in (*reader.groups, *dropped) for value in group):
        raise DataError("A `by` column holds an infinite value. Leave those rows out with `where`.")
    usable = cells is not None and (questions.absorbed is None or whole.rate is not None)
    first = answer.groupings[0]
    return Surveys(whole, reader.groups, each, dropped, first if usable else None, reader.owners[first])


def _too_many(questions: Questions, keys: Sequence[Expr], most: int) -> bool:
    """The groups are counted only if new ones keep coming, in the first rows, at a rate that would pass the limit."""

    def count(limit: int | None) -> float:
        sql = count_cells(replace(questions.rows, limit=limit), keys)
        return float(questions.table.engine.run(sql, "count" if limit is None else "probe").numbers(0)[0])

    rows, half = questions.census.weighed, _PROBED_ROWS // 2
    if rows <= most:
        return False
    if (seen := count(_PROBED_ROWS)) > most or rows <= _PROBED_ROWS:
        return seen > most
    return seen + (seen - count(half)) * (rows - _PROBED_ROWS) / half > most and count(None) > most


def _refusal(columns: Sequence[Column], limit: str) -> DataError:
    return DataError(
        f"Grouping by {listing(repr(column.name) for column in columns)} gives more than {limit}. "
        "Look for an id in `by` or among the factors."
    )


def _cells(questions: Questions, by: Sequence[Column]) -> Answer | None:
    spec = questions.spec
    numerics = [*(each.value for each in spec.predictors), *([spec.offset] if questions.absorbed is None else [])]
    keys = [*(factor.key for factor in spec.factors), *(questions.values[each] for each in numerics if each.varies)]
    keys = list(dict.fromkeys(keys))
    if len(keys) > 500 or questions.table.engine.native:
        return None
    wanted = [*questions.sums([*keys, *map(key_of, by)]), *cell_sums(questions).values()]
    read = list(dict.fromkeys([*spec.columns, *by]))
    if can_tally(questions, read) and _repeat(questions, list(map(kept, spec.columns)), 0.25):
        answer = tallied_cells(questions, read, wanted, min(MOST_CELLS, questions.census.weighed // ROWS_PER_CELL))
    elif not keys or _repeat(questions, keys, 0.95):
        aggregate = compile_cells(questions.rows, wanted, MOST_CELLS, ROWS_PER_CELL)
        answer = aggregate.read(questions.table.engine.run(aggregate.sql(), "cells"))
    else:
        return None
    return answer if len(answer) else None


def _repeat(questions: Questions, keys: Sequence[Expr], share: float) -> bool:
    """Whether at most this share of the first rows differ. Grouping continuous keys costs a pass and much memory."""
    head = questions.table.engine.run(count_cells(replace(questions.rows, limit=_PROBED_ROWS), keys), "probe")
    cells, rows = head.numbers(0)[0], head.numbers(1)[0]
    return bool(cells <= (share * rows if rows == _PROBED_ROWS else rows / ROWS_PER_CELL))


def _dropped(questions: Questions, keys: tuple[Expr, ...], repeats: Expr, most: int) -> dict[Group, int]:
    spec, table = questions.spec, questions.table
    wanted = Sum(case((spec.weighs & ~spec.complete, repeats), default=0), keys, name="n_dropped")
    answer = ask(table, Rows(table.source), [wanted], "count", most_rows=most + 1)
    if len(answer) > most:
        raise DataError(f"With those that have no row to fit, there are more than max_levels = {most:,} groups.")
    return {group: round(count) for group, count in answer.by_level(wanted).items()}


class _Reader:
    """Splits the survey's answer by group."""

    def __init__(self, questions: Questions, answer: Answer, keys: tuple[Expr, ...]) -> None:
        self.questions, self.answer = questions, answer
        found = {part: list(zip(*(part.keys[key] for key in keys), strict=True)) for part in answer.groupings}
        self.groups = in_order(found[answer.groupings[0]])
        places = {group: place for place, group in enumerate(self.groups)}
        self.owners = {part: np.array([places.get(each, 0) for each in rows], np.intp) for part, rows in found.items()}

    def surveys(self, whole: Survey, dropped: list[int]) -> list[Survey]:
        spec = self.questions.spec
        totals = {name: self._total(wanted) for name, wanted in self.questions.totals.items()}
        ranges = [self._range(value) for value in (spec.y, spec.offset, *(each.value for each in spec.predictors))]
        levels = [self._levels(factor) for factor in spec.factors]
        surveys = []
        for place, lost in enumerate(dropped):
            total = {name: values[place] for name, values in totals.items()}
            response, offset, *predictors = (each[place] for each in ranges)
            own = replace(
                whole,
                rows=int(total["rows"]),
                dropped=lost,
                totals=Totals.of(total),
                mean=total["y"] / total["weight"],
                rate=None if whole.rate is None else total["rate"] / total["exposure"],
                response_range=response,
                offset_range=offset,
                ranges=tuple(predictors),
                levels=tuple(each[place] for each in levels),
            )
            surveys.append(own)
        return surveys

    def _total(self, wanted: Sum) -> list[float]:
        part = self.answer.groups(wanted)
        return list(np.bincount(self.owners[part], np.nan_to_num(part[wanted]), len(self.groups)).tolist())

    def _range(self, value: Expr) -> list[tuple[float, float]]:
        if not value.varies:
            return [(value.data, value.data)] * len(self.groups)
        column, first, ends = self.questions.values[value], self.answer.groupings[0], []
        for wanted, pick, start in (
            (Sum(column, how="min"), np.minimum, np.inf),
            (Sum(column, how="max"), np.maximum, -np.inf),
        ):
            part = first if column in first.keys else self.answer.groups(wanted)
            end = np.full(len(self.groups), start)
            pick.at(end, self.owners[part], np.array(part.keys[column], float) if column in part.keys else part[wanted])
            ends.append(end.tolist())
        return list(zip(*ends, strict=True))

    def _levels(self, factor: Factor) -> list[tuple[Level, ...]]:
        part = self.answer.groups(replace(ROW_COUNT, by=(factor.key,)))
        found: list[set[Level]] = [set() for _ in self.groups]
        for owner, level in zip(self.owners[part].tolist(), part.keys[factor.key], strict=True):
            found[owner].add(level)
        ordered = {each: factor.ordered(each) for each in set(map(frozenset, found))}
        return [ordered[frozenset(each)] for each in found]
