"""Robust and clustered covariances for a stack of labels."""

from __future__ import annotations

from itertools import combinations_with_replacement

from glmsql.algebra import ONE
from glmsql.engines.connect import Table
from glmsql.fitting.routes import Fit
from glmsql.multinomial.problems import Blocks, StackedPasses
from glmsql.multinomial.stacking import Stack
from glmsql.results.estimate import Estimate
from glmsql.results.inference.sandwich import clustered, robust
from glmsql.solvers.curvature import Curvature


def with_sandwich(estimate: Estimate, fit: Fit, table: Table, cov: str) -> Estimate:
    """`cov` is HC0 or HC1, or `model` where only clusters were asked for."""
    stack, solution = fit.setup, fit.solution
    assert isinstance(stack, Stack)
    passes, information = StackedPasses(stack, table), solution.information
    if fit.route.startswith("one_step"):  # its own information is partly the pilot's
        information = solution.basis.project(passes.at(solution.theta, information=True).information)
    bread, r = Curvature(information).inverse(), passes.residuals
    if stack.spec.clusters:
        return clustered(estimate, fit, table, cov, bread, stack.scored(r), ONE)
    # A row that stands for f rows has f times the r of each, and adds f times the square of that.
    pairs = combinations_with_replacement(range(len(r)), 2)
    blocks = Blocks.of(stack, {(j, k): r[j] * r[k] / stack.spec.frequency for j, k in pairs}, "meat")
    meat = blocks.read(passes.ask("sandwich", lambda: blocks.wanted, theta=solution.theta))
    return robust(estimate, fit, cov, bread, solution.basis.project(meat))
