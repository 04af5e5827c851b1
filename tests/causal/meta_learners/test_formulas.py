"""The five learners against short NumPy computations that share no code with them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import DRLearner, RLearner, SLearner, TLearner, XLearner
from tests.estimators.catalogue import LEARNERS, QuickClassifier, QuickRegressor

N, K = 360, 4
FOLDS = np.arange(N) % K
rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
ARMS = {
    n_arms: (0.3 * X[:, :1] * np.arange(n_arms) + rng.gumbel(size=(N, n_arms))).argmax(
        1
    )
    for n_arms in (2, 3)
}
NOISE, WEIGHTS = rng.normal(size=N), rng.uniform(0.5, 2, N)

every_learner = pytest.mark.parametrize("kind", LEARNERS)


class LeastSquares(QuickRegressor):
    """Takes collinear columns, as the S-learner's are with three arms."""

    def fit(self, X, y, sample_weight=None):
        root = np.ones(len(y)) if sample_weight is None else np.sqrt(sample_weight)
        design = np.column_stack([root, np.asarray(X) * root[:, None]])
        self.coef_ = np.linalg.lstsq(design, y * root, rcond=None)[0]
        return self

    def predict(self, X):
        return self.coef_[0] + np.asarray(X) @ self.coef_[1:]


def outcome_of(d):
    return X[:, 0] + d * (1 + X[:, 1]) + NOISE


def learner(kind, outcome=None, treatment=None, **options):
    outcome = LeastSquares() if outcome is None else outcome
    treatment = QuickClassifier() if treatment is None else treatment
    options = {"cv": FOLDS, **options}
    if kind in ("S", "T"):
        return {"S": SLearner, "T": TLearner}[kind](outcome, **options)
    cls = {"X": XLearner, "R": RLearner, "DR": DRLearner}[kind]
    return cls(outcome, treatment, QuickRegressor(0), **options)


class ByHand:
    """Every method takes a mask of training rows, and predicts all rows."""

    def __init__(self, d, y, weights=None, known=None, clip=0.01, binary=False):
        self.d, self.y, self.known, self.clip, self.binary = d, y, known, clip, binary
        self.w = np.ones(N) if weights is None else weights / weights.mean()
        self.arms = np.unique(d)

    def regress(self, values, rows, weights=1.0, features=X, at=X):
        root = np.sqrt(self.w * weights)[rows]
        design = np.column_stack([np.ones(N), features])[rows] * root[:, None]
        coef = np.linalg.lstsq(design, values[rows] * root, rcond=None)[0]
        return coef[0] + at @ coef[1:]

    def outcome(self, rows, features=X, at=X):
        if not self.binary:
            return self.regress(self.y, rows, features=features, at=at)
        model = QuickClassifier().fit(features[rows], self.y[rows], self.w[rows])
        return model.predict_proba(at)[:, 1]

    def mu(self, rows):
        return np.column_stack([self.outcome(rows & (self.d == a)) for a in self.arms])

    def pooled_mu(self, rows):
        def with_arm(d):
            dummies = [d == arm for arm in self.arms[len(self.arms) == 2 :]]
            return np.column_stack([X, *dummies])

        at = [with_arm(np.full(N, arm)) for arm in self.arms]
        return np.column_stack([self.outcome(rows, with_arm(self.d), a) for a in at])

    def e(self, rows):
        if self.known is not None:
            return self.known
        model = QuickClassifier().fit(X[rows], self.d[rows], self.w[rows])
        return model.predict_proba(X)

    def inputs(self, nuisance, own, parent, nested):
        """Return a nuisance as the effect model sees it on the rows of `parent`."""
        values = nuisance(own).copy()
        for fold in set(FOLDS[own & parent]) if nested else ():
            values[fold == FOLDS] = nuisance(own & (fold != FOLDS))[fold == FOLDS]
        return values

    def effects(self, kind, for_mu, for_e, for_effect, nested=True):
        d, y = self.d, self.y
        if kind in ("S", "T"):
            mu = self.pooled_mu(for_mu) if kind == "S" else self.mu(for_mu)
            return mu[:, 1:] - mu[:, :1]
        mu = self.inputs(self.mu, for_mu, for_effect, nested)
        e = self.inputs(self.e, for_e, for_effect, nested).clip(
            self.clip, 1 - self.clip
        )
        columns = []
        for a in self.arms[1:]:
            if kind == "DR":
                treated = mu[:, a] + (d == a) * (y - mu[:, a]) / e[:, a]
                control = mu[:, 0] + (d == 0) * (y - mu[:, 0]) / e[:, 0]
                columns.append(self.regress(treated - control, for_effect))
            elif kind == "X":
                on_treated = self.regress(y - mu[:, 0], for_effect & (d == a))
                on_controls = self.regress(mu[:, a] - y, for_effect & (d == 0))
                final = self.e(for_e)
                g = final[:, a] / (final[:, a] + final[:, 0])
                columns.append(g * on_controls + (1 - g) * on_treated)
            else:
                g = e[:, a] / (e[:, a] + e[:, 0])
                m = g * mu[:, a] + (1 - g) * mu[:, 0]
                if len(self.arms) == 2:
                    m = self.inputs(self.outcome, for_mu, for_effect, nested)
                pair = for_effect & np.isin(d, [0, a])
                columns.append(self.r_stage(y - m, (d == a) - g, pair))
        return np.column_stack(columns)

    def r_stage(self, y_residual, d_residual, rows):
        """Minimise the R-loss directly, with no ratio and no weights of its own."""
        basis, root = np.column_stack([np.ones(N), X]), np.sqrt(self.w)
        design = (basis * (root * d_residual)[:, None])[rows]
        return basis @ np.linalg.lstsq(design, (root * y_residual)[rows], rcond=None)[0]

    def panels(self, kind, nested=True):
        windows = [fold != FOLDS for fold in range(K)]
        return np.array([self.effects(kind, w, w, w, nested) for w in windows])


def assert_matches(model, panels, y, d, table=X, **variables):
    """Check out-of-fold and ensemble effects; panel p must hold out fold p."""
    out_of_fold = model.fit_predict(table, y, treatment=d, **variables)
    assert_allclose(out_of_fold, panels[FOLDS, np.arange(N)].squeeze(), atol=1e-9)
    assert_allclose(model.predict(table), panels.mean(axis=0).squeeze(), atol=1e-9)


@every_learner
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
def test_effects_follow_the_formula(kind, n_arms, weights):
    d, model = ARMS[n_arms], learner(kind)
    y = outcome_of(d)
    assert_matches(
        model, ByHand(d, y, weights).panels(kind), y, d, sample_weight=weights
    )
    assert model.effect_names_ == ["1 vs 0", "2 vs 0"][: n_arms - 1]


@pytest.mark.parametrize("kind", ["X", "R", "DR"])
def test_without_nesting_the_pseudo_outcomes_are_in_sample(kind):
    d, y = ARMS[2], outcome_of(ARMS[2])
    panels = ByHand(d, y).panels(kind, nested=False)
    assert_matches(learner(kind, nested=False), panels, y, d)


@every_learner
@pytest.mark.parametrize("n_arms", [2, 3])
@pytest.mark.parametrize("allocation", ["disjoint", "independence"])
@pytest.mark.filterwarnings("ignore:Poor overlap")
def test_each_stage_trains_on_the_window_that_the_plan_shows(kind, n_arms, allocation):
    d, y = ARMS[n_arms], outcome_of(ARMS[n_arms])
    model = learner(kind, fold_allocation=allocation)
    panels = []
    for _, plan in model.plan(X, y, treatment=d).to_frame().groupby("panel"):
        windows = dict(zip(plan["nuisance"], plan["train_folds"], strict=True))
        used = [fold for folds in set(windows.values()) for fold in folds]
        assert len(set(used)) == len(used) == K - 1 - (kind == "R")
        assert (windows.get("propensity") == windows["outcome"]) == (kind == "R")
        names = ["outcome", "propensity", "effect"]
        masks = [np.isin(FOLDS, windows.get(name, ())) for name in names]
        effects = ByHand(d, y).effects(kind, *masks)
        panels += [(fold, effects) for fold in {*range(K)} - {*used}]
    by_fold = [np.mean([e for f, e in panels if f == k], axis=0) for k in range(K)]
    assert_matches(model, np.array(by_fold), y, d)


@every_learner
@pytest.mark.parametrize("labels", [[0, 1], ["no", "yes"]], ids=["numbers", "text"])
def test_a_classifier_gives_effects_on_the_probability_scale(kind, labels):
    d = ARMS[2]
    y = (outcome_of(d) > 0.5).astype(int)
    panels = ByHand(d, y, binary=True).panels(kind)
    assert_matches(learner(kind, QuickClassifier()), panels, np.array(labels)[y], d)


CHANCE = 0.5 + 0.3 * np.tanh(X[:, 0])
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.mark.parametrize("kind", ["X", "R", "DR"])
@pytest.mark.parametrize(
    ("stated", "columns", "known"),
    [
        (0.4, {}, [0.6, 0.4]),
        ("p", {"p": CHANCE}, np.column_stack([1 - CHANCE, CHANCE])),
        ({1: 0.4, 0: 0.6}, {}, [0.6, 0.4]),
        ({2: 0.5, 0: 0.2, 1: 0.3}, {}, [0.2, 0.3, 0.5]),
        (
            {2: "r", 0: "p", 1: "q"},
            {"p": CHANCE / 2, "q": (1 - CHANCE) / 2, "r": 0.5},
            np.column_stack([CHANCE / 2, (1 - CHANCE) / 2, np.full(N, 0.5)]),
        ),
    ],
    ids=["number", "column", "dict", "three numbers", "three columns"],
)
def test_a_known_propensity_replaces_its_model(kind, stated, columns, known):
    n_arms = np.shape(known)[-1]
    d, y = ARMS[n_arms], outcome_of(ARMS[n_arms])
    model = learner(kind, treatment=stated)
    panels = ByHand(d, y, known=np.broadcast_to(known, (N, n_arms))).panels(kind)
    assert_matches(model, panels, y, d, FRAME.assign(**columns))
    assert "propensity" not in model.models_


@pytest.mark.parametrize("kind", ["R", "DR"])
@pytest.mark.parametrize("n_extreme", [3, 40])
def test_a_known_probability_is_not_clipped_but_warns_if_often_extreme(
    kind, n_extreme, recwarn
):
    d, y = ARMS[2], outcome_of(ARMS[2])
    chance = np.r_[0.999, np.full(n_extreme - 1, 0.004), CHANCE[n_extreme:]]
    model = learner(kind, treatment="p", clip=0.05)
    by_hand = ByHand(d, y, known=np.column_stack([1 - chance, chance]), clip=0)
    assert_matches(model, by_hand.panels(kind), y, d, FRAME.assign(p=chance))
    assert model.n_clipped_ == 0
    assert ["Poor overlap" in str(w.message) for w in recwarn] == [True] * (
        n_extreme > 3
    )


def test_estimated_propensities_are_counted_as_the_effect_models_met_them():
    d, y = ARMS[2], outcome_of(ARMS[2])
    by_hand, clipped = ByHand(d, y, clip=0.4), np.zeros(N, dtype=bool)
    for window in (fold != FOLDS for fold in range(K)):
        e = by_hand.inputs(by_hand.e, window, window, nested=True)
        clipped |= window & (e.min(axis=1) < 0.4)
    model = learner("DR", clip=0.4)
    with pytest.warns(UserWarning, match="Poor overlap"):
        assert_matches(model, by_hand.panels("DR"), y, d)
    assert 0 < model.n_clipped_ == clipped.sum() < N


def test_the_x_learner_divides_by_nothing_with_two_arms_and_clips_nothing():
    d, y = ARMS[2], outcome_of(ARMS[2])
    model = learner("X", clip=0.4)
    assert_matches(model, ByHand(d, y).panels("X"), y, d)
    assert model.n_clipped_ == 0


@pytest.mark.parametrize("kind", ["S", "T", "X", "DR"])
@pytest.mark.parametrize("binary", [False, True])
def test_predict_outcomes_gives_each_arm_in_the_order_of_arms(kind, binary):
    d, y = ARMS[3], outcome_of(ARMS[3])
    y = (y > 1) if binary else y
    outcome = QuickClassifier() if binary else None
    options = {"nested": False} if kind in ("X", "DR") else {}
    model = learner(kind, outcome, control="b", **options)
    model.fit(X, y, treatment=np.array(["b", "a", "c"])[d])
    by_hand = ByHand(d, y, binary=binary)
    per_arm = by_hand.pooled_mu if kind == "S" else by_hand.mu
    expected = np.mean([per_arm(fold != FOLDS) for fold in range(K)], axis=0)
    assert (model.arms_, model.effect_names_) == (["b", "a", "c"], ["a vs b", "c vs b"])
    assert_allclose(model.predict_outcomes(X), expected, atol=1e-9)


@pytest.mark.parametrize("kind", ["X", "DR"])
def test_every_fold_counts_alike_in_predict_outcomes(kind):
    # The nested outcome models are the only ones, and each leaves out two folds.
    model = learner(kind, DummyRegressor(), 0.5)
    model.fit(X, 10.0**FOLDS, treatment=np.arange(N) // K % 2)
    assert_allclose(model.predict_outcomes(X[:1]), 1111 / K)


def test_the_r_learner_gives_the_effect_per_unit_of_a_dose():
    dose = X[:, 0] + np.random.default_rng(1).normal(size=N)
    y = outcome_of(dose)
    by_hand, panels = ByHand(dose, y), []
    for w in (fold != FOLDS for fold in range(K)):
        m = by_hand.inputs(by_hand.outcome, w, w, nested=True)
        e = by_hand.inputs(lambda rows: by_hand.regress(dose, rows), w, w, nested=True)
        panels.append(by_hand.r_stage(y - m, dose - e, w))
    model = learner("R", treatment=QuickRegressor(0))
    assert_matches(model, np.array(panels), y, dose)
    assert model.arms_ is None


@every_learner
def test_repetitions_are_combined_by_their_median(kind):
    d, y = ARMS[2], outcome_of(ARMS[2])
    model = learner(kind, cv=3, n_repeats=3, random_state=0)
    out_of_fold = model.fit_predict(X, y, treatment=d)
    singles = [learner(kind, cv=folds) for folds in model.folds_]
    each = [single.fit_predict(X, y, treatment=d) for single in singles]
    assert_allclose(out_of_fold, np.median(each, axis=0))
    assert_allclose(
        model.predict(X), np.median([s.predict(X) for s in singles], axis=0)
    )


@every_learner
@pytest.mark.parametrize("allocation", ["overlap", "disjoint"])
def test_a_rows_own_outcome_never_reaches_its_out_of_fold_effect(kind, allocation):
    d, y = ARMS[2], outcome_of(ARMS[2])
    model = learner(kind, cv=7, fold_allocation=allocation, random_state=0)
    before = model.fit_predict(X, y, treatment=d)
    after = model.fit_predict(X, y + 100 * (np.arange(N) == 5), treatment=d)
    assert after[5] == before[5]
    assert not np.allclose(after, before)


@every_learner
def test_swapping_the_control_negates_the_effect(kind):
    d, y = ARMS[2], outcome_of(ARMS[2])
    model = learner(
        kind, LinearRegression(), LogisticRegression(), cv=3, random_state=0
    )
    effects = model.fit_predict(X, y, treatment=d)
    swapped = clone(model).set_params(control=1, cv=model.folds_)
    assert_allclose(swapped.fit_predict(X, y, treatment=d), -effects, atol=1e-9)
