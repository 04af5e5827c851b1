"""The notebook diagram."""

import pandas as pd
import pytest
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_html_repr

from sklearn_crossfit import (
    CrossFitEstimator,
    CrossFitTransformer,
    DRLearner,
    FunctionNuisance,
    Nuisance,
    TLearner,
)
from tests.estimators.catalogue import KINDS, build, fit, sample

X, y, d, z = sample()
MARKUP = "<i>income</i>"


@pytest.mark.parametrize("kind", KINDS)
def test_the_diagram_shows_each_nuisance_and_its_learner(kind):
    model = build(kind)
    before = estimator_html_repr(make_pipeline(model))
    after = estimator_html_repr(fit(model, X, y, treatment=d))
    for page in (before, after):
        assert (">QuickClassifier<" if kind == "QTE" else ">QuickRegressor<") in page
        for name in model.oof_predictions_:
            assert f">{name}<" in page


def test_the_diagram_shows_default_models_and_no_known_propensity():
    page = estimator_html_repr(DRLearner(treatment_model=0.5))
    assert "DefaultRegressor" in page
    assert "DefaultClassifier" not in page


def test_the_diagram_shows_a_function_nuisance():
    node = FunctionNuisance(lambda y: y.mean(), lambda model, X: model)
    page = estimator_html_repr(CrossFitEstimator(nuisances={"g": node}))
    assert ">FunctionNuisance<" in page


@pytest.mark.parametrize(
    "model",
    [
        CrossFitEstimator(nuisances={MARKUP: Ridge()}),
        CrossFitEstimator(nuisances={"g": Ridge()}, variables={"treatment": MARKUP}),
        CrossFitEstimator(nuisances=MARKUP),
        Nuisance(LogisticRegression(), response=MARKUP),
        Nuisance(MARKUP),
        TLearner(Ridge(), control=MARKUP),
    ],
    ids=["name", "column", "junk", "response", "junk learner", "control"],
)
def test_the_users_text_stays_escaped(model):
    page = estimator_html_repr(model)
    assert "<i>income" not in page
    assert "&lt;i&gt;income" in page


def test_names_from_the_data_stay_escaped_after_fit():
    frame = pd.DataFrame(X, columns=[MARKUP, "b", "c"])
    arms = [f"{MARKUP}{arm}" for arm in d]
    learner = TLearner(Ridge(), control=f"{MARKUP}0").fit(frame, y, treatment=arms)
    transformer = CrossFitTransformer(nuisances={MARKUP: Ridge()}).fit(frame, y)
    assert "<i>income" not in estimator_html_repr(learner)
    assert "<i>income" not in estimator_html_repr(transformer)


def test_a_nuisance_shows_a_function_as_its_response_by_name():
    page = estimator_html_repr(Nuisance(Ridge(), response=lambda y: y))
    assert "response: &lt;lambda&gt;" in page
