"""Scores with steps, whose derivative the user states."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.stats import norm

from sklearn_crossfit import Score
from tests.inference.parts import PAIRS, WEIGHTS, N, X, Y, estimator

LEVELS = np.array([0.2005, 0.7005])


def fit(psi, start, derivative, **variables):
    def target(row, g):
        return Score(
            lambda t: psi(t)[row], start, derivative=lambda t: derivative(t)[row]
        )

    return estimator(target).fit(X, Y, row=np.arange(N), **variables)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("unit", "start"), [(1, 0), (1e-12, 0), (1e12, -3), (1, 1e9)])
def test_a_quantile_is_found_exactly_in_any_units(sign, unit, start):
    y = unit * Y
    model = fit(
        lambda q: sign * ((y <= q) - LEVELS[0]),
        start,
        lambda q: sign * norm.pdf(y, q, unit),
    )
    q = np.quantile(y, LEVELS[0], method="inverted_cdf")
    assert model.estimate_ == q
    spread = np.linalg.norm((y <= q) - LEVELS[0])
    assert_allclose(model.stderr_, spread / norm.pdf(y, q, unit).sum())
    first = y[model.folds_[0] == 0]
    expected = np.quantile(first, LEVELS[0], method="inverted_cdf")
    assert model.panel_estimates_[0, 0] == expected


def test_separate_quantiles_take_weights_groups_and_a_mass_at_zero():
    y = np.maximum(Y, 0)[:, None]
    model = fit(
        lambda q: (y <= q) - LEVELS,
        [1, 1],
        lambda q: norm.pdf(y, q),
        sample_weight=WEIGHTS,
        groups=PAIRS,
    )
    order = np.argsort(Y)
    q = y[order, 0][np.searchsorted(WEIGHTS[order].cumsum(), LEVELS * WEIGHTS.sum())]
    assert model.estimate_.tolist() == [0, q[1]]
    sums = (WEIGHTS[:, None] * ((y <= q) - LEVELS)).reshape(-1, 2, 2).sum(axis=1)
    expected = np.linalg.norm(sums, axis=0) / (WEIGHTS @ norm.pdf(y, q))
    assert_allclose(model.stderr_, expected)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.8])
def test_a_quantile_regression_is_solved_to_a_fraction_of_its_error(level):
    design = sm.add_constant(X[:, :2])
    outer = design[:, :, None] * design[:, None, :]
    model = fit(
        lambda t: design * ((design @ t >= Y) - level)[:, None],
        np.zeros(3),
        lambda t: outer * norm.pdf(Y, design @ t, 0.5)[:, None, None],
    )
    expected = sm.QuantReg(Y, design).fit(level)
    assert (abs(model.estimate_ - expected.params) < 0.5 * expected.bse).all()
    fitted = design @ model.estimate_
    bread = np.linalg.inv(np.tensordot(norm.pdf(Y, fitted, 0.5), outer, 1))
    influence = design * ((fitted >= Y) - level)[:, None] @ bread
    assert_allclose(model.stderr_, np.linalg.norm(influence, axis=0), rtol=0.02)


@pytest.mark.parametrize(
    ("psi", "start", "derivative", "message"),
    [
        (lambda q: (q >= Y) + 0.5, 0, lambda q: Y, "never changes its sign"),
        (lambda q: (q >= Y) - 0.5, 0, lambda q: 0 * Y, "sums to zero"),
        (lambda q: (q >= Y) - 0.5, 0, lambda q: np.nan * Y, "derivative"),
        (lambda q: (q >= Y) - 0.5, 0, lambda q: X, "a value for each row"),
        (lambda t: (X[:, :2] <= t.cumsum()) - 0.5, [1, 1], lambda t: X[:, :2], "k, k"),
    ],
)
def test_a_score_that_cannot_be_solved_says_why(psi, start, derivative, message):
    with pytest.raises(ValueError, match=message):
        fit(psi, start, derivative)


def test_a_derivative_must_be_a_function():
    with pytest.raises(TypeError, match="derivative as a function"):
        Score(np.sign, 0, derivative=Y)
