"""Searches, pipelines and inspection with stock scikit-learn and no glue."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.inspection import permutation_importance
from sklearn.linear_model import Ridge
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    cross_val_predict,
    cross_validate,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import (
    CrossFitEstimator,
    CrossFitTransformer,
    EffectScorer,
    Nuisance,
)
from tests.estimators.catalogue import (
    DML,
    INSTRUMENTED,
    KINDS,
    LEARNERS,
    QuickClassifier,
    QuickRegressor,
    apply,
    build,
    fit,
    sample,
)

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(d=d)
HALVES = list(KFold(2).split(X))
SCORER = EffectScorer(QuickRegressor(), QuickClassifier())
PENALTY = {
    "estimate": "mu__estimator__penalty",
    "predict": "mu__estimator__penalty",
    "DR": "effect_model__penalty",
}


def scoring(kind):
    return SCORER if kind in LEARNERS else None


@pytest.fixture
def routing():
    with config_context(enable_metadata_routing=True):
        yield


def search(kind, in_pipeline, as_metadata, **options):
    model = build(kind, column=None if as_metadata else "d", n_folds=None)
    grid = {
        "n_folds": [4, 5],
        "fold_allocation": ["overlap", "disjoint"],
        PENALTY[kind]: [1.0, 1000.0],
    }
    if in_pipeline:
        scaler = make_column_transformer(
            (StandardScaler(), ["a", "b", "c"]),
            remainder="passthrough",
            verbose_feature_names_out=False,
        )
        model = Pipeline(
            [("scale", scaler.set_output(transform="pandas")), ("m", model)]
        )
        grid = {f"m__{name}": values for name, values in grid.items()}
    model = GridSearchCV(
        model,
        grid,
        cv=HALVES[:1],
        scoring=scoring(kind),
        error_score="raise",
        **options,
    )
    with config_context(enable_metadata_routing=as_metadata):
        if as_metadata:
            return model.fit(FRAME.drop(columns="d"), y, treatment=d)
        return model.fit(FRAME, y)


@pytest.mark.filterwarnings("ignore:Poor overlap")  # one fold is only 15 rows
@pytest.mark.parametrize("in_pipeline", [False, True], ids=["bare", "pipeline"])
@pytest.mark.parametrize("kind", PENALTY)
def test_a_search_scores_every_candidate_alike_by_column_and_by_metadata(
    kind, in_pipeline
):
    by_column = search(kind, in_pipeline, False).cv_results_["mean_test_score"]
    by_metadata = search(kind, in_pipeline, True).cv_results_["mean_test_score"]
    assert np.isfinite(by_column).all()
    assert len(set(by_column.round(9))) == 8
    assert_allclose(by_metadata, by_column)


@pytest.mark.parametrize("kind", PENALTY)
def test_a_search_on_two_workers_gives_the_same_scores(kind):
    one, two = (search(kind, False, True, n_jobs=n_jobs) for n_jobs in (1, 2))
    assert_array_equal(*(s.cv_results_["mean_test_score"] for s in (one, two)))


@pytest.mark.parametrize("as_metadata", [False, True], ids=["column", "metadata"])
def test_the_default_score_prefers_a_good_effect_model_to_a_bad_one(as_metadata):
    X, y, d, _ = sample(400)
    bad = DummyRegressor(strategy="constant", constant=0)
    learner = build("DR", column=None if as_metadata else 3)
    model = GridSearchCV(
        Pipeline([("scale", StandardScaler()), ("learner", learner)]),
        {"learner__effect_model": [bad, Ridge()]},
        cv=[(np.arange(200), np.arange(200, 400))],
    )
    with config_context(enable_metadata_routing=as_metadata):
        if as_metadata:
            model.fit(X, y, treatment=d)
        else:
            model.fit(np.column_stack([X, d]), y)
    assert model.best_index_ == 1
    assert np.isfinite(model.cv_results_["mean_test_score"]).all()


@pytest.mark.parametrize("kind", ["estimate", "DR", "PL"])
def test_a_score_without_its_treatment_names_both_cures(kind):
    model = GridSearchCV(build(kind), {"n_folds": [3]}, cv=2, error_score="raise")
    with pytest.raises(ValueError, match="column of X .*enable_metadata_routing=True"):
        model.fit(X, y, treatment=d)


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("kind", ["estimate", "predict", *LEARNERS, *DML])
def test_cross_validate_routes_every_variable_to_fit_and_to_score(kind):
    X, y, d, z = sample(400)
    model = build(kind)
    variables = {
        "treatment": d,
        "groups": np.arange(400) // 2,
        "sample_weight": 1.0 + z,
    }
    if kind in INSTRUMENTED:
        variables["instrument"] = z
    splitter = GroupKFold(2)
    found = cross_validate(
        model, X, y, cv=splitter, params=variables, scoring=scoring(kind)
    )
    train, test = next(splitter.split(X, y, variables["groups"]))
    model.fit(X[train], y[train], **{n: v[train] for n, v in variables.items()})
    score = scoring(kind) or type(model).score
    held_out = {name: values[test] for name, values in variables.items()}
    assert found["test_score"][0] == score(model, X[test], y[test], **held_out)


@pytest.mark.usefixtures("routing")
def test_a_variable_of_the_users_own_is_routed_to_fit_predict_and_score():
    graph = {"g": Nuisance(QuickRegressor(), inputs=["age"])}
    model = CrossFitEstimator(None, graph, mode="predict", random_state=0)
    pipeline = make_pipeline(StandardScaler(), clone(model))
    scaled = StandardScaler().fit_transform(X)
    assert_allclose(
        pipeline.fit_predict(X, y, age=z), model.fit_predict(scaled, y, age=z)
    )
    assert_allclose(pipeline.predict(X, age=z), model.predict(scaled, age=z))
    assert pipeline.score(X, y, age=z) == pytest.approx(model.score(scaled, y, age=z))


@pytest.mark.usefixtures("routing")
@pytest.mark.parametrize("kind", ["predict", "T"])
def test_metadata_may_go_by_another_name(kind):
    aliased = build(kind).set_fit_request(treatment="arm")
    found = make_pipeline(clone(aliased)).fit_predict(X, y, arm=d)
    assert_array_equal(found, build(kind).fit_predict(X, y, treatment=d))


@pytest.mark.usefixtures("routing")
def test_a_transformer_in_the_middle_gets_its_metadata():
    graph = {"g": Nuisance(QuickRegressor(), inputs=["treatment"])}
    middle = CrossFitTransformer(None, graph, random_state=0)
    pipeline = make_pipeline(clone(middle), Ridge()).fit(X, y, treatment=d)
    last = Ridge().fit(middle.fit_transform(X, y, treatment=d), y)
    expected = last.predict(middle.transform(X, treatment=d))
    assert_allclose(pipeline.predict(X, treatment=d), expected)


@pytest.mark.usefixtures("routing")
def test_the_scorer_hands_metadata_to_the_steps_that_ask_for_it():
    graph = {"m": Nuisance(QuickRegressor(), response="treatment", inputs=["groups"])}
    middle = CrossFitTransformer(None, graph, random_state=0)
    variables = {"treatment": d, "groups": np.arange(len(y)) // 2}
    pipeline = make_pipeline(middle, build("T")).fit(X, y, **variables)
    assert np.isfinite(SCORER(pipeline, X, y, **variables))


def test_a_pipeline_hands_the_treatment_to_a_named_step_with_routing_off():
    pipeline = Pipeline([("learner", build("T"))]).fit(X, y, learner__treatment=d)
    expected = build("T").fit(X, y, treatment=d).predict(X)
    assert_array_equal(pipeline.predict(X), expected)


@pytest.mark.parametrize("kind", ["predict", "X"])
def test_cross_val_predict_gives_each_half_from_the_other(kind):
    model = build(kind, column="d")
    train, test = HALVES[0]
    found = cross_val_predict(model, FRAME, y, cv=HALVES)
    expected = model.fit(FRAME.iloc[train], y[train]).predict(FRAME.iloc[test])
    assert_array_equal(found[test], expected)


@pytest.mark.parametrize("kind", ["estimate", "predict", "DR"])
def test_permutation_importance_tells_a_feature_from_noise(kind):
    frame = FRAME.assign(noise=np.random.default_rng(1).normal(size=len(y)))
    model = build(kind, column="d").fit(frame, y)
    found = permutation_importance(
        model, frame, y, scoring=scoring(kind), n_repeats=2, random_state=0
    )
    importance = pd.Series(found.importances_mean, frame.columns)
    assert importance["c"] > abs(importance["noise"])


@pytest.mark.parametrize("kind", KINDS)
def test_a_pickle_gives_the_same_numbers(kind):
    model = fit(build(kind, column="d"), FRAME, y)
    restored = pickle.loads(pickle.dumps(model))
    assert_array_equal(apply(restored, FRAME, y), apply(model, FRAME, y))
    assert str(restored.plan_) == str(model.plan_)
