"""Difference in differences: coverage, DoubleML, and scaling.

python -m benchmarks.panels [staggered few pretrends learners surveys peers scaling]

Times are CPU seconds, so run it on one thread (OMP_NUM_THREADS=1).
"""

import argparse
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax
from sklearn.linear_model import LinearRegression, LogisticRegression

from sklearn_crossfit import DifferenceInDifferences, Estimates

SEED = 71_209
NEVER = 999
COLUMNS = {"unit_column": 0, "time_column": 1, "treatment_column": 2}
LINEAR = LinearRegression(), LogisticRegression()
CASTLE = np.repeat([6, 7, 8, 9, 10, NEVER], [1, 13, 4, 2, 1, 29])

# A name, the error, the standard error, whether the interval or band covers, and
# whether it has 10 effective units.
Run = tuple[str, float, float, bool, bool]


def series(rng: np.random.Generator, shape: tuple[int, ...], rho: float) -> np.ndarray:
    """Return noise of variance 1 with this correlation between periods (axis 1)."""
    values = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        values[:, t] = rho * values[:, t - 1] + np.sqrt(1 - rho**2) * values[:, t]
    return values


def long(start: np.ndarray, y: np.ndarray, x: np.ndarray | None = None) -> np.ndarray:
    """Return the columns unit, period, treatment, outcome and features."""
    unit, period = np.indices(y.shape).reshape(2, -1)
    features = () if x is None else x[unit].T
    return np.column_stack([unit, period, period >= start[unit], y.ravel(), *features])


def fit(table: np.ndarray, seed: int, *models: Any, **options: Any) -> Any:
    given = {name: options.pop(name, None) for name in ("sample_weight", "groups")}
    options |= COLUMNS | {"outcome_column": 3, "random_state": seed}
    return DifferenceInDifferences(*models, **options).fit(table, **given)


def judged(name: str, estimates: Estimates, truth: float = 0, at: Any = None) -> Run:
    table = estimates.summary().assign(df=estimates.df)
    row = table.iloc[0] if at is None else table.loc[at]
    covers = row["ci_low"] < truth < row["ci_high"]
    return name, row["estimate"] - truth, row["stderr"], covers, row["df"] >= 9


def normal(name: str, estimate: float, stderr: float, truth: float) -> Run:
    return name, estimate - truth, stderr, abs(estimate - truth) < 1.96 * stderr, True


def adoption(
    rng: np.random.Generator, n: int = 1000, lead: float = 0
) -> tuple[np.ndarray, float]:
    """Return a panel and its mean effect. Trends and cohorts depend on features."""
    x = rng.standard_normal((n, 4))
    x[:, 3] = x[:, 1] ** 2
    x0, x1, x2, square = x.T[:, :, None]
    index = 0.5 * x0 + 0.4 * np.abs(x1) - 0.3
    chances = softmax(index * [1, 0.7, 0.4, -0.3] + [0, 0, 0, 0.4], axis=1)
    cohort = (rng.random((n, 1)) > chances.cumsum(axis=1)).sum(axis=1)
    start = np.array([2, 3, 4, NEVER])[cohort]
    since = np.arange(6) - start[:, None]
    effect = np.maximum(since + 1, 0) * (1 + 0.3 * x2 + 0.5 * (start[:, None] == 2))
    y = effect + lead * (since == -1) + (0.3 * x0 + 0.15 * square) * np.arange(6)
    y += index + rng.standard_normal((n, 1)) + series(rng, y.shape, 0.4)
    return long(start, y, x), effect[since >= 0].mean()


def staggered(rng: np.random.Generator, seed: int, truth: float) -> Iterator[Run]:
    panel = adoption(rng)[0]
    model = fit(panel, seed, *LINEAR)
    yield judged("linear models", model.result_, truth)
    balanced = model.event_study((-2, 2), balanced=True)
    yield judged("balanced study, period -2", balanced, at=-2)
    yield judged("no features", fit(panel[:, :4], seed).result_, truth)
    model = fit(adoption(rng, lead=0.5)[0], seed, *LINEAR, anticipation=1)
    yield judged("anticipated", model.result_, truth)
    yield judged("anticipated, period -1", model.event_study((-1, -1)), 0.5)


def few(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """Fifty units, no features and no effect."""
    panel = long(CASTLE, series(rng, (50, 11), 0.4))
    model, unit = fit(panel, seed), panel[:, 0].astype(int)
    yield judged("castle's cohorts", model.result_)
    cohorts = model.by_cohort()
    for cohort, size in {6: 1, 9: 2, 8: 4, 7: 13}.items():
        yield judged(f"cohort of {size}", cohorts, at=cohort)
    yield judged("subgroup of 25", model.effects_by(unit % 2))
    weights = rng.lognormal(0, 1.5, 50)
    model = fit(panel, seed, sample_weight=weights[unit])
    yield judged("weighted by population", model.result_)
    panel = long(np.repeat([1, NEVER], 25), rng.standard_normal((50, 2)))
    model = fit(panel, seed, sample_weight=weights.repeat(2))
    yield judged("weighted, 25 against 25", model.result_)
    panel = long(np.repeat([1, NEVER], 6), rng.standard_normal((12, 2)))
    yield judged("6 against 6", fit(panel, seed).result_)


def pretrends(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """Castle's cohorts under parallel trends. A test that refuses is left out."""
    panel, weights = long(CASTLE, series(rng, (50, 11), 0.4)), rng.lognormal(0, 1, 50)
    for name, own in {"": None, ", weighted": weights.repeat(11)}.items():
        model = fit(panel, seed, sample_weight=own)
        for first in (-5, -10):
            study = model.event_study((first, -2))
            with suppress(ValueError):
                accepts = study.wald_test()["p_value"] > 0.05
                yield f"test from {first}{name}", np.nan, np.nan, accepts, True
        covers = (study.confint(joint=True).prod(axis=1) < 0).all()
        yield f"band from -10{name}", np.nan, np.nan, covers, True


def learners(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """Fifty units with four features, in which the treated differ, and no effect."""

    def panel(start: np.ndarray, n_periods: int, shift: float) -> np.ndarray:
        x = rng.standard_normal((50, 4)) + shift * (start < NEVER)[:, None]
        trend = x[:, :1] * np.arange(n_periods)
        return long(start, trend + rng.standard_normal((50, n_periods)), x)

    small = panel(np.repeat([1, 2, 3, NEVER], [7, 7, 7, 29]), 4, 0.7)
    yield judged("three cohorts of 7, linear", fit(small, seed, *LINEAR).result_)
    large = panel(np.repeat([1, NEVER], [21, 29]), 2, 0.4)
    weights = rng.lognormal(0, 1, 50).repeat(2)
    model = fit(large, seed, *LINEAR, n_repeats=3, sample_weight=weights)
    yield judged("one of 21, linear, weighted, 3 repetitions", model.result_)
    model = fit(large, seed, n_repeats=3)
    yield judged("one of 21, default, 3 repetitions", model.result_)


def people(
    rng: np.random.Generator, drift: float, shock: float = 0
) -> tuple[np.ndarray, float]:
    """Return 2,000 people in 20 places of unequal size and two periods, and the effect.

    Half of the places adopt, and then the mean of their first feature moves by `drift`.
    """
    sizes = np.linspace(1, 5, 20)
    unit, period = (
        rng.choice(20, 2000, p=sizes / sizes.sum()),
        rng.integers(2, size=2000),
    )
    adopts, x = unit % 2, rng.standard_normal((2000, 3))
    d = adopts * period
    x[:, 0] += 0.5 * adopts + drift * d
    y = (1 + period + adopts) * x[:, 0] + x[:, 1] + d * (1 + x[:, 0])
    y += shock * rng.standard_normal((20, 2))[unit, period] + rng.standard_normal(2000)
    return np.column_stack([unit, period, d, y, x]), 1.5 + drift


def surveys(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    from doubleml.data import DoubleMLDIDData
    from doubleml.did import DoubleMLDIDCS

    sampled = partial(fit, sampling="cross_sections")
    np.random.seed(seed)  # DoubleML's folds
    for name, drift in {"stable": 0, "changing": 0.5}.items():
        rows, truth = people(rng, drift)
        yield judged(f"{name}, linear", sampled(rows, seed, *LINEAR).result_, truth)
        if seed % 3 == 0:
            parts = rows[:, 4:], rows[:, 3], rows[:, 0] % 2
            data = DoubleMLDIDData.from_arrays(*parts, t=rows[:, 1])
            peer = DoubleMLDIDCS(data, *LINEAR).fit()
            yield normal(f"{name}, DoubleML", peer.coef[0], peer.se[0], truth)
    yield judged("changing, no features", sampled(rows[:, :4], seed).result_, truth)
    if seed % 5 == 0:
        yield judged("changing, default", sampled(rows, seed).result_, truth)
    rows, truth = people(rng, 0.5, shock=0.3)
    model = sampled(rows, seed, *LINEAR, groups=rows[:, 0])
    yield judged("changing, linear, clustered", model.result_, truth)


def peers(rng: np.random.Generator, seed: int, truth: float) -> Iterator[Run]:
    from doubleml.data import DoubleMLPanelData
    from doubleml.did import DoubleMLDIDMulti
    from lightgbm import LGBMClassifier, LGBMRegressor

    options = {"n_estimators": 50, "num_leaves": 8, "n_jobs": 1, "verbose": -1}
    trees = LGBMRegressor(**options), LGBMClassifier(**options)
    names = {"y_col": "y", "t_col": "period", "id_col": "unit", "x_cols": list("abce")}
    np.random.seed(seed)  # DoubleML's folds
    panel = pd.DataFrame(adoption(rng)[0], columns=["unit", "period", *"dyabce"])
    panel = panel.astype({"unit": int, "period": int})
    start = 6 - panel.groupby("unit")["d"].transform("sum")
    dated, sizes = panel.assign(start=start.replace(6, np.inf)), start.value_counts()
    for name, models in {"linear": LINEAR, "LightGBM": trees}.items():
        yield judged(f"{name}: ours", fit(panel, seed, *models).result_, truth)
        data = DoubleMLPanelData(dated, d_cols="start", **names)
        peer = DoubleMLDIDMulti(data, *models, control_group="not_yet_treated").fit()
        cells = zip(peer.gt_combinations, peer.modellist, strict=True)
        after = [(sizes[g], cell.framework) for (g, _, t), cell in cells if t >= g]
        total = sum(size for size, _ in after)
        first, *others = (cell * (size / total) for size, cell in after)
        mean = sum(others, first)
        yield normal(f"{name}: DoubleML", mean.thetas[0], mean.ses[0], truth)


def replicate(study: Callable[..., Iterator[Run]], n_data_sets: int) -> pd.DataFrame:
    runs = defaultdict(list)
    for index in range(n_data_sets):
        start = process_time()
        for name, *result in study(np.random.default_rng([SEED, index]), index):
            runs[name].append([*result, process_time() - start])
            start = process_time()
    rows = {}
    for name, results in runs.items():
        error, stderr, covered, has_ten, seconds = np.transpose(results)
        rows[name] = {
            "data_sets": len(results),
            "bias": error.mean(),
            "rmse": np.sqrt(np.mean(error**2)),
            "mean_stderr": stderr.mean(),
            "coverage_%": 100 * covered.mean(),
            "mc_error": 100 * covered.std() / np.sqrt(len(results)),
            "ten_units_%": 100 * has_ten.mean(),
            "their_coverage_%": 100 * covered @ has_ten / has_ten.sum(),
            "seconds": np.median(seconds),
        }
    return pd.DataFrame(rows).T.round(3)


def scaling() -> pd.DataFrame:
    """Return the least of two times with linear models, and at ten times the size."""
    rng, seconds = np.random.default_rng(SEED), defaultdict(list)
    for size in (1, 10):
        start = np.r_[1 + np.arange(160) % (4 * size) * (10 // size), [NEVER] * 40]
        noise = rng.standard_normal((200, 42))
        panels = {
            "10,000 units": adoption(rng, 10_000 * size)[0],
            "4 cohorts": long(start, noise[:, 1:], noise[:, :1]),
        }
        for name, panel in panels.items():
            times = []
            for _ in range(2):
                before = process_time()
                fit(panel, 0, *LINEAR, comparison="never")
                times.append(process_time() - before)
            seconds[name].append(min(times))
    table = pd.DataFrame(seconds, ["seconds", "tenfold"]).T
    return table.assign(ratio=table["tenfold"] / table["seconds"]).round(3)


def main() -> None:
    truth = adoption(np.random.default_rng(SEED), 1_000_000)[1]
    studies = {
        "staggered": (partial(staggered, truth=truth), 200),
        "few": (few, 600),
        "pretrends": (pretrends, 300),
        "learners": (learners, 200),
        "surveys": (surveys, 300),
        "peers": (partial(peers, truth=truth), 10),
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
