"""Several methods' estimates and intervals, one above the other."""

from typing import Any, NamedTuple

import numpy as np

from .style import BLUE, GREY, INK, ORANGE, PALE, extent, label, legend_below, new_axes


class Line(NamedTuple):
    name: str
    estimate: float  # NaN where there is none, as are low and high
    low: float
    high: float
    repeats: np.ndarray
    note: str


def plot_forest(lines: list[Line], level: float, ax: Any) -> Any:
    names = [label(line.name) for line in lines]
    figures = [_figures(line) for line in lines]
    if ax is None:
        (left, n_lines), (right, n_more) = extent(names), extent(figures)
        row = max(0.4, 0.2 * n_lines, 0.2 * n_more)
        ax = new_axes(left + 4.2 + right, 1.0 + row * len(lines))
    estimates, lows, highs = np.array([line[1:4] for line in lines], dtype=float).T
    rows = np.arange(len(lines))
    handles = ax.plot(estimates, rows, "o", color=BLUE, zorder=3, label="estimate")
    if np.isfinite(lows).any():
        caption = f"{100 * level:g}% interval"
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
    ax.locator_params(axis="x", nbins=6)
    if not np.isfinite(estimates).any():
        ax.set_xticks([])
    elif ax.get_xlim()[0] < 0 < ax.get_xlim()[1]:
        ax.axvline(0, color=GREY, linewidth=0.8, zorder=0)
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
    legend_below(ax, handles, 30, ncols=3)
    return ax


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
