"""A second look at the columns that stay text: numbers as a spreadsheet shows them, and marks for a missing value."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from glmsql.engines.base import Engine
from glmsql.engines.duckdb import DIALECT, text
from glmsql.engines.files.columns import filled, misfits_of
from glmsql.engines.files.readings import DASH, ERROR, GAP, MISSING, RAW, VALUE, Misfits, Reading, has_type, matches
from glmsql.engines.source import quoted
from glmsql.errors import counted

_ODD_LEVELS = ("", " ", ".", "NA", "N/A", "n/a", "NULL", "null", "NaN", "nan", "<NA>")
_SPACE = r"[\s\x{a0}\x{202f}]"
_MINUS = r"\-\x{2212}"
_SYMBOL = r"[A-Z]{0,3}\p{Sc}[A-Z]{0,2}"
# Letters need a space beside the number, since EUR1 is more likely a code.
_LETTERS = r"USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|NZD|INR|BRL|MXN|SEK|NOK|DKK|PLN|CZK|HUF|ZAR|kr\.?|Rs\.?|zł|Kč|Ft"
_BEFORE = rf"^([+({_MINUS}]?){_SPACE}*({_SYMBOL}|(?:{_LETTERS}){_SPACE}){_SPACE}*"
_AFTER = rf"{_SPACE}*({_SYMBOL}|{_SPACE}(?:{_LETTERS}))([)-]?)$"
_DIGITS = r"[.,]?\d(?:[\d.,''\x{2019} \x{a0}\x{202f}]*\d)?"
_SIZE = rf"{_DIGITS}{_SPACE}?%?"

_PRICE = rf"regexp_replace(regexp_replace({VALUE}, '{_BEFORE}', '\1'), '{_AFTER}', '\2')"
_CURRENCY = f"trim(regexp_extract({VALUE}, '{_BEFORE}', 2) || regexp_extract({VALUE}, '{_AFTER}', 1))"
_BRACKETED = rf"regexp_full_match({_PRICE}, '\({_SIZE}\)|{_SIZE}-')"
BARE = (
    f"CASE WHEN TRY_CAST({VALUE} AS INTEGER) IS NOT NULL THEN {VALUE} WHEN {matches(GAP)} THEN NULL "
    f"WHEN regexp_full_match({_PRICE}, '[+{_MINUS}]?{_SIZE}') THEN trim(rtrim({_PRICE}, '%')) "
    f"WHEN {_BRACKETED} THEN '-' || regexp_extract({_PRICE}, '{_DIGITS}') "
    f"WHEN {matches(DASH)} THEN NULL WHEN {_PRICE} = '-' THEN '0' ELSE {VALUE} END"  # accountants write zero as $ -
)
"""A value without its currency or per cent sign, and with a minus for brackets. NULL if it marks a gap."""


@dataclass(frozen=True)
class Format:
    """What `BARE` took from a column. Each text is a value that shows it."""

    misfits: Misfits
    """Of the bare values."""
    gaps: int
    gap: str | None
    dash: str | None
    price: str | None
    currencies: list[str] | None
    percentage: str | None
    no_percentage: str | None
    bracketed: str | None
    unbracketed: str | None

    @property
    def decimal(self) -> str | None:
        """The mark that goes with its currency, when a value such as $1,000 leaves that open."""
        return "." if self.price and self.price.lstrip("-(").startswith(("$", "£", "¥", "₹")) else None

    def reading(self, name: str, bare: Reading) -> Reading | None:
        """`bare` is the reading of the bare values. None if the column is text after all."""
        if self.misfits["empty"] is None and not self._has_only_errors:
            return None
        if bare.sql is None:
            return bare if bare.in_doubt else None
        if doubt := self._doubt():
            return Reading(note=doubt, in_doubt=True)
        sql, notices = bare.sql.replace(VALUE, f"({BARE})"), list(bare.notices)
        if self.percentage:  # 12.3 / 100 is not the double that 0.123 is
            sql = f"COALESCE(TRY_CAST({sql} || 'e-2' AS DOUBLE), {sql} / 100)"
            notices.append(f"Column {name!r} holds percentages, such as {self.percentage!r}, read so that 100% is 1.")
        elif self.bracketed:
            notices.append(f"Column {name!r} was read as numbers, in which {self.bracketed!r} is negative.")
        elif self.price:
            notices.append(f"Column {name!r} holds amounts, such as {self.price!r}, read as numbers.")
        if self.gap:
            notices.append(_missing(name, self.gap, self.gaps))
        is_shown = bool(self.percentage or self.bracketed or self.price)
        return replace(bare, sql=sql, notices=tuple(notices), is_code=bare.is_code and not is_shown,
                       respelt=bare.respelt and not is_shown)  # fmt: skip

    @property
    def _has_only_errors(self) -> bool:
        return bool(self.gap and self.gap.startswith("#"))

    def _doubt(self) -> str | None:
        if self.dash:
            return f"it holds {self.dash!r}, which could mean zero or missing. Write 0, or leave it empty"
        if len(currencies := sorted(self.currencies or ())) > 1:
            return f"it holds amounts in {currencies[0]} and in {currencies[1]}. Convert them to one currency"
        if self.percentage and self.no_percentage:
            return f"it holds {self.percentage!r} and {self.no_percentage!r}. Write a % after all or none"
        is_amount = (
            self.price or self.percentage or (self.unbracketed and (self.misfits["no ."] or self.misfits["no ,"]))
        )
        if self.bracketed and not is_amount:  # (1) and 2- are also how notes and grades are written
            return f"it holds {self.bracketed!r}, where a negative number needs a minus sign before it"
        return None


def formats_of(engine: Engine, rows: str, names: Sequence[str]) -> dict[str, Format]:
    """Of those among the columns whose bare values are all of one type."""
    if not names:
        return {}
    bare = ", ".join(f"{filled(BARE, name)} AS {quoted(name, DIALECT)}" for name in names)
    found = misfits_of(engine, f"(SELECT {bare} FROM {rows})", names)
    given = f"upper({VALUE}) NOT IN ({', '.join(map(text, MISSING))})"
    sized = f"regexp_matches({VALUE}, '[1-9]')"
    facts = [
        f"count(*) FILTER ({matches(GAP)} AND {given})",
        _example(f"{matches(GAP)} AND {given}"),
        _example(matches(DASH)),
        _example(f"{_CURRENCY} <> ''"),
        f"list(DISTINCT {_CURRENCY}) FILTER ({_CURRENCY} <> '')",
        _example(f"contains({VALUE}, '%')"),
        _example(f"NOT contains({VALUE}, '%') AND {sized} AND NOT {matches(GAP)}"),
        _example(_BRACKETED),
        _example(f"NOT {_BRACKETED} AND {sized}"),
    ]
    formats = {}
    for name in (name for name in names if has_type(found[name])):
        answer = engine.run(f"SELECT {filled(', '.join(facts), name)} FROM {rows}", "types")
        formats[name] = Format(found[name], *(answer.values(place)[0] for place in range(len(facts))))
    return formats


def text_readings(engine: Engine, rows: str, readings: Mapping[str, Reading]) -> dict[str, Reading]:
    """For columns of text. A spreadsheet's error is no level. NA may be one, as it is among the codes of countries."""
    if not readings:
        return {}
    is_error = f"(starts_with({RAW}, '#') AND {matches(ERROR)} OR {RAW} = '\\N')"
    # Few columns hold any of these, and the first character rules out most values.
    firsts = sorted({ord(mark[:1] or "\0") for mark in (*_ODD_LEVELS, "#", "\\")})
    is_odd = f"list_contains({firsts}, ascii({RAW}))"
    found = dict(readings)
    odd = engine.run(
        f"SELECT {', '.join(filled(f'bool_or({is_odd})', name) for name in readings)} FROM {rows}", "types"
    )
    facts = [
        f"count(*) FILTER ({is_error})",
        _example(is_error),
        f"min({RAW}) FILTER ({RAW} IN ({', '.join(map(text, _ODD_LEVELS))}))",
        f"bool_and(strlen({RAW}) = 2 AND upper({RAW}) = {RAW})",
    ]
    for name in (name for place, name in enumerate(readings) if odd.values(place)[0]):
        answer = engine.run(f"SELECT {filled(', '.join(facts), name)} FROM {rows}", "types")
        errors, error, mark, are_codes = (answer.values(place)[0] for place in range(len(facts)))
        found[name] = replace(found[name], odd_level=None if are_codes else mark)
        if errors:
            sql = f"CASE WHEN NOT {is_error} THEN {RAW} END"
            found[name] = replace(found[name], sql=sql, notices=(_missing(name, error, errors),))
    return found


def _example(condition: str) -> str:
    return f"min(left({VALUE}, 80)) FILTER ({condition})"


def _missing(name: str, example: str, rows: int) -> str:
    return f"Column {name!r} holds a mark such as {example!r} in {counted(rows, 'row')}, read as missing."
