"""A request for moments as one statement that calls the native aggregate, and the reading of its answer.

Eta, EXP, r and w are the same expressions as in portable SQL. Only a look-up changes: each key is coded once, and a
linear combination of its effects becomes one call.
"""

from __future__ import annotations

import math
import struct
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

import numpy as np
from sqlglot import exp

from glmsql.algebra import ONE, Expr, literal, named, walk
from glmsql.compiler.moments import Levels, Matrix, Vector, Wanted
from glmsql.compiler.panels import Panel, Panels, Products, Tally
from glmsql.compiler.printer import aliased
from glmsql.compiler.rows import Rows
from glmsql.compiler.stages import Builder, Names
from glmsql.compiler.statement import Packed, Statement, Values
from glmsql.compiler.sums import Answer, Groups, Sum, aggregated, merged
from glmsql.engines.dialect import Dialect, NativeCall
from glmsql.errors import DataError, counted
from glmsql.limits import MOST_NATIVE_SUMS
from glmsql.schema import Level

if TYPE_CHECKING:
    from glmsql.engines.base import Result


class Unsuited(Exception):
    """Why the aggregate cannot answer this request."""


class NewLevel(DataError):
    """Some row has a level that the request did not list."""


@dataclass(frozen=True)
class NativeAggregate:
    statement: Statement
    tally: Tally
    plain: tuple[Sum, ...]
    """The aggregates with no keys, which are SQL's own, and follow the call."""
    names: tuple[str, ...]
    """Of the keys."""

    def sql(self, values: Values | None = None) -> str:
        return self.statement.sql(values)

    def read(self, result: Result) -> Answer:
        """The result has a row for each range of rows that was summed."""
        size = sum(self.tally.panels.sizes)
        sums = np.array(
            [np.frombuffer(each) for each in result.values(0) if each] or [np.zeros(size + len(self.names))]
        )
        for name, count in zip(self.names, sums[:, size:].sum(axis=0), strict=True):
            if count:
                raise NewLevel(
                    f"The data changed after its levels were read: {name} now has another level in "
                    f"{counted(count, 'row')}."
                )
        groupings = self.tally.read(sums[:, :size])
        totals = {(e.how, e.value): merged(e.how, result.numbers(at)) for at, e in enumerate(self.plain, 1)}
        totals |= next((groups.values for groups in groupings if not groups.keys), {})
        return Answer((Groups({}, totals), *(groups for groups in groupings if groups.keys)))


def compile_native(rows: Rows, wanted: Sequence[Wanted], levels: Levels) -> NativeAggregate:
    """`levels` has every key. Raises `Unsuited`."""
    dialect, moments = rows.source.dialect, [each for each in wanted if isinstance(each, Vector | Matrix)]
    assert dialect.native is not None
    names = {factor.key: factor.name for each in moments for factor in each.layout.design.spec.factors}
    # The kernel has the design's plain columns at hand, and finds their ranges far quicker than MIN and MAX do.
    columns = {block.value for each in moments for block in each.layout.blocks if _column_in(block.value) is not None}
    own = [
        each
        for each in wanted
        if not isinstance(each, Sum) or each.by or (each.how in ("min", "max") and each.value in columns)
    ]
    plain = {(each.how, each.value): each for each in wanted if isinstance(each, Sum) and each not in own}
    tally = Tally.of(own, levels)
    panels, values, keys = tally.panels, tally.panels.values, tally.panels.keys
    if (size := sum(panels.sizes)) > MOST_NATIVE_SUMS:
        raise Unsuited(f"this pass has {size:,} sums, and its limit is {MOST_NATIVE_SUMS:,}")
    if (count := len(values) + len(keys)) > dialect.native.most_columns:
        raise Unsuited(f"this pass has {count:,} columns, and {dialect.title} takes {dialect.native.most_columns:,}")

    codes = [_code(key, levels[key], dialect.native) for key in keys]
    outputs = [*(_double(value, dialect.native) for value in values), *codes, *(value for _, value in plain)]
    builder, labels = Builder(rows.source), Names(["moments"])
    query = builder.scan(rows, _unfenced(_with_calls(outputs, dialect)))
    arguments, rest = query.expressions[:count], query.expressions[count:]
    if dialect.native.row:
        arguments = [exp.Anonymous(this=dialect.native.row, expressions=arguments)]
    call = exp.Anonymous(this="glm_moments", expressions=[exp.Literal.string(panels.text()), *arguments])
    others = (
        aliased(aggregated(each.how, each.value, tree), labels(each.name))
        for each, tree in zip(plain.values(), rest, strict=True)
    )
    query.set("expressions", [aliased(call, "moments"), *others])
    return NativeAggregate(
        builder.statement(query), tally, tuple(plain.values()), tuple(names.get(key, "a key") for key in keys)
    )


def _double(value: Expr, call: NativeCall) -> Expr:
    if call.typed:
        return Expr("cast", [value], "DOUBLE")
    column = _column_in(value)  # whose own cast would cost a step, for each row and each call
    return value if column is None else Expr("named", [Expr("column", data=(*column.data[:2], "raw"))], value.data)


def _column_in(value: Expr) -> Expr | None:
    """The stored column of numbers that a named value only reads."""
    column = value.args[0] if value.op == "named" else ONE
    return column if column.op == "column" and column.data[1] in ("number", "integer") else None


def _code(key: Expr, levels: Sequence[Level], call: NativeCall) -> Expr:
    """A row's place among the levels, or -1."""
    kinds = set(map(type, levels))
    if call.typed:
        key_as = Expr("cast", [key], "TEXT" if str in kinds else "DOUBLE" if float in kinds else "BIGINT")
    else:
        key_as = key
    listed = b"".join(struct.pack("<I", len(each)) + each for each in map(_bytes_of, levels))
    table = Expr("function", [Expr("gap", data=call.blob.format(listed.hex()))], "glm_levels")
    label = key.data.name if key.op == "named" else "key"
    return named(f"{label}_code", Expr("function", [key_as, table], "glm_code"), stage="codes")


def _bytes_of(level: Level) -> bytes:
    """As the kernel's `text_of` functions give them."""
    if isinstance(level, str):
        return level.encode()
    if -(2**63) <= level < 2**63 and level == int(level):
        return struct.pack("<q", int(level))
    return struct.pack("<dx", level)


def _with_calls(roots: Sequence[Expr], dialect: Dialect) -> list[Expr]:
    """The same values, with `glm_combine` for each look-up, and for each sum of parameters times values."""
    assert dialect.native is not None
    call, done, code = dialect.native, dict[Expr, Expr](), cache(_code)

    def combined(terms: Sequence[tuple[Expr, Expr]]) -> Expr:
        """Each term is a parameter or a look-up, and a value."""
        slopes = [(effect, value) for effect, value in terms if effect.op == "parameter"]
        panels = [Panel(Products(ONE, right=tuple(value for _, value in slopes)), ())] if slopes else []
        spans = [(effect.data[0], effect.data[1], 1) for effect, _ in slopes]
        levels: dict[Expr, Sequence[Level]] = {}
        for effect, value in terms:
            if effect.op == "lookup":
                listed = zip(effect.args, effect.data.levels, strict=True)
                codes = {code(done[key], each, call): each for key, each in listed}
                levels |= codes
                panels.append(Panel(Products(ONE, right=(value,)), tuple(codes)))
                spans.append((effect.data.parameter, effect.data.start, math.prod(map(len, codes.values()))))
        plan = Panels(panels, levels)
        if len(plan.values) + len(plan.keys) > call.most_columns and len(terms) > 1:
            return combined(terms[: len(terms) // 2]) + combined(terms[len(terms) // 2 :])
        coefficients = Expr("gap", data=Packed(tuple(spans), call.blob))
        values = (_double(done.get(value, value), call) for value in plan.values)
        return Expr("function", [literal(plan.text()), coefficients, *values, *plan.keys], "glm_combine")

    for node in walk(roots):
        terms = [_term(arg) for arg in node.args] if node.op == "add" else []
        if node.varies and terms and None not in terms:
            done[node] = combined([term for term in terms if term])
        elif node.op == "lookup":
            done[node] = combined([(node, ONE)])
        else:
            done[node] = Expr(node.op, [done[arg] for arg in node.args], node.data) if node.args else node
    return [done[root] for root in roots]


def _term(node: Expr) -> tuple[Expr, Expr] | None:
    effect, value = node.args if node.op == "mul" and len(node.args) == 2 else (node, ONE)
    return (effect, value) if effect.op in ("parameter", "lookup") else None


def _unfenced(roots: Sequence[Expr]) -> list[Expr]:
    """A value that is read only once needs no fence, which would cost a copy of every column that passes it."""
    nodes, reads, done = list(walk(roots)), Counter(roots), dict[Expr, Expr]()
    for node in reversed(nodes):
        for arg in node.args:
            reads[arg] += 1 if node.op == "named" and not node.data.cheap else reads[node]
    for node in nodes:
        data = node.data._replace(cheap=True) if node.op == "named" and reads[node] == 1 else node.data
        done[node] = Expr(node.op, [done[arg] for arg in node.args], data) if node.args else node
    return [done[root] for root in roots]
