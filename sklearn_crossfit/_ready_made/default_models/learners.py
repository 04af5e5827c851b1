"""The estimators. Users' pickles name this module, so it must not move."""

from typing import Any, Self

import numpy as np
from scipy.special import expit
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils import Tags, check_array, check_random_state, column_or_1d
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from .encoding import as_table, encode, learn_encoding
from .stages import fit_stages, predict_stages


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
        self.model_ = fit_stages(
            X, y, weight, rng, logistic=False, cautious=self.cautious
        )
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Return the expected target of each row."""
        X = self._encoded(X)
        return self.y_mean_ + self.y_scale_ * predict_stages(X, self.model_)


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
            fit_stages(X, (codes == k).astype(float), weight, rng, logistic=True)
            for k in modelled
        ]
        # A sample of n rows cannot support a probability far below 1 / n.
        self.floor_ = 0.5 / (len(codes) + 1)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """Return the probability of each class in `classes_`, never exactly zero."""
        X = self._encoded(X)
        proba = expit(
            np.column_stack([predict_stages(X, model) for model in self.models_])
        )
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
