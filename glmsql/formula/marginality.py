"""What an interaction spans when the model lacks one of its margins, as `x:g` does without `x`.

A span is a set of products, each a set of variables in which a factor stands for its contrasts. Every level of a
factor is its contrasts and the constant, so it gives the product with that factor and the product without.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence, Set
from typing import TypeAlias

from glmsql.formula.variables import Factor, Variable
from glmsql.limits import MOST_CROSSED, MOST_MARGINS

Product: TypeAlias = frozenset[int]


def settle(
    terms: Sequence[Sequence[int]], variables: Mapping[int, Variable], *, as_in_r: bool
) -> tuple[set[int], Product | None]:
    """The booleans that need a column for False too, and any product that the model then spans and R's does not.

    A boolean is a factor, but stays one column of 0 and 1 wherever that gives the same model.
    """
    booleans = {index for index, each in variables.items() if not isinstance(each, Factor) and each.boolean}
    spanning = {index for index, each in variables.items() if each.spans_intercept}
    factors = booleans | {index for index in spanning if isinstance(variables[index], Factor)}
    products = dict.fromkeys(map(frozenset, terms))
    lacking = {index for term in products for index in term & factors if term - {index} not in products}
    crossed = spanning | lacking
    counts = [len(term & crossed) for term in products]
    if not lacking or max(counts) > MOST_CROSSED or sum(2**count for count in counts) > MOST_MARGINS:
        return lacking & booleans, None  # the design refuses a model that is past the limits

    spans = Counter(each for term in products for each in _span(term, crossed))
    wanted = set(_span_in_r(list(products), factors, spanning - factors) if as_in_r else spans)
    holders: dict[int, list[Product]] = {index: [] for index in sorted(lacking & booleans, reverse=True)}
    for term in products:
        for index in holders.keys() & term:
            holders[index].append(term)
    for index, own in holders.items():
        lost = Counter(each for term in own for each in _span(term - {index}, crossed))
        if not any(each in wanted and spans[each] == count for each, count in lost.items()):
            spans.subtract(lost)
            crossed.remove(index)
    return crossed & booleans, max((each for each in +spans if each not in wanted), key=len, default=None)


def _span(term: Product, whole: Set[int]) -> Iterator[Product]:
    """Of a term in which the variables in `whole` keep every level."""
    optional = sorted(term & whole)
    for size in range(len(optional) + 1):
        yield from map(term.difference, itertools.combinations(optional, size))


def _span_in_r(terms: Sequence[Product], factors: Set[int], bases: Set[int]) -> Iterator[Product]:
    """R drops a factor's first level if the rest of its term is part of any earlier term, even beside a number.

    With no intercept, the first factor of all keeps every level. `bases` are splines that add up to 1.
    """
    within: set[Product] = {frozenset()}
    owed = frozenset() not in terms
    for term in terms:
        whole = {index for index in term & factors if term - {index} not in within}
        if owed and term & factors:
            whole.add(min(term & factors))
            owed = False
        yield from _span(term, whole | bases)
        within |= {term, *(term - {index} for index in term)}  # terms come lowest degree first
