"""Whether X leaves any variation in a treatment or an instrument."""

from itertools import compress
from typing import Any

import numpy as np
from scipy.linalg import eigh

from ..._messages import listing
from ..coding import Coding
from ..formulas import as_columns, dose_residuals, doses
from ..propensities import doubt_known

_NO_VARIATION = 1e-10  # shares of the variance that X leaves unexplained
_LITTLE_VARIATION = 0.05  # a flexible learner errs this much on an exact function
_SEPARATED_AUC = 0.99
_SEPARATED_SHARE = 0.25
_AUC_ROWS = 20_000


def treatment_varies(
    coding: Coding,
    treatment: np.ndarray,
    treatment_mean: np.ndarray,
    sample_weight: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> str | None:
    return assignable(
        coding, "treatment", treatment, treatment_mean, sample_weight, groups
    )


def instrument_varies(
    coding: Coding,
    instrument: np.ndarray,
    instrument_mean: np.ndarray,
    sample_weight: np.ndarray | None = None,
    groups: np.ndarray | None = None,
) -> str | None:
    return assignable(
        coding, "instrument", instrument, instrument_mean, sample_weight, groups
    )


def assignable(
    coding: Coding,
    variable: str,
    values: np.ndarray,
    predicted: np.ndarray,
    weights: np.ndarray | None,
    groups: np.ndarray | None,
) -> str | None:
    """Check that a variable is partly random, and as likely as it is stated to be."""
    exposure = coding.exposures[variable]
    doubts = (
        varies(variable, values, predicted, exposure.n_arms, weights, coding.estimand),
        doubt_known(variable, exposure, values, predicted, weights, groups),
    )
    return " ".join(filter(None, doubts)) or None


def varies(
    variable: str,
    values: np.ndarray,
    predicted: np.ndarray,
    n_arms: int | None,
    weights: np.ndarray | None,
    estimand: str | None = None,
) -> str | None:
    """Refuse a perfect prediction of a variable, and warn of a nearly perfect one."""
    share = _least_unexplained(
        _scatter(dose_residuals(values, predicted, n_arms), weights),
        _spread(doses(values, n_arms), weights),
    )
    if share < _NO_VARIATION:
        raise ValueError(
            f"X predicts the {variable} perfectly (out-of-fold R² = {1 - share:.4f}), "
            "so there is no overlap and no variation left to estimate an effect from. "
            f"Remove the {variable}, or what determines it, from X."
        )
    rows = slice(None) if weights is None else weights > 0
    area = _separation(values[rows], predicted[rows], n_arms) if n_arms else 0.5
    # The ATT needs no overlap for the many controls that are unlike any treated row.
    is_separated = area >= _SEPARATED_AUC and (
        estimand != "att" or share < _SEPARATED_SHARE
    )
    if share > _LITTLE_VARIATION and not is_separated:
        return None
    figure = f"AUC = {area:.3f}" if area >= _SEPARATED_AUC else f"R² = {1 - share:.4f}"
    return (
        f"X predicts the {variable} almost perfectly (out-of-fold "
        f"{figure}), so there is hardly any overlap: the effect is barely identified, "
        f"whatever a standard error says. Look in X for the {variable} or what "
        "determines it."
    )


def _scatter(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    return (columns.T if weights is None else columns.T * weights) @ columns


def _spread(columns: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
    mean = (
        columns.mean(axis=0) if weights is None else weights @ columns / weights.sum()
    )
    return _scatter(columns - mean, weights)


def check_not_collinear(
    values: np.ndarray, weights: np.ndarray | None, variable: str, names: list[Any]
) -> None:
    """Refuse dependent columns: their models' errors would pass for variation."""
    spread = _spread(values.astype(float), weights)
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
