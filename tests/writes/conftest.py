"""A model whose predictions have a closed form, and tables to write them to."""

import itertools
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pytest

import glmsql
from glmsql.engines import journal

ROWS = pd.DataFrame({"id": range(8), "x": [0.0, 1.0] * 4, "g": list("aaaabbbb")})
_numbers = itertools.count()


@pytest.fixture(scope="session")
def model():
    """It predicts 1/3 where x is 0, and 2/3 where it is 1."""
    return glmsql.fit("y ~ x", pd.DataFrame({"x": [0, 0, 0, 1, 1, 1], "y": [1, 0, 0, 1, 1, 0]}), family="binomial")


@pytest.fixture
def t():
    """A free name, and the start of others."""
    return f"w{next(_numbers)}w"


def run(db, script):
    """Statements with `;;` between them."""
    for statement in script.split(";;"):
        db.execute(statement.strip())


def fill(db, table):
    db.execute(f"INSERT INTO {table} (id, x, g) VALUES {', '.join(map(str, ROWS.itertuples(False, None)))}")


def count(db, table):
    return int(db.execute(f"SELECT COUNT(*) FROM {table}")[0][0])


def assert_scored(db, table, ids=range(8), name="prediction"):
    found = db.frame(f"SELECT id, x, {name} FROM {table} ORDER BY id")
    assert list(found.id) == list(ids)
    np.testing.assert_allclose(found[name].astype(float), (1 + found.x.astype(float)) / 3, rtol=1e-7)


@contextmanager
def refused(db, table, why):
    """The block must fail for this reason, and leave the table's columns and rows as they were."""
    before = db.frame(f"SELECT * FROM {table} ORDER BY 1")
    with pytest.raises(glmsql.GlmsqlError, match=why):
        yield
    pd.testing.assert_frame_equal(db.frame(f"SELECT * FROM {table} ORDER BY 1"), before)


@contextmanager
def before(start, act):
    """Act once, just before glmsql sends a statement that starts so."""
    done = []

    def watch(sql, purpose):
        if not done and sql.startswith(start):
            done.append(True)
            act()

    with journal.watched(watch):
        yield
    assert done
