"""One target's model, stage by stage: a screen, penalised terms, then trees."""

from functools import partial
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

from .penalties import fit_coefficients, working_response
from .screening import apply_screen, learn_screen
from .term_search import add_terms
from .terms import BLOCK_ROWS, learn_terms, predict_smooth

_MIN_TREE_ROWS = 100
_MAX_TREE_ROWS = 200_000


def fit_stages(
    X: Any,
    y: np.ndarray,
    weight: np.ndarray,
    rng: np.random.RandomState,
    *,
    logistic: bool,
    cautious: bool = False,
) -> dict[str, Any]:
    screen, X = learn_screen(X, y, weight, rng)
    smooth = _fit_smooth(X, y, weight, logistic=logistic, cautious=cautious, rng=rng)
    model: dict[str, Any] = {"screen": screen, "smooth": smooth, "trees": None}
    if len(y) >= _MIN_TREE_ROWS:
        rows = rng.permutation(len(y))[:_MAX_TREE_ROWS]
        X, y, weight = X[rows], y[rows], weight[rows]
        fitted = predict_smooth(X, smooth)
        residual = y - fitted
        if logistic:
            # One Newton step on the log-odds, damped where they are extreme.
            proba = expit(fitted)
            curvature = np.maximum(proba * (1 - proba), 0.05)
            residual, weight = (y - proba) / curvature, weight * curvature
        model["edges"] = [
            np.unique(edges) for edges in np.quantile(X, np.arange(1, 128) / 128, 0).T
        ]
        bins = _binned(X, model["edges"])
        model["trees"] = _fit_trees(bins, residual, weight, rng, cautious)
        if model["trees"] is None:
            del model["edges"]
    return model


def predict_stages(X: Any, model: dict[str, Any]) -> np.ndarray:
    X = apply_screen(X, model["screen"])
    prediction = predict_smooth(X, model["smooth"])
    if model["trees"] is not None:
        prediction += model["trees"].predict(_binned(X, model["edges"]))
    return prediction


def _fit_smooth(
    X: np.ndarray,
    y: np.ndarray,
    weight: np.ndarray,
    *,
    logistic: bool,
    cautious: bool,
    rng: np.random.RandomState,
) -> dict[str, Any]:
    """Fit to a standardised or 0/1 target; return a dictionary of arrays."""
    rows = rng.permutation(len(y))[:BLOCK_ROWS] if len(y) > BLOCK_ROWS else slice(None)
    X_few, y_few, weight_few = X[rows], y[rows], weight[rows]
    model = learn_terms(X, X_few, y_few, weight_few)
    # A two-valued last column may be a treatment, whose effect must not shrink.
    free_last = not cautious and len(np.unique(X[:, -1])) == 2
    solve = partial(
        fit_coefficients, logistic=logistic, cautious=cautious, free_last=free_last
    )
    model["coef"], prior, noise = solve(X_few, y_few, weight_few, model)
    if not cautious:
        fitted = predict_smooth(X_few, model)
        residual, curvature = working_response(y_few, fitted, weight_few, logistic)
        # A classifier is held to a higher standard, as if its data were noisier.
        precision = curvature / (1.5 if logistic else noise)
        add_terms(X_few, residual, precision, prior, model)
    if model["surfaces"] or model["steps"] or len(y_few) < len(y):
        model["coef"] = solve(X, y, weight, model)[0]
    return model


def _binned(X: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    return np.column_stack([np.searchsorted(e, X[:, j]) for j, e in enumerate(edges)])


def _fit_trees(
    X: np.ndarray,
    residual: np.ndarray,
    weight: np.ndarray,
    rng: np.random.RandomState,
    cautious: bool,
) -> HistGradientBoostingRegressor | None:
    """Boost on shuffled rows; return None unless held-out rows clearly gain."""
    n = len(residual)
    held, train = slice(n // 4), slice(n // 4, None)
    weight = weight / weight.mean()
    trees = HistGradientBoostingRegressor(
        max_iter=100 if n < 10_000 else 300,
        learning_rate=0.15,
        max_leaf_nodes=8 if n < 10_000 else 31,
        min_samples_leaf=40 if cautious else 10,
        l2_regularization=10.0,
        early_stopping=True,
        n_iter_no_change=8,
        random_state=rng.randint(2**31 - 1),
    )
    trees.fit(
        X[train],
        residual[train],
        weight[train],
        X_val=X[held],
        y_val=residual[held],
        sample_weight_val=weight[held],
    )
    error = residual[held] - trees.predict(X[held])
    gain = weight[held] * (residual[held] ** 2 - error**2)
    if gain.mean() <= (2 if cautious else 1) * gain.std() / np.sqrt(len(gain)) + 1e-9:
        return None
    return trees
