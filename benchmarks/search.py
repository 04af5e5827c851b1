"""What a search over folds, allocations and learners chooses, and what is best.

python -m benchmarks.search [--datasets 40]
"""

import argparse
import warnings
from typing import Any

import numpy as np
import pandas as pd
from sklearn import clone
from sklearn.linear_model import LinearRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsRegressor

from sklearn_crossfit import (
    CrossFitEstimator,
    CrossFitWarning,
    DRLearner,
    EffectScorer,
    Nuisance,
    PartiallyLinear,
)

from .windows import N_ROWS, correlated_noise, covariance, many_features

SCHEDULES = {"n_folds": [3, 5], "fold_allocation": ["overlap", "disjoint"]}
PENALTIES = {"effect_model__alpha": [10, 1000, 100_000]}
NEIGHBOURS = KNeighborsRegressor(3)
GRAPH = {"g": NEIGHBOURS, "m": Nuisance(NEIGHBOURS, response="treatment")}
LEARNER = DRLearner(Ridge(), 0.5, Ridge(), treatment_column=-1)
SCORER = EffectScorer(Ridge(), 0.5)


def trial(rng: np.random.Generator) -> dict[str, Any]:
    """A trial with 20 features, in which those who are worst off gain most."""
    X, treatment = rng.normal(size=(N_ROWS, 20)), rng.integers(2, size=N_ROWS)
    effect = 1 - X[:, 0]
    y = treatment * effect + 2 * X[:, 0] + rng.normal(size=N_ROWS)
    return {"X": X, "y": y, "treatment": treatment, "truth": effect}


# A design, an estimator, its grid, and the scoring.
CASES: dict[str, tuple[Any, Any, dict[str, Any], Any]] = {
    "least squares, 100 features": (
        many_features,
        PartiallyLinear(LinearRegression(), LinearRegression(), treatment_column=-1),
        SCHEDULES,
        None,
    ),
    "three neighbours": (
        correlated_noise,
        CrossFitEstimator(covariance, GRAPH, variables={"treatment": -1}),
        SCHEDULES,
        None,
    ),
    "DRLearner, EffectScorer": (trial, LEARNER, PENALTIES, SCORER),
    "DRLearner, scoring='r2'": (trial, LEARNER, PENALTIES, "r2"),
}


def one_search(name: str, seed: int) -> pd.DataFrame:
    """Search, and fit every candidate on all rows to see how it would have done."""
    design, estimator, grid, scoring = CASES[name]
    data = design(np.random.default_rng(seed))
    X, y, truth = np.c_[data["X"], data["treatment"]], data["y"], data["truth"]
    estimator = clone(estimator).set_params(random_state=seed)
    search = GridSearchCV(estimator, grid, scoring=scoring, cv=2, refit=False).fit(X, y)
    records = []
    for number, parameters in enumerate(search.cv_results_["params"]):
        fitted = clone(estimator).set_params(**parameters).fit(X, y)
        record = parameters | {"chosen": 100 * (number == search.best_index_)}
        if hasattr(fitted, "predict"):
            record["mse"] = np.mean((fitted.predict(X) - truth) ** 2)
        else:
            low, high = fitted.confint()
            record["mse"] = (fitted.estimate_ - truth) ** 2
            record["coverage"] = 100 * (low <= truth <= high)
        records.append(record)
    return pd.DataFrame(records).set_index(sorted(grid))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=40)
    options = parser.parse_args()
    warnings.simplefilter("ignore", CrossFitWarning)
    for name in CASES:
        runs = pd.concat([one_search(name, seed) for seed in range(options.datasets)])
        table = runs.groupby(level=runs.index.names).mean()
        table["rmse"] = table.pop("mse") ** 0.5
        print(f"\n{name}\n{table.round(3).to_string()}", flush=True)


if __name__ == "__main__":
    main()
