"""X as people have it gives what its clean equivalent gives, in every estimator."""

import pickle
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from sklearn_crossfit import CrossFitEstimator, FunctionNuisance, Nuisance
from sklearn_crossfit._data.containers import ordered_categories
from tests.estimators.catalogue import (
    KINDS,
    N_ROWS,
    QuickClassifier,
    QuickRegressor,
    apply,
    build,
    clean_results,
    fit,
    results,
    sample,
)

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
# "rare" is in one row, so it is absent from a training window and two folds.
CITY = np.array(["rare", *np.random.default_rng(1).choice(["p", "q"], N_ROWS - 1)])

every_kind = pytest.mark.parametrize("kind", KINDS)


def read_only(values):
    values = values.copy()
    values.flags.writeable = False
    return values


def behind(step):
    return make_pipeline(step, QuickRegressor()), make_pipeline(step, QuickClassifier())


class Applying(TransformerMixin, BaseEstimator):
    def __init__(self, function):
        self.function = function

    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return self.function(X)

    def __sklearn_is_fitted__(self):
        return True


TABLES = {
    "pandas": FRAME,
    "integer names": FRAME.set_axis([7, 5, 9], axis=1),
    "shuffled index": FRAME.set_axis(np.random.default_rng(0).permutation(N_ROWS)),
    "duplicated index": FRAME.set_axis(np.arange(N_ROWS) % 4),
    "text index": FRAME.set_axis([f"row {i}" for i in range(N_ROWS)]),
    "nullable": FRAME.convert_dtypes(),
    "arrow dtypes": FRAME.convert_dtypes(dtype_backend="pyarrow"),
    "polars": pl.from_pandas(FRAME),
    "read-only": read_only(X),
    "column-major": np.asfortranarray(X),
    "list of rows": X.tolist(),
}


@every_kind
@pytest.mark.parametrize("table", TABLES)
def test_the_container_makes_no_difference(kind, table):
    found = results(build(kind), TABLES[table], y, treatment=d)
    assert_allclose(found, clean_results(kind), atol=1e-10)


WITH_TREATMENT = {
    "pandas": (FRAME.assign(d=d)[["a", "d", "b", "c"]], "d"),
    "integer names": (FRAME.assign(d=d).set_axis([7, 5, 9, 11], axis=1), 11),
    "polars": (pl.from_pandas(FRAME.assign(d=d)), "d"),
    "array": (np.column_stack([d, X]), 0),
}


@every_kind
@pytest.mark.parametrize("table", WITH_TREATMENT)
def test_a_treatment_column_is_a_variable_and_no_feature(kind, table):
    table, column = WITH_TREATMENT[table]
    found = results(build(kind, column=column), table, y)
    assert_allclose(found, clean_results(kind), atol=1e-10)


@pytest.mark.parametrize("kind", ["estimate", "S", "DR"])
def test_an_arrow_table_is_a_frame(kind):
    learners = behind(Applying(pa.Table.to_pandas))
    table = pa.Table.from_pandas(FRAME.assign(d=d))
    found = results(build(kind, *learners, column="d"), table, y)
    assert_allclose(found, clean_results(kind), atol=1e-10)


def densified_by_the_learner(X):
    assert sparse.issparse(X)
    return X.toarray()


@every_kind
@pytest.mark.parametrize("container", [sparse.csr_matrix, sparse.coo_array])
def test_sparse_features_reach_the_learners_sparse(kind, container):
    learners = behind(Applying(densified_by_the_learner))
    table = container(np.column_stack([X, d]))
    found = results(build(kind, *learners, column=3), table, y)
    assert_allclose(found, clean_results(kind), atol=1e-10)


def test_sparse_features_stay_sparse_beside_inputs_and_vary():
    def fitted(table, regressor):
        graph = {
            "m": Nuisance(regressor, response="treatment", features=[0, 2]),
            "g": Nuisance(regressor, inputs=["m", "instrument"], vary="treatment"),
        }
        model = CrossFitEstimator(lambda g: g, graph, mode="predict", random_state=0)
        model.fit(table, y, treatment=d, instrument=z)
        return model.predict(table, instrument=z)

    checking = behind(Applying(densified_by_the_learner))[0]
    assert_allclose(fitted(sparse.csc_array(X), checking), fitted(X, QuickRegressor()))


@every_kind
def test_a_column_transformer_selects_text_and_categories_by_name(kind):
    size = np.where(X[:, 0] > 0, "big", "small")
    frame = FRAME.assign(city=CITY, size=pd.Categorical(size), d=d)
    encoder = make_column_transformer(
        (OneHotEncoder(handle_unknown="ignore", sparse_output=False), ["city", "size"]),
        remainder="passthrough",
    )
    dummies = pd.get_dummies(frame.drop(columns="d")).to_numpy(dtype=float)
    options = {"n_folds": 2}
    if kind in ("X", "R", "DR", "QTE"):
        options["nested"] = False
    found = fit(build(kind, *behind(encoder), column="d", **options), frame, y)
    expected = fit(build(kind, **options), dummies, y, treatment=d)
    for name, values in expected.oof_predictions_.items():
        assert_allclose(found.oof_predictions_[name], values, atol=1e-10)
    if hasattr(found, "predict"):
        assert_allclose(found.predict(frame), expected.predict(dummies), atol=1e-10)


def boosters(library, **options):
    if library == "lightgbm":
        options = {"n_estimators": 2, "verbose": -1, "n_jobs": 1, **options}
        return LGBMRegressor(**options), LGBMClassifier(**options)
    options = {"max_iter": 2, "max_depth": 2, **options}
    return (
        HistGradientBoostingRegressor(**options),
        HistGradientBoostingClassifier(**options),
    )


@every_kind
@pytest.mark.parametrize("library", ["lightgbm", "sklearn"])
def test_native_categories_and_nan_go_by_value_in_fit_and_after(kind, library):
    frame = FRAME.assign(city=pd.Categorical(CITY), a=FRAME["a"].mask(X[:, 1] > 1))
    outcome = y + 20 * (CITY == "q") * (1 + d)
    leaf = "min_child_samples" if library == "lightgbm" else "min_samples_leaf"
    options = (
        {"min_data_per_group": 2, "cat_smooth": 1} if library == "lightgbm" else {}
    )
    learners = boosters(library, **{leaf: 4}, **options)
    model = fit(build(kind, *learners), frame, outcome, treatment=d)
    if kind == "QTE":  # whose score rates only the propensity
        use = partial(model.predict_nuisance, "outcome")
    elif hasattr(model, "estimate_"):
        use = lambda table: apply(model, table, outcome, treatment=d)  # noqa: E731
    else:
        use = getattr(model, "predict", None) or model.transform
    relisted = frame["city"].cat.set_categories(["rare", "unused", "q", "p"])
    swapped = frame["city"].cat.rename_categories({"p": "q", "q": "p"})
    expected = use(frame)
    assert np.isfinite(expected).all()
    assert_array_equal(use(frame.assign(city=relisted)), expected)
    assert not np.allclose(use(frame.assign(city=swapped)), expected)


@every_kind
def test_nan_in_features_is_the_learners_business(kind):
    holes = X > 1.5
    learners = behind(Applying(np.nan_to_num))
    found = results(build(kind, *learners), np.where(holes, np.nan, X), y, treatment=d)
    expected = results(build(kind), np.where(holes, 0, X), y, treatment=d)
    assert_allclose(found, expected, atol=1e-10)


@cache
def texts():
    words = np.array(["low", "mid", "high"])[np.digitize(X, [-0.5, 0.5])]
    return [" ".join(f"{w}{j}" for j, w in enumerate(row)) for row in words]


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "S"])
def test_a_list_of_texts_reaches_a_vectorizer(kind):
    vectorizer = TfidfVectorizer(use_idf=False, norm=None)
    counts = vectorizer.fit_transform(texts()).toarray()
    learners = behind(make_pipeline(vectorizer, Applying(densified_by_the_learner)))
    found = results(build(kind, *learners), texts(), y, treatment=d)
    assert_allclose(found, results(build(kind), counts, y, treatment=d), atol=1e-10)


def test_a_column_cannot_be_appended_to_texts_and_the_error_names_the_cure():
    with pytest.raises(ValueError, match="appends 'treatment'.*ColumnTransformer"):
        build("S").fit(texts(), y, treatment=d)


@pytest.mark.parametrize("container", [list, tuple, np.array, pd.Series, pl.Series])
def test_a_nuisance_without_features_works_beside_texts(container):
    graph = {"mean": Nuisance(DummyRegressor(), features=[])}
    model = CrossFitEstimator(nuisances=graph, mode="predict")
    found = model.fit(container(texts()), y).predict(container(texts()[:4]))
    assert_allclose(found, np.full(4, y.mean()))


@pytest.mark.parametrize("table", ["pandas", "polars", "list of rows", "read-only"])
def test_a_nuisance_without_features_works_beside_a_table(table):
    graph = {"mean": Nuisance(DummyRegressor(), features=[])}
    model = CrossFitEstimator(nuisances=graph, mode="predict").fit(TABLES[table], y)
    assert_allclose(model.predict(TABLES[table]), np.full(N_ROWS, y.mean()))


MESSY = {
    "frame": FRAME.assign(city=CITY, a=FRAME["a"].mask(X[:, 1] > 1)),
    "polars": pl.from_pandas(FRAME.assign(city=CITY)),
    "sparse": sparse.csr_array(X),
    "texts": texts(),
}


@pytest.mark.parametrize("table", MESSY)
def test_a_learners_own_score_takes_whatever_its_models_take(table):
    constant = Applying(
        lambda X: np.zeros((X.shape[0] if table == "sparse" else len(X), 1))
    )
    model = fit(build("T", *behind(constant)), MESSY[table], y, treatment=d)
    assert -2 * y.var() < model.score(MESSY[table], y, treatment=d) < 0


@pytest.mark.parametrize("table", ["pandas", "nullable", "text index", "polars"])
def test_functions_get_the_container_with_its_names_and_dtypes(table):
    table, seen = TABLES[table], []

    def record(X):
        seen.append(X)
        return np.zeros(len(X))

    node = FunctionNuisance(record, lambda model, X: record(X))
    CrossFitEstimator(lambda X, g: record(X).sum(), {"g": node}).fit(table)
    assert len(seen) == 15
    for part in seen:
        assert type(part) is type(table)
        assert list(part.columns) == list(table.columns)
        assert list(part.dtypes) == list(table.dtypes)
        positions = [X[:, 0].tolist().index(value) for value in part["a"]]
        assert positions == sorted(positions)


class Scribbling(QuickRegressor):
    """Writes to its arguments, as a learner with copy=False does."""

    def fit(self, X, y, sample_weight=None):
        super().fit(X, y, sample_weight)
        for values in (X, y, sample_weight):
            if values is not None:
                values[:] = 0
        return self

    def predict(self, X):
        predicted = super().predict(X)
        X[:] = 0
        return predicted


@every_kind
@pytest.mark.parametrize("container", [np.array, pd.DataFrame])
def test_the_users_data_and_estimators_are_never_modified(kind, container):
    learners = Scribbling(), QuickClassifier()
    table, outcome = container(X.copy()), y.copy()
    variables = {"treatment": d.copy(), "sample_weight": np.ones(N_ROWS)}
    before = pickle.dumps((learners, outcome, variables))
    found = results(build(kind, *learners), table, outcome, **variables)
    assert pickle.dumps((learners, outcome, variables)) == before
    assert_array_equal(table, X)
    assert_allclose(found, clean_results(kind), atol=1e-10)


@pytest.mark.parametrize("table", [{"a": y}, None, "texts", pl.LazyFrame({"a": y})])
def test_what_has_no_rows_is_refused(table):
    with pytest.raises(TypeError, match="X must be an array, a data frame"):
        build("T").fit(table, y, treatment=d)


def test_a_polars_enum_has_its_declared_order():
    values = pl.Series("^a$", ["b", None, "z"], pl.Enum(["z", "unused", "b"]))
    assert ordered_categories(values) == ["z", "b"]
