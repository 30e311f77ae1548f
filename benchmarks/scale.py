"""How glmsql's costs grow: with the rows, beyond memory, and with the width of a statement."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import duckdb
import numpy as np

from benchmarks.cases import Case
from benchmarks.data import Shelf, chunks, logit_rows, logit_table
from benchmarks.fitters import Model, glmsql_fit
from benchmarks.page import Line, judged
from benchmarks.timing import Address, Answer, Contender, Settings, alone, clocked, distance, measure, open_duckdb

FIT = partial(glmsql_fit, Model.of(10))
PARQUET_ROWS, WIDE = 100_000_000, Model.of(100)
TRUTH = np.append(-0.5, np.linspace(-1, 1, 10) / np.sqrt(10))


def growth(table: Path, small: Path, settings: Settings) -> Iterator[Line]:
    contender = Contender("glmsql", FIT, repeats=3, within=5)
    few, many = (measure(contender, each, small, settings) for each in (small, table))
    _check_truth(contender, many.answers[0])
    ratio = many.seconds / few.seconds
    measured = f"{few.seconds:.3g} s to {many.seconds:.3g} s, which is {ratio:.2f} times"
    yield Line(
        "scale", "10 numeric, from 5 to 50 million rows", (measured, judged("at most 11 times", met=ratio <= 11))
    )


def parquet(table: Path, small: Path, settings: Settings) -> Iterator[Line]:
    contender = Contender("glmsql", FIT, open_parquet, repeats=1, within=5)
    timing = measure(contender, table, small, settings)
    _check_truth(contender, timing.answers[0])
    title = "10 numeric, 100 million Parquet rows, with DuckDB's `memory_limit` at 1 GB"
    yield Line("scale", title, (f"{timing} s, and a peak of {timing.megabytes:,.0f} MB", "completes"))


def _check_truth(contender: Contender, answer: Answer) -> None:
    """No peer fits a table this large, so the coefficients that made it stand in for one."""
    distance(Contender("The truth", contender.fit, within=contender.within), [Answer(TRUTH, answer.errors)], answer)


@contextmanager
def open_parquet(path: Address) -> Iterator[Any]:
    with duckdb.connect(config={"memory_limit": "1GB"}) as con:
        con.execute("SET enable_progress_bar = false")
        con.read_parquet(str(path)).create_view("t")
        yield con


def parquet_file(shelf: Shelf) -> Path:
    import pyarrow as pa
    import pyarrow.parquet as pq

    def write(path: Path) -> None:
        tables = map(pa.Table.from_pandas, chunks(partial(logit_rows, numerics=10), shelf.rows(PARQUET_ROWS)))
        schema = pa.Table.from_pandas(logit_rows(1, 10)).schema
        with pq.ParquetWriter(path, schema, use_dictionary=False) as writer:
            for table in tables:
                writer.write_table(table)

    return shelf.file(f"logit_{shelf.rows(PARQUET_ROWS)}_10.parquet", write)


def compiling(table: Path, small: Path, settings: Settings) -> Iterator[Line]:
    compiled, refilled, ran = alone(_step_seconds, table, settings.repeats or 3)
    measured = f"{compiled:.3g} s to compile, and {ran:.3g} s to run"
    verdict = judged("compiling takes less", met=compiled < ran)
    yield Line("scale", "a step of 100 predictors, on 100,000 rows", (measured, verdict))
    verdict = judged("under a hundredth of compiling", met=refilled < compiled / 100)
    yield Line("scale", "that step's SQL for a new beta", (f"{1000 * refilled:.2g} ms", verdict))


def _step_seconds(table: Path, repeats: int) -> np.ndarray:
    """The median seconds from a formula to a step's SQL, from there to another beta's, and to run it."""
    import glmsql

    random, schema = np.random.default_rng(0), dict.fromkeys(WIDE.predictors, "double") | {"y": "integer"}

    def compiled(beta: np.ndarray) -> Any:
        plan = glmsql.prepare(WIDE.formula, "t", family="binomial", schema=schema, dialect="duckdb")
        plan.step_sql(beta)
        return plan

    def once(con: Any) -> tuple[float, float, float]:
        first, second = random.normal(scale=0.05, size=(2, len(WIDE.columns)))
        compiling, plan = clocked(compiled, first)
        refilling, sql = clocked(plan.step_sql, second)
        return compiling, refilling, clocked(lambda: con.execute(sql).fetchall())[0]

    with open_duckdb(table) as con:
        return np.median([once(con) for _ in range(repeats + 1)][1:], axis=0)


CASES = {
    "growth": Case(logit_table(10, rows=50_000_000), growth),
    "parquet": Case(parquet_file, parquet),
    "compile": Case(logit_table(100, rows=100_000), compiling),
}
