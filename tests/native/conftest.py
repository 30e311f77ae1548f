"""A connection that has the aggregate, on each of its engines. No test may leave any of its memory held."""

import ctypes
from contextlib import closing

import pytest

import glmsql
from glmsql import native
from tests.databases import require_native


@pytest.fixture(autouse=True)
def bytes_held():
    require_native()
    held = ctypes.CDLL(str(native.LIBRARY)).glmsql_bytes_held
    held.restype = ctypes.c_size_t
    yield held
    assert held() == 0


@pytest.fixture(params=["duckdb", "sqlite"])
def engine(request):
    return request.param


@pytest.fixture
def con(engine, tmp_path, bytes_held):
    if engine == "duckdb":
        connection, reason = glmsql.connect(), None
    else:
        connection, reason = native.sqlite_connection(f"{(tmp_path / 'raw.sqlite').as_uri()}?mode=rwc")
    assert reason is None
    with closing(connection):
        yield connection
