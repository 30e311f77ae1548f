"""`ifelse` and its other spellings. A row needs the values of the test, and of the branch that it takes."""

from __future__ import annotations

import ast
from collections.abc import Iterator
from typing import TYPE_CHECKING

from glmsql.algebra import FALSE, Expr, case
from glmsql.formula.arguments import Arguments, positional
from glmsql.formula.functions import function_of
from glmsql.formula.needs import holds
from glmsql.formula.snippet import Snippet
from glmsql.formula.times import alike, is_written

if TYPE_CHECKING:
    from glmsql.formula.expressions import Translator

_CHOICE = ("test", "yes", "no")


def parts_of(reader: Translator, snippet: Snippet, node: ast.expr) -> list[ast.expr]:
    """The test and the two branches of a choice, or nothing for any other node."""
    if isinstance(node, ast.IfExp):
        return [node.test, node.body, node.orelse]
    if not isinstance(node, ast.Call) or function_of(snippet, node) != "where":
        return []
    if not node.keywords:
        return positional(snippet, node, 3)
    return list(map(Arguments(snippet, node, _CHOICE, reader.number).required, _CHOICE))


def choose(reader: Translator, snippet: Snippet, node: ast.expr, parts: list[ast.expr], *, text: bool) -> Expr:
    with reader.optional() as test:
        condition = reader.condition(snippet, parts[0])
    reader.require(test, unless=FALSE)
    values = []
    for part, untaken in zip(parts[1:], (~condition, condition), strict=True):
        with reader.optional() as branch:
            if text:
                values.append(reader.text(snippet, part))
            elif not is_written(snippet, part):
                reader.number(snippet, part)
        reader.require(branch, unless=FALSE if test.learns else holds(untaken))
    if text:
        return either(condition, *values)
    values, clock = alike(reader, snippet, parts[1:], "A choice gives numbers or text, and not some of each.")
    return reader.timed(node, either(condition, *values), clock)


def outcomes(reader: Translator, snippet: Snippet, node: ast.expr) -> Iterator[ast.expr]:
    """The nodes that may give this one its value, through any choices and I()."""
    waiting = [node]
    while waiting:
        node = waiting.pop()
        if isinstance(node, ast.Call) and function_of(snippet, node) == "I":
            waiting += positional(snippet, node, 1)
        elif parts := parts_of(reader, snippet, node):
            waiting += parts[1:]
        else:
            yield node


def either(condition: Expr, then: Expr, otherwise: Expr) -> Expr:
    """With no ELSE, so that an undefined condition gives an undefined value."""
    return case((condition, then), (~condition, otherwise))
