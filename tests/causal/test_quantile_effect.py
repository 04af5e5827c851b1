import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import ShuffleSplit

from sklearn_crossfit import (
    CrossFitWarning,
    QuantileTreatmentEffect,
    crossfit_multi,
    crossfit_study,
)
from tests.causal.learners import unpenalised_logistic

LEVELS = [0.25, 0.5, 0.8]


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, 2))
    d = 1 * (rng.random(n) < expit(0.7 * X[:, 0]))
    return X, d + (1 + d / 2) * (X[:, 0] + rng.normal(size=n)), d


N = 600
X, Y, D = sample(N)
FOLDS = np.arange(N) % 3
WEIGHTS = np.random.default_rng(1).uniform(0.2, 3, N)


def estimator(**options):
    models = LogisticRegression(), LogisticRegression()
    model = QuantileTreatmentEffect(*models, quantiles=LEVELS, random_state=0)
    return model.set_params(**options)


def by_hand(w, arm, level):
    """Localised cross-fitting for one arm and quantile, in plain loops."""

    def chance(train, response, test):
        model = unpenalised_logistic().fit(X[train], response[train], w[train])
        return model.predict_proba(X[test])[:, 1]

    own, (p, g) = arm == D, np.empty((2, N))
    for fold in range(3):
        test, inner = fold == FOLDS, np.ones(N)
        for other in {0, 1, 2} - {fold}:
            inner[other == FOLDS] = chance(
                ~test & (other != FOLDS), own, other == FOLDS
            )
        pilot = w * own * ~test / inner
        rank = ((Y[:, None] > Y) + (Y[:, None] == Y) / 2) @ pilot / pilot.sum()
        g[test] = chance(~test & own, rank < level, test)
        p[test] = chance(~test, own, test)
    inverse = own / p / np.average(own / p, weights=w)
    return min(q for q in Y[own] if w @ (g + inverse * ((q >= Y) - g) - level) >= 0)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_the_quantiles_are_those_of_nested_loops(weights):
    learner, w = unpenalised_logistic(), np.ones(N) if weights is None else weights
    model = estimator(outcome_model=learner, treatment_model=learner, cv=FOLDS)
    model.fit(X, Y, treatment=D, sample_weight=weights)
    expected = np.array([[by_hand(w, arm, q) for arm in (0, 1)] for q in LEVELS])
    assert_allclose(model.arm_quantiles_, expected)
    assert_allclose(model.estimate_, expected[:, 1] - expected[:, 0])


def test_the_standard_error_is_the_efficient_one():
    X, y, d = sample(40_000)
    model = estimator(n_folds=3).fit(X, y, treatment=d)
    z, p = norm.ppf(LEVELS), expit(0.7 * X[:, :1])
    g, slope = norm.cdf(2**0.5 * z - X[:, :1]), 2**0.5 / norm.pdf(z)
    within = np.mean(g * (1 - g) * (1.5**2 / p + 1 / (1 - p)), axis=0)
    stderr = slope * np.sqrt((within + 0.5**2 * g.var(axis=0)) / len(y))
    assert_allclose(model.stderr_, stderr, rtol=0.15)
    assert (abs(model.estimate_ - 1 - z / 2**0.5) < 3 * stderr).all()


def test_copies_of_a_row_in_one_group_add_nothing():
    once = estimator(treatment_model=0.5, outcome_model=unpenalised_logistic())
    expected = once.set_params(cv=FOLDS).fit(X, Y, treatment=D).summary()
    rows = np.arange(N).repeat(3)
    once.set_params(cv=FOLDS[rows]).fit(
        X[rows], Y[rows], treatment=D[rows], groups=rows
    )
    assert_allclose(once.summary(), expected, rtol=1e-5)


def test_few_clusters_give_degrees_of_freedom_and_repetitions_are_pooled():
    model = estimator(n_repeats=3).fit(X, Y, treatment=D, groups=np.arange(N) % 30)
    assert model.result_.df.between(10, 29).all()
    assert_allclose(model.estimate_, model.repeat_estimates_.median())


def test_another_control_and_other_units_change_only_sign_and_scale():
    expected = estimator().fit(X, Y, treatment=D)
    model = estimator(control="b").fit(
        X, 1e6 * Y + 5, treatment=np.array(["a", "b"])[D]
    )
    assert_allclose(model.estimate_, -1e6 * expected.estimate_)
    assert_allclose(model.stderr_, 1e6 * expected.stderr_, rtol=1e-5)


def test_a_quantile_deep_in_a_mass_at_zero_is_exact_and_warned_of():
    model = estimator(quantiles=[0.05, 0.85])
    with pytest.warns(CrossFitWarning) as caught:
        model.fit(X, np.maximum(Y - 1, 0), treatment=D)
    assert any("quantile at 0.05. " in str(w.message) for w in caught)
    table = model.summary(joint=True)
    assert table.loc[0.05, ["estimate", "ci_low", "ci_high"]].tolist() == [0, 0, 0]
    assert table.loc[0.85, "ci_low"] > 0


def test_an_interval_reaches_across_a_gap_that_the_quantile_might_cross():
    y = D * (np.arange(N) % 100 < 51)  # the median of the treated is 1, or nearly 0
    with pytest.warns(CrossFitWarning, match="Tied outcomes"):
        low, high = estimator(quantiles=0.5).fit(X, y, treatment=D).confint()
    assert low < 1e-9
    assert high > 1 - 1e-9


def test_a_quantile_with_hardly_a_row_beyond_it_warns():
    with pytest.warns(CrossFitWarning, match=r"too few effective rows beyond 0.999,"):
        estimator(quantiles=[0.5, 0.999]).fit(X, Y, treatment=D)


def test_the_band_is_drawn_along_the_quantiles():
    model = estimator(quantiles=np.linspace(0.1, 0.9, 9)).fit(X, Y, treatment=D)
    assert model.estimate_.index.tolist() == [k / 10 for k in range(1, 10)]
    assert (model.confint(joint=True)["ci_low"] < model.confint()["ci_low"]).all()
    ax = model.result_.plot(joint=True)
    assert ax.get_xlabel() == "quantile"
    assert_allclose(ax.lines[0].get_xydata(), model.estimate_.reset_index())


def test_untested_rows_play_no_part():
    model = estimator(cv=ShuffleSplit(1, test_size=0.5, random_state=0))
    model.fit(X, Y, treatment=D)
    gaps = model.arm_quantiles_.to_numpy().reshape(-1, 1) - Y[model.folds_[0] >= 0]
    assert (abs(gaps).min(axis=1) < 1e-12).all()


def test_it_joins_other_methods_and_studies():
    methods = {"three": estimator(), "median": estimator(quantiles=0.5)}
    result = crossfit_multi(methods, X, Y, treatment=D).estimates().estimate
    assert result["three", 0.5] == pytest.approx(result["median", 0.5])

    def design(rng):
        X, y, d = sample(N, rng)
        truth = pd.Series(1 + norm.ppf(LEVELS) / 2**0.5, LEVELS)
        return {"X": X, "y": y, "treatment": d, "truth": truth}

    methods = {"three": estimator(random_state=None)}
    table = crossfit_study(methods, design, n_datasets=3, random_state=0).summary()
    assert (table["bias"].abs() < 0.4).tolist() == [True] * 3


class Unfittable(LogisticRegression):
    def fit(self, X, y):
        raise AssertionError


@pytest.mark.parametrize(
    ("options", "given", "message"),
    [
        *(
            ({"quantiles": bad}, {}, "quantiles must be")
            for bad in (0, 1, 50, np.nan, [], [0.5, 0.5], "median", None, [[0.2, 0.5]])
        ),
        ({"outcome_model": Ridge()}, {}, "outcome_model must be a classifier"),
        ({"outcome_model": FrozenEstimator(Unfittable())}, {}, "cannot be frozen"),
        ({}, {"treatment": FOLDS}, "compares two arms"),
        ({}, {"y": Y.astype(str)}, "y must be numeric"),
        ({}, {"y": X}, "one outcome per row"),
        ({"n_folds": 2}, {}, "3"),
    ],
)
def test_bad_input_is_refused_before_any_fit(options, given, message):
    model = estimator(treatment_model=Unfittable(), **options)
    with pytest.raises(ValueError, match=message):
        model.fit(X, **{"y": Y, "treatment": D} | given)


def test_subgroups_are_refused():
    model = estimator().fit(X, Y, treatment=D)
    for question in (model.effects_by, model.project, model.auxiliary_estimates):
        with pytest.raises(ValueError, match="each subgroup's rows"):
            question(FOLDS)
