"""The schedule against values from the R package crossfit and a brute-force run."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression

from sklearn_crossfit import CrossFitEstimator, Nuisance

REFERENCE = Path(__file__).parents[1] / "reference"
SCHEDULES = json.loads((REFERENCE / "schedule_cases.json").read_text())
DATA = pd.read_csv(REFERENCE / "schedule_data.csv")


def nuisance(spec):
    response = spec["response"]
    if spec["response_minus"]:
        assert (response, spec["response_minus"]) == ("y", ["b"])

        def response(y, b):
            return y - b

    return Nuisance(
        LinearRegression(),
        response=response,
        features=spec["features"],
        inputs=spec["inputs"],
        train_folds=spec["train_folds"],
    )


def covariance(y, treatment, g, m):
    return np.mean((y - g) * (treatment - m))


def difference(g, m):
    return g - m


@pytest.mark.parametrize("case", SCHEDULES["cases"], ids=lambda case: case["name"])
def test_schedule_matches_reference(case):
    expected, estimates = case["expected"], case["mode"] == "estimate"
    X = DATA.drop(columns=["y", "treatment"])
    estimator = CrossFitEstimator(
        covariance if estimates else difference,
        {name: nuisance(spec) for name, spec in case["nuisances"].items()},
        cv=SCHEDULES["folds"][str(case["n_folds"])],
        **{k: case[k] for k in ("mode", "eval_folds", "fold_allocation", "nested")},
    )
    plan = estimator.plan()
    estimator.fit(X, DATA["y"], treatment=DATA["treatment"])

    result = estimator.estimate_ if estimates else estimator.predict(X[:4])
    assert_allclose(result, expected["result"], rtol=0, atol=1e-9)
    assert estimator.plan_ == plan
    assert estimator.n_fits_ == 3 * plan.n_fits
    if case["nested"]:
        assert plan.n_fits == expected["fits_per_repeat"]
        return
    assert plan.min_folds == expected["min_folds"]
    windows = plan.to_frame().query("panel == 0")
    assert [
        {"nuisance": row.nuisance, "train_folds": list(row.train_folds)}
        for row in windows.itertuples()
    ] == expected["panel_0"]
    if estimates:
        assert_allclose(
            estimator.repeat_estimates_, expected["repeat_estimates"], rtol=0, atol=1e-9
        )
