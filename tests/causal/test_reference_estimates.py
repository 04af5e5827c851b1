"""The estimators against DoubleML 0.11.4 on the pension data."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from sklearn_crossfit import (
    AverageTreatmentEffect,
    LocalAverageTreatmentEffect,
    PartiallyLinear,
    PartiallyLinearIV,
)

CASES = json.loads((Path(__file__).parents[1] / "reference/dml_cases.json").read_text())
LINEAR = LinearRegression()
LOGISTIC = make_pipeline(
    StandardScaler(), LogisticRegression(solver="newton-cholesky", tol=1e-10)
)
ESTIMATORS = {
    "partially_linear": lambda: PartiallyLinear(LINEAR, LOGISTIC),
    "ate": lambda: AverageTreatmentEffect(LINEAR, LOGISTIC),
    "att": lambda: AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"),
    "partially_linear_iv": lambda: PartiallyLinearIV(LINEAR, LINEAR, LINEAR),
    "late": lambda: LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC),
    "partially_linear_clustered": lambda: PartiallyLinear(LINEAR, LOGISTIC),
}


# Linear models fit these data badly, and the partially linear fits say so.
@pytest.mark.filterwarnings("ignore:The estimate is likely biased")
@pytest.mark.parametrize("name", CASES["cases"])
def test_estimates_and_standard_errors_match_doubleml(name, pension):
    case, clustered = CASES["cases"][name], name.endswith("clustered")
    data = pension[:9900] if clustered else pension
    row = np.arange(len(data))
    variables = {v: data[case[v]] for v in ("treatment", "instrument") if v in case}
    folds = [row // (repeat + 1) % 5 for repeat in range(3)]
    if clustered:
        variables["groups"], folds = row // 11, row // 11 % 5

    estimator = ESTIMATORS[name]().set_params(cv=folds)
    estimator.fit(data[CASES["features"]], data[CASES["outcome"]], **variables)

    for key in case.keys() - {"treatment", "instrument"}:
        assert_allclose(getattr(estimator, f"{key}_"), case[key], rtol=1e-6)
