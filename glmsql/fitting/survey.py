"""The one pass of bookkeeping over the rows used: levels, ranges, totals, and every check on the values."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from glmsql.algebra import ONE, ZERO, Expr, call, case, evaluate, every, given, named
from glmsql.compiler.fetches import count_cells
from glmsql.compiler.rows import Rows
from glmsql.compiler.sums import ROW_COUNT, Answer, Sum
from glmsql.errors import DataError
from glmsql.families import Family
from glmsql.families.distributions import Totals, within_row
from glmsql.families.family import MAX_ABSORBED_OFFSET
from glmsql.fitting.census import Census, ask, count_where
from glmsql.fitting.inputs import row_inputs
from glmsql.fitting.levels import check_levels, check_not_numbers, not_finite, too_many_levels
from glmsql.fitting.magnitudes import check_magnitudes
from glmsql.fitting.options import Options
from glmsql.fitting.ranges import free_ranges
from glmsql.formula.layout import Range
from glmsql.formula.spec import Quantity, Spec
from glmsql.formula.variables import slug
from glmsql.limits import DEFAULT_MAX_LEVELS, MOST_DENSE
from glmsql.schema import Level

# Products of larger values would overflow, which some engines treat as an error.
LARGEST = 1e100
# As in R, a count this near to a whole number is taken for a rounded one.
_NEARLY_WHOLE = 1e-3


@dataclass(frozen=True)
class Survey:
    rows: int
    dropped: int
    filtered: bool
    """Whether the model's filter leaves any row out."""
    totals: Totals
    mean: float
    rate: float | None
    """The mean response once the offset is absorbed, if the family can absorb it."""
    binary: bool
    response_range: Range
    offset_range: Range
    ranges: tuple[Range, ...]
    """Of each of `Spec.predictors`."""
    levels: tuple[tuple[Level, ...], ...]
    counts: tuple[Mapping[Level, float], ...] = ()
    """The rows that have each level of each factor."""
    unwhole: bool = False
    """Whether some row of a binomial has a number of successes that is not whole."""


class Questions:
    """The survey's sums, and their reading."""

    def __init__(self, census: Census, family: Family) -> None:
        self.census, self.family = census, family
        self.spec, self.table = spec, table = census.spec, census.table
        self.rows = Rows(table.source, spec.used)
        self.known_ranges: dict[Expr, Range] = {}
        self.values = dict(zip((spec.y, spec.weight, spec.offset), row_inputs(spec), strict=True))
        for quantity in (*spec.given, *spec.predictors):
            self._column(slug(quantity.label), quantity.value)
        self.y, self.weight = y, weight = self._column("y", spec.y), self._column("weight", spec.weight)
        prior, frequency = self._column("prior", spec.prior_weight), self._column("frequency", spec.frequency)
        trials = None if spec.trials is None else self._column("trials", spec.trials)
        self.absorbed = family.absorb_offset(y, weight, self._column("offset", spec.offset))
        self.valid = every([family.distribution.supports(y), *(size > 0 for size in (weight, prior, frequency))])
        """Guards any logarithm, since the values have not been checked yet."""
        typed = not table.source.dialect.is_stray  # a loosely typed integer column may still hold a fraction
        self.whole_binomial = family.is_binomial and (bool(spec.outcomes) or (typed and _is_whole(spec.y)))

        self.totals = {"rows": ROW_COUNT, "weight": summed(weight, "sum_weight"), "y": summed(weight * y, "sum_y")}
        self.totals["nobs"] = summed(frequency, "sum_frequency")
        saturated = ZERO if self.whole_binomial else family.distribution.saturated(y, prior, trials)
        has_likelihood = not math.isnan(family.distribution.log_likelihood(1, Totals(1, 1, 0)))
        if has_likelihood and saturated is not ZERO:
            self.totals["saturated"] = Sum(case((self.valid, frequency * saturated)), name="saturated")
        if family.is_binomial and not self.whole_binomial:
            self.totals["fractions"] = count_where((y > 0) & (y < 1), "n_fractions")
        if "fractions" in self.totals and "saturated" in self.totals:
            successes = y * (prior if trials is None else trials)
            gap = call("abs", successes - call("floor", successes + 0.5))
            self.totals["unwhole"] = count_where((y > 0) & (y < 1) & (gap > _NEARLY_WHOLE), "n_unwhole")
            self.totals["within"] = Sum(weight * within_row(y), name="within_rows")
        if self.absorbed is not None:
            self.totals["exposure"] = summed(self.absorbed[1], "sum_exposure")
            self.totals["rate"] = summed(self.absorbed[1] * self.absorbed[0], "sum_rate")

    def _column(self, label: str, value: Expr) -> Expr:
        return self.values.setdefault(value, named(f"x_{label}", value, stage="model", cheap=True))

    def key(self, value: Expr) -> Expr:
        """What to group by for a numeric value. Whole numbers group about twice as fast as doubles."""
        if value.op != "column" or value.data[1] != "integer":
            return self.values[value]
        return named(f"{slug(value.data[0])}_key", Expr("column", data=(*value.data[:2], "level")), cheap=True)

    def learn_ranges(self) -> None:
        """Leave out of `sums` any range that the engine knows without a scan."""
        self.known_ranges = free_ranges(self.census, self.values)

    def _extent(self, value: Expr) -> list[Sum]:
        column = self.values[value]
        label = column.data.name.removeprefix("x_")
        defined = ROW_COUNT if value.op == "column" else Sum(column, how="count", name=f"n_{label}")
        return [defined, Sum(column, how="min", name=f"min_{label}"), Sum(column, how="max", name=f"max_{label}")]

    def sums(self, keys: Sequence[Expr] = ()) -> list[Sum]:
        """With `keys`, every sum is grouped by them all, and a value that is a key needs no sums of its own."""
        wanted = list(self.totals.values())
        for value in (*(each.value for each in (*self.spec.given, *self.spec.predictors)), self.spec.offset):
            if value.varies and value not in self.known_ranges and not {self.values[value], self.key(value)} & {*keys}:
                wanted += self._extent(value)
        if keys:
            return [replace(each, by=tuple(keys)) for each in wanted]
        return [*wanted, *(replace(ROW_COUNT, by=(factor.key,)) for factor in self.spec.factors)]

    def read(self, answer: Answer, options: Options) -> Survey:
        """The survey, or a `DataError` for the first rule that the rows break."""
        spec, rows = self.spec, int(answer.total(ROW_COUNT))
        self.census.check_used(rows, options.missing)
        levels, tallies = [], []
        for factor in spec.factors:
            counts = {level: n for (level,), n in answer.by_level(replace(ROW_COUNT, by=(factor.key,))).items()}
            check_levels(factor, counts, options.max_levels)
            levels.append(factor.ordered(counts))
            tallies.append(counts)
        ranges = {each.value: self._checked(each, answer, rows) for each in (*spec.given, *spec.predictors)}
        check_magnitudes(spec, ranges)
        offsets = self._range(spec.offset, answer)[1:]
        absorbed = self.absorbed is not None and (self.family.is_linear or max(map(abs, offsets)) < MAX_ABSORBED_OFFSET)
        total = {name: answer.total(wanted) for name, wanted in self.totals.items()}
        survey = Survey(
            rows=rows,
            dropped=self.census.weighed - rows,
            filtered=rows < self.census.rows,
            totals=Totals.of(total),
            mean=total["y"] / total["weight"],
            rate=total["rate"] / total["exposure"] if absorbed else None,
            binary=self.whole_binomial or total.get("fractions") == 0,
            response_range=ranges[spec.y],
            offset_range=offsets,
            ranges=tuple(ranges[each.value] for each in spec.predictors),
            levels=tuple(levels),
            counts=tuple(tallies),
            unwhole=total.get("unwhole", 0) > 0,
        )
        if self.census.check_size is not None:
            self.census.check_size(survey)
        return survey

    def _range(self, value: Expr, answer: Answer) -> tuple[float, float, float]:
        """How many rows have a value, and the least and greatest, which are NaN if any value is."""
        if not value.varies:
            return math.inf, value.data, value.data
        for key in answer.groupings[0].keys.keys() & {self.values[value], self.key(value)}:
            values = np.array(answer.groupings[0].keys[key], dtype=float)
            return math.inf, float(values.min()), float(values.max())
        if value in self.known_ranges:
            return math.inf, *self.known_ranges[value]
        defined, low, high = (answer.groups(each)[each] for each in self._extent(value))
        return float(defined.sum()), float(low.min()), float(high.max())

    def _checked(self, quantity: Quantity, answer: Answer, rows: int) -> Range:
        label = quantity.label
        count, low, high = self._range(quantity.value, answer)
        if count < rows or not (math.isfinite(low) and math.isfinite(high)):
            finite = count_where(call("abs", quantity.value) <= 1.7e308, "n_finite")
            raise not_finite(label, rows - ask(self.table, self.rows, [finite], "find fault").total(finite))
        if max(-low, high) > LARGEST:
            raise DataError(f"{label} reaches {max(low, high, key=abs):g}, and the limit is {LARGEST:g}. Rescale it.")
        if quantity.role in ("count", "weights", "freq_weights") and low < 0:
            what = "A count in cbind()" if quantity.role == "count" else f"`{quantity.role}`"
            raise DataError(f"{what} must be 0 or more, but {label} goes down to {low:g}.")
        distribution = self.family.distribution
        for end in (low, high) if quantity.role == "response" else ():
            if not evaluate([distribution.supports(given("y"))], {given("y"): end})[0]:
                raise DataError(
                    f"The {distribution.name} family needs a response that is {distribution.rule}, "
                    f"but {label} has the value {end:g}."
                )
        return low, high


def summed(value: Expr, name: str) -> Sum:
    return ROW_COUNT if value is ONE else Sum(value, name=name)


def _is_whole(value: Expr) -> bool:
    return value.op == "column" and value.data[1] in ("integer", "boolean")


def check_dense(spec: Spec, levels: Sequence[Sequence[Level]]) -> None:
    """The solver finds the exact count, from a pass. Every main effect but one is sure to be in it."""
    alone = [spec.variables[term[0]] for term in spec.terms if len(term) == 1]
    sizes = [len(own) - 1 for factor, own in zip(spec.factors, levels, strict=True) if factor in alone]
    if (count := sum(sorted(sizes)[:-1])) > MOST_DENSE:
        raise DataError(
            f"Besides the levels of its widest term, the model has at least {count:,} coefficients, and the limit is "
            f"{MOST_DENSE:,}. Group some levels, or drop a term."
        )


def most_survey_rows(options: Options) -> int:
    """An id used as a factor must not bring a row back for every row of the table."""
    return 2 * (options.max_levels or DEFAULT_MAX_LEVELS) + 1000


def take_survey(questions: Questions, options: Options) -> Survey:
    table, most, cut = questions.table, options.max_levels or DEFAULT_MAX_LEVELS, most_survey_rows(options)
    answer = ask(table, questions.rows, questions.sums(), "survey", most_rows=cut)
    if len(answer) >= cut:
        for factor in questions.spec.factors:
            count = table.engine.run(count_cells(questions.rows, [factor.key]), "find fault").numbers(0)[0]
            if count > most:
                seen = (level for groups in answer.groupings for level in groups.keys.get(factor.key, ()))
                check_not_numbers(factor, dict.fromkeys(seen, 1))
                raise too_many_levels(factor, options.max_levels, count)
        answer = ask(table, questions.rows, questions.sums(), "survey")
    return questions.read(answer, options)
