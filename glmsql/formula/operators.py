"""R's operators in an expression that Python's parser reads, each with the precedence that R gives it."""

from __future__ import annotations

import ast
import re
from functools import reduce

OPERATOR = r"%in%|%%|%/%|!=|&&|\|\|"
# Python's words bind as R's symbols do: less tightly than a comparison.
LOGICAL = {"&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
# `%in%` is the syntax tree's MatMult, which the language has no other use for.
SPECIAL = {"%in%": "@", "%%": "%", "%/%": "//"}
SYMBOLS = {"and": "&", "or": "|", "not ": "!"}
_CLOSES = re.compile(rb"\s*\)")


class Regrouping(ast.NodeTransformer):
    """`specials` are the places in `source` of the operators that were written between percent signs."""

    def __init__(self, source: str, specials: set[int], *, symbols: bool) -> None:
        self.source, self.specials, self.symbols = source.encode(), specials, symbols

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """R reads `a * b %% c` as `a * (b %% c)`."""
        special = self.specials.intersection(range(node.left.end_col_offset or 0, node.right.col_offset))
        bare = node.left.col_offset == node.col_offset
        self.generic_visit(node)
        left = node.left
        if special and bare and isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            inner = ast.copy_location(ast.BinOp(left.right, node.op, node.right), node)
            return ast.copy_location(ast.BinOp(left.left, left.op, inner), node)
        return node

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Where pandas would read the same, as in `(x > 0) & (z < 1)`, the tree and so the name are Python's."""
        self.generic_visit(node)
        if not self.symbols or any(map(self._is_loose, node.values)):
            return node
        op = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.copy_location(ast.BinOp(left, op, right), node), node.values)

    def _is_loose(self, node: ast.expr) -> bool:
        if not isinstance(getattr(node, "op", node), ast.Compare | ast.boolop | ast.Not):
            return False
        before = node.col_offset - 1
        while self.source[before : before + 1] == b" ":
            before -= 1
        return not (self.source[before] == ord("(") and _CLOSES.match(self.source, node.end_col_offset or 0))
