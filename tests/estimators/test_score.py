"""CrossFitEstimator.score, against scikit-learn's metrics."""

import numpy as np
import pytest
from sklearn.metrics import brier_score_loss, r2_score

from sklearn_crossfit import CrossFitEstimator, Nuisance
from tests.estimators.catalogue import QuickClassifier, QuickRegressor, build, sample

X, y, d, z = sample()
X_NEW, Y_NEW, D_NEW, Z_NEW = sample(80, seed=1)


def predictor(nuisance, **options):
    return CrossFitEstimator(None, {"g": nuisance}, mode="predict", **options)


@pytest.mark.parametrize("weights", [None, 1.0 + Z_NEW], ids=["plain", "weighted"])
def test_estimate_mode_scores_the_mean_r2_of_the_panel_models(weights):
    model = build("estimate", n_repeats=2).fit(X, y, treatment=d)
    scores = []
    for repeat, panel in np.ndindex(2, 3):
        mu, m = (model.models_[name][repeat][panel] for name in ("mu", "m"))
        own = np.where(D_NEW, mu[1].predict(X_NEW), mu[0].predict(X_NEW))
        scores.append(r2_score(Y_NEW, own, sample_weight=weights))
        scores.append(
            r2_score(D_NEW, m.predict_proba(X_NEW)[:, 1], sample_weight=weights)
        )
    found = model.score(X_NEW, Y_NEW, treatment=D_NEW, sample_weight=weights)
    assert found == pytest.approx(np.mean(scores))


def test_a_pseudo_outcome_does_not_count_in_estimate_mode():
    graph = {
        "g": QuickRegressor(),
        "h": Nuisance(QuickRegressor(), response=lambda y, g: y - g),
    }
    model = CrossFitEstimator(lambda h: h.mean(), graph).fit(X, y)
    expected = np.mean([fit.score(X_NEW, Y_NEW) for fit in model.models_["g"][0]])
    assert model.score(X_NEW, Y_NEW) == pytest.approx(expected)


def test_predict_mode_scores_the_r2_of_predict():
    model = build("predict").fit(X, y, treatment=d)
    expected = r2_score(Y_NEW, model.predict(X_NEW), sample_weight=1 + Z_NEW)
    assert model.score(X_NEW, Y_NEW, sample_weight=1 + Z_NEW) == pytest.approx(expected)


def test_probabilities_of_text_classes_score_their_brier_skill():
    words = np.array(["no", "yes"])
    model = predictor(QuickClassifier()).fit(X, words[d])
    skill = 1 - brier_score_loss(D_NEW, model.predict(X_NEW)) / D_NEW.var()
    assert model.score(X_NEW, words[D_NEW]) == pytest.approx(skill)


@pytest.mark.parametrize("learner", [QuickClassifier(), QuickRegressor()], ids=repr)
def test_a_propensity_predictor_is_scored_against_the_treatment(learner):
    model = predictor(Nuisance(learner, response="treatment")).fit(X, y, treatment=d)
    expected = pytest.approx(r2_score(D_NEW, model.predict(X_NEW)))
    assert model.score(X_NEW, Y_NEW, treatment=D_NEW) == expected
    assert model.score(X_NEW, treatment=D_NEW) == expected
    with pytest.warns(UserWarning, match="y is taken to hold the values of treatment"):
        assert model.score(X_NEW, D_NEW) == expected


def test_a_model_per_arm_is_scored_at_each_rows_own_arm():
    model = predictor(Nuisance(QuickRegressor(), by="treatment")).fit(X, y, treatment=d)
    own = model.predict(X_NEW)[np.arange(80), D_NEW]
    found = model.score(X_NEW, Y_NEW, treatment=D_NEW)
    assert found == pytest.approx(r2_score(Y_NEW, own))
