"""Methods, trimming, missing outcomes and several outcomes, against short formulas."""

import pickle

import causaldata
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, logit
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitWarning,
    PartiallyLinear,
    TLearner,
    crossfit_multi,
)
from tests.causal.learners import logistic
from tests.causal.test_scores import (
    ARM,
    DOSES,
    GROUPS,
    LINEAR,
    LOGISTIC,
    OFFER,
    SUCCESS,
    TAKEN,
    WEIGHTS,
    N,
    Sampling,
    X,
    Y,
    assert_matches,
)

METHODS = ["aipw", "normalized", "tmle"]
OBSERVED = np.random.default_rng(1).random(N) < expit(1 + 0.5 * X[:, 1] - 0.5 * OFFER)
GAPPY = np.where(OBSERVED, Y, np.nan)


@pytest.fixture(
    params=[Sampling(), Sampling(WEIGHTS, GROUPS)], ids=["plain", "weights and groups"]
)
def s(request):
    return request.param


def mean_by_hand(s, method, y, among, inverse, predicted):
    if method == "normalized":
        inverse = inverse * (s.w @ among) / (s.w @ inverse)
    if method == "tmle":
        low, span = y.min(), np.ptp(y)
        offset = logit(((predicted - low) / span).clip(1e-6, 1 - 1e-6))
        used = s.w * inverse > 0
        shift = sm.GLM(
            (y[used] - low) / span,
            np.ones(used.sum()),
            sm.families.Binomial(),
            offset=offset[used],
            var_weights=(s.w * inverse)[used],
        ).fit(tol=1e-12)
        predicted = low + span * expit(offset + shift.params[0])
    return among * predicted + inverse * (y - predicted)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("estimand", ["ate", "att"])
@pytest.mark.parametrize("trim", [0, 0.3])
@pytest.mark.parametrize("has_gaps", [False, True], ids=["complete", "missing"])
def test_every_combination_follows_its_formula(s, method, estimand, trim, has_gaps):
    seen = OBSERVED if has_gaps else np.ones(N, dtype=bool)
    y, p = np.where(seen, Y, Y[seen].min()), s.logistic(OFFER)
    stays = (1 - p >= trim) & ((p >= trim) | (estimand == "att"))
    among = 1.0 * stays * (OFFER if estimand == "att" else 1)
    means, weights = [], 0
    for arm, chance in enumerate([1 - p, p]):
        own = arm == OFFER
        inverse = stays * own * seen * (p if estimand == "att" else 1) / chance
        if has_gaps:
            inverse /= s.logistic(1 * seen, own)
        predicted, weights = s.linear(y, own & seen), weights + inverse
        means.append(mean_by_hand(s, method, y, among, inverse, predicted))
    model = AverageTreatmentEffect(
        LINEAR, LOGISTIC, estimand=estimand, method=method, trim=trim, missing=LOGISTIC
    )
    s.fit(model, np.where(seen, Y, np.nan), treatment=OFFER)
    # A group with no row that is observed and stays has no leverage, and is no unit.
    count = None if s.groups is None else len(set(s.groups[weights > 0]))
    assert_matches(model, s.ratios((means[1] - means[0], among, weights), count=count))
    expected = s.ratios(*[(mean, among, weights) for mean in means])
    assert_allclose(model.arm_means_, expected[0])
    assert model.n_trimmed_ == (~stays).sum()
    assert (model.n_trimmed_ > 0) == bool(trim)


def test_tmle_keeps_a_rare_risk_in_range_where_aipw_leaves_it():
    y = 1 * ((OFFER == 1) & (X[:, 0] > 1.5))
    y[np.flatnonzero(OFFER == 0)[0]] = 1
    chance = np.where((OFFER == 1) & (X[:, 0] < 1.5) & (X[:, 0] > 1), 0.02, 0.5)
    table = pd.DataFrame({"u": X[:, 0], "p": chance})
    aipw, tmle = (
        Sampling()
        .fit(AverageTreatmentEffect(LINEAR, "p", method=m), y, table, treatment=OFFER)
        .arm_means_
        for m in ("aipw", "tmle")
    )
    assert aipw.min() < 0 <= tmle.min()


def test_tmle_gives_an_arm_without_events_a_risk_of_zero():
    model = AverageTreatmentEffect(LOGISTIC, LOGISTIC, method="tmle")
    assert Sampling().fit(model, SUCCESS * OFFER, treatment=OFFER).arm_means_[0] == 0


def test_the_methods_share_all_their_fits():
    methods = {m: AverageTreatmentEffect(LINEAR, LOGISTIC, method=m) for m in METHODS}
    assert crossfit_multi(methods, X, Y, treatment=ARM, random_state=0).n_fits == 10


def test_a_trim_that_leaves_out_an_arm_is_refused():
    with pytest.raises(ValueError, match="trim=0.3 leaves out 600 of 600 rows.*Lower"):
        AverageTreatmentEffect(LINEAR, 0.2, trim=0.3).fit(X, Y, treatment=OFFER)


def test_trimming_is_the_cure_that_poor_overlap_names():
    rng = np.random.default_rng(0)
    treatment = rng.binomial(1, expit(3 * X[:, 0]))
    model = AverageTreatmentEffect(LINEAR, LOGISTIC, random_state=0)
    with pytest.warns(CrossFitWarning, match="Poor overlap.*trim=0.05"):
        model.fit(X, Y, treatment=treatment)
    assert model.set_params(trim=0.05).fit(X, Y, treatment=treatment).n_clipped_ == 0


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"method": "ipw"}, Y, "method must be one of 'aipw'"),
        ({"trim": 0.5}, Y, "trim must be a number from 0 to below 0.5"),
        ({"missing": "drop"}, Y, "missing must be one of"),
        ({"missing": LINEAR}, GAPPY, "missing must be .* a classifier"),
        ({"missing": None}, Y, "missing must be .* a classifier"),
        ({}, GAPPY, r"y is missing \(NaN\).*missing='weight'"),
        ({"missing": "weight"}, np.where(OBSERVED, Y, np.inf), "or infinite"),
        ({"missing": "weight"}, Y * np.nan, "missing in every row"),
        ({"missing": "weight"}, np.where(OFFER, Y, np.nan), "no training row of level"),
    ],
)
def test_bad_options_and_outcomes_are_named(options, y, message):
    with pytest.raises(ValueError, match=message):
        AverageTreatmentEffect(LINEAR, 0.5, **options).fit(X, y, treatment=OFFER)


@pytest.mark.parametrize(
    "y",
    [
        np.where(OBSERVED, np.array(["no", "yes"], dtype=object)[SUCCESS], None),
        pd.Series(SUCCESS, dtype="Int64").where(OBSERVED),
        pd.Series(SUCCESS == 1, dtype="boolean").where(OBSERVED),
    ],
    ids=["text", "nullable", "boolean"],
)
def test_any_mark_of_a_missing_outcome_is_read_alike(y):
    model = AverageTreatmentEffect(LOGISTIC, 0.5, missing=LOGISTIC)
    found = Sampling().fit(model, y, treatment=OFFER).estimate_
    floats = np.where(OBSERVED, SUCCESS, np.nan)
    assert found == Sampling().fit(model, floats, treatment=OFFER).estimate_


def test_an_outcome_may_be_missing_in_one_arm_only_and_in_a_search():
    table = pd.DataFrame({"u": X[:, 0], "d": OFFER, "y": np.where(OFFER, Y, GAPPY)})
    model = AverageTreatmentEffect(
        LINEAR, 0.5, missing=LOGISTIC, outcome_column="y", treatment_column="d"
    )
    search = GridSearchCV(model, {"method": METHODS}, cv=2, error_score="raise")
    best = pickle.loads(pickle.dumps(search.fit(table).best_estimator_))
    assert (best.oof_predictions_["observation"][0, :, 1] == 1).all()
    assert f"{table['y'].isna().sum()} with a missing outcome" in str(best.report())


def test_an_outcome_that_some_rows_never_have_warns():
    y = np.where(X[:, 1] + 0.2 * np.sin(np.arange(N)) > 1, np.nan, Y)
    model = AverageTreatmentEffect(LINEAR, 0.5, missing=logistic(C=100))
    with pytest.warns(CrossFitWarning, match="hardly ever observed"):
        Sampling().fit(model, y, treatment=OFFER)


OUTCOMES = pd.DataFrame({"pay": Y, "hours": X[:, 0] * ARM + np.sin(np.arange(N))})


@pytest.mark.parametrize(
    ("model", "treatment", "outcomes"),
    [
        (PartiallyLinear(LINEAR, LINEAR), DOSES[:, 0], OUTCOMES),
        (PartiallyLinear(LINEAR, LINEAR, fold_allocation="disjoint"), DOSES, OUTCOMES),
        (PartiallyLinear(LOGISTIC, LOGISTIC), ARM, OUTCOMES > 0.5),
        (AverageTreatmentEffect(LINEAR, LOGISTIC), OFFER, OUTCOMES),
        (AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"), ARM, OUTCOMES),
        (
            AverageTreatmentEffect(LOGISTIC, LOGISTIC, method="tmle"),
            ARM,
            OUTCOMES > 0.5,
        ),
        (
            AverageTreatmentEffect(LINEAR, LOGISTIC, missing=LOGISTIC),
            OFFER,
            OUTCOMES.assign(pay=GAPPY),
        ),
    ],
)
def test_several_outcomes_give_what_each_gives_alone(s, model, treatment, outcomes):
    together = s.fit(clone(model), outcomes, treatment=treatment)
    for name, y in outcomes.items():
        alone = s.fit(clone(model), y, treatment=treatment)
        pd.testing.assert_frame_equal(
            together.summary().loc[name], alone.summary(), check_names=False
        )
        assert_allclose(together.estimate_[name], alone.estimate_)
        if hasattr(alone, "arm_means_"):
            assert_allclose(together.arm_means_[name], alone.arm_means_)
    assert together.score(X, outcomes, treatment=treatment) < 1


def test_several_outcomes_may_be_columns_and_are_refused_elsewhere():
    table = OUTCOMES.assign(u=X[:, 0], d=TAKEN)
    model = PartiallyLinear(
        LINEAR, LINEAR, outcome_column=["pay", "hours"], treatment_column="d"
    )
    assert list(model.fit(table).estimate_.index) == [(o, "1 vs 0") for o in OUTCOMES]
    with pytest.raises(ValueError, match="Only PartiallyLinear and Average"):
        TLearner().fit(X, OUTCOMES, treatment=TAKEN)


def test_quitting_smoking_adds_weight_by_every_method():
    data = causaldata.nhefs.load_pandas().data
    features = "sex race age education smokeintensity smokeyrs exercise active wt71"
    methods = {m: AverageTreatmentEffect(method=m, missing="weight") for m in METHODS}
    assert data["wt82_71"].isna().any()
    result = crossfit_multi(
        methods,
        data[features.split()],
        data["wt82_71"],
        treatment=data["qsmk"].astype(int),
        random_state=0,
    )
    assert result.summary()["estimate"].between(3.0, 3.8).all()


@pytest.mark.parametrize("method", METHODS)
def test_outcomes_with_gaps_of_their_own_are_fitted_and_rated_as_if_alone(method):
    outcomes = pd.DataFrame({"large": 1e4 + Y, "gappy": GAPPY})
    model = AverageTreatmentEffect(
        LINEAR, LOGISTIC, method=method, missing=LOGISTIC, random_state=0
    )
    both, large, gappy = (
        clone(model).fit(X, y, treatment=OFFER)
        for y in (outcomes, outcomes["large"], GAPPY)
    )
    assert_allclose(both.arm_means_["gappy"], gappy.arm_means_)
    scores = [fit.nuisance_scores_["score"] for fit in (both, large, gappy)]
    mean = (scores[1]["outcome"] + scores[2]["outcome"]) / 2
    assert_allclose(scores[0]["outcome"], mean)
    assert_allclose(scores[0]["observation"], scores[2]["observation"])


def test_a_frame_of_outcomes_may_mix_booleans_and_numbers():
    mixed = pd.DataFrame({"amount": Y, "success": Y > 0})
    model = PartiallyLinear(LINEAR, LINEAR, random_state=0)
    found, expected = (
        model.fit(X, y, treatment=OFFER).estimate_ for y in (mixed, mixed.astype(float))
    )
    assert_allclose(found, expected)


def test_an_arm_in_few_clusters_warns():
    groups = np.arange(N) % 50
    with pytest.warns(CrossFitWarning, match=r"only 9\.4 effective units.* an arm"):
        AverageTreatmentEffect(LINEAR, 0.14, random_state=0).fit(
            X, Y, treatment=1 * (groups < 7), groups=groups
        )
