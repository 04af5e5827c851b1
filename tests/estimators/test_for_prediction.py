"""The copy that keeps only what prediction needs."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import KFold, PredefinedSplit
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import (
    BaseCrossFit,
    CrossFitClassifier,
    CrossFitEstimator,
    CrossFitTransformer,
    Method,
    Nuisance,
)
from tests.estimators.catalogue import (
    LEARNERS,
    QuickClassifier,
    QuickRegressor,
    build,
    sample,
)
from tests.stored.samples import sample_path

X, y, d, _ = sample()


def outputs(model, rows):
    names = ["transform", "predict_proba", "predict"]
    return getattr(model, next(name for name in names if hasattr(model, name)))(rows)


def shipped(model):
    return pickle.loads(pickle.dumps(model.for_prediction()))


class Centred(BaseCrossFit):
    def __init__(self, model=None):
        self.model = model

    def specify(self, data):
        if data is not None:
            self.centre_ = np.mean(data.X, axis=0).tolist()
        return Method(self.shifted, {"g": self.model}, mode="predict")

    def prepare(self, data):
        return data.replace(X=data.X - self.centre_)

    def shifted(self, g):
        return g + self.centre_[0]

    def conclude(self, data, measures):
        residuals = data.variables["y"] - self.oof_predictions_["g"]
        self.details_ = {"residuals": residuals, "index": data.index}


def chained():
    graph = {
        "m": Nuisance(QuickClassifier(), response="treatment"),
        "g": Nuisance(QuickRegressor(), inputs=["m"]),
    }
    return CrossFitEstimator(only_g, graph, mode="predict", n_folds=3)


def only_g(g):
    return g


def stacked():
    inner = CrossFitTransformer(None, {"g": QuickRegressor()}, n_folds=2)
    return build("T", make_pipeline(inner, QuickRegressor()))


MODELS = {
    **{kind: build(kind) for kind in [*LEARNERS, "predict", "transformer"]},
    **{f"{kind}, refit": build(kind, refit=True) for kind in ("T", "X", "DR")},
    "classifier": CrossFitClassifier(None, {"p": QuickClassifier()}),
    "subclass": Centred(QuickRegressor()),
    "chained": chained(),
    "stacked": stacked(),
}


@pytest.mark.parametrize("case", MODELS)
def test_the_copy_predicts_the_same_and_does_not_grow_with_the_rows(case):
    sizes = []
    for n_rows in (150, 1500):
        X, y, d, _ = sample(n_rows)
        frame = pd.DataFrame(X, [f"patient {i}" for i in range(n_rows)], list("abc"))
        outcome = y > 0 if case == "classifier" else y
        model = clone(MODELS[case]).fit(frame, outcome, treatment=d)
        before, stored = outputs(model, frame[:5]), pickle.dumps(model.for_prediction())
        assert_array_equal(outputs(pickle.loads(stored), frame[:5]), before)
        assert_array_equal(outputs(model, frame[:5]), before)
        assert model.folds_.shape == (1, n_rows)
        assert b"patient" not in stored
        sizes.append(len(stored))
    assert abs(sizes[1] - sizes[0]) < 10
    assert sizes[1] < 15_000


def test_a_learner_keeps_no_trace_of_its_training_rows():
    copy = build("DR").fit(X, y, treatment=d).for_prediction()
    assert copy._marks is copy._variables is copy._histograms is None


@pytest.mark.parametrize(("kind", "n_models"), [("DR", 3), ("X", 9), ("T", 6)])
def test_only_the_models_that_predict_are_kept(kind, n_models):
    def count(model):
        steps = [s for panel in model._state["panels"][0] for s in panel["steps"]]
        return sum(len(m) if isinstance(m, dict | list) else 1 for _, m, _ in steps)

    assert count(shipped(build(kind).fit(X, y, treatment=d))) == n_models
    assert count(shipped(build(kind, refit=True).fit(X, y, treatment=d))) == 0


@pytest.mark.parametrize(
    "cv",
    [np.arange(150) % 3, PredefinedSplit(np.arange(150) % 3), list(KFold(3).split(X))],
    ids=["labels", "splitter", "pairs"],
)
def test_parameters_lose_their_folds_and_their_fitted_models(cv):
    frozen = FrozenEstimator(KNeighborsClassifier(50).fit(X, d))
    model = build("DR", QuickRegressor().fit(X, y), frozen, cv=cv)
    copy = model.fit(X, y, treatment=d).for_prediction()
    assert X[0].tobytes() not in pickle.dumps(copy)
    assert not hasattr(copy.outcome_model, "coef_")
    assert model.cv is cv
    with pytest.raises(ValueError, match="dropped by for_prediction"):
        copy.set_params(treatment_model=0.5).fit(X, y, treatment=d)


def test_a_frozen_model_that_predicts_is_kept():
    frozen = FrozenEstimator(QuickRegressor().fit(X, y))
    model = CrossFitTransformer(None, {"g": Nuisance(frozen)}).fit(X, y)
    assert_array_equal(shipped(model).transform(X), model.transform(X))


ATTRIBUTES = ["folds_", "plan_", "oof_predictions_", "models_", "nuisance_scores_"]
ATTRIBUTES += ["fit_times_", "effective_sizes_"]


def test_what_the_copy_cannot_do_it_refuses_by_name():
    copy = shipped(build("DR").fit(X, y, treatment=d)).for_prediction()
    calls = {"report": (), "plot_overlap": (), "balance": [X], "predict_outcomes": [X]}
    for name, arguments in (calls | dict.fromkeys(ATTRIBUTES, ())).items():
        with pytest.raises(NotFittedError, match=f"^{name} is not .* for_prediction"):
            getattr(copy, name)(*arguments)
    with pytest.raises(NotFittedError, match="'propensity' is not available"):
        copy.predict_nuisance("propensity", X)
    assert not any(hasattr(copy, name) for name in ATTRIBUTES)
    assert "DRLearner" in copy._repr_html_()


def test_the_copy_keeps_what_comes_from_its_models_and_can_be_fitted_again():
    model = build("T", cv=KFold(3), refit=True).fit(X, y, treatment=d)
    copy = shipped(model)
    assert_array_equal(copy.predict_outcomes(X), model.predict_outcomes(X))
    assert_array_equal(copy.outcome_model_[1].coef_, model.outcome_model_[1].coef_)
    assert copy.effect_names_ == ["1 vs 0"]
    assert_array_equal(copy.fit(X, y, treatment=d).folds_, model.folds_)
    assert str(copy.report()) == str(model.report())


def test_it_needs_a_fitted_predictor():
    assert not hasattr(build("PL"), "for_prediction")
    with pytest.raises(NotFittedError):
        build("T").for_prediction()


@pytest.mark.parametrize(
    "learner", [Ridge(copy_X=False), make_pipeline(StandardScaler(copy=False), Ridge())]
)
def test_sharing_new_rows_between_panels_changes_no_prediction(learner):
    model, new = build("S", learner).fit(X, y, treatment=d), X[:4].copy()
    arms = [np.column_stack([new, [arm] * 4]) for arm in (0, 1)]
    expected = [
        fit.predict(arms[1].copy()) - fit.predict(arms[0].copy())
        for fit in model.models_["outcome"][0]
    ]
    assert_array_equal(model.predict(new), np.mean(expected, axis=0))
    assert_array_equal(new, X[:4])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("version", [1, 2])
def test_a_predictor_that_an_earlier_release_stored_can_be_stripped(version):
    stored, _ = pickle.loads(gzip.decompress(sample_path(version).read_bytes()))
    predictors = [own for own in stored.values() if hasattr(own, "for_prediction")]
    assert predictors
    for model in predictors:
        rows = np.random.default_rng(0).normal(size=(4, model.n_features_in_))
        if hasattr(model, "feature_names_in_"):
            rows = pd.DataFrame(rows, columns=model.feature_names_in_)
        copy = shipped(model)
        assert_array_equal(outputs(copy, rows), outputs(model, rows))
        assert len(pickle.dumps(copy)) < len(pickle.dumps(model))
