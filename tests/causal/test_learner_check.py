import re

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import LinearRegression, Ridge

from sklearn_crossfit import CrossFitWarning, PartiallyLinear

LINEAR = LinearRegression()


def draw(n, g, seed=0, p=4):
    """The effect is 1, and `g` of the last feature confounds it."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    d = g(X[:, -1]) + rng.normal(size=n)
    return X, d + g(X[:, -1]) + rng.normal(size=n), d


def moved_to(model):
    (text,) = model.warnings_
    return float(re.search(r"moves from \S+ to (\S+),", text)[1])


def test_a_noisy_treatment_model_is_named():
    X, y, d = draw(1500, np.zeros_like)
    model = PartiallyLinear(LINEAR, ExtraTreesRegressor(3), random_state=0)
    with pytest.warns(CrossFitWarning, match="A model is noisy"):
        model.fit(X, y, treatment=d)
    assert abs(moved_to(model) - 1) < 3 * model.stderr_ < 1 - model.estimate_


@pytest.mark.parametrize("n", [1000, 12_000])
@pytest.mark.parametrize(
    "convert", [np.array, pd.DataFrame, pl.DataFrame, sparse.csr_array]
)
def test_a_rigid_model_is_named_with_a_better_estimate(n, convert):
    X, y, d = draw(n, np.square, p=12)
    model = PartiallyLinear(Ridge(), Ridge(), n_folds=2, random_state=0)
    with pytest.warns(CrossFitWarning, match="miss some confounding"):
        model.fit(convert(X), y, treatment=d)
    assert model.estimate_ > 1.5
    assert moved_to(model) == pytest.approx(1, abs=0.1)


def test_a_rigid_model_is_named_under_fixed_effects():
    X, y, d = draw(1200, np.square)
    unit = np.arange(1200) // 4
    model = PartiallyLinear(LINEAR, LINEAR, fixed_effects=0, random_state=0)
    with pytest.warns(CrossFitWarning, match="miss some confounding"):
        model.fit(np.c_[unit, X], y + 5 * np.sin(unit), treatment=d, groups=unit)
    assert moved_to(model) == pytest.approx(1, abs=0.1)


def test_rows_without_weight_do_not_count():
    X, y, d = draw(2000, np.square)
    bad, (_, y0, d0) = np.arange(2000) < 1000, draw(2000, np.positive)
    model = PartiallyLinear(LINEAR, LINEAR, random_state=0)
    model.fit(
        X, np.where(bad, y, y0), treatment=np.where(bad, d, d0), sample_weight=~bad
    )
    assert model.warnings_ == []


@pytest.mark.parametrize("allocation", ["overlap", "disjoint"])
@pytest.mark.parametrize(("n", "p"), [(300, 4), (600, 30)])
@pytest.mark.filterwarnings("ignore:The estimate is likely biased")
def test_right_models_seldom_get_a_warning(allocation, n, p):
    model = PartiallyLinear(LINEAR, LINEAR, fold_allocation=allocation, random_state=0)
    samples = (draw(n, np.positive, seed, p) for seed in range(20))
    assert sum(len(model.fit(X, y, treatment=d).warnings_) for X, y, d in samples) <= 2
