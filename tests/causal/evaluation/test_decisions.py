"""Costs by row, gains at a budget, and comparisons of rankings."""

import pickle

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import CrossFitWarning, SLearner
from tests.causal.evaluation.test_evaluate import (
    FRAME,
    GROUPS,
    WEIGHTS,
    D,
    N,
    X,
    Y,
    evaluate,
    linear,
)

GOOD, POOR = 1 + 2 * X[:, 0], 1 + X[:, 0] + 2 * X[:, 1]
COSTS = 1 + np.tanh(X[:, 1])
# With outcome models of zero and a known probability, the scores are known.
SCORES = Y * (4 * D - 2)


class Zero(LinearRegression):
    def predict(self, X):
        return np.zeros(len(X))


def exact(learner, **options):
    return evaluate(learner, outcome_model=Zero(), **options)


def test_each_row_is_treated_where_its_prediction_exceeds_its_own_cost():
    terms = (GOOD > COSTS) * (SCORES - COSTS)
    found = exact(GOOD, cost=pd.Series(COSTS)).summary().loc["policy_gain"]
    assert_allclose(found[:2], [terms.mean(), terms.std(ddof=1) / N**0.5])


def test_the_gain_at_a_share_is_the_net_gain_of_the_top_rows_per_head():
    found = exact(GOOD, cost=COSTS).at_share([0, 0.1, 0.5, 1])
    net = (SCORES - COSTS)[np.argsort(-GOOD)]
    assert_allclose(found.estimate, [net[:n].sum() / N for n in (0, 60, 300, N)])
    assert_allclose(found.stderr[[0, 1]], [0, net.std(ddof=1) / N**0.5], atol=1e-12)
    assert_allclose(found.df[[0.1, 0.5]], [59, np.inf])
    assert found.summary().index.name == "share"


def test_the_gain_at_a_share_agrees_with_the_targeting_curve():
    report = evaluate(GOOD, groups=GROUPS, sample_weight=WEIGHTS)
    gains = report.at_share([0.25, 1]).derive(lambda e: e[0.25] / 0.25 - e[1])
    expected = report.targeting_curve().loc[0.25, ["estimate", "stderr"]]
    assert_allclose(gains.summary().iloc[0, :2], expected, rtol=0.02)


def test_a_difference_of_rankings_has_the_error_of_paired_rows():
    both = exact({"good": GOOD, "poor": POOR}, cost=1).estimates()
    gap = both.derive(lambda e: e["good", "policy_gain"] - e["poor", "policy_gain"])
    terms = (1.0 * (GOOD > 1) - (POOR > 1)) * (SCORES - 1)
    assert_allclose(
        gap.summary().iloc[0, :2], [terms.mean(), terms.std(ddof=1) / N**0.5]
    )


@pytest.mark.parametrize(
    "options", [{}, {"groups": GROUPS // 4}], ids=["rows", "groups"]
)
def test_a_learner_has_the_same_numbers_in_a_dict_beside_a_constant_one(options):
    flat = SLearner(LinearRegression(), n_folds=2)
    report = evaluate({"flat": flat, "T": linear(), "given": GOOD}, **options)
    alone, report = evaluate(linear(), **options), pickle.loads(pickle.dumps(report))
    assert report.summary().index.names == ["ranking", "statistic"]
    assert_allclose(report.summary().loc["T"], alone.summary())
    assert_allclose(report.estimates().summary().loc["T"], alone.summary())
    assert_allclose(
        report.at_share(0.3).summary().loc["T"], alone.at_share(0.3).summary()
    )
    gap = report.estimates().derive(lambda e: e["T", "qini"] - e["flat", "qini"])
    assert_allclose(gap.stderr, alone.summary().loc["qini", "stderr"])
    assert "flat: There is no evidence" in str(report)
    assert "given: The effect is larger" in str(report)


def test_given_priorities_are_judged_only_on_the_rows_that_a_learner_ranks():
    everyone = {"T": linear(), "given": GOOD}
    gains = evaluate(everyone).at_share(1).estimate
    assert gains["given", 1] == pytest.approx(gains["T", 1])
    assert gains["given", 1] != pytest.approx(evaluate(GOOD).at_share(1).estimate[1])


def test_several_arms_may_each_have_a_cost_and_take_their_names_from_a_learner():
    arms = np.array(["none", "mail", "call"])[np.arange(N) % 3]
    options = {"treatment": arms, "treatment_model": dict.fromkeys(arms, 1 / 3)}
    rankings = {"given": GOOD, "T": linear(control="none")}
    free, dear = (evaluate(rankings, cost=c, **options) for c in (0, [[1, 5]] * N))
    lost = free.at_share(0.5).estimate - dear.at_share(0.5).estimate
    assert lost.index.names == ["ranking", "effect", "share"]
    assert_allclose(lost, [0.5, 2.5, 0.5, 2.5])
    pyplot.switch_backend("agg")
    assert "T, mail vs none" in [line.get_label() for line in dear.plot()[1].lines]
    pyplot.close("all")


@pytest.mark.parametrize(
    ("learner", "options", "message"),
    [
        ({}, {}, "learner must be"),
        ({"a": GOOD, "b": LinearRegression()}, {}, "learner must be"),
        ({"a": linear(), "b": linear(control=1)}, {}, "differ in .* control"),
        (FrozenEstimator(StandardScaler().fit(X)), {}, "StandardScaler in .* predict"),
        (GOOD, {"cost": COSTS[1:]}, "one for each of 600 rows"),
        (GOOD, {"cost": np.where(D, np.nan, 1)}, "cost must be"),
        (GOOD, {"cost": "b"}, "cost must be"),
    ],
)
def test_bad_rankings_and_costs_are_refused(learner, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(learner, **options)


@pytest.mark.parametrize("shares", [20, -0.1, np.nan, [], "half", [[0.5]]])
def test_a_share_must_be_from_zero_to_one(shares):
    with pytest.raises(ValueError, match="shares must be numbers from 0 to 1"):
        evaluate(GOOD).at_share(shares)


def test_costs_in_another_order_warn():
    with pytest.warns(CrossFitWarning, match="index of cost disagrees"):
        evaluate(GOOD, FRAME[["a", "b"]], cost=pd.Series(COSTS)[::-1])
