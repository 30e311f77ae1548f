"""One sheet of an Excel workbook as CSV, so that it is then read by the same rules."""

from __future__ import annotations

import csv
import datetime
import warnings
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from glmsql.engines.files.description import File, option
from glmsql.errors import DataError, GlmsqlError, did_you_mean, listing
from glmsql.schema import resolved


def write_sheet(path: Path, file: File, target: Path) -> None:
    ragged, width, height = target.with_suffix(".ragged"), 0, 0
    with (
        ragged.open("w+", encoding="utf-8", newline="") as spool,
        target.open("w", encoding="utf-8", newline="") as out,
    ):
        writer = csv.writer(spool)
        for number, cells in enumerate(_rows(path, file), 1):
            while cells and not cells[-1]:  # formatting makes a sheet seem larger than it is
                cells.pop()
            width, height = max(width, len(cells)), number if cells else height
            writer.writerow(cells)
        spool.seek(0)
        rows = zip(range(height), csv.reader(spool), strict=False)
        csv.writer(out).writerows(cells + [""] * (width - len(cells)) if cells else [] for _, cells in rows)
    ragged.unlink()


def _rows(path: Path, file: File) -> Iterator[list[str]]:
    try:
        import openpyxl
    except ImportError:
        raise DataError("It is an Excel workbook. Install glmsql with its [excel] extra, or save it as CSV.") from None
    try:
        with path.open("rb") as stream, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions, which are not read
            with closing(openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)) as book:
                for row in _sheet(book.worksheets, file.sheet).iter_rows(values_only=True):
                    yield [_spelt(value, file.decimal or ".") for value in row]
    except (GlmsqlError, OSError):
        raise
    except Exception as error:  # each of its parsers has errors of its own
        raise DataError(f"It is a damaged spreadsheet: {error}.") from None


def _sheet(sheets: list[Any], name: str | None) -> Any:
    for sheet in sheets:
        sheet.reset_dimensions()  # some programs record too small a size, which would cut the table short
    if name is not None:
        by_title = {sheet.title: sheet for sheet in sheets}
        if (title := resolved(name, by_title)) not in by_title:
            raise DataError(f"It has no sheet {name!r}. {did_you_mean(name, by_title)}")
        return by_title[title]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    # A sheet with one cell to a row, beside a table, is taken for notes.
    shown = [each for each in visible if _has_row_of(2, each)] or [each for each in visible if _has_row_of(1, each)]
    if len(shown) > 1:
        titles = listing((repr(sheet.title) for sheet in shown), most=12)
        raise DataError(f"It has several sheets: {titles}. Choose one, as in {option('sheet', shown[0].title)}.")
    if not shown:
        raise DataError("It is empty.")
    return shown[0]


def _has_row_of(count: int, sheet: Any) -> bool:
    return any(len(row) - row.count(None) >= count for row in sheet.iter_rows(values_only=True))


def _spelt(value: Any, decimal: str) -> str:
    match value:
        case None:
            return ""
        case bool():
            return str(value).lower()
        case float():
            return repr(value).removesuffix(".0").replace(".", decimal)
        case datetime.timedelta():
            return _spelt(value.total_seconds(), decimal)
        case datetime.datetime():
            return value.isoformat(" ").removesuffix(" 00:00:00")
    return str(value)
