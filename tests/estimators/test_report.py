import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

from sklearn_crossfit import CrossFitWarning, PartiallyLinear, crossfit_multi
from tests.estimators.catalogue import KINDS, build, fit, sample

X, y, d, z = sample()
ROW = np.arange(len(y))
TABLE = pd.DataFrame(X, columns=["a", "b", "c"]).assign(course=d)
WAGE, FIRM = pd.Series(y, name="wage"), pd.Series(ROW // 5, name="firm")


def flat(report):
    return " ".join(str(report).split())


@pytest.mark.parametrize("kind", KINDS)
def test_a_report_has_the_users_names_the_rows_and_the_nuisances(kind):
    model = fit(build(kind, column="course"), TABLE, WAGE, groups=FIRM)
    text = flat(pickle.loads(pickle.dumps(model)).report())
    assert "Outcome wage Treatment course" in text
    assert "Rows 150 in 30 clusters (firm)" in text
    for name, score in model.nuisance_scores_["score"].dropna().items():
        assert name in text
        assert f"{score:.4g}" in text
    assert "Warnings" not in text


def test_a_report_tells_the_fit_and_not_the_parameters_since():
    model = build("ATE", column="course", estimand="att", method="tmle", trim=0.4)
    model.fit(TABLE, WAGE).set_params(estimand="ate", method="aipw", trim=0)
    text = flat(model.report())
    assert "Estimand the average treatment effect on the treated, by TMLE" in text
    assert "(1 against 0)" in text
    assert f"Trimmed {model.n_trimmed_} rows with a propensity below 0.4" in text
    assert f"{model.estimate_:.4g} {model.stderr_:.4g}" in text


def test_warnings_are_kept_whatever_the_filters_and_replaced_by_the_next_fit():
    model = build("ATE", column="course", clip=0.45)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        model.fit(TABLE, WAGE.set_axis(ROW[::-1]), groups=ROW % 9)
    text = flat(model.report())
    assert len(model.warnings_) == 3
    assert all(part in text for part in ("indexes of X and y", "9 clusters", "overlap"))
    assert f"Clipped {model.n_clipped_} rows" in text
    assert model.set_params(clip=0.01).fit(TABLE, WAGE).warnings_ == []


def test_a_warning_that_is_an_error_does_not_lose_the_fit():
    model = build("PL", column="course")
    with pytest.raises(CrossFitWarning, match="9 clusters"):
        model.fit(TABLE, WAGE, groups=ROW % 9)
    assert np.isfinite(model.estimate_)


def test_each_method_of_a_batch_has_its_own_warnings_and_section():
    methods = {
        "sound": build("ATE"),
        "tight": build("ATE", clip=0.45),
        "broken": PartiallyLinear(Ridge(alpha=-1), 0.5, n_folds=3),
    }
    with pytest.warns(CrossFitWarning, match="'tight'|'broken'"):
        result = crossfit_multi(methods, X, y, treatment=d)
    assert [len(model.warnings_) for model in result.values()] == [0, 1, 1]
    assert str(result) == str(result.report())
    assert "broken: PartiallyLinear" in str(result)
    assert "0 repetitions; 1 failed" in str(result)


def test_the_users_text_stays_text_in_html():
    arms = pd.Series(np.array(["<i>", "<u>"])[d], name="<b>&")
    methods = {"<script>": build("ATE", control="<i>", clip=0.45)}
    with pytest.warns(CrossFitWarning, match="overlap"):
        result = crossfit_multi(methods, X, WAGE.rename("<em>"), treatment=arms)
    html = result.report()._repr_html_()
    assert not any(tag in html for tag in ("<i>", "<u>", "<b>&", "<script>", "<em>"))
    assert "&lt;script&gt;" in html


def test_a_report_needs_a_fit():
    with pytest.raises(NotFittedError):
        PartiallyLinear().report()
