"""A SELECT that gives other rows each time is refused, and the message says why."""

import numpy as np
import pandas as pd
import pytest

import glmsql

N = 400
ROWS = pd.DataFrame({"id": range(N), "x": np.sin(np.arange(N)), "g": list("abcd") * (N // 4), "y": np.arange(N) % 7})
DRAWS = {"sqlite": "(random() / 1.9e19 + 0.5)", "mysql": "rand()", "clickhouse": "randCanonical()", "spark": "rand()"}


@pytest.fixture(scope="module")
def table(db):
    return db.load(ROWS)


@pytest.fixture
def draw(db):
    return DRAWS.get(db.name, "random()")


@pytest.mark.parametrize(
    "data",
    [
        "SELECT * FROM {table} WHERE {draw} < 0.5",
        "SELECT * FROM {table} ORDER BY {draw} LIMIT 200",  # as many rows each time
        "SELECT y, g, x + {draw} AS x FROM {table}",
    ],
    ids=["where", "order", "value"],
)
def test_random_rows_are_refused(db, table, draw, data):
    if db.name == "spark":
        pytest.skip("it may give a function one seed for a while")
    data = data.format(table=table, draw=draw)
    for method in ("irls", "auto"):
        with pytest.raises(glmsql.DataError, match=r"not repeatable.*it has rand\w*\(\)"):
            db.fit("y ~ x + g", data, family="poisson", method=method)
    with pytest.raises(glmsql.DataError, match="not repeatable"):
        glmsql.fit_by("y ~ x", data, by="g", con=db.con)


def test_a_filter_and_a_view_are_looked_into(db, table, draw):
    with pytest.raises(glmsql.DataError, match="not repeatable"):
        db.fit("y ~ g", table, where=f"{draw} < 0.5")
    if db.name not in ("mysql", "spark"):
        db.execute(f"CREATE VIEW {table}_drawn AS SELECT * FROM {table} ORDER BY {draw} LIMIT 200")
        db.execute(f"CREATE VIEW {table}_outer AS SELECT * FROM {table}_drawn")
        for data in (f"{table}_drawn", f"SELECT y, g FROM {table}_outer"):
            with pytest.raises(glmsql.DataError, match="not repeatable"):
                db.fit("y ~ g", data)


def test_what_only_looks_random_is_fitted(db, table, draw):
    wanted = np.polyfit(ROWS.x, ROWS.y, 1)[::-1]
    for data in (f"SELECT *, {draw} AS unused FROM {table}", f"SELECT * FROM {table} LIMIT {N}"):
        np.testing.assert_allclose(db.fit("y ~ x", data).params, wanted, rtol=1e-9)
    plain = db.fit("y ~ x", f"SELECT * FROM {table} WHERE g <> 'random()' ORDER BY id LIMIT {N}")
    assert "repeat" not in {query.purpose for query in plain.queries}


def test_a_sample_needs_a_seed(duck):
    table = duck.load(ROWS)
    with pytest.raises(glmsql.DataError, match="USING SAMPLE with no seed"):
        duck.fit("y ~ x", f"SELECT * FROM {table} USING SAMPLE 100 ROWS")
    assert duck.fit("y ~ x", f"SELECT * FROM {table} USING SAMPLE reservoir(100 ROWS) REPEATABLE (1)").nobs == 100


def test_a_limit_needs_an_order_where_a_scan_starts_where_the_last_stopped(postgres):
    """Postgres does that on a table larger than a quarter of its buffers. Nearly empty pages make one cheaply."""
    ((pages,),) = postgres.execute("SELECT setting::int / 4 + 500 FROM pg_settings WHERE name = 'shared_buffers'")
    postgres.execute(
        "CREATE UNLOGGED TABLE roomy WITH (fillfactor = 10) AS "
        f"SELECT i AS id, i % 7 AS y, sin(i) AS x, repeat('.', 900) AS pad FROM generate_series(1, {pages}) AS i"
    )
    with pytest.raises(glmsql.DataError, match=r"not repeatable.*LIMIT with no ORDER BY"):
        postgres.fit("y ~ x", "SELECT * FROM roomy LIMIT 500")
    assert postgres.fit("y ~ x", "SELECT * FROM roomy ORDER BY id LIMIT 500").nobs == 500
    postgres.execute("DROP TABLE roomy")


def test_a_cause_that_is_out_of_sight_is_still_suggested(duck):
    duck.execute("CREATE MACRO coin() AS random() < 0.5")
    data = f"SELECT * FROM {duck.load(pd.concat([ROWS] * 50))} WHERE coin()"
    with pytest.raises(glmsql.DataError, match=r"(?s)changed.*not repeatable.*at random"):
        duck.fit("y ~ x", data, family="poisson", method="irls")
