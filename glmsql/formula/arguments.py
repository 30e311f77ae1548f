"""The arguments of a call in a formula, matched to its parameters and checked, each with an error in its own place."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

from glmsql.algebra import Expr
from glmsql.errors import FormulaError, did_you_mean
from glmsql.formula.functions import MOMENTS, function_of
from glmsql.formula.snippet import Snippet

_WORDS = {
    "TRUE": True, "FALSE": False, "T": True, "F": False, "NULL": None,
    "Inf": math.inf, "inf": math.inf, "np.inf": math.inf,
}  # fmt: skip
# R's spellings, and patsy's.
_SYNONYMS = {
    "intercept": "include_intercept", "Boundary.knots": "boundary_knots", "include.lowest": "include_lowest",
    "bins": "breaks", "reference": "base", "rescale": "scale",
}  # fmt: skip


class Arguments:
    """A missing argument, or one given as None, has its default."""

    def __init__(
        self,
        snippet: Snippet,
        node: ast.Call,
        parameters: Sequence[str],
        translate: Callable[[Snippet, ast.expr], Expr],
    ) -> None:
        self.snippet, self.node, self._translate = snippet, node, translate
        self.function, self.label = snippet.name(node.func), snippet.spell(node)
        if len(node.args) > len(parameters):
            takes = f"only {', '.join(parameters)}" if parameters else "no arguments"
            raise snippet.error(node.args[len(parameters)], f"{self.function}() takes {takes}.")
        self.nodes = dict(zip(parameters, node.args, strict=False))
        for keyword in node.keywords:
            written = snippet.spellings.get(keyword.arg or "", keyword.arg or "**")
            name = _SYNONYMS.get(written, written)
            if name not in parameters:
                advice = did_you_mean(name, parameters) if parameters else "It takes none."
                raise snippet.error(keyword, f"{self.function}() has no argument {written!r}. {advice}")
            if name in self.nodes:
                raise snippet.error(keyword, f"{self.function}() is given `{name}` twice.")
            self.nodes[name] = keyword.value

    def error(self, message: str, name: str = "") -> FormulaError:
        return self.snippet.error(self.nodes.get(name, self.node), message)

    def required(self, name: str) -> ast.expr:
        if name not in self.nodes:
            raise self.error(f"{self.function}() needs the argument `{name}`.")
        return self.nodes[name]

    def column(self) -> Expr:
        """The first argument, `x`, as a number on each row."""
        value = self._translate(self.snippet, self.required("x"))
        if not value.varies:
            raise self.error(f"{self.function}() needs a column.", "x")
        return value

    def get(self, name: str, default: Any, fits: Callable[[Any], bool], rule: str) -> Any:
        value = constant(self.snippet, self.nodes[name], self._translate) if name in self.nodes else None
        if value is None:
            return default
        if not fits(value):
            raise self.error(f"`{name}` must be {rule}.", name)
        return value

    def flag(self, name: str, default: bool) -> bool:
        return bool(self.get(name, default, lambda value: isinstance(value, bool), "True or False"))

    def whole(self, name: str, default: int | None, low: int, high: int) -> Any:
        rule = f"a whole number from {low} to {high}"
        value = self.get(name, default, lambda value: is_number(value) and value in range(low, high + 1), rule)
        return None if value is None else int(value)

    def number(self, name: str) -> float | None:
        value = self.get(name, None, is_number, "a finite number")
        return None if value is None else float(value)

    def numbers(self, name: str) -> tuple[float, ...] | None:
        value = self.get(name, None, lambda value: all(map(is_number, _listed(value))), "a list of finite numbers")
        return None if value is None else tuple(map(float, _listed(value)))

    def choice(self, name: str, default: str, choices: Collection[str]) -> str:
        return str(self.get(name, default, lambda value: value in choices, " or ".join(map(repr, choices))))


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < 1e308


def constant(snippet: Snippet, node: ast.expr, translate: Callable[[Snippet, ast.expr], Expr]) -> Any:
    """Text, a number, a truth value, None, or a tuple of those."""
    match node:
        case ast.Constant(value=str() | int() | float() | None as value) if not (
            isinstance(value, int) and value > 1e308
        ):
            return value
        case ast.Name() if (word := snippet.name(node)) in _WORDS:
            return _WORDS[word]
        case _ if (items := items_of(node)) is not None:
            return tuple(constant(snippet, item, translate) for item in items)
        case ast.Call(args=[inner], keywords=[]) if function_of(snippet, node) in MOMENTS:
            return constant(snippet, inner, translate)  # its text is read in the type of the column that it meets
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant() | ast.Name() as operand):
            if isinstance(size := constant(snippet, operand, translate), int | float):
                return -size
        case ast.BinOp() | ast.UnaryOp() | ast.Call() | ast.Name(id="pi"):
            if (folded := translate(snippet, node)).op == "constant":
                return folded.data
    raise snippet.error(node, "Write a value here, such as 3, 'a' or [1, 2]. A formula cannot see Python's variables.")


def items_of(node: ast.expr) -> list[ast.expr] | None:
    """The items of a list, a tuple or R's c(), which flattens those within it."""
    match node:
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return items
        case ast.Call(func=ast.Name(id="c"), args=items, keywords=[]):
            return [each for item in items for each in items_of(item) or [item]]
    return None


def positional(snippet: Snippet, node: ast.Call, *counts: int) -> list[ast.expr]:
    """The arguments of a function that has no named ones."""
    if len(node.args) not in counts or node.keywords:
        amount = " or ".join(("one", "two", "three")[count - 1] for count in counts)
        plural, unnamed = "s" * (counts != (1,)), ", with no name" * bool(node.keywords)
        raise snippet.error(node, f"{snippet.name(node.func)}() takes {amount} argument{plural}{unnamed}.")
    return node.args


def _listed(value: Any) -> tuple[Any, ...]:
    return value if isinstance(value, tuple) else (value,)
