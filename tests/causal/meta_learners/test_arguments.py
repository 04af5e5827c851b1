"""What the learners make of their arguments, and what they refuse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.neighbors import KNeighborsRegressor

from sklearn_crossfit import DRLearner, RLearner, SLearner, TLearner, XLearner
from tests.estimators.catalogue import (
    LEARNERS,
    QuickClassifier,
    QuickRegressor,
    build,
    sample,
)

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
THREE_ARMS = np.random.default_rng(1).integers(3, size=len(y))

every_learner = pytest.mark.parametrize("kind", LEARNERS)


@pytest.mark.parametrize("cls", [SLearner, TLearner, XLearner, RLearner, DRLearner])
def test_the_default_models_take_text_and_missing_values(cls):
    frame = FRAME.assign(b=FRAME["b"].mask(X[:, 1] > 1), city=["p", "q", "r"] * 50)
    model = cls(n_folds=3, random_state=0)
    if "treatment_model" in model.get_params():
        model.set_params(treatment_model=0.5)
    effects = model.fit(frame, y + 20 * d, treatment=d).predict(frame)
    assert effects.shape == y.shape
    assert effects.mean() == pytest.approx(22, rel=0.25)


@every_learner
def test_the_least_number_of_folds_does_not_grow_with_the_arms(kind):
    model = build(kind, n_folds="min", fold_allocation="disjoint")
    least = model.plan().min_folds
    assert model.plan(X, y, treatment=THREE_ARMS).n_folds == least
    assert least == {"S": 2, "T": 2, "R": 3}.get(kind, 4)


@every_learner
def test_one_row_is_predicted_in_the_shape_of_many(kind):
    assert build(kind).fit(X, y, treatment=d).predict(X[:1]).shape == (1,)
    model = build(kind).fit(X, y, treatment=THREE_ARMS)
    assert model.predict(X[:1]).shape == (1, 2)


def test_the_r_learner_reads_a_few_levels_as_arms_unless_given_a_regressor():
    model = RLearner(QuickRegressor(), None, QuickRegressor(), n_folds=2, nested=False)
    assert model.fit(X, y, treatment=THREE_ARMS).arms_ == [0, 1, 2]
    model.set_params(treatment_model=QuickRegressor())
    assert model.fit(X, y, treatment=THREE_ARMS).arms_ is None


@pytest.mark.parametrize("kind", ["S", "T", "X", "DR"])
def test_a_continuous_treatment_is_refused_with_the_alternative(kind):
    with pytest.raises(ValueError, match="looks continuous.*RLearner"):
        build(kind).fit(X, y, treatment=X[:, 0])


@every_learner
def test_a_constant_treatment_is_refused(kind):
    with pytest.raises(ValueError, match="treatment is constant"):
        build(kind).fit(X, y, treatment=np.ones(len(y)))
    with pytest.raises(ValueError, match="treatment is constant.* rows with weight"):
        build(kind).fit(X, y, treatment=d, sample_weight=d)


@every_learner
def test_a_classifier_needs_a_binary_outcome(kind):
    with pytest.raises(ValueError, match="binary outcome, but y has 3 distinct"):
        build(kind, QuickClassifier()).fit(X, THREE_ARMS, treatment=d)


@every_learner
def test_predict_needs_a_fit(kind):
    with pytest.raises(NotFittedError):
        build(kind).predict(X)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"effect_model": QuickClassifier()}, "effect_model must be a regressor"),
        ({"treatment_model": QuickRegressor()}, "must be a classifier"),
        ({"treatment_model": 1.5}, "between 0 and 1"),
        ({"treatment_model": "a"}, "outside 0 to 1"),
        ({"treatment_model": {0: 0.5, 1: 0.2}}, "add up to 1"),
        ({"treatment_model": {0: 0.5, 2: 0.5}}, "the arms are 0, 1"),
        ({"clip": 0.5}, "clip must be"),
    ],
)
def test_a_bad_model_or_probability_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        build("DR").set_params(**options).fit(FRAME, y, treatment=d)


def test_the_r_learner_needs_an_effect_model_that_takes_weights():
    model = build("R").set_params(effect_model=KNeighborsRegressor())
    with pytest.raises(ValueError, match="'effect' .* cannot take sample_weight"):
        model.fit(X, y, treatment=d)


def test_a_known_propensity_column_is_needed_at_predict_only_by_the_x_learner():
    frame = FRAME.assign(p=0.5)
    blending, robust = (
        build(kind).set_params(treatment_model="p").fit(frame, y, treatment=d)
        for kind in ("X", "DR")
    )
    assert_allclose(robust.predict(FRAME), robust.predict(frame))
    with pytest.raises(ValueError, match="predict needs propensity.*no column 'p'"):
        blending.predict(FRAME)


@pytest.mark.parametrize("kind", ["S", "T"])
@pytest.mark.parametrize("arms", [[0, 1], ["no", "yes"]], ids=["numbers", "text"])
def test_a_treatment_that_was_left_among_the_features_warns(kind, arms):
    model = build(kind, control=arms[0])
    with pytest.warns(UserWarning, match="Column 'took' of X .* treatment_column"):
        model.fit(FRAME.assign(took=d), y, treatment=np.array(arms)[d])
