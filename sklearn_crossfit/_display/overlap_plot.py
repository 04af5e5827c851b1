"""Histograms of propensities, by arm."""

from itertools import cycle
from typing import Any

import numpy as np

from .style import INK, PALETTE, label, legend_below, new_axes

_DASHES = ("solid", (0, (4, 1.5)), (0, (5, 1.5, 1, 1.5)), (0, (1.5, 1)))


def plot_overlap(
    counts: np.ndarray, variable: str, arms: list[Any], clip: float, ax: Any
) -> Any:
    names = [label(f"{variable} = {arm}", 48) for arm in arms]
    if ax is None:
        ax = new_axes(6.0, 3.4 + 0.19 * sum(name.count("\n") + 1 for name in names))
    edges = np.linspace(0, 1, counts.shape[1] + 1)
    handles = []
    for name, own, colour, dashes in zip(names, counts, cycle(PALETTE), cycle(_DASHES)):
        # Shares, so that a small arm is as easy to see as a large one.
        shares = 100 * own / own.sum()
        caption = f"probability of {name}"
        if len(arms) == 2:
            caption = f"{own.sum():,.0f} rows with {name}"
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        handles.append(
            ax.stairs(shares, edges, color=colour, ls=dashes, lw=1.6, label=caption)
        )
    if clip:
        caption = f"clipping bounds, {clip:g} and {1 - clip:g}"
        for bound in (clip, 1 - clip):
            line = ax.axvline(bound, color=INK, ls="dotted", lw=1.2, label=caption)
        handles.append(line)
    if len(arms) == 2:
        ax.set(xlabel=f"probability of {names[1]}", ylabel="% of the arm's rows")
    else:
        ax.set(xlabel="probability", ylabel="% of all rows")
    ax.set_xlim(-0.02, 1.02)
    ax.spines[["top", "right"]].set_visible(False)
    legend_below(ax, handles, 40 + 12 * ax.get_xlabel().count("\n"))
    return ax
