"""Fixed effects: bias and coverage.

python -m benchmarks.fixed_effects
"""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import ExtraTreesRegressor

from sklearn_crossfit import PartiallyLinear

from .panels import COLUMNS, FEATURES, LINEAR, Run, judged, long, replicate, series

PLAIN = {"fixed_effects": None, "clustered": False}


def unit_levels(
    rng: np.random.Generator, n: int = 400, periods: int = 8, rho: float = 0.4
) -> pd.DataFrame:
    """A unit's level moves its features, dose, outcome and absence. The effect is 1."""
    level = rng.standard_normal((n, 1))
    x = 0.6 * level[..., None] + series(rng, (n, periods, 4), 0.3)
    x0, x1, x2, _ = np.moveaxis(x, 2, 0)
    d = np.tanh(x0) + 0.3 * x1**2 + 0.25 * x0 * x2 + level + series(rng, x0.shape, rho)
    g = np.sin(x0) + 0.4 * x1**2 + 0.4 * x0 * x2 + 0.5 * x2
    panel = long(x, d=d, y=d + g + 2 * level + series(rng, x0.shape, rho))
    return panel[(rng.random(x0.shape) < 0.7 + 0.15 * np.tanh(level)).ravel()]


def within(
    name: str, panel: pd.DataFrame, seed: int, *models: Any, **options: Any
) -> Run:
    groups = panel["unit"] if options.pop("clustered", True) else None
    options = {"fixed_effects": ["unit", "period"], "random_state": seed} | options
    fitted = PartiallyLinear(*models, **COLUMNS, **options).fit(panel, groups=groups)
    return judged(name, fitted.estimate_, fitted.stderr_, 1)


def effects(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    panel = unit_levels(rng)
    yield within("default models", panel, seed)
    yield within("disjoint", panel, seed, fold_allocation="disjoint")
    yield within("linear models", panel, seed, LINEAR, LINEAR)
    panel = unit_levels(rng, 1000, periods=3, rho=0)
    yield within("3 periods, no groups", panel, seed, clustered=False)
    d, noise = rng.standard_normal((2, 400, 3))
    panel = long(np.zeros((400, 3, 4)), d=d, y=d + noise * (1 + abs(d)) / 2)
    panel = panel.drop(columns=FEATURES).sample(frac=0.8, random_state=seed)
    model = PartiallyLinear(fixed_effects=["unit", "period"], **COLUMNS)
    model.fit(panel, sample_weight=rng.uniform(0.3, 3, len(panel)))
    yield judged("uneven noise and weights", model.estimate_, model.stderr_, 1)


def leakage(rng: np.random.Generator, seed: int) -> Iterator[Run]:
    """Features are a unit's fingerprint and nothing else, and the trees memorise."""
    x = rng.standard_normal((300, 1, 4)) + 0.3 * rng.standard_normal((300, 4, 4))
    d, noise = rng.standard_normal((2, 300, 4))
    panel, trees = long(x, d=d, y=d + noise), ExtraTreesRegressor(10)
    for name, models in {"both": (trees, trees), "outcome": (trees, LINEAR)}.items():
        for clustered in (True, False):
            title = f"trees for {name}, {'groups' if clustered else 'no groups'}"
            yield within(title, panel, seed, *models, clustered=clustered)
    title = "trees for both, no fixed effects"
    yield within(title, panel[[*FEATURES, "d", "y"]], seed, trees, trees, **PLAIN)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(replicate(effects, 300), replicate(leakage, 60), sep="\n")
