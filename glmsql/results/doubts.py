"""Frequencies and proportions that can be fitted, but are seldom what was meant."""

from __future__ import annotations

from glmsql.errors import DataError, counted, warn
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import Survey

_USE_WEIGHTS = "For weights that are not counts, use `weights`."


def are_not_counts(survey: Survey) -> bool:
    """Counts add up to at least the number of rows that have one."""
    return survey.totals.nobs < survey.rows * (1 - 1e-9)


def check_frequencies(setup: Setup, rank: int) -> None:
    survey, what = setup.survey, f"The counts in {setup.spec.response}" if setup.spec.counts else "`freq_weights`"
    if are_not_counts(survey) and survey.totals.nobs <= rank * (1 + 1e-9):
        raise DataError(
            f"{what} add up to {survey.totals.nobs:.6g} observations, which leaves no degrees of freedom "
            f"for {counted(rank, 'coefficient')}. {_USE_WEIGHTS}"
        )


def warn_of_rows(setup: Setup) -> None:
    survey, spec = setup.survey, setup.spec
    if are_not_counts(survey) and spec.counts:
        warn(f"The counts in {spec.response} are not whole. If they are shares, multiply them by each row's total.")
    elif are_not_counts(survey):
        rows = counted(survey.rows, "row")
        warn(f"`freq_weights` make {rows} count as {survey.totals.nobs:,.6g} observations. {_USE_WEIGHTS}")
    if survey.unwhole and spec.trials is not None:
        warn(f"The counts in {spec.response} are not all whole. If they are not counts, use family='quasibinomial'.")
    elif survey.unwhole:
        fault = "with no trials" if spec.formula.weights is None else "whose `weights` are not its trials"
        warn(f"{spec.response} is a proportion {fault}. Write cbind(successes, failures), or use 'quasibinomial'.")
