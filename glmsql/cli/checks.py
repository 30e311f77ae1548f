"""The doctor's checks: small fits on inline values, whose answers are known in closed form.

Responses come in pairs, half and one and a half times a chosen mean. Their residuals cancel, so the estimate is the
coefficients that gave that mean, under any link, and the information is X'WX at those coefficients.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

import glmsql
from glmsql.cli.inline import Rows, crossed, inline
from glmsql.engines.base import Engine
from glmsql.errors import GlmsqlError

_SHARES = (0.5, 1.5)
_BETA = np.array([-1.5, 0.5])
_X = np.repeat(np.linspace(-1, 1, 6), 2)
_DESIGN = np.column_stack([np.ones_like(_X), _X])
_MEAN = np.exp(_DESIGN @ _BETA)
_Y = _MEAN * np.tile(_SHARES, 6)
_COVARIANCE = np.linalg.inv(_DESIGN.T * _MEAN @ _DESIGN)
_LEVELS = ["a", "A", "á", "a ", "it's", "back\\slash", "100%%", ":x ?"]
_INVERSE_LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


@dataclass(frozen=True)
class Finding:
    name: str
    verdict: Literal["ok", "FAILED", "n/a"]
    detail: str = ""


class Wrong(GlmsqlError):
    """The engine answered, but not rightly."""


class Unavailable(GlmsqlError):
    """glmsql does not offer this on the engine."""


def examine(engine: Engine) -> Iterator[Finding]:
    for name, check in CHECKS.items():
        try:
            with warnings.catch_warnings(action="ignore"):
                warnings.simplefilter("error", glmsql.ConvergenceWarning)
                check(engine)
            finding = Finding(name, "ok")
        except Unavailable as reason:
            finding = Finding(name, "n/a", str(reason))
        except Exception as error:  # whatever it is, the other checks still have something to say
            cause = str(error) if isinstance(error, GlmsqlError) else f"{type(error).__name__}: {error}"
            finding = Finding(name, "FAILED", " ".join(cause.split())[:300])
        yield finding


def _expect(what: str, found: Any, known: Any, tolerance: Any = 1e-6) -> None:
    """NaN stands for NULL."""
    found, known = np.asarray(found, dtype=float), np.asarray(known, dtype=float)
    if found.shape != known.shape or not np.allclose(found, known, rtol=0, atol=tolerance, equal_nan=True):
        raise Wrong(f"{what} should be {known.ravel()[:4].tolist()}, not {found.ravel()[:4].tolist()}")


def _fit(engine: Engine, formula: str, rows: Rows | str, family: str = "poisson", **options: Any) -> Any:
    data = rows if isinstance(rows, str) else inline(rows, engine.dialect)
    return glmsql.fit(formula, data, con=engine, family=family, progress=False, **{"method": "irls", **options})


def _curve(engine: Engine, **options: Any) -> Any:
    return _fit(engine, "y ~ x", {"x": _X, "y": _Y}, "quasipoisson", **options)


def _irls(engine: Engine) -> None:
    model = _curve(engine)
    dispersion = np.sum((_Y - _MEAN) ** 2 / _MEAN) / (len(_Y) - 2)
    _expect("the estimate", model.params, _BETA)
    _expect("the standard errors", model.bse, np.sqrt(dispersion * np.diag(_COVARIANCE)), 1e-5)
    _expect("the deviance", model.deviance, 2 * np.sum(_Y * np.log(_Y / _MEAN)))


def _native(engine: Engine) -> None:
    if reason := engine.lacks_native():
        raise Unavailable(f"{' '.join(reason.split())[:300]}. Fits use portable SQL.")
    model = _fit(engine, "y ~ x", {"x": _X, "y": _Y}, native=True)
    _expect("the estimate", model.params, _BETA)
    _expect("the standard errors", model.bse, np.sqrt(np.diag(_COVARIANCE)), 1e-5)


def _compressed(engine: Engine) -> None:
    data = crossed(engine.dialect, "x, y", {"x": _X, "y": _Y}, {"turn": range(8)})
    _expect("the estimate", _fit(engine, "y ~ x", data, "quasipoisson", method="auto").params, _BETA)


def _sampled(engine: Engine, method: str) -> None:
    """Under a log link the means multiply, so three short lists make 1,800 rows."""
    x = np.linspace(-1, 1, 30)
    lists = {"x": x, "of_x": np.exp(_BETA[0] + _BETA[1] * x)}, {"z": x, "of_z": np.exp(-x / 4)}, {"half": _SHARES}
    data = crossed(engine.dialect, "x, z, of_x * of_z * half AS y", *lists)
    model = _fit(engine, "y ~ x + z", data, "gamma", link="log", method=method, pilot_size=800, seed=1)
    if method != "auto" and model.method != method:
        raise Wrong(f"its sample was of no use, and the fit fell back on {model.method}")
    _expect("the estimate", model.params, [*_BETA, -1 / 4], 1e-6 if method == "auto" else model.bse.to_numpy())


def _links(engine: Engine) -> None:
    for link, inverse in _INVERSE_LINKS.items():
        rows = {"x": _X, "y": inverse(_DESIGN @ _BETA) * np.tile(_SHARES, 6)}
        _expect(f"the {link} estimate", _fit(engine, "y ~ x", rows, "quasibinomial", link=link).params, _BETA)


def _doubles(engine: Engine) -> None:
    """Single precision loses the first predictor, fixed point the second, and whole-number division the third."""
    k = np.arange(8)
    rows = {"big": 16_777_216.0 + k, "tiny": 1e-45 * k**2, "n": k % 3, "d": k * 0 + 2, "y": k + k**2 + k % 3 / 2}
    model = _fit(engine, "y ~ big + tiny + I(n / d)", rows, "gaussian")
    _expect("the slopes", model.params.to_numpy()[1:] * [1, 1e-45, 1], [1, 1, 1])


def _factors(engine: Engine) -> None:
    of_g, of_h = 1 + np.arange(len(_LEVELS)) / 4, 1 + np.arange(4) / 2
    lists: list[Rows] = [{"g": _LEVELS, "of_g": of_g}, {"h": range(4), "of_h": of_h}, {"half": _SHARES}]
    model = _fit(engine, "y ~ 0 + g + C(h)", crossed(engine.dialect, "g, h, of_g * of_h * half AS y", *lists), "gamma",
                 link="log")  # fmt: skip
    names = [f"g[{level}]" for level in _LEVELS] + [f"C(h)[T.{level}]" for level in (1, 2, 3)]
    if lost := [name for name in names if name not in model.params]:
        raise Wrong(f"levels were merged or respelt: there is no {lost[0]}")
    _expect("the levels' effects", model.params[names], np.log([*of_g, *of_h[1:]]))


def _dates(engine: Engine) -> None:
    days = [date(1970, 1, 2), date(2000, 2, 29), date(2024, 3, 1), date(2040, 1, 1)]
    rows: Rows = {"born": days, "flag": [True, False, False, True], "y": [1 + 5, 11016, 19783, 25567 + 5]}
    _expect("the estimate", _fit(engine, "y ~ born + flag", rows, "gaussian").params, [0, 1, 5])


def _missing(engine: Engine) -> None:
    gaps = [None, math.nan] if "NAN" in (engine.dialect.is_nan or "").upper() else [None]
    rows = {"x": [*_X, *gaps, 1.0], "y": [*_Y, *(9.0 for _ in gaps), None]}
    model = _fit(engine, "y ~ x", rows, "quasipoisson")
    _expect("the number of rows dropped", model.n_dropped, len(gaps) + 1)
    _expect("the estimate", model.params, _BETA)


def _extreme_eta(engine: Engine) -> None:
    """The rows at -800 and 800 are fitted perfectly, and so add nothing to the row at 0."""
    data = inline({"x": [-1.0, 0.0, 1.0], "y": [0, 1, 1]}, engine.dialect)
    for link, slope in (("logit", 1 / 4), ("probit", 1 / math.sqrt(2 * math.pi))):
        step = glmsql.prepare("y ~ x", data, con=engine, family="binomial", link=link).step([0, 800])
        _expect(f"the {link} score", step.score, [2 * slope, 0])
        _expect(f"the {link} deviance", step.deviance, 2 * math.log(2))


def _robust(engine: Engine) -> None:
    clusters = np.arange(len(_X)) % 3
    scores = np.array([(_Y - _MEAN)[clusters == each] @ _DESIGN[clusters == each] for each in range(3)])
    model = _fit(engine, "y ~ x", {"x": _X, "y": _Y, "shop": clusters}, "quasipoisson", cluster="shop")
    _expect("the covariance", model.cov_params(), 3 / 2 * _COVARIANCE @ scores.T @ scores @ _COVARIANCE, 1e-5)


def _prediction(engine: Engine) -> None:
    """The model is fitted in the embedded DuckDB, so that this can pass where fitting does not."""
    rows = {"x": _X, "y": special.expit(_DESIGN @ _BETA) * np.tile(_SHARES, 6)}
    model = glmsql.fit("y ~ x", pd.DataFrame(rows), family="quasibinomial", progress=False)
    data = inline({"x": [-1600.0, 3.0, 1600.0, None]}, engine.dialect)
    dialect, known = engine.dialect.name, [0, 0.5, 1, math.nan]
    _expect("the predictions", np.sort(model.predict(data, con=engine)), known)
    for sql in (model.predict_sql(data, dialect), f"SELECT {model.predict_sql(None, dialect)} FROM ({data}) AS src"):
        with engine.reading():
            _expect("the results of predict_sql", np.sort(engine.run(sql, "predict").numbers(-1)), known)


def _calibration(engine: Engine) -> None:
    table = _curve(engine).calibration(bins=3)
    _expect("the bins' means", table["actual"], _MEAN.reshape(3, -1).mean(axis=1))


def _fit_sql(engine: Engine) -> None:
    if engine.dialect.recursion is None:
        raise Unavailable("it needs a recursive query that can aggregate")
    data = inline({"x": _X, "y": _Y}, engine.dialect)
    sql = glmsql.prepare("y ~ x", data, con=engine, family="poisson").fit_sql()
    with engine.reading():
        table = engine.run(sql, "fit")
    _expect("the estimate", table.numbers(1), _BETA)
    _expect("the standard errors", table.numbers(2), np.sqrt(np.diag(_COVARIANCE)), 1e-5)


CHECKS: dict[str, Callable[[Engine], None]] = {
    "native aggregate": _native,
    "irls": _irls,
    "auto, compressed": _compressed,
    "auto, with a pilot": partial(_sampled, method="auto"),
    "one_step": partial(_sampled, method="one_step"),
    "one_step_score": partial(_sampled, method="one_step_score"),
    "binomial links": _links,
    "double precision": _doubles,
    "exact levels": _factors,
    "dates and booleans": _dates,
    "missing values": _missing,
    "extreme eta": _extreme_eta,
    "clustered errors": _robust,
    "prediction": _prediction,
    "calibration": _calibration,
    "fit_sql": _fit_sql,
}
