"""One target's model, stage by stage: a screen, penalised terms, then trees."""

from typing import Any, NotRequired, TypedDict

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from . import terms
from .clusters import Sample, design_effect
from .penalties import fit_coefficients, working_response
from .screening import Screen, apply_screen, learn_screen
from .tails import Tails, compress_tails, learn_tails
from .term_search import find_steps, find_surfaces, fitted_span
from .terms import FIRST_ROWS, Terms, evaluate_terms, predict_smooth

_MIN_TREE_ROWS = 500
_MAX_TREE_ROWS = 200_000


class Stages(TypedDict):
    screen: Screen
    tails: NotRequired[Tails]  # from format 3
    smooth: Terms
    trees: HistGradientBoostingRegressor | None
    edges: NotRequired[list[np.ndarray]]  # of the bins that the trees were given


def fit_stages(
    sample: Sample, rng: np.random.RandomState, logistic: bool, cautious: bool = False
) -> Stages:
    """Fit to a standardised or 0/1 target."""
    screen, X = learn_screen(sample, rng)
    sample = sample._replace(X=X)
    if len(X) > FIRST_ROWS:
        # The first rows will stand for all.
        sample = sample.take(rng.permutation(len(X)))
    # A mean may well be linear in a skewed column. Log-odds that are would give
    # extreme probabilities, and so huge weights, where there is least evidence.
    tails = learn_tails(sample.X[:FIRST_ROWS])
    tamed = sample._replace(X=compress_tails(sample.X, tails, copy=not logistic))
    smooth = terms.learn_terms(tamed, n_straight=tamed.X.shape[1] - X.shape[1])
    (_fit_cautiously if cautious else _fit_smooth)(tamed, smooth, logistic)
    model = Stages(screen=screen, tails=tails, smooth=smooth, trees=None)
    if len(X) >= _MIN_TREE_ROWS:
        X, _, _, groups = most = sample.take(slice(_MAX_TREE_ROWS))
        fitted = predict_smooth(tamed.X[:_MAX_TREE_ROWS], smooth)
        # For log-odds this is one Newton step, damped where they are extreme.
        residual, weight = working_response(most, fitted, logistic, floor=0.05)
        if not (logistic or cautious) and groups is None:
            # An interaction may show only where the fit is high or low. Other fits are
            # shrunk so much that trees would just undo it, and fit their noise.
            X = np.column_stack([X, fitted])
        # scikit-learn is slow to bin weighted rows itself.
        edges = [np.unique(e) for e in terms.quantiles(X, np.arange(1, 128) / 128)]
        rest = Sample(_binned(X, edges), residual, weight / weight.mean(), groups)
        if (trees := _fit_trees(rest, rng, cautious)) is not None:
            model["trees"], model["edges"] = trees, edges
    return model


def predict_stages(X: Any, model: Stages) -> np.ndarray:
    X = apply_screen(X, model["screen"])
    copy = len(model["smooth"]["mean"]) > X.shape[1]
    tamed = compress_tails(X, model.get("tails", {}), copy=copy)
    prediction = predict_smooth(tamed, model["smooth"])
    if model["trees"] is not None:
        # Trees that were not given the fit have no edges for it, and ignore it.
        X = np.column_stack([X, prediction])
        prediction += model["trees"].predict(_binned(X, model["edges"]))
    return prediction


def _fit_smooth(sample: Sample, model: Terms, logistic: bool) -> None:
    """Fit the terms, search the residuals for more, and fit again."""
    few = sample.take(slice(FIRST_ROWS))
    basis, prior, noise = fit_coefficients(few, model, logistic)
    residual, curvature = working_response(few, model["coef"] @ basis, logistic)
    # A classifier is held to a higher standard, as if its data were noisier.
    root = np.sqrt(curvature / (1.5 if logistic else noise))
    fit = root * residual, root, fitted_span(basis, root, prior)
    model["surfaces"] = find_surfaces(terms.waves_of(basis, model), fit, model)
    model["steps"] = find_steps(few.X, fit, model)
    if model["surfaces"] or model["steps"] or len(sample.y) > FIRST_ROWS:
        fit_coefficients(sample, model, logistic)


def _fit_cautiously(sample: Sample, model: Terms, logistic: bool) -> None:
    """Fit no surfaces or steps, and no shape that rests on a single row."""
    used = sample
    for _ in range(4):
        _, prior, noise = fit_coefficients(used, model, logistic, cautious=True)
        if logistic:
            return
        root, lone = np.sqrt(used.weight / noise), np.zeros(len(used.y), dtype=bool)
        for k in np.array_split(np.arange(len(lone)), 1 + len(lone) // FIRST_ROWS):
            basis = evaluate_terms(used.X[k], model)
            leverage = np.sum(fitted_span(basis, root[k], prior) ** 2, axis=1)
            error = root[k] * (used.y[k] - model["coef"] @ basis)
            # Leaving such a row out moves its own prediction by three standard errors.
            lone[k] = leverage * error**2 > 9 * (1 - leverage) ** 2
        if lone.all() or not lone.any():
            break
        used = used.take(~lone)
    # Every row counts in the mean, which trimming would bias.
    residual = sample.y - predict_smooth(sample.X, model)
    model["coef"][0] += np.average(residual, weights=sample.weight)


def _binned(X: np.ndarray, edges: list[np.ndarray]) -> np.ndarray:
    return np.array(list(map(np.searchsorted, edges, X.T)), dtype=float).T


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
    score = 2 * weight * y * fitted
    gain = score.sum() - weight @ fitted**2
    stderr = np.sqrt(score @ score * design_effect(fitted, y, weight, groups))
    errors = 2 if cautious or groups is not None else 1
    return trees if gain > errors * stderr + 1e-6 else None
