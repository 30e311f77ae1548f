"""The routes to a multinomial estimate: compressed cells, a pilot and few passes, one step, or full passes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from glmsql.algebra import Array
from glmsql.fitting.cells import compress
from glmsql.fitting.census import Census
from glmsql.fitting.coefficients import starting_values
from glmsql.fitting.options import Options
from glmsql.fitting.pilot import fit_pilot
from glmsql.fitting.routes import WORTH_A_PILOT, Fit, block_sample
from glmsql.fitting.setup import Setup
from glmsql.fitting.survey import take_survey
from glmsql.multinomial.one_step import one_step
from glmsql.multinomial.problems import StackedArrays, StackedPasses, sampled
from glmsql.multinomial.stacking import Stack
from glmsql.multinomial.survey import LabelQuestions
from glmsql.solvers.newton import Settings, maximise


def fit_labels(census: Census, options: Options, baseline: Any, order: Sequence[Any] | None) -> Fit:
    """The fit's setup is a `Stack`."""
    questions = LabelQuestions(census)
    compressed = compress(questions, options, questions.label.key) if options.method == "auto" else None
    if compressed is None:
        questions.probe()
    setup, cells = compressed or (Setup(questions.spec, questions.family, take_survey(questions, options)), None)
    stack = questions.stack(setup, baseline, order)
    start, settings = _start(options.start, stack), Settings(options.tol, options.max_iter)
    if cells is not None:
        places = {level: place for place, level in enumerate(stack.labels.stacked)}
        arrays = StackedArrays(
            stack, cells.problem.matrix, np.array([places[each] for each in cells.parts]), cells.weights
        )
        return Fit(
            stack, maximise(arrays, stack.layout, stack.traits, settings, start), stack.null_deviance, "compressed"
        )

    problem, rows = StackedPasses(stack, census.table), stack.survey.rows
    census = replace(census, spec=replace(census.spec, y=stack.labels.place))  # so that a sample has its rows' labels
    if options.method.startswith("one_step") and (stepped := one_step(problem, census, options)):
        return stepped
    sample = block_sample(census, stack.family, rows, len(stack.design.names), options)
    pilot = None if sample is None else fit_pilot(sampled(stack, sample))
    settings = replace(settings, frugal=options.method != "irls" and (pilot is not None or rows >= WORTH_A_PILOT))
    if pilot is None or pilot.solution.outcome != "converged":
        return Fit(stack, maximise(problem, stack.layout, stack.traits, settings, start), stack.null_deviance, "irls")
    solution = maximise(problem, stack.layout, stack.traits, settings, pilot.solution.beta, pilot.guide)
    return Fit(stack, solution, stack.null_deviance, "pilot", pilot.rows)


def _start(given: Any, stack: Stack) -> Array:
    """From an earlier model, a table like its `params`, or coefficients in order or by their `label:name`."""
    given = None if getattr(given, "_separated", False) else given
    table, names = getattr(given, "params", given), stack.design.names
    if hasattr(table, "columns"):
        flat = {f"{label}:{name}": value for label, column in table.items() for name, value in column.items()}
        given = flat if table is given else {name: flat[name] for name in names if name in flat}
    start = starting_values(given, names)
    return stack.null_beta if start is None else start
