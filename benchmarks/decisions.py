"""Whether intervals for a cost per row, a budget, and two rankings' difference hold.

python -m benchmarks.decisions [--datasets 400] [--n-jobs 2]
"""

import argparse
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.utils.parallel import Parallel, delayed

from sklearn_crossfit import CrossFitWarning, Estimates, TLearner, evaluate_effects

N_ROWS, SHARES = 1000, [0.02, 0.2, 0.5]
LINEAR = {"outcome_model": LinearRegression(), "treatment_model": LogisticRegression()}
COMPARED = ["autoc", "qini", "policy_gain"]


class Design(NamedTuple):
    slope: float  # of the effect on x0
    cluster_size: int = 1
    is_weighted: bool = False
    is_learnt: bool = False  # whether two learners make the rankings


DESIGNS = {
    "constant effect": Design(0),
    "slope 0.5": Design(0.5),
    "slope 5": Design(5),
    "40 clusters": Design(0.5, cluster_size=25),
    "skewed weights": Design(0.5, is_weighted=True),
    "two learners": Design(0, is_learnt=True),
}


def rankings(X: np.ndarray) -> dict[str, np.ndarray]:
    """The right order, and one that is partly right and has ties."""
    return {"a": 1 + X[:, 0], "b": 1 + np.round(X[:, 0] + X[:, 2]) / 2}


def costs(X: np.ndarray) -> np.ndarray:
    return 0.8 * np.exp(X[:, 3] / 2)


def population_values(design: Design) -> pd.Series:
    """Return what `measures` estimates, from four million rows without noise."""
    X = np.random.default_rng(0).normal(size=(4 * 10**6, 4))
    effect, top = 1 + design.slope * X[:, 0], (np.arange(len(X)) + 0.5) / len(X)
    net, values = effect - costs(X), {}
    for name, priorities in rankings(X).items():
        order = np.argsort(-priorities, kind="stable")  # ties stay in random order
        values[name] = pd.Series(
            {
                "autoc": np.mean((-np.log(top) - 1) * effect[order]),
                "qini": np.mean((0.5 - top) * effect[order]),
                "policy_gain": np.mean((priorities > costs(X)) * net),
            }
            | {share: np.mean((top < share) * net[order]) for share in SHARES}
        )
    gaps = (values["a"] - values["b"])[[*COMPARED, 0.2]]
    return pd.concat([values["a"].iloc[2:], gaps.add_prefix("gap ")])


def measures(rng: np.random.Generator, design: Design) -> pd.DataFrame:
    """Draw confounded data, and return the intervals for "a" and for "a" less "b"."""
    groups = np.arange(N_ROWS) // design.cluster_size

    def by_cluster(values: np.ndarray) -> np.ndarray:
        return np.asarray(values[groups])

    X = rng.normal(size=(N_ROWS, 4))
    X[:, :2] = by_cluster(X[:, :2])
    treatment = by_cluster(rng.random(N_ROWS)) < expit(0.6 * X[:, 0] - 0.4 * X[:, 1])
    noise = (by_cluster(rng.normal(size=N_ROWS)) + rng.normal(size=N_ROWS)) / 2**0.5
    y = treatment * (1 + design.slope * X[:, 0]) + X[:, 0] + X[:, 1] / 2 + noise
    given: dict[str, Any] = rankings(X)
    if design.is_learnt:
        given = {
            name: TLearner(Columns(used), n_folds=2)
            for name, used in (("a", [0, 1, 2]), ("b", [0, 1]))
        }
    report = evaluate_effects(
        given,
        X,
        y,
        treatment=treatment,
        groups=groups if design.cluster_size > 1 else None,
        sample_weight=rng.lognormal(size=N_ROWS) if design.is_weighted else None,
        cost=costs(X),
        random_state=rng,
        **LINEAR,
    )

    def gaps(both: Estimates, labels: list[Any]) -> pd.DataFrame:
        differences = both.derive(
            lambda e: {f"gap {k}": e["a", k] - e["b", k] for k in labels}
        )
        return differences.confint()

    statistics, gains = report.estimates(), report.at_share(SHARES)
    own = statistics.confint().loc["a"].iloc[4:], gains.confint().loc["a"]
    return pd.concat([*own, gaps(statistics, COMPARED), gaps(gains, [0.2])])


class Columns(RegressorMixin, BaseEstimator):
    """Least squares on some of the columns."""

    def __init__(self, used: list[int]) -> None:
        self.used = used

    def fit(self, X: np.ndarray, y: np.ndarray) -> "Columns":
        self.line_ = np.linalg.lstsq(self._design(X), y, rcond=None)[0]
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return np.asarray(self._design(X) @ self.line_)

    def _design(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(X)), X[:, self.used]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("designs", nargs="*", default=list(DESIGNS))
    parser.add_argument("--datasets", type=int, default=400)
    parser.add_argument("--n-jobs", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore", CrossFitWarning)
    print(f"Coverage of 95% intervals, in % of {options.datasets} data sets")
    for name in options.designs:
        design, number = DESIGNS[name], list(DESIGNS).index(name)
        truth = population_values(design)
        if design.is_learnt:  # a learnt rule's policy_gain differs between data sets
            truth = truth.drop(["policy_gain", "gap policy_gain"])
        tables = Parallel(options.n_jobs)(
            delayed(measures)(np.random.default_rng([number, seed]), design)
            for seed in range(options.datasets)
        )
        covered = [
            (table["ci_low"] <= truth) & (truth <= table["ci_high"])
            for table in (table.loc[truth.index] for table in tables)
        ]
        rates = pd.DataFrame(covered).mean()
        cells = "  ".join(f"{key}: {100 * rate:.1f}" for key, rate in rates.items())
        print(f"{name:<16}{cells}", flush=True)


if __name__ == "__main__":
    main()
