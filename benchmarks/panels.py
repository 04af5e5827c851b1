"""Difference in differences: coverage, DoubleML, and scaling.

python -m benchmarks.panels [staggered small unlike peers scaling]

Times are CPU seconds, so run it on one thread (OMP_NUM_THREADS=1).
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import DifferenceInDifferences, Estimates, PartiallyLinear

SEED = 71_209
FEATURES = [f"x{j}" for j in range(4)]
COLUMNS = {"outcome_column": "y", "treatment_column": "d"}
STARTS = np.array([2, 3, 4, 99])
LINEAR, LOGISTIC = LinearRegression(), LogisticRegression()

# A name, the error, the standard error, and whether the interval or band covers.
Run = tuple[str, float, float, bool]


def series(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Return noise of variance 1 with this correlation between periods (axis 1)."""
    values = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
    return values


def long(x: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
    unit, period = np.indices(x.shape[:2])
    columns |= {"unit": unit, "period": period}
    columns |= dict(zip(FEATURES, np.moveaxis(x, 2, 0), strict=True))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def adoption(rng: np.random.Generator, n: int = 1000) -> tuple[pd.DataFrame, float]:
    """Return a panel and its mean effect. Trends and cohorts depend on features."""
    x = rng.standard_normal((n, 1, 4))
    x0, x1, x2, _ = np.moveaxis(x, 2, 0)
    index = 0.5 * x0 + 0.4 * np.abs(x1) - 0.3
    chances = softmax(index * [1, 0.7, 0.4, -0.3] + [0, 0, 0, 0.4], axis=1)
    start = STARTS[(rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1), None]
    period = np.arange(6)
    d = period >= start
    effect = d * (period - start + 1) * (1 + 0.3 * x2 + 0.5 * (start == 2))
    trend = (0.3 * x0 + 0.15 * x1**2) * period
    y = effect + trend + index + rng.standard_normal((n, 1)) + series(rng, d.shape, 0.4)
    return long(x.repeat(6, axis=1), d=1 * d, y=y), effect[d].mean()


def judged(name: str, estimate: float, stderr: float, truth: float) -> Run:
    return name, estimate - truth, stderr, abs(estimate - truth) < 1.959964 * stderr


def band(name: str, estimates: Estimates, truth: Any) -> Run:
    low, high = estimates.confint(joint=True).T.to_numpy()
    return name, np.nan, np.nan, bool(((low <= truth) & (truth <= high)).all())


def differences(panel: pd.DataFrame, seed: int, *models: Any) -> Any:
    columns = COLUMNS | {"unit_column": "unit", "time_column": "period"}
    return DifferenceInDifferences(*models, **columns, random_state=seed).fit(panel)


def staggered(rng: np.random.Generator, seed: int, truth: float) -> Iterator[Run]:
    panel = adoption(rng)[0]
    model = differences(panel, seed)
    yield judged("default models", model.estimate_, model.stderr_, truth)
    before = model.event_study().derive(lambda study: study.loc[:-2])
    yield band("band before adoption", before, 0)
    bare = panel.drop(columns=FEATURES)
    model = differences(bare, seed)
    yield judged("no features", model.estimate_, model.stderr_, truth)
    model = PartiallyLinear(fixed_effects=["unit", "period"], **COLUMNS)
    model.fit(bare, groups=bare["unit"])
    yield judged("two-way fixed effects", model.estimate_, model.stderr_, truth)


def small(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """Castle's cohorts, with no effect."""
    start = np.repeat([6, 7, 8, 9, 10, 99], [1, 13, 4, 2, 1, 29])[:, None]
    d, y = np.arange(11) >= start, series(rng, (50, 11), 0.4)
    panel = long(np.zeros((50, 11, 4)), d=d, y=y).drop(columns=FEATURES)
    model = differences(panel, seed)
    yield judged("all 21 units", model.estimate_, model.stderr_, 0)
    table = model.by_cohort().summary()
    for cohort, size in {6: 1, 9: 2, 8: 4, 7: 13}.items():
        yield judged(f"cohort of {size}", *table.loc[cohort, ["estimate", "stderr"]], 0)


def unlike(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """A cohort too small for a propensity, with unusual features and no effect."""
    for size, shift in product((1, 8), (0, 1.5)):
        is_treated = np.arange(50)[:, None] < size
        x = rng.standard_normal((50, 1, 4)) + shift * is_treated[..., None]
        period = np.arange(2)
        y = x[..., 0] * period + rng.standard_normal((50, 2))
        panel = long(x.repeat(2, axis=1), d=is_treated * period, y=y)
        for name, models in {"linear": (LINEAR, LOGISTIC), "default": ()}.items():
            model = differences(panel, seed, *models)
            title = f"{name}, cohort of {size}, shifted by {shift}"
            yield judged(title, model.estimate_, model.stderr_, 0)


def peers(rng: np.random.Generator, seed: int, truth: float) -> Iterator[Run]:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {"n_estimators": 50, "num_leaves": 8, "n_jobs": 1, "verbose": -1}
    trees = LGBMRegressor(**options), LGBMClassifier(**options)
    names = {"y_col": "y", "t_col": "period", "id_col": "unit", "x_cols": FEATURES}
    np.random.seed(seed)  # DoubleML's folds
    panel = adoption(rng)[0]
    start = 6 - panel.groupby("unit")["d"].transform("sum")
    dated, sizes = panel.assign(start=start.replace(6, np.inf)), start.value_counts()
    for name, models in {"linear": (LINEAR, LOGISTIC), "LightGBM": trees}.items():
        ours = differences(panel, seed, *models)
        yield judged(f"staggered, {name}: ours", ours.estimate_, ours.stderr_, truth)
        data = DoubleMLPanelData(dated, d_cols="start", **names)
        peer = DoubleMLDIDMulti(data, *models, control_group="not_yet_treated").fit()
        cells = zip(peer.gt_combinations, peer.modellist, strict=True)
        after = [(sizes[g], cell.framework) for (g, _, t), cell in cells if t >= g]
        total = sum(size for size, _ in after)
        first, *others = (cell * (size / total) for size, cell in after)
        mean = sum(others, first)
        yield judged(f"staggered, {name}: DoubleML", mean.thetas[0], mean.ses[0], truth)


def replicate(study: Callable[..., Iterator[Run]], n_data_sets: int) -> pd.DataFrame:
    runs = defaultdict(list)
    for index in range(n_data_sets):
        start = process_time()
        for name, *result in study(np.random.default_rng([SEED, index]), index):
            runs[name].append([*result, process_time() - start])
            start = process_time()
    rows = {}
    for name, results in runs.items():
        error, stderr, covered, seconds = np.transpose(results)
        rows[name] = {
            "bias": error.mean(),
            "bias_mc_error": error.std() / np.sqrt(n_data_sets),
            "rmse": np.sqrt(np.mean(error**2)),
            "mean_stderr": stderr.mean(),
            "coverage_%": 100 * covered.mean(),
            "coverage_mc_error": 100 * covered.std() / np.sqrt(n_data_sets),
            "seconds": np.median(seconds),
        }
    return pd.DataFrame(rows).T.round(3)


def scaling() -> pd.DataFrame:
    """Return the least of five times, for 10,000 and for 100,000 units."""
    rng, seconds = np.random.default_rng(SEED), defaultdict(dict)
    for n in (10_000, 100_000):
        dated = adoption(rng, n)[0]
        for name, work in {
            "differences": partial(differences, dated, 0, LINEAR, LOGISTIC),
        }.items():
            times = []
            for _ in range(5):
                start = process_time()
                work()
                times.append(process_time() - start)
            seconds[name][n] = min(times)
    table = pd.DataFrame(seconds).T
    return table.assign(ratio=table[100_000] / table[10_000]).round(3)


def main() -> None:
    truth = adoption(np.random.default_rng(SEED), 1_000_000)[1]
    studies = {
        "staggered": (partial(staggered, truth=truth), 300),
        "small": (small, 1000),
        "unlike": (unlike, 300),
        "peers": (partial(peers, truth=truth), 40),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*studies, "scaling"])
    parser.add_argument("--data-sets", type=int)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    for part in options.parts:
        if part == "scaling":
            table = scaling()
        else:
            study, n_data_sets = studies[part]
            table = replicate(study, options.data_sets or n_data_sets)
        print(f"\n{part}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
