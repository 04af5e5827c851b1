"""How often 95% intervals hold the truth, by estimator and fold allocation.

python -m benchmarks.coverage [--designs dose ...]

Every learner is well specified, except the forests of the design "dependent".
"""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import clone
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
)

from .simulation import Draw, Study, add_options, run

SEED = 40_301
N_ROWS = 1000
EFFECT = 1.0
ALLOCATIONS = ["overlap", "disjoint", "independence"]
ON_TREATMENT = np.array([0.5, -0.4, 0.3, 0.0, 0.0])
ON_OUTCOME = np.array([1.0, -0.5, 0.0, 0.5, 0.0])
LINEAR = LinearRegression()
LOGISTIC = LogisticRegression(C=1e6, solver="newton-cholesky")


def _confounders(rng: np.random.Generator, n: int = N_ROWS) -> tuple[np.ndarray, ...]:
    """Return X, and what it adds to the treatment and to the outcome."""
    X = rng.standard_normal((n, len(ON_OUTCOME)))
    return X, X @ ON_TREATMENT, X @ ON_OUTCOME


def dose(rng: np.random.Generator) -> dict[str, Any]:
    X, index, baseline = _confounders(rng)
    treatment = index + rng.standard_normal(N_ROWS)
    y = EFFECT * treatment + baseline + rng.standard_normal(N_ROWS)
    return {"X": X, "y": y, "treatment": treatment}


def instrumented_dose(rng: np.random.Generator) -> dict[str, Any]:
    X, index, baseline = _confounders(rng)
    hidden, *noise = rng.standard_normal((4, N_ROWS))
    instrument = index + noise[0]
    treatment = instrument + index + hidden + noise[1]
    y = EFFECT * treatment + baseline + hidden + noise[2]
    return {"X": X, "y": y, "treatment": treatment, "instrument": instrument}


def arms(rng: np.random.Generator) -> dict[str, Any]:
    """The effect grows with the propensity, so the ATT exceeds the ATE."""
    X, index, baseline = _confounders(rng)
    treatment = rng.binomial(1, expit(index))
    y = (EFFECT + index) * treatment + baseline + rng.standard_normal(N_ROWS)
    return {"X": X, "y": y, "treatment": treatment}


def effect_on_treated() -> float:
    """Integrate over the normal index of `arms`, half of whose rows are treated."""
    index = norm(scale=np.linalg.norm(ON_TREATMENT))
    return EFFECT + float(index.expect(lambda value: value * expit(value))) / 0.5


def encouragement(rng: np.random.Generator) -> dict[str, Any]:
    """A fifth always take the treatment and a fifth never; neither is typical."""
    X, index, baseline = _confounders(rng)
    instrument = rng.binomial(1, expit(index))
    keenness = rng.choice([-1, 0, 1], p=[0.2, 0.6, 0.2], size=N_ROWS)
    treatment = np.clip(instrument + keenness, 0, 1)
    y = (EFFECT + keenness) * treatment + keenness + baseline
    y += rng.standard_normal(N_ROWS)
    return {"X": X, "y": y, "treatment": treatment, "instrument": instrument}


def clusters(rng: np.random.Generator) -> dict[str, Any]:
    """200 groups of 1 to 9 rows, each with its own shocks to treatment and outcome."""
    groups = np.repeat(np.arange(200), rng.integers(1, 10, size=200))
    X, index, baseline = _confounders(rng, len(groups))
    shocks = rng.standard_normal((2, 200))[:, groups]
    noise = shocks + rng.standard_normal(shocks.shape)
    treatment = index + noise[0]
    y = EFFECT * treatment + baseline + noise[1]
    return {"X": X, "y": y, "treatment": treatment, "groups": groups}


def clusters_ignored(rng: np.random.Generator) -> dict[str, Any]:
    return clusters(rng) | {"groups": None}


def dependent(rng: np.random.Generator) -> dict[str, Any]:
    X, index, baseline = _confounders(rng, N_ROWS // 2)
    treatment = rng.binomial(1, expit(index))
    y = EFFECT * treatment + baseline + rng.standard_normal(len(X))
    return {"X": X, "y": y, "treatment": treatment}


def partialling_out(
    y: np.ndarray, treatment: np.ndarray, g: np.ndarray, m: np.ndarray
) -> LinearScore:
    residual = treatment - m
    return LinearScore(-(residual**2), residual * (y - g))


def dependent_study() -> Study:
    """The outcome forest takes the propensity forest's prediction as an input."""
    small = {"n_estimators": 10, "min_samples_leaf": 5}
    estimator = CrossFitEstimator(
        partialling_out,
        {
            "g": Nuisance(RandomForestRegressor(**small), inputs=["m"]),
            "m": Nuisance(RandomForestClassifier(**small), response="treatment"),
        },
    )
    methods = _under_each_allocation({"forests": estimator})
    methods["forests, overlap, not nested"] = clone(estimator).set_params(nested=False)
    return Study(dependent, methods, dict.fromkeys(methods, EFFECT))


def _under_each_allocation(estimators: Mapping[str, Any]) -> dict[str, Any]:
    return {
        f"{name}, {allocation}": clone(estimator).set_params(fold_allocation=allocation)
        for name, estimator in estimators.items()
        for allocation in ALLOCATIONS
    }


def _study(draw: Draw, **estimators: Any) -> Study:
    methods = _under_each_allocation(estimators)
    truth = {
        name: effect_on_treated() if name.startswith("ATT") else EFFECT
        for name in methods
    }
    return Study(draw, methods, truth)


def studies() -> dict[str, Study]:
    partially_linear = PartiallyLinear(LINEAR, LINEAR)
    return {
        "dose": _study(dose, PartiallyLinear=partially_linear),
        "instrumented_dose": _study(
            instrumented_dose,
            PartiallyLinearIV=PartiallyLinearIV(LINEAR, LINEAR, LINEAR),
        ),
        "arms": _study(
            arms,
            ATE=AverageTreatmentEffect(LINEAR, LOGISTIC),
            ATT=AverageTreatmentEffect(LINEAR, LOGISTIC, estimand="att"),
        ),
        "encouragement": _study(
            encouragement, LATE=LocalAverageTreatmentEffect(LINEAR, LOGISTIC, LOGISTIC)
        ),
        "clusters": _study(clusters, PartiallyLinear=partially_linear),
        "clusters_ignored": Study(
            clusters_ignored,
            {"PartiallyLinear, overlap": partially_linear},
            {"PartiallyLinear, overlap": EFFECT},
        ),
        "dependent": dependent_study(),
    }


def main() -> None:
    known = studies()
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=known, default=list(known))
    add_options(parser, n_data_sets=500)
    options = parser.parse_args()
    chosen = {name: known[name] for name in options.designs}
    print(run(chosen, SEED, options).to_string())


if __name__ == "__main__":
    main()
