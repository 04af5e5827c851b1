"""When separate windows pay, and when they only cost.

python -m benchmarks.windows [--jobs 2] [--picture doc/_static/windows.png]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import LinearRegression
from sklearn.neighbors import KNeighborsRegressor

from sklearn_crossfit import (
    CrossFitEstimator,
    LinearScore,
    Nuisance,
    PartiallyLinear,
    Study,
    crossfit_study,
)

SEED = 52_117
N_ROWS = 1000
GRID = {"n_folds": [3, 5, 9], "fold_allocation": ["overlap", "disjoint"]}


def correlated_noise(rng: np.random.Generator) -> dict[str, Any]:
    """Two curves in one feature, whose noises have a covariance of 0.5."""
    X = rng.uniform(-2, 2, size=(N_ROWS, 1))
    noise = rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], size=N_ROWS)
    treatment, y = (np.sin(2 * X) + noise).T
    return {"X": X, "y": y, "treatment": treatment, "truth": 0.5}


def covariance(
    y: np.ndarray, treatment: np.ndarray, g: np.ndarray, m: np.ndarray
) -> LinearScore:
    return LinearScore(-1, (y - g) * (treatment - m))


def many_features(rng: np.random.Generator) -> dict[str, Any]:
    """A linear model with 100 features and an effect of 1."""
    X = rng.normal(size=(N_ROWS, 100))
    treatment = X[:, 0] + rng.normal(size=N_ROWS)
    y = treatment + X[:, 0] + rng.normal(size=N_ROWS)
    return {"X": X, "y": y, "treatment": treatment, "truth": 1.0}


def draw(pays: Study, costs: Study, path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2)
    pays.plot("coverage", left).set_title("They pay: three neighbours", loc="left")
    costs.plot("rmse", right).set_title("They cost: least squares", loc="left")
    right.set_xlim(left=0)
    figure.savefig(path, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--memory", help="a folder from which a stopped run resumes")
    parser.add_argument("--picture", type=Path, help="needs matplotlib")
    options = parser.parse_args()
    neighbours = KNeighborsRegressor(3)
    nuisances = {"g": neighbours, "m": Nuisance(neighbours, response="treatment")}
    methods = {
        correlated_noise: CrossFitEstimator(covariance, nuisances),
        many_features: PartiallyLinear(LinearRegression(), LinearRegression()),
    }
    studies = []
    for design, method in methods.items():
        study = crossfit_study(
            method,
            design,
            n_datasets=options.data_sets,
            param_grid=GRID,
            memory=options.memory,
            n_jobs=options.jobs,
            random_state=SEED,
        )
        print(f"\n{design.__name__}\n{study.summary().round(3).to_string()}")
        studies.append(study)
    if options.picture:
        draw(*studies, options.picture)


if __name__ == "__main__":
    main()
