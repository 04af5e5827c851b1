"""Coverage with time series and two-way groups, and what cross-fitting buys.

python -m benchmarks.splits [time] [two_way] [doubleml] [classic] [--picture PATH]
"""

import argparse
from pathlib import Path
from time import process_time
from typing import Any

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from sklearn.linear_model import Ridge
from sklearn.model_selection import ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor

from sklearn_crossfit import PartiallyLinear, Study, TimeFolds, crossfit_study

SEED = 77_203
EFFECT = 0.5
SHOWN = [
    "bias",
    "sd",
    "mean_stderr",
    "coverage",
    "coverage_mcse",
    "n_failed",
    "n_warned",
]


def linear(**options: Any) -> PartiallyLinear:
    return PartiallyLinear(Ridge(), Ridge(), **options)


def confounded(noise: np.ndarray) -> dict[str, Any]:
    """Make features, a treatment and an outcome from five columns of noise."""
    X = noise[:, :3]
    treatment = X[:, 0] + noise[:, 3]
    y = EFFECT * treatment + X[:, 0] + X[:, 1] + noise[:, 4]
    return {"X": X, "y": y, "treatment": treatment, "truth": EFFECT}


def daily(rng: np.random.Generator, rho: float) -> dict[str, Any]:
    """500 days, in which features and both errors are first-order autoregressions."""
    shocks = rng.normal(size=(700, 5)) * np.sqrt(1 - rho**2)
    data = confounded(lfilter([1], [1, -rho], shocks, axis=0)[200:])
    return data | {"X": pd.DataFrame(data["X"], pd.date_range("2020", periods=500))}


def crossed(
    rng: np.random.Generator, size: int, shared: float = 0.4, pairs: str = "all"
) -> dict[str, Any]:
    """Every column has a part for each of its two groups, and a part of its own."""
    n = size * size
    cells = {
        "all": np.arange(n),
        "half missing": rng.permutation(n)[: n // 2],
        "repeated": rng.integers(n, size=2 * n),
    }[pairs]
    groups = np.column_stack(np.divmod(cells, size))
    parts = sum(rng.normal(size=(size, 5))[codes] for codes in groups.T)
    noise = shared * parts + (1 - 2 * shared) * rng.normal(size=(len(cells), 5))
    return confounded(noise) | {"groups": groups}


def curved(rng: np.random.Generator) -> dict[str, Any]:
    X = rng.uniform(-2, 2, size=(500, 2))
    treatment = 0.5 * X[:, 0] + rng.normal(size=500)
    y = EFFECT * treatment + np.sin(X).sum(axis=1) + rng.normal(size=500)
    return {"X": X, "y": y, "treatment": treatment, "truth": EFFECT}


def show(methods: Any, design: Any, n_datasets: int, scenarios: Any = None) -> Study:
    study = crossfit_study(
        methods, design, n_datasets=n_datasets, scenarios=scenarios, random_state=SEED
    )
    print(f"\n{study.summary()[SHOWN].round(3).to_string()}", flush=True)
    return study


def time_series(n_datasets: int) -> None:
    methods = {
        "shuffled": linear(),
        "gap=10": linear(cv=TimeFolds(gap=10)),
        "forward": linear(cv=TimeFolds(forward=True)),
    }
    show(methods, daily, n_datasets, {"rho": [0.0, 0.7, 0.9]})


def two_way(n_datasets: int) -> None:
    def without_groups(X: Any, y: Any, treatment: Any) -> Any:
        return linear(random_state=0).fit(X, y, treatment=treatment).result_

    scenarios = [
        {"size": [25, 50], "shared": [0.4], "pairs": ["all"]},
        {"size": [25], "shared": [0.25, 0.0], "pairs": ["all"]},
        {"size": [25], "shared": [0.4], "pairs": ["half missing", "repeated"]},
    ]
    methods = {"two-way": linear(), "no groups": without_groups}
    show(methods, crossed, n_datasets, scenarios)


def beside_doubleml(n_datasets: int) -> None:
    """Fit both on the same data and the same 25 pairs."""
    import doubleml

    rng, records = np.random.default_rng(SEED), []
    for _ in range(n_datasets):
        data = crossed(rng, 25)
        X, y, treatment, groups = (data[k] for k in ("X", "y", "treatment", "groups"))
        start = process_time()
        table = doubleml.DoubleMLData.from_arrays(X, y, treatment, cluster_vars=groups)
        theirs = doubleml.DoubleMLPLR(table, Ridge(), Ridge(), n_folds=5).fit()
        middle = process_time()
        ours = linear(cv=theirs.smpls[0]).fit(X, y, treatment=treatment, groups=groups)
        seconds = middle - start, process_time() - middle
        intervals = theirs.confint().to_numpy()[0], ours.confint()
        records.append(
            {
                "difference": abs(ours.estimate_ - theirs.coef[0]),
                "ratio of stderrs": ours.stderr_ / theirs.se[0],
                "DoubleML covers": intervals[0][0] < EFFECT < intervals[0][1],
                "we cover": intervals[1][0] < EFFECT < intervals[1][1],
                "DoubleML's time / ours": seconds[0] / seconds[1],
            }
        )
    print(
        pd.DataFrame(records, dtype=float).agg(["mean", "median", "max"]).T.to_string()
    )


def classic(n_datasets: int, picture: Path | None) -> None:
    splits = {
        "No splitting": "in_sample",
        "One split": ShuffleSplit(1, test_size=0.5),
        "Cross-fitted": None,
    }
    methods = {
        name: PartiallyLinear(KNeighborsRegressor(3), Ridge(), cv=cv)
        for name, cv in splits.items()
    }
    runs = show(methods, curved, n_datasets).runs
    if picture is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True, sharey=True)
    bins = np.histogram_bin_edges(runs["estimate"], 40)
    for ax, name in zip(axes, splits, strict=True):
        ax.hist(runs.loc[runs["method"] == name, "estimate"], bins, color="#0072B2")
        ax.axvline(EFFECT, color="#333333", linestyle="dashed")
        ax.set(title=name, xlabel="estimate", yticks=[])
        ax.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(picture, dpi=130)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*")
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--picture", type=Path, help="needs matplotlib")
    options = parser.parse_args()
    parts = {
        "time": time_series,
        "two_way": two_way,
        "doubleml": lambda n: beside_doubleml(n // 5),
        "classic": lambda n: classic(n, options.picture),
    }
    for name in options.parts or parts:
        parts[name](options.data_sets)


if __name__ == "__main__":
    main()
