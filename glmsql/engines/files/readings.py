"""The ways to read a column of text, as DuckDB's SQL, and the choice among those that fit all of its values."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

from glmsql.engines.files.description import File, option

MISSING = ("", "NA", "N/A", "#N/A", "NULL", "\\N", ".")
VALUE, RAW = "<value>", "<raw>"
"""Stand for a trimmed value, and for one as it is written, in the SQL here."""
ERROR = r"#[^a-z\d\s#][^a-z\s]+[!?]|#N/[ADB]|#NV|#\x{41d}/\x{414}"
"""A spreadsheet's errors, such as #DIV/0!, in any language."""
GAP = rf"{ERROR}|###+|Err:5\d\d|\.[A-Za-z_]|\.\.\.?|[?:]|None|<NA>|NaT|(?i:nan|missing|n\.a\.)"
"""The rarer marks for a missing value, which get a notice: those of Stata and SAS, statistical offices and Python."""
DASH = r"--?|[\x{2013}\x{2014}]"

Misfits: TypeAlias = Mapping[str, str | None]
"""For each of `TESTS`, a value of the column that fails it, or None if they all pass."""


def matches(pattern: str) -> str:
    return f"regexp_full_match({VALUE}, '{pattern}')"


def _number(decimal: str, thousands: str) -> tuple[str, str]:
    """The test and the plain text of a number that may have its thousands marked, or a typographic minus."""
    marks = rf"[{thousands}''\x{{2019}}\x{{a0}}\x{{202f}}]"
    plain = rf"translate(regexp_replace({VALUE}, '{marks}', '', 'g'), '{decimal}' || chr(8722), '.-')"
    whole = rf"(\d*|[1-9]\d{{0,2}}({marks}\d{{3}}){{1,5}})"
    shape = matches(rf"[-+\x{{2212}}]?({whole}([{decimal}]\d*)?([eE][-+]?\d+)?|(?i:nan|inf|infinity))")
    return f"{shape} AND TRY_CAST({plain} AS DOUBLE) IS NOT NULL", plain


def _moment(text: str, *dates: str) -> str:
    times = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S.%f", " %I:%M %p", " %I:%M:%S %p")
    return f"try_strptime({text}, {[date + time for date in dates for time in times]})"


NUMBERS = {".": _number(".", ","), ",": _number(",", ". ")}
_DASHED = f"regexp_replace(regexp_replace({VALUE}, '^(\\d+)[./-](\\d+)[./-]', '\\1-\\2-'), ',', '')"
# 01JAN2020:10:30:00 as SAS writes it, 1-Jan-20, and Monday, January 6, 2020, each become words with spaces between.
_WORDS = (
    rf"regexp_replace(regexp_replace(translate({VALUE}, '-/,', '  '), '^[A-Za-z]+day ', ''), "
    r"'^(\d\d?) ?([A-Za-z]+) ?(\d+)[: ]?', '\1 \2 \3 ')"
)
_TIME = r"(,? .*)?"
_MOMENTS = {  # a short year comes first, since %Y would read 24 as the year 24
    "dmy": (rf"\d\d?[./-]\d\d?[./-](\d\d|\d{{4}}){_TIME}", _moment(_DASHED, "%d-%m-%y", "%d-%m-%Y")),
    "mdy": (rf"\d\d?[./-]\d\d?[./-](\d\d|\d{{4}}){_TIME}", _moment(_DASHED, "%m-%d-%y", "%m-%d-%Y")),
    "ymd": (rf"(\d\d|\d{{4}})[./-]\d\d?[./-]\d\d?{_TIME}", _moment(_DASHED, "%y-%m-%d", "%Y-%m-%d")),
    "named": (
        r"([A-Za-z]+day,? )?(\d\d?[ /-]?[A-Za-z]{3,}[ /-]?|[A-Za-z]+[ -]\d\d?,?[ -])(\d\d|\d{4})([,: ].*)?",
        _moment(f"trim({_WORDS})", "%d %b %y", "%d %b %Y", "%d %B %Y", "%b %d %y", "%b %d %Y", "%B %d %Y"),
    ),
}
_DURATION = r"(-?\d+) days?,? \+?(\d\d?):(\d\d):(\d\d(?:\.\d+)?)"  # as pandas and Python write one
_ISO = r"\d{4}-\d\d-\d\d"
_PLAIN = {
    "BIGINT": matches(r"[+-]?\d+"),
    "DOUBLE": f"NOT contains({VALUE}, '_')",
    "BOOLEAN": f"lower({VALUE}) IN ('true', 'false')",
    "DATE": matches(_ISO),
    "TIMESTAMP": matches(_ISO + r"([ T][\d:.]+)?"),
    "TIMESTAMPTZ": matches(_ISO + ".*"),
}
TESTS = {
    **{type_: f"{shape} AND TRY_CAST({VALUE} AS {type_}) IS NOT NULL" for type_, shape in _PLAIN.items()},
    **{mark: test for mark, (test, _) in NUMBERS.items()},
    **{order: f"CASE WHEN {matches(shape)} THEN {sql} END IS NOT NULL" for order, (shape, sql) in _MOMENTS.items()},
    "duration": matches(_DURATION),
    "empty": "false",
    "no .": f"NOT contains({VALUE}, '.')",
    "no ,": f"NOT contains({VALUE}, ',')",
    "always .": f"contains({VALUE}, '.')",
    "no padding": f"NOT {matches('.*[.].*0')}",
    "whole": f"length({VALUE}) < 24 AND NOT regexp_matches({VALUE}, '[A-Za-z]')",
    "no time": f"NOT contains({VALUE}, ':')",
    "long year": rf"regexp_matches({VALUE}, '\d{{4}}')",
    "no word": matches(rf"[^A-Za-z]*|\d\d\w{{3}}\d\d.*|.*(\p{{Sc}}|\d[ eET-]|[ .-]\d).*|{GAP}|(?i:true|false|-?inf)"),
    "serial": matches(r"[2-5]\d{4}(\.\d+)?"),  # a spreadsheet's days from 1954 to 2064
    "no code": f"NOT {matches(r'[+][0-9]+|-?0[0-9].*|[0-9]{19,}')}",
}


@dataclass(frozen=True)
class Reading:
    sql: str | None = None
    """None leaves the column as text."""
    note: str = ""
    in_doubt: bool = False
    is_code: bool = False
    respelt: bool = False
    elapsed: bool = False
    notices: tuple[str, ...] = ()
    odd_level: str | None = None
    """A value of a text column that may have been meant as missing."""


def has_type(misfits: Misfits) -> bool:
    return any(misfits[test] is None for test in (*_PLAIN, *NUMBERS, *_MOMENTS, "duration"))


def deciding(misfits: Misfits) -> list[str]:
    """Of the tests that the first rows pass, those that matter if the other rows agree. The likeliest reading leads."""
    passed = [test for test in TESTS if misfits[test] is None]
    if not has_type(misfits):
        return []
    if passed[0] in _PLAIN:
        rivals = (",", "always .", "no padding") if "," in passed else ()
        others = {"BIGINT": ("empty", "no code"), "DOUBLE": ("no .", "no code", *rivals)}.get(passed[0], ())
        return [passed[0], *(test for test in others if test in passed)]
    return passed


def decimals_shown(columns: Mapping[str, Misfits]) -> set[str]:
    """The decimal marks of the columns that can be read in only one way."""
    return {
        mark
        for misfits in columns.values()
        for mark in NUMBERS
        if _marks(misfits) == [mark] and misfits[f"no {mark}"] is not None
    }


def choose(name: str, misfits: Misfits, file: File, shown: set[str], delimiters: set[str]) -> Reading:
    is_code = misfits["no code"] is not None
    notices: tuple[str, ...] = ()
    if misfits["serial"] is None and misfits["empty"] and re.search("(?i)(?<![a-z])(date|datum|fecha)(?![a-z])", name):
        notices = (f"Column {name!r} was read as numbers, though {misfits['empty']} may be a spreadsheet's date.",)
    if misfits["BIGINT"] is None:
        return Reading(_cast(VALUE, "BIGINT"), is_code=is_code, notices=notices)
    if _marks(misfits) and (number := _as_number(misfits, file.decimal, shown, delimiters)):
        return replace(number, notices=notices)
    for type_ in ("BOOLEAN", "DATE", "TIMESTAMP", "TIMESTAMPTZ"):
        if misfits[type_] is None:
            return Reading(_cast(VALUE, type_))
    if moment := _as_moment(name, misfits, file.date_order):
        return moment
    if misfits["duration"] is None:
        parts = (_cast(f"regexp_extract({VALUE}, '{_DURATION}', {at})", "DOUBLE") for at in (1, 2, 3, 4))
        return Reading("({} * 86400 + {} * 3600 + {} * 60 + {})".format(*parts), elapsed=True)
    stray = misfits["," if (file.decimal or "".join(shown)) == "," else "."] or misfits["DOUBLE"]
    return Reading(note=f"it holds {stray!r}")


def _marks(misfits: Misfits) -> list[str]:
    """The decimal marks with which every value is a number."""
    return ["."] * (misfits["DOUBLE"] is None or misfits["."] is None) + [","] * (misfits[","] is None)


def _as_number(misfits: Misfits, given: str | None, shown: set[str], delimiters: set[str]) -> Reading | None:
    marks, plain = _marks(misfits), misfits["DOUBLE"] is None
    example = misfits["no ,"] or misfits["no ."]
    # Among commas, 1,2 is as likely a list as a number.
    settled = given or (next(iter(shown)) if len(shown) == 1 and not (shown == {","} and "," in delimiters) else None)
    # No program writes both 950 and 1.200 unless the point marks thousands.
    continental = "," in shown or ";" in delimiters or (misfits["always ."] and misfits["no padding"])
    if example is None and "." in marks:
        mark = "."
    elif settled in marks:
        mark = settled
    elif given or (marks == [","] and misfits["no ,"] is None):  # such as 10.200.100.100
        return None
    elif marks == ["."] or (plain and not continental):
        mark = "."
    elif marks == [","] and "," not in delimiters:
        mark = ","
    else:
        advice = f"Say which with {option('decimal', '.' if plain else ',')}"
        return Reading(note=f"the decimal mark of {example!r} could be a point or a comma. {advice}", in_doubt=True)
    if plain and (mark == "." or example is None):
        return Reading(_cast(VALUE, "DOUBLE"), is_code=misfits["no code"] is not None)
    whole = misfits[f"no {mark}"] is None and misfits["whole"] is None
    return Reading(_cast(NUMBERS[mark][1], "BIGINT" if whole else "DOUBLE"), respelt=True)


def _as_moment(name: str, misfits: Misfits, given: str | None) -> Reading | None:
    orders = [order for order in _MOMENTS if misfits[order] is None]
    certain = len(orders) == 1 and misfits["long year"] is None
    is_named = orders == ["named"] and given != "ymd"
    if given in orders or is_named or (certain and (given is None or orders[0] in ("ymd", "named"))):
        sql, short = _MOMENTS[given if given in orders else orders[0]][1], not given and misfits["long year"]
        notices = (f"Column {name!r} has dates such as {short!r}, whose years were read as 1969 to 2068.",)
        return Reading(_cast(sql, "DATE") if misfits["no time"] is None else sql, notices=notices if short else ())
    if given and orders:
        return Reading(note=f"{misfits[given]!r} is no date in the order {given}", in_doubt=True)
    if orders:
        doubt = f"{misfits['empty']!r} does not show the order of day, month and year"
        return Reading(note=f"{doubt}. Give it, as in {option('date_order', orders[0])}", in_doubt=True)
    return None


def _cast(sql: str, type_: str) -> str:
    return f"TRY_CAST({sql} AS {type_})"
