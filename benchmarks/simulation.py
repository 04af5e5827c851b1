"""Running methods on many simulated data sets, and summarising their errors."""

import argparse
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sklearn_crossfit import crossfit_multi

# Draws the arguments of `crossfit_multi`: X, y and the variables.
Draw = Callable[[np.random.Generator], dict[str, Any]]


class Study(NamedTuple):
    draw: Draw
    methods: Mapping[str, Any]
    truth: Mapping[str, float]  # by method


def add_options(parser: argparse.ArgumentParser, n_data_sets: int) -> None:
    parser.add_argument("--data-sets", type=int, default=n_data_sets)
    parser.add_argument("--output", type=Path, help="append every estimate to this CSV")


def replicate(study: Study, seed: int, n_data_sets: int) -> Iterator[pd.DataFrame]:
    """Yield the methods' results on one data set after another."""
    for index in range(n_data_sets):
        rng = np.random.default_rng([seed, index])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = crossfit_multi(
                study.methods, **study.draw(rng), random_state=index
            )
        table = result.summary()[["estimate", "stderr", "ci_low", "ci_high"]]
        yield table.assign(
            truth=pd.Series(study.truth),
            warned=[
                any(repr(m) in str(w.message) for w in caught) for m in table.index
            ],
        ).reset_index()


def run(
    studies: Mapping[str, Study], seed: int, options: argparse.Namespace
) -> pd.DataFrame:
    tables = []
    for name, study in studies.items():
        for table in replicate(study, seed, options.data_sets):
            tables.append(table.assign(design=name))
            if path := options.output:
                tables[-1].to_csv(path, mode="a", header=not path.exists(), index=False)
    return summarise(pd.concat(tables))


def summarise(results: pd.DataFrame) -> pd.DataFrame:
    """Return a row per cell. A data set with no estimate counts as not covered."""
    rows = {}
    for cell, table in results.groupby(["design", "method"], sort=False):
        error = table["estimate"] - table["truth"]
        covered = table["truth"].between(table["ci_low"], table["ci_high"])
        rows[cell] = {
            "data_sets": len(table),
            "failed": error.isna().sum(),
            "warned": table["warned"].sum(),
            "bias": error.mean(),
            "bias_mc_error": error.sem(),
            "rmse": (error**2).mean() ** 0.5,
            "mean_stderr": table["stderr"].mean(),
            "coverage_%": 100 * covered.mean(),
            "coverage_mc_error": 100 * covered.sem(ddof=0),
        }
    return pd.DataFrame.from_dict(rows, orient="index").round(3)
