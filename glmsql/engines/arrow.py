"""The fields of a serialised Arrow schema, which is also how a Parquet file records the types that Parquet lacks.

pyarrow may not be installed, and refuses a whole schema for one of Polars' 128-bit integers. The layout is that of
Message.fbs and Schema.fbs, in Arrow's specification.
"""

from __future__ import annotations

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

_INT, _TIMESTAMP, _DURATION = 2, 10, 18
_CONTINUATION = b"\xff\xff\xff\xff"


@dataclass(frozen=True)
class ArrowField:
    name: str
    zone: str = ""
    ticks: int = 0
    """How many units of a duration make a second."""
    wide_integer: str = ""
    """DuckDB's name for its type, if that has 128 bits."""
    is_dictionary: bool = False
    is_ordered: bool = False
    metadata: Mapping[str, str] = field(default_factory=dict)


def arrow_fields(message: bytes) -> list[ArrowField]:
    """None are found in a schema that is damaged."""
    try:
        body = message.removeprefix(_CONTINUATION)[4:]
        schema = _Table.pointed_at(body, 0).table(2)
        return [_field(each) for each in schema.tables(1)] if schema else []
    except struct.error:
        return []


def _field(table: _Table) -> ArrowField:
    kind, details, dictionary = table.number(2, "B"), table.table(3), table.table(4)
    found: dict[str, Any] = {}
    if details and kind == _TIMESTAMP:
        found["zone"] = details.text(1)
    elif details and kind == _DURATION:
        found["ticks"] = 1000 ** min(details.number(0, "H", default=1), 3)
    elif details and kind == _INT and details.number(0, "i") == 128:
        found["wide_integer"] = "HUGEINT" if details.number(1, "B") else "UHUGEINT"
    if dictionary:
        found |= {"is_dictionary": True, "is_ordered": bool(dictionary.number(2, "B"))}
    return ArrowField(table.text(0), metadata={pair.text(0): pair.text(1) for pair in table.tables(6)}, **found)


@dataclass(frozen=True)
class _Table:
    """A FlatBuffers table. It begins with the distance back to a list of its fields' offsets."""

    buffer: bytes
    start: int

    @classmethod
    def pointed_at(cls, buffer: bytes, pointer: int) -> _Table:
        return cls(buffer, pointer + struct.unpack_from("<I", buffer, pointer)[0])

    def number(self, slot: int, code: str, default: int = 0) -> int:
        return self._read(code, place) if (place := self._place(slot)) else default

    def table(self, slot: int) -> _Table | None:
        return self.pointed_at(self.buffer, place) if (place := self._place(slot)) else None

    def text(self, slot: int) -> str:
        start, length = self._vector(slot)
        return self.buffer[start : start + length].decode(errors="replace")

    def tables(self, slot: int) -> list[_Table]:
        start, length = self._vector(slot)
        return [self.pointed_at(self.buffer, start + 4 * item) for item in range(length)]

    def _vector(self, slot: int) -> tuple[int, int]:
        vector = self.table(slot)
        return (vector.start + 4, self._read("I", vector.start)) if vector else (0, 0)

    def _place(self, slot: int) -> int:
        """0 if the field is absent."""
        offsets, entry = self.start - self._read("i", self.start), 4 + 2 * slot
        offset = self._read("H", offsets + entry) if entry < self._read("H", offsets) else 0
        return offset and self.start + offset

    def _read(self, code: str, place: int) -> int:
        return int(struct.unpack_from(f"<{code}", self.buffer, place)[0])
