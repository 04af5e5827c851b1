"""A score whose terms are given, so that formulas can be checked on them directly."""

import numpy as np
import pandas as pd
from sklearn.dummy import DummyRegressor
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import AverageTreatmentEffect, CrossFitEstimator, LinearScore

N = 600
_rng = np.random.default_rng(0)
X = _rng.normal(size=(N, 3))
Y = 1 + X[:, 0] + _rng.normal(size=N) * (1 + np.abs(X[:, 1]))
A = -_rng.uniform(0.5, 2, size=(N, 2))
B = np.column_stack([Y, 0.5 * Y + _rng.normal(2, size=N)])
LABELS = _rng.choice(["north", "east", "south"], N)
WEIGHTS = _rng.uniform(0.2, 3, size=N)
GROUPS = _rng.integers(120, size=N)

SAMPLING = {
    "plain": {},
    "weights": {"sample_weight": WEIGHTS},
    "groups": {"groups": GROUPS},
    "both": {"sample_weight": WEIGHTS, "groups": GROUPS},
}
# Enough effective units for the large-sample formulas, also in each coefficient.
PAIRS = np.arange(N) // 2
LARGE_SAMPLE = {
    name: {**given, "groups": PAIRS} if "groups" in given else given
    for name, given in SAMPLING.items()
}


def estimator(target, **parameters):
    parameters = {"random_state": 0, "n_folds": 3, **parameters}
    return CrossFitEstimator(target, {"g": DummyRegressor()}, **parameters)


def fit_terms(a, b, names=None, **variables):
    def target(row, g):
        return LinearScore(a[row] if np.ndim(a) else a, b[row], names)

    return estimator(target).fit(X, Y, row=np.arange(N), **variables)


def split_dependent(y, g):
    """Two parameters whose estimates move with the folds."""
    return LinearScore(-1, np.column_stack([y + 50 * g**2, y * g + y**2]), ["u", "v"])


def with_few_units(sums, leverage, count=None):
    """Return the standard errors and df, from each unit's influence and leverage."""
    shares, count = leverage / leverage.sum(axis=0), count or len(leverage)
    n_units = 1 / (shares**2).sum(axis=0)
    corrected = ((sums / (1 - shares)) ** 2).sum(axis=0) * (count - 1) / count
    variances = np.where(n_units < 100, corrected, (sums**2).sum(axis=0))
    return np.sqrt(variances), np.where(n_units < 100, n_units - 1, np.inf)


def by_group(values, groups):
    return pd.DataFrame(values).groupby(groups).sum().to_numpy()


def robust(model, groups=None):
    """Fit a statsmodels model with a sandwich that has no small-sample factor."""
    if groups is None:
        return model.fit(cov_type="HC0", disp=0)
    options = {"groups": groups, "use_correction": False}
    return model.fit(cov_type="cluster", cov_kwds=options, disp=0)


# Three confounded arms, for the ready-made estimators.
_odds = np.exp(np.outer(X[:, 0], [0, 0.4, -0.4]))
CHANCES = _odds / _odds.sum(axis=1, keepdims=True)
ARMS = (_rng.random((N, 1)) > CHANCES.cumsum(axis=1)).sum(axis=1)
TREATED = 1 * (ARMS == 1)
FOLDS = GROUPS % 3


def average_effect(treatment, y=Y, variables=None, X=X, **parameters):
    model = AverageTreatmentEffect(Ridge(), LogisticRegression(tol=1e-10), cv=FOLDS)
    model.set_params(**parameters)
    return model.fit(X, y, treatment=treatment, **variables or {})
