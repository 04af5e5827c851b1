"""CrossFitTransformer."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.decomposition import PCA
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.pipeline import make_pipeline, make_union
from sklearn.utils import estimator_checks

from sklearn_crossfit import CrossFitTransformer, Nuisance
from tests.estimators.catalogue import FOLDS, QuickRegressor, build, sample

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"], index=np.arange(len(y))[::-1])


def test_fit_transform_is_out_of_fold_and_transform_is_the_ensemble():
    model = CrossFitTransformer(nuisances={"g": Ridge()}, cv=FOLDS)
    out_of_fold = cross_val_predict(Ridge(), X, y, cv=PredefinedSplit(FOLDS))
    fits = [Ridge().fit(X[k != FOLDS], y[k != FOLDS]) for k in range(3)]
    assert_allclose(model.fit_transform(X, y)[:, 0], out_of_fold)
    assert_allclose(model.transform(X)[:, 0], np.mean([f.predict(X) for f in fits], 0))


def test_the_next_step_of_a_pipeline_trains_on_out_of_fold_features():
    middle = CrossFitTransformer(nuisances={"g": Ridge()}, cv=FOLDS)
    pipeline = make_pipeline(make_union("passthrough", middle), Ridge()).fit(X, y)
    expected = Ridge().fit(np.column_stack([X, middle.fit_transform(X, y)]), y)
    assert_allclose(pipeline[-1].coef_, expected.coef_)


@pytest.mark.parametrize(
    ("target", "names"),
    [
        (None, ["mu_0", "mu_1", "m"]),
        (lambda mu, m: {"chance": m, "arm": mu}, ["chance", "arm_0", "arm_1"]),
        (lambda mu, m: pd.DataFrame({"p": m, "q": mu[:, 0]}), ["p", "q"]),
        (lambda mu, m: mu * m[:, None], [f"crossfittransformer{j}" for j in (0, 1)]),
        (lambda mu, m: m, ["crossfittransformer0"]),
    ],
    ids=["nuisances", "dict", "frame", "array", "flat"],
)
def test_pandas_output_has_the_feature_names_and_the_index(target, names):
    model = build("transformer").set_params(target=target)
    model.set_output(transform="pandas")
    for found in (model.fit_transform(FRAME, y, treatment=d), model.transform(FRAME)):
        assert list(found.columns) == list(model.get_feature_names_out()) == names
        assert found.index.equals(FRAME.index)


def test_each_name_is_on_its_own_nuisances_column():
    graph = {
        "z": Nuisance(QuickRegressor()),
        "a": Nuisance(QuickRegressor(), response="treatment"),
    }
    model = CrossFitTransformer(nuisances=graph).set_output(transform="polars")
    found = model.fit_transform(X, y, treatment=d)
    assert isinstance(found, pl.DataFrame)
    for name in graph:
        assert_allclose(found[name], model.oof_predictions_[name][0])
        fits = model.models_[name][0]
        assert_allclose(
            model.transform(X)[name], np.mean([f.predict(X) for f in fits], 0)
        )


def test_the_global_output_setting_is_followed():
    with config_context(transform_output="pandas"):
        found = build("transformer").fit_transform(FRAME, y, treatment=d)
    assert list(found.columns) == ["mu_0", "mu_1", "m"]


def test_two_columns_of_one_name_are_refused_rather_than_merged():
    graph = {"mu": Nuisance(Ridge(), by="treatment"), "mu_0": Ridge()}
    with pytest.raises(ValueError, match="Two columns would be named 'mu_0'"):
        CrossFitTransformer(nuisances=graph).fit(X, y, treatment=d)


def test_averaging_a_transformers_columns_warns():
    with pytest.warns(UserWarning, match="'pca' is a transformer"):
        CrossFitTransformer(nuisances={"pca": PCA(2)}).fit(X)


def test_feature_names_need_a_fit():
    with pytest.raises(NotFittedError):
        build("transformer").get_feature_names_out()


@pytest.mark.parametrize(
    "check",
    [
        "check_transformer_get_feature_names_out",
        "check_transformer_get_feature_names_out_pandas",
        "check_set_output_transform",
        "check_set_output_transform_pandas",
        "check_global_output_transform_pandas",
        "check_set_output_transform_polars",
    ],
)
@pytest.mark.filterwarnings("ignore:X (does not have valid|has) feature names")
def test_scikit_learns_checks_of_output_pass(check):
    model = CrossFitTransformer(nuisances={"g": Ridge()}, n_folds=2)
    getattr(estimator_checks, check)("CrossFitTransformer", model)
