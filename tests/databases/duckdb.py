"""DuckDB, in a temporary file."""

import tempfile
from contextlib import contextmanager
from pathlib import Path

import duckdb

from tests.databases.base import Database


class DuckDB(Database):
    name = "duckdb"
    connect = staticmethod(duckdb.connect)

    def insert(self, table, frame):
        self.con.register("loaded", frame.set_axis([f"c{place}" for place in range(frame.shape[1])], axis=1))
        self.con.execute(f"INSERT INTO {table} SELECT * FROM loaded")
        self.con.unregister("loaded")

    @classmethod
    @contextmanager
    def open(cls):
        with tempfile.TemporaryDirectory() as folder, cls.connect(path := Path(folder, "test.duckdb")) as con:
            yield cls(con, f"duckdb:///{path}")


DATABASE = DuckDB
