"""The refitted DR- and R-learners' time beside EconML's, with the same forests.

python -m benchmarks.learner_speed pension.csv [--rounds 5]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from econml import dml, dr
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_crossfit import DRLearner, RLearner

from .timing import interleaved, report

FEATURES = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
SETTINGS = {"n_estimators": 50, "max_features": "sqrt", "min_samples_leaf": 5}
REGRESSOR = RandomForestRegressor(**SETTINGS, random_state=0)
CLASSIFIER = RandomForestClassifier(**SETTINGS, random_state=0)

Data = tuple[np.ndarray, np.ndarray, np.ndarray]  # X, y, treatment
Predict = Callable[[np.ndarray], Any]


def ours(learner: type, data: Data) -> Predict:
    X, y, treatment = data
    model = learner(REGRESSOR, CLASSIFIER, REGRESSOR, refit=True, random_state=0)
    return model.fit(X, y, treatment=treatment).predict


def theirs(learner: Callable[..., Any], data: Data) -> Predict:
    X, y, treatment = data
    model = learner(model_final=REGRESSOR, cv=5, random_state=0)
    return model.fit(y, treatment, X=X).effect


PEERS = {
    DRLearner: partial(
        dr.DRLearner,
        model_regression=REGRESSOR,
        model_propensity=CLASSIFIER,
        min_propensity=0.01,
    ),
    RLearner: partial(
        dml.NonParamDML, model_y=REGRESSOR, model_t=CLASSIFIER, discrete_treatment=True
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pension", type=Path)
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    table = pd.read_csv(options.pension)
    X = table[FEATURES].to_numpy(float)
    data = X, table["net_tfa"].to_numpy(float), table["e401"].to_numpy()
    for learner, peer in PEERS.items():
        fits = {
            "EconML": partial(theirs, peer),
            "sklearn_crossfit, refit=True": partial(ours, learner),
        }
        predictors = {name: fit(data) for name, fit in fits.items()}  # warms up too
        name = learner.__name__
        report(f"{name}.fit", interleaved(fits, [data], options.rounds))
        report(f"{name}.predict", interleaved(predictors, [X] * 10, options.rounds))


if __name__ == "__main__":
    main()
