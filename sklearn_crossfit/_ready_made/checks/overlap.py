"""Whether every row could have got every arm."""

from collections.abc import Iterable
from functools import partial, reduce
from typing import Any

import numpy as np

from ..._data.coding import Coding
from ..._display import overlap_plot
from ..._results.evidence import Evidence
from ..formulas import per_arm

_EXTREME = 0.01  # a propensity this near 0 or 1 is poor overlap, clipped or not
_NOTABLE_SHARE = 0.02
_N_BINS = 50


def assigned(coding: Coding) -> str:
    """Name the variable that the propensity is of."""
    return "instrument" if "instrument" in coding.exposures else "treatment"


def overlap(seen: Evidence) -> str | None:
    variable, n_rows = assigned(seen.coding), seen.data.n_rows
    exposure = seen.coding.exposures[variable]
    if exposure.arms is None:
        return None
    chances, floors = per_arm(seen["propensity"]), np.array(exposure.floors)
    everywhere = [(np.arange(n_rows), chances)]
    clipped = _below(
        everywhere if exposure.is_known else seen.uses("propensity"), floors
    )
    seen.keep("n_clipped_", clipped, count_distinct)
    seen.keep("overlap", _histograms(seen[variable], chances), partial(np.mean, axis=0))
    bounds = np.maximum(floors, _EXTREME)
    n_extreme = max(len(clipped), len(_below(everywhere, bounds)))
    if n_extreme <= _NOTABLE_SHARE * n_rows:
        return None
    return (
        f"Poor overlap{seen.whose}: {n_extreme:,} of {n_rows:,} rows "
        f"({n_extreme / n_rows:.1%}) have a propensity within {bounds.max():g} of 0 or "
        f"1 (lowest {chances.min():.2g}), and {len(clipped):,} were clipped. The "
        "result leans on extrapolation there. See plot_overlap(); use a smoother "
        "propensity model, or keep only rows where every arm occurs."
    )


def count_distinct(rows: list[np.ndarray]) -> int:
    return len(reduce(np.union1d, rows))


def _below(uses: Iterable[tuple[np.ndarray, Any]], bounds: np.ndarray) -> np.ndarray:
    rows = [r[(per_arm(values) < bounds).any(axis=1)] for r, values in uses]
    return np.unique(np.concatenate(rows))


def _histograms(arms: np.ndarray, chances: np.ndarray) -> np.ndarray:
    bins = np.minimum((chances * _N_BINS).astype(int), _N_BINS - 1)
    samples = [bins[arms == arm, 1] for arm in (0, 1)] if len(bins.T) == 2 else bins.T
    return np.array([np.bincount(sample, minlength=_N_BINS) for sample in samples])


def plot_overlap(self: Any, ax: Any = None) -> Any:
    """Draw histograms of the out-of-fold propensities, and the clipping bounds.

    With two arms it shows the second arm's probability among the rows of each
    arm; with more, each arm's probability among all rows. Values are unclipped
    and rows unweighted. This needs the ``plot`` extra.

    Parameters
    ----------
    ax : matplotlib Axes, default=None
        Where to draw. None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    variable, counts = assigned(self._coding), self._state["kept"].get("overlap")
    exposure = self._coding.exposures[variable]
    if exposure.arms is None:
        raise ValueError(
            f"The {variable} is read as a dose, which has no propensity to plot. To "
            "compare arms, pass a classifier as treatment_model."
        )
    if counts is None:
        raise ValueError(
            "Every repetition failed, so there are no propensities. See failures_."
        )
    clip = max(exposure.floors)
    return overlap_plot.plot_overlap(counts, variable, exposure.arms, clip, ax)
