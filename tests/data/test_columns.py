"""Columns after fit are found by name, or refused: never silently misread."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from tests.estimators.catalogue import (
    KINDS,
    LEARNERS,
    QuickClassifier,
    QuickRegressor,
    apply,
    build,
    fit,
    sample,
)

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"]).assign(d=d)

every_kind = pytest.mark.parametrize("kind", KINDS)


class BlindRegressor(RegressorMixin, BaseEstimator):
    """Ignores names, so that only the engine can get the order right."""

    def fit(self, X, y, sample_weight=None):
        self.model_ = QuickRegressor().fit(np.asarray(X), y, sample_weight)
        return self

    def predict(self, X):
        return self.model_.predict(np.asarray(X))


class BlindClassifier(ClassifierMixin, BaseEstimator):
    def fit(self, X, y):
        self.model_ = QuickClassifier().fit(np.asarray(X), y)
        self.classes_ = self.model_.classes_
        return self

    def predict_proba(self, X):
        return self.model_.predict_proba(np.asarray(X))


def fitted(kind, table=FRAME, column="d"):
    model = build(kind, BlindRegressor(), BlindClassifier(), column=column)
    return fit(model, table, y)


@every_kind
@pytest.mark.parametrize(
    ("table", "column"),
    [
        (FRAME, "d"),
        (FRAME, 3),
        (pl.from_pandas(FRAME), "d"),
        (FRAME.set_axis(range(4), axis=1), 3),
    ],
    ids=["name", "position", "polars", "integer names"],
)
def test_columns_in_another_order_are_matched_by_name(kind, table, column):
    model = fitted(kind, table, column)
    reordered = table[list(table.columns)[::-1]]
    assert_allclose(apply(model, reordered, y), apply(model, table, y), atol=1e-10)


@every_kind
def test_a_missing_or_unseen_column_is_named(kind):
    with pytest.raises(ValueError, match="Missing: 'b'. Unseen in fit: 'e'"):
        apply(fitted(kind), FRAME.rename(columns={"b": "e"}), y)


@every_kind
def test_an_array_after_a_frame_warns_of_the_order_it_assumes(kind):
    model = fitted(kind)
    with pytest.warns(UserWarning, match="taken to be 'a', 'b', 'c', 'd'"):
        found = apply(model, FRAME.to_numpy(), y)
    assert_allclose(found, apply(model, FRAME, y), atol=1e-10)


@every_kind
def test_an_array_without_the_treatment_column_is_refused(kind):
    with pytest.raises(ValueError, match="X has 3 features, but .* expecting 4"):
        apply(fitted(kind, FRAME.to_numpy(), 3), X, y)


@pytest.mark.parametrize("kind", ["predict", *LEARNERS])
def test_the_treatment_column_may_be_absent_or_unknown_at_predict(kind):
    model = fitted(kind)
    expected = model.predict(FRAME)
    assert_allclose(model.predict(FRAME.drop(columns="d")), expected)
    assert_allclose(model.predict(FRAME.assign(d=np.nan)), expected)


@every_kind
def test_the_columns_of_fit_are_recorded_as_they_were_passed(kind):
    model = fitted(kind)
    assert model.n_features_in_ == 4
    assert list(model.feature_names_in_) == ["a", "b", "c", "d"]


@every_kind
def test_an_unknown_treatment_column_is_named_with_the_nearest(kind):
    frame = FRAME.rename(columns={"d": "treated"})
    with pytest.raises(ValueError, match="'treatd'.*Did you mean 'treated'"):
        fitted(kind, frame, "treatd")


def test_an_integer_that_is_one_columns_name_and_anothers_position_is_refused():
    with pytest.raises(ValueError, match="name of one column .* position of another"):
        fitted("T", FRAME.set_axis([3, 2, 1, 0], axis=1), 0)


def test_a_repeated_name_is_refused_where_it_would_have_to_be_matched():
    frame = FRAME.set_axis(["a", "a", "c", "d"], axis=1)
    with pytest.raises(ValueError, match="Repeated: 'a'"):
        fitted("T", frame).predict(frame.iloc[:, ::-1])
