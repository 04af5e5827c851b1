"""A measure of a simulation study, by method and scenario."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from .._display.style import (
    GREY,
    PALE,
    PALETTE,
    extent,
    label,
    legend_below,
    new_axes,
    title,
)

_MARKERS = "osD^vPX*"


def plot_measure(
    table: pd.DataFrame,
    measure: str,
    method_keys: list[str],
    scenario_keys: list[str],
    nominal: float | None,
    ax: Any,
) -> Any:
    """Methods are rows and scenarios are colours, unless scenarios are the more."""
    sides = [pd.factorize(_names(table, keys)) for keys in (method_keys, scenario_keys)]
    if len(sides[1][1]) > len(sides[0][1]):
        sides.reverse()
    (row, row_names), (series, series_names) = sides
    names = [label(name, 44) for name in row_names]
    if ax is None:
        left, n_lines = extent(names)
        height = max(0.3, 0.2 * n_lines, 0.13 * len(series_names)) * len(names)
        ax = new_axes(left + 4.8, 1.4 + 0.2 * len(series_names) + height)
    y = row + 0.7 * ((series + 0.5) / len(series_names) - 0.5)
    values, errors = table[measure].to_numpy(), table[f"{measure}_mcse"].to_numpy()
    handles = []
    styles = zip(series_names, cycle(PALETTE), cycle(_MARKERS))
    for number, (name, color, marker) in enumerate(styles):
        own = series == number
        style = {
            "fmt": marker,
            "color": color,
            "markersize": 5,
            "label": label(name, 60),
        }
        bars = ax.errorbar(values[own], y[own], xerr=2 * errors[own], **style)
        handles += [bars] if name else []
    if nominal is not None:
        style = {"color": GREY, "linestyle": "--", "linewidth": 1, "zorder": 1}
        handles.append(ax.axvline(nominal, label=f"nominal: {nominal:g}", **style))
    for position, done, failed in zip(
        y, table["n_done"], table["n_failed"], strict=True
    ):
        if failed:
            ax.annotate(
                f"{failed:,} of {done + failed:,} failed",
                (1, position),
                (6, 0),
                xycoords=ax.get_yaxis_transform(),
                textcoords="offset points",
                va="center",
                fontsize="x-small",
            )
    ax.set_yticks(np.arange(len(names)), names)
    ax.set_ylim(len(names) - 0.5, -0.5)
    ax.hlines(
        np.arange(1, len(names)) - 0.5, 0, 1, PALE, transform=ax.get_yaxis_transform()
    )
    ax.set_xlabel(f"{measure}, ± 2 Monte Carlo standard errors")
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
    if handles:
        legend_below(ax, handles, 40)
    return ax


def _names(table: pd.DataFrame, keys: list[str]) -> pd.Series:
    def part(key: str, value: object) -> str:
        if key in ("method", "parameter"):
            return title(value)
        if isinstance(value, float) and value.is_integer():  # as beside a None
            value = int(value)
        return f"{key}={None if value != value else value}"

    if "method" in keys and len(keys) > 1 and table["method"].nunique() == 1:
        keys = keys[1:]
    grid_keys = [key for key in keys if key not in ("method", "parameter")]
    names = []
    for row in table.to_dict("records"):
        shown = keys
        if "method" in keys and all(pd.isna(row[key]) for key in grid_keys):
            shown = [key for key in keys if key not in grid_keys]  # a function
        names.append(", ".join(part(key, row[key]) for key in shown))
    return pd.Series(names)
