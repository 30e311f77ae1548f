"""Translating a syntax tree to an expression, from an allow-list."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable
from itertools import pairwise

from glmsql.algebra import NULL, Expr, call, case, every, lift, literal, some
from glmsql.errors import DataError, GlmsqlError, did_you_mean
from glmsql.formula.arguments import Arguments, constant, positional
from glmsql.formula.functions import COMPARISONS, CONSTANTS, FUNCTIONS, OPERATORS, canonical
from glmsql.formula.scaling import SCALINGS, scaled
from glmsql.formula.snippet import TOO_DEEP, Snippet
from glmsql.formula.state import Memory
from glmsql.formula.variables import level_from
from glmsql.limits import MOST_DEPTH, MOST_OPERATIONS, MOST_OPERATIONS_IN_ALL
from glmsql.schema import Column, Computed, Kind, Schema, resolved

# A saved model holds the type of a sql() as its place here, so the order is fixed.
_SQL_KINDS: tuple[Kind, ...] = ("number", "integer", "boolean", "text", "date", "timestamp", "other")
_WHOLE_TERMS = {
    **{
        name: f"{name}() must be a whole term or part of an interaction."
        for name in ("C", "cut", "bs", "ns", "cr", "poly")
    },
    "offset": "offset() must be a term of its own.",
    "cbind": "cbind() must be the whole response.",
}
_NOT_ALLOWED = "This is not part of the formula language, and formulas are never run as Python."


class Translator:
    """Reads snippets against one schema, and remembers the columns that they used."""

    def __init__(
        self, schema: Schema, memory: Memory, dialect: str | None, type_of: Callable[[Computed], Kind] | None
    ) -> None:
        self.schema, self.memory, self.dialect, self.type_of = schema, memory, dialect, type_of
        self.used: set[str] = set()
        self.required: list[Column] = []
        """Each use of a column that must have a value, in order."""
        self._depth = self._operations = 0
        self._numbers: dict[ast.expr, Expr] = {}
        """Without this, nested comparisons such as `(x in [1, 2]) in [0, 1]` take exponential time."""

    def find(self, snippet: Snippet, node: ast.expr) -> Column | None:
        """The column that a node stands for, or None if it is anything else."""
        if isinstance(node, ast.Call) and function_of(snippet, node) == "sql":
            return self._sql(snippet, node)
        name = snippet.name(node)
        if name is None or (name in CONSTANTS and name not in self.schema):
            return None
        if (name := resolved(name, self.schema)) not in self.schema:
            raise snippet.error(node, f"The data has no column {name!r}. {did_you_mean(name, self.schema)}")
        return self.schema[name]

    def use(self, column: Column) -> Column:
        column.check_use()
        if column.kind == "other":
            why = f" ({column.note})" if column.note else ""
            raise DataError(f"Column {column.name!r} is not a number, text, boolean or date{why}. Cast it in a SELECT.")
        if not isinstance(column, Computed):
            self.used.add(column.name)
        self.required.append(column)
        return column

    def number(self, snippet: Snippet, node: ast.expr) -> Expr:
        if node not in self._numbers:
            self._numbers[node] = self._bounded(self._number, snippet, node)
        if self._numbers[node] is NULL:
            raise snippet.error(node, "This is not a finite number on any row.")
        return self._numbers[node]

    def condition(self, snippet: Snippet, node: ast.expr) -> Expr:
        return self._bounded(self._condition, snippet, node)

    def kind(self, snippet: Snippet, node: ast.expr) -> Kind:
        """The type that numpy would give an expression that has been translated, which decides its levels' labels."""
        if column := self.find(snippet, node):
            return column.kind
        function, parts = function_of(snippet, node), list[ast.expr]()
        match node:
            case _ if _is_condition(node):
                return "boolean"
            case ast.Constant(value=int(value)):
                return "boolean" if isinstance(value, bool) else "integer"
            case ast.Call(args=[operand]) if function == "I":
                return "boolean" if (kind := self.kind(snippet, operand)) == "boolean" else _whole([kind])
            case ast.Call(args=[_, *parts]) if function == "where":
                pass
            case ast.Call(args=args) if function in FUNCTIONS and FUNCTIONS[function].whole:
                parts = args
            case ast.IfExp(body=first, orelse=second):
                parts = [first, second]
            case ast.BinOp(left=first, op=op, right=second) if not isinstance(op, ast.Div):
                parts = [first, second]
            case ast.UnaryOp(operand=operand):
                parts = [operand]
        return _whole([self.kind(snippet, part) for part in parts])

    def _bounded(self, read: Callable[[Snippet, ast.expr], Expr], snippet: Snippet, node: ast.expr) -> Expr:
        if self._depth >= MOST_DEPTH:
            raise snippet.error(node, TOO_DEEP)
        self._depth += 1
        value = read(snippet, node)
        self._depth -= 1
        self._operations += 0 if self._depth else value.size
        if value.size > MOST_OPERATIONS or self._operations > MOST_OPERATIONS_IN_ALL:
            raise snippet.error(
                node,
                f"This is too long as SQL: the limit is {MOST_OPERATIONS:,} operations in an expression, and "
                f"{MOST_OPERATIONS_IN_ALL:,} in a formula. Compute it in a SELECT, or with sql().",
            )
        return value

    def _number(self, snippet: Snippet, node: ast.expr) -> Expr:
        if column := self.find(snippet, node):
            if column.kind == "text":
                why = f" ({column.note})" if column.note else ""
                raise DataError(f"{snippet.label} needs numbers, but column {column.name!r} is text{why}.")
            return self.use(column).read("number")
        match node:
            case _ if _is_condition(node):
                return _either(self.condition(snippet, node), lift(1), lift(0))
            case ast.Name():
                return lift(CONSTANTS[str(snippet.name(node))])
            case ast.Constant(value=int(value) | float(value)):
                if abs(value) > 1e308 or math.isnan(value):
                    raise snippet.error(node, "This number is too large.")
                return lift(float(value))
            case ast.Constant(value=str()):
                raise snippet.error(node, "A number should come here. Put a column's name in backticks, not quotes.")
            case ast.UnaryOp(op=op, operand=operand):
                return -self.number(snippet, operand) if isinstance(op, ast.USub) else self.number(snippet, operand)
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return OPERATORS[type(op)](self.number(snippet, left), self.number(snippet, right))
            case ast.IfExp(test=test, body=body, orelse=otherwise):
                return self._where(snippet, test, body, otherwise)
            case ast.Call() if name := function_of(snippet, node):
                return self._call(snippet, node, name)
        raise snippet.error(node, _NOT_ALLOWED)

    def _call(self, snippet: Snippet, node: ast.Call, name: str) -> Expr:
        if name in FUNCTIONS:
            parts = positional(snippet, node, *FUNCTIONS[name].counts)
            return FUNCTIONS[name].apply(*(self.number(snippet, part) for part in parts))
        if name == "where":
            return self._where(snippet, *positional(snippet, node, 3))
        if name in SCALINGS:
            return scaled(Arguments(snippet, node, SCALINGS[name], self.number), self.memory)
        if name in _WHOLE_TERMS:
            raise snippet.error(node, _WHOLE_TERMS[name])
        known = [*_WHOLE_TERMS, *SCALINGS, "sql", "where", *FUNCTIONS]
        advice = did_you_mean(name.removeprefix("np."), known)
        raise snippet.error(
            node.func, f'There is no function {name!r} in the formula language. {advice} For SQL, write sql("...").'
        )

    def _where(self, snippet: Snippet, test: ast.expr, then: ast.expr, otherwise: ast.expr) -> Expr:
        return _either(self.condition(snippet, test), self.number(snippet, then), self.number(snippet, otherwise))

    def _condition(self, snippet: Snippet, node: ast.expr) -> Expr:
        match node:
            case ast.Compare(left=left, ops=ops, comparators=rest):
                pairs = zip(ops, pairwise([left, *rest]), strict=True)
                return every(self._compare(snippet, node, op, *pair) for op, pair in pairs)
            case ast.BoolOp(op=op, values=parts):
                return (every if isinstance(op, ast.And) else some)(self.condition(snippet, part) for part in parts)
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                return ~self.condition(snippet, operand)
            case ast.UnaryOp(op=ast.Invert(), operand=operand):
                return ~self._strict(snippet, operand)
            case ast.BinOp(left=left, op=ast.BitAnd() | ast.BitOr() as op, right=right):
                return (every if isinstance(op, ast.BitAnd) else some)(self._strict(snippet, s) for s in (left, right))
        return self.number(snippet, node).differs(0)

    def _strict(self, snippet: Snippet, node: ast.expr) -> Expr:
        """& binds tighter than a comparison, so a number beside it is nearly always a missing bracket."""
        condition = self.condition(snippet, node)
        if self.kind(snippet, node) != "boolean":
            raise snippet.error(node, "&, | and ~ join conditions, each in brackets, as in (x > 0) & (z < 1).")
        return condition

    def _compare(self, snippet: Snippet, whole: ast.expr, op: ast.cmpop, left: ast.expr, right: ast.expr) -> Expr:
        if isinstance(op, ast.In | ast.NotIn):
            if not isinstance(right, ast.List | ast.Tuple) or not right.elts:
                raise snippet.error(right, "A list should come after `in`, as in g in ['a', 'b'].")
            found = some(self._compare(snippet, whole, ast.Eq(), left, item) for item in right.elts)
            return found if isinstance(op, ast.In) else ~found
        if type(op) not in COMPARISONS:
            raise snippet.error(whole, _NOT_ALLOWED)
        columns = self.find(snippet, left), self.find(snippet, right)
        kinds = [column.kind for column in columns if column]
        if "text" in kinds and not isinstance(op, ast.Eq | ast.NotEq):
            raise snippet.error(whole, "Text can be compared only with ==, != and `in`.")

        def side(node: ast.expr, column: Column | None) -> Expr:
            if column and column.kind == "text":
                return self.use(column).read("level")
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                level = level_from(node.value, kinds[0]) if kinds else None
                if level is None:
                    raise snippet.error(node, "Text is compared with a text column, or as '2024-01-31' with a date.")
                return literal(level)
            if "text" in kinds:
                raise snippet.error(node, "A text column can be compared only with text.")
            return self.number(snippet, node)

        return call(COMPARISONS[type(op)], side(left, columns[0]), side(right, columns[1]))

    def _sql(self, snippet: Snippet, node: ast.Call) -> Computed:
        """Its state is the type of its values."""
        text, label = constant(snippet, positional(snippet, node, 1)[0], self.number), snippet.spell(node)
        if not isinstance(text, str):
            raise snippet.error(node, 'sql() takes its SQL in quotes, as in sql("x % 7").')
        if self.dialect is None:
            raise snippet.error(node, "The dialect of this SQL is not known.")
        if label not in self.memory.known and self.type_of is not None:
            try:
                kind = self.type_of(Computed(label, "other", text=text, dialect=self.dialect))
            except GlmsqlError as error:
                raise snippet.error(node, str(error)) from error
            self.memory.known = {**self.memory.known, label: (_SQL_KINDS.index(kind),)}
        (place,) = self.memory.checked(label, lambda state: len(state) == 1 and state[0] in range(len(_SQL_KINDS)))
        return Computed(label, _SQL_KINDS[int(place)], text=text, dialect=self.dialect)


def function_of(snippet: Snippet, node: ast.expr) -> str | None:
    """The function that a node calls, under its usual name."""
    name = snippet.name(node.func) if isinstance(node, ast.Call) else None
    return name and canonical(name)


def called(snippet: Snippet, function: str) -> ast.Call | None:
    """The snippet's call, if the whole of it is a call of this function."""
    tree = snippet.tree
    return tree if isinstance(tree, ast.Call) and function_of(snippet, tree) == function else None


def _is_condition(node: ast.expr) -> bool:
    operator = getattr(node, "op", node)
    return isinstance(operator, ast.Compare | ast.And | ast.Or | ast.Not | ast.Invert | ast.BitAnd | ast.BitOr)


def _either(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """With no ELSE, so that an undefined condition gives an undefined value."""
    return case((condition, then), (~condition, otherwise))


def _whole(kinds: list[Kind]) -> Kind:
    return "integer" if kinds and set(kinds) <= {"integer", "boolean"} else "number"
