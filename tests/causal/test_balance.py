import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import (
    CrossFitWarning,
    DRLearner,
    LocalAverageTreatmentEffect,
    PartiallyLinear,
    RLearner,
    XLearner,
)
from tests.inference.parts import (
    ARMS,
    FOLDS,
    LABELS,
    TREATED,
    WEIGHTS,
    N,
    X,
    Y,
    average_effect,
)

LOGISTIC = LogisticRegression(tol=1e-10)


@pytest.fixture(scope="module")
def model():
    return average_effect(TREATED)


def difference(x, arms, arm, weights):
    own = arms == arm, arms == 0
    means = [np.average(x[r], weights=weights[r]) for r in own]
    variances = [np.cov(x[r], aweights=WEIGHTS[r], ddof=0) for r in own]
    return (means[0] - means[1]) / np.sqrt(np.mean(variances))


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_differences_and_sizes_follow_the_estimand_s_weights(estimand):
    model = average_effect(ARMS, Y, {"sample_weight": WEIGHTS}, estimand=estimand)
    model = pickle.loads(pickle.dumps(model))
    chances, table = model.oof_predictions_["propensity"][0], model.balance(X)
    for arm in (1, 2):
        after = WEIGHTS / chances[np.arange(N), ARMS]
        sizes = model.effective_sizes_
        if estimand == "att":
            after, sizes = after * chances[:, arm], sizes[arm]
        expected = [
            [difference(x, ARMS, arm, w) for w in (WEIGHTS, after)] for x in X.T
        ]
        assert_allclose(table.loc[f"{arm} vs 0"], expected)
        for own in (0, arm):
            w = after[own == ARMS]
            assert sizes[own] == pytest.approx(w.sum() ** 2 / (w**2).sum())


def test_repetitions_are_pooled_by_the_aggregator():
    model = average_effect(TREATED, cv=None, n_folds=3, n_repeats=3, random_state=0)
    alone = [average_effect(TREATED, cv=folds) for folds in model.folds_]
    assert_allclose(model.balance(X), np.median([m.balance(X) for m in alone], 0))
    sizes = np.median([m.effective_sizes_ for m in alone], 0)
    assert_allclose(model.effective_sizes_, sizes)


def test_a_known_constant_probability_changes_nothing():
    model = average_effect(TREATED, treatment_model=0.3)
    assert_allclose(*model.balance(X).to_numpy().T)
    assert_allclose(model.effective_sizes_, np.bincount(TREATED))


def test_levels_gaps_and_dates_are_compared_as_their_numbers_are(model):
    gaps, days = X[:, 1] > 1, (100 * X[:, 0]).round()
    messy = {
        "region": np.where(gaps, None, LABELS),
        "size": pd.Categorical(np.where(gaps, 2, 1), [2, 1, 3]),
        "age": pd.array(np.where(gaps, None, X[:, 0]), "Float64"),
        "day": pd.Timestamp("2020", tz="UTC") + pd.to_timedelta(days, "D"),
        "constant": 0.1,
    }
    plain = {f"region = {r}": (r == LABELS) & ~gaps for r in ("east", "north", "south")}
    plain |= {"region = missing": gaps, "size = 2": gaps, "size = 1": ~gaps}
    plain |= {"age = missing": gaps, "day": days, "constant": 0}
    table = model.balance(pd.DataFrame(messy))
    pd.testing.assert_frame_equal(table.drop("age"), model.balance(pd.DataFrame(plain)))
    seen = [X[~gaps & (arm == TREATED), 0] for arm in (0, 1)]
    unit = np.sqrt((seen[0].var() + seen[1].var()) / 2)
    assert table.loc["age", "before"] == pytest.approx(
        (seen[1].mean() - seen[0].mean()) / unit
    )


@pytest.mark.parametrize("convert", [sparse.csr_array, pl.DataFrame, np.ndarray.tolist])
def test_the_features_may_come_in_any_container(model, convert):
    assert_allclose(model.balance(convert(X)), model.balance(X))


def test_the_treatment_s_own_column_is_left_out():
    frame = pd.DataFrame(X, columns=["a", "b", "c"]).assign(d=TREATED)
    model = average_effect(None, X=frame, treatment_column="d")
    assert list(model.balance(frame[["d", "b"]]).index) == ["b"]
    with pytest.warns(CrossFitWarning, match="index of X disagrees"):
        model.balance(frame[::-1])
    with pytest.raises(ValueError, match="599 rows"):
        model.balance(frame[1:])


@pytest.mark.parametrize("learner", [DRLearner, RLearner, XLearner])
def test_a_meta_learner_has_the_balance_of_its_propensity(model, learner):
    fitted = learner(Ridge(), LOGISTIC, Ridge(), cv=FOLDS, nested=False)
    fitted.fit(X, Y, treatment=TREATED)
    assert_allclose(pickle.loads(pickle.dumps(fitted)).balance(X), model.balance(X))
    assert_allclose(fitted.effective_sizes_, model.effective_sizes_)


def test_with_an_instrument_its_sides_are_compared(model):
    late = LocalAverageTreatmentEffect(Ridge(), LOGISTIC, LOGISTIC, cv=FOLDS)
    late.fit(
        X, Y, treatment=TREATED * (X[:, 2] > -1 + (FOLDS > 0) / 2), instrument=TREATED
    )
    assert_allclose(late.balance(X), model.balance(X))


def test_a_dose_has_no_balance():
    model = RLearner(Ridge(), Ridge(), Ridge(), cv=FOLDS)
    model.fit(X[:, :2], Y, treatment=X[:, 2])
    assert not hasattr(model, "effective_sizes_")
    with pytest.raises(ValueError, match="read as a dose"):
        model.balance(X)


@pytest.mark.parametrize("treatment_model", [LOGISTIC, Ridge()])
def test_a_partially_linear_model_weighs_by_the_treatment_s_residual(treatment_model):
    model = PartiallyLinear(Ridge(), treatment_model, cv=FOLDS)
    model.fit(X, Y, treatment=TREATED, sample_weight=WEIGHTS)
    predicted = np.clip(model.oof_predictions_["treatment_mean"][0], 0, 1)
    weights = WEIGHTS * np.abs(TREATED - predicted)
    expected = [difference(x, TREATED, 1, weights) for x in X.T]
    assert_allclose(model.balance(X)["after"], expected, atol=1e-9)
