"""A failure leaves the lender's open transaction as it was, or else says that the database gave it up."""

import importlib
import sqlite3
import subprocess
import sys
from contextlib import closing, suppress

import duckdb
import pytest

import glmsql
from glmsql.engines import journal
from tests.engines.test_interrupt import SLOW
from tests.oracles import sample

LOST = "has given up the transaction that was open on this connection"


@pytest.fixture(scope="module")
def model():
    return glmsql.fit("normal ~ y", sample(20).assign(y=lambda frame: frame.x))


@pytest.fixture
def busy(request, database):
    """A database, and a table from which its open transaction has deleted a level."""
    db = database(request.param)
    table = db.load(sample(20))
    db.execute("BEGIN")
    db.execute(f"DELETE FROM {table} WHERE g = 'a'")
    yield db, table
    with suppress(sqlite3.OperationalError):
        db.execute("ROLLBACK")


def kept(db, table):
    return db.execute(f"SELECT COUNT(*) FROM {table} WHERE g = 'a'") == [(0,)]


@pytest.mark.parametrize("busy", ["duckdb", "sqlite", "postgres"], indirect=True)
@pytest.mark.parametrize("fault", [{"where": "nothing > 1"}, {"where": "(1 +)"}, {"weights": "x"}])
def test_a_mistake_costs_nothing(busy, fault):
    db, table = busy
    with pytest.raises(glmsql.GlmsqlError) as caught:
        db.fit("normal ~ z", table, **fault)
    assert LOST not in str(caught.value)
    assert kept(db, table)


@pytest.mark.parametrize("busy", ["postgres"], indirect=True)
def test_savepoints_survive_a_failed_statement(busy, model):
    db, table = busy
    with pytest.raises(glmsql.EngineError, match="invalid input"):
        db.fit("normal ~ z", table, where="CAST(g AS INT) > 0")
    with pytest.raises(glmsql.EngineError, match="timeout"):
        model.predict_into("never", SLOW[db.name], con=db.con, timeout=0.2)
    assert kept(db, table)


@pytest.mark.parametrize("busy", ["duckdb"], indirect=True)
def test_duckdb_has_no_savepoints(busy):
    db, table = busy
    with pytest.raises(glmsql.EngineError, match=f"(?s)Could not convert.*{LOST}"):
        db.fit("normal ~ z", table, where="CAST(g AS INT) > 0")
    with pytest.raises(duckdb.TransactionException):
        db.execute("SELECT 1")


@pytest.mark.parametrize("busy", ["sqlite"], indirect=True)
def test_sqlite_gives_up_everything_when_a_write_is_cancelled(busy, model):
    db, table = busy

    def cancel_the_write(sql, purpose):
        db.con.create_function("stop", 0, lambda: purpose == "write" and db.con.interrupt())

    with journal.watched(cancel_the_write), pytest.raises(glmsql.EngineError, match=f"(?s)interrupted.*{LOST}"):
        model.predict_into("never", f"SELECT x AS y, stop() AS s FROM {table}", con=db.con)
    assert not kept(db, table)


def test_a_failure_in_our_own_transaction_blames_no_other(duck, model):
    with pytest.raises(glmsql.EngineError, match="Could not convert") as caught:
        model.predict_into("never", f"SELECT CAST(g AS INT) AS y FROM {duck.load(sample(9))}", con=duck.con)
    assert LOST not in str(caught.value)
    assert duck.execute("SELECT 1") == [(1,)]


@pytest.mark.parametrize("engine", ["sqlite3", "duckdb"])
def test_a_fit_by_path_leaves_the_callers_lock_on_the_file(tmp_path, engine):
    path = str(tmp_path / f"t.{engine}")
    with closing(importlib.import_module(engine).connect(path)) as con:
        con.execute("CREATE TABLE t AS SELECT 1 AS y, 0 AS x UNION ALL SELECT 3, 1 UNION ALL SELECT 4, 1")
        con.execute("BEGIN")
        con.execute("INSERT INTO t VALUES (9, 9)")
        assert glmsql.fit("y ~ x", "t", con=path).nobs == 3
        impatient = ", timeout=0" * (engine == "sqlite3")
        intruder = f"import {engine}; {engine}.connect({path!r}{impatient}).execute('DELETE FROM t')"
        assert "lock" in subprocess.run([sys.executable, "-c", intruder], capture_output=True, text=True).stderr
