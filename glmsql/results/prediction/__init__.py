"""Predicting from a model, and saving it."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from glmsql.compiler.scoring import appended_sql, scalar_sql
from glmsql.engines.connect import Dataset
from glmsql.engines.dialect import dialect_named
from glmsql.engines.files import File, scored_source
from glmsql.engines.source import Source, source_from_text
from glmsql.errors import GlmsqlError
from glmsql.fitting.options import check_choice
from glmsql.results.document import encode
from glmsql.results.fitted import Fitted
from glmsql.results.prediction.fitted_rows import fitted_rows
from glmsql.results.prediction.index import index_of
from glmsql.results.prediction.outputs import Request
from glmsql.results.prediction.scoring import score, score_into
from glmsql.results.saving import Saved


class Prediction(Fitted, Saved):
    def predict(
        self,
        data: Any = None,
        con: Any = None,
        type: str = "response",
        *,
        interval: str | None = None,
        alpha: float = 0.05,
        residuals: str | Sequence[str] = (),
    ) -> pd.Series | pd.DataFrame:
        """A prediction for each row, in order. It is NaN where a value is missing or a level was not in the fit.

        Args:
            data: As for `fit`. It needs the predictors and any offset, and the response only for `residuals`.
                The default is the rows that were fitted, without those that the fit left out.
            con: As for `fit`.
            type: `response` for the mean, or `link` for the linear predictor.
            interval: `confidence` adds `conf_low` and `conf_high`, a Wald interval made on the link's scale.
            alpha: One less the interval's level.
            residuals: Any of `response`, `pearson` and `deviance`. Each adds a column, such as `pearson_residual`.

        Returns:
            A Series, or a DataFrame if there are further columns. Either has a pandas frame's index.
        """
        request = self._request(type, interval, alpha, residuals)
        if data is None:
            dataset = self._dataset if con is None or self._dataset is None else replace(self._dataset, con=con)
            frame = fitted_rows(self._estimate, request, self._fit, dataset)
        else:
            with Dataset(data, con).open() as table:
                scoring = score(self._estimate, request, table)
                found = table.engine.run(scoring.sql({}, ordered=True), "predict")
                index = index_of(data, table, len(found))
            frame = pd.DataFrame({name: found.numbers(at) for at, name in enumerate(scoring.outputs)}, index=index)
        return frame if frame.shape[1] > 1 else frame.iloc[:, 0]

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The mean of each row that was fitted. Like the residuals, it is fetched each time that it is asked for."""
        return self.predict()

    @property
    def resid_response(self) -> pd.Series:
        return self.predict(residuals="response")["response_residual"]

    @property
    def resid_pearson(self) -> pd.Series:
        return self.predict(residuals="pearson")["pearson_residual"]

    @property
    def resid_deviance(self) -> pd.Series:
        return self.predict(residuals="deviance")["deviance_residual"]

    def predict_sql(
        self,
        data: Any = None,
        dialect: str | None = None,
        *,
        type: str = "response",
        interval: str | None = None,
        alpha: float = 0.05,
        residuals: str | Sequence[str] = (),
        name: str = "prediction",
    ) -> str:
        """The prediction as a scalar SQL expression. It needs no connection, and the SQL needs no Python.

        Args:
            data: A table's name, a SELECT or a `File`. With it, the SQL selects its columns and the prediction.
            dialect: By default, that of the engine that fitted the model.
            name: What the SELECT calls the prediction.

        The other arguments are `predict`'s. `interval` and `residuals` add columns, and so need `data`.
        """
        return self._sql(self._request(type, interval, alpha, residuals, name), data, dialect)

    def _sql(self, request: Request, data: Any, dialect: str | None) -> str:
        target = dialect_named(self._estimate.engine if dialect is None else dialect)
        columns, linear = request.columns(self._estimate, target.is_stray)
        if data is None:
            if len(columns) > 1:
                raise GlmsqlError("An expression is one column. For `interval` or `residuals`, give `data` too.")
            return scalar_sql(columns[request.name], linear.effects, target)
        if isinstance(data, str) and target.name == "duckdb" and data.endswith(".parquet") and os.path.isfile(data):
            data = File(data)  # its footer says which of its integers are durations
        if isinstance(data, File):
            texts = [column.name for column in self._estimate.design.spec.columns if column.kind == "text"]
            source = scored_source(data, target, texts)
            return appended_sql(source, columns, linear.effects, source.dialect)
        if not isinstance(data, str):
            raise GlmsqlError("`predict_sql` takes a table's name or a SELECT. For a frame, use `predict`.")
        source = source_from_text(data, target)
        if source.query is None and target.name == "duckdb" and data.lower().endswith((".csv", ".parquet")):
            source = Source(target, table=(data,))
        return appended_sql(source, columns, linear.effects, target)

    def predict_into(
        self,
        table: str,
        data: Any,
        con: Any = None,
        if_exists: str = "fail",
        *,
        type: str = "response",
        interval: str | None = None,
        alpha: float = 0.05,
        residuals: str | Sequence[str] = (),
        name: str = "prediction",
        timeout: float | None = None,
    ) -> None:
        """Score rows inside the database, into a table. It is all or nothing, and no row comes to the client.

        Args:
            table: Gets the columns of `data` and then the prediction. It may be the table that `data` reads.
            data: A table or view name, a SELECT, a SQLAlchemy selectable, or a Spark DataFrame.
            con: The database of both. If it has an open transaction the work joins that, and you commit it.
            if_exists: `fail`, `replace` or `append`.
            name: What to call the prediction's column.
            timeout: The most seconds that any one statement may take.

        The other arguments are `predict`'s.
        """
        request = self._request(type, interval, alpha, residuals, name)
        score_into(self._estimate, request, table, data, con, if_exists, timeout)

    def _document(self) -> tuple[str, dict[str, Any]]:
        return "glm", encode(self._estimate)

    def _request(
        self, type: str, interval: str | None, alpha: float, residuals: str | Sequence[str], name: str = "prediction"
    ) -> Request:
        if interval is not None:
            check_choice("interval", interval, ["confidence"])
        kinds = tuple(residuals) if isinstance(residuals, list | tuple) else () if residuals is None else (residuals,)
        return Request(type, None if interval is None else self._quantile(alpha), kinds, name)
