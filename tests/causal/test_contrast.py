import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklearn_crossfit import CrossFitWarning
from tests.inference.parts import ARMS, LABELS, SAMPLING, TREATED, Y, average_effect

EVENT = 1.0 * (Y + ARMS > 2.5)
NAMED = np.array(["placebo", "low", "high"])[ARMS]


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_the_default_contrast_is_the_estimator_s_own(estimand):
    options = {"cv": None, "n_folds": 3, "n_repeats": 3, "random_state": 0}
    model = average_effect(NAMED, control="placebo", estimand=estimand, **options)
    model.set_params(estimand="changed after the fit")
    pd.testing.assert_frame_equal(model.contrast().summary(), model.summary())


def test_another_control_gives_what_a_new_fit_would():
    model, expected = (
        average_effect(NAMED, Y, SAMPLING["both"], control=control)
        for control in ("placebo", "low")
    )
    result = model.contrast(control="low").summary()
    pd.testing.assert_frame_equal(result, expected.summary(), rtol=1e-5)


@pytest.mark.parametrize(
    ("scale", "link"),
    [("ratio", np.log), ("odds_ratio", lambda p: np.log(p / (1 - p)))],
)
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_ratios_have_their_intervals_on_the_log_scale(scale, link, estimand):
    model = average_effect(TREATED, EVENT, estimand=estimand)
    means, stderrs = model.arm_means_.to_numpy(), model.arm_stderrs_.to_numpy()
    between = (stderrs @ stderrs - model.stderr_**2) / 2
    slopes = (link(means + 1e-6) - link(means - 1e-6)) / 2e-6
    stderr = np.sqrt(slopes**2 @ stderrs**2 - 2 * between * slopes.prod())
    logarithm = link(means[1]) - link(means[0])
    ratio, z = np.exp(logarithm), logarithm / stderr
    ends = np.exp(norm.interval(0.95, logarithm, stderr))
    result = model.contrast(scale)
    expected = [ratio, ratio * stderr, z, 2 * norm.sf(abs(z)), *ends]
    assert_allclose(result.summary(), [expected], rtol=1e-6)
    assert result.wald_test()["statistic"] == pytest.approx(z**2)
    assert_allclose(result.derive(lambda e: e).influence, result.influence, rtol=1e-6)
    assert_allclose(result.covariance, (ratio * stderr) ** 2)


@pytest.mark.parametrize(
    ("y", "arguments", "message"),
    [
        (Y - 5, {"scale": "ratio"}, "positive, but that of arm 0 is -"),
        (Y + 5, {"scale": "odds_ratio"}, "between 0 and 1"),
        (Y, {"scale": "risk"}, "scale must be one of"),
        (Y, {"control": 2}, "not an arm. The arms are 0, 1"),
    ],
)
def test_a_contrast_that_does_not_exist_is_refused(y, arguments, message):
    with pytest.raises(ValueError, match=message):
        average_effect(TREATED, y).contrast(**arguments)


def test_the_effect_on_the_treated_keeps_its_control():
    with pytest.raises(ValueError, match="Fit again with control=1"):
        average_effect(ARMS, estimand="att").contrast(control=1)


@pytest.mark.parametrize("sampling", ["plain", "groups"])
def test_contrasts_within_subgroups_compare_each_one_s_means(sampling):
    model = average_effect(ARMS, Y + 9, SAMPLING[sampling])
    differences = model.contrast(by=LABELS).summary()
    pd.testing.assert_frame_equal(differences, model.effects_by(LABELS).summary())
    means = model.auxiliary_estimates(by=LABELS)
    logarithm = means.derive(lambda m: np.log(m["north", 2] / m["north", 0]))
    ratios = model.contrast("ratio", by=LABELS).confint().loc["north", "2 vs 0"]
    # With few units, a contrast is corrected as a whole and each mean by itself.
    rtol = 1e-6 if sampling == "plain" else 0.003
    assert_allclose(ratios, np.exp(logarithm.confint().iloc[0]), rtol=rtol)


def test_a_subgroup_without_a_ratio_gets_nan():
    model = average_effect(TREATED, Y + 9 - 20 * (LABELS == "east"))
    with pytest.warns(CrossFitWarning, match="in a subgroup, which gets NaN"):
        ratios = model.contrast("ratio", by=LABELS)
    assert ratios.estimate.isna().tolist() == [True, False, False]
