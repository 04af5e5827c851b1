"""Simulated data sets in which the treatment effect is known.

Each design is a function ``design(n, rng) -> (X, y, treatment, true_effect)``.
The treatment is binary, and the average treatment effect and the partially linear
coefficient have the same true value. A design with clusters has CLUSTER_SIZE
neighbouring rows in each.
"""

import numpy as np
from scipy.special import expit, ndtr

Sample = tuple[np.ndarray, np.ndarray, np.ndarray, float]
CLUSTER_SIZE = 25


def smooth(n: int, rng: np.random.Generator) -> Sample:
    """Additive curves in four of ten correlated normal features."""
    X = _correlated(n, 10, 0.3, rng)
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


def one_strong(n: int, rng: np.random.Generator) -> Sample:
    """One strong confounder in 20, and thin overlap, as in DoubleML's make_irm_data."""
    X = _correlated(n, 20, 0.5, rng)
    index = X @ np.arange(1.0, 21) ** -2 / 1.212  # of variance 1
    treatment = rng.binomial(1, expit(np.pi / np.sqrt(3) * index))
    return X, treatment * (0.5 + index) + rng.standard_normal(n), treatment, 0.5


def cluster_trial(n: int, rng: np.random.Generator) -> Sample:
    """Half of the clusters are treated at random; three features describe them."""
    cluster = np.arange(n) // CLUSTER_SIZE
    *features, shock = rng.standard_normal((4, cluster[-1] + 1))[:, cluster]
    X = np.column_stack([*features, rng.standard_normal(n)])
    treatment = rng.permutation(np.arange(cluster[-1] + 1) % 2)[cluster]
    y = treatment + 0.5 * X[:, 0] + X[:, 3] + 0.5 * shock + rng.standard_normal(n)
    return X, y, treatment, 1.0


def chosen_clusters(n: int, rng: np.random.Generator) -> Sample:
    """Whole clusters choose the treatment, by two of their six features."""
    cluster = np.arange(n) // CLUSTER_SIZE
    traits = _correlated(cluster[-1] + 1, 6, 0.3, rng)
    arm = rng.binomial(1, expit(0.8 * traits[:, 0] - 0.5 * traits[:, 3]))
    level = traits[:, 0] - np.tanh(traits[:, 3]) + 0.4 * rng.standard_normal(len(arm))
    own = rng.standard_normal((n, 3)) + 0.5 * traits[cluster, :3]
    y = (arm + level)[cluster] + np.abs(own[:, 0]) + rng.standard_normal(n)
    return np.column_stack([traits[cluster], own]), y, arm[cluster], 1.0


def kinks(n: int, rng: np.random.Generator) -> Sample:
    """Hinges in sums of features, among 25 correlated ones."""
    X = _correlated(n, 25, 0.4, rng)
    first = np.maximum(X[:, 2] + X[:, 9], 0)
    second = np.maximum(X[:, 14] - X[:, 20], 0)
    return _draw(X, 0.6 * first - 0.5 * second, first - second + 0.5 * X[:, 5], rng)


def registry(n: int, rng: np.random.Generator) -> Sample:
    """58 measurements, counts and flags, with steps and two- and three-way terms."""
    latent = _correlated(n, 58, 0.4, rng)
    size, count = latent[:, 0::3], np.floor(np.exp(0.7 * latent[:, 1::3]))
    flag = latent[:, 2::3] > np.linspace(-0.5, 1.5, 19)
    terms = np.column_stack(
        [
            size[:, 0] > 0.4,
            np.maximum(size[:, 3], 0) * flag[:, 1],
            np.log1p(count[:, 5]),
            np.tanh(size[:, 7] * size[:, 11]),
            (count[:, 9] > 1) * flag[:, 4] * (size[:, 13] < 0.5),
            np.minimum(size[:, 16] ** 2, 4),
            flag[:, 8],
        ]
    )
    log_odds = terms @ [0.8, 0.6, -0.6, 0.5, 1.0, 0.3, -0.5] - 1
    baseline = terms @ [2.0, 1.5, -1.0, 1.0, 2.0, 0.7, 1.0]
    return _draw(np.column_stack([size, count, flag]), log_odds, baseline, rng)


def kang_schafer(n: int, rng: np.random.Generator) -> Sample:
    """Kang and Schafer (2007): four normal confounders, seen only distorted."""
    a, b, c, d = rng.standard_normal((4, n))
    seen = np.exp(a / 2), b / (1 + np.exp(a)) + 10, (a * c / 25 + 0.6) ** 3
    X = np.column_stack([*seen, (b + d + 20) ** 2])
    log_odds = -a + 0.5 * b - 0.25 * c - 0.1 * d
    return _draw(X, log_odds, 210 + 27.4 * a + 13.7 * (b + c + d), rng)


def firms(n: int, rng: np.random.Generator) -> Sample:
    """Pareto sales, overdispersed head counts and mostly zero exports."""
    latent = _correlated(n, 6, 0.5, rng)
    sales = ndtr(-latent[:, 0]) ** (-1 / 1.5)
    staff = rng.poisson(np.exp(2 + latent[:, 1]))
    exports = (latent[:, 2] > 0.3) * rng.lognormal(size=n) * sales
    log_odds = 0.9 * np.log(sales) - 0.5 * np.log1p(staff) + 0.5 * (exports > 0) + 0.3
    baseline = 2 * np.sqrt(sales) - 0.5 * np.sqrt(staff) + np.log1p(exports)
    X = np.column_stack([sales, staff, exports, latent[:, 3:]])
    return _draw(X, log_odds, baseline + latent[:, 3], rng)


def laboratory(n: int, rng: np.random.Generator) -> Sample:
    """Gamma, Weibull and Student markers, with saturating and linear responses."""
    marker, dose = rng.gamma(0.7, size=n), rng.weibull(0.8, size=n)
    change = rng.standard_t(3, size=n)
    X = np.column_stack([marker, dose, change, rng.exponential(size=(n, 3))])
    response = marker / (marker + 0.5)
    log_odds = 2 * response - 0.3 * dose + 0.6 * np.tanh(change) - 0.5
    return _draw(X, log_odds, 6 * response + dose + 2 * np.arctan(change), rng)


def _correlated(n: int, p: int, rho: float, rng: np.random.Generator) -> np.ndarray:
    lags = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    return rng.standard_normal((n, p)) @ np.linalg.cholesky(rho**lags).T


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


# In these, both the difference in means and linear adjustment are biased.
DESIGNS = {design.__name__: design for design in (smooth, interactions, thresholds)}
