"""What a copy from for_prediction() weighs, and what it adds to predicting one row.

python -m benchmarks.prediction --cpu
"""

import argparse
import pickle
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np
import pandas as pd
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import (
    CrossFitClassifier,
    CrossFitTransformer,
    DRLearner,
    SLearner,
    TLearner,
    XLearner,
)

from .timing import add_timing_options, interleaved

TWO_STAGES = Ridge(), LogisticRegression(), Ridge()
# Each predictor with the nuisances that its predictions come from.
CASES = {
    "SLearner": (SLearner(Ridge()), ["outcome"]),
    "TLearner": (TLearner(Ridge()), ["outcome"]),
    "XLearner": (XLearner(*TWO_STAGES), ["effect", "propensity"]),
    "DRLearner": (DRLearner(*TWO_STAGES), ["effect"]),
    "TLearner, refit": (TLearner(Ridge(), refit=True), ["outcome"]),
    "DRLearner, refit": (DRLearner(*TWO_STAGES, refit=True), ["effect"]),
    "CrossFitTransformer": (CrossFitTransformer(None, {"g": Ridge()}), ["g"]),
    "CrossFitClassifier": (CrossFitClassifier(None, {"p": TWO_STAGES[1]}), ["p"]),
}


def learners(models: Any) -> list[Any]:
    if isinstance(models, dict):
        models = list(models.values())
    if isinstance(models, list):
        return [learner for own in models for learner in learners(own)]
    return [models]


def bare_calls(fitted: Any, names: list[str], row: Any) -> Callable[[Any], Any]:
    """Call each model on a row that is ready for it, and combine nothing."""
    models = learners(fitted.refitted_ or [fitted.models_[name] for name in names])
    methods = [getattr(own, "predict_proba", own.predict) for own in models]
    rows = [row]
    if isinstance(fitted, SLearner) and isinstance(row, pd.DataFrame):
        rows = [row.assign(treatment=arm) for arm in (0, 1)]
    elif isinstance(fitted, SLearner):
        rows = [np.column_stack([row, [arm]]) for arm in (0, 1)]
    return lambda _: [method(own) for method in methods for own in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50_000)
    parser.add_argument("--calls", type=int, default=60)
    add_timing_options(parser)
    options = parser.parse_args()
    rng = np.random.default_rng(0)
    X, d = rng.normal(size=(options.rows, 10)), rng.integers(2, size=options.rows)
    y = d * X[:, 0] + X[:, 1] + rng.normal(size=options.rows)
    tables = {"array": X, "frame": pd.DataFrame(X).add_prefix("x")}
    print(f"{'':22}{'X':8}{'whole kB':>10}{'copy kB':>9}{'one row':>9}")
    for name, (model, used) in CASES.items():
        outcome = y > 0 if isinstance(model, CrossFitClassifier) else y
        for kind, table in tables.items():
            model.set_params(random_state=0).fit(table, outcome, treatment=d)
            copy, row = model.for_prediction(), table[:1].copy()
            contenders = {
                "bare": bare_calls(model, used, row),
                "ours": getattr(copy, "transform", None) or copy.predict,
            }
            inputs = [row] * options.calls
            times = interleaved(contenders, inputs, options.rounds, options.clock)
            ratio = median(np.divide(times["ours"], times["bare"]))
            whole, small = (len(pickle.dumps(own)) / 1000 for own in (model, copy))
            print(f"{name:22}{kind:8}{whole:10,.0f}{small:9.1f}{ratio:9.2f}")


if __name__ == "__main__":
    main()
