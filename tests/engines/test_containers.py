"""One table in every container gives one fit, and a model fitted to any of them scores all the others alike."""

import datetime
import functools
from decimal import Decimal
from fractions import Fraction

import duckdb
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.api as sm

import glmsql
from tests.oracles import statsmodels_fit

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FORMULA = "y ~ x + n + C(k) + g + flag + day + moment"
COLUMNS = ["y", "x", "n", "k", "g", "flag", "day", "moment", "span"]
EPOCH = datetime.datetime(1970, 1, 1)


def drawn(seed=0, rows=90):
    """Python's own values, with a gap in each column but the first. Every number is exact in half precision."""
    random = np.random.default_rng(seed)
    columns = {
        "y": random.poisson(4, rows).tolist(),
        "x": (random.integers(-40, 40, rows) / 8).tolist(),
        "n": random.integers(0, 100, rows).tolist(),
        "k": random.choice([2, 10, 33], rows).tolist(),
        "g": random.choice(["Köln", 'a, "b"', "z z"], rows).tolist(),
        "flag": (random.random(rows) < 0.5).tolist(),
        "day": [datetime.date(2024, 1, 1) + datetime.timedelta(int(d)) for d in random.integers(0, 400, rows)],
        "moment": [
            datetime.datetime(2024, 3, 1) + datetime.timedelta(0, int(s)) for s in random.integers(0, 9e7, rows)
        ],
        "span": [datetime.timedelta(0, int(s)) for s in random.integers(3e4, 2e5, rows)],
    }
    for name, row in zip(COLUMNS[1:], random.permutation(rows), strict=False):
        columns[name][row] = None
    return columns


VALUES = drawn()
OBJECTS = pd.DataFrame(VALUES, dtype=object)
ARROW = pa.table(VALUES)
POLARS = pl.DataFrame(VALUES)
NUMPY = ARROW.to_pandas()


def expected():
    """The slopes and the fitted values by statsmodels, given dates as numbers on a scale that it can solve."""
    rows = OBJECTS.dropna()
    plain = rows[["y", "x", "n", "flag"]].astype(float).assign(k=rows.k.astype(int), g=rows.g.astype(str))
    plain["day"] = [(each - EPOCH.date()).days - 20_000 for each in rows.day]
    plain["moment"] = [(each - EPOCH).total_seconds() / 1e7 - 170 for each in rows.moment]
    offset = np.log([each.total_seconds() for each in rows.span])
    found = statsmodels_fit(FORMULA, plain, sm.families.Poisson(), offset=offset)
    slopes = found.params.drop("Intercept") / np.where(found.params.index[1:] == "moment", 1e7, 1)
    return slopes.to_numpy(), found.fittedvalues.reindex(OBJECTS.index).to_numpy()


SLOPES, FITTED = expected()


def mixed_objects():
    """Each value has a class drawn from those that can hold it, and each gap one of pandas' marks."""
    random = np.random.default_rng(1)
    classes = {
        "y": [int, np.uint8, float, Decimal],
        "x": [float, np.float32, Decimal, Fraction, lambda x: int(x) if x % 1 == 0 else x],
        "n": [int, np.int16, np.uint64],
        "k": [int, np.int8],
        "g": [str, np.str_],
        "flag": [bool, np.bool_],
        "day": [lambda day: day],
        "moment": [lambda moment: moment, pd.Timestamp, np.datetime64],
        "span": [lambda span: span, pd.Timedelta, np.timedelta64],
    }
    gaps = [None, np.nan, pd.NA, pd.NaT]

    def one(name, value):
        return gaps[random.integers(4)] if value is None else classes[name][random.integers(len(classes[name]))](value)

    return pd.DataFrame({name: [one(name, value) for value in VALUES[name]] for name in COLUMNS}, dtype=object)


NULLABLE = NUMPY.astype({"y": "UInt8", "x": "Float32", "n": "Int16", "k": "Int64", "g": "string", "flag": "boolean"})
NARROW = {
    "y": pa.uint8(),
    "x": pa.float16(),
    "n": pa.decimal128(25, 2),
    "k": pa.int8(),
    "g": pa.large_string(),
    "flag": pa.bool_(),
    "day": pa.date64(),
    "moment": pa.timestamp("s", "UTC"),
    "span": pa.duration("ms"),
}
FRAMES = {
    "numpy": NUMPY.set_axis(range(900, 0, -10)),
    "nullable": NULLABLE,
    "arrow-backed": ARROW.to_pandas(types_mapper=pd.ArrowDtype),
    "objects": OBJECTS,
    "mixed objects": mixed_objects(),
    "categorical": NULLABLE.astype(dict.fromkeys(["k", "g"], "category")),
    "sparse": NUMPY.astype({"y": "Sparse[int]", "x": "Sparse[float]"}),
    "polars": POLARS,
    "polars, lazy and narrow": POLARS.lazy().cast({"y": pl.UInt8, "x": pl.Float32, "g": pl.Categorical}),
    "polars, wide": POLARS.cast(
        {"n": pl.Int128, "x": pl.Decimal(9, 3), "g": pl.Enum(sorted(set(VALUES["g"]) - {None}))}
    ),
    "arrow": ARROW,
    "arrow, narrow": ARROW.cast(pa.schema(NARROW)),
}
FILES = {
    "pandas.parquet": FRAMES["numpy"].to_parquet,
    "categorical.parquet": FRAMES["categorical"].to_parquet,
    "polars.parquet": FRAMES["polars, wide"].write_parquet,
    "arrow.parquet": functools.partial(pq.write_table, FRAMES["arrow, narrow"], row_group_size=40),
    "duckdb.parquet": lambda path: duckdb.from_arrow(ARROW).write_parquet(str(path)),
    "pandas.feather": FRAMES["categorical"].to_feather,
    "polars.feather": POLARS.write_ipc,
    "pandas.csv": NUMPY.to_csv,
    "polars.csv": POLARS.with_columns(pl.col("span").dt.total_seconds()).write_csv,
    "pandas.xlsx": lambda path: workbook().save(path),
}
NAMES = [*FRAMES, *FILES]
ENGINES_OWN = {
    "y": "SMALLINT", "x": "DECIMAL(9, 3)", "n": "INTEGER", "k": "BIGINT", "g": "VARCHAR(9)", "flag": "BOOLEAN",
    "day": "DATE", "moment": "TIMESTAMP", "span": "DOUBLE PRECISION",
}  # fmt: skip


def workbook():
    book = openpyxl.Workbook()
    for row in [COLUMNS, *zip(*VALUES.values(), strict=True)]:
        book.active.append(row)
    return book


@pytest.fixture(scope="module")
def containers(tmp_path_factory):
    folder = tmp_path_factory.mktemp("containers")
    for name, write in FILES.items():
        write(folder / name)
    return FRAMES | {name: glmsql.File(folder / name) for name in FILES}


def fit(data, con=None):
    return glmsql.fit(FORMULA, data, con=con, family="poisson", offset="log(span)")


@pytest.fixture(scope="module")
def models(containers):
    return functools.cache(lambda name: fit(containers[name]))


def check(model):
    np.testing.assert_allclose(model.params.drop("Intercept"), SLOPES, rtol=1e-6)
    assert model.n_dropped == len(COLUMNS) - 1


@pytest.mark.parametrize("name", NAMES)
def test_the_fit_is_the_same(models, name):
    check(models(name))


@pytest.mark.parametrize("name", NAMES)
def test_every_model_scores_it_alike(containers, models, name):
    """Two models that record their columns alike write the same SQL, so one of each sort is enough."""
    for model in {repr(recorded(models(each))): models(each) for each in NAMES}.values():
        np.testing.assert_allclose(model.predict(containers[name]), FITTED, rtol=1e-7)


def recorded(model):
    return [(each.kind, each.levels, each.zone, each.single) for each in model._estimate.design.spec.columns]


def test_an_engines_own_types(db, containers, models):
    rows = NULLABLE.astype({"x": float, "y": int}).assign(span=NUMPY.span.dt.total_seconds())
    table = db.load(rows, ENGINES_OWN)
    if db.name in ("duckdb", "postgres"):
        table = f"SELECT {', '.join(COLUMNS[:-1])}, span * INTERVAL '1 second' AS span FROM {table}"
    model = fit(table, db.con)
    check(model)
    for name in ("numpy", "categorical", "polars.parquet", "pandas.csv"):
        np.testing.assert_allclose(model.predict(containers[name]), FITTED, rtol=1e-7)
        scored = models(name).predict(table, db.con)
        np.testing.assert_allclose(np.sort(scored), np.sort(FITTED), rtol=1e-7)  # a table has no order
