"""A value written in a formula, in the type of the column that it meets."""

from __future__ import annotations

import datetime
import re
import zoneinfo
from typing import NamedTuple

import numpy as np

from glmsql.errors import FormulaError
from glmsql.schema import Kind, Level

SECONDS = {"date": 86400, "timestamp": 1}
"""In the unit of each kind."""
_NUMBER = re.compile(r"[+-]?(?:(\d{1,20})|(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)", re.ASCII)
_OFFSET = re.compile(r"([+-])(\d\d)(?::?(\d\d))?")
TRUTHS = {"false": 0, "true": 1}


class Type(NamedTuple):
    """As `Column` describes these."""

    kind: Kind
    zone: str = ""
    single: bool = False

    def level(self, written: object) -> Level | None:
        """The value as a column of this type has it. None if it could not have it."""
        if self.kind == "text":
            return written if isinstance(written, str) else None
        if isinstance(written, str) and self.kind in SECONDS:
            seconds = _seconds(written, self.zone)
            return None if seconds is None else seconds / SECONDS[self.kind]
        if isinstance(written, str):
            written = TRUTHS.get(written.lower()) if self.kind == "boolean" else number_spelt(written)
        if not isinstance(written, int | float) or not abs(written) < 1e308:
            return None
        if self.kind in ("integer", "boolean") and written % 1 == 0:
            return int(written)
        return in_single(written) if self.single else float(written)


def number_spelt(text: str) -> int | float | None:
    found = _NUMBER.fullmatch(text)
    return None if found is None else int(text) if found[1] else float(text)


def in_single(number: float) -> float:
    """The nearest number of single precision, if it is within their range."""
    return float(np.float32(number)) if 1e-37 < abs(number) < 1e38 else float(number)


def _seconds(text: str, zone: str) -> float | None:
    try:
        moment = datetime.datetime.fromisoformat(re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", text))
    except ValueError:
        return None
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone_named(zone))
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise FormulaError(
                f"The clocks change in {zone}, so {text!r} comes twice or never. Add its offset, as in "
                f"{moment.isoformat(' ')!r}."
            )
    return moment.timestamp()


def zone_named(zone: str) -> datetime.tzinfo:
    if zone in ("", "UTC", "Etc/UTC", "Z"):
        return datetime.UTC
    try:
        if found := _OFFSET.fullmatch(zone):
            size = datetime.timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
            return datetime.timezone(-size if found[1] == "-" else size)
        return zoneinfo.ZoneInfo(zone)
    except (KeyError, ValueError, OSError):
        raise FormulaError(
            f"The time zone {zone!r} is not known. Give each time its offset, as in '2024-01-31 00:00+01:00'."
        ) from None
