"""Sparing a pass: the pilot comes first, and the survey rides on the pass at its estimate."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from glmsql.algebra import Array, case, evaluate, given, named
from glmsql.compiler.native import NewLevel
from glmsql.errors import GlmsqlError
from glmsql.families import Working
from glmsql.families.distributions import Totals
from glmsql.fitting.arrays import ArrayProblem
from glmsql.fitting.clamps import largest_eta, unclamped
from glmsql.fitting.inputs import linear_predictor, row_inputs
from glmsql.fitting.options import Options
from glmsql.fitting.passes import DatabaseProblem, Reading, fit_totals, surveyed
from glmsql.fitting.pilot import Drawn, Pilot, fit_pilot
from glmsql.fitting.setup import Setup
from glmsql.fitting.summing import Summing, information_is_cheap
from glmsql.fitting.survey import LARGEST, Questions, Survey, most_survey_rows, take_survey
from glmsql.solvers.basis import WIDE
from glmsql.solvers.steps import HOPELESS

# A sample with a level in fewer rows than this has probably missed another level altogether.
_SEEN_ENOUGH = 20


def head_start(
    questions: Questions,
    sample: Drawn,
    options: Options,
    fit: Callable[[ArrayProblem], Pilot | None] = fit_pilot,
    *,
    information: bool | None = False,
) -> tuple[DatabaseProblem, Pilot | None] | None:
    """The surveyed problem, which knows its sums at the pilot's estimate.

    None, and no pass is run, if the sample is no guide. There is no pilot if the survey finds a level that it lacked.
    With `information` None, the pass has it if that is cheap, and it varies.
    """
    rough = _guessed_setup(questions, sample)
    pilot = None if rough is None else fit(sample.problem(rough))
    if rough is None or pilot is None or not pilot.sound:
        return None

    table, family, theta = questions.table, questions.family, rough.layout.to_cells @ pilot.solution.beta
    questions.learn_ranges()
    working = _working(questions, rough, _known_bound(questions, rough, theta))
    if information is None:
        information = information_is_cheap(table, rough.layout) and not family.has_fixed_information
    weight = working.weight if information else None
    reading = Reading.of(rough.layout, working.residual, weight, fit_totals(working, family))
    cut = most_survey_rows(options) + (rough.layout.width**2 if information else 0)
    summing = Summing(table, questions.rows, [*reading.wanted, *questions.sums()], most_rows=cut)
    try:
        answer = summing.run(f"survey and {'information' if information else 'score'}", {"theta": theta})
    except NewLevel:
        return surveyed(questions, options), None
    survey = questions.read(answer, options) if len(answer) < cut else take_survey(questions, options)
    if survey.levels != rough.survey.levels:
        return DatabaseProblem(Setup(questions.spec, family, survey), table), None

    known = (theta, reading.read(answer)[0]) if len(answer) < cut else None
    pilot = replace(pilot, survey=survey)
    # Some rows are quite unlike the sample's. The search must run this pass itself, and set it against the null model.
    if known and known[1].deviance > HOPELESS * pilot.scale * pilot.solution.deviance:
        known = None
    return DatabaseProblem(rough.surveyed(survey), table, known), pilot


def _working(questions: Questions, setup: Setup, bound: float) -> Working:
    """For rows that have not been checked yet."""
    family, whole, eta = questions.family, questions.whole_binomial, linear_predictor(setup.layout)
    y, weight, _ = row_inputs(questions.spec)
    unchecked = named("valid_y", case((family.distribution.supports(y), y)), stage="eta", cheap=True)
    return unclamped(family.working(y if whole else unchecked, weight, eta, binary=whole), eta, bound)


def _known_bound(questions: Questions, rough: Setup, theta: Array) -> float:
    """A bound on the table's linear predictors, if the engine has told every range already."""
    spec, unknown = questions.spec, (-math.inf, math.inf)
    offsets, *ranges = limits = [
        questions.known_ranges.get(value, unknown) if value.varies else (value.data, value.data)
        for value in (spec.offset, *(each.value for each in spec.predictors))
    ]
    if not np.all(np.abs(limits) <= LARGEST):
        return math.inf
    return largest_eta(rough.surveyed(replace(rough.survey, ranges=tuple(ranges), offset_range=offsets)), theta)


def _guessed_setup(questions: Questions, sample: Drawn) -> Setup | None:
    """What the sample suggests of the table. None if the survey would refuse that, or is likely to find more levels."""
    spec, family = questions.spec, questions.family
    columns = (sample.y, sample.offset, sample.weight, *sample.numerics)
    response, offset, weight, *ranges = limits = [(float(each.min()), float(each.max())) for each in columns]
    (supported,) = evaluate([family.distribution.supports(given("y"))], {given("y"): np.array(response)})
    if not (np.all(np.abs(limits) <= LARGEST) and weight[0] > 0 and np.all(supported)):
        return None
    if any(each.codes.min() < 0 or np.bincount(each.codes).min() < _SEEN_ENOUGH for each in sample.keys):
        return None
    rows, total = len(sample.y), float(sample.weight.sum())
    try:
        survey = Survey(
            rows=rows,
            dropped=0,
            filtered=True,
            totals=Totals(rows, total, 0.0),
            mean=float(sample.weight @ sample.y) / total,
            rate=None,
            binary=False,
            response_range=response,
            offset_range=offset,
            ranges=tuple(ranges),
            levels=tuple(factor.ordered(each.levels) for factor, each in zip(spec.factors, sample.keys, strict=True)),
        )
        setup = Setup(spec, family, survey)
        return setup if len(setup.design.names) <= WIDE else None
    except GlmsqlError:  # the survey has the last word on levels
        return None
