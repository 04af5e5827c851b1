"""A table of estimates as text, as HTML and as a picture."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from .._display.style import (
    GREY,
    PALETTE,
    label,
    legend_below,
    new_axes,
    number,
    title,
    without_formulas,
)
from .forest_plot import Line, interval_caption, plot_forest

_RATIOS = "Ratios: z, p_value and the intervals are computed on the log scale."
_MAX_ROWS = 60
_MAX_FOREST_ROWS = 150
_DASHES = ("solid", "dashed", "dashdot", "dotted")


def table_text(table: pd.DataFrame, ratios: bool) -> str:
    text = table.to_string(float_format=number, max_rows=_MAX_ROWS)
    return f"{text}\n{_RATIOS}" if ratios else str(text)


def table_html(table: pd.DataFrame, ratios: bool) -> str:
    html = table.to_html(float_format=number, max_rows=_MAX_ROWS, border=0)
    note = f"<p>{_RATIOS}</p>" if ratios else ""
    return without_formulas(html + note)


def plot_estimates(
    table: pd.DataFrame,
    level: float,
    joint: bool,
    quantity: str,
    ratios: bool,
    along: pd.Index | None,
    ax: Any,
) -> Any:
    if along is not None and along.nunique() > 1:
        return _plot_curves(table, level, joint, quantity, along, ax)
    if len(table) > _MAX_FOREST_ROWS:
        raise ValueError(
            f"A forest plot has room for {_MAX_FOREST_ROWS} estimates; these are "
            f"{len(table):,}. Choose some with derive."
        )
    rows = table[["estimate", "ci_low", "ci_high"]].itertuples(name=None)
    lines = [Line(title(name), x, low, high) for name, x, low, high in rows]
    ax = plot_forest(lines, level, ax, quantity=quantity, ratios=ratios, joint=joint)
    headings = [name for name in table.index.names if name not in (None, "parameter")]
    ax.set_ylabel(label(title(tuple(headings))))
    return ax


def _plot_curves(
    table: pd.DataFrame,
    level: float,
    joint: bool,
    quantity: str,
    along: pd.Index,
    ax: Any,
) -> Any:
    """Draw a curve for each parameter. Whole numbers, as periods are, stay points."""
    if ax is None:
        ax = new_axes(6.4, 4.2)
    curves = [("estimate", np.arange(len(table)))]
    if table.index.nlevels > along.nlevels and not along.is_unique:
        codes, names = table.index.droplevel(0).factorize()
        curves = [(title(n), np.flatnonzero(codes == j)) for j, n in enumerate(names)]
    points = along.dtype.kind in "iu" and along.nunique() <= _MAX_ROWS / 2
    caption = interval_caption(level, joint, "interval" if points else "band")
    handles = []
    for (name, own), colour, dashes in zip(curves, cycle(PALETTE), cycle(_DASHES)):
        own = own[np.argsort(along[own], kind="stable")]
        x, rows = along[own], table.iloc[own]
        style = {"marker": "o", "ls": "none"} if points else {"ls": dashes}
        handles += ax.plot(x, rows["estimate"], c=colour, label=label(name), **style)
        ends = x, rows["ci_low"], rows["ci_high"]
        if points:
            band = ax.vlines(*ends, color=colour, lw=2, label=caption)
            ax.locator_params(axis="x", integer=True)
        else:
            band = ax.fill_between(*ends, color=colour, alpha=0.2, lw=0, label=caption)
    ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
    ax.set_xlabel(label("" if along.name is None else title(along.name), 60))
    ax.set_ylabel(label(quantity, 40))
    ax.spines[["top", "right"]].set_visible(False)
    legend_below(ax, [*handles, band], 40, ncols=3)
    return ax
