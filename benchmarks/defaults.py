"""Accuracy and speed of the estimators when no models are given.

python -m benchmarks.defaults [--designs smooth ...] [--pension pension.csv] [--speed]
"""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import (
    HistGradientBoostingClassifier,
    HistGradientBoostingRegressor,
)
from threadpoolctl import threadpool_limits

from sklearn_crossfit import (
    AverageTreatmentEffect,
    PartiallyLinear,
    crossfit_multi,
    crossfit_study,
)

from . import designs

SEED = 40_401  # not one of those that the default models were tuned with
METHODS = {"ATE": AverageTreatmentEffect(), "PartiallyLinear": PartiallyLinear()}
SIZES = {
    "smooth": [500, 2000],
    "interactions": [500, 2000],
    "thresholds": [500, 2000],
    "one_strong": [500],
    "cluster_trial": [300, 1000],
    "kang_schafer": [1000],
    # The default models were not tuned on the rest.
    "chosen_clusters": [2000],
    "kinks": [500],
    "firms": [1000],
    "laboratory": [1000],
    "registry": [4800],
}
PENSION_FEATURES = "age inc educ fsize marr twoearn db pira hown"


def draw(rng: np.random.Generator, design: str, n: int) -> dict[str, Any]:
    X, y, treatment, effect = getattr(designs, design)(n, rng)
    data = {"X": X, "y": y, "treatment": treatment, "truth": effect}
    if "cluster" in design:
        data["groups"] = np.arange(n) // designs.CLUSTER_SIZE
    return data


def accuracy(design: str, n_datasets: int, n_jobs: int | None) -> pd.DataFrame:
    study = crossfit_study(
        METHODS,
        draw,
        n_datasets=n_datasets,
        scenarios={"design": [design], "n": SIZES[design]},
        n_jobs=n_jobs,
        random_state=SEED,
    )
    keys = ["design", "n", "method"]
    measures = ["bias", "bias_mcse", "rmse", "mean_stderr", "coverage", "n_failed"]
    table = study.summary().reset_index().set_index(keys)[measures]
    warned = study.runs.set_index(keys)["n_warnings"].gt(0).groupby(keys).mean()
    return table.assign(warned=warned).round(3)


def pension_estimates(path: Path) -> pd.DataFrame:
    """Estimate the effect of 401(k) eligibility on net financial assets."""
    data = pd.read_csv(path)
    result = crossfit_multi(
        {
            "ATE": AverageTreatmentEffect(n_repeats=5),
            "PartiallyLinear": PartiallyLinear(n_repeats=5),
        },
        data[PENSION_FEATURES.split()],
        data["net_tfa"],
        treatment=data["e401"],
        random_state=SEED,
    )
    return result.summary()[["estimate", "stderr", "ci_low", "ci_high"]].round()


@threadpool_limits.wrap(1)
def speed(design: str, rounds: int = 2) -> str:
    """Time an ATE on 50,000 rows and 20 features, in turn with stock boosting."""
    rng = np.random.default_rng(SEED)
    X, y, treatment, _ = getattr(designs, design)(50_000, rng)
    X = np.column_stack([X, rng.standard_normal((len(X), 20 - X.shape[1]))])
    stock = HistGradientBoostingRegressor(), HistGradientBoostingClassifier()
    seconds = np.zeros((rounds, 2))
    for k, j in np.ndindex(rounds, 2):
        start = process_time()
        model = AverageTreatmentEffect(*[(), stock][j], random_state=k)
        model.fit(X, y, treatment=treatment)
        seconds[k, j] = process_time() - start
    ratios = np.sort(seconds[:, 0] / seconds[:, 1]).round(2)
    return f"{design}: {np.median(seconds[:, 0]):.1f} s of CPU; ratios {ratios}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="*", choices=SIZES, default=list(SIZES))
    parser.add_argument("--data-sets", type=int, default=50)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--pension", type=Path, help="the 401(k) data of R's hdm")
    parser.add_argument("--speed", action="store_true", help="measure only the speed")
    options = parser.parse_args()
    if options.speed:
        print(*map(speed, ["smooth", "interactions", "one_strong"]), sep="\n")
        return
    for design in options.designs:
        print(accuracy(design, options.data_sets, options.jobs).to_string(), flush=True)
    if options.pension:
        print(pension_estimates(options.pension).to_string())


if __name__ == "__main__":
    main()
