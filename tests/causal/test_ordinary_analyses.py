"""Ordinary data on which a naive reading gives a wrong number, or none."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import config_context
from sklearn.frozen import FrozenEstimator
from sklearn.inspection import partial_dependence
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV

from sklearn_crossfit import (
    AverageTreatmentEffect,
    DRLearner,
    EffectScorer,
    LocalAverageTreatmentEffect,
    PartiallyLinear,
    PartiallyLinearIV,
    RLearner,
    XLearner,
)
from tests.estimators.catalogue import (
    LEARNERS,
    READY_MADE,
    QuickClassifier,
    QuickRegressor,
    build,
    clean_results,
    fit,
    results,
    sample,
)

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
OLS, LOGISTIC = LinearRegression(), LogisticRegression()

every_kind = pytest.mark.parametrize("kind", READY_MADE)


@pytest.mark.parametrize("allocation", ["disjoint", "independence"])
def test_separate_windows_do_not_shrink_a_large_effect_with_many_features(allocation):
    rng, found = np.random.default_rng(0), []
    options = {"fold_allocation": allocation, "random_state": 0}
    for _ in range(10):
        X = rng.normal(size=(1000, 30))
        d = X[:, 0] + rng.normal(size=1000)
        y = 3 * d + X[:, 0] + X[:, 1] + rng.normal(size=1000)
        linear = PartiallyLinear(OLS, OLS, **options).fit(X, y, treatment=d)
        learner = RLearner(OLS, OLS, OLS, **options).fit(X, y, treatment=d)
        found.append((linear.estimate_, learner.predict(X).mean()))
    assert_allclose(np.mean(found, axis=0), 3, atol=0.05)


def test_separate_windows_keep_an_instrumented_estimate_as_precise_as_it_claims():
    rng, errors = np.random.default_rng(0), []
    model = PartiallyLinearIV(OLS, OLS, OLS, fold_allocation="disjoint", random_state=0)
    for _ in range(30):
        X, (z, hidden, noise) = rng.normal(size=(1000, 30)), rng.normal(size=(3, 1000))
        d = z + hidden + X[:, 0]
        model.fit(X, 3 * d + hidden + noise, treatment=d, instrument=z + X[:, 1])
        errors.append((model.estimate_ - 3) / model.stderr_)
    assert np.sqrt(np.mean(np.square(errors))) < 1.4


@pytest.mark.parametrize(
    ("cls", "name"),
    [(PartiallyLinearIV, "treatment_mean"), (LocalAverageTreatmentEffect, "uptake")],
)
def test_an_instrumented_treatment_is_modelled_on_the_outcomes_window(cls, name):
    plan = cls(fold_allocation="disjoint").plan().to_frame()
    windows = plan.pivot(index="panel", columns="nuisance", values="train_folds")
    assert windows[name].equals(windows["outcome"])
    assert windows.nunique(axis=1).eq(2).all()


def test_the_twin_costs_no_fold_or_fit_and_exists_only_where_it_cancels_something():
    def plan(*models, **options):
        return PartiallyLinear(*models, **options).plan()

    frozen = FrozenEstimator(LinearRegression().fit(X, d))
    assert plan(OLS, OLS).n_fits == 10
    # The twin of one panel is the treatment model of another.
    assert plan(OLS, OLS, fold_allocation="disjoint").n_fits == 10
    assert "treatment_twin" in str(plan(OLS, OLS, fold_allocation="disjoint"))
    assert "treatment_twin" not in str(plan(OLS, OLS))
    assert plan(OLS, OLS, fold_allocation="disjoint").min_folds == 3
    assert plan(OLS, 0.5, fold_allocation="disjoint").n_fits == 5
    assert plan(OLS, frozen, fold_allocation="disjoint").n_fits == 5


@every_kind
@pytest.mark.parametrize("total", [1, 1e9])
def test_only_the_ratios_of_the_weights_matter_to_penalised_learners(kind, total):
    w = 1.0 + np.arange(len(y)) % 3
    found, expected = (
        results(build(kind), X, y, treatment=d, sample_weight=weights)
        for weights in (w * total / w.sum(), w)
    )
    assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("weights", [None, 1.0 + np.arange(len(y)) % 3])
def test_the_r_learner_follows_the_units_of_a_dose(weights):
    dose = X[:, 0] + np.random.default_rng(1).normal(size=len(y))
    model = RLearner(OLS, OLS, Ridge(), random_state=0)
    percent, fraction = (
        model.fit(X, y, treatment=dose / unit, sample_weight=weights).predict(X) / unit
        for unit in (1, 100)
    )
    assert_allclose(fraction, percent)


@pytest.mark.parametrize("model", [0.003, LOGISTIC], ids=["known", "estimated"])
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("control", [0, 1], ids=["rare treatment", "rare control"])
def test_a_rare_arm_gets_the_standard_error_of_its_few_rows(model, estimand, control):
    rng = np.random.default_rng(0)
    X, rare = rng.normal(size=(20_000, 1)), rng.random(20_000) < 0.003
    y = rare + X[:, 0] + rng.normal(size=20_000)
    model = {False: 0.997, True: 0.003} if model == 0.003 else model
    fitted = AverageTreatmentEffect(
        OLS, model, estimand=estimand, control=bool(control), random_state=0
    ).fit(X, y, treatment=rare)
    assert fitted.stderr_ == pytest.approx(rare.sum() ** -0.5, rel=0.3)
    assert fitted.n_clipped_ == 0


def test_the_att_does_not_clip_controls_that_could_never_have_been_treated():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 1))
    treated = rng.random(3000) < expit(3 * X[:, 0] - 3) / 1.5
    y = treated + X[:, 0] + rng.normal(size=3000)
    model = AverageTreatmentEffect(OLS, LOGISTIC, estimand="att", random_state=0)
    clipped = model.fit(X, y, treatment=treated).estimate_
    assert np.mean(model.oof_predictions_["propensity"] < 0.01) > 0.1
    assert clipped == model.set_params(clip=0).fit(X, y, treatment=treated).estimate_


DRUG = np.arange(len(y)) // 3 % 3 + 1


@pytest.mark.parametrize(
    "treatment",
    [
        pd.Categorical(DRUG),
        pd.Series(DRUG, dtype="category"),
        pd.DataFrame({"drug": pd.Categorical(DRUG, ordered=True)}),
    ],
    ids=["array", "series", "frame"],
)
def test_a_category_of_numbers_is_arms_unless_its_model_is_a_regressor(treatment):
    model = PartiallyLinear(OLS, n_folds=2, random_state=0)
    assert model.fit(X, y, treatment=treatment).arms_ == [1, 2, 3]
    model.set_params(treatment_model=OLS)
    assert model.fit(X, y, treatment=treatment).arms_ is None


def test_a_category_is_arms_as_a_column_and_as_an_instrument_too():
    frame = FRAME.assign(drug=pd.Categorical(DRUG))
    model = PartiallyLinear(OLS, treatment_column="drug", n_folds=2, random_state=0)
    assert model.fit(frame, y).arms_ == [1, 2, 3]
    iv = PartiallyLinearIV(
        OLS, OLS, instrument_column="drug", n_folds=2, random_state=0
    )
    iv.fit(frame, y, treatment=3 * (DRUG == 2) + X[:, 0] ** 2)
    assert iv.oof_predictions_["instrument_mean"].shape == (1, len(y), 3)
    with pytest.raises(ValueError, match="is a category, but several columns"):
        model.set_params(treatment_column=["drug", "a"]).fit(frame, y)


@every_kind
def test_the_outcome_may_be_a_column_of_x(kind):
    table = FRAME.assign(wage=y, d=d)
    model = build(kind, column="d", outcome_column="wage")
    assert_allclose(results(model, table, None), clean_results(kind), atol=1e-10)
    if kind in LEARNERS:
        assert_allclose(model.predict(FRAME), model.predict(table))
    with pytest.raises(ValueError, match="y is given twice"):
        fit(model, table, y)


def test_a_search_needs_no_y_when_the_outcome_is_a_column():
    learner = build("T", column="d", outcome_column="wage")
    grid = {"outcome_model__penalty": [1e6, 1]}
    search = GridSearchCV(learner, grid, cv=2, scoring=EffectScorer(OLS, 0.5))
    assert search.fit(FRAME.assign(wage=y, d=d)).best_index_ == 1


@every_kind
@pytest.mark.parametrize("models", [(OLS, LOGISTIC), ()], ids=["given", "default"])
def test_with_no_feature_every_model_is_the_mean(kind, models):
    _, y, d, z = sample(3000)
    model = build(kind, *models, column="d")
    if not models:
        model.set_params(**{p: None for p in vars(model) if p.endswith("_model")})
    expected = y[d == 1].mean() - y[d == 0].mean()
    variables = {}
    if kind in ("PLIV", "LATE"):
        expected, variables = np.cov(y, z)[0, 1] / np.cov(d, z)[0, 1], {"instrument": z}
    elif kind == "QTE":
        expected = np.median(y[d == 1]) - np.median(y[d == 0])
    table = pd.DataFrame({"d": d})
    model.fit(table, y, **variables)
    found = model.predict(table[:2]) if kind in LEARNERS else model.estimate_
    assert_allclose(found, expected, atol=0.02)


@pytest.mark.parametrize("n_events", [0, 1, 2])
@pytest.mark.parametrize("kind", [kind for kind in READY_MADE if kind != "QTE"])
def test_an_arm_may_have_few_events_or_none(kind, n_events):
    rng = np.random.default_rng(0)
    X, d = rng.normal(size=(1200, 2)), rng.integers(2, size=1200)
    y = (rng.random(1200) < 0.1) * (1 - d)
    y[np.flatnonzero(d)[:n_events]] = 1
    model = build(kind, OLS, LOGISTIC).set_params(outcome_model=LOGISTIC)
    model.fit(
        X, y, treatment=d, **({"instrument": d} if kind in ("PLIV", "LATE") else {})
    )
    found = model.predict(X).mean() if kind in LEARNERS else model.estimate_
    assert found == pytest.approx(y[d == 1].mean() - y[d == 0].mean(), abs=0.02)


def test_a_single_taker_among_those_with_no_offer_is_enough():
    taken = z * d
    taken[np.flatnonzero(z == 0)[0]] = 1
    model = LocalAverageTreatmentEffect(OLS, LOGISTIC, 0.5, random_state=0)
    low, high = model.fit(
        X, y + 2 * (taken - d), treatment=taken, instrument=z
    ).confint()
    assert low < 2 < high


def test_an_arm_that_is_absent_from_a_window_stays_a_failure():
    model = AverageTreatmentEffect(LOGISTIC, 0.5, cv=np.where(d, 0, np.arange(150) % 3))
    with pytest.raises(ValueError, match="no training row of level 1"):
        model.fit(X, y > 1, treatment=d)


@pytest.mark.parametrize("cls", [XLearner, RLearner, DRLearner])
def test_partial_dependence_traces_the_effect(cls):
    X, y, d, _ = sample(2000)
    model = cls(QuickRegressor(), QuickClassifier(), QuickRegressor(), random_state=0)
    curve = partial_dependence(model.fit(X, y, treatment=d), X, [2], grid_resolution=3)
    assert_allclose(curve["average"][0], 2 + curve["grid_values"][0], atol=0.3)


class Offset(QuickRegressor):
    def fit(self, X, y, offset=None):
        self.offset_ = offset
        return super().fit(X, y)


def test_a_learner_gets_the_variable_that_it_requests_by_routing():
    with config_context(enable_metadata_routing=True):
        model = PartiallyLinear(Offset().set_fit_request(offset=True), 0.5)
        model.fit(X, y, treatment=d, offset=X[:, 0])
    assert_allclose(model.models_["outcome"][0][0].offset_, X[model.folds_[0] != 0, 0])
