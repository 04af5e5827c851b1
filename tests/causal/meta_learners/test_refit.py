import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor, export_text

from sklearn_crossfit import (
    CrossFitWarning,
    DRLearner,
    RLearner,
    SLearner,
    TLearner,
    XLearner,
    crossfit_multi,
)

TWO_STAGE = [XLearner, RLearner, DRLearner]
N = 400
rng = np.random.default_rng(0)
X = pd.DataFrame(rng.normal(size=(N, 3)), columns=["a", "b", "c"])
D = (rng.random(N) < 1 / (1 + np.exp(-X["b"].to_numpy() / 2))).astype(int)
Y = (D * (1 + 2 * X["a"]) + X["b"]).to_numpy() + rng.normal(size=N)
WEIGHTS = rng.uniform(0.5, 2, N)
FOLDS = np.arange(N) % 4


def learner(kind, effect=None, **parameters):
    effect = LinearRegression() if effect is None else effect
    parameters = {"refit": True, "random_state": 0} | parameters
    return kind(LinearRegression(), LogisticRegression(), effect, **parameters)


def out_of_fold(model, response, among=True):
    values = np.empty(N)
    for fold in range(4):
        train, test = (fold != FOLDS) & among, fold == FOLDS
        values[test] = model.fit(X[train], response[train]).predict(X[test])
    return values


@pytest.mark.parametrize("kind", TWO_STAGE)
def test_the_refit_regresses_out_of_fold_pseudo_outcomes(kind):
    ols, cv = LinearRegression(), PredefinedSplit(FOLDS)
    logit = LogisticRegression(solver="newton-cholesky", tol=1e-12)
    e = cross_val_predict(logit, X, D, cv=cv, method="predict_proba")[:, 1]
    m, m0, m1 = (out_of_fold(ols, Y, among) for among in (True, D == 0, D == 1))
    response, weights = {
        XLearner: (np.where(D, Y - m0, m1 - Y), (D - e) ** 2),
        RLearner: ((Y - m) / (D - e), (D - e) ** 2),
        DRLearner: (m1 - m0 + np.where(D, (Y - m1) / e, (m0 - Y) / (1 - e)), None),
    }[kind]
    expected = LinearRegression().fit(X[["c", "a"]], response, weights)
    fitted = learner(kind, cv=FOLDS, effect_features=["c", "a"]).fit(X, Y, treatment=D)
    assert type(fitted.effect_model_) is LinearRegression
    assert_allclose(fitted.effect_model_.coef_, expected.coef_)
    assert_allclose(fitted.predict(X), expected.predict(X[["c", "a"]]))
    assert fitted.n_fits_ == fitted.plan().n_fits == 4 + 4 + 1


def test_a_refitted_x_learner_leans_on_the_larger_arms_outcome_model():
    treated = np.arange(N) % 10 == 0
    zero = DummyRegressor(strategy="constant", constant=0)
    y = np.where(treated, 1.0, -5.0)  # the sides then impute effects of 1 and 5
    effects = [
        XLearner(zero, 0.1, DummyRegressor(), refit=refit)
        .fit(X, y, treatment=treated)
        .predict(X[:1])
        for refit in (False, True)
    ]
    assert_allclose(effects, [[1.4], [1.4]])


@pytest.mark.parametrize("kind", TWO_STAGE)
def test_predict_needs_only_the_effect_features(kind):
    table = X.assign(d=D)[["d", "a", "b", "c"]]
    fitted = learner(kind, effect_features=["c", "a"], treatment_column="d").fit(
        table, Y
    )
    expected = fitted.effect_model_.predict(X[["c", "a"]])
    for new in (
        table,
        X,
        X[["a", "c"]],
        X.assign(b=np.nan),
        pl.from_pandas(X[["a", "c"]]),
    ):
        assert_allclose(fitted.predict(new), expected)
    with pytest.raises(ValueError, match="one column named 'c'"):
        fitted.predict(X[["a", "b"]])


@pytest.mark.parametrize("kind", TWO_STAGE)
@pytest.mark.parametrize("refit", [False, True])
def test_only_the_effect_model_is_confined_to_the_effect_features(kind, refit):
    fitted = learner(kind, effect_features=[0], refit=refit)
    fitted.fit(X.to_numpy(), Y, treatment=D, sample_weight=WEIGHTS)
    assert fitted.models_["propensity"][0][0].n_features_in_ == 3
    assert_allclose(np.diff(fitted.predict([[0, 0, 0], [1, 0, 0]])), 2, atol=0.3)
    assert np.ptp(fitted.predict([[1, 0, 0], [1, 0, 3]])) < 0.05


@pytest.mark.parametrize("kind", TWO_STAGE)
def test_no_effect_feature_gives_one_effect_for_all(kind):
    fitted = learner(kind, effect_features=[]).fit(X, Y, treatment=D)
    assert_allclose(fitted.predict(X), 1 + 2 * X["a"].mean(), atol=0.3)


@pytest.mark.parametrize("kind", TWO_STAGE)
def test_each_arm_has_its_own_effect_model(kind):
    arm = np.arange(N) % 3
    y = np.array([0, 2, -3])[arm] * X["a"] + np.random.default_rng(1).normal(size=N) / 4
    fitted = learner(kind, effect_features=["a"]).fit(X, y, treatment=arm)
    assert_allclose([m.coef_[0] for m in fitted.effect_model_], [2, -3], atol=0.2)
    columns = [model.predict(X[["a"]]) for model in fitted.effect_model_]
    assert_array_equal(fitted.predict(X[["a"]]), np.transpose(columns))


def test_a_shallow_tree_is_a_readable_rule():
    tree = DecisionTreeRegressor(max_depth=1, min_samples_leaf=50)
    model = learner(DRLearner, tree).fit(X, Y, treatment=D).effect_model_
    assert export_text(model, feature_names=model.feature_names_in_).startswith(
        "|--- a"
    )
    assert not hasattr(tree, "tree_")


def test_repetitions_feed_one_refit_with_their_mean_predictions():
    fitted = learner(RLearner, n_repeats=3).fit(X, Y, treatment=D)
    m, e = (fitted.oof_predictions_[n].mean(axis=0) for n in ("outcome", "propensity"))
    expected = LinearRegression().fit(X, (Y - m) / (D - e), (D - e) ** 2)
    assert_allclose(fitted.effect_model_.coef_, expected.coef_)
    assert fitted.n_fits_ == 3 * 10 + 1


def test_the_s_and_t_learners_refit_their_outcome_model_on_all_rows():
    t = TLearner(Ridge(), refit=True).fit(X, Y, treatment=D)
    arms = [Ridge().fit(X[arm == D], Y[arm == D]).predict(X) for arm in (0, 1)]
    assert_allclose(t.predict_outcomes(X), np.transpose(arms))
    assert_allclose(t.outcome_model_[1].predict(X), arms[1])
    assert_allclose(t.predict(X), arms[1] - arms[0])
    s = SLearner(Ridge(), refit=True).fit(X, Y, treatment=D)
    expected = Ridge().fit(X.assign(treatment=D), Y).coef_
    assert_allclose(s.outcome_model_.coef_, expected)
    assert_allclose(s.predict(X), expected[-1])


def test_fit_predict_stays_out_of_fold_or_refuses():
    plain, refitted = (
        TLearner(Ridge(), refit=refit, random_state=0).fit_predict(X, Y, treatment=D)
        for refit in (False, True)
    )
    assert_array_equal(plain, refitted)
    with pytest.raises(ValueError, match="Set refit=False"):
        learner(DRLearner).fit_predict(X, Y, treatment=D)


@pytest.mark.parametrize("refit", [False, True])
def test_a_fit_keeps_its_predictions_through_pickling_and_set_params(refit):
    fitted = learner(XLearner, refit=refit).fit(X, Y, treatment=D)
    restored = pickle.loads(pickle.dumps(fitted)).set_params(refit=not refit)
    assert_array_equal(restored.predict(X), fitted.predict(X))
    assert hasattr(restored, "effect_model_") == refit
    assert restored.plan_ == fitted.plan_


def test_a_refit_is_seeded_and_cached_and_the_same_in_a_batch(tmp_path):
    first = learner(DRLearner, ExtraTreeRegressor(), memory=tmp_path)
    expected = first.fit(X, Y, treatment=D).predict(X + 0.1)
    assert first.fit(X, Y, treatment=D).n_fits_ == 0
    methods = {"R": learner(RLearner), "DR": learner(DRLearner, ExtraTreeRegressor())}
    result = crossfit_multi(methods, X, Y, treatment=D, n_jobs=2)
    assert_array_equal(result["DR"].predict(X + 0.1), expected)
    assert result.n_fits == 3 * 5 + 2


def test_a_failed_refit_raises_alone_and_spares_the_others_in_a_batch():
    broken = learner(DRLearner, Ridge(alpha=-1))
    with pytest.raises(ValueError, match="refitting nuisance 'effect' on all rows"):
        broken.fit(X, Y, treatment=D)
    with pytest.warns(CrossFitWarning, match="its refit failed"):
        result = crossfit_multi(
            {"a": broken, "b": learner(DRLearner)}, X, Y, treatment=D
        )
    assert result["b"].predict(X).shape == (N,)
    with pytest.raises(ValueError, match="no models"):
        result["a"].predict(X)


def test_the_plan_shows_the_refit_and_where_its_inputs_come_from():
    plan = learner(DRLearner).plan()
    assert "10 fits per repetition, 1 refit" in str(plan)
    assert "out-of-fold predictions of outcome and propensity" in " ".join(
        str(plan).split()
    )
    assert "effect (refit)" in plan._repr_html_()
    assert plan.to_frame().iloc[-1].tolist()[2:4] == ["effect", (0, 1, 2, 3, 4)]
    ax = plan.plot()
    pyplot.close(ax.figure)
    assert ax.get_yticklabels()[-1].get_text() == "effect (refit)"
    fits = plan.list_fits()
    assert len(fits["inputs"].iloc[-1]) == 10
    for (name, fold), source in fits["inputs"].iloc[-1].items():
        assert fits["nuisance"][source] == name
        assert fold not in fits["train_folds"][source]
    assert learner(DRLearner, n_folds="min").plan().n_folds == 2


def test_a_frozen_model_cannot_be_refitted():
    with pytest.raises(ValueError, match="'outcome' on all rows, but it is frozen"):
        SLearner(FrozenEstimator(Ridge().fit(X, Y)), refit=True).plan()


def test_refit_must_be_a_boolean():
    with pytest.raises(ValueError, match="refit must be True or False"):
        learner(DRLearner, refit="yes").plan()
