"""Whether every row could have got the arms that it is compared under."""

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
from scipy.special import bdtrc

from ..._data.coding import Coding
from ..._engine.results.evidence import Evidence
from ..formulas import as_columns, per_arm, untrimmed
from ..propensities import rarity
from . import plot as overlap_plot

EXTREME = 0.01  # a propensity below this is poor overlap, clipped or not
NOTABLE_SHARE = 0.02
_BELIED = 3  # an overfitted model's unlikely arms occur this many times too often


def assigned(coding: Coding) -> str:
    """Name the variable that the propensity is of."""
    return "instrument" if "instrument" in coding.exposures else "treatment"


def overlap(seen: Evidence) -> str | None:
    variable = assigned(seen.coding)
    exposure, arms = seen.coding.exposures[variable], seen[variable]
    if exposure.arms is None:
        return None
    chances, floors = per_arm(seen["propensity"]), np.array(exposure.floors)
    stays, scale = untrimmed(chances, seen.coding), rarity(arms, seen.data)
    _keep_histograms(seen, arms, chances, is_rare=scale.min() < 1)
    clipped = _below([] if exposure.is_known else seen.uses("propensity"), floors)
    clipped = clipped[stays[clipped]]
    seen.keep("n_clipped_", clipped, count_distinct)
    bounds, noun = np.maximum(floors, EXTREME * scale), "rows"
    if seen.coding.estimand == "att":  # only the treated need others like them
        bounds[1:] = 0
    is_extreme = (chances < bounds) & stays[:, None]
    n_belying = int(is_extreme[np.arange(len(arms)), arms].sum())
    is_overfitted = not exposure.is_known and _is_belied(n_belying, is_extreme, bounds)
    if seen.coding.estimand == "att":
        stays, noun = stays & (arms > 0), "treated rows"
    n_extreme = max(stays[clipped].sum(), is_extreme[stays].any(axis=1).sum())
    if n_extreme <= NOTABLE_SHARE * stays.sum():
        return None
    if is_overfitted:
        advice = (
            f"Yet {n_belying:,} rows got such an arm, so the cause is an overfitted "
            f"{variable}_model, and not the data. Regularise it. In a randomised "
            f"trial, pass the known probability, as in {variable}_model=0.5."
        )
    else:
        advice = (
            "The result leans on extrapolation there. See plot_overlap(), and keep "
            "only the rows where every arm occurs"
            + ", as trim=0.05 does" * (seen.coding.estimand is not None)
            + "."
        )
    rarest = int(is_extreme.sum(axis=0).argmax())
    return (
        f"Poor overlap{seen.whose}: {n_extreme:,} of {stays.sum():,} {noun} "
        f"({n_extreme / stays.sum():.1%}) have almost no chance of some arm, mostly of "
        f"{variable} = {exposure.arms[rarest]}: below {bounds[rarest]:.2g} (lowest "
        f"{chances[stays][:, bounds > 0].min():.2g}), and {len(clipped):,} were "
        f"clipped. {advice}"
    )


def _is_belied(n_belying: int, is_extreme: np.ndarray, bounds: np.ndarray) -> bool:
    """Tell whether unlikely arms occur far more often than their bounds allow."""
    n_cases, expected = int(is_extreme.sum()), float(is_extreme.sum(axis=0) @ bounds)
    if n_belying <= _BELIED * expected:
        return False
    return bool(bdtrc(n_belying - 1, n_cases, expected / n_cases) < 0.01)


def trimming(seen: Evidence) -> None:
    """Count the rows that leave the score; refuse if an arm has none left."""
    coding = seen.coding
    if not coding.trim:
        return
    stays = untrimmed(seen["propensity"], coding)
    seen.keep("n_trimmed", np.flatnonzero(~stays), count_distinct)
    weights = stays * seen.data.variables.get("sample_weight", 1)
    for arm in np.flatnonzero(np.bincount(seen["treatment"], weights) == 0):
        raise ValueError(
            f"trim={coding.trim:g} leaves out {(~stays).sum():,} of {len(stays):,} "
            f"rows, and with them all of arm {(coding.treatment.arms or [])[arm]!r}. "
            "Lower trim."
        )


def observability(seen: Evidence) -> str | None:
    """Overlap, for the chance that an outcome is observed."""
    if not seen.coding.has_missing:
        return None
    n_rows, arms = seen.data.n_rows, seen["treatment"]
    by_arm = seen["observation"].reshape(*as_columns(seen["y"]).shape, -1)
    bound = max(EXTREME, seen.coding.details["least_observation"])
    n_rare = int((by_arm[np.arange(n_rows), :, arms] < bound).any(axis=1).sum())
    if n_rare <= NOTABLE_SHARE * n_rows:
        return None
    return (
        f"The outcome{seen.whose} is hardly ever observed for some kinds of row: "
        f"{n_rare:,} of {n_rows:,} have a chance below {bound:g}. The result leans on "
        "extrapolation there. Leave out those kinds, or regularise the model given as "
        "missing=."
    )


def count_distinct(rows: list[np.ndarray]) -> int:
    return len(reduce(np.union1d, rows))


def _below(uses: Iterable[tuple[np.ndarray, Any]], bounds: np.ndarray) -> np.ndarray:
    rows = [r[(per_arm(values) < bounds).any(axis=1)] for r, values in uses]
    return np.unique(np.concatenate([np.empty(0, dtype=int), *rows]))


def _keep_histograms(
    seen: Evidence, arms: np.ndarray, chances: np.ndarray, is_rare: bool
) -> None:
    edges = overlap_plot.bin_edges(is_rare, len(arms))

    def pooled(counts: list[np.ndarray]) -> overlap_plot.Histograms:
        return {"edges": edges, "counts": np.mean(counts, axis=0)}

    seen.keep("overlap", overlap_plot.count_rows(arms, chances, edges), pooled)


def plot_overlap(self: Any, ax: Any = None) -> Any:
    """Draw histograms of the out-of-fold propensities, and the clipping bounds.

    With two arms it shows the second arm's probability among the rows of each arm.
    With more, each arm has a lane, which shows its probability among all rows and
    among those that got it. Where an arm has under a tenth of the rows, the axis is in
    log-odds. Values are unclipped and rows unweighted. This needs the ``plot`` extra.

    Parameters
    ----------
    ax : matplotlib Axes, default=None
        Where to draw. None makes a figure.

    Returns
    -------
    matplotlib Axes
    """
    variable, histograms = assigned(self._coding), self._state["kept"].get("overlap")
    exposure = self._coding.exposures[variable]
    if exposure.arms is None:
        raise ValueError(
            f"The {variable} is read as a dose, which has no propensity to plot. To "
            "compare arms, pass a classifier as treatment_model."
        )
    if histograms is None:
        raise ValueError(
            "Every repetition failed, so there are no propensities. See failures_."
        )
    return overlap_plot.plot_overlap(
        histograms, variable, exposure.arms, exposure.floors, ax
    )
