"""A y with gaps, or a structured one, in a graph whose nuisances take it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.metrics import r2_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import (
    CrossFitEstimator,
    FunctionNuisance,
    LinearScore,
    Nuisance,
    crossfit_multi,
)
from tests.estimators.catalogue import FOLDS, QuickClassifier, QuickRegressor, sample

X, y, d, z = sample()
SEEN = z == 1
GAPPY = np.where(SEEN, y, np.nan)
TIMES = np.rec.fromarrays([SEEN, np.exp(y / 3)], names=["event", "time"])


class Skipping:
    def fit(self, X, y):
        return super().fit(X[~np.isnan(y)], y[~np.isnan(y)])


class SkippingRegressor(Skipping, QuickRegressor):
    pass


class SkippingClassifier(Skipping, QuickClassifier):
    pass


class Hazard(RegressorMixin, BaseEstimator):
    def fit(self, X, y):
        self.rate_ = y["event"].sum() / y["time"].sum()
        return self

    def predict(self, X):
        return np.full(len(X), self.rate_)


def predictor(nuisance):
    return CrossFitEstimator(None, {"g": nuisance}, mode="predict", cv=FOLDS)


def by_hand(learner, response, method="predict"):
    values = np.empty(len(y))
    for fold in range(3):
        train, test = (fold != FOLDS) & SEEN, fold == FOLDS
        predicted = getattr(learner.fit(X[train], response[train]), method)(X[test])
        values[test] = predicted.reshape(test.sum(), -1)[:, -1]
    return values


@pytest.mark.parametrize(
    "nuisance",
    [
        Nuisance(Ridge(), rows=lambda y: ~np.isnan(y)),
        SkippingRegressor(),
        make_pipeline("passthrough", SkippingRegressor()),
        FunctionNuisance(
            lambda X, y: SkippingRegressor().fit(X, y),
            lambda model, X: model.predict(X),
        ),
    ],
    ids=["masked", "learner", "pipeline", "function"],
)
def test_missing_outcomes_reach_a_nuisance_that_takes_them(nuisance):
    model = predictor(nuisance)
    assert_allclose(model.fit_predict(X, GAPPY), by_hand(Ridge(), y))
    expected = r2_score(y[SEEN], model.predict(X[SEEN]))
    assert model.score(X, GAPPY) == pytest.approx(expected)


def test_a_model_is_rated_on_the_rows_with_an_outcome():
    model = CrossFitEstimator(lambda g: g.mean(), {"g": SkippingRegressor()}, cv=FOLDS)
    rated = model.fit(X, GAPPY).nuisance_scores_.loc["g", "score"]
    assert rated == pytest.approx(r2_score(y[SEEN], by_hand(Ridge(), y)[SEEN]))
    assert model.score(X, GAPPY) == pytest.approx(model.score(X[SEEN], y[SEEN]))


def test_a_classifier_may_have_unlabelled_rows():
    found = predictor(SkippingClassifier()).fit_predict(X, np.where(SEEN, d, np.nan))
    assert_allclose(found, by_hand(QuickClassifier(), d, "predict_proba"))


def test_a_score_may_impute_the_missing_outcomes():
    def imputed(y, g):
        return LinearScore(-1, np.where(np.isnan(y), g, y))

    frozen = Ridge().fit(X, y)
    model = CrossFitEstimator(imputed, {"g": FrozenEstimator(frozen)}).fit(X, GAPPY)
    assert model.estimate_ == pytest.approx(np.where(SEEN, y, frozen.predict(X)).mean())


@pytest.mark.parametrize(
    "learner",
    [Ridge(), make_pipeline(StandardScaler(), Ridge()), GridSearchCV(Ridge(), {})],
    ids=["plain", "pipeline", "search"],
)
def test_a_learner_known_to_refuse_gaps_is_refused_before_any_fit(learner):
    with pytest.raises(
        ValueError, match="^y is missing .*'g' on the others, with rows"
    ):
        crossfit_multi({"a": predictor(learner)}, X, GAPPY)


def test_a_target_that_trips_over_the_gaps_names_them():
    model = CrossFitEstimator(lambda y, g: np.mean(y - g), {"g": SkippingRegressor()})
    with pytest.raises(
        ValueError, match="^y is missing .*target's value is not finite"
    ):
        model.fit(X, GAPPY)


def test_another_failure_is_not_blamed_on_the_gaps():
    with pytest.raises(TypeError, match="float|ufunc|multiply"):
        predictor(SkippingRegressor(penalty=None)).fit(X, GAPPY)


@pytest.mark.parametrize("times", [TIMES, np.asarray(TIMES)], ids=["record", "plain"])
def test_censored_times_reach_their_learner_and_the_target(times, tmp_path):
    def excess_events(y, g):
        return LinearScore(-1, y["event"] - g * y["time"])

    rates = np.array([Hazard().fit(X, TIMES[k != FOLDS]).rate_ for k in range(3)])
    assert_allclose(predictor(Hazard()).fit_predict(X, times), rates[FOLDS])
    model = CrossFitEstimator(excess_events, {"g": Hazard()}, memory=str(tmp_path))
    both = crossfit_multi({"a": model, "b": model}, X, times, cv=FOLDS, random_state=0)
    expected = np.mean(SEEN - rates[FOLDS] * TIMES["time"])
    assert both["b"].estimate_ == pytest.approx(expected)
    assert both.n_fits == 3
    with pytest.raises(ValueError, match="structured y has no R²"):
        predictor(Hazard()).set_params(cv=KFold(3)).fit(X, times).score(X, times)
