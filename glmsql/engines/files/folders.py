"""Which files a path, a glob or a folder means, and the columns that are in the names of their folders."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterator
from pathlib import PurePath
from urllib.parse import unquote

from glmsql.engines.files.unpacking import STDIN, is_parquet

NO_PARTITION = ("__HIVE_DEFAULT_PARTITION__", "NULL", "")
"""How a folder's name says that a key is missing."""
_BOOKKEEPING = re.compile(r"_(SUCCESS|metadata|common_metadata|(started|committed)_.*)|.*\._COPYING_")
_LOGS = {"_delta_log": "Delta Lake", ".hoodie": "Hudi", "metadata/*.metadata.json": "Iceberg"}


def matching(pattern: str) -> list[str]:
    """As for Spark and pandas, what begins with _ or a dot is not data, unless it is asked for."""
    if pattern == STDIN:
        return [pattern]
    pattern = os.path.expanduser(pattern)
    if os.path.isdir(pattern):
        return sorted(_parts(pattern))
    if os.path.exists(pattern):
        return [pattern]
    paths = sorted(path for path in glob.glob(pattern, recursive=True) if not os.path.isdir(path))
    if any(part.startswith("_") for part in PurePath(pattern).parts[_depth(pattern) :]):
        return paths
    return [
        path
        for path in paths
        if not any(map(_is_hidden, _below(pattern, path))) and not _BOOKKEEPING.fullmatch(os.path.basename(path))
    ]


def _parts(folder: str) -> Iterator[str]:
    """Hive and Trino give a part no extension."""
    for parent, folders, names in os.walk(folder, followlinks=True):
        folders[:] = [name for name in folders if not _is_hidden(name)]
        paths = (os.path.join(parent, name) for name in names if not _is_hidden(name) and not _BOOKKEEPING.match(name))
        yield from (path for path in paths if is_parquet(path) and os.path.getsize(path))


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or (name.startswith("_") and "=" not in name)


def _depth(pattern: str) -> int:
    """How many of its parts name the one place that holds all of its files."""
    parts = PurePath(pattern).parts
    if os.path.exists(pattern):
        return len(parts)
    return next((place for place, part in enumerate(parts) if re.search(r"[*?[]", part)), len(parts))


def _below(pattern: str, path: str) -> tuple[str, ...]:
    return PurePath(path).parts[_depth(os.path.expanduser(pattern)) : -1]


def partition_of(pattern: str, path: str) -> dict[str, str | None]:
    """From folders such as year=2024, but not from those that the path given has spelt out."""
    pairs = (folder.split("=") for folder in _below(pattern, path))
    return {pair[0]: None if pair[1] in NO_PARTITION else unquote(pair[1]) for pair in pairs if pair[0] and pair[1:]}


def table_format(pattern: str) -> str | None:
    """The format of a folder whose log says which of its files are current."""
    folder = glob.escape(os.path.expanduser(pattern))
    return next((name for log, name in _LOGS.items() if glob.glob(os.path.join(folder, log))), None)
