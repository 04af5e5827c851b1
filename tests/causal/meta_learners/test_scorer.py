"""EffectScorer."""

import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import BaseEstimator
from sklearn.compose import make_column_transformer
from sklearn.dummy import DummyRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OrdinalEncoder, StandardScaler
from sklearn.tree import ExtraTreeRegressor

from sklearn_crossfit import CrossFitEstimator, EffectScorer, Nuisance
from tests.estimators.catalogue import QuickClassifier, QuickRegressor, build, sample

X, y, d, z = sample()
FRAME = pd.DataFrame(X, columns=["a", "b", "c"])
THREE_ARMS = np.random.default_rng(1).integers(3, size=len(y))
ZERO = DummyRegressor(strategy="constant", constant=0)
SCORER = EffectScorer(QuickRegressor(), QuickClassifier())

both_losses = pytest.mark.parametrize("loss", ["r", "dr"])


class Stating(BaseEstimator):
    """A candidate from elsewhere, which has nothing but predict."""

    def __init__(self, effects):
        self.effects = effects

    def predict(self, X):
        return self.effects


@both_losses
@pytest.mark.parametrize("chances", [[0.6, 0.4], [0.2, 0.3, 0.5]], ids=len)
def test_the_score_is_minus_the_weighted_mean_loss(loss, chances):
    arms = d if len(chances) == 2 else THREE_ARMS
    candidate = build("T").fit(X, y, treatment=arms)
    effects = candidate.predict(X).reshape(len(y), -1)
    received = np.eye(len(chances))[arms]
    if loss == "r":
        losses = (y - ((received - chances)[:, 1:] * effects).sum(axis=1)) ** 2
    else:
        means = received * y[:, None] / chances
        losses = ((means[:, 1:] - means[:, :1] - effects) ** 2).mean(axis=1)
    scorer = EffectScorer(ZERO, dict(enumerate(chances)), loss)
    found = scorer(candidate, X, y, treatment=arms, sample_weight=1 + z)
    assert found == pytest.approx(-np.average(losses, weights=1 + z))


def test_a_dose_is_scored_by_the_r_loss_only():
    dose = X[:, 0] + np.random.default_rng(1).normal(size=len(y))
    candidate = build("R", None, QuickRegressor()).fit(X, y, treatment=dose)
    outcome = FrozenEstimator(QuickRegressor().fit(X, y))
    treatment = FrozenEstimator(QuickRegressor().fit(X, dose))
    explained = (dose - treatment.predict(X)) * candidate.predict(X)
    expected = -np.mean((y - outcome.predict(X) - explained) ** 2)
    found = EffectScorer(outcome, treatment)(candidate, X, y, treatment=dose)
    assert found == pytest.approx(expected)
    with pytest.raises(ValueError, match="loss='dr' needs discrete arms"):
        EffectScorer(loss="dr")(candidate, X, y, treatment=dose)


@both_losses
def test_the_true_effect_beats_wrong_ones(loss):
    X, y, d, _ = sample(1000)
    scorer, truth = EffectScorer(QuickRegressor(), QuickClassifier(), loss), 2 + X[:, 2]
    candidates = [truth, np.full(1000, 2), truth + 1, -truth]
    best, *others = (scorer(Stating(e), X, y, treatment=d) for e in candidates)
    assert best > max(others)


def test_the_nuisances_are_out_of_fold_and_seeded():
    # A full tree would leave no residual on the rows that it was fitted on.
    scorer = EffectScorer(ExtraTreeRegressor(), 0.5)
    first, second = (scorer(Stating(0 * y), X, y, treatment=d) for _ in range(2))
    assert first == second < -1


def test_a_learners_score_is_the_default_scorer():
    model = build("T").fit(X, y, treatment=d)
    assert model.score(X, y, treatment=d) == EffectScorer()(model, X, y, treatment=d)


class Stateless(BaseEstimator):
    def fit(self, X, y=None):
        return self

    def transform(self, X):
        return X


def encoding_arms():
    return make_column_transformer(
        ("passthrough", ["a"]), (OrdinalEncoder(), ["arm"]), remainder="drop"
    )


@pytest.mark.parametrize(
    ("candidate", "arms"),
    [
        (build("T", column="arm"), d),
        (make_pipeline(StandardScaler(), build("T", column=3)), d),
        (make_pipeline("passthrough", Stateless(), build("T", column=3)), d),
        (make_pipeline(encoding_arms(), build("T", column=1)), np.array(["a", "b"])[d]),
        (GridSearchCV(build("T", column="arm"), {}, scoring=SCORER, cv=2), d),
    ],
    ids=["column", "scaled", "stateless step", "encoded and selected", "search"],
)
def test_every_candidate_meets_the_same_yardstick(candidate, arms):
    frame = FRAME.assign(arm=arms)
    effects = Stating(candidate.fit(frame, y).predict(frame))
    expected = SCORER(effects, FRAME, y, treatment=d)
    assert SCORER(candidate, frame, y) == pytest.approx(expected)


def test_an_outcome_in_a_column_is_no_feature_of_the_yardstick():
    frame = FRAME.assign(arm=d, income=y)
    candidate = CrossFitEstimator(
        lambda mu: mu[:, 1] - mu[:, 0],
        {"mu": Nuisance(QuickRegressor(), by="treatment")},
        mode="predict",
        variables={"treatment": "arm", "y": "income"},
    ).fit(frame)
    expected = SCORER(Stating(candidate.predict(frame)), FRAME, y, treatment=d)
    assert SCORER(candidate, frame) == pytest.approx(expected)


def test_the_scorer_reads_a_known_propensity_from_its_column():
    frame = FRAME.assign(arm=d, p=0.4)
    candidate = build("DR", None, "p", column="arm").fit(frame, y)
    by_column, by_number = (
        EffectScorer(ZERO, p)(candidate, frame, y) for p in ("p", 0.4)
    )
    assert by_column == pytest.approx(by_number)


@both_losses
def test_a_binary_outcome_is_scored_on_the_probability_scale(loss):
    scorer, scores = EffectScorer(QuickClassifier(), 0.5, loss), []
    for labels in ([0, 1], [0, 10], ["no", "yes"]):
        outcome = np.array(labels)[(y > 1).astype(int)]
        candidate = build("T", QuickClassifier()).fit(X, outcome, treatment=d)
        scores.append(scorer(candidate, X, outcome, treatment=d))
    assert scores[0] == scores[1] == scores[2]


def test_a_classifier_cannot_rate_effects_in_other_units():
    outcome = 10 * (y > 1)
    candidate = build("T").fit(X, outcome, treatment=d)
    with pytest.raises(ValueError, match="units of y, which is 0, 10"):
        EffectScorer(QuickClassifier(), 0.5)(candidate, X, outcome, treatment=d)


def test_validation_rows_that_lack_an_arm_are_refused():
    model = build("T").fit(X, y, treatment=d)
    with pytest.raises(ValueError, match="arm 1 has 0 rows"):
        SCORER(model, X[d == 0], y[d == 0], treatment=d[d == 0])


def test_text_arms_are_refused_for_a_candidate_that_names_no_control():
    with pytest.raises(ValueError, match="does not say which arm is its control"):
        SCORER(Stating(y), X, y, treatment=np.array(["a", "b"])[d])


def test_an_unknown_loss_is_refused_before_a_search_can_hide_it():
    with pytest.raises(ValueError, match="loss must be one of 'r', 'dr'"):
        EffectScorer(loss="mse")


def test_a_scorer_survives_a_pickle():
    restored = pickle.loads(pickle.dumps(SCORER))
    assert restored(Stating(y), X, y, treatment=d) == SCORER(
        Stating(y), X, y, treatment=d
    )


def test_a_search_hands_weights_to_several_scorers_with_routing_off():
    frame, weights = FRAME.assign(arm=d), 1.0 + z
    train, test = np.arange(75), np.arange(75, 150)
    scorers = {"r": SCORER, "dr": EffectScorer(QuickRegressor(), 0.5, "dr")}
    model = build("T", column="arm")
    search = GridSearchCV(model, {}, scoring=scorers, refit=False, cv=[(train, test)])
    search.fit(frame, y, sample_weight=weights)
    model.fit(frame[:75], y[train], sample_weight=weights[train])
    for name, scorer in scorers.items():
        expected = scorer(model, frame[75:], y[test], sample_weight=weights[test])
        assert search.cv_results_[f"mean_test_{name}"] == pytest.approx([expected])


def test_validation_rows_without_the_treatment_column_name_it():
    model = build("T", column="arm").fit(FRAME.assign(arm=d), y)
    with pytest.raises(ValueError, match="score needs treatment.*no column 'arm'"):
        SCORER(model, FRAME, y)
