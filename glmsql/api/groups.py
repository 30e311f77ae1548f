"""`fit_by`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from glmsql.algebra import ONE
from glmsql.api.request import Request, columns_named
from glmsql.engines.base import Engine
from glmsql.errors import DataError, GlmsqlError, described
from glmsql.fitting.doubts import warn_of_rows
from glmsql.fitting.learning import bind_to_table
from glmsql.fitting.routes import Fit
from glmsql.fitting.survey import Questions
from glmsql.groups.keys import key_column
from glmsql.groups.routes import Unfitted, fit_groups
from glmsql.groups.units import REPEATS, with_zeros
from glmsql.results.estimate import Estimate, estimate_from
from glmsql.results.groups.models import GroupedModels
from glmsql.results.progress import showing
from glmsql.schema import resolved
from glmsql.solvers.threads import quiet_blas

# Arguments of `fit` that are accepted only at their defaults.
_UNSUPPORTED = {
    **dict.fromkeys(("cluster", "penalty", "bounds", "start", "seed", "pilot_size", "baseline", "labels")),
    "drop_first": True,
}
_INSTEAD = "Leave it out, or fit one group with `fit` and `where`."


def fit_by(
    formula: str,
    data: Any,
    *,
    by: str | Sequence[str],
    unit: str | None = None,
    unit_total: bool = False,
    cov: str | None = "model",
    **options: Any,
) -> GroupedModels:
    """Fit a model to each group of rows. Every query advances all the models, however many there are.

    Args:
        formula, data: As for `fit`. A `.` leaves out the `by` and `unit` columns.
        by: A column, or a list of them. Rows where it is NULL are a group too.
        unit: For a long table of counts that leaves out its zeros, the column that names what was counted in, such as
            a document. Each group is then fitted to every unit, with a count of 0 where it has no row.
        unit_total: Whether the log of each unit's total count is an offset.
        cov: `model`, or None for no standard errors.
        options: `con`, `family`, `link`, `weights`, `freq_weights`, `offset`, `where`, `method` (`auto` or `irls`),
            `missing`, `tol`, `max_iter`, `max_levels`, `interaction_separator`, `categorical_format`, `progress`,
            `timeout` and `native`, as for `fit`. `max_levels` also limits the number of groups.

    Returns:
        A mapping from each group to its model. Its `status` also lists the groups that could not be fitted.
    """
    names = tuple(by) if isinstance(by, list | tuple) else (by,)
    if not names or not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
        raise GlmsqlError(f"`by` is a column's name, or a list of different ones, not {described(by)}.")
    for name, default in _UNSUPPORTED.items():
        if options.pop(name, default) is not default:
            raise GlmsqlError(f"`{name}` does not apply to `fit_by`. {_INSTEAD}")
    request = Request.of(formula, data, **options)
    for name, value, allowed in (("cov", cov, ("model", None)), ("method", request.options.method, ("auto", "irls"))):
        if not isinstance(value, str | None) or value not in allowed:
            raise GlmsqlError(f"{name}={value!r} does not apply to `fit_by`. {_INSTEAD}")
    if request.family.lacks_theta:
        raise GlmsqlError("`fit_by` cannot estimate theta. Give it, as in 'negative_binomial(2)'.")
    _check_unit(request, unit, unit_total)

    family = request.family
    with showing(request.progress) as report, request.dataset.open(report) as table, quiet_blas():
        names, unit = columns_named(names, table.schema), unit and resolved(unit, table.schema)
        text = replace(request.formula, skipped=names if unit is None else (*names, unit))
        columns = tuple(key_column(table.schema, name, "by") for name in names)
        if unit is not None:
            text, table = with_zeros(text, table, family, columns, unit, totals=unit_total)
        questions = Questions(bind_to_table(text, table, family), family)
        fits = fit_groups(questions, columns, request.options, ONE if unit is None else REPEATS.read("number"))
        engine = table.engine
        found = {group: _estimate(fit, cov, engine) if isinstance(fit, Fit) else fit for group, fit in fits.items()}
    fitted = [fit.setup for group, fit in fits.items() if isinstance(fit, Fit) and isinstance(found[group], Estimate)]
    if not fitted:
        notes = (each.note for each in found.values() if isinstance(each, Unfitted) and each.status == "failed")
        raise DataError(f"No group can be fitted. In the first: {next(notes)}")
    warn_of_rows(min(fitted, key=lambda setup: setup.survey.totals.nobs / setup.survey.rows))
    models = GroupedModels(columns, found, table.engine.queries)
    models._warn()
    return models


def _estimate(fit: Fit, cov: str | None, engine: Engine) -> Estimate | Unfitted:
    try:
        return estimate_from(fit, cov, engine)
    except DataError as error:
        return Unfitted("failed", str(error), fit.setup.survey.totals.nobs, fit.setup.survey.dropped)


def _check_unit(request: Request, unit: Any, unit_total: Any) -> None:
    if not isinstance(unit_total, bool):
        raise GlmsqlError(f"`unit_total` is True or False, not {unit_total!r}. For a column of totals, use `offset`.")
    if unit is None:
        if unit_total:
            raise GlmsqlError("`unit_total` needs `unit`, the column that names each unit.")
        return
    if not isinstance(unit, str):
        raise GlmsqlError(f"`unit` is a column's name, not {unit!r}.")
    if request.formula.freq_weights is not None:
        raise GlmsqlError("`freq_weights` does not go with `unit`, since a unit occurs once. Use `weights`.")
    family = request.family
    if unit_total and (family.distribution.variance_power != 1 or family.link.exponent != 0):
        raise GlmsqlError("`unit_total` needs family='poisson' or 'quasipoisson', with the log link.")
    if unit_total and request.formula.offset is not None:
        raise GlmsqlError("`unit_total` is the offset. To add another, write offset(...) in the formula.")
