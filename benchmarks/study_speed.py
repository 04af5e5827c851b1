"""The speed of a whole simulation study, as ratios measured in one run.

python -m benchmarks.study_speed [--data-sets 200] [--rounds 3]

Each data set gets PartiallyLinear, the ATE and the ATT at K = 2, 5 and 10, with
linear and logistic regressions. DoubleML comes with the benchmark extra.
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
from doubleml import DoubleMLData, DoubleMLIRM, DoubleMLPLR
from joblib.externals.loky import get_reusable_executor
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from threadpoolctl import threadpool_limits

from sklearn_crossfit import AverageTreatmentEffect, PartiallyLinear, crossfit_study

from .timing import interleaved, report

N_ROWS = 500
FOLDS = [2, 5, 10]
LEARNERS = LinearRegression(), LogisticRegression()


def design(rng: np.random.Generator) -> dict[str, Any]:
    X = rng.standard_normal((N_ROWS, 5))
    treatment = rng.binomial(1, expit(0.5 * X[:, 0] - 0.4 * X[:, 1]))
    y = treatment + X[:, 0] + 0.5 * X[:, 2] + rng.standard_normal(N_ROWS)
    return {"X": X, "y": y, "treatment": treatment, "truth": 1.0}


def ours(n_datasets: int, n_jobs: int = 1) -> None:
    methods = {
        "PartiallyLinear": PartiallyLinear(*LEARNERS),
        "ATE": AverageTreatmentEffect(*LEARNERS),
        "ATT": AverageTreatmentEffect(*LEARNERS, estimand="att"),
    }
    summary = crossfit_study(
        methods,
        design,
        n_datasets=n_datasets,
        param_grid={"n_folds": FOLDS},
        n_jobs=n_jobs,
        random_state=0,
    ).summary()
    if summary["n_failed"].any():
        raise RuntimeError("A method failed, so the time means nothing.")


def ours_from_cold(n_datasets: int) -> None:
    get_reusable_executor(reuse=True).shutdown(kill_workers=True)
    ours(n_datasets, n_jobs=2)


def doubleml(n_datasets: int) -> None:
    for number in range(n_datasets):
        drawn = design(np.random.default_rng(number))
        data = DoubleMLData.from_arrays(drawn["X"], drawn["y"], drawn["treatment"])
        for n_folds in FOLDS:
            DoubleMLPLR(data, *LEARNERS, n_folds=n_folds).fit().confint()
            for score in ("ATE", "ATTE"):
                model = DoubleMLIRM(data, *LEARNERS, n_folds=n_folds, score=score)
                model.fit().confint()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--peer-rounds", type=int, default=1)
    options = parser.parse_args()
    size = [options.data_sets]
    with threadpool_limits(1):
        ours(2), doubleml(2)  # so that nobody pays for imports
        serial = {"crossfit_study": ours, "DoubleML": doubleml}
        report(
            f"A study of {size[0]} data sets, n = {N_ROWS}, serial",
            interleaved(serial, size, options.peer_rounds),
        )
        ours(20, n_jobs=2)
        parallel = {
            "2 jobs, workers running": partial(ours, n_jobs=2),
            "2 jobs, with the workers' start": ours_from_cold,
            "serial": ours,
        }
        report("The same study", interleaved(parallel, size, options.rounds))


if __name__ == "__main__":
    main()
