"""`File`: where a file is, and what cannot be told from its contents."""

from __future__ import annotations

import io
import numbers
import os
from dataclasses import KW_ONLY, dataclass

from glmsql.errors import GlmsqlError


@dataclass(frozen=True, eq=False)
class File:
    """A file to give as `data`, with the answers to whatever it leaves in doubt. The rest is found out.

    It is parsed once, however often it is used, until it changes on disk.

    Args:
        path: A path or a glob, or `"-"` for standard input.
        encoding: Any of Python's, such as `"cp1251"`.
        delimiter: The character between fields.
        decimal: `"."` or `","`. The other one may then separate thousands.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, for dates such as 01/02/2024.
        header_row: The row that holds the columns' names, counting from 1. Those above it are skipped.
        sheet: The name of a workbook's sheet.
        footer_rows: How many rows at the end are not data, blank ones aside. 0 keeps a row that looks like totals.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    date_order: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    footer_rows: int | None = None

    def __post_init__(self) -> None:
        delimiter = self.delimiter
        rules = {
            "encoding": (_is_encoding(self.encoding), "a text encoding, such as 'cp1252'"),
            "delimiter": (
                isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n\0',
                "one character, such as ';'",
            ),
            "decimal": (str(self.decimal) in (".", ","), "'.' or ','"),
            "date_order": (str(self.date_order) in ("dmy", "mdy", "ymd"), "'dmy', 'mdy' or 'ymd'"),
            "header_row": (_is_count(self.header_row, 1), "a row's number, counting from 1"),
            "footer_rows": (_is_count(self.footer_rows, 0), "a number of rows"),
            "sheet": (isinstance(self.sheet, str), "a sheet's name"),
        }
        if not isinstance(self.path, str | os.PathLike) or not isinstance(os.fspath(self.path), str):
            raise GlmsqlError(f"A File's `path` must be text or a Path, not {type(self.path).__name__}.")
        for name, (is_valid, rule) in rules.items():
            if (value := getattr(self, name)) is not None and not is_valid:
                raise GlmsqlError(f"`{name}` must be {rule}, not {value!r}.")


def option(name: str, value: object) -> str:
    """How to give one of `File`'s options, for a message that may reach Python or a shell."""
    return f"--{name.replace('_', '-')} {value!r} or glmsql.File(path, {name}={value!r})"


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and least <= int(value) < 2**31


def _is_encoding(name: str | None) -> bool:
    try:
        io.TextIOWrapper(io.BytesIO(), name or "")
    except (LookupError, TypeError, ValueError):
        return False
    return True
