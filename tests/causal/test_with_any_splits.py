"""Ready-made estimators where splits, weights and follow-ups meet."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import ShuffleSplit

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitWarning,
    PartiallyLinear,
    TimeFolds,
    TLearner,
    evaluate_effects,
)

N, OLS = 600, LinearRegression()
rng = np.random.default_rng(0)
X, NOISE, COIN = rng.normal(size=(N, 2)), rng.normal(size=N), rng.integers(2, size=N)
Y = COIN + X[:, 0] + NOISE


def test_a_brief_treatment_rests_on_few_stretches_of_time():
    model, brief = PartiallyLinear(OLS, OLS, cv=TimeFolds()), np.arange(N) // 20 == 11
    assert model.fit(X, Y, treatment=COIN).result_.df.item() > 25
    with pytest.warns(CrossFitWarning, match="a few stretches of time"):
        model.fit(X, brief + NOISE, treatment=brief)
    assert model.result_.df.item() < 4


def test_evaluate_effects_says_that_it_ignores_a_learner_s_time_folds():
    learner = TLearner(OLS, cv=TimeFolds(3))
    with pytest.warns(CrossFitWarning, match="The learner has time folds"):
        evaluate_effects(
            learner,
            X,
            Y,
            treatment=COIN,
            outcome_model=OLS,
            treatment_model=0.5,
            random_state=0,
        )


def test_equal_weights_change_no_balance_when_repetitions_test_other_rows():
    splits = ShuffleSplit(5, test_size=0.25, random_state=0)
    model = AverageTreatmentEffect(OLS, 0.5, cv=splits).fit(X, Y, treatment=COIN)
    table = model.balance(X)
    assert_allclose(table["before"], table["after"])


def test_tmle_takes_no_range_from_rows_without_weight():
    model = AverageTreatmentEffect(OLS, 0.5, method="tmle", cv=np.arange(N) % 3)
    counts = np.arange(N) >= 20
    estimates = [
        model.fit(
            X, np.where(counts, Y > 1.5, filler), treatment=COIN, sample_weight=counts
        ).estimate_
        for filler in (0, -99)
    ]
    assert estimates[0] == pytest.approx(estimates[1])
