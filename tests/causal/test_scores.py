"""Each estimator against a short computation that shares no code with it."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.linear_model import LinearRegression

from sklearn_crossfit import (
    AverageTreatmentEffect,
    LocalAverageTreatmentEffect,
    PartiallyLinear,
    PartiallyLinearIV,
)
from tests.causal.learners import unpenalised_logistic
from tests.inference.parts import by_group, with_few_units

N, K = 600, 3
LINEAR = LinearRegression()
LOGISTIC = unpenalised_logistic()

rng = np.random.default_rng(0)
X = rng.normal(size=(N, 2))
HIDDEN = rng.normal(size=N)
CHANCE = expit(0.5 * X[:, 0])
OFFER = rng.binomial(1, CHANCE)
TAKEN = (2 * OFFER + HIDDEN + 0.3 * X[:, 1] > 1).astype(int)
CHANCES = softmax(X @ [[0, 0.4, -0.3], [0, 0.2, 0.3]], axis=1)
ARM = rng.multinomial(1, CHANCES).argmax(axis=1)
INSTRUMENTS = X + rng.normal(size=(N, 2))
DOSES = INSTRUMENTS @ [[1, 0.5], [-0.2, 1]] + HIDDEN[:, None] + rng.normal(size=(N, 2))
Y = TAKEN + ARM * (1 + X[:, 0]) + DOSES @ [0.5, -0.3] + X[:, 1] + HIDDEN
SUCCESS = rng.binomial(1, expit(Y / 4))
GROUPS = (60 * rng.random(N) ** 1.5).astype(int)  # of about 5 to 40 rows
WEIGHTS = rng.uniform(0.2, 3, size=N) * (rng.random(N) > 0.05)
FOLDS = GROUPS % K


class Sampling(NamedTuple):
    """The weights and groups of a case, and the reference computations under them."""

    sample_weight: np.ndarray | None = None
    groups: np.ndarray | None = None

    @property
    def w(self):
        return np.ones(N) if self.sample_weight is None else self.sample_weight

    def fit(self, estimator, y=Y, features=X, **variables):
        estimator.set_params(cv=FOLDS)
        return estimator.fit(features, y, **variables, **self._asdict())

    def out_of_fold(self, learn, response, among=True):
        design = np.column_stack([np.ones(N), X])
        predicted = np.empty(response.shape)
        for fold in range(K):
            w = self.w * (fold != FOLDS) * among
            predicted[fold == FOLDS] = learn(design, response, w)[fold == FOLDS]
        return predicted

    def linear(self, response, among=True):
        return self.out_of_fold(least_squares, response, among)

    def logistic(self, response, among=True):
        return self.arm_chances(response, among)[:, 1]

    def arm_chances(self, arms, among=True):
        return self.out_of_fold(multinomial, np.eye(arms.max() + 1)[arms], among)

    def two_stage(self, y, treatments, instruments, leverage=None, count=None):
        """Just-identified instrumental variables, with the cluster sandwich."""
        d, z = treatments.reshape(N, -1), instruments.reshape(N, -1) * self.w[:, None]
        bread = np.linalg.inv(z.T @ d)
        theta = bread @ z.T @ y
        influence = z * (y - d @ theta)[:, None] @ bread.T
        if self.groups is None:
            return theta, np.linalg.norm(influence, axis=0)
        sizes = np.abs(z * d) if leverage is None else self.w * leverage
        sums = (by_group(values, self.groups) for values in (influence, sizes))
        return theta, with_few_units(*sums, count)[0]

    def ratios(self, *triples, count=None):
        """Ratios of weighted means: (numerator, denominator, inverse probability)."""
        ones = np.ones(N)
        return np.hstack(
            [
                self.two_stage(top, ones * low, ones, w**2, count)
                for top, low, w in triples
            ]
        )

    def aipw(self, response, in_arm, chance, model=None):
        mean = (model or self.linear)(response, in_arm)
        return mean + in_arm * (response - mean) / chance


def least_squares(design, response, w):
    return design @ np.linalg.solve(design.T * w @ design, design.T * w @ response)


def multinomial(design, observed, w):
    k = observed.shape[1] - 1
    coef = np.zeros((k, design.shape[1]))
    for _ in range(12):
        p = softmax(np.column_stack([np.zeros(N), design @ coef.T]), axis=1)
        q = p[:, 1:]
        spread = q[:, :, None] * (np.eye(k) - q[:, None, :])
        hessian = np.einsum("n,nab,ni,nj->aibj", w, spread, design, design)
        gradient = (observed[:, 1:] - q).T * w @ design
        step = np.linalg.solve(hessian.reshape(coef.size, -1), gradient.ravel())
        coef += step.reshape(coef.shape)
    return p


@pytest.fixture(
    params=[Sampling(), Sampling(WEIGHTS, GROUPS)], ids=["plain", "weights and groups"]
)
def s(request):
    return request.param


def assert_matches(fitted, expected):
    assert_allclose(fitted.estimate_, expected[0], rtol=1e-6)
    assert_allclose(fitted.stderr_, expected[1], rtol=1e-6)


@pytest.mark.parametrize("d", [DOSES[:, 0], DOSES, ARM], ids=["one", "two", "counts"])
def test_partially_linear_regresses_residual_on_residual(s, d):
    fitted = s.fit(PartiallyLinear(LINEAR, LINEAR), treatment=d)
    residuals = d - s.linear(d)
    assert_matches(fitted, s.two_stage(Y - s.linear(Y), residuals, residuals))


@pytest.mark.parametrize("arms", [OFFER, ARM], ids=["two", "three"])
def test_partially_linear_with_a_classifier_compares_arms(s, arms):
    fitted = s.fit(PartiallyLinear(LINEAR, LOGISTIC), treatment=arms)
    residuals = (np.eye(arms.max() + 1)[arms] - s.arm_chances(arms))[:, 1:]
    assert_matches(fitted, s.two_stage(Y - s.linear(Y), residuals, residuals))


def test_partially_linear_with_a_regressor_compares_text_arms(s):
    estimator = PartiallyLinear(LINEAR, LINEAR, control="b")
    fitted = s.fit(estimator, treatment=np.array(list("abc"))[ARM])
    others = np.eye(3)[ARM][:, [0, 2]]
    residuals = others - s.linear(others)
    assert list(fitted.estimate_.index) == ["a vs b", "c vs b"]
    assert_matches(fitted, s.two_stage(Y - s.linear(Y), residuals, residuals))


def test_partially_linear_classifies_each_of_several_binary_treatments(s):
    d = pd.DataFrame({"taken": TAKEN, "offer": OFFER})
    fitted = s.fit(PartiallyLinear(LINEAR, LOGISTIC), treatment=d)
    residuals = np.column_stack([v - s.logistic(v) for v in (TAKEN, OFFER)])
    assert list(fitted.estimate_.index) == ["taken", "offer"]
    assert_matches(fitted, s.two_stage(Y - s.linear(Y), residuals, residuals))


def test_partially_linear_takes_a_binary_outcome_and_a_known_propensity(s):
    frame = pd.DataFrame({"u": X[:, 0], "p": CHANCE, "v": X[:, 1], "d": OFFER})
    estimator = PartiallyLinear(LOGISTIC, "p", treatment_column="d")
    residuals = OFFER - CHANCE
    expected = s.two_stage(SUCCESS - s.logistic(SUCCESS), residuals, residuals)
    assert_matches(s.fit(estimator, SUCCESS, frame), expected)


@pytest.mark.parametrize("columns", [0, slice(None)], ids=["one", "two"])
def test_partially_linear_iv_is_two_stage_least_squares_on_residuals(s, columns):
    d, z = DOSES[:, columns], INSTRUMENTS[:, columns]
    fitted = s.fit(PartiallyLinearIV(LINEAR, LINEAR, LINEAR), treatment=d, instrument=z)
    assert_matches(fitted, s.two_stage(*(v - s.linear(v) for v in (Y, d, z))))


def test_partially_linear_iv_takes_a_known_chance_of_the_instrument(s):
    estimator = PartiallyLinearIV(LINEAR, LOGISTIC, 0.45)
    expected = s.two_stage(Y - s.linear(Y), TAKEN - s.logistic(TAKEN), OFFER - 0.45)
    assert_matches(s.fit(estimator, treatment=TAKEN, instrument=OFFER), expected)


def assert_is_aipw(s, fitted, arms, chances, y=Y, model=None):
    means = [s.aipw(y, arms == k, p, model) for k, p in enumerate(chances.T)]
    weights = [(arms == k) / p for k, p in enumerate(chances.T)]
    each = [(mean, 1, own) for mean, own in zip(means, weights, strict=True)]
    effects = [(mean - means[0], 1, own - weights[0]) for mean, _, own in each[1:]]
    assert_matches(fitted, s.ratios(*effects))
    expected = s.ratios(*each)
    assert_allclose([fitted.arm_means_, fitted.arm_stderrs_], expected, rtol=1e-6)


@pytest.mark.parametrize("arms", [OFFER, ARM], ids=["two", "three"])
def test_the_ate_and_the_arm_means_are_aipw_averages(s, arms):
    fitted = s.fit(AverageTreatmentEffect(LINEAR, LOGISTIC), treatment=arms)
    assert_is_aipw(s, fitted, arms, s.arm_chances(arms))
    assert fitted.n_clipped_ == 0


def test_a_binary_outcome_gives_a_difference_of_probabilities(s):
    y = np.array(["no", "yes"])[SUCCESS]
    fitted = s.fit(AverageTreatmentEffect(LOGISTIC, LOGISTIC), y, treatment=OFFER)
    assert_is_aipw(s, fitted, OFFER, s.arm_chances(OFFER), SUCCESS, s.logistic)


def test_a_known_number_is_the_chance_of_the_arm_that_is_not_the_control(s):
    fitted = s.fit(AverageTreatmentEffect(LINEAR, 0.4, control=1), treatment=OFFER)
    assert_is_aipw(s, fitted, 1 - OFFER, np.tile([0.6, 0.4], (N, 1)))


def test_known_columns_go_to_their_arms_and_are_no_features(s):
    frame = pd.DataFrame(np.hstack([CHANCES, X]), columns=["p0", "p1", "p2", "u", "v"])
    estimator = AverageTreatmentEffect(LINEAR, {2: "p2", 0: "p0", 1: "p1"})
    assert_is_aipw(s, s.fit(estimator, Y, frame, treatment=ARM), ARM, CHANCES)


def test_clipping_bounds_the_propensities_and_counts_the_rows(s):
    chances = s.arm_chances(OFFER)
    n_clipped = (chances.min(axis=1) < 0.35).sum()
    with pytest.warns(UserWarning, match=f"{n_clipped} were clipped"):
        fitted = s.fit(
            AverageTreatmentEffect(LINEAR, LOGISTIC, clip=0.35), treatment=OFFER
        )
    assert fitted.n_clipped_ == n_clipped
    assert_is_aipw(s, fitted, OFFER, chances.clip(0.35, 0.65))


@pytest.mark.parametrize("arms", [OFFER, ARM], ids=["two", "three"])
def test_the_att_reweights_the_controls_to_each_arm(s, arms):
    estimator = AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att")
    fitted = s.fit(estimator, treatment=arms)
    p, baseline = s.arm_chances(arms), s.linear(Y, arms == 0)
    effects, untreated, treated = [], [], []
    for k in range(1, p.shape[1]):
        own, like_own = arms == k, (arms == 0) * p[:, k] / p[:, 0]
        effects.append(((own - like_own) * (Y - baseline), own, own - like_own))
        untreated.append((own * baseline + like_own * (Y - baseline), own, like_own))
        treated.append((own * Y, own, own))
    assert_matches(fitted, s.ratios(*effects))
    expected = s.ratios(*untreated, *treated)
    assert_allclose([fitted.arm_means_, fitted.arm_stderrs_], expected, rtol=1e-6)
    labels = [0, 1] if arms is OFFER else [(1, 0), (2, 0), (1, 1), (2, 2)]
    assert list(fitted.arm_means_.index) == labels


def test_the_att_needs_no_clipping_for_a_treated_row_that_was_certain():
    chance = np.where(np.arange(N) == OFFER.argmax(), 1.0, CHANCE)
    estimator = AverageTreatmentEffect(LINEAR, "p", estimand="att", clip=0)
    certain, likely = (
        Sampling()
        .fit(estimator, Y, pd.DataFrame({"u": X[:, 0], "p": p}), treatment=OFFER)
        .estimate_
        for p in (chance, CHANCE)
    )
    assert certain == likely


@pytest.mark.parametrize(
    "taken",
    [TAKEN, TAKEN * OFFER, TAKEN | OFFER, OFFER, 1 - OFFER],
    ids=["two-sided", "no always-takers", "no never-takers", "perfect", "reversed"],
)
def test_the_late_is_a_ratio_of_aipw_effects_under_any_compliance(s, taken):
    def uptake(response, side):
        mixed = np.ptp(response[side])
        return s.logistic(response, side) if mixed else response[side][0]

    estimator = LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC)
    p = s.logistic(OFFER)
    effects = [
        s.aipw(v, OFFER == 1, p, model) - s.aipw(v, OFFER == 0, 1 - p, model)
        for v, model in [(Y, None), (taken, uptake)]
    ]
    fitted = s.fit(estimator, treatment=taken, instrument=OFFER)
    assert_matches(fitted, s.ratios((*effects, 1 / np.where(OFFER, p, 1 - p))))


def test_the_late_takes_a_binary_outcome_and_a_known_chance_of_an_offer(s):
    estimator = LocalAverageTreatmentEffect(LOGISTIC, LOGISTIC, {"b": 0.4, "a": 0.6})
    effects = [
        s.aipw(v, OFFER == 1, 0.4, s.logistic) - s.aipw(v, OFFER == 0, 0.6, s.logistic)
        for v in (SUCCESS, TAKEN)
    ]
    offer = np.array(["a", "b"])[OFFER]
    fitted = s.fit(estimator, SUCCESS, treatment=TAKEN, instrument=offer)
    assert_matches(fitted, s.ratios((*effects, 1 / np.where(OFFER, 0.4, 0.6))))


@pytest.mark.parametrize("allocation", ["disjoint", "independence"])
def test_separate_windows_train_each_nuisance_on_a_fold_of_its_own(allocation):
    def residuals(response, offset):
        design = np.column_stack([np.ones(N), X])
        fits = [least_squares(design, response, fold == FOLDS) for fold in range(K)]
        return response - np.choose((FOLDS + offset) % K, fits)

    s, dose = Sampling(), DOSES[:, 0]
    estimator = PartiallyLinear(LINEAR, LINEAR, fold_allocation=allocation)
    # The treatment is modelled on the outcome's window too, and instrumented.
    expected = s.two_stage(residuals(Y, 1), residuals(dose, 1), residuals(dose, 2))
    assert_matches(s.fit(estimator, treatment=dose), expected)
