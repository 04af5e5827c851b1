"""clone, get_params, set_params and tags."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone, is_regressor
from sklearn.calibration import CalibratedClassifierCV
from sklearn.ensemble import BaggingRegressor, HistGradientBoostingRegressor
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Lasso, LogisticRegression, Ridge
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from sklearn_crossfit import (
    CrossFitEstimator,
    CrossFitTransformer,
    FunctionNuisance,
    Nuisance,
    TLearner,
)
from tests.estimators.catalogue import KINDS, apply, build, fit, sample

X, y, d, z = sample()

user_graphs = pytest.mark.parametrize("cls", [CrossFitEstimator, CrossFitTransformer])


@pytest.mark.parametrize("kind", KINDS)
def test_a_clone_is_unfitted_and_fits_to_the_same_numbers(kind):
    model = fit(build(kind), X, y, treatment=d)
    copy = clone(model)
    with pytest.raises(NotFittedError):
        check_is_fitted(copy)
    fit(copy, X, y, treatment=d)
    assert_array_equal(apply(copy, X, y, treatment=d), apply(model, X, y, treatment=d))


@pytest.mark.parametrize("kind", KINDS)
def test_parameters_set_after_fit_leave_the_fitted_model_alone(kind):
    model = fit(build(kind, column=3), np.column_stack([X, d]), y)
    before = apply(model, np.column_stack([X, d]), y)
    changes = {"treatment_column": 0, "control": 1, "clip": 0.4, "variables": None}
    changes |= {"aggregate_panels": "median", "target": None, "nuisances": {}}
    model.set_params(**{k: v for k, v in changes.items() if k in model.get_params()})
    assert_array_equal(apply(model, np.column_stack([X, d]), y), before)


@user_graphs
def test_a_clone_resets_the_learners_except_frozen_ones(cls):
    fitted = Ridge().fit(X, y)
    graph = {"g": Nuisance(fitted), "bare": fitted, "f": FrozenEstimator(fitted)}
    copy = clone(cls(nuisances=graph)).nuisances
    assert not hasattr(copy["g"].estimator, "coef_")
    assert not hasattr(copy["bare"], "coef_")
    assert copy["f"].estimator is fitted


@user_graphs
@pytest.mark.parametrize("wrap", [Nuisance, clone], ids=["wrapped", "bare"])
def test_nuisances_are_parameters(cls, wrap):
    model = cls(nuisances={"g": wrap(Ridge())})
    model.set_params(g__train_folds=2, g__estimator__alpha=3.0, n_folds=4)
    found = clone(model).get_params()
    assert (found["g__train_folds"], found["g__estimator__alpha"]) == (2, 3.0)
    assert "g" not in model.get_params(deep=False)


def test_a_nuisance_is_replaced_before_its_parameters_are_set():
    graph = {"g": Nuisance(Ridge())}
    model = CrossFitEstimator(nuisances=graph).set_params(g__alpha=0.5, g=Lasso())
    assert repr(model.nuisances["g"]) == "Lasso(alpha=0.5)"
    assert isinstance(graph["g"].estimator, Ridge)


@pytest.mark.parametrize(
    "nuisance",
    [
        Ridge(),
        BaggingRegressor(Ridge()),
        CalibratedClassifierCV(LogisticRegression()),
        FrozenEstimator(Ridge().fit(X, y)),
        Nuisance(FrozenEstimator(Ridge().fit(X, y))),
        FunctionNuisance(np.mean, np.mean),
    ],
    ids=lambda nuisance: type(nuisance).__name__,
)
def test_setting_the_parameters_that_were_read_changes_nothing(nuisance):
    model = CrossFitEstimator(nuisances={"g": nuisance})
    before = model.get_params()
    after = model.set_params(**before).get_params()
    assert model.nuisances["g"] is nuisance
    assert after.keys() == before.keys()


def test_an_unknown_parameter_is_named_with_the_nearest():
    model = CrossFitEstimator(nuisances={"outcome": Ridge()})
    with pytest.raises(ValueError, match="'outcom'.*Did you mean 'outcome'"):
        model.set_params(outcom__alpha=1)


@user_graphs
@pytest.mark.parametrize(
    "junk",
    [None, 3, "g", [Ridge()], {1: 2}, {"g": None}, {"g": Ridge}, {"cv": Ridge()}],
)
def test_junk_nuisances_are_left_for_fit_to_refuse(cls, junk):
    model = clone(cls(lambda g: g).set_params(nuisances=junk))
    assert model.get_params()["cv"] is None
    assert not get_tags(model).input_tags.allow_nan
    assert model.get_metadata_routing().fit.requests["treatment"] is True
    assert cls.__name__ in model._repr_html_()
    with pytest.raises((TypeError, ValueError), match="uisance"):
        model.fit(X, y)


@pytest.mark.parametrize("kind", KINDS)
def test_tags_follow_the_learners(kind):
    linear = get_tags(build(kind, Ridge(), LogisticRegression())).input_tags
    assert (linear.sparse, linear.allow_nan) == (True, False)
    mixed = build(kind, HistGradientBoostingRegressor(), LogisticRegression())
    tags = get_tags(mixed).input_tags
    assert (tags.sparse, tags.allow_nan) == (kind == "QTE", kind in ("S", "T"))


def test_the_default_models_declare_that_they_take_missing_values():
    assert get_tags(TLearner()).input_tags.allow_nan


def test_each_mode_has_only_its_own_methods():
    estimating, predicting = build("estimate"), build("predict")
    assert is_regressor(predicting)
    assert not is_regressor(estimating)
    assert not hasattr(estimating, "predict")
    assert not hasattr(estimating, "fit_predict")
    assert not hasattr(predicting, "confint")


def test_a_refit_in_the_other_mode_leaves_nothing_stale():
    model = build("estimate").fit(X, y, treatment=d)
    model.set_params(mode="predict", target=lambda mu, m: m)
    with pytest.raises(ValueError, match="fitted in estimate mode"):
        model.predict(X)
    assert not hasattr(model.fit(X, y, treatment=d), "estimate_")
