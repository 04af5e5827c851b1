"""Changes to the data, or to a method's company, that must not change its result."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import (
    AverageTreatmentEffect,
    LocalAverageTreatmentEffect,
    PartiallyLinear,
    PartiallyLinearIV,
    crossfit_multi,
)
from tests.causal.learners import unpenalised_logistic

N = 400
LINEAR = LinearRegression()
LOGISTIC = unpenalised_logistic()
ESTIMATORS = {
    "linear": PartiallyLinear(LINEAR, LOGISTIC),
    "ate": AverageTreatmentEffect(LINEAR, LOGISTIC),
    "att": AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"),
    "iv": PartiallyLinearIV(LINEAR, LOGISTIC, LOGISTIC),
    "late": LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC),
}
each_estimator = pytest.mark.parametrize("name", ESTIMATORS)

rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
OFFER = rng.binomial(1, expit(0.4 * X[:, 0]))
TAKEN = rng.binomial(1, 0.2 + 0.6 * OFFER)
ARM = rng.integers(3, size=N)
GROUPS = rng.integers(50, size=N)
DATA = {
    "X": X,
    "y": TAKEN * (2 + X[:, 0]) + ARM + X[:, 1] + rng.normal(size=N),
    "treatment": TAKEN,
    "instrument": OFFER,
    "groups": GROUPS,
    "sample_weight": rng.uniform(0.5, 2, size=N),
}


def fit(name, control=None, **changes):
    data = DATA | changes
    if name not in ("iv", "late"):
        del data["instrument"]
    estimator = clone(ESTIMATORS[name])
    return estimator.set_params(cv=data["groups"] % 3, control=control).fit(**data)


def take(rows):
    return {name: values[rows] for name, values in DATA.items()}


def assert_same(left, right, factor=1):
    assert_allclose(left.estimate_, factor * right.estimate_, rtol=1e-6)
    assert_allclose(left.stderr_, abs(factor) * right.stderr_, rtol=1e-6)


@each_estimator
@pytest.mark.parametrize("factor", [1e-3, 1e6])
def test_scaling_all_weights_changes_nothing(name, factor):
    assert_same(fit(name, sample_weight=factor * DATA["sample_weight"]), fit(name))


@each_estimator
def test_duplicating_each_row_inside_its_group_changes_nothing(name):
    assert_same(fit(name, **take(np.tile(np.arange(N), 2))), fit(name))


@each_estimator
def test_whole_weights_are_copies_inside_the_group_and_zero_is_absence(name):
    counts = np.arange(N) % 4
    copies = take(np.repeat(np.arange(N), counts)) | {"sample_weight": None}
    assert_same(fit(name, sample_weight=counts), fit(name, **copies))


@each_estimator
def test_the_effect_has_the_units_of_the_outcome_but_not_its_origin(name):
    assert_same(fit(name, y=1e-6 * (50 + DATA["y"])), fit(name), factor=1e-6)


@each_estimator
def test_renaming_the_arms_only_renames_the_contrast(name):
    renamed = fit(name, "placebo", treatment=np.array(["placebo", "drug"])[TAKEN])
    assert_same(renamed, fit(name))
    assert list(renamed.summary().index) == ["drug vs placebo"]


@pytest.mark.parametrize("name", ["linear", "ate", "iv", "late"])
def test_swapping_the_control_negates_the_effect(name):
    assert_same(fit(name, control=1), fit(name), factor=-1)


@pytest.mark.parametrize("name", ["iv", "late"])
def test_the_coding_of_the_instrument_does_not_matter(name):
    assert_same(fit(name, instrument=np.array(["z", "a"])[OFFER]), fit(name))


@pytest.mark.parametrize("name", ["linear", "ate", "att"])
def test_renaming_several_arms_only_reorders_their_contrasts(name):
    coded = fit(name, treatment=ARM).summary()
    named = fit(name, "m", treatment=np.array(["m", "z", "a"])[ARM]).summary()
    assert list(coded.index) == ["1 vs 0", "2 vs 0"]
    assert_allclose(named.loc[["z vs m", "a vs m"]], coded, rtol=1e-6)


@pytest.mark.parametrize("name", ["linear", "ate"])
def test_another_control_among_several_arms_gives_the_differences(name):
    first, second = fit(name, treatment=ARM).estimate_
    moved = fit(name, control=2, treatment=ARM).estimate_
    assert_allclose(moved[["0 vs 2", "1 vs 2"]], [-second, first - second], rtol=1e-6)


@pytest.fixture(scope="module")
def together():
    return crossfit_multi(ESTIMATORS, **DATA, cv=GROUPS % 3)


@each_estimator
def test_a_method_has_the_same_row_in_a_joint_summary_as_alone(name, together):
    alone = fit(name).summary(0.9)
    row = together.summary(0.9).loc[[name]]
    assert_array_equal(row[alone.columns], alone)
    assert list(row["parameter"]) == ["1 vs 0"]
    assert_array_equal(row[["n_repeats_done", "n_repeats_failed"]], [[1, 0]])


def test_the_estimators_share_every_model_that_they_have_in_common(together):
    # y, the treatment and the instrument on X; y by treatment; both by instrument.
    assert together.n_fits == 3 * 6


def test_a_joint_summary_has_a_row_per_contrast_also_of_a_method_that_failed():
    methods = {
        "ate": ESTIMATORS["ate"],
        "broken": AverageTreatmentEffect(LINEAR, LogisticRegression(tol=-1)),
    }
    with pytest.warns(UserWarning, match="'broken'"):
        result = crossfit_multi(methods, X, DATA["y"], treatment=ARM, random_state=0)
    summary = result.summary().set_index("parameter", append=True)
    assert list(summary.index) == [(m, f"{k} vs 0") for m in methods for k in (1, 2)]
    pd.testing.assert_frame_equal(
        summary.loc["ate", ["ci_low", "ci_high"]],
        result["ate"].confint(),
        check_names=False,
    )
    assert summary.loc["broken", "estimate":"ci_high"].isna().all(axis=None)
    assert result["broken"].arm_means_.isna().all()
