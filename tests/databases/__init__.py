"""A scratch database on each real engine. Each module here, but `base`, has one engine's `DATABASE`."""

import importlib
import pkgutil

from tests.databases.base import Database, quoted, require, require_native, require_program

_FIRST = ["duckdb", "sqlite", "postgres"]
_OTHERS = [each.name for each in pkgutil.iter_modules(__path__) if each.name not in (*_FIRST, "base")]
_NAMES = _FIRST + sorted(_OTHERS, key=lambda name: name.endswith("_native"))
DATABASES = {name: importlib.import_module(f"{__name__}.{name}").DATABASE for name in _NAMES}
ENGINES = {name: database.open for name, database in DATABASES.items()}

__all__ = ["DATABASES", "ENGINES", "Database", "quoted", "require", "require_native", "require_program"]
