"""Histograms of propensities, by arm."""

from collections.abc import Hashable, Sequence
from itertools import cycle
from typing import Any, TypedDict

import numpy as np
from scipy.special import expit, logit

from ..._compat import import_extra
from ..._display.style import INK, PALETTE, label, legend_below, new_axes

_N_BINS = 50
_DASHES = ("solid", (0, (4, 1.5)))
_LOG_ODDS_TICKS = (1e-6, 1e-5, 1e-4, 1e-3, 0.01, 0.1, 0.5, 0.9, 0.99, 0.999, 0.9999)


class Histograms(TypedDict):
    edges: np.ndarray
    # By lane, kind of row and bin. Two arms have one lane, of the second's probability
    # among the rows of each. More have a lane each: among all rows, then among its own.
    counts: np.ndarray


def bin_edges(is_rare: bool, n_rows: int) -> np.ndarray:
    """On a linear axis, all chances of a rare arm would fall into the first bin."""
    if not is_rare:
        return np.linspace(0, 1, _N_BINS + 1)
    reach = logit(min(1e-4, 1 / n_rows))
    return np.asarray(expit(np.linspace(reach, -reach, _N_BINS + 1)))


def count_rows(arms: np.ndarray, chances: np.ndarray, edges: np.ndarray) -> np.ndarray:
    def counts(values: np.ndarray) -> np.ndarray:
        return np.bincount(edges[1:-1].searchsorted(values, "right"), minlength=_N_BINS)

    if chances.shape[1] == 2:
        return np.array([[counts(chances[arms == arm, 1]) for arm in (0, 1)]])
    return np.array(
        [[counts(own), counts(own[arms == arm])] for arm, own in enumerate(chances.T)]
    )


def mean_histograms(by_repetition: list[Histograms]) -> Histograms:
    counts = np.mean([own["counts"] for own in by_repetition], axis=0)
    return Histograms(edges=by_repetition[0]["edges"], counts=counts)


def plot_overlap(
    histograms: Histograms,
    variable: str,
    arms: Sequence[Hashable],
    floors: Sequence[float],
    ax: Any,
) -> Any:
    edges, counts = histograms["edges"], histograms["counts"]
    names = [label(f"{variable} = {arm}", 48) for arm in arms]
    if ax is None:
        legend = 0.19 * sum(name.count("\n") + 1 for name in names)
        ax = new_axes(6.0, max(3.4, 1.2 + 0.9 * len(counts)) + legend)
    if len(arms) == 2:
        handles = _two_arms(ax, edges, counts[0], names)
        bounds = [floors[1], 1 - floors[0]]
        ax.set(xlabel=f"probability of {names[1]}", ylabel="% of the arm's rows")
    else:
        handles, bounds = _lanes(ax, edges, counts, names), sorted(set(floors))
        ax.set_yticklabels([label(arm, 16) for arm in arms])
        ax.set(xlabel="probability of the lane's arm")
    bounds = [bound for bound in bounds if 0 < bound < 1]
    caption = "clipped at " + " and ".join(f"{bound:.4g}" for bound in bounds)
    style = {"color": INK, "ls": "dotted", "lw": 1.2, "label": caption}
    lines = [ax.axvline(bound, **style) for bound in bounds]
    if edges[0] > 0:
        used = np.flatnonzero(counts.any(axis=(0, 1)))
        ax.set_xscale("logit")
        ax.set_xticks(_LOG_ODDS_TICKS, [f"{tick:g}" for tick in _LOG_ODDS_TICKS])
        ax.minorticks_off()
        # With a margin, so that a tick or two are always in view.
        ax.set_xlim(
            expit(logit(edges[[used[0], used[-1] + 1]]) + np.array([-1.2, 1.2]))
        )
        if len(arms) == 2:  # the few controls beside the treated are what matters
            ax.set_yscale("log")
            ax.set_ylim(50 / counts.sum(axis=-1).max(), 100)
            ax.yaxis.set_major_formatter("{x:g}")
        if used[0] == 0:
            ax.set_xlabel(f"{ax.get_xlabel()} (the first bin holds all that is less)")
    else:
        ax.set_xlim(-0.02, 1.02)
    ax.spines[["top", "right"]].set_visible(False)
    legend_below(ax, handles + lines[:1], 40 + 12 * ax.get_xlabel().count("\n"))
    return ax


def _percentages(counts: np.ndarray) -> np.ndarray:
    """Shares, so that a small arm is as easy to see as a large one."""
    return np.asarray(100 * counts / counts.sum(axis=-1, keepdims=True))


def _two_arms(
    ax: Any, edges: np.ndarray, counts: np.ndarray, names: list[str]
) -> list[Any]:
    handles = []
    for name, own, colour, dashes in zip(names, counts, PALETTE, _DASHES, strict=False):
        shares, caption = _percentages(own), f"{own.sum():,.0f} rows with {name}"
        ax.stairs(shares, edges, fill=True, color=colour, alpha=0.15, linewidth=0)
        handles.append(
            ax.stairs(shares, edges, color=colour, ls=dashes, lw=1.6, label=caption)
        )
    return handles


def _lanes(
    ax: Any, edges: np.ndarray, counts: np.ndarray, names: list[str]
) -> list[Any]:
    transforms = import_extra("matplotlib.transforms", "plot")
    shares, outlines, filled = _percentages(counts), [], []
    height = 1.15 * shares.max()
    for lane, (name, (everyone, *own), colour) in enumerate(
        zip(names, shares, cycle(PALETTE))
    ):
        shift = transforms.Affine2D().translate(0, -lane * height) + ax.transData
        style = {"color": colour, "transform": shift}
        caption = "filled: among the rows that got the arm; outline: among all rows"
        filled += [
            ax.stairs(part, edges, fill=True, alpha=0.35, lw=0, label=caption, **style)
            for part in own
        ]
        caption = f"probability of {name}"
        outlines.append(ax.stairs(everyone, edges, lw=1.6, label=caption, **style))
    ax.set_yticks(-height * np.arange(len(names)))
    ax.set_ylim(-(len(names) - 0.95) * height, height)
    return outlines + filled[:1]
