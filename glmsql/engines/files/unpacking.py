"""From a path, a glob or a stream to plain files on disk, which can be read more than once."""

from __future__ import annotations

import bz2
import gzip
import lzma
import os
import re
import shutil
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any, Literal, TypeAlias

from glmsql.errors import DataError, listing

Form: TypeAlias = Literal["text", "parquet", "workbook", "zstd", "feather", "stata"]
STDIN = "-"
_PACKED: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open}
_PACKED |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
# How each kind of file begins. Stata's older formats give their version, their byte order and a 1.
_FORMS: dict[Form, bytes] = {
    "parquet": rb"PAR1",
    "workbook": rb"PK\x03\x04",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "feather": rb"ARROW1\0|FEA1|\xff{4}",
    "stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
}
_UNREAD = {
    "an SPSS file, which pandas.read_spss reads": rb"\$FL[23]@|.{0,60}SPSS PORT FILE",
    "a SAS data set, which pandas.read_sas reads": rb"\0{12}\xc2\xea\x81\x60",
    "a SAS transport file, which pandas.read_sas reads": rb"HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\*",
    "one of R's own files": rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]",
    "an ORC file, which pandas.read_orc reads": rb"ORC[\x00-\x08\x0b\x0e-\x1f\x80-\xff]|ORC\n.{0,8}\0",
    "an Avro file": rb"Obj\x01",
    "an HDF5 file": rb"\x89HDF",
    "a MATLAB file": rb"MATLAB \d\.\d MAT-file",
    "a NumPy array": rb"\x93NUMPY",
    "a pickle": rb"\x80[\x04\x05]\x95",
    "a PDF document": rb"%PDF-",
    "JSON": rb'(\xef\xbb\xbf)?\s*(\[\s*)?\{\s*"[^"]*"\s*:',
    "HTML or XML": rb"(\xef\xbb\xbf)?\s*<(?i:\?xml|!doctype|html|table[ >])",
}


def is_stream(path: str) -> bool:
    """Standard input or a pipe, which can be read only once."""
    return path == STDIN or not os.path.isfile(path)


def is_parquet(path: str) -> bool:
    return not is_stream(path) and (path.lower().endswith(".parquet") or _start(Path(path)).startswith(b"PAR1"))


def unpacked(path: str, spare: Path) -> tuple[Path, Form]:
    """The file itself, or else its contents in the folder `spare`."""
    plain = Path(path)
    if path == STDIN:
        plain = _copied(getattr(sys.stdin, "buffer", sys.stdin), spare / "spooled")
    elif is_stream(path):
        with open(path, "rb") as stream:
            plain = _copied(stream, spare / "spooled")
    try:
        start = _start(plain)
        if opener := next((opener for mark, opener in _PACKED.items() if start.startswith(mark)), None):
            with opener(plain) as stream:
                plain = _copied(stream, spare / "unpacked")
        elif start.startswith(b"PK\x03\x04"):
            with zipfile.ZipFile(plain) as archive:
                if "xl/workbook.xml" in archive.namelist():
                    return plain, "workbook"
                with archive.open(_only_member(archive)) as stream:
                    plain = _copied(stream, spare / "unpacked")
    except (EOFError, RuntimeError, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile, zlib.error) as error:
        raise DataError(f"It is a damaged or locked archive or spreadsheet: {error}.") from None
    return plain, _form(_start(plain))


def _form(start: bytes) -> Form:
    if not start:
        raise DataError("It is empty.")
    if start.startswith(b"SQLite format 3") or start[8:12] == b"DUCK":
        raise DataError("It is a database. Give it as `con`, and the table's name as `data`.")
    if start.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("It is an old or password-protected Excel workbook. Save it as .xlsx with no password, or CSV.")
    if unread := next((what for what, mark in _UNREAD.items() if re.match(mark, start, re.S)), None):
        raise DataError(f"It is {unread}. Give its table as a frame, or save that as Parquet or CSV.")
    return next((form for form, mark in _FORMS.items() if re.match(mark, start)), "text")


def _only_member(archive: zipfile.ZipFile) -> str:
    names = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX/")]
    if "mimetype" in names or "xl/workbook.bin" in names:
        raise DataError("It is a kind of spreadsheet that glmsql does not read. Save it as .xlsx or CSV.")
    if len(names) != 1:
        raise DataError(f"It is a zip archive of several files: {listing(map(repr, names))}. Unpack it.")
    return names[0]


def _start(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(128)


def _copied(stream: IO[Any] | None, target: Path) -> Path:
    if stream is None:
        raise DataError("It is closed.")
    with target.open("wb") if isinstance(stream.read(0), bytes) else target.open("w", encoding="utf-8") as file:
        shutil.copyfileobj(stream, file)
    return target
