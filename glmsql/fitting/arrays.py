"""A solver's sums, from arrays: a pilot sample, or the cells of a discrete design."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from glmsql.algebra import Array, Expr, evaluate, given
from glmsql.fitting.clamps import unclamped
from glmsql.fitting.setup import Setup
from glmsql.formula.layout import Layout
from glmsql.solvers.problem import Sums

_Y, _WEIGHT, _OFFSET, _ETA = map(given, ("y", "weight", "offset", "eta"))
_CACHED_ROWS, _EVALUATED_ROWS = 2048, 16_000
# So that the table of two packs fits the processor's second cache.
_PACKED_CELLS = 160


@dataclass(frozen=True)
class _Pack:
    """Blocks of W that share one code for each row."""

    cells: Array
    values: Array | None
    """None if every one is 1."""
    columns: Any
    """Sparse: for each code, the columns of W that it stands for."""

    @property
    def size(self) -> int:
        return int(self.columns.shape[0])

    @cached_property
    def spread(self) -> Any:
        return self.columns.T.tocsr()

    def crossed(self, other: _Pack) -> _Pack:
        own, theirs = np.divmod(np.arange(self.size * other.size), other.size)
        return _Pack(self.cells * other.size + other.cells, None, self.columns[own] + other.columns[theirs])


@dataclass(frozen=True)
class CellMatrix:
    """Some rows of W: dense for the blocks with no factor, and sparse for the rest."""

    dense: Array
    """Transposed, so that each column of W is contiguous."""
    keyed: Any
    codes: Sequence[Array] = ()
    """Each factor's level numbers."""

    @classmethod
    def of(cls, layout: Layout, numerics: Sequence[Array], codes: Sequence[Array], rows: int) -> CellMatrix:
        """`numerics` are the values of `Spec.predictors`, and `codes` each factor's level numbers."""
        inputs = {each.value: column for each, column in zip(layout.design.spec.predictors, numerics, strict=True)}
        values = [np.broadcast_to(each, rows) for each in evaluate([block.value for block in layout.blocks], inputs)]
        plain = sum(not block.factors for block in layout.blocks)
        dense = np.array(values[:plain], dtype=float).reshape(plain, rows)
        if plain == len(values):
            return cls(dense, None)
        columns = np.column_stack([block.cells(codes) - plain for block in layout.blocks[plain:]])
        ends = np.arange(rows + 1) * columns.shape[1]
        data = np.column_stack(values[plain:]).ravel()
        return cls(dense, sparse.csr_array((data, columns.ravel(), ends), shape=(rows, layout.width - plain)), codes)

    def only(self, rows: Array | slice) -> CellMatrix:
        keyed = None if self.keyed is None else self.keyed[rows]
        return CellMatrix(np.ascontiguousarray(self.dense[:, rows]), keyed, [each[rows] for each in self.codes])

    @cached_property
    def _transposed(self) -> Any:
        return self.keyed.T.tocsr()

    @cached_property
    def _packs(self) -> list[_Pack]:
        """The blocks that have a factor. Those that are only indicators are packed, so that fewer pairs are counted."""
        cells, values = (e.reshape(self.keyed.shape[0], -1).T.copy() for e in (self.keyed.indices, self.keyed.data))
        packs: list[_Pack] = []
        for own, value in sorted(zip(cells, values, strict=True), key=lambda block: -np.ptp(block[0])):
            first, size = own.min(), np.ptp(own) + 1
            columns = sparse.eye_array(size, self.keyed.shape[1], k=first, format="csr")
            pack = _Pack((own - first).astype(np.intp), None if np.all(value == 1) else value, columns)
            room = (at for at, other in enumerate(packs) if other.values is None and other.size * size <= _PACKED_CELLS)
            if pack.values is None and (at := next(room, None)) is not None:
                packs[at] = packs[at].crossed(pack)
            else:
                packs.append(pack)
        return packs

    def times(self, theta: Array) -> Array:
        plain = len(self.dense)
        return np.asarray(
            theta @ self.dense if self.keyed is None else theta[:plain] @ self.dense + self.keyed @ theta[plain:]
        )

    def summed(self, values: Array) -> Array:
        """W'v."""
        return np.concatenate([self.dense @ values, [] if self.keyed is None else values @ self.keyed])

    def gram(self, weights: Array) -> Any:
        """W' diag(w) W."""
        corner = np.zeros((len(self.dense),) * 2)
        for start in range(0, len(weights), _CACHED_ROWS):
            part = self.dense[:, start : start + _CACHED_ROWS]
            corner += (part * weights[start : start + _CACHED_ROWS]) @ part.T
        if self.keyed is None:
            return corner
        if self.keyed.shape[1] ** 2 <= len(weights) * self.keyed.indptr[1]:
            edge, rest = self._tallied(weights)
            return np.block([[corner, edge.T], [edge, rest]])
        edge = self.keyed.T @ (self.dense * weights).T
        scaled = self.keyed.copy()
        scaled.data *= np.repeat(weights, self.keyed.indptr[1])
        rest = self._transposed @ scaled
        return sparse.block_array([[corner, edge.T], [edge, rest]], format="csr") if len(corner) else rest.tocsr()

    def _tallied(self, weights: Array) -> tuple[Array, Array]:
        """The keyed rows of `gram`, dense. Counting into them beats a sparse product while the cells are few."""
        width = self.keyed.shape[1]
        edge, half = np.zeros((width, len(self.dense))), np.zeros((width, width))
        for place, pack in enumerate(self._packs):
            own = weights if pack.values is None else weights * pack.values
            for column, row in zip(edge.T, self.dense, strict=True):
                column += pack.spread @ np.bincount(pack.cells, own * row, pack.size)
            diagonal = np.bincount(pack.cells, own if pack.values is None else own * pack.values, pack.size)
            half += pack.spread @ (pack.columns.toarray() * (diagonal[:, None] / 2))
            for other in self._packs[place + 1 :]:
                both = own if other.values is None else own * other.values
                table = np.bincount(pack.cells * other.size + other.cells, both, pack.size * other.size)
                half += other.spread @ (pack.spread @ table.reshape(pack.size, other.size)).T
        return edge, half + half.T


class ArrayProblem:
    def __init__(self, setup: Setup, matrix: CellMatrix, y: Array, weight: Array, offset: Array | None) -> None:
        """`offset` is None if it has been absorbed, or there is none."""
        self.setup, self.matrix, self.y, self.weight, self.offset = setup, matrix, y, weight, offset
        self._inputs = {_Y: y, _WEIGHT: weight, _OFFSET: 0.0 if offset is None else offset}
        self._working = setup.family.working(_Y, _WEIGHT, _ETA, binary=bool(np.all((y == 0) | (y == 1))))
        self.null_deviance = math.nan

    def only(self, rows: Array | slice) -> ArrayProblem:
        offset = None if self.offset is None else self.offset[rows]
        return self._like(self.matrix.only(rows), self.y[rows], self.weight[rows], offset)

    def reweighted(self, weight: Array) -> ArrayProblem:
        return self._like(self.matrix, self.y, weight, self.offset)

    def _like(self, matrix: CellMatrix, y: Array, weight: Array, offset: Array | None) -> ArrayProblem:
        """A problem of this one's own class."""
        other = copy.copy(self)
        ArrayProblem.__init__(other, self.setup, matrix, y, weight, offset)
        return other

    def first(self) -> Sums:
        (target,) = self._evaluate([_WEIGHT * self.setup.rough_eta(_Y, _OFFSET)])
        return Sums(self.matrix.summed(target), self.matrix.gram(self.weight), 0.0, math.nan)

    def at(self, theta: Array, *, information: bool) -> Sums:
        eta, working = self._eta(theta), self._working
        if len(eta) > _EVALUATED_ROWS:  # on fewer rows, the clamps cost less than taking them out
            working = unclamped(working, _ETA, float(np.abs(eta).max()))
        wanted = [working.residual, working.weight, working.deviance]
        wanted += [working.pearson] if self.setup.traits.estimates_dispersion else []
        residual, weight, deviance, *pearson = self._evaluate(wanted, eta)
        with np.errstate(all="ignore"):
            total = float(deviance.sum())
            valid = math.isfinite(total + float(residual.sum()) + float(weight.sum()))
            gram = self.matrix.gram(weight) if information else None
            chi_square = float(pearson[0].sum()) if pearson else math.nan
            return Sums(self.matrix.summed(residual), gram, total if valid else math.inf, chi_square)

    def means(self, theta: Array) -> Array:
        return self.values([self._working.mu], theta)[0]

    def working_weights(self, theta: Array) -> Array:
        return self.values([self._working.weight], theta)[0]

    def dispersion(self, theta: Array) -> float:
        """The variance of the scores over their expected variance, which is 1 only if the family is right."""
        residual, weight = self.values([self._working.residual, self._working.weight], theta)
        return float(residual @ residual / weight.sum())

    def values(self, wanted: Sequence[Expr], theta: Array) -> list[Array]:
        return self._evaluate(wanted, self._eta(theta))

    def fit_null(self) -> float:
        search = self.setup.null_search(of_cells=True)
        terms = self.setup.null_terms(_Y, _WEIGHT, _OFFSET, _ETA, binary=False)
        while not search.done:
            search.update(*(float(each.sum()) for each in self._evaluate(terms, search.intercept)))
        return search.deviance

    def _evaluate(self, wanted: Sequence[Expr], eta: Any = None) -> list[Array]:
        """A run of rows at a time, so that the intermediate arrays stay in the cache."""
        inputs, found = {**self._inputs, _ETA: eta}, np.empty((len(wanted), len(self.y)))
        for start in range(0, len(self.y), _EVALUATED_ROWS):
            rows = slice(start, start + _EVALUATED_ROWS)
            run = {node: each[rows] if np.ndim(each) else each for node, each in inputs.items()}
            for into, values in zip(found, evaluate(wanted, run), strict=True):
                into[rows] = values
        return list(found)

    def _eta(self, theta: Array) -> Array:
        eta = self.matrix.times(theta)
        return eta if self.offset is None else eta + self.offset
