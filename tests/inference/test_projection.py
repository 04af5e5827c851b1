import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.stats import chi2
from sklearn.linear_model import Ridge

from sklearn_crossfit import AverageTreatmentEffect, CrossFitWarning
from tests.inference.parts import (
    GROUPS,
    LABELS,
    LARGE_SAMPLE,
    A,
    B,
    N,
    X,
    Y,
    estimator,
    fit_terms,
    robust,
    split_dependent,
)

FRAME = pd.DataFrame(X[:, :2], columns=["age", "income"])
ROW = np.arange(N)


@pytest.fixture(scope="module")
def model():
    return fit_terms(A[:, 0], Y)


@pytest.mark.parametrize("sampling", LARGE_SAMPLE.values(), ids=LARGE_SAMPLE)
@pytest.mark.parametrize("a", [-1, A], ids=["constant", "by row"])
def test_a_projection_is_statsmodels_regression_of_the_scores(a, sampling):
    sm = pytest.importorskip("statsmodels.api")
    result = fit_terms(a, B, ["u", "v"], **sampling).project(FRAME)
    for name, own_a, b in zip("uv", np.broadcast_to(a, B.shape).T, B.T, strict=True):
        weights = -own_a * sampling.get("sample_weight", 1)
        regression = sm.WLS(-b / own_a, sm.add_constant(FRAME), weights)
        expected = robust(regression, sampling.get("groups"))
        own = result.derive(lambda e, name=name: e.xs(name, level="parameter"))
        assert list(own.estimate.index) == ["intercept", "age", "income"]
        assert_allclose(own.estimate, expected.params)
        assert_allclose(own.covariance, expected.cov_params(), rtol=1e-6)


def test_projecting_on_indicators_gives_the_subgroups():
    model = estimator(split_dependent, n_repeats=3).fit(X, Y, groups=GROUPS)
    result = model.project(pd.get_dummies(LABELS), intercept=False)
    expected = model.effects_by(LABELS)
    assert_allclose(result.summary(joint=True), expected.summary(joint=True), rtol=1e-6)
    assert_allclose(result.influence, expected.influence, atol=1e-12)


def test_at_gives_the_fitted_effect_with_its_error(model):
    result, new = model.project(FRAME), FRAME.iloc[[5, 3]]
    rows = np.column_stack([np.ones(2), new])
    fitted = result.at(new[["income", "age"]].assign(other="x"))
    assert list(fitted.estimate.index) == [5, 3]
    assert_allclose(fitted.estimate, rows @ result.estimate)
    assert_allclose(fitted.covariance, rows @ result.covariance.to_numpy() @ rows.T)


def test_a_band_over_the_whole_line_is_scheffe_s(model):
    grid = np.tan(np.linspace(-1.57, 1.57, 600))
    table = model.project(X[:, 0]).at(grid).summary(joint=True)
    critical = (table["ci_high"] - table["estimate"]) / table["stderr"]
    assert_allclose(critical, np.sqrt(chi2.ppf(0.95, 2)), atol=0.02)


def test_nearly_collinear_columns_lose_no_accuracy_over_repetitions():
    model = estimator(split_dependent, n_repeats=3).fit(X, Y)
    small, large = (np.column_stack([x, x**2]) for x in (X[:, 0], 2000 + 5 * X[:, 0]))
    expected, result = model.project(small), model.project(large)
    assert_allclose(
        result.at(large[:9]).confint(joint=True),
        expected.at(small[:9]).confint(joint=True),
        rtol=1e-6,
    )
    alone = [estimator(split_dependent, cv=f).fit(X, Y) for f in model.folds_]
    statistics = [own.project(small).wald_test()["statistic"] for own in alone]
    assert result.wald_test()["statistic"] == pytest.approx(np.median(statistics), 1e-5)


@pytest.mark.parametrize(
    "basis",
    [
        X[:, :2].tolist(),
        sparse.csr_array(X[:, :2]),
        FRAME.astype("Float64"),
        FRAME.astype(object),
        pl.DataFrame(X[:, :2]),
        dict(FRAME),
    ],
    ids=lambda basis: type(basis).__name__,
)
def test_a_basis_may_come_in_any_container(model, basis):
    assert_allclose(model.project(basis).summary(), model.project(FRAME).summary())


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        (FRAME[1:], "599 rows, but the estimator was fitted on 600"),
        (FRAME.assign(total=FRAME.sum(axis=1)), "collinear: 'total'"),
        (FRAME.assign(one=0.1), "collinear: 'one'.*intercept=False"),
        (pd.get_dummies(LABELS), "collinear: 'south'"),
        (FRAME.assign(region=LABELS), "'region' of basis must be numeric"),
        (pd.Series(ROW % 3, dtype="category"), "numeric; got categories"),
        (FRAME.where(FRAME > -2), "'age' of basis is missing"),
        (FRAME.assign(first=ROW == 0), "singles out one row"),
        (FRAME[["age", "age"]], "distinct names"),
        (["age", "income"], "the columns' values"),
    ],
)
def test_a_bad_basis_is_refused(model, basis, message):
    with pytest.raises((ValueError, TypeError), match=message):
        model.project(basis)


def test_a_basis_may_not_single_out_a_cluster_or_rows_of_one_arm():
    with pytest.raises(ValueError, match="singles out one cluster"):
        fit_terms(-1, Y, groups=GROUPS).project(GROUPS == 0)
    model = AverageTreatmentEffect(Ridge(), 0.5).fit(X, Y, treatment=ROW % 2)
    with pytest.raises(ValueError, match="among the rows with treatment = 0"):
        model.project(ROW % 4 == 1)


def test_an_extreme_value_that_decides_a_coefficient_warns(model):
    with pytest.warns(CrossFitWarning, match="One row has 9.% of the say"):
        model.project(np.where(ROW == 0, 100, X[:, 0]))


def test_at_needs_a_projection_and_its_columns(model):
    with pytest.raises(ValueError, match="Only the result of project"):
        model.result_.at(X)
    with pytest.raises(ValueError, match="lacks 'income'"):
        model.project(FRAME).at(FRAME[["age"]])
    with pytest.raises(ValueError, match="3 columns, but project was given 2"):
        model.project(FRAME).at(X)
