"""A user who may read only some of a table's columns."""

from contextlib import closing

import numpy as np
import pytest

import glmsql
from tests.databases import require
from tests.oracles import sample

ROWS = sample(3000)[["count", "x", "g"]].rename(columns={"count": "y"}).assign(id=range(3000), secret="hidden")


@pytest.fixture(scope="module", params=["postgres", "mysql"])
def granted(request, database):
    """A table, and the connection of a user who may not read its `secret`."""
    if request.param not in request.config.getoption("engines"):
        pytest.skip("--engines does not name it")
    db = database(request.param)
    table = db.load(ROWS)
    user = f"{table}_reader" + "@localhost" * (db.name == "mysql")
    db.execute(f"CREATE USER {user}")
    db.execute(f"GRANT SELECT (y, x, g, id) ON {table} TO {user}")
    if db.name == "postgres":
        con = require("psycopg").connect(db.url, user=user)
    else:
        con = require("pymysql").connect(unix_socket=db.con.unix_socket, user=f"{table}_reader", database=db.schema)
    with closing(con):
        yield table, con


@pytest.mark.parametrize("where", [None, "id % 3 > 0"])
@pytest.mark.parametrize("method", ["auto", "irls"])
def test_it_fits(granted, where, method):
    table, con = granted
    options = {"family": "poisson", "where": where, "method": method, "cov": "HC0"}
    found, wanted = glmsql.fit("y ~ x + g", table, con=con, **options), glmsql.fit("y ~ x + g", ROWS, **options)
    np.testing.assert_allclose([found.params, found.bse], [wanted.params, wanted.bse], rtol=1e-7)


def test_all_that_follows_a_fit_works_too(granted):
    table, con = granted
    formula, options = "y ~ bs(x, df=4) + g + sql('id % 2')", {"family": "poisson", "cluster": "id"}
    found, wanted = glmsql.fit(formula, table, con=con, **options), glmsql.fit(formula, ROWS, **options)
    np.testing.assert_allclose(found.predict(table, con), wanted.predict(ROWS), rtol=1e-7)
    np.testing.assert_allclose(found.calibration().iloc[:, -1], wanted.calibration().iloc[:, -1], rtol=1e-6)
    assert glmsql.fit("y ~ x", table, con=con, family="poisson", method="one_step", seed=1).nobs == 3000
    assert len(glmsql.fit_by("y ~ x", table, by="g", con=con)) == ROWS.g.nunique()


def test_a_forbidden_column_is_named(granted):
    table, con = granted
    with pytest.raises(glmsql.GlmsqlError, match=r"(permission to read the|no) column 'secret'"):
        glmsql.fit("y ~ secret", table, con=con)
    with pytest.raises(glmsql.EngineError, match="denied"):
        glmsql.fit("y ~ x", table, con=con, where="secret = 'hidden'")
