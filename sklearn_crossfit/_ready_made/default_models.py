"""The learners used when the caller names none.

Each is a penalised model of lines, curves and pairwise products, plus the few
surfaces and steps its residuals call for. That has little bias in small samples,
where trees alone leave confounding behind. Boosted trees then look for deeper
interactions in what is left, and are kept only if they help on held-out rows.

Each term has its own ridge penalty, learned from the marginal likelihood. Strong
terms are then hardly shrunk, which keeps regularisation bias out of the effect,
and useless ones vanish, without the cost of cross-validation.
"""

from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse
from scipy.linalg import lapack, solve_triangular
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .default_encoding import (
    apply_screen,
    as_table,
    encode,
    learn_encoding,
    learn_screen,
)

_N_WAVES = 10
_MAX_PAIRS = 60
_BLOCK_ROWS = 20_000
_MAX_SURFACES = 4
_MAX_STEPS = 6
_MAX_GATES = 3
_FREE, _LINE, _CURVE, _PAIR, _SURFACE, _STEP = range(6)
# Roughly the squared z-score a term of each kind needs to stay in the model.
_HURDLE = np.array([1.0, 1.0, 1.3, 3.0, 1.3, 2.0])
# Prior variance by frequency: wiggles are less likely than trends.
_CURVE_SHAPE = np.maximum(np.arange(1, _N_WAVES + 1) / 2, 1) ** -2
_SURFACE_SHAPE = np.outer([1, 0.5, 0.15], [1, 0.5, 0.15]).ravel()
# Twice the log-likelihood gain needed to be offered a place.
_SURFACE_EVIDENCE = 3.0
_STEP_EVIDENCE = 5.0
_UNDERSMOOTH = 4.0
_MIN_TREE_ROWS = 100
_MAX_TREE_ROWS = 200_000

# A column and its cut, then the column and the bounds that say where it applies.
_Step = tuple[int, float, int, float, float]


def default_regressor() -> "DefaultRegressor":
    """Return the default model of a numeric outcome or treatment."""
    return DefaultRegressor()


def default_classifier() -> "DefaultClassifier":
    """Return the default model of a discrete outcome or treatment."""
    return DefaultClassifier()


def default_effect_model() -> "DefaultRegressor":
    """Return the default model of an effect, to be fitted to noisy pseudo-outcomes."""
    return DefaultRegressor(cautious=True)


class _DefaultModel(BaseEstimator):
    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.input_tags.sparse = True
        tags.input_tags.string = True
        tags.input_tags.categorical = True
        return tags

    def _table(self, X: Any, *, reset: bool) -> Any:
        table = as_table(X)
        named = X if hasattr(X, "columns") else table
        # scikit-learn refuses a mix of string and other column names.
        if not all(isinstance(name, str) for name in getattr(named, "columns", [])):
            named = table.set_axis(range(table.shape[1]), axis=1)
        validate_data(self, named, reset=reset, skip_check_array=True)
        return table

    def _training_data(
        self, X: Any, y: np.ndarray, sample_weight: Any
    ) -> tuple[Any, np.ndarray, np.ndarray]:
        table = self._table(X, reset=True)
        if table.shape[0] != len(y):
            raise ValueError(f"X has {table.shape[0]} rows but y has {len(y)}.")
        weight = _normalised_weights(sample_weight, len(y))
        if not weight.all():
            used = weight > 0
            table, y, weight = table[used], y[used], weight[used]
        self.encoding_ = learn_encoding(table)
        return encode(table, self.encoding_), y, weight

    def _encoded(self, X: Any) -> Any:
        check_is_fitted(self)
        return encode(self._table(X, reset=False), self.encoding_)


class DefaultRegressor(RegressorMixin, _DefaultModel):
    """Penalised curves and products, with boosted trees on their residuals.

    Parameters
    ----------
    cautious : bool, default=False
        Ask for more evidence before using a term, as suits a very noisy target.
        If False, a two-valued last column is not penalised, so that it can be
        the treatment of an S-learner.
    random_state : int, RandomState instance or None, default=None
        Seeds the choice of held-out rows.
    """

    def __init__(self, *, cautious: bool = False, random_state: Any = None) -> None:
        self.cautious = cautious
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Only the ratios between the weights matter."""
        y = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=float, input_name="y"
        )
        X, y, weight = self._training_data(X, y, sample_weight)
        self.y_mean_ = float(np.average(y, weights=weight))
        self.y_scale_ = float(
            np.average((y - self.y_mean_) ** 2, weights=weight) ** 0.5
        )
        y = (y - self.y_mean_) / (self.y_scale_ or 1)
        rng = check_random_state(self.random_state)
        self.model_ = _fit(X, y, weight, rng, logistic=False, cautious=self.cautious)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the expected target of each row."""
        X = self._encoded(X)
        return self.y_mean_ + self.y_scale_ * _predict(X, self.model_)


class DefaultClassifier(ClassifierMixin, _DefaultModel):
    """The logistic form of `DefaultRegressor`, one class against the rest.

    Parameters
    ----------
    random_state : int, RandomState instance or None, default=None
        Seeds the choice of held-out rows.
    """

    def __init__(self, *, random_state: Any = None) -> None:
        self.random_state = random_state

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit the model. Only the ratios between the weights matter."""
        y = check_array(
            column_or_1d(y, warn=True), ensure_2d=False, dtype=None, input_name="y"
        )
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        X, codes, weight = self._training_data(X, codes, sample_weight)
        rng = check_random_state(self.random_state)
        modelled = [1] if len(self.classes_) == 2 else range(len(self.classes_))
        self.models_ = [
            _fit(X, (codes == k).astype(float), weight, rng, logistic=True)
            for k in modelled
        ]
        # A sample of n rows cannot support a probability far below 1 / n.
        self.floor_ = 0.5 / (len(codes) + 1)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class in `classes_`, never exactly zero."""
        X = self._encoded(X)
        proba = expit(np.column_stack([_predict(X, model) for model in self.models_]))
        if len(self.classes_) == 2:
            proba = np.hstack([1 - proba, proba])
        proba = np.maximum(proba, self.floor_)
        return proba / proba.sum(axis=1, keepdims=True)

    def predict(self, X: Any) -> np.ndarray:
        """Return the most probable class of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        return self.classes_[best]


def _normalised_weights(sample_weight: Any, n: int) -> np.ndarray:
    """Scale the weights to sum to the effective sample size."""
    if sample_weight is None:
        return np.ones(n)
    weight = check_array(
        sample_weight, ensure_2d=False, dtype=float, input_name="sample_weight"
    )
    if weight.shape != (n,):
        raise ValueError(f"sample_weight has shape {weight.shape}, expected ({n},).")
    if weight.min() < 0 or not weight.any():
        raise ValueError("sample_weight must be non-negative and not all zero.")
    weight = weight / weight.max()
    return weight * (weight.sum() / (weight @ weight))


def _fit(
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
        fitted = _predict_smooth(X, smooth)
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


def _predict(X: Any, model: dict[str, Any]) -> np.ndarray:
    X = apply_screen(X, model["screen"])
    prediction = _predict_smooth(X, model["smooth"])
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
    rows = (
        rng.permutation(len(y))[:_BLOCK_ROWS] if len(y) > _BLOCK_ROWS else slice(None)
    )
    X_few, y_few, weight_few = X[rows], y[rows], weight[rows]
    model = _learn_terms(X, X_few, y_few, weight_few)
    # A two-valued last column may be a treatment, whose effect must not shrink.
    free_last = not cautious and len(np.unique(X[:, -1])) == 2
    solve = partial(
        _fit_coefficients, logistic=logistic, cautious=cautious, free_last=free_last
    )
    model["coef"], prior, noise = solve(X_few, y_few, weight_few, model)
    if not cautious:
        fitted = _predict_smooth(X_few, model)
        residual, curvature = _working_response(y_few, fitted, weight_few, logistic)
        # A classifier is held to a higher standard, as if its data were noisier.
        precision = curvature / (1.5 if logistic else noise)
        _add_terms(X_few, residual, precision, prior, model)
    if model["surfaces"] or model["steps"] or len(y_few) < len(y):
        model["coef"] = solve(X, y, weight, model)[0]
    return model


def _fit_coefficients(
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
    kind, group, shape = _layout(model)
    if free_last:
        kind[X.shape[1]] = _FREE
    hurdle = _HURDLE * (2 if cautious else 1)
    if logistic:
        # Noise in a propensity is inverted, so it costs more than noise in a mean.
        hurdle[_CURVE:] *= 1.35
    variance = np.where(kind == _PAIR, 0.02, 0.1)
    variance[kind == _FREE] = 4.0 if logistic else 1e4
    variance[0] = 1e4
    coef = np.zeros(len(kind))
    if logistic:
        coef[0] = np.log((weight @ y + 1e-9) / (weight @ (1 - y) + 1e-9))
    # One block is worth keeping; the basis of a large sample would not fit in memory.
    cached = _basis(X, model) if len(y) <= _BLOCK_ROWS else None
    for _ in range(6 if logistic else 1):
        gram, moment = np.zeros((len(coef), len(coef))), np.zeros(len(coef))
        for part in _blocks(len(y)):
            basis = _basis(X[part], model) if cached is None else cached
            fitted = basis @ coef
            residual, curvature = _working_response(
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
                residual = y - _predict_smooth(X, {**model, "coef": coef})
            noise = _noise(residual, weight, dof.sum())
    prior = variance * shape
    if not (logistic or cautious):
        # Shrinkage that is best for prediction still biases an effect estimate.
        coef = _ridge(gram, moment, _UNDERSMOOTH * prior / noise)[0]
    return coef, prior, noise


def _working_response(
    y: np.ndarray, fitted: np.ndarray, weight: np.ndarray, logistic: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the residuals and weights whose least-squares fit is a Newton step."""
    if not logistic:
        return y - fitted, weight
    proba = expit(fitted)
    # The floor keeps a step short where the model is confidently wrong.
    curvature = np.maximum(proba * (1 - proba), np.abs(y - proba) / 10) + 1e-12
    return (y - proba) / curvature, weight * curvature


def _add_terms(
    X: np.ndarray,
    residual: np.ndarray,
    precision: np.ndarray,
    prior: np.ndarray,
    model: dict[str, Any],
) -> None:
    """Add to `model` the surfaces and steps that its residuals call for."""
    root = np.sqrt(precision)
    basis = _basis(X, model) * root[:, None]
    information = np.sum(basis**2, axis=0)
    live = prior * information > 0.01
    basis = basis[:, live] * np.sqrt(np.minimum(prior[live], 1e10 / information[live]))
    lower = np.linalg.cholesky(basis.T @ basis + np.eye(basis.shape[1]))
    # Candidates are judged on the part that the present terms cannot imitate.
    span = solve_triangular(lower, basis.T, lower=True)
    model["surfaces"] = _find_surfaces(X, root * residual, root, span, model)
    model["steps"] = _find_steps(X, root * residual, root, span, model)


def _find_surfaces(
    X: np.ndarray,
    residual: np.ndarray,
    root: np.ndarray,
    span: np.ndarray,
    model: dict[str, Any],
) -> list[tuple[int, int]]:
    """Return the pairs of curves whose joint surface most raises the likelihood."""
    waves = _waves(X, model)
    position = {j: k for k, j in enumerate(model["curved"])}
    found = []
    for a, b in model["pairs"].T:
        if a not in position or b not in position:
            continue
        pair = position[a], position[b]
        terms = _surface(waves, *pair) * root * np.sqrt(_SURFACE_SHAPE)[:, None]
        shared = terms @ span.T
        size, axes = np.linalg.eigh(terms @ terms.T - shared @ shared.T)
        size = np.maximum(size, 0)
        variance = np.array([[1], [4], [16], [64]]) / (size[-1] + 1)
        spread = 1 + variance * size
        gain = variance * (terms @ residual @ axes) ** 2 / spread - np.log(spread)
        evidence = np.float32(gain.sum(axis=1).max())
        if evidence > _SURFACE_EVIDENCE:
            found.append((-evidence, pair))
    return [pair for _, pair in sorted(found)[:_MAX_SURFACES]]


def _find_steps(
    X: np.ndarray,
    residual: np.ndarray,
    root: np.ndarray,
    span: np.ndarray,
    model: dict[str, Any],
) -> list[_Step]:
    """Choose jumps greedily, in all rows or on one side of a two-valued column."""
    strength = np.abs(model["coef"][1 : X.shape[1] + 1]).astype(np.float32)
    ranked = np.argsort(-strength, kind="stable")
    binary = [j for j in ranked if j not in model["curved"] and np.ptp(X[:, j]) > 0]
    gates = [(0, -np.inf, np.inf)]
    for j in binary[:_MAX_GATES]:
        middle = (X[:, j].min() + X[:, j].max()) / 2
        gates += [(j, -np.inf, middle), (j, middle, np.inf)]
    candidates: list[_Step] = []
    memberships = []
    for j in model["curved"]:
        cuts = np.unique(np.quantile(X[:, j], np.arange(2, 39) / 40, method="lower"))
        bins = np.searchsorted(cuts, X[:, j])
        for gate in gates:
            rows = np.flatnonzero(_inside(X, *gate))
            cells, shape = (bins[rows], rows), (len(cuts) + 1, len(X))
            memberships.append(sparse.coo_array((root[rows], cells), shape=shape))
            candidates += [(j, cut, *gate) for cut in cuts]
    steps: list[_Step] = []
    if not candidates:
        return steps

    def products(values: np.ndarray) -> np.ndarray:
        # Running sums over bins serve every cut without building its indicator.
        sums = [np.cumsum((m @ values)[:0:-1], axis=0)[::-1] for m in memberships]
        return np.concatenate(sums)

    totals = products(np.ascontiguousarray(np.vstack([root, residual, span]).T))
    pull, shared = totals[:, 1], totals[:, 2:]
    size = totals[:, 0] - np.sum(shared**2, axis=1)
    for _ in range(_MAX_STEPS):
        gain = pull**2 / (np.maximum(size, 0) + 1)
        best = int(np.argmax(gain.astype(np.float32)))
        if gain[best] < _STEP_EVIDENCE or candidates[best] in steps:
            break
        steps.append(candidates[best])
        both = products(_step(X, *candidates[best]) * root)
        norm = np.sqrt(max(size[best], 0) + 1)
        overlap = (both - shared @ shared[best]) / norm
        pull, size = pull - overlap * pull[best] / norm, size - overlap**2
        shared = np.column_stack([shared, overlap])
    return steps


def _inside(X: np.ndarray, column: int, low: float, high: float) -> np.ndarray:
    return (X[:, column] > low) & (X[:, column] <= high)


def _step(X: np.ndarray, column: int, cut: float, *gate: Any) -> np.ndarray:
    return (X[:, column] > cut) & _inside(X, *gate)


def _predict_smooth(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    """Return the fitted mean, or log-odds."""
    parts = [_basis(X[part], model) @ model["coef"] for part in _blocks(len(X))]
    return np.concatenate(parts)


def _blocks(n: int) -> list[slice]:
    return [slice(start, start + _BLOCK_ROWS) for start in range(0, n, _BLOCK_ROWS)]


def _learn_terms(
    X_all: np.ndarray, X: np.ndarray, y: np.ndarray, weight: np.ndarray
) -> dict[str, Any]:
    """Place knots and pick pairs on a subsample `X` of the rows `X_all`."""
    # Ranges come from all rows, or a rare indicator could pass for a constant.
    low, high = X_all.min(axis=0), X_all.max(axis=0)
    varies = high - low > 1e-12 * np.abs(high)
    quantiles = np.quantile(X, np.linspace(0, 1, 21), axis=0)
    quantiles[0], quantiles[-1] = low, high
    curved = np.flatnonzero(varies & ((low < X) & (high > X)).any(axis=0))
    knots, positions = [], []
    for j in curved:
        values, first, count = np.unique(
            quantiles[:, j], return_index=True, return_counts=True
        )
        rank = (first + (count - 1) / 2) / 20
        # Ranks alone would squeeze the tails, values alone a skewed column's bulk.
        knots.append(values)
        positions.append(np.pi * (rank + (values - low[j]) / (high[j] - low[j])) / 2)
    model = {
        "low": low - (high - low) / 4,
        "high": high + (high - low) / 4,
        "mean": X_all.mean(axis=0),
        "scale": np.where(varies, X_all.std(axis=0), np.inf),
        "curved": curved,
        "knots": knots,
        "positions": positions,
        "n_waves": _N_WAVES,
        "surfaces": [],
        "steps": [],
        "pairs": np.array(np.triu_indices(X.shape[1], 1)),
    }
    limit = min(_MAX_PAIRS, len(y) // 4)
    if model["pairs"].shape[1] > limit:
        lines = _lines(X, model)
        root = np.sqrt(weight)
        basis = root[:, None] * np.column_stack([np.ones(len(y)), lines, lines**2])
        gram = basis.T @ basis + np.eye(basis.shape[1])
        pull = root * (root * y - basis @ np.linalg.solve(gram, basis.T @ (root * y)))
        lines = np.clip(lines, -3, 3)
        gain = ((lines.T * pull) @ lines) ** 2 / (1 + (lines.T**2 * weight) @ lines**2)
        order = np.argsort(-gain[*model["pairs"]].astype(np.float32), kind="stable")
        model["pairs"] = model["pairs"][:, order[:limit]]
    return model


def _lines(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    return (np.clip(X, model["low"], model["high"]) - model["mean"]) / model["scale"]


def _waves(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    """Return cosines of rising frequency, indexed by column, frequency and row."""
    waves = np.ones((len(model["curved"]), model["n_waves"] + 1, len(X)))
    for wave, j, knots, positions in zip(
        waves, model["curved"], model["knots"], model["positions"], strict=True
    ):
        wave[1] = np.cos(np.interp(X[:, j], knots, positions))
        # The recurrence is several times faster than np.cos.
        for k in range(2, len(wave)):
            wave[k] = 2 * wave[1] * wave[k - 1] - wave[k - 2]
    return waves[:, 1:]


def _surface(waves: np.ndarray, a: int, b: int) -> np.ndarray:
    return (waves[a, :3, None] * waves[b, None, :3]).reshape(9, -1)


def _basis(X: np.ndarray, model: dict[str, Any]) -> np.ndarray:
    lines = np.ascontiguousarray(_lines(X, model).T)
    waves = _waves(X, model)
    # A product of two outliers would dominate the fit.
    tame = np.clip(lines, -3, 3)
    terms = [np.ones(len(X)), lines, *waves]
    terms += [tame[a] * tame[b] for a, b in model["pairs"].T]
    terms += [_surface(waves, a, b) for a, b in model["surfaces"]]
    terms += [2.0 * _step(X, *step) - 1 for step in model["steps"]]
    return np.vstack(terms).T


def _layout(model: dict[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each coefficient's kind, its term, and its share of the term's prior."""
    counts = [1, len(model["mean"]), len(model["curved"]), model["pairs"].shape[1]]
    counts += [len(model["surfaces"]), len(model["steps"])]
    term_kind = np.repeat([_FREE, _LINE, _CURVE, _PAIR, _SURFACE, _STEP], counts)
    size = np.select([term_kind == _CURVE, term_kind == _SURFACE], [_N_WAVES, 9], 1)
    group = np.repeat(np.arange(len(size)), size)
    kind = term_kind[group]
    shape = np.ones(len(kind))
    shape[kind == _CURVE] = np.tile(_CURVE_SHAPE, len(model["curved"]))
    shape[kind == _SURFACE] = np.tile(_SURFACE_SHAPE, len(model["surfaces"]))
    return kind, group, shape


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
    lines = kind == _LINE
    pooled = energy[lines].sum() / (dof[lines].sum() + 1e-12)
    # Lines borrow from one another, so that a weak confounder is not dropped.
    energy = np.bincount(group, energy)[group] + lines * pooled / 2
    dof = np.bincount(group, dof)[group] + lines / 2
    updated = energy / (hurdle[kind] * dof + 1e-12)
    if logistic:
        # Separable classes would drive the log-odds to infinity.
        updated = np.minimum(updated, 4.0)
    return np.where(kind == _FREE, variance, updated)
