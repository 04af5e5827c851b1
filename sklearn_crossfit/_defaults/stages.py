"""One target's model, stage by stage: a screen, penalised terms, then trees."""

from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.ensemble import HistGradientBoostingRegressor

from .clusters import Sample, design_effect
from .penalties import fit_coefficients, working_response
from .screening import apply_screen, learn_screen
from .term_search import add_terms, fitted_span
from .terms import BLOCK_ROWS, learn_terms, predict_smooth, row_blocks

_MIN_TREE_ROWS = 500
_MAX_TREE_ROWS = 200_000


def fit_stages(
    sample: Sample,
    rng: np.random.RandomState,
    *,
    logistic: bool,
    cautious: bool = False,
) -> dict[str, Any]:
    """Fit to a standardised or 0/1 target; return arrays, and perhaps trees."""
    screen, X = learn_screen(sample, rng)
    sample = sample._replace(X=X)
    if len(X) > BLOCK_ROWS:
        # The first rows will stand for all.
        sample = sample.take(rng.permutation(len(X)))
    smooth = (_fit_cautiously if cautious else _fit_smooth)(sample, logistic)
    model: dict[str, Any] = {"screen": screen, "smooth": smooth, "trees": None}
    if len(X) >= _MIN_TREE_ROWS:
        X, y, weight, groups = sample.take(slice(_MAX_TREE_ROWS))
        fitted = predict_smooth(X, smooth)
        residual = y - fitted
        if logistic:
            # One Newton step on the log-odds, damped where they are extreme.
            proba = expit(fitted)
            curvature = np.maximum(proba * (1 - proba), 0.05)
            residual, weight = (y - proba) / curvature, weight * curvature
        elif not cautious and groups is None:
            # An interaction may show only where the fit is high or low. Other fits are
            # shrunk so much that trees would just undo it, and fit their noise.
            X = np.column_stack([X, fitted])
        edges = [np.unique(e) for e in np.quantile(X, np.arange(1, 128) / 128, 0).T]
        rest = Sample(_binned(X, edges), residual, weight / weight.mean(), groups)
        if (trees := _fit_trees(rest, rng, cautious)) is not None:
            model.update(trees=trees, edges=edges)
    return model


def predict_stages(X: Any, model: dict[str, Any]) -> np.ndarray:
    X = apply_screen(X, model["screen"])
    prediction = predict_smooth(X, model["smooth"])
    if model["trees"] is not None:
        # Trees that were not given the fit have no edges for it, and ignore it.
        X = np.column_stack([X, prediction])
        prediction += model["trees"].predict(_binned(X, model["edges"]))
    return prediction


def _fit_smooth(sample: Sample, logistic: bool) -> dict[str, Any]:
    few = sample.take(slice(BLOCK_ROWS))
    model = learn_terms(sample.X, few)
    model["coef"], prior, noise = fit_coefficients(few, model, logistic=logistic)
    fitted = predict_smooth(few.X, model)
    residual, curvature = working_response(few.y, fitted, few.weight, logistic)
    # A classifier is held to a higher standard, as if its data were noisier.
    precision = curvature / (1.5 if logistic else noise)
    add_terms(few.X, residual, precision, prior, model)
    if model["surfaces"] or model["steps"] or len(few.y) < len(sample.y):
        model["coef"] = fit_coefficients(sample, model, logistic=logistic)[0]
    return model


def _fit_cautiously(sample: Sample, logistic: bool) -> dict[str, Any]:
    """Fit no surfaces or steps, and no shape that rests on a single row."""
    model, used = learn_terms(sample.X, sample.take(slice(BLOCK_ROWS))), sample
    for _ in range(4):
        model["coef"], prior, noise = fit_coefficients(
            used, model, logistic=logistic, cautious=True
        )
        if logistic:
            return model
        precision = used.weight / noise
        parts = np.array_split(np.arange(len(used.y)), len(row_blocks(len(used.y))))
        spans = (fitted_span(used.X[k], precision[k], prior, model) for k in parts)
        leverage = np.concatenate([np.sum(span**2, axis=0) for span in spans])
        error = precision * (used.y - predict_smooth(used.X, model)) ** 2
        # Leaving such a row out moves its own prediction by three standard errors.
        lone = leverage * error > 9 * (1 - leverage) ** 2
        if lone.all() or not lone.any():
            break
        used = used.take(~lone)
    # Every row counts in the mean, which trimming would bias.
    residual = sample.y - predict_smooth(sample.X, model)
    model["coef"][0] += np.average(residual, weights=sample.weight)
    return model


def _binned(X: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    return np.column_stack([np.searchsorted(e, X[:, j]) for j, e in enumerate(edges)])


def _fit_trees(
    sample: Sample, rng: np.random.RandomState, cautious: bool
) -> HistGradientBoostingRegressor | None:
    """Boost on three quarters of the groups; return None unless the rest gain."""
    n = len(sample.y)
    fold = sample.folds(4, rng)
    train, (X, y, weight, groups) = sample.take(fold > 0), sample.take(fold == 0)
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
    trees.fit(*train[:3], X_val=X, y_val=y, sample_weight_val=weight)
    fitted = trees.predict(X)
    pull = 2 * weight * y * fitted
    gain = pull.sum() - weight @ fitted**2
    stderr = np.sqrt(pull @ pull * design_effect(fitted, y, weight, groups))
    errors = 2 if cautious or groups is not None else 1
    return trees if gain > errors * stderr + 1e-6 else None
