import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.dummy import DummyClassifier, DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge

from sklearn_crossfit import AverageTreatmentEffect, CrossFitWarning, PartiallyLinear
from tests.inference.parts import (
    ARMS,
    CHANCES,
    FOLDS,
    GROUPS,
    TREATED,
    WEIGHTS,
    N,
    X,
    Y,
    average_effect,
    by_group,
    with_few_units,
)

ZERO = DummyRegressor(strategy="constant", constant=0)
FRAME = pd.DataFrame(CHANCES, columns=["p0", "p1", "p2"]).assign(x=X[:, 0])
KNOWN = {0: "p0", 1: "p1", 2: "p2"}
DOSES = X[:, 1:] + X[:, 2:] / 2
# With these learners the weights reach only the score.
FIXED = {
    "dose": (PartiallyLinear(ZERO, ZERO), DOSES[:, 0]),
    "doses": (PartiallyLinear(ZERO, ZERO), DOSES),
    "ate": (AverageTreatmentEffect(ZERO, KNOWN), ARMS),
    "att": (AverageTreatmentEffect(ZERO, KNOWN, estimand="att"), ARMS),
    "trimmed": (AverageTreatmentEffect(ZERO, KNOWN, trim=0.2), ARMS),
    "trimmed att": (
        AverageTreatmentEffect(ZERO, KNOWN, estimand="att", trim=0.3),
        ARMS,
    ),
}


def scale_of(model):
    """Return sigma times nu: the bias at a strength of one."""
    table = model.sensitivity(1, 0.5)
    return ((table["upper"] - table["lower"]) / 2).to_numpy()


@pytest.mark.parametrize("name", FIXED)
def test_a_bound_s_error_is_its_response_to_each_cluster_s_weight(name):
    (model, treatment), groups = FIXED[name], GROUPS % 24

    def table(weights):
        variables = {"treatment": treatment, "groups": groups, "sample_weight": weights}
        model.set_params(cv=groups % 2).fit(FRAME, Y, **variables)
        return model.sensitivity(0.3, 0.4, level=0.9).to_numpy()

    base = table(WEIGHTS)
    moved = [table(WEIGHTS * (1 + 1e-6 * (groups == g))) - base for g in range(24)]
    sizes = treatment.reshape(N, -1) ** 2
    if treatment is ARMS:
        kept = CHANCES[:, : 1 if "att" in name else 3].min(axis=1) >= model.trim
        inverse = np.eye(3)[ARMS] / CHANCES * kept[:, None]
        sizes = (inverse[:, 1:] - inverse[:, :1]) ** 2
        sizes = sizes * CHANCES[:, 1:] ** 2 if "att" in name else sizes
    sizes = by_group(WEIGHTS[:, None] * sizes, groups)[:, :, None]
    stderrs, df = with_few_units(np.array(moved)[:, :, :2] / 1e-6, sizes)
    margins = (base[:, 2:4] - base[:, :2]) * [-1, 1]
    assert_allclose(margins, stats.t.ppf(0.9, df) * stderrs, rtol=1e-5)


@pytest.mark.filterwarnings("ignore:The estimate is likely biased")
def test_for_several_doses_the_scale_is_that_of_least_squares():
    model = PartiallyLinear(ZERO, ZERO, cv=FOLDS).fit(X, Y, treatment=DOSES)
    squares = np.linalg.lstsq(DOSES, Y, rcond=None)[1]
    assert_allclose(
        scale_of(model) ** 2, squares * np.linalg.inv(DOSES.T @ DOSES).diagonal()
    )


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_in_a_trial_each_arm_s_scale_follows_from_the_shares(estimand):
    shares = np.bincount(ARMS) / N
    model = AverageTreatmentEffect(ZERO, dict(enumerate(shares)), estimand=estimand)
    model.set_params(cv=FOLDS).fit(X, Y, treatment=ARMS)
    assert_allclose(
        scale_of(model) ** 2, np.mean(Y**2) * (1 / shares[1:] + 1 / shares[0])
    )


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_clipping_does_not_narrow_the_bounds(estimand):
    rng = np.random.default_rng(0)
    x = rng.integers(2, size=(20_000, 1))
    treated = rng.random(len(x)) < np.where(x[:, 0], 0.95, 0.5)
    model = AverageTreatmentEffect(ZERO, LogisticRegression(), estimand=estimand)
    model.set_params(clip=0.15, random_state=0)
    with pytest.warns(CrossFitWarning, match="overlap"):
        model.fit(x, rng.choice([-1.0, 1.0], len(x)), treatment=treated)
    p = (np.bincount(x[:, 0], treated) / np.bincount(x[:, 0]))[x[:, 0]]
    squares = 1 / p / (1 - p) if estimand == "ate" else p / (1 - p) / p.mean() ** 2
    assert_allclose(scale_of(model) ** 2, squares.mean(), rtol=0.01)


@pytest.mark.parametrize(("null", "side"), [(0, "low"), (3, "high")])
def test_at_a_robustness_value_the_bound_reaches_the_null(null, side):
    model = PartiallyLinear(Ridge(), Ridge(), n_repeats=3, random_state=0)
    model.fit(X[:, :1], Y + DOSES[:, 0], treatment=DOSES[:, 0])
    found = model.sensitivity(rho=-0.7, null=null).iloc[0]
    for value, column in (
        (found["robustness_value"], "lower" if side == "low" else "upper"),
        (found["robustness_value_ci"], f"ci_{side}"),
    ):
        bound = model.sensitivity(value, value, rho=0.7)[column].item()
        assert bound == pytest.approx(null, abs=1e-9)


def test_without_confounding_the_bounds_are_the_estimate():
    model = average_effect(TREATED)
    row = model.sensitivity(rho=0, null=model.estimate_ + model.stderr_).iloc[0]
    expected = [model.estimate_, model.estimate_, *model.confint(0.9), 1, 0]
    assert_allclose(row, expected)


def test_the_bounds_reach_the_regression_that_has_the_confounder():
    rng = np.random.default_rng(0)
    X, (hidden, *noise) = rng.normal(size=(20_000, 2)), rng.normal(size=(3, 20_000))
    dose = X[:, 0] + 0.5 * hidden + noise[0]
    y = dose + X[:, 0] + np.sqrt(0.25 / 0.8) * hidden + noise[1]
    model = PartiallyLinear(LinearRegression(), LinearRegression(), random_state=0)
    model.fit(X, y, treatment=dose)
    lower = model.sensitivity(0.2, 0.2)["lower"].item()
    assert lower == pytest.approx(1, abs=3 * model.stderr_)
    assert model.sensitivity(0.1, 0.1)["ci_low"].item() > 1


def test_a_propensity_too_wrong_to_debias_warns_and_still_gives_bounds():
    model = AverageTreatmentEffect(ZERO, 0.03, cv=FOLDS)
    with warnings.catch_warnings(action="ignore"):
        model.fit(X, Y, treatment=TREATED)
    with pytest.warns(CrossFitWarning, match="use the plain one"):
        scale = scale_of(model)
    weights = np.where(TREATED, 1 / 0.03, 1 / 0.97)
    assert_allclose(scale**2, np.mean(Y**2) * np.mean(weights**2))


@pytest.mark.parametrize(
    "arguments",
    [
        {"outcome_share": 3},
        {"treatment_share": 1},
        {"rho": 2},
        {"level": 95},
        {"null": np.nan},
        {"outcome_share": "0.1"},
    ],
    ids=str,
)
def test_an_impossible_scenario_is_refused(arguments):
    with pytest.raises(ValueError, match=f"{next(iter(arguments))} must be"):
        average_effect(TREATED).sensitivity(**arguments)


def test_with_separate_windows_the_bounds_use_both_treatment_models():
    model = PartiallyLinear(Ridge(), Ridge(), cv=FOLDS, fold_allocation="disjoint")
    model.fit(X[:, :1], Y, treatment=DOSES[:, 0])
    oof = {name: values[0] for name, values in model.oof_predictions_.items()}
    own, twin = DOSES[:, 0] - oof["treatment_mean"], DOSES[:, 0] - oof["treatment_twin"]
    noise = Y - oof["outcome"] - model.estimate_ * twin
    assert_allclose(scale_of(model) ** 2, np.mean(noise**2) / np.mean(own * twin))


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_trimming_gives_the_bounds_of_the_rows_that_stay(estimand):
    stays = (CHANCES[:, : 1 if estimand == "att" else 3] >= 0.3).all(axis=1)
    model = AverageTreatmentEffect(ZERO, KNOWN, estimand=estimand, random_state=0)
    expected = model.fit(FRAME[stays], Y[stays], treatment=ARMS[stays]).sensitivity()
    table = model.set_params(trim=0.3).fit(FRAME, Y, treatment=ARMS).sensitivity()
    assert_allclose(table, expected)


def test_missing_outcomes_enter_the_weights_as_their_chance_of_being_seen():
    seen, shares = np.arange(N) % 2 == 0, np.bincount(ARMS) / N
    coin = DummyClassifier(strategy="uniform")
    model = AverageTreatmentEffect(
        ZERO, dict(enumerate(shares)), missing=coin, cv=FOLDS
    )
    model.fit(X, np.where(seen, Y, np.nan), treatment=ARMS)
    own = seen * 2 / shares[ARMS]
    squares = [np.mean(own**2 * np.isin(ARMS, [0, arm])) for arm in (1, 2)]
    moment = 4 / shares[1:] + 4 / shares[0] - squares
    assert_allclose(scale_of(model) ** 2, np.mean(seen * Y**2) * moment)
