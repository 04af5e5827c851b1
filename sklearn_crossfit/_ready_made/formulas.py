"""Pieces that several estimators' formulas share. Arms are coded 0 (control), 1, ..."""

import numpy as np


def as_columns(values: np.ndarray) -> np.ndarray:
    return values[:, None] if values.ndim == 1 else values


def squeezed(columns: np.ndarray) -> np.ndarray:
    return columns[:, 0] if columns.shape[1] == 1 else columns


def indicators(arms: np.ndarray, n_arms: int) -> np.ndarray:
    return (arms[:, None] == np.arange(n_arms)).astype(float)


def per_arm(propensity: np.ndarray, floors: list[float] | None = None) -> np.ndarray:
    """Return every arm's probability, of shape (n, n_arms), none below its floor."""
    if propensity.ndim == 1:
        propensity = np.column_stack([1 - propensity, propensity])
    if not floors:
        return propensity
    ceilings = [1 - min(floors[:arm] + floors[arm + 1 :]) for arm in range(len(floors))]
    return np.clip(propensity, floors, ceilings)


def against_control(by_arm: np.ndarray) -> np.ndarray:
    return by_arm[:, 1:] - by_arm[:, :1]


def divisor(chances: np.ndarray) -> np.ndarray:
    """Return rows' chances of the arm that they got, if none of them is zero."""
    if not chances.all():
        raise ValueError(
            "A propensity is exactly 0 for an arm that its row got, so it cannot be "
            "divided by. Set clip above 0, or use a smoother propensity model."
        )
    return chances


def doubly_robust(
    observed: np.ndarray, arms: np.ndarray, predicted: np.ndarray, chances: np.ndarray
) -> np.ndarray:
    """Return the AIPW pseudo-outcome under each arm, of shape (n, n_arms)."""
    own = np.arange(len(arms)), arms
    pseudo = predicted.astype(float)
    pseudo[own] += (observed - predicted[own]) / divisor(chances[own])
    return pseudo


def doses(values: np.ndarray, n_arms: int | None) -> np.ndarray:
    """Return a treatment as numeric columns: arms give one for each but the control."""
    if n_arms is None or n_arms == 2:
        return as_columns(values)
    return indicators(values, n_arms)[:, 1:]


def dose_residuals(
    values: np.ndarray, predicted: np.ndarray, n_arms: int | None
) -> np.ndarray:
    columns = doses(values, n_arms)
    # A classifier of several arms has a first column, for the control, to spare.
    return columns - as_columns(predicted)[:, -columns.shape[1] :]


def outer(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return each row's outer product; for single columns just their product."""
    return left * right if left.shape[1] == 1 else left[:, :, None] * right[:, None, :]
