"""Estimates and intervals, one above the other."""

from typing import Any, NamedTuple

import numpy as np

from .._compat import import_extra
from .._display.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    extent,
    label,
    legend_below,
    new_axes,
)


class Line(NamedTuple):
    name: str
    estimate: float  # NaN where there is none, as are low and high
    low: float
    high: float
    repeats: np.ndarray = np.empty(0)
    note: str = ""


def interval_caption(level: float, joint: bool, noun: str = "interval") -> str:
    return f"{100 * level:g}% {'joint ' * bool(joint)}{noun}"


def plot_forest(
    lines: list[Line],
    level: float,
    ax: Any,
    *,
    quantity: str = "estimate",
    ratios: bool = False,
    joint: bool = False,
) -> Any:
    names = [label(line.name) for line in lines]
    figures = [_figures(line) for line in lines]
    if ax is None:
        (left, n_lines), (right, n_more) = extent(names), extent(figures)
        row = max(0.4, 0.2 * n_lines, 0.2 * n_more)
        ax = new_axes(left + 4.2 + right, 1.2 + row * len(lines))
    estimates, lows, highs = np.array([line[1:4] for line in lines], dtype=float).T
    rows = np.arange(len(lines))
    handles = ax.plot(estimates, rows, "o", color=BLUE, zorder=3, label="estimate")
    if np.isfinite(lows).any():
        caption = interval_caption(level, joint)
        handles.append(ax.hlines(rows, lows, highs, color=BLUE, lw=2, label=caption))
    repeats = [
        (value, y)
        for y, line in enumerate(lines)
        if len(line.repeats) > 1
        for value in line.repeats
    ]
    if repeats:
        style = {"color": ORANGE, "markersize": 15, "markeredgewidth": 1.2, "zorder": 1}
        handles += ax.plot(*np.transpose(repeats), "|", label="repetitions", **style)
    if np.isfinite(estimates).any():
        _draw_scale(ax, quantity, ratios)
    else:
        ax.set_xticks([])
    for y, text in enumerate(figures):
        ax.annotate(
            text,
            (1, y),
            (6, 0),
            xycoords=ax.get_yaxis_transform(),
            textcoords="offset points",
            va="center",
            color=INK,
            fontsize="small",
        )
    ax.set_yticks(rows, names)
    ax.set_ylim(len(lines) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="y", color=PALE)
    ax.set_axisbelow(True)
    ax.spines[["top", "right", "left"]].set_visible(False)
    legend_below(ax, handles, 40 + 12 * ax.get_xlabel().count("\n"), ncols=3)
    return ax


def _draw_scale(ax: Any, quantity: str, ratios: bool) -> None:
    """Label the horizontal axis, and keep the value for no effect in view."""
    no_effect = float(ratios)
    if ratios:
        ax.set_xscale("log")
    ax.axvline(no_effect, color=GREY, linewidth=0.8, zorder=0)
    ax.update_datalim([(no_effect, 0)])
    ax.autoscale_view()
    ax.set_xlabel(label(f"{quantity} (log scale)" if ratios else quantity, 48))
    if not ratios:
        ax.locator_params(axis="x", nbins=6)
        return
    ticker = import_extra("matplotlib.ticker", "plot")
    low, high = ax.get_xlim()
    steps = (1, 2, 5) if high < 300 * low else (1,)
    locator = ticker.MaxNLocator(6) if high < 6 * low else ticker.LogLocator(subs=steps)
    ax.xaxis.set(major_locator=locator, major_formatter="{x:g}")
    ax.minorticks_off()


def _figures(line: Line) -> str:
    if not np.isfinite(line.estimate):
        return line.note
    text, width = f"{line.estimate:.4g}", line.high - line.low
    if np.isfinite(width) and width > 0:
        # Enough decimals for two or three digits of the interval's width.
        digits = max(0, 1 - int(np.floor(np.log10(width / 2))))
        form = f",.{digits}f" if digits <= 6 and width < 1e9 else ".3g"
        text = f"{line.estimate:{form}} ({line.low:{form}} to {line.high:{form}})"
    return f"{text}\n{line.note}".strip()
