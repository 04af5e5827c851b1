"""How often 95% intervals hold the truth, by estimator and fold allocation.

python -m benchmarks.coverage [--designs dose ...] [--jobs 2] [--memory FOLDER]

Every learner is well specified, except the forests of the design "dependent".
"""

import argparse
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitEstimator,
    LinearScore,
    LocalAverageTreatmentEffect,
    Nuisance,
    PartiallyLinear,
    PartiallyLinearIV,
    RLearner,
    crossfit_study,
)

SEED = 40_301
N_ROWS = 1000
SIZES = [{"n_features": [5], "effect": [1]}, {"n_features": [30], "effect": [3]}]
ALLOCATIONS = {"fold_allocation": ["overlap", "disjoint", "independence"]}
ON_TREATMENT = np.array([0.5, -0.4, 0.3, 0.0, 0.0])
ON_OUTCOME = np.array([1.0, -0.5, 0.0, 0.5, 0.0])
LINEAR, LOGISTIC = LinearRegression(), LogisticRegression()

Rng = np.random.Generator
Data = dict[str, Any]


def _confounders(rng: Rng, n_features: int, n: int = N_ROWS) -> tuple[np.ndarray, ...]:
    """Return X, and what five of its columns add to the treatment and the outcome."""
    X = rng.standard_normal((n, n_features))
    return X, X[:, :5] @ ON_TREATMENT, X[:, :5] @ ON_OUTCOME


def dose(rng: Rng, n_features: int, effect: float) -> Data:
    X, index, baseline = _confounders(rng, n_features)
    treatment = index + rng.standard_normal(N_ROWS)
    y = effect * treatment + baseline + rng.standard_normal(N_ROWS)
    return {"X": X, "y": y, "treatment": treatment, "truth": effect, "X_test": X[:200]}


def instrumented_dose(rng: Rng, n_features: int, effect: float) -> Data:
    X, index, baseline = _confounders(rng, n_features)
    hidden, *noise = rng.standard_normal((4, N_ROWS))
    instrument = index + noise[0]
    treatment = instrument + index + hidden + noise[1]
    y = effect * treatment + baseline + hidden + noise[2]
    data = {"X": X, "y": y, "treatment": treatment, "instrument": instrument}
    return data | {"truth": effect}


def arms(rng: Rng, n_features: int, effect: float) -> Data:
    """The effect grows with the propensity, so the ATT exceeds the ATE."""
    X, index, baseline = _confounders(rng, n_features)
    treatment = rng.binomial(1, expit(index))
    y = (effect + index) * treatment + baseline + rng.standard_normal(N_ROWS)
    truth = {"ATE": effect, "ATT": effect + INDEX_OF_THE_TREATED}
    return {"X": X, "y": y, "treatment": treatment, "truth": truth}


# The index is normal, and half of all rows are treated.
INDEX_OF_THE_TREATED = 2 * float(
    norm(scale=np.linalg.norm(ON_TREATMENT)).expect(lambda index: index * expit(index))
)


def encouragement(rng: Rng, n_features: int, effect: float) -> Data:
    """A fifth always take the treatment and a fifth never; neither is typical."""
    X, index, baseline = _confounders(rng, n_features)
    instrument = rng.binomial(1, expit(index))
    keenness = rng.choice([-1, 0, 1], p=[0.2, 0.6, 0.2], size=N_ROWS)
    treatment = np.clip(instrument + keenness, 0, 1)
    y = (effect + keenness) * treatment + keenness + baseline
    y += rng.standard_normal(N_ROWS)
    data = {"X": X, "y": y, "treatment": treatment, "instrument": instrument}
    return data | {"truth": effect}


def clusters(rng: Rng, n_features: int, effect: float) -> Data:
    """200 groups of 1 to 9 rows, each with its own shocks to treatment and outcome."""
    groups = np.repeat(np.arange(200), rng.integers(1, 10, size=200))
    X, index, baseline = _confounders(rng, n_features, len(groups))
    shocks = rng.standard_normal((2, 200))[:, groups]
    noise = shocks + rng.standard_normal(shocks.shape)
    treatment = index + noise[0]
    y = effect * treatment + baseline + noise[1]
    return {"X": X, "y": y, "treatment": treatment, "groups": groups, "truth": effect}


def clusters_ignored(rng: Rng, n_features: int, effect: float) -> Data:
    return clusters(rng, n_features, effect) | {"groups": None}


def dependent(rng: Rng, n_features: int, effect: float) -> Data:
    X, index, baseline = _confounders(rng, n_features, N_ROWS // 2)
    treatment = rng.binomial(1, expit(index))
    y = effect * treatment + baseline + rng.standard_normal(len(X))
    return {"X": X, "y": y, "treatment": treatment, "truth": effect}


def partialling_out(
    y: np.ndarray, treatment: np.ndarray, g: np.ndarray, m: np.ndarray
) -> LinearScore:
    residual = treatment - m
    return LinearScore(-(residual**2), residual * (y - g))


def dependent_forests() -> CrossFitEstimator:
    """The outcome forest takes the propensity forest's prediction as an input."""
    small = {"n_estimators": 10, "min_samples_leaf": 5}
    nuisances = {
        "g": Nuisance(RandomForestRegressor(**small), inputs=["m"]),
        "m": Nuisance(RandomForestClassifier(**small), response="treatment"),
    }
    return CrossFitEstimator(partialling_out, nuisances)


PARTIALLY_LINEAR = PartiallyLinear(LINEAR, LINEAR)
# For each design, the arguments of its study.
STUDIES: dict[Any, dict[str, Any]] = {
    dose: {
        "methods": {
            "PartiallyLinear": PARTIALLY_LINEAR,
            "RLearner": RLearner(LINEAR, LINEAR, LINEAR),
        }
    },
    instrumented_dose: {"methods": PartiallyLinearIV(LINEAR, LINEAR, LINEAR)},
    arms: {
        "methods": {
            "ATE": AverageTreatmentEffect(LINEAR, LOGISTIC),
            "ATT": AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"),
        }
    },
    encouragement: {"methods": LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC)},
    clusters: {"methods": PARTIALLY_LINEAR},
    clusters_ignored: {
        "methods": PARTIALLY_LINEAR,
        "param_grid": None,
        "scenarios": SIZES[0],
    },
    dependent: {
        "methods": dependent_forests(),
        "param_grid": [ALLOCATIONS, {"nested": [False]}],
        "scenarios": SIZES[0],
    },
}


def main() -> None:
    designs = {design.__name__: design for design in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=designs, default=list(designs))
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--memory", help="a folder from which a stopped run resumes")
    options = parser.parse_args()
    shown = ["bias", "bias_mcse", "rmse", "mean_stderr", "coverage", "coverage_mcse"]
    for name in options.designs:
        study = crossfit_study(
            design=designs[name],
            n_datasets=options.data_sets,
            memory=options.memory,
            n_jobs=options.jobs,
            random_state=SEED,
            **{"param_grid": ALLOCATIONS, "scenarios": SIZES} | STUDIES[designs[name]],
        )
        summary = study.summary().droplevel("parameter")
        table = summary[[*shown, "n_failed"]].round(3)
        table["warned"] = summary["n_warned"] / options.data_sets
        print(f"\n{name}\n{table.to_string()}", flush=True)
        for method, count, text in study.warnings.itertuples(index=False):
            print(f"  {count} x {method}: {text[:90]}", flush=True)


if __name__ == "__main__":
    main()
