"""Ridge coefficients, with a penalty for each term.

The penalties are learned from the marginal likelihood. Strong terms are then hardly
shrunk, which keeps regularisation bias out of the effect, and useless ones vanish,
without the cost of cross-validation.
"""

from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit

from .terms import (
    BLOCK_ROWS,
    CURVE,
    FREE,
    LINE,
    PAIR,
    evaluate_terms,
    layout,
    predict_smooth,
    row_blocks,
)

# Roughly the squared z-score a term of each kind needs to stay in the model.
_HURDLE = np.array([1.0, 1.0, 1.3, 3.0, 1.3, 2.0])
_UNDERSMOOTH = 4.0


def fit_coefficients(
    X: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    model: dict[str, Any],
    *,
    logistic: bool,
    cautious: bool,
    free_last: bool,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return the coefficients, their prior variances and the noise variance."""
    kind, group, shape = layout(model)
    if free_last:
        kind[X.shape[1]] = FREE
    hurdle = _HURDLE * (2 if cautious else 1)
    if logistic:
        # Noise in a propensity is inverted, so it costs more than noise in a mean.
        hurdle[CURVE:] *= 1.35
    variance = np.where(kind == PAIR, 0.02, 0.1)
    variance[kind == FREE] = 4.0 if logistic else 1e4
    variance[0] = 1e4
    coef = np.zeros(len(kind))
    if logistic:
        coef[0] = np.log((weight @ y + 1e-9) / (weight @ (1 - y) + 1e-9))
    # One block is worth keeping; the basis of a large sample would not fit in memory.
    cached = evaluate_terms(X, model) if len(y) <= BLOCK_ROWS else None
    for _ in range(6 if logistic else 1):
        gram, moment = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
        for part in row_blocks(len(y)):
            basis = evaluate_terms(X[part], model) if cached is None else cached
            fitted = basis @ coef
            residual, curvature = working_response(
                y[part], fitted, weight[part], logistic
            )
            scaled = basis * np.sqrt(curvature)[:, None]
            gram += scaled.T @ scaled
            moment += (curvature * (fitted + residual)) @ basis
        noise = 1.0
        for step in range(3 if logistic else 12):
            coef, dof = _ridge(gram, moment, variance * shape / noise)
            variance = _update_variances(
                variance, coef**2 / shape, dof, kind, group, hurdle, logistic
            )
            if logistic:
                continue
            if cached is not None:
                residual = y - cached @ coef
            elif step == 0:
                residual = y - predict_smooth(X, {**model, "coef": coef})
            noise = _noise(residual, weight, dof.sum())
    prior = variance * shape
    if not (logistic or cautious):
        # Shrinkage that is best for prediction still biases an effect estimate.
        coef = _ridge(gram, moment, _UNDERSMOOTH * prior / noise)[0]
    return coef, prior, noise


def working_response(
    y: np.ndarray, fitted: np.ndarray, weight: np.ndarray, logistic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and weights whose least-squares fit is a Newton step."""
    if not logistic:
        return y - fitted, weight
    proba = expit(fitted)
    # The floor keeps a step short where the model is confidently wrong.
    curvature = np.maximum(proba * (1 - proba), np.abs(y - proba) / 10) + 1e-12
    return (y - proba) / curvature, weight * curvature


def _noise(residual: np.ndarray, weight: np.ndarray, dof: float) -> float:
    # This sandwich form is right for precision weights and sampling weights alike.
    variance = np.sum((weight * residual) ** 2) / weight.sum()
    return max(variance * len(weight) / max(len(weight) - dof, 0.5), 1e-6)


def _ridge(
    gram: np.ndarray, moment: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the coefficients and the degrees of freedom each one uses."""
    live = np.flatnonzero(variance * gram.diagonal() > 1e-6)
    coef, dof = np.zeros((2, len(moment)))
    if len(live):
        # The cap keeps the system positive definite when y has no noise.
        root = np.sqrt(np.minimum(variance[live], 1e10 / gram.diagonal()[live]))
        system = gram[np.ix_(live, live)] * np.outer(root, root) + np.eye(len(live))
        inverse = lapack.dtrtri(np.linalg.cholesky(system), lower=True)[0]
        coef[live] = root * (inverse.T @ (inverse @ (root * moment[live])))
        dof[live] = 1 - np.sum(inverse**2, axis=0)
    return coef, dof


def _update_variances(
    variance: np.ndarray,
    energy: np.ndarray,
    dof: np.ndarray,
    kind: np.ndarray,
    group: np.ndarray,
    hurdle: np.ndarray,
    logistic: bool,
) -> np.ndarray:
    """Take one step of MacKay's fixed-point iteration for the prior variances."""
    lines = kind == LINE
    pooled = energy[lines].sum() / (dof[lines].sum() + 1e-12)
    # Lines borrow from one another, so that a weak confounder is not dropped.
    energy = np.bincount(group, energy)[group] + lines * pooled / 2
    dof = np.bincount(group, dof)[group] + lines / 2
    updated = energy / (hurdle[kind] * dof + 1e-12)
    if logistic:
        # Separable classes would drive the log-odds to infinity.
        updated = np.minimum(updated, 4.0)
    return np.where(kind == FREE, variance, updated)
