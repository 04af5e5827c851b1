"""Every estimator behind one interface, and a small data set to run them on."""

from functools import cache

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.validation import validate_data

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitEstimator,
    CrossFitTransformer,
    DRLearner,
    EffectScorer,
    LinearScore,
    LocalAverageTreatmentEffect,
    Nuisance,
    PartiallyLinear,
    PartiallyLinearIV,
    QuantileTreatmentEffect,
    RLearner,
    SLearner,
    TLearner,
    XLearner,
)

USER_GRAPHS = ["estimate", "predict", "transformer"]
LEARNERS = ["S", "T", "X", "R", "DR"]
INSTRUMENTED = ["PLIV", "LATE"]
DML = ["PL", "ATE", "QTE", *INSTRUMENTED]
READY_MADE = [*LEARNERS, *DML]
KINDS = [*USER_GRAPHS, *READY_MADE]

N_ROWS = 150
FOLDS = np.arange(N_ROWS) % 3


def sample(n=N_ROWS, seed=0):
    """Return X, y, a treatment and an instrument, with good overlap."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 3))
    z = rng.integers(2, size=n)
    d = (rng.random(n) < 0.2 + 0.6 * z + 0.05 * np.tanh(X[:, 0])).astype(int)
    y = X[:, 0] - X[:, 1] + d * (2 + X[:, 2]) + rng.normal(size=n)
    return X, y, d, z


def _ridge(X, y, weights, penalty):
    design = np.column_stack([np.ones(len(X)), X])
    weighted = design.T if weights is None else design.T * weights
    penalties = np.diag([0.0] + [penalty] * X.shape[1])
    return np.linalg.solve(weighted @ design + penalties, weighted @ y)


class QuickRegressor(RegressorMixin, BaseEstimator):
    """Ridge without most of its checks, which cost more than the arithmetic."""

    def __init__(self, penalty=1.0):
        self.penalty = penalty

    def fit(self, X, y, sample_weight=None):
        validate_data(self, X, skip_check_array=True)
        self.coef_ = _ridge(np.asarray(X, dtype=float), y, sample_weight, self.penalty)
        return self

    def predict(self, X):
        validate_data(self, X, skip_check_array=True, reset=False)
        return self.coef_[0] + np.asarray(X, dtype=float) @ self.coef_[1:]


class QuickClassifier(ClassifierMixin, BaseEstimator):
    """A linear probability model, kept away from 0 and 1."""

    penalty = 1.0

    def fit(self, X, y, sample_weight=None):
        self.classes_, codes = np.unique(y, return_inverse=True)
        indicators = np.eye(len(self.classes_))[codes]
        self.model_ = QuickRegressor(self.penalty).fit(X, indicators, sample_weight)
        return self

    def predict_proba(self, X):
        chances = self.model_.predict(X).clip(0.05, 0.95)
        return chances / chances.sum(axis=1, keepdims=True)


def doubly_robust(y, treatment, mu, m):
    treated = treatment == max(treatment)
    residual = np.where(treated, (y - mu[:, 1]) / m, (mu[:, 0] - y) / (1 - m))
    return LinearScore(-1, mu[:, 1] - mu[:, 0] + residual)


def mean_outcome(mu, m):
    return m * mu[:, 1] + (1 - m) * mu[:, 0]


def build(kind, regressor=None, classifier=None, *, column=None, **options):
    """Return an estimator of this kind; `column` holds its treatment."""
    regressor = QuickRegressor() if regressor is None else regressor
    classifier = QuickClassifier() if classifier is None else classifier
    options = {"n_folds": 3, "random_state": 0, **options}
    if kind in USER_GRAPHS:
        options.pop("control", None)
        options["variables"] = None if column is None else {"treatment": column}
        graph = {
            "mu": Nuisance(regressor, by="treatment"),
            "m": Nuisance(classifier, response="treatment"),
        }
        if kind == "estimate":
            return CrossFitEstimator(doubly_robust, graph, **options)
        if kind == "predict":
            return CrossFitEstimator(mean_outcome, graph, mode="predict", **options)
        return CrossFitTransformer(None, graph, **options)
    cls, *models = {
        "S": (SLearner,),
        "T": (TLearner,),
        "X": (XLearner, classifier, regressor),
        "R": (RLearner, classifier, regressor),
        "DR": (DRLearner, classifier, regressor),
        "PL": (PartiallyLinear, classifier),
        "ATE": (AverageTreatmentEffect, classifier),
        "QTE": (QuantileTreatmentEffect, classifier),
        "PLIV": (PartiallyLinearIV, classifier, classifier),
        "LATE": (LocalAverageTreatmentEffect, classifier, classifier),
    }[kind]
    outcome_model = classifier if kind == "QTE" else regressor
    return cls(outcome_model, *models, treatment_column=column, **options)


def variables_for(estimator, **variables):
    """Add the instrument of `sample` where it is needed."""
    if hasattr(estimator, "instrument_column"):
        variables.setdefault("instrument", sample()[3])
    return variables


def fit(estimator, X, y, **variables):
    return estimator.fit(X, y, **variables_for(estimator, **variables))


def apply(estimator, X, y, **variables):
    """Return what a fitted estimator says about these rows."""
    if hasattr(estimator, "transform"):
        return estimator.transform(X)
    variables = variables_for(estimator, **variables)
    if hasattr(estimator, "effect_names_"):
        # Its own score fits the default models, which is slow.
        models = estimator.outcome_model, 0.5
        score = EffectScorer(*models)(estimator, X, y, **variables)
    else:
        score = estimator.score(X, y, **variables)
    if hasattr(estimator, "predict"):
        return np.append(estimator.predict(X), score)
    return np.array([estimator.estimate_, estimator.stderr_, score])


def results(estimator, X, y, **variables):
    """Fit, and return all the estimator's numbers in one array."""
    fit(estimator, X, y, **variables)
    out_of_fold = [values.ravel() for values in estimator.oof_predictions_.values()]
    return np.concatenate([apply(estimator, X, y, **variables).ravel(), *out_of_fold])


@cache
def clean_results(kind):
    X, y, d, _ = sample()
    return results(build(kind), X, y, treatment=d)
