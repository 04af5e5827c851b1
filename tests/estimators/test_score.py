"""CrossFitEstimator.score, against scikit-learn's metrics."""

import numpy as np
import pandas as pd
import pytest
from sklearn.dummy import DummyClassifier, DummyRegressor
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


def outcome_r2(model, rows=X_NEW):
    return np.mean([g.score(rows, Y_NEW) for g in model.models_["outcome"][0]])


@pytest.mark.parametrize("allocation", ["overlap", "disjoint", "independence"])
def test_a_response_counts_once_however_many_models_it_has(allocation):
    model = build("PL", fold_allocation=allocation).fit(X, y, treatment=d)
    treatment = [
        r2_score(D_NEW, m.predict_proba(X_NEW)[:, 1])
        for name in model.models_.keys() - {"outcome"}
        for m in model.models_[name][0]
    ]
    assert len(treatment) == (3 if allocation == "overlap" else 6)
    expected = (outcome_r2(model) + np.mean(treatment)) / 2
    assert model.score(X_NEW, Y_NEW, treatment=D_NEW) == pytest.approx(expected)


class Stated(QuickClassifier):
    def predict_proba(self, X):
        return np.tile([0.55, 0.45], (len(X), 1))


@pytest.mark.parametrize("kind", ["PL", "ATE", "PLIV", "LATE"])
def test_a_known_probability_is_rated_as_a_model_that_gives_it(kind):
    has_instrument = kind in ("PLIV", "LATE")
    parameter = "instrument_model" if has_instrument else "treatment_model"
    old, new = ({"instrument": own} if has_instrument else {} for own in (z, Z_NEW))
    known, modelled = (
        build(kind)
        .set_params(**{parameter: model})
        .fit(X, y, treatment=d, **old)
        .score(X_NEW, Y_NEW, treatment=D_NEW, **new)
        for model in (0.45, Stated())
    )
    assert known == pytest.approx(modelled)


def test_a_known_column_is_rated_if_the_treatment_is_given():
    old, new = (pd.DataFrame(own, columns=list("abc")) for own in (X, X_NEW))
    old["p"], new["p"] = 0.2 + 0.6 * z, 0.2 + 0.6 * Z_NEW
    model = build("PL").set_params(treatment_model="p").fit(old, y, treatment=d)
    outcome = outcome_r2(model, new[list("abc")])
    expected = (outcome + r2_score(D_NEW, new["p"])) / 2
    assert model.score(new, Y_NEW, treatment=D_NEW) == pytest.approx(expected)
    with pytest.warns(UserWarning, match="needs the variable 'treatment'.*not rated"):
        assert model.score(new, Y_NEW) == pytest.approx(outcome)


def test_regressions_for_several_arms_are_rated_as_a_classifier_is():
    old, new = (np.array(list("abc"))[own] for own in (d + z, D_NEW + Z_NEW))
    classifier, regressor = (
        build("PL", classifier=model, control="a")
        .fit(X, y, treatment=old)
        .score(X_NEW, Y_NEW, treatment=new)
        for model in (DummyClassifier(), DummyRegressor())
    )
    assert regressor == pytest.approx(classifier)
