"""Coverage with missing outcomes, a rare event, a rare arm and several instruments.

python -m benchmarks.average_effects [--designs missing ...]
"""

import argparse
from typing import Any

import numpy as np
from scipy.special import expit
from scipy.stats import norm
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import AverageTreatmentEffect, PartiallyLinearIV, crossfit_study

SEED = 41_201
LINEAR = LinearRegression()
LOGISTIC = LogisticRegression(C=100, solver="newton-cholesky")
ON_TREATMENT = np.array([0.5, -0.4, 0.3, 0.0, 0.0])
ON_OUTCOME = np.array([0.8, -0.5, 0.0, 0.5, 0.0])


def missing(rng: np.random.Generator) -> dict[str, Any]:
    """A third of the outcomes are missing, more of them where the effect is large."""
    X = rng.standard_normal((2000, 5))
    treatment = rng.binomial(1, expit(X @ ON_TREATMENT))
    y = (1 + X[:, 0]) * treatment + X @ ON_OUTCOME + rng.standard_normal(len(X))
    observed = rng.random(len(X)) < expit(1 - 0.7 * X[:, 0] - 0.4 * treatment)
    y = np.where(observed, y, np.nan)
    return {"X": X, "y": y, "treatment": treatment, "truth": 1.0}


def complete_rows(rng: np.random.Generator) -> dict[str, Any]:
    data = missing(rng)
    rows = ~np.isnan(data["y"])
    return data | {name: data[name][rows] for name in ("X", "y", "treatment")}


def _risk(intercept: float) -> float:
    index = norm(scale=np.linalg.norm(ON_OUTCOME))
    return float(index.expect(lambda value: expit(intercept + value)))


RISK_DIFFERENCE = _risk(-4.0) - _risk(-4.5)


def rare_event(rng: np.random.Generator) -> dict[str, Any]:
    """The risk is 1.9% under control and 3.0% under treatment."""
    X = rng.standard_normal((3000, 5))
    treatment = rng.binomial(1, expit(X @ ON_TREATMENT))
    y = rng.binomial(1, expit(-4.5 + 0.5 * treatment + X @ ON_OUTCOME))
    return {"X": X, "y": y, "treatment": treatment, "truth": RISK_DIFFERENCE}


def rare_arm(rng: np.random.Generator) -> dict[str, Any]:
    """About 60 of 15,000 rows are treated."""
    X = rng.standard_normal((15_000, 5))
    treatment = rng.binomial(1, expit(-5.7 + 0.7 * X @ ON_TREATMENT))
    y = treatment + X @ ON_OUTCOME + rng.standard_normal(len(X))
    return {"X": X, "y": y, "treatment": treatment, "truth": 1.0}


def three_instruments(rng: np.random.Generator) -> dict[str, Any]:
    """One strong, one modest and one idle instrument, with unequal noise."""
    X, hidden = rng.standard_normal((1000, 5)), rng.standard_normal(1000)
    instrument = X[:, :3] + rng.standard_normal((1000, 3))
    treatment = instrument @ [0.5, 0.2, 0] + X @ ON_TREATMENT + hidden
    treatment += rng.standard_normal(1000)
    noise = hidden + (0.5 + np.abs(X[:, 0])) * rng.standard_normal(1000)
    y = treatment + X @ ON_OUTCOME + noise
    return {
        "X": X,
        "y": y,
        "treatment": treatment,
        "instrument": instrument,
        "truth": 1,
    }


def each_method(*models: Any, **options: Any) -> dict[str, Any]:
    model = AverageTreatmentEffect(*models, **options)
    methods = ("aipw", "normalized", "tmle")
    return {method: clone(model).set_params(method=method) for method in methods}


STUDIES = {
    missing: each_method(LINEAR, LOGISTIC, missing=LOGISTIC),
    complete_rows: {"aipw": AverageTreatmentEffect(LINEAR, LOGISTIC)},
    rare_event: each_method(LOGISTIC, LOGISTIC),
    rare_arm: {
        estimand: AverageTreatmentEffect(LINEAR, LOGISTIC, estimand=estimand)
        for estimand in ("ate", "att")
    },
    three_instruments: {"2SLS": PartiallyLinearIV(LINEAR, LINEAR, LINEAR)},
}


def main() -> None:
    designs = {design.__name__: design for design in STUDIES}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="+", choices=designs, default=list(designs))
    parser.add_argument("--data-sets", type=int, default=500)
    options = parser.parse_args()
    for name in options.designs:
        study = crossfit_study(
            STUDIES[designs[name]],
            designs[name],
            n_datasets=options.data_sets,
            random_state=SEED,
        )
        columns = ["bias", "sd", "mean_stderr", "coverage", "coverage_mcse", "n_failed"]
        warned = (study.runs["n_warnings"] > 0).mean()
        print(f"\n{name}; {warned:.1%} of the runs warned")
        print(study.summary()[columns].round(4).to_string(), flush=True)


if __name__ == "__main__":
    main()
