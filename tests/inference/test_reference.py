"""The follow-ups against DoubleML 0.11.4 on the pension data."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.causal.test_reference_estimates import ESTIMATORS

PATH = Path(__file__).parents[1] / "reference" / "followup_cases.json"
CASES = json.loads(PATH.read_text())


@pytest.mark.parametrize("name", CASES["cases"])
def test_follow_ups_match_doubleml(name, pension):
    case = CASES["cases"][name]
    model = ESTIMATORS[name]().set_params(cv=np.arange(len(pension)) % 5)
    model.set_params(keep_models=False).fit(
        pension[CASES["features"]],
        pension[CASES["outcome"]],
        treatment=pension[CASES["treatment"]],
    )
    assert model.estimate_ == pytest.approx(case["estimate"], rel=1e-6)
    found = model.sensitivity(0.04, 0.03).iloc[0]
    for key, value in case["sensitivity"].items():
        tolerance = {"abs": 1e-4} if key == "robustness_value" else {"rel": 1e-6}
        assert found[key] == pytest.approx(value, **tolerance), key
    for question, columns in (("effects_by", "by"), ("project", "basis")):
        result = getattr(model, question)(pension[CASES[columns]])
        for key, values in case.get(question, {}).items():
            assert_allclose(getattr(result, key), values, rtol=1e-6)
