"""The algebra of terms. It gives formulaic's terms in formulaic's order, and stops as soon as there are too many."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import chain
from typing import TypeAlias

from glmsql.errors import FormulaError
from glmsql.limits import MOST_EXPANSION_STEPS, MOST_TERMS

Term: TypeAlias = tuple[int, ...]
Sum: TypeAlias = dict[frozenset[int], Term]
"""Terms in order. `a:b` and `b:a` are one term, spelt as it first was."""
INTERCEPT = -1


def single(variables: Iterable[int]) -> Sum:
    return {frozenset([variable]): (variable,) for variable in variables}


class Expansion:
    """The operators of one formula. `error` makes a message point at the place that has been reached."""

    def __init__(self, error: Callable[[str], FormulaError]) -> None:
        self.error, self.steps = error, 0

    def add(self, terms: Sum, others: Sum) -> Sum:
        """In place, so that a long sum takes linear time."""
        for key, term in others.items():
            terms.setdefault(key, term)
        return self._bounded(terms)

    def interact(self, left: Sum, right: Sum) -> Sum:
        terms: Sum = {}
        for key, term in left.items():
            # A long term costs as much as several short ones.
            self.spend(sum(1 + (len(term) + len(other)) // 16 for other in right))
            for other_key, other in right.items():
                if (both := key | other_key) not in terms:
                    terms[both] = tuple(dict.fromkeys(term + other))
            self._bounded(terms)
        return terms

    def cross(self, left: Sum, right: Sum) -> Sum:
        both = self.interact(left, right)
        return self.add(self.add(left, right), both)

    def nest(self, outer: Sum, inner: Sum) -> Sum:
        if not outer:
            raise self.error("No term is left to nest this in.")
        within = self.within(inner, outer)
        return self.add(outer, within)

    def within(self, inner: Sum, outer: Sum) -> Sum:
        """Each inner term, with all the outer variables."""
        self.spend(len(outer))
        whole = tuple(dict.fromkeys(chain.from_iterable(outer.values())))
        return self.interact({frozenset(whole): whole}, inner)

    def power(self, base: Sum, exponent: int) -> Sum:
        terms = base
        for _ in range(min(exponent, len(base)) - 1):  # higher powers add nothing
            terms = self.interact(terms, base)
        return terms

    def spend(self, steps: int) -> None:
        self.steps += steps
        if self.steps > MOST_EXPANSION_STEPS:
            raise self.error(f"Expanding these terms takes over {MOST_EXPANSION_STEPS:,} steps, the limit.")

    def _bounded(self, terms: Sum) -> Sum:
        if len(terms) > MOST_TERMS:
            raise self.error(f"This expands to over {MOST_TERMS:,} terms, the limit.")
        return terms


def in_order(terms: Sum) -> tuple[Term, ...]:
    """Lowest degree first. The intercept becomes the empty term, and 1:a becomes a."""
    plain: Sum = {}
    for key, term in terms.items():
        plain.setdefault(key - {INTERCEPT}, tuple(variable for variable in term if variable != INTERCEPT))
    return tuple(sorted(plain.values(), key=len))
