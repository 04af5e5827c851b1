"""The follow-ups under the options of the ready-made estimators."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import AverageTreatmentEffect, PartiallyLinear, crossfit_multi
from tests.inference.parts import (
    ARMS,
    FOLDS,
    LABELS,
    SAMPLING,
    TREATED,
    B,
    X,
    Y,
    average_effect,
)

OUTCOMES = pd.DataFrame(B + 3, columns=["u", "v"])


@pytest.mark.parametrize(
    ("model", "treatment"),
    [
        (AverageTreatmentEffect(Ridge(), LogisticRegression()), ARMS),
        (AverageTreatmentEffect(Ridge(), LogisticRegression(), estimand="att"), ARMS),
        (PartiallyLinear(Ridge(), Ridge()), ARMS),
        (PartiallyLinear(Ridge(), LogisticRegression()), ARMS),
    ],
    ids=["ate", "att", "a dose", "arms solved together"],
)
def test_several_outcomes_answer_as_each_would_alone(model, treatment):
    def answers(y):
        model.set_params(cv=FOLDS).fit(X, y, treatment=treatment, **SAMPLING["both"])
        tables = [model.summary(), model.sensitivity()]
        if hasattr(model, "contrast"):
            tables.append(model.contrast("ratio").summary())
        if not isinstance(model, PartiallyLinear) or model.arms_ is None:
            tables += [model.effects_by(LABELS).summary(), model.project(X).summary()]
        return tables

    for both, alone in zip(answers(OUTCOMES), answers(OUTCOMES["v"]), strict=True):
        assert_allclose(both.xs("v", level="outcome"), alone, rtol=1e-6)


def test_several_outcomes_are_named_by_outcome_and_effect():
    methods = {"m": AverageTreatmentEffect(Ridge(), 0.3)}
    result = crossfit_multi(methods, X, OUTCOMES, treatment=TREATED, random_state=0)
    assert result["m"].estimate_["v", "1 vs 0"] == result["m"].result_.estimate.iloc[1]
    assert list(result.summary()["parameter"]) == [("u", "1 vs 0"), ("v", "1 vs 0")]
    assert result.estimates().estimate.index[1] == ("m", ("v", "1 vs 0"))


def test_every_table_says_that_rows_were_trimmed():
    model = average_effect(TREATED, trim=0.25)
    results = [model, model.result_, model.contrast(), model.effects_by(LABELS)]
    results += [model.project(X).at(X[:2]).derive(sum)]
    for table in [*(result.summary() for result in results), model.sensitivity()]:
        assert table.columns.name == f"{model.n_trimmed_} rows trimmed"


def test_trimmed_rows_have_no_weight_in_the_balance():
    model = average_effect(TREATED, trim=0.25)
    p = model.oof_predictions_["propensity"][0]
    weights = (np.minimum(p, 1 - p) >= 0.25) / np.where(TREATED, p, 1 - p)
    sums, squares = np.bincount(TREATED, weights), np.bincount(TREATED, weights**2)
    assert_allclose(model.effective_sizes_, sums**2 / squares)


def test_an_arm_whose_outcomes_are_all_missing_does_not_count_in_a_subgroup():
    lost = (LABELS == "east") & (TREATED == 1)
    model = average_effect(
        TREATED, np.where(lost, np.nan, Y), missing=LogisticRegression()
    )
    with pytest.raises(ValueError, match="'east' has no row with treatment = 1"):
        model.effects_by(LABELS)
