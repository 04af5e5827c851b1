import pickle
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit, softmax
from sklearn.base import clone, is_classifier, is_regressor
from sklearn.exceptions import NotFittedError
from sklearn.utils import get_tags
from sklearn.utils.estimator_checks import check_estimator

from benchmarks.designs import DESIGNS
from sklearn_crossfit import DefaultClassifier, DefaultRegressor

EffectModel = partial(DefaultRegressor, cautious=True)


@pytest.fixture(params=[DefaultRegressor, DefaultClassifier, EffectModel])
def model(request):
    return request.param()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fit(model, X, y, **params):
    target = y > np.median(y) if is_classifier(model) else y
    return clone(model).set_params(random_state=0).fit(X, target, **params)


def predict(model, X):
    return model.predict_proba(X)[:, -1] if is_classifier(model) else model.predict(X)


def fit_predict(model, X, y, **params):
    return predict(fit(model, X, y, **params), X)


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2))


@pytest.mark.parametrize("factory", [DefaultRegressor, DefaultClassifier])
def test_scikit_learn_checks(factory):
    expected = {
        f"check_sample_weight_equivalence_on_{kind}_data": "Weights are not counts."
        for kind in ("dense", "sparse")
    }
    results = check_estimator(factory(), expected_failed_checks=expected, on_skip=None)
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(expected)


@pytest.mark.parametrize("version", [1, 2])
def test_models_pickled_in_earlier_formats_predict_what_they_did(version):
    # Too small for trees, so that they hold no class of scikit-learn's.
    stored = Path(__file__).with_name(f"default_models_format_{version}.pickle")
    for model, X, expected in pickle.loads(stored.read_bytes()):
        assert getattr(model, "_format", 1) == version
        method = model.predict_proba if is_classifier(model) else model.predict
        assert_allclose(method(X), expected, rtol=1e-10)


def test_a_model_from_a_newer_release_is_refused(model):
    fitted = fit(model, np.eye(4), np.arange(4.0))
    fitted._format += 1
    with pytest.raises(ValueError, match="Upgrade"):
        pickle.loads(pickle.dumps(fitted))


def test_estimator_conventions(model):
    assert model.get_params()["random_state"] is None
    assert is_classifier(model) == hasattr(model, "predict_proba")
    assert is_classifier(model) != is_regressor(model)
    tags = get_tags(model).input_tags
    assert (tags.allow_nan, tags.sparse, tags.string) == (True, True, True)
    with pytest.raises(NotFittedError):
        model.predict([[1.0]])


@pytest.mark.parametrize("n_columns", [3, 60])
def test_numeric_containers_agree(model, rng, n_columns):
    X = rng.integers(4, size=(120, n_columns)).astype(float)
    y = X[:, 0] + X[:, 1] ** 2 + rng.normal(size=120)
    X[::7, 0] = np.nan
    frame = pd.DataFrame(X)
    expected = fit_predict(model, X, y)
    for same in (
        X.tolist(),
        frame.astype("Int64").rename(columns={0: "a"}),
        frame.astype("Float64").astype(object),
        sparse.coo_matrix(X),
    ):
        assert_allclose(fit_predict(model, same, y), expected, atol=1e-4)


def test_mixed_containers_agree(model, rng):
    pl = pytest.importorskip("polars")
    pytest.importorskip("pyarrow")
    data = {
        "city": [["Oslo", "Rome", "Lima", None][k] for k in rng.integers(4, size=80)],
        "flag": [[True, False, None][k] for k in rng.integers(3, size=80)],
        "size": rng.normal(size=80).tolist(),
        "empty": [None] * 80,
        "constant": [0.1] * 80,
    }
    frame = pd.DataFrame(data)
    y = np.array([city == "Rome" for city in data["city"]]) * 5.0 + data["size"]
    expected = fit_predict(model, frame, y)
    assert np.corrcoef(expected, y)[0, 1] > 0.6
    levels = pd.CategoricalDtype(["unused", "Rome", "Oslo", "Lima"])
    for same in (
        frame.astype({"city": levels, "flag": "boolean"}),
        frame.convert_dtypes(dtype_backend="pyarrow"),
        frame.to_numpy().tolist(),
        pl.DataFrame(data),
        pl.DataFrame(data).cast({"city": pl.Categorical}),
    ):
        assert_allclose(fit_predict(model, same, y), expected, atol=1e-6)


def test_unseen_levels_and_new_gaps_get_a_middling_prediction(model, rng):
    X = pd.DataFrame({"city": ["a", "b"] * 30, "size": rng.normal(size=60)})
    fitted = fit(model, X, np.tile([0.0, 1.0], 30))
    new = pd.DataFrame({"city": ["a", "new", "b"], "size": [0, None, 0]})
    low, unseen, high = predict(fitted, new)
    assert low < unseen < high


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: pd.to_datetime(x, unit="D", utc=True),
        lambda x: pd.to_timedelta(x, unit="D"),
        lambda x: x.astype(str),
    ],
    ids=["dates", "durations", "strings"],
)
def test_numbers_in_disguise_are_used(rng, convert):
    x = rng.uniform(0, 100, size=50)
    X = pd.DataFrame({"x": convert(x)})
    assert rmse(fit_predict(DefaultRegressor(), X, x), x) < 0.1


def test_texts(model, rng):
    y = np.tile([0.0, 1.0], 60)
    texts = [
        " ".join([["awful", "great"][int(k)], *rng.integers(10, 90, 5).astype(str)])
        for k in y
    ]
    low, high = predict(fit(model, texts, y), ["awful 11 12 new", "great 11 12 new"])
    assert high - low > 0.7


def test_identifiers_alone_predict_the_mean(model):
    identifiers = [f"id{k}" for k in range(120)]
    assert_allclose(fit_predict(model, identifiers, np.tile([0.0, 1.0], 60)), 0.5)


def test_wide_sparse_input_stays_sparse(rng):
    n, p = 1_000, 20_000
    cells = np.repeat(np.arange(n), 5), rng.integers(p, size=5 * n)
    X = sparse.csr_array((np.ones(5 * n), cells), shape=(n, p))
    tracemalloc.start()
    fit_predict(DefaultRegressor(), X, rng.normal(size=n))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < n * p * 8 / 10


@pytest.mark.parametrize("shape", [(1, 60), (2, 1), (3, 5), (2, 60), (7, 60)])
def test_tiny_samples(model, rng, shape):
    fitted = fit(model, rng.normal(size=shape), np.linspace(0, 1, shape[0]))
    assert np.all(np.abs(predict(fitted, rng.normal(size=shape))) < 3)


def test_constant_target(model, rng):
    X = rng.normal(size=(120, 2))
    assert_allclose(fit_predict(model, X, np.ones(120)), 1)


def test_only_weight_ratios_matter(model, rng):
    X, y, _, _ = DESIGNS["thresholds"](300, rng)
    weight = rng.exponential(size=300)
    expected = fit_predict(model, X, y, sample_weight=weight)
    assert rmse(fit_predict(model, X, y), expected) > 0.01
    for factor in (1e-9, 1e9):
        scaled = fit_predict(model, X, y, sample_weight=factor * weight)
        assert_allclose(scaled, expected, atol=1e-8)


def test_zero_weight_drops_the_row(rng):
    X, y, _, _ = DESIGNS["smooth"](90, rng)
    used = np.arange(90) % 3 > 0
    weighted = fit(DefaultRegressor(), X, y, sample_weight=used)
    dropped = fit(DefaultRegressor(), X[used], y[used])
    assert_allclose(weighted.predict(X), dropped.predict(X))


def test_bad_input_is_refused(model):
    X, y = np.arange(8.0).reshape(4, 2), np.arange(4.0)
    with pytest.raises(ValueError, match="infinity"):
        fit(model, X + np.inf, y)
    with pytest.raises(ValueError, match="4 rows but y has 3"):
        fit(model, X, y[:3])
    with pytest.raises(ValueError, match="non-negative"):
        fit(model, X, y, sample_weight=-y)
    fitted = fit(model, X, y)
    with pytest.raises(ValueError, match="expecting 2 features"):
        fitted.predict(X[:, :1])
    with pytest.raises(ValueError, match="held numbers during fit"):
        fitted.predict([["a", 1]])


def test_trees_find_a_three_way_interaction_and_survive_pickling(rng):
    X = rng.normal(size=(2_000, 3))
    truth = 4.0 * (X > 0).all(axis=1)
    fitted = fit(DefaultRegressor(), X[:1_000], truth[:1_000] + rng.normal(size=1_000))
    assert rmse(fitted.predict(X[1_000:]), truth[1_000:]) < 0.6
    stored = pickle.dumps(fitted)
    assert len(stored) < 200_000
    assert_array_equal(pickle.loads(stored).predict(X), fitted.predict(X))


@pytest.mark.parametrize(
    ("truth", "n_columns"),
    [
        (lambda X: 3 * np.sin(2 * np.pi * X[:, 1] * X[:, 2]), 4),
        (lambda X: 3 * X[:, 0] * (X[:, 1] > 0.5), 4),
        (lambda X: 20 * (X[:, 1] - 0.5) * (X[:, 2] - 0.5), 100),
    ],
    ids=["surface", "step in one group", "product among many columns"],
)
def test_shapes_beyond_an_additive_model(rng, truth, n_columns):
    X = rng.uniform(size=(1_000, n_columns))
    X[:, 0] = X[:, 0].round()
    fitted = fit(DefaultRegressor(), X[:500], truth(X[:500]) + rng.normal(0, 0.3, 500))
    assert rmse(fitted.predict(X[500:]), truth(X[500:])) < 0.25 * truth(X).std()


def test_a_rare_column_counts_in_a_large_sample(rng):
    X = np.column_stack([np.arange(45_000) == 44_000, rng.normal(size=45_000)])
    y = 50 * X[:, 0] + X[:, 1] + rng.normal(size=45_000)
    fitted = fit(DefaultRegressor(), X, y)
    assert_allclose(fitted.predict([[1, 0], [0, 1]]), [50, 1], rtol=0.1)


def test_probabilities_match_the_truth(rng):
    X = rng.normal(size=(3_000, 4))
    truth = expit(X[:, 0] + np.abs(X[:, 1]) - 1)
    fitted = DefaultClassifier(random_state=0)
    fitted.fit(X, rng.binomial(1, truth))
    assert rmse(predict(fitted, X), truth) < 0.05


def test_a_randomised_treatment_gets_flat_propensities(rng):
    fitted = fit(DefaultClassifier(), rng.normal(size=(500, 10)), rng.normal(size=500))
    assert rmse(predict(fitted, rng.normal(size=(500, 10))), 0.5) < 0.08


def test_several_classes(rng):
    X = rng.normal(size=(1_000, 3))
    truth = softmax(X, axis=1)
    y = np.array(list("abc"))[(X + rng.gumbel(size=X.shape)).argmax(axis=1)]
    fitted = DefaultClassifier(random_state=0).fit(X, y)
    assert fitted.classes_.tolist() == list("abc")
    assert_allclose(fitted.predict_proba(X).sum(axis=1), 1)
    assert rmse(fitted.predict_proba(X), truth) < 0.07


@pytest.mark.parametrize("n_columns", [5, 80])
def test_a_weak_appended_treatment_is_not_shrunk(rng, n_columns):
    X = rng.normal(size=(400, n_columns))
    treatment = np.tile([0, 1], 200)
    # Noise with no difference between the arms leaves shrinkage as the only error.
    noise = rng.normal(size=400)
    noise -= np.array([noise[::2].mean(), noise[1::2].mean()])[treatment]
    y = X[:, 0] + 0.1 * treatment + noise
    fitted = fit(DefaultRegressor(), np.column_stack([X, treatment]), y)
    on, off = (fitted.predict(np.column_stack([X, np.full(400, k)])) for k in (1, 0))
    assert np.mean(on - off) == pytest.approx(0.1, abs=0.03)


@pytest.mark.parametrize("slope", [0, 1])
def test_effect_model_sees_through_heavy_noise(rng, slope):
    X = rng.normal(size=(2_000, 10))
    effect = 1 + slope * X[:, 0]
    y = effect + 3 * rng.standard_t(4, size=2_000)
    assert rmse(fit_predict(EffectModel(), X, y), effect) < 0.4


@pytest.mark.parametrize("design", DESIGNS.values())
def test_adjustment_removes_confounding_that_a_line_leaves(rng, design):
    X, y, treatment, effect = design(6_000, rng)
    columns = np.column_stack([treatment, X, np.ones(len(y))])
    linear = np.linalg.lstsq(columns, y, rcond=None)[0][0]
    outcome = fit(DefaultRegressor(), X[::2], y[::2])
    propensity = DefaultClassifier(random_state=0)
    propensity.fit(X[::2], treatment[::2])
    u = y[1::2] - outcome.predict(X[1::2])
    v = treatment[1::2] - predict(propensity, X[1::2])
    assert linear - effect > 0.3
    assert u @ v / (v @ v) == pytest.approx(effect, abs=0.15)
