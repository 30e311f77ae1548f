"""Deciding how many scans a set of sums takes, and which groupings each scan makes.

GROUPING SETS computes every sum in every set. Where many sums need no keys and a few need many, two scans cost less.
"""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Generic, TypeAlias, TypeVar

from glmsql.algebra import Expr
from glmsql.engines.dialect import Dialect

Keys: TypeAlias = frozenset[Expr]
Measure = TypeVar("Measure", bound=Hashable)

# Costs are in units of one ungrouped sum.
_HASHING = 4
_IN_CACHE, _OUT_OF_CACHE = 1200, 5
_UNKNOWN_SIZE = 1100
# Two groupings become one while it has no more cells than this.
_SMALL = 1024
_MOST_TILES = 3


@dataclass(frozen=True)
class Scan(Generic[Measure]):
    measures: tuple[Measure, ...]
    groupings: tuple[Keys, ...]
    """None contains another. A sum over fewer keys is added up from one that has them."""


def _cells(keys: Keys, sizes: Mapping[Expr, int]) -> int:
    return math.prod(sizes.get(key, _UNKNOWN_SIZE) for key in keys)


def fewest_groupings(groupings: Iterable[Keys], sizes: Mapping[Expr, int], most_cells: int) -> tuple[Keys, ...]:
    """Groupings that contain those given. Two become one while it has no more than `most_cells`."""
    merged: list[Keys] = []
    for keys in sorted(dict.fromkeys(groupings), key=lambda keys: (-len(keys), -_cells(keys, sizes))):
        if not any(keys <= other for other in merged):
            near = next((at for at, other in enumerate(merged) if _cells(keys | other, sizes) <= most_cells), None)
            if near is None:
                merged.append(keys)
            else:
                merged[near] |= keys
    return tuple(keys for keys in merged if not any(keys < other for other in merged))


def plan_scans(
    needs: Mapping[Measure, Iterable[Keys]], sizes: Mapping[Expr, int], dialect: Dialect
) -> list[Scan[Measure]]:
    def fewest(groupings: Iterable[Keys]) -> tuple[Keys, ...]:
        return fewest_groupings(groupings, sizes, _SMALL)

    def cost(scan: Scan[Measure]) -> float:
        count = len(scan.measures)
        each = (
            _HASHING * len(keys) + count * (1 if _cells(keys, sizes) <= _IN_CACHE else _OUT_OF_CACHE)
            for keys in scan.groupings
        )
        return dialect.scan_cost + sum(each)

    tiers: dict[tuple[Keys, ...], list[Measure]] = {}
    for measure, groupings in needs.items():
        tiers.setdefault(tuple(dict.fromkeys(groupings)), []).append(measure)

    scans: list[Scan[Measure]] = []
    for tier in sorted((Scan(tuple(m), fewest(g)) for g, m in tiers.items()), key=lambda scan: len(scan.measures)):
        joined = [Scan(scan.measures + tier.measures, fewest(scan.groupings + tier.groupings)) for scan in scans]
        savings = [cost(scan) + cost(tier) - cost(both) for scan, both in zip(scans, joined, strict=True)]
        if savings and max(savings) >= 0:
            best = savings.index(max(savings))
            scans[best] = joined[best]
        else:
            scans.append(tier)

    order = {measure: place for place, measure in enumerate(needs)}
    return [
        Scan(tuple(sorted(scan.measures, key=order.__getitem__)[start : start + width]), scan.groupings)
        for scan in scans
        for width in [_width(scan, dialect)]
        for start in range(0, len(scan.measures), width)
    ]


def _width(scan: Scan[Measure], dialect: Dialect) -> int:
    """The most sums in one scan. A few narrow scans beat one whose sums fall out of the cache, and many do not."""
    parts = math.ceil(len(scan.measures) / (dialect.cached_sums or dialect.max_sums))
    tiled = dialect.cached_sums is not None and parts <= _MOST_TILES and not any(scan.groupings)
    return math.ceil(len(scan.measures) / parts) if tiled else dialect.max_sums
