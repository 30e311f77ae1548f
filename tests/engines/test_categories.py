"""A column whose type orders its values keeps that order, and so its baseline."""

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import glmsql
from glmsql.engines.connect import Dataset
from glmsql.schema import Column

SIZES = ["small", "unused", "medium", "large"]
FRAME = pd.DataFrame({"y": [7.0, 9, 1, 3, 4, 6], "g": ["large", "large", "small", "small", "medium", "medium"]})
ORDERED = FRAME.assign(g=pd.Categorical(FRAME.g, SIZES, ordered=True))
IN_ORDER = [("Intercept", 2), ("g[T.medium]", 3), ("g[T.large]", 6)]
SORTED = [("Intercept", 8), ("g[T.medium]", -3), ("g[T.small]", -6)]


def estimates(model):
    return list(model.params.round(9).items())


@pytest.mark.parametrize(
    ("frame", "expected"),
    [
        (ORDERED, IN_ORDER),
        (FRAME.assign(g=pd.Categorical(FRAME.g, SIZES)), IN_ORDER),
        (pl.from_pandas(FRAME).cast({"g": pl.Enum(SIZES)}), IN_ORDER),
        (pl.from_pandas(FRAME).cast({"g": pl.Enum(SIZES)}).lazy(), IN_ORDER),
        (pa.Table.from_pandas(ORDERED), IN_ORDER),
        (pl.from_pandas(FRAME).cast({"g": pl.Categorical}), SORTED),
        (pa.table({"y": FRAME.y, "g": pa.array(FRAME.g).dictionary_encode()}), SORTED),
    ],
)
def test_frames(frame, expected):
    assert estimates(glmsql.fit("y ~ g", frame)) == expected


@pytest.mark.parametrize(
    "categories",
    [[10, 7, 2, 30], [2.5, 0.0, 1.0, -1.0], pd.interval_range(8, 12), pd.date_range("2020-01-01", periods=4)[::-1]],
)
def test_pandas_categories_of_any_type_are_levels(categories):
    frame = ORDERED.assign(g=ORDERED.g.cat.rename_categories(categories))
    expected = [("Intercept", 2), (f"g[T.{categories[2]}]", 3), (f"g[T.{categories[3]}]", 6)]
    assert estimates(glmsql.fit("y ~ g", frame)) == expected
    assert list(frame.g.cat.categories) == list(categories)


def test_an_ordered_arrow_dictionary_of_numbers_is_a_factor():
    table = pa.Table.from_pandas(ORDERED.assign(g=ORDERED.g.cat.rename_categories([10, 7, 2, 30])))
    assert estimates(glmsql.fit("y ~ g", table)) == [("Intercept", 2), ("g[T.2]", 3), ("g[T.30]", 6)]


@pytest.mark.parametrize("engine", ["duckdb", "postgres"])
def test_enums(database, engine):
    db = database(engine)
    db.execute("CREATE TYPE sizes AS ENUM ('small', 'unused', 'medium', 'large')")
    table = db.load(FRAME, {"g": "sizes"})
    assert estimates(db.fit("y ~ g", table)) == IN_ORDER
    assert estimates(db.fit("y ~ g", f"SELECT * FROM {table}", method="irls")) == IN_ORDER
    # The later label is success, though it sorts first.
    model = db.fit("g ~ 1", table, family="binomial", where="g <> 'medium' AND y > 1", method="irls")
    assert model.tidy(exponentiate=True).estimate[0] == pytest.approx(2)
    assert len(model.queries) <= model.n_iter + 4


@pytest.mark.parametrize("convert", [pd.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("categories", "kind"), [([7, 2], "integer"), ([2.5, 1.0], "number"), ([True, False], "boolean")]
)
def test_categories_of_numbers_keep_their_kind(convert, categories, kind):
    frame = pd.DataFrame({"y": [1.0, 3, 6, 8, 9], "k": pd.Categorical.from_codes([0, 0, 1, 1, -1], categories, True)})
    with Dataset(convert(frame)).open() as table:
        assert table.schema["k"] == Column("k", kind, tuple(categories))
    model = glmsql.fit("y ~ k", convert(frame))
    assert estimates(model) == [("Intercept", 2), (f"k[T.{categories[1]}]", 5)]
    # A model that had these levels as text knows them still.
    spelt = glmsql.fit("y ~ k", frame.assign(k=frame.k.cat.rename_categories(str)))
    for each in (model, spelt):
        assert list(each.predict(convert(frame)).fillna(0)) == pytest.approx([2, 2, 7, 7, 0])
    outcome = glmsql.fit("k ~ 1", convert(frame[1:]), family="binomial")  # the later category is success
    assert outcome.tidy(exponentiate=True).estimate[0] == pytest.approx(2)
