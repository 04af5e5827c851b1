"""Data that cannot support an estimate or its standard error get a named cause."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.tree import DecisionTreeClassifier, DecisionTreeRegressor

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitEstimator,
    LinearScore,
    LocalAverageTreatmentEffect,
    Nuisance,
    PartiallyLinear,
    PartiallyLinearIV,
    crossfit_multi,
)


def partialling_out(y, treatment, g, m):
    return LinearScore(-((treatment - m) ** 2), (treatment - m) * (y - g))


N = 400
LINEAR, LOGISTIC = LinearRegression(), LogisticRegression(solver="newton-cholesky")
TREE = DecisionTreeClassifier()
ESTIMATORS = {
    "linear": PartiallyLinear(LINEAR, LINEAR),
    "ate": AverageTreatmentEffect(LINEAR, LOGISTIC),
    "att": AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"),
    "iv": PartiallyLinearIV(LINEAR, LINEAR, LINEAR),
    "late": LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC),
    "own": CrossFitEstimator(
        partialling_out, {"g": LINEAR, "m": Nuisance(LINEAR, response="treatment")}
    ),
}
READY_MADE = list(ESTIMATORS)[:-1]

rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
OFFER, COIN = rng.integers(2, size=(2, N))
TAKEN = rng.binomial(1, 0.2 + 0.6 * OFFER)
DOSE = X[:, 0] + rng.normal(size=N)
Y = TAKEN + X[:, 1] + rng.normal(size=N)
ROW = np.arange(N)


def fit(name, params=None, **changes):
    data = {"X": X, "y": Y, "treatment": TAKEN}
    if name in ("iv", "late"):
        data["instrument"] = OFFER
    estimator = clone(ESTIMATORS[name]).set_params(n_folds=3, random_state=0)
    return estimator.set_params(**params or {}).fit(**data | changes)


def warnings_of(name, params=None, **changes):
    with pytest.warns(UserWarning, match=".") as caught:
        fit(name, params, **changes)
    return "\n".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_sound_data_get_an_interval_around_the_effect_and_no_warning(name):
    low, high = fit(name, groups=ROW // 8, sample_weight=1 + ROW % 3).confint(0.999)
    assert low < 1 < high


@pytest.mark.parametrize("name", READY_MADE)
def test_a_constant_treatment_is_refused(name):
    with pytest.raises(ValueError, match="treatment is constant: it is 1 in all"):
        fit(name, treatment=np.ones(N, dtype=int))


@pytest.mark.parametrize("name", ["iv", "late"])
def test_a_constant_instrument_is_refused(name):
    with pytest.raises(ValueError, match="instrument is constant"):
        fit(name, instrument=np.ones(N))


@pytest.mark.parametrize("name", READY_MADE)
def test_an_arm_without_weight_is_refused(name):
    with pytest.raises(ValueError, match="treatment (is constant|has only 0 rows)"):
        fit(name, sample_weight=TAKEN)


def test_a_dose_that_varies_only_in_rows_without_weight_is_constant():
    with pytest.raises(ValueError, match="is constant"):
        fit("linear", treatment=np.where(COIN, 0.1, DOSE), sample_weight=COIN)


@pytest.mark.parametrize(
    ("dose", "model"),
    [
        (np.full(N, 0.3), DummyRegressor(strategy="constant", constant=0.1 + 0.2)),
        (0.3 * X[:, 0], Ridge(alpha=1e-9)),
    ],
    ids=["constant", "in X"],
)
def test_an_own_score_warns_if_its_treatment_residuals_are_rounding_error(dose, model):
    with pytest.warns(UserWarning, match="'m' predicts the treatment perfectly"):
        fit("own", {"m__estimator": model}, treatment=dose)


@pytest.mark.parametrize("name", READY_MADE)
def test_a_treatment_that_a_learner_reproduces_from_x_is_refused(name):
    with pytest.raises(ValueError, match=r"treatment perfectly \(.* R² = 1.0000"):
        fit(name, {"treatment_model": TREE}, X=np.column_stack([X, TAKEN]))


@pytest.mark.parametrize("name", READY_MADE)
def test_a_treatment_in_x_warns_when_a_penalty_blurs_its_prediction(name):
    text = warnings_of(name, {"treatment_model": LOGISTIC}, X=np.c_[X, TAKEN])
    assert "treatment almost perfectly (out-of-fold AUC = 1.000)" in text


@pytest.mark.parametrize("name", ["iv", "late"])
def test_an_instrument_in_x_is_refused(name):
    with pytest.raises(ValueError, match="X predicts the instrument perfectly"):
        fit(name, {"instrument_model": TREE}, X=np.column_stack([X, OFFER]))


def test_separated_arms_are_noticed_in_a_large_sample_whose_arms_take_turns():
    treatment = np.arange(40_000) % 2
    y = np.random.default_rng(0).normal(size=len(treatment))
    blurred = {"treatment_model": Ridge(alpha=1e5)}
    text = warnings_of(
        "linear", blurred, X=treatment[:, None], y=y, treatment=treatment
    )
    assert "AUC = 1.000" in text


@pytest.mark.parametrize("model", [Ridge(), DecisionTreeRegressor(max_depth=4)])
def test_a_dose_that_x_determines_warns_with_its_r_squared(model):
    text = warnings_of("linear", {"treatment_model": model}, treatment=X[:, 0])
    assert re.search(r"almost perfectly \(out-of-fold R² = (0.9\d+|1.0000)\)", text)


def test_rows_without_weight_do_not_hide_a_perfect_prediction():
    with pytest.raises(ValueError, match="X predicts the treatment perfectly"):
        fit("linear", treatment=np.where(COIN, X[:, 0], DOSE), sample_weight=COIN)


def test_x_may_not_determine_a_combination_of_the_treatments():
    with pytest.raises(ValueError, match="X predicts the treatment perfectly"):
        fit("linear", treatment=np.column_stack([DOSE, X[:, 1] - DOSE]))


@pytest.mark.parametrize(
    "other", [2 * TAKEN, 1 - TAKEN], ids=["multiple", "complement"]
)
def test_collinear_treatments_are_refused_although_their_models_err_differently(other):
    treatment = pd.DataFrame({"u": TAKEN, "dose": DOSE, "v": other})
    noisy = {"treatment_model": DecisionTreeRegressor(max_features=1)}
    with pytest.raises(ValueError, match="'u', 'v' of treatment are collinear"):
        fit("linear", noisy, treatment=treatment)


def test_collinear_instruments_are_refused():
    with pytest.raises(ValueError, match="of instrument are collinear"):
        fit("iv", treatment=np.c_[TAKEN, DOSE], instrument=np.c_[OFFER, 1 - OFFER])


def test_each_treatment_needs_one_instrument():
    with pytest.raises(ValueError, match="one instrument for each.*got 1 for 2"):
        fit("iv", treatment=np.c_[TAKEN, DOSE])


@pytest.mark.parametrize("variable", ["treatment", "instrument"])
def test_the_late_needs_binary_variables(variable):
    with pytest.raises(ValueError, match=f"binary {variable}; got the levels 0, 1, 2"):
        fit("late", **{variable: ROW % 3})


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize(
    "y", [np.full(N, 0.1), 3.3 * X[:, 1]], ids=["constant", "in X"]
)
def test_an_outcome_without_noise_warns_that_the_stderr_is_zero(name, y):
    with pytest.warns(UserWarning, match="is zero.*Is the outcome constant, or an"):
        fit(name, y=y)


def test_an_outcome_without_noise_is_fine_if_the_effect_varies():
    fitted = fit("ate", y=TAKEN * X[:, 0])
    assert fitted.stderr_ == pytest.approx(X[:, 0].std() / N**0.5)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_a_single_cluster_is_refused(name):
    with pytest.raises(ValueError, match=r"single group \(cluster\)"):
        fit(name, groups=np.zeros(N))


@pytest.mark.parametrize("name", ESTIMATORS)
def test_few_clusters_warn_with_their_number(name):
    with pytest.warns(UserWarning, match="only 8 clusters"):
        fit(name, groups=ROW % 8)


def test_clusters_without_weight_do_not_count():
    with pytest.warns(UserWarning, match=r"only [78]\.?\d? effective units"):
        fit("linear", groups=ROW % 40, sample_weight=ROW % 40 < 9)


def test_a_cluster_with_most_of_the_rows_warns():
    with pytest.warns(
        UserWarning, match=r"only 1\.\d effective units.*few of the 101 cl"
    ):
        fit("ate", groups=np.minimum(ROW, 100))


@pytest.mark.parametrize(
    "changes",
    [
        {"sample_weight": np.where(ROW, 1, 1e5)},
        {"treatment": np.column_stack([TAKEN, np.where(ROW, DOSE, 999)])},
    ],
    ids=["weight", "outlier"],
)
def test_a_row_that_decides_the_estimate_warns(changes):
    with pytest.warns(UserWarning, match=r"single row has \d+%|only 1 effective unit"):
        fit("linear", {"treatment_model": DummyRegressor(strategy="median")}, **changes)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_negative_weights_are_refused_with_their_count(name):
    with pytest.raises(ValueError, match="sample_weight is negative in 3 rows"):
        fit(name, sample_weight=np.where(ROW < 3, -1, 1))


@pytest.mark.parametrize("name", ["ate", "att", "late"])
@pytest.mark.parametrize("clip", [0, 0.01])
def test_poor_overlap_warns_with_its_figures_whatever_the_clip(name, clip):
    chance = np.where(ROW < 40, 0.998, 0.5)
    variable, values = ("instrument", OFFER) if name == "late" else ("treatment", TAKEN)
    text = warnings_of(
        name,
        {f"{variable}_model": "p", "clip": clip},
        X=pd.DataFrame({"u": X[:, 0], "p": chance}),
        **{variable: values | (ROW < 40)},
    )
    among = f"{(TAKEN | (ROW < 40)).sum()} treated" if name == "att" else "400"
    assert f"Poor overlap: 40 of {among} rows" in text
    assert f"{variable} = 0: below 0.01 (lowest 0.002), and 0 were clipped" in text


def test_a_few_clipped_rows_are_counted_without_a_warning():
    far, treatment = np.where(ROW < 3, 30, DOSE)[:, None], (DOSE + 4 * X[:, 1] > 0)
    fitted = fit("ate", X=far, treatment=treatment | (ROW < 3))
    assert fitted.n_clipped_ == 3


@pytest.mark.parametrize("name", ["ate", "att", "late"])
def test_dividing_by_a_propensity_of_zero_is_refused(name):
    model = "instrument_model" if name == "late" else "treatment_model"
    with pytest.raises(ValueError, match="propensity is exactly 0.*Set clip above 0"):
        fit(name, {model: TREE, "clip": 0})


def first_stage(name, **changes):
    with pytest.warns(UserWarning, match="Weak instrument") as caught:
        fitted = fit(name, instrument=COIN, **changes)
    figure = re.search(r"F is ([\d.]+), below 10", str(caught[0].message))[1]
    return float(figure), {k: v[0] for k, v in fitted.oof_predictions_.items()}


@pytest.mark.parametrize("size", [1, 8], ids=["rows", "weighted clusters"])
def test_a_weak_instrument_warns_with_the_robust_first_stage_f(size):
    w = 1 + ROW % size
    figure, oof = first_stage("iv", groups=ROW // size, sample_weight=w)
    d, z = TAKEN - oof["treatment_mean"], COIN - oof["instrument_mean"]
    slope = (w * z) @ d / ((w * z) @ z)
    moments = (w * z * (d - slope * z)).reshape(-1, size).sum(axis=1)
    assert figure == round(((w * z) @ d) ** 2 / (moments @ moments), 2)


def test_an_offer_that_moves_nobody_warns_with_the_f_of_its_effect_on_uptake():
    figure, oof = first_stage("late")
    p, (without, with_offer) = oof["propensity"], oof["uptake"].T
    effect = with_offer + COIN * (TAKEN - with_offer) / p
    effect -= without + (1 - COIN) * (TAKEN - without) / (1 - p)
    assert figure == round(N * effect.mean() ** 2 / effect.var(), 2)


def test_one_strong_instrument_cannot_serve_two_treatments():
    treatment = 3 * OFFER[:, None] + np.random.default_rng(1).normal(size=(N, 2))
    with pytest.warns(UserWarning, match="Weak instrument"):
        fit("iv", treatment=treatment, instrument=np.c_[OFFER, COIN])


def test_a_warning_names_its_method_among_several():
    methods = {"bounded": AverageTreatmentEffect(LINEAR, LOGISTIC, clip=0.3)}
    treatment = np.random.default_rng(1).binomial(1, expit(X[:, 0]))
    with pytest.warns(UserWarning, match="Poor overlap in method 'bounded'"):
        crossfit_multi(methods, X, Y, treatment=treatment, random_state=0)
