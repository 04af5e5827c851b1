"""The effect by quartile of its prediction, beside the targeting curve."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from ..._compat import import_extra
from ..._display.style import GREY, PALETTE, label, legend_below

_STYLES = (("o", "solid"), ("s", "dashed"), ("^", "dashdot"), ("D", "dotted"))


def plot_targeting(
    arms: dict[Any, tuple[float, pd.DataFrame, pd.DataFrame]], level: float, axes: Any
) -> Any:
    """Draw each arm's average effect, and its tables of quartiles and of the curve."""
    if axes is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        axes = pyplot.subplots(1, 2, figsize=(9.6, 4.2), layout="constrained")[1]
    if np.shape(axes) != (2,):
        raise ValueError("axes must be two matplotlib Axes, as from subplots(1, 2).")
    left, right = axes
    shifts = (np.arange(len(arms)) - (len(arms) - 1) / 2) * min(0.15, 0.7 / len(arms))
    points, lines = [], []
    styles = zip(arms.items(), shifts, cycle(PALETTE), cycle(_STYLES))
    for (name, (average, quartiles, curve)), shift, colour, (marker, dashes) in styles:
        name = label(name) if len(arms) > 1 else "estimate"
        x, y = quartiles.index + shift, quartiles["estimate"]
        points += left.plot(x, y, marker, color=colour, label=name)
        bars = left.vlines(x, quartiles["ci_low"], quartiles["ci_high"], colour, lw=2)
        mean = left.axhline(average, color=colour, ls="dotted", lw=1)
        x = 100 * curve.index
        lines += right.plot(x, curve["estimate"], color=colour, ls=dashes, label=name)
        ends = curve["ci_low"], curve["ci_high"]
        band = right.fill_between(x, *ends, color=colour, alpha=0.2, lw=0)
    bars.set_label(f"{100 * level:g}% interval")
    band.set_label(f"{100 * level:g}% interval at each share")
    mean.set_label("average effect")
    left.set_xticks([1, 2, 3, 4], ["1 (lowest)", "2", "3", "4 (highest)"])
    left.set(xlabel="quartile of the prediction", ylabel="effect", xlim=(0.5, 4.5))
    left.set_title("Effect by quartile", loc="left", fontsize="medium")
    right.set(
        xlabel="% treated, highest predictions first",
        ylabel="their effect minus the average",
        xlim=(0, 100),
    )
    right.set_title("Targeting curve", loc="left", fontsize="medium")
    for ax, handles in ((left, [*points, bars, mean]), (right, [*lines, band])):
        ax.axhline(0, color=GREY, linewidth=0.8, zorder=0)
        ax.spines[["top", "right"]].set_visible(False)
        legend_below(ax, handles, 40, ncols=3 if len(arms) == 1 else 2)
    return axes
