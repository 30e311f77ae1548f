"""Drawing the diagnostics' tables. Nothing here touches a database."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from glmsql.errors import GlmsqlError
from glmsql.results.figures import ACCENT, BAND_OPACITY, FAINT, MAIN, MUTED, canvas, legend, plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_ROWS = 60


def coefficients(tidy: pd.DataFrame, ratios: bool, alpha: float, ax: Axes | None) -> Figure:
    label = _with_interval("ratio" if ratios else "estimate", tidy["conf_low"], alpha)
    figure, ax = _forest(tidy, tidy["term"], "Coefficients", label, ax)
    ax.axvline(1 if ratios else 0, color=MUTED, linewidth=1, zorder=1)
    if ratios:
        from matplotlib import ticker

        ax.set_xscale("log")
        low, high = ax.get_xlim()
        if high < 200 * low:
            steps = ticker.MaxNLocator(7, steps=[1, 2, 5]) if high < 6 * low else ticker.LogLocator(subs=(1, 2, 5))
            ax.xaxis.set_major_locator(steps)
            ax.xaxis.set_major_formatter("{x:g}")
            ax.xaxis.set_minor_locator(ticker.NullLocator())
    return figure


def effect(means: pd.DataFrame, response: str, alpha: float, ax: Axes | None) -> Figure:
    term = means["term"].iloc[0]
    title, label = f"Effect of {term}", f"mean predicted {response}"
    if "level" in means:
        return _forest(means, means["level"], title, _with_interval(label, means["conf_low"], alpha), ax)[0]
    means = means.sort_values("value")
    figure, ax = canvas(title, term, label, ax=ax)
    if means["conf_low"].notna().any():
        ends, band = (means["conf_low"], means["conf_high"]), f"{_percent(alpha)} interval"
        ax.fill_between(means["value"], *ends, color=MAIN, alpha=BAND_OPACITY, linewidth=0, label=band)
        legend(ax)
    ax.plot(means["value"], means["estimate"], color=MAIN, linewidth=2, marker="o" if len(means) < 12 else "")
    ax.margins(x=0.01)
    _tidy_dates(ax, means["value"])
    return figure


def calibration(
    table: pd.DataFrame, by: str | None, unit: str, quantile: float, limits: tuple[float, float], ax: Axes | None
) -> Figure:
    """A bar is as long as the range in which the model puts a bin's actual value, within the mean's `limits`."""
    if by is None:
        figure, ax = canvas("Calibration", f"expected {unit}", f"actual {unit}", ax=ax)
        ends = [table["expected"].min(), table["expected"].max()]
        ax.plot(ends, ends, color=ACCENT, linewidth=1.5, label="actual = expected")
        places = table["expected"]
    else:
        figure, ax = canvas(f"Actual and expected by {by}", by, unit, ax=ax)
        table, places = _placed(table, ax)
        style = "_" if "level" in table else "-"
        ax.plot(places, table["expected"], style, color=ACCENT, markersize=18, markeredgewidth=2, label="expected")
    room = [table["actual"] - limits[0], limits[1] - table["actual"]]
    reach = np.clip(room, 0, quantile * table["std_error"].fillna(0).to_numpy())
    ax.errorbar(places, table["actual"], reach, fmt="o", color=MAIN, markersize=4.5, linewidth=1.2, label="actual")
    legend(ax)
    return figure


def lift(table: pd.DataFrame, unit: str, weight: str, ax: Axes | None) -> Figure:
    """Each bar is as wide as its share of the weight, since ties can make the bins unequal."""
    figure, ax = canvas("Lift", f"share of {weight}, highest prediction first", unit, ax=ax)
    widths = table["weight"] / table["weight"].sum()
    centres = table["weight_share"] - widths / 2
    edge = 1.5 if len(table) <= 40 else 0
    ax.bar(centres, table["actual"], widths, color=MAIN, alpha=0.75, edgecolor="white", linewidth=edge, label="actual")
    ax.plot(centres, table["expected"], color=ACCENT, marker="o", markersize=4, linewidth=1.5, label="expected")
    ax.axhline(table["actual"] @ widths, color=MUTED, linewidth=1, linestyle="--", label="overall")
    ax.set_xlim(0, 1)
    ax.xaxis.set_major_formatter("{x:.0%}")
    ax.xaxis.grid(False)
    legend(ax)
    return figure


def residuals(table: pd.DataFrame, by: str | None, unit: str, quantile: float, alpha: float, ax: Axes | None) -> Figure:
    figure, ax = canvas("Binned residuals", by or f"expected {unit}", "actual less expected", ax=ax)
    table, places = (table, table["expected"]) if by is None else _placed(table, ax)
    gaps, reach = table["actual"] - table["expected"], quantile * table["std_error"]
    label = f"{_percent(alpha)} range if the model is right"
    if "level" in table:
        ax.use_sticky_edges = False
        ax.bar(places, 2 * reach, 0.6, -reach, color=FAINT, label=label)
    else:
        ax.fill_between(places, -reach, reach, color=MUTED, alpha=BAND_OPACITY, linewidth=0, label=label)
    ax.axhline(0, color=MUTED, linewidth=1)
    ax.scatter(places, gaps, s=18, c=np.where(gaps.abs() > reach, ACCENT, MAIN).tolist(), zorder=3)
    ax.margins(y=0.15)
    if reach.notna().any():
        legend(ax)
    return figure


def check_rows(count: int) -> None:
    if count > MOST_ROWS:
        raise GlmsqlError(f"{count:,} rows are too many to read in a plot. Choose up to {MOST_ROWS}, with `at`.")


def _forest(table: pd.DataFrame, names: Sequence[str], title: str, label: str, ax: Axes | None) -> tuple[Figure, Axes]:
    check_rows(len(table))
    figure, ax = canvas(title, label, "", ax=ax, size=(6.4, max(2.2, 1.1 + 0.26 * len(table))))
    places = np.arange(len(table))
    ax.hlines(places, table["conf_low"], table["conf_high"], color=MAIN, linewidth=1.6)
    ax.plot(table["estimate"], places, "o", color=MAIN, markersize=5)
    labels = (
        plain(name) + " (no estimate)" * absent for name, absent in zip(names, table["estimate"].isna(), strict=True)
    )
    ax.set_yticks(places, list(labels))
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)
    return figure, ax


def _placed(table: pd.DataFrame, ax: Axes) -> tuple[pd.DataFrame, pd.Series]:
    """The rows that have a place along the axis, and those places."""
    if "level" not in table:
        placed = table.dropna(subset="mean")
        if len(placed) < len(table):
            ax.set_xlabel(f"{ax.get_xlabel()} (not shown: {table['n'].iloc[-1]:,.0f} with no value)")
        _tidy_dates(ax, placed["mean"])
        return placed, placed["mean"]
    labels = [plain(level, 20) for level in table["level"]]
    crowded = len(labels) * max(map(len, labels)) > 60
    ax.set_xticks(
        range(len(labels)), labels, rotation=60 * crowded, ha="right" if crowded else "center", rotation_mode="anchor"
    )
    ax.set_xlim(-0.6, len(labels) - 0.4)
    ax.xaxis.grid(False)
    return table, pd.Series(range(len(labels)))


def _tidy_dates(ax: Axes, values: pd.Series) -> None:
    if values.dtype.kind == "M":
        from matplotlib import dates

        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator())
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _with_interval(label: str, bounds: pd.Series, alpha: float) -> str:
    return f"{label}, with {_percent(alpha)} interval" if bounds.notna().any() else label


def _percent(alpha: float) -> str:
    return f"{100 * (1 - alpha):.6g}%"
