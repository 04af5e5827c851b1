"""The meta-learners' effect error on IHDP (Hill 2011), beside EconML's.

python -m benchmarks.ihdp ihdp.csv

The file has the columns treatment, y, mu0, mu1, x1 to x25 and replication.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from econml import dml, dr, metalearners
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.model_selection import train_test_split

from sklearn_crossfit import (
    CrossFitWarning,
    DRLearner,
    RLearner,
    SLearner,
    TLearner,
    XLearner,
    crossfit_multi,
)

COLUMNS: dict[str, dict[str, Any]] = {
    "default": {},
    "refit": {"refit": True},
    "disjoint": {"fold_allocation": "disjoint"},
    "independence": {"fold_allocation": "independence"},
}
N_FOLDS = 5
CLIP = 0.01
N_TREES = 50


def forests(seed: int) -> tuple[Any, Any, Any]:
    """Return the outcome, propensity and effect models that both libraries get."""
    shared = {"n_estimators": N_TREES, "random_state": seed}
    return (
        RandomForestRegressor(min_samples_leaf=5, **shared),
        RandomForestClassifier(min_samples_leaf=10, **shared),
        RandomForestRegressor(min_samples_leaf=10, **shared),
    )


def our_learners(seed: int) -> dict[tuple[str, str], Any]:
    outcome, propensity, effect = forests(seed)
    learners = {}
    for column, options in COLUMNS.items():
        folds = {"n_folds": N_FOLDS, **options}
        learners["S", column] = SLearner(outcome, **folds)
        learners["T", column] = TLearner(outcome, **folds)
        for name, learner in {"X": XLearner, "R": RLearner, "DR": DRLearner}.items():
            learners[name, column] = learner(
                outcome, propensity, effect, clip=CLIP, **folds
            )
    return learners


def their_learners(seed: int) -> dict[str, Any]:
    outcome, propensity, effect = forests(seed)
    crossfitted = {"model_final": effect, "cv": N_FOLDS, "random_state": seed}
    return {
        "S": metalearners.SLearner(overall_model=outcome),
        "T": metalearners.TLearner(models=outcome),
        "X": metalearners.XLearner(
            models=outcome, propensity_model=propensity, cate_models=effect
        ),
        "R": dml.NonParamDML(
            model_y=outcome, model_t=propensity, discrete_treatment=True, **crossfitted
        ),
        "DR": dr.DRLearner(
            model_regression=outcome,
            model_propensity=propensity,
            min_propensity=CLIP,
            **crossfitted,
        ),
    }


def errors(data: pd.DataFrame, seed: int) -> Iterator[tuple[str, str, float]]:
    """Yield each learner's root mean squared effect error on a held-out quarter."""
    train, test = train_test_split(data, stratify=data["treatment"], random_state=seed)
    X, X_test = (part.filter(regex=r"^x\d+$").to_numpy() for part in (train, test))
    y, treatment = train["y"].to_numpy(), train["treatment"].to_numpy()
    truth = (test["mu1"] - test["mu0"]).to_numpy()

    def error(effects: np.ndarray) -> float:
        return float(np.mean((np.ravel(effects) - truth) ** 2) ** 0.5)

    for name, learner in their_learners(seed).items():
        yield name, "EconML", error(learner.fit(y, treatment, X=X).effect(X_test))
    ours = crossfit_multi(
        our_learners(seed), X, y, treatment=treatment, random_state=seed
    )
    for (name, column), learner in ours.items():
        yield name, column, error(learner.predict(X_test))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path)
    data = pd.read_csv(parser.parse_args().path)
    warnings.simplefilter("ignore", CrossFitWarning)  # IHDP has poor overlap by design
    results = pd.DataFrame(
        [
            row
            for replication, rows in data.groupby("replication")
            for row in errors(rows, int(replication))
        ],
        columns=["learner", "column", "error"],
    )
    logs = np.log(results.set_index(["learner", "column"])["error"])
    table = np.exp(logs.groupby(level=[0, 1], sort=False).mean()).unstack(sort=False)
    print("Geometric mean of the error over the replications")
    print(table.round(3).to_string())


if __name__ == "__main__":
    main()
