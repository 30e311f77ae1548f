"""Predictions and residuals for the rows that a model was fitted to. They are computed whenever they are asked for."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from glmsql.algebra import case
from glmsql.engines.connect import Dataset
from glmsql.errors import GlmsqlError
from glmsql.fitting.routes import Fit
from glmsql.results.estimate import Estimate
from glmsql.results.inference.revisit import check_fingerprint
from glmsql.results.prediction.index import index_of
from glmsql.results.prediction.outputs import Request
from glmsql.results.prediction.scoring import Scoring
from glmsql.schema import Computed


def fitted_rows(estimate: Estimate, request: Request, fit: Fit | None, dataset: Dataset | None) -> pd.DataFrame:
    """A frame's or a file's rows keep their own labels, and a database's are numbered from 0."""
    if dataset is None:
        raise GlmsqlError(
            "This model does not have its rows, since it was loaded, unpickled, or fitted as one of many groups. "
            "Give them to predict(), as `data`."
        )
    used = estimate.design.spec.used
    with dataset.open() as table:
        if fit is not None:
            check_fingerprint(fit, table)
        source = table.source
        if dataset.con is None and source.where is not None:  # every row is read, so that each meets its label
            condition = Computed(name="where", kind="boolean", text=source.where, dialect=source.dialect.name)
            used, table = used & condition.read("number").equals(1), replace(table, source=replace(source, where=None))
        columns, linear = request.columns(estimate, source.dialect.is_stray)
        sql = Scoring(table, columns, linear.effects).sql({"glm_used": case((used, 1), default=0)}, ordered=True)
        found = table.engine.run(sql, "predict")
        index = index_of(dataset.data, table, len(found))
    frame = pd.DataFrame({name: found.numbers(place) for place, name in enumerate(columns, 1)}, index=index)
    frame = frame[found.numbers(0) == 1]
    return frame if dataset.con is None else frame.reset_index(drop=True)
