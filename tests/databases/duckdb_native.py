"""DuckDB with the native aggregate. `duckdb` is a caller's plain connection, and so has portable SQL."""

import glmsql
from tests.databases.base import PASSES, require_native
from tests.databases.duckdb import DuckDB


class NativeDuckDB(DuckDB):
    by_default = PASSES

    @staticmethod
    def connect(path):
        require_native()
        return glmsql.connect(path)


DATABASE = NativeDuckDB
