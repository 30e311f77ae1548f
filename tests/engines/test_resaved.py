"""Real tables, saved again as spreadsheets and other countries save them, give the fit that their frames give."""

import csv
import functools
import io
import os
import random
import warnings
from dataclasses import dataclass, replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
import statsmodels.api as sm
from vega_datasets import local_data

import glmsql


def dated(frame, name):
    return frame.assign(**{name: frame[name].dt.date})


# Each has its formula, a column that could be money, and one that could be a percentage.
TABLES = {
    "weather": (
        lambda: dated(local_data.seattle_weather()[::7], "date"),
        ("temp_max ~ date + precipitation + temp_min + wind + weather", "temp_min", "wind"),
    ),
    "cars": (
        lambda: local_data.cars().drop(columns="Year").replace({"Europe": "Österreich"}),
        ("Miles_per_Gallon ~ Horsepower + Weight_in_lbs + Acceleration + Origin", "Weight_in_lbs", "Acceleration"),
    ),
    "riots": (
        lambda: dated(local_data.la_riots().round({"longitude": 4, "latitude": 4}), "death_date"),
        ("age ~ gender + race + death_date + longitude + latitude", "longitude", "latitude"),
    ),
    "grunfeld": (
        lambda: sm.datasets.grunfeld.load_pandas().data.astype({"year": int}),
        ("invest ~ value + capital + firm + year", "value", "capital"),
    ),
}


@dataclass(frozen=True)
class Style:
    delimiter: str = ","
    decimal: str = "."
    thousands: str = ""
    date: str = "%Y-%m-%d"
    money: str = "{}"
    negative: str = "-{}"
    percent: str = ""
    gap: str = ""
    """What is written for a missing number."""
    total: str | None = None
    units: bool = False
    title: bool = False
    note: bool = False
    encoding: str = "utf-8"
    ending: str = "\n"
    quoting: int = csv.QUOTE_MINIMAL
    workbook: bool = False


WINDOWS = Style(encoding="cp1252", ending="\r\n")
ORDINARY = {
    "American": replace(
        WINDOWS, thousands=",", date="%m/%d/%Y", money="${}", negative="({})", percent="%", total="Total"
    ),
    "German": replace(WINDOWS, delimiter=";", decimal=",", thousands=".", date="%d.%m.%Y", money="{} €", gap="#NV"),
    "French": Style(
        ";", ",", "\u202f", "%d/%m/%Y", "{}\u00a0€", percent="\u00a0%", total="Somme", encoding="utf-8-sig"
    ),
    "Swiss": Style(";", thousands="'", date="%d.%m.%Y", money="CHF {}", title=True, note=True, total=""),
    "Unicode text": Style("\t", date="%d-%b-%y", gap="#DIV/0!", units=True, encoding="utf-16", ending="\r\n"),
    "SAS": Style(date="%d%b%Y", gap="."),
    "PowerShell": Style(quoting=csv.QUOTE_ALL, ending="\r\n"),
    "workbook": Style(workbook=True, title=True, units=True, total="Grand Total", note=True, gap="#N/A"),
}


def mixed(seed):
    """Each habit from any of the ordinary styles."""
    draw = random.Random(seed)
    style = Style(**{name: getattr(draw.choice(list(ORDINARY.values())), name) for name in vars(Style())})
    return replace(style, encoding="utf-8", thousands="" if style.thousands == style.decimal else style.thousands)


@functools.cache
def table(name):
    """Its percentages are stored as fractions."""
    load, (formula, money, share) = TABLES[name]
    frame = load().reset_index(drop=True)
    frame[share] = (frame[share] / 100).round(8)
    return frame, formula, money, share, glmsql.fit(formula, frame)


def cells(frame, style, money, share):
    def number(value, name):
        if pd.isna(value):
            return style.gap
        if style.workbook:
            return float(value)
        is_percentage = name == share and style.percent
        digits = f"{abs(value) * (100 if is_percentage else 1):,.8f}".rstrip("0").rstrip(".")
        if name == "year":
            digits = digits.replace(",", "")
        digits = digits.translate({ord(","): style.thousands, ord("."): style.decimal})
        digits = digits + style.percent if is_percentage else style.money.format(digits) if name == money else digits
        return (style.negative if name == money else "-{}").format(digits) if value < 0 else digits

    def cell(value, name):
        if name in numeric:
            return number(value, name)
        return value.strftime(style.date) if hasattr(value, "year") and not style.workbook else value

    numeric, blank = set(frame.select_dtypes("number")), [""] * frame.shape[1]
    rows = [["A report", *blank[1:]], blank] * style.title + [list(frame)]
    rows += [["(units)" if name in numeric else "" for name in frame]] * style.units
    rows += [list(map(cell, row, frame)) for row in frame.itertuples(index=False)]
    if style.total is not None:
        sums = [number(frame[name].sum(), name) if name in numeric - {"year"} else "" for name in frame]
        sums[sums.index("")] = style.total
        rows.append(sums)
    return rows + [blank, ["Source: a public data set", *blank[1:]]] * style.note


def refitted(name, style, folder):
    frame, formula, money, share, expected = table(name)
    rows, path = cells(frame, style, money, share), folder / "saved"
    if style.workbook:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append([None if each == "" else each for each in row])
        book.save(path)
    else:
        csv.writer(
            text := io.StringIO(), delimiter=style.delimiter, lineterminator=style.ending, quoting=style.quoting
        ).writerows(rows)
        path.write_bytes(text.getvalue().encode(style.encoding))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        model = glmsql.fit(formula, path)
    pd.testing.assert_series_equal(model.params, expected.params, rtol=1e-7)
    np.testing.assert_equal((model.nobs, model.n_dropped), (expected.nobs, expected.n_dropped))


# Each style on two tables, one with dates and one without.
@pytest.mark.parametrize(
    ("name", "style"),
    [(name, style) for at, style in enumerate(ORDINARY) for name in list(TABLES)[2 * (at % 2) : 2 * (at % 2) + 2]],
)
def test_an_ordinary_file_is_read(name, style, tmp_path):
    refitted(name, ORDINARY[style], tmp_path)


@pytest.mark.parametrize("seed", range(int(os.environ.get("GLMSQL_SEEDS", 8))))
def test_any_mixture_of_habits_is_read_or_names_an_option(seed, tmp_path):
    try:
        refitted(list(TABLES)[seed % len(TABLES)], mixed(seed), tmp_path)
    except glmsql.DataError as error:
        assert "glmsql.File(path, " in str(error)
