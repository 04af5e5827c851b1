import pickle

import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import (
    AverageTreatmentEffect,
    DRLearner,
    LocalAverageTreatmentEffect,
    RLearner,
    XLearner,
    crossfit_multi,
)

RNG = np.random.default_rng(0)
X = RNG.normal(size=(400, 2))
DOSE = X[:, 0] + 2 * RNG.normal(size=400)
TREATED = (DOSE > 1).astype(int)
Y = TREATED + X[:, 0] + RNG.normal(size=400)


def average(treatment=TREATED, **options):
    model = AverageTreatmentEffect(Ridge(), LogisticRegression(), random_state=0)
    return model.set_params(**options).fit(X, Y, treatment=treatment)


def outlines(ax):
    return [patch.get_data() for patch in ax.patches if not patch.get_fill()]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().texts]


def percentages(values, edges):
    return 100 * np.histogram(values, edges)[0] / len(values)


def test_two_arms_show_the_propensity_by_observed_arm():
    model = average()
    propensity = model.oof_predictions_["propensity"][0]
    for arm, data in zip((0, 1), outlines(model.plot_overlap()), strict=True):
        assert_allclose(
            data.values, percentages(propensity[arm == TREATED], data.edges)
        )


def test_more_arms_show_each_probability_over_all_rows(cut_off):
    arms = np.array(["none", r"$\nonsense$", "long " * 20 + "name"])
    model = average(arms[np.digitize(DOSE, [-1, 1])], control="none")
    ax, columns = model.plot_overlap(), model.oof_predictions_["propensity"][0].T
    for column, data in zip(columns, outlines(ax), strict=True):
        assert_allclose(data.values, percentages(column, data.edges))
    assert legend(ax)[0] == "probability of treatment = none"
    assert cut_off(ax) == []


def test_the_control_comes_first_whatever_its_value():
    ax = average(control=1, n_repeats=2).plot_overlap()
    assert ax.get_xlabel() == "probability of treatment = 0"
    assert legend(ax)[0] == f"{TREATED.sum()} rows with treatment = 1"


def test_the_bounds_are_those_of_the_fit():
    model = pickle.loads(pickle.dumps(average(clip=0.02).set_params(clip=0.3)))
    assert [line.get_xdata()[0] for line in model.plot_overlap().lines] == [0.02, 0.98]


@pytest.mark.parametrize(("learner", "n_bounds"), [(DRLearner, 2), (XLearner, 0)])
def test_bounds_are_drawn_only_where_something_is_clipped(learner, n_bounds):
    model = learner(Ridge(), LogisticRegression(), Ridge(), random_state=0)
    model.fit(X, Y, treatment=TREATED)
    ax = pyplot.subplots()[1]
    assert model.plot_overlap(ax) is ax
    assert len(ax.lines) == n_bounds


def test_a_local_effect_shows_its_instrument():
    model = LocalAverageTreatmentEffect(Ridge(), LogisticRegression(), 0.3)
    model.fit(X, Y, treatment=TREATED * (X[:, 1] > -1) * (Y > -1), instrument=TREATED)
    assert model.plot_overlap().get_xlabel() == "probability of instrument = 1"


def test_with_nothing_to_plot_the_error_says_why():
    with pytest.raises(NotFittedError):
        AverageTreatmentEffect().plot_overlap()
    with pytest.raises(ValueError, match="dose"):
        RLearner(Ridge(), Ridge(), Ridge()).fit(X, Y, treatment=DOSE).plot_overlap()
    broken = {"a": AverageTreatmentEffect(Ridge(alpha=-1), 0.3)}
    with pytest.warns(UserWarning, match="stopped"):
        result = crossfit_multi(broken, X, Y, treatment=TREATED)
    with pytest.raises(ValueError, match="Every repetition failed"):
        result["a"].plot_overlap()


def test_more_arms_also_show_each_probability_among_the_rows_that_got_the_arm():
    arms = np.digitize(DOSE, [-1, 1])
    model = average(arms)
    filled = [p.get_data() for p in model.plot_overlap().patches if p.get_fill()]
    assert len(filled) == 3
    for arm, data in enumerate(filled):
        own = model.oof_predictions_["propensity"][0][arms == arm, arm]
        assert_allclose(data.values, percentages(own, data.edges))


def test_a_rare_arm_is_spread_over_an_axis_of_log_odds(cut_off):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(8000, 2))
    treated = rng.random(8000) < 0.005 * np.exp(X[:, 0])
    model = AverageTreatmentEffect(Ridge(), LogisticRegression(), estimand="att")
    model.set_params(random_state=0).fit(X, rng.normal(size=8000), treatment=treated)
    ax = model.plot_overlap()
    assert ax.get_xscale() == "logit"
    assert max(data.values.max() for data in outlines(ax)) < 30
    assert cut_off(ax) == []
