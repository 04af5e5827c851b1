"""A small binary logistic regression, by Newton's method.

scikit-learn spends most of such a fit on checks and on calling its optimiser. This
finds the optimum of the same objective, starting from zero, and declines wherever the
learner's own solver might stop far from that optimum.
"""

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

_MAX_STEPS = 12
_TOLERANCE = 1e-10  # of the fall in mean loss; the last step then squares the error
# Bounds on the Hessian of the mean loss. L-BFGS stops early in a flat direction, and
# runs out of iterations if the columns are badly scaled.
_MIN_CURVATURE = 1e-3
_MAX_CONDITION = 3e3


def fit_logistic(
    model: LogisticRegression, X: np.ndarray, y: np.ndarray, weight: np.ndarray | None
) -> bool:
    """Set the fitted attributes, or return False. `y` must have both 0 and 1."""
    is_one = y == 1
    if np.count_nonzero(is_one) != np.count_nonzero(y) or is_one.all():
        return False
    n_rows, width = X.shape
    columns = np.ones((width + model.fit_intercept, n_rows))
    columns[:width] = X.T
    penalty = np.zeros(len(columns))
    has_alpha = hasattr(model, "alpha")  # which replaces C from scikit-learn 1.10 on
    penalty[:width] = model.alpha if has_alpha else 1 / model.C
    if model.class_weight == "balanced":
        totals = np.bincount(is_one, weight, minlength=2)
        by_class = (totals.sum() / (2 * totals))[is_one.astype(int)]
        weight = by_class if weight is None else weight * by_class
    found = _newton(columns, is_one, weight, penalty)
    if found is None:
        return False
    coef, n_steps = found
    if has_alpha:
        model.solver_ = "lbfgs" if model.solver == "auto" else model.solver
    model.classes_ = np.array([0, 1], dtype=y.dtype)
    model.n_iter_ = np.array([n_steps], dtype=np.int32)
    model.coef_ = coef[None, :width]
    model.intercept_ = coef[width:] if model.fit_intercept else np.zeros(1)
    return True


def _newton(
    columns: np.ndarray,
    is_one: np.ndarray,
    weight: np.ndarray | None,
    penalty: np.ndarray,
) -> tuple[np.ndarray, int] | None:
    """Return the coefficients and the number of steps. `columns` is X transposed."""
    total = len(is_one) if weight is None else weight.sum()
    weighted = columns if weight is None else columns * weight
    y, ridge = is_one.astype(float), np.diag(penalty)
    coef, p = np.zeros(len(columns)), np.full(len(y), 0.5)
    for n_steps in range(1, _MAX_STEPS + 1):
        gradient = weighted.dot(p - y) + penalty * coef
        hessian = (weighted * (p - p * p)).dot(columns.T) + ridge
        factor, step, failed = lapack.dposv(hessian, gradient)
        is_last = step.dot(gradient) < _TOLERANCE * total
        if failed or (
            (n_steps == 1 or is_last) and not _is_well_posed(hessian, factor, total)
        ):
            return None
        coef -= step
        if is_last:
            is_separated = ((p > 0.5) == is_one).all()
            return None if is_separated else (coef, n_steps)
        p = expit(coef.dot(columns))
    return None


def _is_well_posed(hessian: np.ndarray, factor: np.ndarray, total: float) -> bool:
    """False for NaN too, which the learner's own fit then reports."""
    largest = lapack.dlange("1", hessian)
    if not largest < np.inf:
        return False
    smallest = largest * lapack.dpocon(factor, largest)[0]
    return bool(smallest > max(_MIN_CURVATURE * total, largest / _MAX_CONDITION))
