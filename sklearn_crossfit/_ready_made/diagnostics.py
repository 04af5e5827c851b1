"""Signs that an effect is not identified: no variation, no overlap, no first stage."""

from collections.abc import Iterable
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import eigh

from .._data.dataset import Dataset
from .._inference.linear_score import solve
from .._messages import listing, warn
from .._results.repetition import Evidence
from .formulas import as_columns, dose_residuals, doses, per_arm

_NO_VARIATION = 1e-10  # shares of the variance that X leaves unexplained
_LITTLE_VARIATION = 0.05  # a flexible learner errs this much on an exact function
_SEPARATED_AUC = 0.99
_AUC_ROWS = 20_000
_EXTREME = 0.01  # a propensity this near 0 or 1 is poor overlap, clipped or not
_NOTABLE_SHARE = 0.02
_WEAK_F = 10
N_OVERLAP_BINS = 50


def predictions_of(evidence: Evidence, nuisance: str) -> np.ndarray:
    """Return a nuisance's out-of-fold values, or the known ones that replace them."""
    known = evidence.data.variables.get(nuisance)
    return np.asarray(evidence.oof[nuisance] if known is None else known)


class Predictability(NamedTuple):
    unexplained: float  # the least share of variance that X leaves, in any direction
    auc: float


def residuals_of(
    evidence: Evidence, variable: str, nuisance: str, n_arms: int | None
) -> np.ndarray:
    values = evidence.data.variables[variable]
    return dose_residuals(values, predictions_of(evidence, nuisance), n_arms)


def _scatter(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return (columns.T if weights is None else columns.T * weights) @ columns


def _spread(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    mean = (
        columns.mean(axis=0) if weights is None else weights @ columns / weights.sum()
    )
    return _scatter(columns - mean, weights)


def check_not_collinear(data: Dataset, variable: str, names: list[Any]) -> None:
    """Refuse dependent columns: their models' errors would pass for variation."""
    spread = _spread(
        data.variables[variable].astype(float), data.variables.get("sample_weight")
    )
    scale = np.sqrt(spread.diagonal())
    sizes, directions = np.linalg.eigh(spread / np.outer(scale, scale))
    if sizes[0] < _NO_VARIATION:
        involved = compress(names, np.abs(directions[:, 0]) > 1e-4)
        raise ValueError(
            f"The columns {listing(involved)} of {variable} are collinear, so the "
            "score's `a` is singular and their effects cannot be told apart. Drop one; "
            "of a full set of indicators, drop the control's."
        )


def _least_unexplained(left: np.ndarray, total: np.ndarray) -> float:
    """Return the least ratio of two scatters, over all combinations of columns."""
    if len(total) == 1:
        return float(left[0, 0] / total[0, 0])
    return max(float(eigh(left, total, eigvals_only=True)[0]), 0.0)


def predictability(
    evidence: Evidence, variable: str, nuisance: str, n_arms: int | None
) -> Predictability:
    """Measure how well X predicts a variable; refuse a perfect prediction."""
    values = evidence.data.variables[variable]
    weights = evidence.data.variables.get("sample_weight")
    share = _least_unexplained(
        _scatter(residuals_of(evidence, variable, nuisance, n_arms), weights),
        _spread(doses(values, n_arms), weights),
    )
    if share < _NO_VARIATION:
        raise ValueError(
            f"X predicts the {variable} perfectly (out-of-fold R² = {1 - share:.4f}), "
            "so there is no overlap and no variation left to estimate an effect from. "
            f"Remove the {variable}, or what determines it, from X."
        )
    if n_arms is None:
        return Predictability(share, 0.5)
    predicted = predictions_of(evidence, nuisance)
    counted = slice(None) if weights is None else weights > 0
    return Predictability(
        share, _separation(values[counted], predicted[counted], n_arms)
    )


def _separation(arms: np.ndarray, predicted: np.ndarray, n_arms: int) -> float:
    """Return the largest area under the ROC curve of one arm against the rest."""
    rows: Any = slice(None)
    if len(arms) > _AUC_ROWS:  # at random, since arms may take turns down the rows
        rows = np.random.default_rng(0).integers(len(arms), size=_AUC_ROWS)
    arms, columns = arms[rows], as_columns(predicted)[rows]
    areas = [0.5]
    for arm, scores in enumerate(columns.T, start=n_arms - columns.shape[1]):
        own, others = scores[arms == arm], np.sort(scores[arms != arm])
        if len(own) and len(others):
            areas.append(others.searchsorted(own).mean() / len(others))
    return float(max(areas))


def warn_if_predictable(name: str, whose: str, found: Predictability) -> None:
    share, area = found
    if share <= _LITTLE_VARIATION or area >= _SEPARATED_AUC:
        figure = (
            f"AUC = {area:.3f}" if area >= _SEPARATED_AUC else f"R² = {1 - share:.4f}"
        )
        warn(
            f"X predicts the {name}{whose} almost perfectly (out-of-fold {figure}), so "
            "there is hardly any overlap: the effect is barely identified, whatever a "
            f"standard error says. Look in X for the {name} or what determines it."
        )


class Overlap(NamedTuple):
    clipped: np.ndarray  # row positions
    n_extreme: int
    lowest: float
    counts: np.ndarray  # a histogram for each arm


def _outside(uses: Iterable[tuple[np.ndarray, Any]], bound: float) -> np.ndarray:
    rows = [r[(per_arm(values) < bound).any(axis=1)] for r, values in uses]
    return np.unique(np.concatenate(rows))


def measure_overlap(evidence: Evidence, variable: str, clip: float) -> Overlap:
    arms, data = evidence.data.variables[variable], evidence.data
    propensity = predictions_of(evidence, "propensity")
    everywhere = [(np.arange(data.n_rows), propensity)]
    uses = everywhere if "propensity" in data.variables else evidence.uses("propensity")
    chances = per_arm(propensity)
    bins = np.minimum((chances * N_OVERLAP_BINS).astype(int), N_OVERLAP_BINS - 1)
    if chances.shape[1] == 2:
        samples = [bins[arms == arm, 1] for arm in (0, 1)]
    else:
        samples = list(bins.T)
    return Overlap(
        _outside(uses, clip),
        len(_outside(everywhere, max(clip, _EXTREME))),
        float(chances.min()),
        np.array([np.bincount(sample, minlength=N_OVERLAP_BINS) for sample in samples]),
    )


def warn_if_poor_overlap(
    whose: str, overlaps: list[Overlap], n_clipped: int, n_rows: int, clip: float
) -> None:
    n_extreme = max(n_clipped, *(overlap.n_extreme for overlap in overlaps))
    if n_extreme > _NOTABLE_SHARE * n_rows:
        warn(
            f"Poor overlap{whose}: {n_extreme:,} of {n_rows:,} rows "
            f"({n_extreme / n_rows:.1%}) have a propensity within "
            f"{max(clip, _EXTREME):g} of 0 or 1 (lowest "
            f"{min(overlap.lowest for overlap in overlaps):.2g}), and {n_clipped:,} "
            "were clipped. The result leans on extrapolation there. See "
            "plot_overlap(); use a smoother propensity model, or keep only rows where "
            "every arm occurs."
        )


def robust_f(data: Dataset, a: np.ndarray, b: np.ndarray) -> float:
    """Return the squared t statistic of a linear score's parameter."""
    groups = data.variables.get("groups")
    clusters = None if groups is None else pd.factorize(groups)[0]
    weights = data.variables.get("sample_weight")
    estimate, stderr, _ = solve(a[:, None], b[:, None], weights, clusters)
    return float((estimate[0] / stderr[0]) ** 2) if stderr[0] else np.inf


def first_stage_f(
    data: Dataset, treatments: np.ndarray, instruments: np.ndarray
) -> float:
    """Return the least F of a treatment's residuals on what instruments it alone."""
    fitted = instruments @ np.linalg.lstsq(instruments, treatments, rcond=None)[0]
    statistics = []
    for j, own in enumerate(fitted.T):
        others = np.delete(fitted, j, axis=1)
        if others.size:
            own = own - others @ np.linalg.lstsq(others, own, rcond=None)[0]
        statistics.append(robust_f(data, -(own**2), own * treatments[:, j]))
    return min(statistics)


def warn_if_weak(whose: str, statistics: list[float]) -> None:
    statistic = float(np.median(statistics))
    if statistic < _WEAK_F:
        warn(
            f"Weak instrument{whose}: the first-stage F is {statistic:.2f}, below "
            f"{_WEAK_F}. The estimate may be badly biased and its interval too short. "
            "Find a stronger instrument, or report the instrument's own effect."
        )
