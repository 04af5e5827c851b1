import numpy as np
import pytest
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitEstimator,
    CrossFitWarning,
    Nuisance,
    PartiallyLinear,
)

ROW = np.arange(6006)
X, Y = ROW[:, None] / 6006, np.sin(ROW)
TEXT = np.array([f"s{i}" for i in ROW % 1001], dtype=object)
REFUSAL = "has 1,001 levels, and the limit is 1,000"


@pytest.mark.parametrize(
    "nuisance",
    [
        Nuisance(Ridge(), by="s"),
        Nuisance(Ridge(), vary="s"),
        Nuisance(Ridge(), inputs=["s"]),
        Nuisance(LogisticRegression(), response="s"),
    ],
    ids=["by", "vary", "inputs", "classes"],
)
def test_a_variable_with_too_many_levels_is_refused(nuisance):
    with pytest.raises(ValueError, match=REFUSAL):
        CrossFitEstimator(lambda g: g.mean(), {"g": nuisance}).fit(X, Y, s=TEXT)


def test_too_many_arms_are_refused():
    with pytest.raises(ValueError, match=REFUSAL):
        PartiallyLinear(Ridge(), Ridge(), control="s0").fit(X, Y, treatment=TEXT)
    with pytest.raises(ValueError, match=REFUSAL):
        AverageTreatmentEffect().fit(X, Y, treatment=ROW % 1001)


def test_a_function_may_take_any_number_of_levels():
    model = CrossFitEstimator(lambda g, treatment: len(treatment), {"g": Ridge()}, cv=2)
    assert model.fit(X, Y, treatment=TEXT).estimate_ == 3003


@pytest.mark.parametrize(
    ("label", "other", "how"),
    [("S1", "S1 ", "case or spaces"), ("S1", "s1", "case or spaces"), (1, "1", "type")],
)
def test_two_spellings_of_a_group_are_named(label, other, how):
    groups = np.array([label, other, *(f"g{i}" for i in ROW[2:] % 200)], dtype=object)
    model = CrossFitEstimator(lambda g: g.mean(), {"g": Ridge()})
    message = f"{label!r} and {other!r} of groups differ only by {how}"
    with pytest.warns(CrossFitWarning, match=message):
        model.fit(X, Y, groups=groups)
    assert len(model.warnings_) == 1
