"""scikit-learn's own estimator checks."""

import numpy as np
import pytest
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.naive_bayes import GaussianNB
from sklearn.utils.estimator_checks import (
    check_sample_weight_equivalence_on_dense_data,
    check_transformer_data_not_an_array,
    check_transformer_general,
    parametrize_with_checks,
)

from sklearn_crossfit import (
    CrossFitClassifier,
    CrossFitEstimator,
    CrossFitTransformer,
    DRLearner,
    Nuisance,
    QuantileTreatmentEffect,
    RLearner,
    SLearner,
    TLearner,
    XLearner,
)


class Alternating:
    """Treats every other row, since the checks pass only X and y."""

    def fit(self, X, y=None, sample_weight=None):
        return super().fit(X, y, treatment=alternate(X), sample_weight=sample_weight)

    def fit_predict(self, X, y=None):
        return super().fit_predict(X, y, treatment=alternate(X))

    def score(self, X, y=None):
        return super().score(X, y, treatment=alternate(X))

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.no_validation = False  # Ridge validates, so run those checks too
        return tags


def alternate(X):
    if not hasattr(X, "shape"):
        X = np.asarray(X)
    if len(X.shape) == 2 and X.shape[1] == 30:
        # These checks repeat and shuffle rows, and a row must keep its treatment.
        first = (X.toarray() if hasattr(X, "toarray") else X)[:, 0]
        return first > 0.5
    return np.arange(X.shape[0]) % 2


class AlternatingS(Alternating, SLearner):
    pass


class AlternatingT(Alternating, TLearner):
    pass


class AlternatingX(Alternating, XLearner):
    pass


class AlternatingR(Alternating, RLearner):
    pass


class AlternatingDR(Alternating, DRLearner):
    pass


class AlternatingQuantile(Alternating, QuantileTreatmentEffect):
    fit_predict = None


class MeanResidual:
    def __call__(self, y, g, sample_weight=None):
        return np.average(y - g, weights=sample_weight, axis=0)

    def __repr__(self):
        # A function's holds its address, and parallel test workers must agree on ids.
        return "MeanResidual()"


ESTIMATORS = [
    CrossFitEstimator(MeanResidual(), {"g": Nuisance(Ridge())}, cv=2),
    CrossFitEstimator(nuisances={"g": Ridge()}, mode="predict", cv=2),
    CrossFitTransformer(nuisances={"g": Ridge()}, cv=2),
    CrossFitClassifier(nuisances={"p": GaussianNB()}, cv=2),
    AlternatingS(Ridge(tol=1e-12), cv=2),
    AlternatingT(Ridge(), cv=2),
    AlternatingX(Ridge(), 0.5, Ridge(), cv=2, nested=False),
    AlternatingR(Ridge(), 0.5, Ridge(), cv=3),
    AlternatingDR(Ridge(), 0.5, Ridge(), cv=2, nested=False),
]


def expected_failures(estimator):
    if isinstance(estimator, Alternating):
        reason = "weights are scaled to mean 1, so repeated rows face a weaker penalty"
        return {
            "check_sample_weight_equivalence_on_dense_data": reason,
            "check_sample_weight_equivalence_on_sparse_data": reason,
            "check_supervised_y_2d": "a y of one column is read without a warning",
        }
    if not isinstance(estimator, CrossFitTransformer):
        return {}
    reason = "as in TargetEncoder, fit_transform is out of fold and transform is not"
    return {
        "check_transformer_general": reason,
        "check_transformer_data_not_an_array": reason,
    }


CHECKS = parametrize_with_checks(
    ESTIMATORS, expected_failed_checks=expected_failures, xfail_strict=True
)


# scikit-learn 1.8 gives the cases as a generator, which pytest has deprecated.
@pytest.mark.parametrize(CHECKS.args[0], list(CHECKS.args[1]), **CHECKS.kwargs)
def test_estimator_passes_check(estimator, check):
    check(estimator)


QUANTILE_CHECKS = parametrize_with_checks(
    [
        AlternatingQuantile(
            LogisticRegression(), LogisticRegression(), cv=2, nested=False
        )
    ],
    expected_failed_checks=lambda estimator: {
        "check_estimators_empty_data_messages": "an experiment needs no features"
    },
    xfail_strict=True,
)


# The checks' outcomes are few and tied, which a quantile rightly warns of.
@pytest.mark.filterwarnings("ignore::sklearn_crossfit.CrossFitWarning")
@pytest.mark.parametrize(CHECKS.args[0], list(QUANTILE_CHECKS.args[1]), **CHECKS.kwargs)
def test_the_quantile_effect_passes_check(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "check", [check_transformer_general, check_transformer_data_not_an_array]
)
def test_the_transformer_passes_where_all_folds_learn_the_same(check):
    copying = Nuisance(LinearRegression(), response=lambda X: np.asarray(X)[:, 0])
    check("CrossFitTransformer", CrossFitTransformer(nuisances={"g": copying}))


@pytest.mark.parametrize("learner", ESTIMATORS[4:], ids=lambda e: type(e).__name__)
def test_whole_weights_are_repeated_rows_for_learners_without_a_penalty(learner):
    models = [
        name for name in ("outcome_model", "effect_model") if name in vars(learner)
    ]
    plain = clone(learner).set_params(**dict.fromkeys(models, LinearRegression()))
    check_sample_weight_equivalence_on_dense_data(type(learner).__name__, plain)
