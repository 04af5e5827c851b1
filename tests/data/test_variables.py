"""Outcomes, treatments and weights as people have them, in every estimator."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from sklearn_crossfit import CrossFitEstimator, Nuisance
from tests.estimators.catalogue import (
    FOLDS,
    INSTRUMENTED,
    KINDS,
    N_ROWS,
    READY_MADE,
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
WORDS = np.array(["no", "yes"])[d]

every_kind = pytest.mark.parametrize("kind", KINDS)

OUTCOMES = {
    "list": y.tolist(),
    "one-column frame": pd.DataFrame({"income": y}),
    "nullable": pd.Series(y, dtype="Float64"),
    "arrow": pd.Series(y, dtype="float64[pyarrow]"),
    "polars": pl.Series(y),
    "read-only": np.broadcast_to(y, y.shape),
}


@every_kind
@pytest.mark.parametrize("form", OUTCOMES)
def test_the_outcomes_form_makes_no_difference(kind, form):
    found = results(build(kind), X, OUTCOMES[form], treatment=d)
    assert_allclose(found, clean_results(kind), atol=1e-10)


CODINGS = {
    "floats": (d.astype(float), None),
    "booleans": (d.astype(bool), None),
    "nullable booleans": (pd.Series(d, dtype="boolean"), None),
    "arrow": (pd.Series(d, dtype="uint8[pyarrow]"), None),
    "one-column frame": (pd.DataFrame({"treatment": d}), None),
    "strings": (WORDS.tolist(), "no"),
    "unused level": (pd.Categorical(WORDS, ["yes", "maybe", "no"]), "no"),
    "polars enum": (pl.Series(WORDS, dtype=pl.Enum(["yes", "maybe", "no"])), "no"),
}


@every_kind
@pytest.mark.parametrize("coding", CODINGS)
def test_the_treatments_coding_makes_no_difference(kind, coding):
    treatment, control = CODINGS[coding]
    found = results(build(kind, control=control), X, y, treatment=treatment)
    assert_allclose(found, clean_results(kind), atol=1e-10)


@pytest.mark.parametrize("kind", ["predict", "transformer", *READY_MADE])
def test_a_treatment_coded_one_and_two_gives_the_same(kind):
    found = results(build(kind), X, y, treatment=d + 1)
    assert_allclose(found, clean_results(kind), atol=1e-10)


def test_a_formula_that_meets_one_and_two_beside_their_probability_warns():
    with pytest.warns(UserWarning, match="treatment - m is no residual"):
        found = results(build("estimate"), X, y, treatment=d + 1)
    assert_allclose(found, clean_results("estimate"), atol=1e-10)


@pytest.mark.parametrize("kind", READY_MADE)
def test_a_control_that_sorts_last_is_still_the_reference(kind):
    treatment = np.array(["placebo", "drug"])[d]
    found = results(build(kind, control="placebo"), X, y, treatment=treatment)
    assert_allclose(found, clean_results(kind), atol=1e-10)


@pytest.mark.parametrize("kind", READY_MADE)
def test_text_arms_need_a_control_and_the_error_lists_them(kind):
    with pytest.raises(ValueError, match="levels 'no', 'yes'.*control="):
        fit(build(kind), X, y, treatment=WORDS)


@pytest.mark.parametrize("kind", READY_MADE)
def test_a_control_that_is_not_in_the_data_lists_the_levels(kind):
    treatment = CODINGS["unused level"][0]
    with pytest.raises(ValueError, match="'maybe' is not in the data.*'no', 'yes'"):
        fit(build(kind, control="maybe"), X, y, treatment=treatment)


@every_kind
def test_levels_that_differ_by_case_or_spaces_are_refused(kind):
    treatment = ["Yes", "yes ", *["no", "Yes"] * (N_ROWS // 2 - 1)]
    with pytest.raises(ValueError, match="'Yes' and 'yes ' .* only by case or spaces"):
        fit(build(kind, control="no"), X, y, treatment=treatment)


def with_holes(values, hole=np.nan):
    return [hole if row in (4, 9) else value for row, value in enumerate(values)]


HOLES = {
    "y": ("y", with_holes(y)),
    "infinite y": ("y", with_holes(y, np.inf)),
    "nullable y": ("y", pd.Series(with_holes(y, None), dtype="Float64")),
    "masked y": ("y", np.ma.array(y, mask=np.isnan(with_holes(y)))),
    "treatment": ("treatment", with_holes(d)),
    "text treatment": ("treatment", with_holes(WORDS)),
    "nullable treatment": ("treatment", pd.array(with_holes(d == 1, None))),
    "category": ("treatment", pd.Categorical(with_holes(WORDS, None))),
    "polars": ("treatment", pl.Series(with_holes(WORDS.tolist(), None))),
    "weights": ("sample_weight", with_holes(np.ones(N_ROWS))),
}


@every_kind
@pytest.mark.parametrize("case", HOLES)
def test_missing_values_name_the_variable_and_the_count(kind, case):
    name, values = HOLES[case]
    with pytest.raises(ValueError, match=f"^{name} is missing .* in 2 rows"):
        fit(build(kind), X, **{"y": y, "treatment": d, name: values})


@pytest.mark.parametrize("kind", [k for k in KINDS if k not in ("transformer", "QTE")])
@pytest.mark.parametrize("case", ["y", "weights"])
def test_missing_values_are_refused_in_score_too(kind, case):
    name, values = HOLES[case]
    model = fit(build(kind), X, y, treatment=d)
    with pytest.raises(ValueError, match=f"^{name} is missing .* in 2 rows"):
        apply(model, X, **{"y": y, "treatment": d, name: values})


@every_kind
def test_a_missing_value_in_the_treatment_column_is_named(kind):
    with pytest.raises(ValueError, match="^treatment is missing .* in 2 rows"):
        fit(build(kind, column=3), np.column_stack([X, with_holes(d)]), y)


@every_kind
def test_rows_go_by_position_and_indexes_that_disagree_warn(kind):
    outcome = pd.Series(y, index=np.arange(N_ROWS)[::-1])
    with pytest.warns(UserWarning, match="indexes of X and y disagree"):
        found = results(build(kind), pd.DataFrame(X), outcome, treatment=d)
    assert_allclose(found, clean_results(kind), atol=1e-10)


@every_kind
def test_indexes_that_agree_are_silent_whatever_they_are(kind):
    index = np.arange(N_ROWS)[::-1] % 7
    frame, outcome = pd.DataFrame(X, index), pd.Series(y, index)
    found = results(build(kind), frame, outcome, treatment=pd.Series(d, index))
    assert_allclose(found, clean_results(kind), atol=1e-10)


@every_kind
def test_rows_sorted_by_treatment_are_spread_over_the_folds(kind):
    order = np.argsort(d, kind="stable")
    extra = {"instrument": z[order]} if kind in INSTRUMENTED else {}
    found = fit(build(kind), X[order], y[order], treatment=d[order], **extra)
    assert np.ptp(np.bincount(found.folds_[0], d[order])) <= 1
    folds = found.folds_[0][np.argsort(order)]
    expected = fit(build(kind, cv=folds), X, y, treatment=d)
    for name, values in expected.oof_predictions_.items():
        assert_allclose(found.oof_predictions_[name], values[:, order], atol=1e-10)


@every_kind
def test_an_arm_too_rare_for_the_folds_is_named_with_its_count_and_the_cure(kind):
    treatment = ["drug"] * 2 + ["placebo"] * (N_ROWS - 2)
    message = "Arm 'drug' of treatment has only 2 rows.*n_folds to at most 2"
    with pytest.raises(ValueError, match=message):
        fit(build(kind, control="placebo"), X, y, treatment=treatment)


@every_kind
def test_a_variable_of_another_length_is_named(kind):
    with pytest.raises(ValueError, match="treatment has 149 rows and X has 150"):
        fit(build(kind), X, y, treatment=d[1:])


class Unpenalised(QuickClassifier):
    penalty = 0


@every_kind
def test_whole_weights_equal_repeated_rows(kind):
    weights = np.arange(N_ROWS) % 4
    rows = np.repeat(np.arange(N_ROWS), weights)
    extra = {"instrument": z[rows]} if kind in INSTRUMENTED else {}
    # A ready-made estimator scales the weights, which only a penalty would notice.
    models = (QuickRegressor(0), Unpenalised()) if kind in READY_MADE else ()
    found = build(kind, *models, cv=FOLDS)
    fit(found, X, y, treatment=d, sample_weight=weights)
    expected = build(kind, *models, cv=FOLDS[rows])
    fit(expected, X[rows], y[rows], treatment=d[rows], **extra)
    for name, values in expected.oof_predictions_.items():
        assert_allclose(found.oof_predictions_[name][:, rows], values, atol=1e-10)
    if hasattr(found, "estimate_"):
        assert found.estimate_ == pytest.approx(expected.estimate_)


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.uint64])
def test_integers_do_not_wrap_around_in_a_formula(dtype):
    def lowest(treatment, g):
        return (200 * treatment - 1).min()

    model = CrossFitEstimator(lowest, {"g": QuickRegressor()})
    assert model.fit(X, y, treatment=d.astype(dtype)).estimate_ == -1


def test_a_regressor_refuses_a_text_response():
    graph = {"m": Nuisance(QuickRegressor(), response="treatment")}
    with pytest.raises(ValueError, match="'m' is a regressor, but treatment is not"):
        CrossFitEstimator(None, graph, mode="predict").fit(X, treatment=WORDS)


def test_a_classifier_refuses_a_continuous_response():
    with pytest.raises(ValueError, match="y is continuous, with 150 distinct values"):
        CrossFitEstimator(None, {"g": QuickClassifier()}, mode="predict").fit(X, y)


def test_an_ordered_outcome_whose_top_level_sorts_first_warns():
    outcome = pd.cut(pd.Series(y), [-np.inf, 1, np.inf], labels=["low", "high"])
    with pytest.warns(UserWarning, match="probabilities are those of 'low'"):
        build("T", QuickClassifier()).fit(X, outcome, treatment=d)


def spreadsheet(values, dtype):
    cells = values.round(2).astype(dtype).astype(object)
    cells[70] = "#DIV/0!"
    return cells


@pytest.mark.parametrize("dtype", [str, object])
@pytest.mark.parametrize(
    ("kind", "name", "values"),
    [
        *[(kind, "y", y) for kind in ("predict", "PL", "T")],
        ("PL", "treatment", X[:, 0] + y),
        ("ATE", "treatment", d),
        ("PLIV", "instrument", X[:, 0] + y),
        ("PL", "sample_weight", 1 + y**2),
    ],
)
def test_one_cell_of_text_among_numbers_is_named(kind, name, values, dtype):
    variables = {"y": y, "treatment": d, name: spreadsheet(values, dtype)}
    with pytest.raises(ValueError, match=f"^{name} must .* position 70: '#DIV/0!'"):
        fit(build(kind), X, **variables)


def test_arms_named_by_numbers_and_a_word_are_no_stray_text():
    arms = np.array(["10", "20", "placebo"])[np.arange(N_ROWS) % 3]
    with pytest.raises(ValueError, match="control="):
        build("T").fit(X, y, treatment=arms)
