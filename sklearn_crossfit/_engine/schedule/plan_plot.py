"""A panel of a plan, with matplotlib."""

from typing import Any

from ..._compat import import_extra
from ..._display.style import INK, PALE, extent, label, legend_below, new_axes
from .diagram import FILL, LETTER_COLOUR, Diagram, describe_panel
from .layout import Layout
from .plan_text import MAX_FOLDS_DRAWN, headline

_NOTE_WIDTH = 50
_NODE_POINTS = 7
_DASHES = {False: "solid", True: (0, (3, 2))}


def plot_plan(layout: Layout, n_fits: int, panel: int, ax: Any) -> Any:
    diagram = describe_panel(layout, panel)
    names = [label(row.name) for row in diagram.rows]
    key = _key(diagram)
    cell = 0.45 if diagram.n_folds <= 10 else 0.3
    grid = max(2.0, cell * min(diagram.n_folds, MAX_FOLDS_DRAWN))
    graph = min(0.4 * diagram.n_columns, 4.0)
    if ax is None:
        margin, n_lines = extent(names)
        below = sum(0.19 * len(entry.get_label().split("\n")) for entry in key)
        rows = len(names) * max(0.42, 0.2 * n_lines)
        ax = new_axes(margin + max(graph + grid, 4.0) + 0.3, rows + below + 1.05)
    # The folds are at 0, 1, ... and the graph to their left.
    step = graph / grid * diagram.n_folds / diagram.n_columns
    left = -0.5 - step * diagram.n_columns
    _draw_graph(ax, diagram, left, step)
    _draw_grid(ax, diagram)

    ax.set(xlim=(left, diagram.n_folds - 0.5), ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(range(len(names)), names)
    ax.set_xticks(list(diagram.ticks), map(str, diagram.ticks.values()))
    ax.xaxis.tick_top()
    ax.xaxis.set_label_position("top")
    ax.set_xlabel(f"folds in panel {panel}", x=1 - grid / (graph + grid) / 2)
    ax.tick_params(length=0)
    ax.grid(False)
    ax.spines[:].set_visible(False)
    ax.set_title(label(headline(layout, n_fits), 64), loc="left", fontsize="medium")
    legend_below(ax, key, 8)
    return ax


def _draw_graph(ax: Any, diagram: Diagram, left: float, step: float) -> None:
    xs = [left + step * (row.column + 0.4) for row in diagram.rows]
    rows = range(len(xs))
    ax.hlines(rows, left, -0.5, color=PALE, linewidth=0.8, zorder=0)
    ax.plot(xs, rows, "o", color=INK, markersize=_NODE_POINTS)
    for source, user, is_nested in diagram.arrows:
        ax.annotate(
            "",
            (xs[user], user),
            (xs[source], source),
            arrowprops={
                "arrowstyle": "-|>",
                "connectionstyle": "angle3,angleA=0,angleB=90",
                "color": INK,
                "linestyle": _DASHES[is_nested],
                "shrinkA": _NODE_POINTS / 2,
                "shrinkB": _NODE_POINTS / 2,
            },
        )


def _draw_grid(ax: Any, diagram: Diagram) -> None:
    for y, row in enumerate(diagram.rows):
        ax.broken_barh(
            [(bar.start - 0.5, bar.width) for bar in row.bars],
            (y - 0.42, 0.84),
            facecolors=[FILL[bar.mark] for bar in row.bars],
            edgecolor="white",
            linewidth=1.5 if diagram.n_folds <= MAX_FOLDS_DRAWN else 0,
        )
        for start, width, mark, letter in row.bars:
            if letter:
                x, colour = start + (width - 1) / 2, LETTER_COLOUR[mark]
                ax.text(x, y, letter, color=colour, ha="center", va="center_baseline")


def _key(diagram: Diagram) -> list[Any]:
    patch = import_extra("matplotlib.patches", "plot").Patch
    line = import_extra("matplotlib.lines", "plot").Line2D
    marks = [
        patch(color=FILL[mark], label=f"{mark}: {text}")
        for mark, text in diagram.captions.items()
    ]
    arrows = [
        line([], [], color=INK, lw=1, ls=_DASHES[kind], label=label(text, _NOTE_WIDTH))
        for kind, text in diagram.arrow_captions.items()
    ]
    notes = [
        line([], [], ls="none", label=label(note, _NOTE_WIDTH))
        for note in diagram.notes
    ]
    return marks + arrows + notes
