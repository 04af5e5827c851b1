"""Simulated data sets in which the treatment effect is known.

Each design is a function ``design(n, rng) -> (X, y, treatment, true_effect)``.
The treatment is binary and its effect constant, so the average treatment effect
and the partially linear coefficient have the same true value. The confounding is
nonlinear: both the difference in means and linear adjustment are biased.
"""

import numpy as np
from scipy.special import expit

Sample = tuple[np.ndarray, np.ndarray, np.ndarray, float]


def smooth(n: int, rng: np.random.Generator) -> Sample:
    """Additive curves in four of ten correlated normal features."""
    lags = np.abs(np.subtract.outer(np.arange(10), np.arange(10)))
    X = rng.standard_normal((n, 10)) @ np.linalg.cholesky(0.3**lags).T
    a, b, c, d = X[:, :4].T
    log_odds = 0.5 * a + 0.8 * (np.abs(b) - 0.8) + 0.5 * np.sin(2 * c)
    baseline = a + 0.7 * b**2 + np.sin(2 * c) + np.tanh(d)
    return _draw(X, log_odds, baseline, rng)


def interactions(n: int, rng: np.random.Generator) -> Sample:
    """Friedman's first function, with confounding no additive model removes."""
    X = rng.uniform(size=(n, 8))
    a, b, c, d, e = X[:, :5].T
    wave = np.sin(np.pi * a * b)
    saddle = 4 * (d - 0.5) * (e - 0.5)
    log_odds = 1.5 * (wave - 0.5) + 3 * (c - 0.5) ** 2 + saddle - 0.25
    baseline = 3 * wave + 6 * (c - 0.5) ** 2 + 3 * d + 1.5 * e + 1.5 * saddle
    return _draw(X, log_odds, baseline, rng)


def thresholds(n: int, rng: np.random.Generator) -> Sample:
    """Survey-like features, with jumps, a skewed income and unequal noise."""
    age = rng.integers(20, 66, size=n)
    income = np.exp(10 + 0.01 * (age - 40) + 0.6 * rng.standard_normal(n))
    married = rng.binomial(1, 0.6, size=n)
    children = rng.poisson(0.7 + married)
    X = np.column_stack([age, income, married, children, rng.normal(size=(n, 2))])
    midlife = (age >= 35) & (age < 55)
    well_off = married * (income > 25_000)
    log_income = np.log(income) - 10
    log_odds = -1.0 + midlife + 0.7 * well_off + 0.5 * log_income
    baseline = 1.5 * midlife + well_off + log_income + 0.5 * (children > 1)
    return _draw(X, log_odds, baseline, rng, noise=0.7 + 0.5 * married)


def _draw(
    X: np.ndarray,
    log_odds: np.ndarray,
    baseline: np.ndarray,
    rng: np.random.Generator,
    noise: float | np.ndarray = 1.0,
) -> Sample:
    effect = 1.0
    treatment = rng.binomial(1, expit(log_odds))
    y = baseline + effect * treatment + noise * rng.standard_normal(len(X))
    return X, y, treatment, effect


DESIGNS = {design.__name__: design for design in (smooth, interactions, thresholds)}
