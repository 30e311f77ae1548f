"""SQLite by its path, which gets the native aggregate. `sqlite` is a caller's connection, and so has portable SQL."""

from contextlib import contextmanager
from unittest.mock import patch

from tests.databases.base import PASSES, require_native
from tests.databases.sqlite import SQLite


class NativeSQLite(SQLite):
    by_default = PASSES
    fits_by_url = True

    @classmethod
    @contextmanager
    def open(cls):
        require_native()
        with super().open() as db:
            yield db

    def fit(self, formula, data, **options):
        with patch("glmsql.engines.sqlite_file.LEAST_ROWS", 2):  # so that small tables are summed in ranges too
            return super().fit(formula, data, **options)


DATABASE = NativeSQLite
