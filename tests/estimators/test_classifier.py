"""CrossFitClassifier, and how any predictor combines probabilities and labels."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import mode
from sklearn import config_context
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import StackingClassifier
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import (
    PredefinedSplit,
    TunedThresholdClassifierCV,
    cross_val_predict,
)
from sklearn.naive_bayes import GaussianNB
from sklearn.tree import DecisionTreeClassifier

from sklearn_crossfit import (
    CrossFitClassifier,
    CrossFitEstimator,
    CrossFitTransformer,
    Nuisance,
)
from tests.estimators.catalogue import QuickRegressor

rng = np.random.default_rng(0)
X, NEW = rng.normal(size=(240, 4)), rng.normal(size=(100, 4))
CODES = (2 * X + rng.gumbel(size=X.shape)).argmax(axis=1)
WORDS = np.array(["oak", "ash", "yew", "elm"])[CODES]
TWO = np.where(CODES < 2, "stays", "leaves")
FOLDS = np.arange(240) % 3
TREE = DecisionTreeClassifier()
LABELS = Nuisance(TREE, method="predict")
FROZEN = FrozenEstimator(GaussianNB().fit(X, TWO))


def classifier(target=None, graph=None, **options):
    options = {"n_folds": 3, "random_state": 0, **options}
    return CrossFitClassifier(target, graph or {"p": GaussianNB()}, **options)


def predictor(target, nuisance, **options):
    return CrossFitEstimator(
        target, {"p": nuisance}, mode="predict", random_state=0, **options
    )


@pytest.mark.parametrize(
    "y", [TWO, WORDS, CODES * 10, CODES == 0], ids=lambda y: f"{y[0]}"
)
def test_it_gives_the_probabilities_of_a_loop_over_the_folds(y):
    model, cv = classifier(cv=FOLDS), PredefinedSplit(FOLDS)
    expected = cross_val_predict(GaussianNB(), X, y, cv=cv, method="predict_proba")
    assert_array_equal(model.fit_predict(X, y), np.unique(y)[expected.argmax(axis=1)])
    assert_allclose(model.fit_predict_proba(X, y), expected, atol=1e-12)
    fits = [GaussianNB().fit(X[train], y[train]) for train, _ in cv.split()]
    mean = np.mean([fit.predict_proba(X) for fit in fits], axis=0)
    assert_allclose(model.predict_proba(X), mean, atol=1e-12)
    hits = np.unique(y)[mean.argmax(axis=1)] == y
    assert model.score(X, y, FOLDS) == pytest.approx(np.average(hits, weights=FOLDS))


@pytest.mark.parametrize(
    ("wrap", "y"),
    [
        (lambda inner: CalibratedClassifierCV(inner, cv=2), WORDS),
        (lambda inner: StackingClassifier([("a", inner)], cv=2), WORDS),
        (lambda inner: TunedThresholdClassifierCV(inner, cv=2, thresholds=5), TWO),
    ],
    ids=["calibrated", "stacked", "tuned"],
)
def test_it_works_inside_scikit_learns_wrappers(wrap, y):
    found, plain = (
        wrap(inner).fit(X, y).predict(NEW) for inner in (classifier(), GaussianNB())
    )
    assert np.mean(found == plain) > 0.85


def tilted(p, tilt):
    return p * tilt


def test_a_variable_is_routed_to_predict_proba_and_score():
    model, tilt = classifier(tilted), np.linspace(0.5, 1, 240)
    with config_context(enable_metadata_routing=True):
        requests = model.get_metadata_routing()
    assert requests.predict_proba.requests["tilt"] is requests.score.requests["tilt"]
    plain = classifier().fit(X, TWO).predict_proba(X)[:, 1]
    model.fit(X, TWO, tilt=tilt)
    assert_allclose(model.predict_proba(X, tilt=tilt)[:, 1], plain * tilt)
    assert model.score(X, TWO, tilt=0 * tilt) == np.mean(TWO == "leaves")


def test_the_classes_may_be_a_column_of_the_frame():
    frame = pd.DataFrame(X).add_prefix("x").assign(tree=WORDS)
    model = classifier(variables={"y": "tree"}).fit(frame)
    assert model.score(frame) == classifier().fit(X, WORDS).score(X, WORDS)


def test_columns_that_do_not_sum_to_one_are_rescaled():
    halved, plain = classifier(lambda p: p / 2), classifier()
    assert_allclose(*(own.fit_predict_proba(X, WORDS) for own in (halved, plain)))


def test_a_learner_of_labels_gives_shares_of_the_votes():
    model = pickle.loads(pickle.dumps(classifier(graph={"p": LABELS}).fit(X, WORDS)))
    votes = np.array([fit.predict(NEW) for fit in model.models_["p"][0]])
    expected = (votes[:, :, None] == model.classes_).mean(axis=0)
    assert_allclose(model.predict_proba(NEW), expected)


@pytest.mark.parametrize(
    ("model", "y", "message"),
    [
        (classifier(lambda p: p[:, 0]), WORDS, "each of the classes 'ash'"),
        (classifier(graph={"p": QuickRegressor()}), CODES == 0, "from 0 to 1"),
        (classifier(graph={"p": Nuisance(TREE, response="z")}), TWO, "predicts 'z'"),
        (classifier(graph={"p": FROZEN}), CODES < 2, "knows the classes 'leaves'"),
        (classifier(), X[:, 0], "Unknown label type"),
        (classifier(), 0 * CODES, "only one class"),
        (classifier(), None, "requires y"),
    ],
)
def test_what_gives_no_probabilities_of_y_is_refused_in_fit(model, y, message):
    with pytest.raises(ValueError, match=message):
        model.fit(X, y)
    assert not hasattr(model, "classes_")


def test_a_row_that_is_never_tested_has_no_probability_and_no_label():
    model = classifier(cv=PredefinedSplit(-FOLDS.clip(0, 1)), n_folds=None)
    is_missing = np.isnan(model.fit_predict_proba(X, WORDS)).all(axis=1)
    assert_array_equal(is_missing, FOLDS > 0)
    with pytest.raises(ValueError, match="never tests 160 rows"):
        model.fit_predict(X, WORDS)


@pytest.mark.parametrize("target", [None, lambda p: p, lambda p: {"p": p + 0}])
def test_medians_of_probabilities_are_rescaled_to_sum_to_one(target):
    model = predictor(target, TREE, n_repeats=3, n_folds=2)
    assert_allclose(model.fit_predict(X, CODES).sum(axis=1), 1)
    means = [
        np.mean([fit.predict_proba(NEW) for fit in fits], axis=0)
        for fits in model.models_["p"]
    ]
    medians = np.median(means, axis=0)
    sums = medians.sum(axis=1, keepdims=True)
    assert np.ptp(sums) > 0.2
    expected = np.where(sums > 0, medians / sums.clip(1e-9), np.mean(means, axis=0))
    assert_allclose(model.predict(NEW), expected)
    assert_allclose(model.predict_nuisance("p", NEW), expected)


def test_a_transformer_combines_each_nuisance_in_its_own_way():
    graph = {
        "p": Nuisance(TREE, by="side"),
        "c": Nuisance(TREE, method="predict", response="word"),
        "g": Nuisance(QuickRegressor(), response=lambda X: X[:, 0] ** 2),
    }
    model = CrossFitTransformer(None, graph, n_folds=3, n_repeats=3, random_state=0)
    found = model.fit_transform(X, CODES, side=FOLDS > 0, word=WORDS)
    for values in (found, model.transform(NEW)):
        assert_allclose(values[:, :8].astype(float).reshape(-1, 4).sum(axis=1), 1)
        assert set(values[:, 8]) == set(WORDS)
    assert_allclose(
        found[:, 9].astype(float), np.median(model.oof_predictions_["g"], 0)
    )


def test_the_probabilities_of_one_class_at_three_levels_keep_their_medians():
    model = predictor(None, Nuisance(TREE, by="level"), n_repeats=3)
    found = model.fit_predict(X, TWO, level=FOLDS)
    assert_array_equal(found, np.median(model.oof_predictions_["p"], axis=0))


@pytest.mark.parametrize("target", [None, lambda p: p])
def test_labels_are_voted_on(target):
    y = np.array([10, 20, 70, 90])[CODES]
    model = predictor(target, Nuisance(TREE, method="predict", train_folds=2))
    out_of_fold = model.fit_predict(X, y)
    assert set(out_of_fold) == set(y)
    assert_array_equal(out_of_fold, model.oof_predictions_["p"][0])
    votes = [fit.predict(NEW) for fit in model.models_["p"][0]]
    assert_array_equal(model.predict(NEW), mode(votes).mode)


def test_an_amount_that_is_derived_from_labels_is_averaged():
    model = predictor(lambda p: p / 2, LABELS).fit(X, CODES)
    votes = [fit.predict(NEW) for fit in model.models_["p"][0]]
    assert_allclose(model.predict(NEW), np.mean(votes, axis=0) / 2)
