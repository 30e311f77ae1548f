"""Choosing the cheapest route to the estimate that was asked for, and following it."""

from __future__ import annotations

from dataclasses import dataclass, replace

from glmsql.errors import ConvergenceWarning, warn
from glmsql.families import Family
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.cells import Cells, compress
from glmsql.fitting.census import Census
from glmsql.fitting.coefficients import starting_values
from glmsql.fitting.head_start import head_start
from glmsql.fitting.one_step import one_step
from glmsql.fitting.options import Options
from glmsql.fitting.passes import DatabaseProblem, surveyed
from glmsql.fitting.pilot import Drawn, Pilot, draw, fit_pilot, largest_pilot, softened
from glmsql.fitting.setup import Setup
from glmsql.fitting.summing import information_is_cheap
from glmsql.fitting.survey import Questions
from glmsql.formula.design import build_design
from glmsql.solvers.basis import WIDE
from glmsql.solvers.newton import Settings, Solution, maximise

# Under this many rows a pass is so quick that a pilot saves nothing.
WORTH_A_PILOT = 100_000
# At this many rows for each coefficient, one score pass and one information pass are enough. With the native
# aggregate both have the information, and half as many rows will do, unless there are rare levels to be found.
_PILOT_ROWS_PER_COEFFICIENT = 8000
_LARGEST_PILOT = 200_000
# A smaller table has so few blocks that a sample of them may be empty.
_WORTH_BLOCKS = 300_000


@dataclass(frozen=True)
class Fit:
    setup: Setup
    solution: Solution
    null_deviance: float
    route: str
    pilot_rows: int = 0
    cells: Cells | None = None
    theta_se: float | None = None
    """Set only where the negative binomial's theta was estimated."""
    null_llf: float | None = None
    """The null model's log-likelihood at its own estimate of theta, where that was quick to find."""


def fit_surveyed(questions: Questions, options: Options) -> Fit:
    if options.method.startswith("one_step"):
        problem, stepped = _one_step(questions, options)
        if stepped is not None:
            return stepped
        return _exact(problem, _pilot(problem, questions, options), options)
    if options.method == "auto" and (compressed := compress(questions, options)):
        setup, cells = compressed
        problem = DatabaseProblem(setup, questions.table)
        if cells is not None:
            return _compressed(problem, cells, options)
        return _exact(problem, _pilot(problem, questions, options), options)
    sample = early_sample(questions, options)
    begun = sample and head_start(questions, sample, options, _fit_softened, information=None)
    problem, pilot = begun or (surveyed(questions, options), None)
    return _exact(problem, pilot or _pilot(problem, questions, options, sample), options)


def early_sample(questions: Questions, options: Options) -> Drawn | None:
    """A sample from before the survey, when the coefficients of a model with factors are not yet counted."""
    census, spec = questions.census, questions.spec
    coefficients = _LARGEST_PILOT // _PILOT_ROWS_PER_COEFFICIENT if spec.factors else len(build_design(spec, []).names)
    return block_sample(census, questions.family, census.weighed, coefficients, options)


def block_sample(census: Census, family: Family, rows: int, coefficients: int, options: Options) -> Drawn | None:
    # Least squares is solved by its first pass, and a given start is likely nearer than a pilot's.
    if options.method == "irls" or family.is_linear or options.start is not None:
        return None
    if coefficients > WIDE or rows < (WORTH_A_PILOT if options.pilot_size is None else 2):
        return None
    each = _PILOT_ROWS_PER_COEFFICIENT
    if not census.spec.factors and census.table.engine.has_native():
        each //= 2
    size = options.pilot_size or min(each * coefficients, _LARGEST_PILOT, rows // 8)
    return draw(
        census, min(size, largest_pilot(census.spec, rows)), rows, options.seed or 0, blocks=rows > _WORTH_BLOCKS
    )


def _pilot(
    problem: DatabaseProblem, questions: Questions, options: Options, sample: Drawn | None = None
) -> Pilot | None:
    setup, count = problem.setup, len(problem.setup.design.names)
    sample = sample or block_sample(questions.census, setup.family, setup.survey.rows, count, options)
    return None if sample is None or count > WIDE else _fit_softened(sample.problem(setup))


def _fit_softened(sample: ArrayProblem) -> Pilot | None:
    return fit_pilot(softened(sample), roughly=True)


def _exact(problem: DatabaseProblem, pilot: Pilot | None, options: Options) -> Fit:
    setup = problem.setup
    frugal = options.method != "irls" and (pilot is not None or setup.survey.rows >= WORTH_A_PILOT)
    settings = Settings(options.tol, options.max_iter, frugal, information_is_cheap(problem.table, setup.layout))
    if pilot is None or pilot.solution.outcome != "converged":
        start = starting_values(options.start, setup.design.names)
        return _finished(problem, maximise(problem, setup.layout, setup.traits, settings, start), "irls")
    solution = maximise(problem, setup.layout, setup.traits, settings, pilot.solution.beta, pilot.guide)
    return _finished(problem, solution, "pilot", pilot.rows)


def _compressed(problem: DatabaseProblem, cells: Cells, options: Options) -> Fit:
    setup, settings = problem.setup, Settings(options.tol, options.max_iter)
    cells.problem.null_deviance = null_deviance = max(cells.problem.fit_null() + cells.spread, 0.0)
    start = starting_values(options.start, setup.design.names)
    rough = maximise(cells.problem, setup.layout, setup.traits, settings, start)
    if solution := cells.restored(rough):
        return Fit(setup, solution, null_deviance, "compressed", cells=cells)
    return _finished(problem, maximise(problem, setup.layout, setup.traits, settings, rough.beta), "compressed")


def _one_step(questions: Questions, options: Options) -> tuple[DatabaseProblem, Fit | None]:
    """The surveyed problem, and its fit unless the exact estimate should be found instead."""
    problem, stepped = one_step(questions, options)
    if stepped is None:
        return problem, None
    if stepped.solution is None:
        warn(f"{options.method} could not be used, because {stepped.doubt}. The exact estimate is returned instead.")
        return problem, None
    if stepped.doubt:
        warn(f"For {options.method}, {stepped.doubt}. Raise `pilot_size`.", ConvergenceWarning)
    return problem, _finished(problem, stepped.solution, options.method, stepped.pilot_rows)


def _finished(problem: DatabaseProblem, solution: Solution, route: str, pilot_rows: int = 0) -> Fit:
    solution = replace(solution, passes=solution.passes + problem.finish_null())
    return Fit(problem.setup, solution, problem.null_deviance, route, pilot_rows)
