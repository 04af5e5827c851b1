"""Error rates of evaluate_effects: false alarms, power, and coverage.

python -m benchmarks.validation [null] [power] [fixed] [--datasets 500] [--n-jobs 2]

null   How often each test rejects at the 5% level when the effect is constant.
power  The same when it varies, beside a single half split.
fixed  How often intervals for fixed priorities cover their population values.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit, ndtri
from sklearn import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils.parallel import Parallel, delayed

from sklearn_crossfit import CrossFitWarning, DRLearner, TLearner, evaluate_effects

N_ROWS, CLUSTER_SIZE, COST = 1000, 10, 0.8
TESTS = ["calibration", "autoc", "qini"]
LINEAR = {"outcome_model": LinearRegression(), "treatment_model": LogisticRegression()}
FOREST = RandomForestRegressor(10, min_samples_leaf=10, max_features=0.6)

# A learner, and the yardstick that judges it.
LEARNERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "linear": (
        DRLearner(**LINEAR, effect_model=LinearRegression(), refit=True),
        LINEAR,
    ),
    "forest": (TLearner(FOREST, n_folds=2), LINEAR),
    # The yardstick's errors then resemble the learner's, which could fake a signal.
    "forest, forest yardstick": (
        TLearner(FOREST, n_folds=2),
        LINEAR | {"outcome_model": FOREST},
    ),
}


def draw(rng: np.random.Generator, slope: float, clustered: bool) -> dict[str, Any]:
    """Return confounded data whose effect is 1 + slope * x0.

    A cluster shares its treatment, its confounders, and half of the noise's variance.
    """
    size = CLUSTER_SIZE if clustered else 1
    groups, n_groups = np.arange(N_ROWS) // size, N_ROWS // size
    X = rng.normal(size=(N_ROWS, 5))
    X[:, :2] = rng.normal(size=(n_groups, 2))[groups]
    treatment = rng.random(n_groups)[groups] < expit(0.6 * X[:, 0] - 0.4 * X[:, 1])
    noise = (rng.normal(size=n_groups)[groups] + rng.normal(size=N_ROWS)) / np.sqrt(2)
    y = treatment * (1 + slope * X[:, 0]) + X[:, 0] + 0.5 * (X[:, 1] + X[:, 2]) + noise
    return {"X": X, "y": y, "treatment": treatment} | (
        {"groups": groups} if clustered else {}
    )


def rejects(
    rng: np.random.Generator, name: str, slope: float, clustered: bool, halves: bool
) -> pd.Series:
    data, (learner, yardstick) = draw(rng, slope, clustered), LEARNERS[name]
    if halves:
        first = {key: values[: N_ROWS // 2] for key, values in data.items()}
        data = {key: values[N_ROWS // 2 :] for key, values in data.items()}
        learner = FrozenEstimator(
            clone(learner).set_params(random_state=rng).fit(**first)
        )
    report = evaluate_effects(learner, **data, **yardstick, random_state=rng)
    return report.summary()["p_value"][TESTS] < 0.05


def population_values(slope: float, tied: bool) -> pd.Series:
    """Return what the priorities are worth, from a fine grid of x0's quantiles."""
    top = (np.arange(10**6) + 0.5) / 10**6
    x = -ndtri(top)
    given, effect = priorities(x, slope, tied), pd.Series(1 + slope * x)
    # Tied rows are picked at random, so each counts with the mean effect of its tie.
    effect = effect.groupby(given).transform("mean").to_numpy()
    return pd.Series(
        {
            "autoc": np.mean((-np.log(top) - 1) * effect),
            "qini": np.mean((0.5 - top) * effect),
            "policy_gain": np.mean((given > COST) * (effect - COST)),
        }
    )


def priorities(x: np.ndarray, slope: float, tied: bool) -> np.ndarray:
    return 1 + slope * (np.round(x) if tied else x)


def covers(
    rng: np.random.Generator,
    slope: float,
    tied: bool,
    clustered: bool,
    truth: pd.Series,
) -> pd.Series:
    data = draw(rng, slope, clustered)
    given = priorities(data["X"][:, 0], slope, tied)
    report = evaluate_effects(given, **data, **LINEAR, cost=COST, random_state=rng)
    table = report.summary().loc[truth.index]
    return (table["ci_low"] <= truth) & (truth <= table["ci_high"])


def cases(part: str) -> dict[str, Callable[[np.random.Generator], pd.Series]]:
    if part == "null":
        return {
            name + ", clusters" * clustered: partial(
                rejects, name=name, slope=0, clustered=clustered, halves=False
            )
            for name in LEARNERS
            for clustered in (False, True)
        }
    if part == "power":
        return {
            f"{name}, {'half split' if halves else 'sequential'}": partial(
                rejects, name=name, slope=slope, clustered=False, halves=halves
            )
            for name, slope in (("linear", 0.3), ("forest", 0.5))
            for halves in (False, True)
        }
    return {
        f"slope {slope}" + ", ties" * tied + ", clusters" * clustered: partial(
            covers,
            slope=slope,
            tied=tied,
            clustered=clustered,
            truth=population_values(slope, tied),
        )
        for slope, tied, clustered in [
            (0.5, False, False),
            (5, False, False),
            (5, True, False),
            (0.5, False, True),
        ]
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["null", "power", "fixed"])
    parser.add_argument("--datasets", type=int, default=500)
    parser.add_argument("--n-jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", CrossFitWarning)
    for part in options.parts:
        # Coverage has a narrower range to meet, and its data sets are cheap.
        n_datasets = options.datasets * (4 if part == "fixed" else 1)
        print(f"\n{part}: % of {n_datasets} data sets")
        for name, case in cases(part).items():
            results = Parallel(options.n_jobs)(
                delayed(case)(np.random.default_rng(seed)) for seed in range(n_datasets)
            )
            rates = pd.DataFrame(results).mean()
            cells = "  ".join(f"{key} {100 * rate:4.1f}" for key, rate in rates.items())
            print(f"  {name:<36}{cells}", flush=True)


if __name__ == "__main__":
    main()
