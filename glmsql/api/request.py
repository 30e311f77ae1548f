"""The arguments that every way of fitting shares, checked before any connection is opened."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError, did_you_mean
from glmsql.families import Family
from glmsql.fitting.learning import bind_to_table
from glmsql.fitting.options import Options, check_flag
from glmsql.fitting.survey import Questions
from glmsql.formula.spec import Formula
from glmsql.multinomial.family import is_multinomial
from glmsql.results.progress import Progress, showing
from glmsql.schema import Schema, resolved
from glmsql.solvers.threads import quiet_blas

_TEXT = ("weights", "freq_weights", "offset", "drop_first", "interaction_separator", "categorical_format")
_OPTIONS = tuple(field.name for field in fields(Options))
_OTHERS = ("con", "where", "family", "link", "progress", "timeout", "native")


def multinomial_needs_fit() -> GlmsqlError:
    return GlmsqlError(
        "The multinomial family works only in fit(), with no penalty or bounds. For anything else, fit a Poisson "
        "model for each label, or one label against the rest with the binomial family."
    )


@dataclass(frozen=True)
class Request:
    formula: Formula
    dataset: Dataset
    family: Family
    options: Options
    progress: Progress

    @classmethod
    def of(cls, formula: str, data: Any, **given: Any) -> Request:
        """`given` are any of `fit`'s arguments that describe the rows, the family or the search."""
        for name in given.keys() & {"cov", "cluster", "penalty"}:
            raise GlmsqlError(f"There is no argument {name!r} here. It goes with fit().")
        for name in given.keys() - {*_TEXT, *_OPTIONS, *_OTHERS}:
            raise GlmsqlError(
                f"There is no argument {name!r} here. {did_you_mean(name, (*_OTHERS, *_TEXT, *_OPTIONS))}"
            )
        if isinstance(data, str) and not isinstance(formula, str):
            raise GlmsqlError(f"The formula comes first, as text, and then the data; got {type(formula).__name__}.")
        check_flag("drop_first", given.get("drop_first"))
        if is_multinomial(given.get("family", "gaussian"), given.get("link")):
            raise multinomial_needs_fit()
        return cls(
            Formula(formula, **{name: given[name] for name in _TEXT if name in given}),
            Dataset(data, given.get("con"), given.get("where"), given.get("timeout"), native=given.get("native")),
            Family(given.get("family", "gaussian"), given.get("link")),
            Options(**{name: given[name] for name in _OPTIONS if name in given}),
            given.get("progress"),
        )

    def clustered(self, columns: tuple[str, ...]) -> Request:
        return replace(self, formula=replace(self.formula, cluster=columns))

    @contextmanager
    def opened(self) -> Iterator[Questions]:
        """The rows, in one snapshot, counted and ready to be surveyed."""
        with showing(self.progress) as report, self.dataset.open(report) as table, quiet_blas():
            cluster, skipped = (
                columns_named(each, table.schema) for each in (self.formula.cluster, self.formula.skipped)
            )
            formula = replace(self.formula, cluster=cluster, skipped=skipped)
            yield Questions(bind_to_table(formula, table, self.family), self.family)


def columns_named(names: Iterable[str], schema: Schema) -> tuple[str, ...]:
    """In the data's own letter case."""
    found = tuple(resolved(name, schema) for name in names)
    if twice := next((name for name in found if found.count(name) > 1), None):
        raise GlmsqlError(f"The column {twice!r} is named twice. Leave one out.")
    return found
