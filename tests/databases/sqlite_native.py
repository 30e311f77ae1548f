"""SQLite by its path, which gets the native aggregate. `sqlite` is a caller's connection, and so has portable SQL."""

from contextlib import contextmanager
from unittest.mock import patch

import glmsql
from tests.databases.base import require_native
from tests.databases.sqlite import SQLite


class NativeSQLite(SQLite):
    @classmethod
    @contextmanager
    def open(cls):
        require_native()
        with super().open() as db:
            yield db

    def fit(self, formula, data, **options):
        table = data if isinstance(data, str) else self.load(data)
        with patch("glmsql.engines.sqlite_file.LEAST_ROWS", 2):  # so that small tables are summed in ranges too
            return glmsql.fit(formula, table, con=self.url, **options)


DATABASE = NativeSQLite
