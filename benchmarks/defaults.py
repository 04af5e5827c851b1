"""Accuracy of the estimators when no models are given.

python -m benchmarks.defaults [--designs smooth ...] [--pension pension.csv]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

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
    # The default models were not tuned on the rest.
    "chosen_clusters": [2000],
    "kinks": [500],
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--designs", nargs="*", choices=SIZES, default=list(SIZES))
    parser.add_argument("--data-sets", type=int, default=100)
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--pension", type=Path, help="the 401(k) data of R's hdm")
    options = parser.parse_args()
    for design in options.designs:
        print(accuracy(design, options.data_sets, options.jobs).to_string(), flush=True)
    if options.pension:
        print(pension_estimates(options.pension).to_string())


if __name__ == "__main__":
    main()
