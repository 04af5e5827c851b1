import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn import config_context

from benchmarks.designs import kang_schafer
from sklearn_crossfit import AverageTreatmentEffect, DefaultClassifier, DefaultRegressor


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


def clustered(rng, sizes, n_columns=3):
    """Return groups, and features of which only the last varies within them."""
    groups = np.repeat(np.arange(len(sizes)), sizes)
    shared = rng.normal(size=(len(sizes), n_columns))[groups]
    return groups, np.column_stack([shared, rng.normal(size=len(groups))])


@pytest.mark.parametrize(
    ("sizes", "n_columns"),
    [([25] * 40, 3), ([5] * 200, 3), ([5, 15, 55] * 20, 3), ([15] * 60, 50)],
    ids=["few", "many", "unequal", "wide"],
)
def test_randomised_clusters_are_not_memorised(rng, sizes, n_columns):
    groups, X = clustered(rng, sizes, n_columns)
    arm = rng.permutation(np.arange(len(sizes)) % 2)[groups]
    _, new = clustered(rng, [1] * 500, n_columns)
    model = DefaultClassifier(random_state=0)
    assert rmse(model.fit(X, arm).predict_proba(new), 0.5) > 0.2
    assert rmse(model.fit(X, arm, groups=groups).predict_proba(new), 0.5) < 0.15


def test_few_clusters_teach_a_row_level_curve_as_well_as_free_rows_do(rng):
    new = np.column_stack([np.zeros((100, 3)), np.linspace(-2, 2, 100)])
    model, errors = DefaultRegressor(random_state=0), []
    for _ in range(5):
        groups, X = clustered(rng, [100] * 10)
        y = np.sin(2 * X[:, -1]) + rng.normal(size=1000)
        shock = rng.normal(size=10)[groups]
        tied = model.fit(X, y + shock, groups=groups.astype(str)).predict(new)
        free = model.fit(X, y + rng.permutation(shock)).predict(new)
        errors.append(np.std([tied, free] - np.sin(2 * new[:, -1]), axis=1))
    tied, free = np.mean(errors, axis=0)
    assert tied < 1.25 * free < 0.25


def test_a_cluster_level_confounder_is_learned_without_the_shocks(rng):
    groups, X = clustered(rng, [15] * 60)
    y = X[:, 0] + 0.7 * rng.normal(size=60)[groups] + rng.normal(size=900)
    _, new = clustered(rng, [1] * 500)
    model = DefaultRegressor(random_state=0)
    assert rmse(model.fit(X, y).predict(new), new[:, 0]) > 0.5
    assert rmse(model.fit(X, y, groups=groups).predict(new), new[:, 0]) < 0.35


@pytest.mark.parametrize("routing", [False, True])
def test_a_cluster_trial_matches_the_known_probability(rng, routing):
    groups, X = clustered(rng, [10] * 40)
    arm = rng.permutation(np.arange(40) % 2)[groups]
    y = arm + X[:, 0] + 0.5 * rng.normal(size=40)[groups] + rng.normal(size=400)
    with config_context(enable_metadata_routing=routing):
        default, known = (
            AverageTreatmentEffect(None, p, random_state=0).fit(
                X, y, treatment=arm, groups=groups
            )
            for p in (None, 0.5)
        )
    assert default.estimate_ == pytest.approx(known.estimate_, abs=known.stderr_)
    assert default.stderr_ < 1.5 * known.stderr_


@pytest.mark.parametrize("groups", [np.arange(600), np.zeros(600)])
def test_groups_that_say_nothing_change_nothing(rng, groups):
    X = rng.normal(size=(600, 3))
    y = 4.0 * (X > 0).all(axis=1) + rng.normal(size=600)
    model = DefaultRegressor(random_state=0)
    assert_allclose(
        model.fit(X, y, groups=groups).predict(X), model.fit(X, y).predict(X)
    )


def test_bad_groups_are_refused():
    X, y = np.eye(3), np.arange(3.0)
    with pytest.raises(ValueError, match=r"groups has shape \(2,\), expected \(3,\)"):
        DefaultRegressor().fit(X, y, groups=[0, 1])
    with pytest.raises(ValueError, match="groups has missing values"):
        DefaultRegressor().fit(X, y, groups=["a", None, "b"])


@pytest.mark.parametrize("n_columns", [20, 40, 41])
def test_noise_is_hardly_fitted(rng, n_columns):
    excess = []
    for _ in range(5):
        X = rng.normal(size=(800, n_columns))
        model = DefaultRegressor(random_state=0).fit(X[:400], rng.normal(size=400))
        excess.append(np.mean(model.predict(X[400:]) ** 2))
    assert np.mean(excess) < 0.05


def test_one_strong_column_does_not_make_propensities_extreme(rng):
    errors = []
    for _ in range(5):
        X = rng.normal(size=(800, 20))
        arm = rng.binomial(1, expit(1.8 * X[:400, 0]))
        proba = (
            DefaultClassifier(random_state=0).fit(X[:400], arm).predict_proba(X[400:])
        )
        errors.append(rmse(np.log(proba[:, 1] / proba[:, 0]), 1.8 * X[400:, 0]))
    assert np.mean(errors) < 0.5


@pytest.mark.parametrize("cautious", [False, True])
@pytest.mark.parametrize(("low", "high"), [(0, 1), (-0.1, 0.2)])
def test_a_two_valued_target_is_predicted_within_its_range(rng, cautious, low, high):
    X = rng.normal(size=(1000, 3))
    risk = expit(2 * X[:, 0] - 1)
    y = np.where(rng.random(1000) < risk, high, low)
    model = DefaultRegressor(cautious=cautious, random_state=0).fit(X, y)
    far = model.predict(100 * X)
    assert low <= far.min() < far.max() <= high
    assert rmse((model.predict(X) - low) / (high - low), risk) < 0.06


@pytest.mark.parametrize("n_events", [0, 1, 2])
@pytest.mark.parametrize("groups", [None, np.arange(200) % 2])
def test_hardly_any_events_give_a_low_risk(rng, n_events, groups):
    X, y = rng.normal(size=(400, 10)), 1.0 * (np.arange(200) < n_events)
    risk = DefaultRegressor().fit(X[:200], y, groups=groups).predict(X[200:])
    assert y.mean() / 3 <= risk.mean() <= 3 * y.mean()


def test_a_few_huge_pseudo_outcomes_do_not_become_effects(rng):
    for _ in range(15):
        X = rng.normal(size=(450, 5))
        X[:, 1] = np.exp(X[:, 1])
        propensity = expit(3 * X[:, 0] - 1 + 0.5 * X[:, 1])
        arm = rng.binomial(1, propensity)
        clipped = propensity.clip(0.01, 0.99)
        inverse = arm / clipped - (1 - arm) / (1 - clipped)
        y = 2 + inverse * 4 * rng.standard_t(5, size=450)
        y[X[:, 1].argmax()] = 400
        effects = DefaultRegressor(cautious=True).fit(X, y).predict(X)
        # The mean is kept: trimming it would bias a doubly robust estimate.
        assert effects.mean() == pytest.approx(y.mean(), abs=0.01)
        assert np.abs(effects - 2).max() < 15


@pytest.mark.parametrize("shape", [np.log, lambda x: x], ids=["logarithm", "line"])
def test_a_skewed_feature_is_followed_into_its_tail(rng, shape):
    far = np.exp([[2.0], [2.5]])
    for _ in range(5):
        X = rng.lognormal(size=(400, 1))
        model = DefaultRegressor().fit(X, shape(X[:, 0]) + rng.normal(0, 0.3, 400))
        assert_allclose(model.predict(far), shape(far[:, 0]), rtol=0.15)


def test_an_extreme_feature_does_not_make_a_propensity_extreme(rng):
    errors = []
    for _ in range(10):
        z = rng.normal(size=(400, 1))
        model = DefaultClassifier().fit(np.exp(z), z[:, 0] > rng.logistic(size=400))
        proba = model.predict_proba(np.exp([[3.5]]))[0]
        errors.append(np.log(proba[1] / proba[0]) - 3.5)
    assert rmse(np.array(errors), 0) < 1


def test_a_sharp_interaction_with_little_noise_gets_a_fine_surface(rng):
    X, y, _, _ = kang_schafer(2_400, rng)
    model = DefaultRegressor(random_state=0).fit(X[:400], y[:400])
    # The confounder that is seen only in a product has a standard deviation of 13.7.
    assert rmse(model.predict(X[400:]), y[400:]) < 13.7 / 2
