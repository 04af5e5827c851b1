"""Accuracy of the estimators when no models are given.

python -m benchmarks.defaults [--designs smooth ...] [--pension pension.csv]
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from sklearn_crossfit import AverageTreatmentEffect, PartiallyLinear, crossfit_multi

from .designs import DESIGNS
from .simulation import Study, add_options, run

SEED = 40_401  # not one of those that the default models were tuned with
METHODS = {"ATE": AverageTreatmentEffect(), "PartiallyLinear": PartiallyLinear()}
PENSION_FEATURES = "age inc educ fsize marr twoearn db pira hown"


def draw(design: str, n: int, rng: np.random.Generator) -> dict[str, Any]:
    X, y, treatment, _ = DESIGNS[design](n, rng)
    return {"X": X, "y": y, "treatment": treatment}


def study(design: str, n: int) -> Study:
    *_, effect = DESIGNS[design](n, np.random.default_rng(SEED))
    return Study(partial(draw, design, n), METHODS, dict.fromkeys(METHODS, effect))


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
    parser.add_argument("--designs", nargs="*", choices=DESIGNS, default=list(DESIGNS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[500, 2000])
    parser.add_argument("--pension", type=Path, help="the 401(k) data of R's hdm")
    add_options(parser, n_data_sets=200)
    options = parser.parse_args()
    studies = {
        f"{design}, n={n}": study(design, n)
        for design in options.designs
        for n in options.sizes
    }
    if studies:
        print(run(studies, SEED, options).to_string())
    if options.pension:
        print(pension_estimates(options.pension).to_string())


if __name__ == "__main__":
    main()
