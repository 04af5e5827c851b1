"""Least squares and ridge regression from the moments of each fold.

Windows overlap, so the means and centred products of their folds are computed once and
combined. A fit reads only its own rows, and finds remembered moments by their content,
so its bits depend on nothing else. What is not sure to equal the learner's own fit is
declined.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.linalg import lapack
from scipy.special import expit
from sklearn import get_config
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.validation import validate_data

from ..._data import containers
from ..._data.dataset import Dataset
from ..._data.rows import Rows
from ..spec.learners import runs_own_code
from .binding import BoundRecipe
from .cells import Cell
from .logistic import MAX_WORK, fit_logistic
from .readout import predict_rows, training_matrix

_BLOCK_ROWS = 8192  # a larger fold is read in pieces that stay in the processor's cache
_ONES = np.ones(_BLOCK_ROWS)
_MAX_CONDITION = 1e5  # of the equations in standard units, which costs five digits
_MAX_OFFSET = 1e5  # of a column's mean, in standard deviations
_MEMO_BYTES = 2**26
_SMALL_FRAME = 2**19  # cells; so few are worth converting once

_METHODS = ("fit", "partial_fit", "fit_transform", "transform", "predict")
_METHODS += ("predict_proba", "decision_function")
_PREDICTS_BY = {
    Ridge: "predict",
    LinearRegression: "predict",
    LogisticRegression: "predict_proba",
}
_DEFAULTS = {kind: vars(kind()) for kind in (*_PREDICTS_BY, StandardScaler)}
_DEFAULTS[Pipeline] = vars(Pipeline([]))


def _is_number(value: object, low: float, high: float) -> bool:
    kinds = int, float, np.float64, np.int64
    return type(value) in kinds and low <= cast(float, value) <= high


def _is_one_of(*choices: object) -> Callable[[object], bool]:
    return lambda value: any(type(value) is type(c) and value == c for c in choices)


# The parameters that may differ from their defaults, and their allowed values.
_COMMON_OPTIONS = {
    "random_state": lambda v: type(v) is int and 0 <= v < 2**32,
    "fit_intercept": _is_one_of(False),
    "copy_X": _is_one_of(False),
}
_FREE_OPTIONS: dict[type, dict[str, Callable[[Any], bool]]] = {
    Ridge: _COMMON_OPTIONS
    | {"alpha": lambda v: _is_number(v, 0, 1e100), "solver": _is_one_of("cholesky")},
    LinearRegression: _COMMON_OPTIONS | {"n_jobs": lambda v: type(v) is int},
    LogisticRegression: _COMMON_OPTIONS
    | {
        "C": lambda v: _is_number(v, 1e-100, np.inf),
        "l1_ratio": _is_one_of(0),
        "class_weight": _is_one_of("balanced"),
        "solver": _is_one_of("newton-cholesky", "newton-cg"),
        # A looser tolerance or fewer iterations would ask to stop before the optimum.
        "tol": lambda v: _is_number(v, 1e-12, 1e-4),
        "max_iter": lambda v: type(v) is int and v >= 100,
    },
    StandardScaler: {"copy": _is_one_of(False)},
    Pipeline: {"steps": lambda v: type(v) is list and 0 < len(dict(v)) == len(v) < 3},
}


class Moments(NamedTuple):
    weight: float
    mean: np.ndarray  # of the features, and last of the response
    products: np.ndarray  # of the deviations from the mean, summed


class Features(NamedTuple):
    """What a linear learner gets as X, once that is known to be plain numbers."""

    key: Hashable
    data: Dataset
    width: int
    names: np.ndarray | None


class LinearSolver:
    """Remembers moments for the length of a run. Each worker has its own."""

    def __init__(self) -> None:
        self._features: dict[Hashable, Features | None] = {}
        # By rows and response; and by rows alone, to lend to the next response.
        self._memo: dict[Hashable, Moments] = {}
        self._n_bytes = 0

    def fit(
        self, bound: BoundRecipe, model: Any, cell: Cell, folds: np.ndarray
    ) -> bool:
        """Fit a fresh clone, or return False. `folds` has the fold of each row."""
        features, y = self.features(bound, cell.rows), cell.response
        if features is None or y is None or y.ndim > 1 or y.dtype.kind not in "biuf":
            return False
        if bound.is_classifier:
            with np.errstate(all="ignore"):  # the learner's own fit reports a NaN
                return _fit_classifier(bound, _steps(model), features, cell)
        blocks = _blocks(folds)
        if (
            len(y) <= features.width
            or len(blocks) > max(20, len(y) / 200)  # too many to be the faster way
            or len(blocks) * 32 * features.width**2 > _MEMO_BYTES
        ):
            return False
        cell = Cell(cell.rows, y.astype(float, copy=False), cell.weight, cell.column)
        with np.errstate(all="ignore"):  # the learner's own fit reports a NaN
            moments = unweighted = self._window(bound, features, cell, blocks)
            if len(_steps(model)) == 2 and cell.weight is not None:
                cell = cell._replace(weight=None)  # they reach only the last step
                unweighted = self._window(bound, features, cell, blocks)
            return _solve(_steps(model), features, moments, unweighted)

    def predict(self, bound: BoundRecipe, model: Any, rows: Rows) -> Any:
        if features := self.features(bound, rows):
            plain = Rows(features.data, rows.positions, rows.predictions)
            method = partial(_multiply_out, not isinstance(bound.data.X, np.ndarray))
            # If the result is not finite, the learner words the error best.
            with suppress(ValueError), np.errstate(all="ignore"):
                return predict_rows(bound.readout, model, plain, method)
        return predict_rows(bound.readout, model, rows)

    def features(self, bound: BoundRecipe, rows: Rows) -> Features | None:
        """Return None unless both the learner and its features are suitable."""
        key: tuple[object, ...] = (bound,)
        for name in bound.readout["inputs"]:  # a transformer's may differ between fits
            if (values := rows.predictions.get(name)) is not None:
                key += type(values), values.dtype, values.shape[1:]
        if key not in self._features:
            self._features[key] = _read_features(bound, rows)
        return self._features[key]

    def _window(
        self,
        bound: BoundRecipe,
        features: Features,
        cell: Cell,
        blocks: list[np.ndarray],
    ) -> Moments:
        parts = [self._block(bound, features, cell, block) for block in blocks]
        weights = np.array([part.weight for part in parts])
        means = np.array([part.mean for part in parts])
        total = sum(weights.tolist())
        mean = weights @ means / total
        means -= mean
        products = (means.T * weights) @ means
        for part in parts:
            products += part.products
        return Moments(total, mean, products)

    def _block(
        self, bound: BoundRecipe, features: Features, cell: Cell, block: np.ndarray
    ) -> Moments:
        assert cell.response is not None
        positions, y = cell.rows.positions.take(block), cell.response.take(block)
        w = None if cell.weight is None else cell.weight.take(block)
        known = cell.rows.predictions
        inputs = {n: known[n][block] for n in bound.readout["inputs"] if n in known}
        key = (
            (features.key, positions.tobytes(), w is not None and w.tobytes()),
            *(values.tobytes() for values in inputs.values()),
        )
        if moments := self._memo.get(full_key := (key, y.tobytes())):
            return moments
        X = training_matrix(bound.readout, Rows(features.data, positions, inputs))
        moments = _moments(_as_floats(X), y, w, self._memo.get(key))
        n_bytes = moments.products.nbytes + y.nbytes * 3 + sum(map(len, key[1:]))
        self._n_bytes += n_bytes
        if self._n_bytes > _MEMO_BYTES:
            self._memo, self._n_bytes = {}, n_bytes
        self._memo[key] = self._memo[full_key] = moments
        return moments


def _steps(learner: Any) -> list[Any]:
    return [s for _, s in learner.steps] if type(learner) is Pipeline else [learner]


def _has_known_options(part: Any) -> bool:
    defaults = _DEFAULTS.get(type(part))
    if defaults is None or vars(part).keys() != defaults.keys():
        return False
    free = _FREE_OPTIONS[type(part)]
    return runs_own_code(part, *_METHODS) and all(
        (type(value) is type(defaults[name]) and value == defaults[name])
        or (name in free and free[name](value))
        for name, value in vars(part).items()
    )


def _read_features(bound: BoundRecipe, rows: Rows) -> Features | None:
    readout, data, learner = bound.readout, bound.data, bound.learner
    if not _has_known_options(learner):
        return None
    *scalers, regression = steps = _steps(learner)
    config = get_config()
    if (
        _PREDICTS_BY.get(type(regression)) != readout["method"]
        or any(type(scaler) is not StandardScaler for scaler in scalers)
        or (steps[0] is not learner and not all(map(_has_known_options, steps)))
        or (scalers and config["transform_output"] != "default")
        or config["array_api_dispatch"]
        or bound.fit_params
        or bound.routes.by_request
    ):
        return None
    inputs = {n: v[:1] for n, v in rows.predictions.items() if n in readout["inputs"]}
    if not all(map(containers.has_plain_numbers, inputs.values())):
        return None
    X = training_matrix(readout, Rows(data, rows.positions[:1], inputs))
    width, is_frame = containers.n_columns(X), not isinstance(X, np.ndarray)
    if not (width and containers.has_plain_numbers(X)):
        return None
    probe = Ridge()  # to learn which names scikit-learn reads, and if it takes them
    try:
        if is_frame:
            validate_data(probe, X, skip_check_array=True)
    except (TypeError, ValueError):
        return None
    appended = [*readout["inputs"], readout["vary"]]
    sources = tuple(id(data.variables.get(name or "")) for name in appended)
    key = id(data.X), bound.fit_traits, sources, width
    n_cells = data.n_rows * (containers.n_columns(data.X) or 0)
    if is_frame and n_cells <= _SMALL_FRAME and containers.has_plain_numbers(data.X):
        data = replace(data, X=_as_floats(data.X))
    return Features(key, data, width, getattr(probe, "feature_names_in_", None))


def _as_floats(X: Any) -> np.ndarray:
    values = X if isinstance(X, np.ndarray) else X.to_numpy()
    values = np.ascontiguousarray(values, dtype=float)
    return values if values.flags.writeable else values.copy()


def _blocks(folds: np.ndarray) -> list[np.ndarray]:
    """Split the rows by fold, into the same pieces in every window."""
    order = folds.astype(np.int16).argsort(kind="stable")  # which sorts it by radix
    edges = [0, *np.bincount(folds).cumsum().tolist()]
    return [
        order[first : min(first + _BLOCK_ROWS, stop)]
        for start, stop in pairwise(edges)
        for first in range(start, stop, _BLOCK_ROWS)
    ]


def _moments(
    X: np.ndarray, y: np.ndarray, w: np.ndarray | None, same_X: Moments | None
) -> Moments:
    """X and y are overwritten. The features' part never depends on the response."""
    n_rows, width = X.shape
    weights = _ONES[:n_rows] if w is None else w
    total = float(n_rows if w is None else w.sum())
    mean, products = np.zeros(width + 1), np.zeros((width + 1, width + 1))
    if total:
        mean[:-1] = weights @ X / total if same_X is None else same_X.mean[:-1]
        mean[-1] = weights @ y / total
    X -= mean[:-1]
    y -= mean[-1]
    if w is not None:
        roots = np.sqrt(w)
        X *= roots[:, None]
        y *= roots
    products[:-1, :-1] = X.T @ X if same_X is None else same_X.products[:-1, :-1]
    products[-1, :-1] = products[:-1, -1] = y @ X
    products[-1, -1] = y @ y
    return Moments(total, mean, products)


def _has_spread(moments: Moments) -> bool:
    """Tell whether every column is finite and varies well above its rounding."""
    sums, scale = moments.products.diagonal().tolist(), moments.weight / _MAX_OFFSET**2
    pairs = zip(moments.mean.tolist(), sums, strict=True)
    return all(mean * mean * scale + 1e-200 < sum_ < 1e200 for mean, sum_ in pairs)


def _solve(
    steps: list[Any], features: Features, moments: Moments, unweighted: Moments
) -> bool:
    *scalers, regression = steps
    if not (
        _has_spread(moments) and (moments is unweighted or _has_spread(unweighted))
    ):
        return False
    total, mean, products = moments
    if scalers:
        centre = unweighted.mean[:-1]
        variance = unweighted.products.diagonal()[:-1] / unweighted.weight
        scale = np.sqrt(np.append(variance, 1))
        mean = (mean - np.append(centre, 0)) / scale
        products = products / scale / scale[:, None]
    if not regression.fit_intercept:
        products = products + total * mean * mean[:, None]
    gram = products[:-1, :-1].copy()
    gram.ravel()[:: features.width + 1] += getattr(regression, "alpha", 0)
    units = np.sqrt(gram.diagonal())
    gram /= units * units[:, None]
    factor, failed = lapack.dpotrf(gram)  # SciPy's wrappers cost more than the work
    reciprocal = 0 if failed else lapack.dpocon(factor, lapack.dlange("1", gram))[0]
    spans = units.tolist()
    # In the columns' own units, Ridge warns when the condition nears 1e16.
    if not reciprocal > max(1 / _MAX_CONDITION, 1e-14 * (max(spans) / min(spans)) ** 2):
        return False
    if type(regression) is Ridge:
        regression.n_iter_, regression.solver_ = None, "cholesky"
    else:
        _, singular, _, failed = lapack.dgesvd(factor * units, compute_uv=False)
        if failed or singular[-1] < 2 * regression.tol * singular[0]:  # cut off there
            return False
        regression.rank_, regression.singular_ = features.width, singular
    solution = lapack.dpotrs(factor, products[-1, :-1] / units)[0]
    regression.coef_ = coef = solution / units
    regression.intercept_ = (
        mean[-1] - mean[:-1] @ coef if regression.fit_intercept else 0.0
    )
    for scaler in scalers:
        _set_scaler(scaler, unweighted)
    _set_features(steps, features)
    return True


def _fit_classifier(
    bound: BoundRecipe, steps: list[Any], features: Features, cell: Cell
) -> bool:
    *scalers, model = steps
    rows, y = cell.rows, cell.response
    if y is None or len(y) * (features.width + 1) ** 2 > MAX_WORK:
        return False
    plain = Rows(features.data, rows.positions, rows.predictions)
    X = _as_floats(training_matrix(bound.readout, plain))
    if scalers:
        moments = _moments(X, np.arange(len(y), dtype=float), None, None)  # centres X
        if not _has_spread(moments):
            return False
        X /= np.sqrt(moments.products.diagonal()[:-1] / len(y))
    if not fit_logistic(model, X, y, cell.weight):
        return False
    for scaler in scalers:
        _set_scaler(scaler, moments)
    _set_features(steps, features)
    return True


def _set_scaler(scaler: StandardScaler, moments: Moments) -> None:
    scaler.mean_ = moments.mean[:-1].copy()
    scaler.var_ = moments.products.diagonal()[:-1] / moments.weight
    scaler.scale_ = np.sqrt(scaler.var_)
    scaler.n_samples_seen_ = np.float64(moments.weight)


def _set_features(steps: list[Any], features: Features) -> None:
    for step in steps:
        step.n_features_in_ = features.width
    if features.names is not None:
        steps[0].feature_names_in_ = features.names.copy()


def _multiply_out(is_frame: bool, model: Any, X: Any) -> np.ndarray:
    """Do the arithmetic of `predict` without its checks, which cost far more."""
    *scalers, regression = _steps(model)
    if type(regression) not in _PREDICTS_BY:  # a constant that stands in for it
        raise ValueError
    X, coef = _as_floats(X), regression.coef_.T
    for scaler in scalers:
        X = (X - scaler.mean_) / scaler.scale_
    values = X @ coef + regression.intercept_
    # The learner may add a frame's terms in another order, which shows if they cancel.
    if is_frame and (abs(X) @ abs(coef)).max() > _MAX_OFFSET * abs(values).max():
        raise ValueError
    if type(regression) is not LogisticRegression:
        return values
    if values.shape[1] > 1 or not np.isfinite(values).all():
        raise ValueError
    return expit(values[:, 0])
