"""Time and memory, as ratios measured in one run.

python -m benchmarks.speed [--pension PATH] [--rounds N] [--cpu] [SECTION ...]
"""

import argparse
import os
import tracemalloc
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LogisticRegression, Ridge

from sklearn_crossfit import (
    AverageTreatmentEffect,
    CrossFitEstimator,
    Nuisance,
    PartiallyLinear,
    crossfit_multi,
)

from . import peers
from .peers import Problem
from .timing import add_timing_options, interleaved, report

PENSION_FEATURES = "age inc educ fsize marr twoearn db pira hown"
SERIAL = {
    "bare loop": peers.bare_loop,
    "sklearn_crossfit": peers.ours,
    "DoubleML": peers.with_doubleml,
    "EconML": peers.with_econml,
    "dml-rs": peers.with_dml_rs,
}
LINEAR = SERIAL | {"dml-rs, its own learners": partial(peers.with_dml_rs, native=True)}
PARALLEL = {
    "sklearn_crossfit, 2 jobs": partial(peers.ours, n_jobs=2),
    "DoubleML, 2 jobs": partial(peers.with_doubleml, n_jobs=2),
}


def linear_problem(n: int, p: int, n_repeats: int = 1, seed: int = 0) -> Problem:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    d = X[:, 0] + rng.normal(size=n)
    return Problem(X, d + X[:, 1] + rng.normal(size=n), d, Ridge(), Ridge(), n_repeats)


def binary_problem(seed: int) -> Problem:
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, 10))
    d = rng.binomial(1, 1 / (1 + np.exp(-X[:, 0] / 2)))
    y = d + X[:, 0] + X[:, 1] + rng.normal(size=500)
    return Problem(X, y, d, Ridge(), LogisticRegression())


def forest_problem(options: argparse.Namespace) -> Problem:
    data = pd.read_csv(options.pension)
    settings = {"n_estimators": 50, "max_features": "sqrt", "min_samples_leaf": 5}
    return Problem(
        data[PENSION_FEATURES.split()].to_numpy(float),
        data["net_tfa"].to_numpy(float),
        data["e401"].to_numpy(),
        RandomForestRegressor(**settings),
        RandomForestClassifier(**settings),
        n_repeats=2,
    )


def compare(
    title: str, contenders: Any, problems: list[Problem], options: argparse.Namespace
) -> None:
    if options.clock is not perf_counter:  # CPU time leaves out that of the workers
        contenders = {k: v for k, v in contenders.items() if k not in PARALLEL}
    first = problems[0]
    few = slice(None, None, max(1, len(first.y) // 500))
    warm_up = replace(
        first, X=first.X[few], y=first.y[few], treatment=first.treatment[few]
    )
    interleaved(contenders, [warm_up], 1)
    report(title, interleaved(contenders, problems, options.rounds, options.clock))


def small(options: argparse.Namespace) -> None:
    problems = [linear_problem(500, 10, seed=seed) for seed in range(100)]
    compare("100 data sets, n = 500, p = 10, Ridge", LINEAR, problems, options)


def logistic(options: argparse.Namespace) -> None:
    contenders = {
        "bare loop": peers.bare_ate,
        "sklearn_crossfit": partial(peers.ours, kind=AverageTreatmentEffect),
        "DoubleML": peers.ate_with_doubleml,
        "dml-rs": peers.ate_with_dml_rs,
        "dml-rs, its own learners": partial(peers.ate_with_dml_rs, native=True),
    }
    title = "100 data sets, n = 500, p = 10, Ridge and LogisticRegression, ATE"
    compare(title, contenders, list(map(binary_problem, range(100))), options)


def forests(options: argparse.Namespace) -> None:
    title = "Pension data, 50-tree forests, 2 repetitions"
    compare(title, SERIAL | PARALLEL, [forest_problem(options)], options)


def large(options: argparse.Namespace) -> None:
    title = "n = 1,000,000, p = 20, Ridge, 2 repetitions"
    compare(title, LINEAR | PARALLEL, [linear_problem(10**6, 20, 2)], options)


def sharing(options: argparse.Namespace) -> None:
    contenders = {
        "one crossfit_multi": peers.three_estimands,
        "three DoubleML fits": peers.three_estimands_with_doubleml,
    }
    title = "Partially linear, ATE and ATT with the same forests"
    problem = replace(forest_problem(options), n_repeats=1)
    compare(title, contenders, [problem], options)


def nesting(options: argparse.Namespace) -> None:
    problem = forest_problem(options)
    contenders = {
        "EconML": peers.dr_learner_with_econml,
        "sklearn_crossfit": peers.dr_learner,
        "the same, nested=False": partial(peers.dr_learner, nested=False),
        "the same, disjoint": partial(peers.dr_learner, fold_allocation="disjoint"),
    }
    predictors: dict[str, Any] = {}

    def keeping(name: str) -> Callable[[Problem], None]:
        return lambda given: predictors.update({name: contenders[name](given)})

    compare("DRLearner.fit", {n: keeping(n) for n in contenders}, [problem], options)
    report(
        "DRLearner.predict",
        interleaved(predictors, [problem.X], options.rounds, options.clock),
    )


def peak_bytes(work: Callable[[], Any]) -> int:
    """Return the peak of what Python and NumPy allocate during the work."""
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def memory(options: argparse.Namespace) -> None:
    problem = linear_problem(10**6, 20, 2)
    ensemble = CrossFitEstimator(
        None, {"g": Ridge()}, mode="predict", n_repeats=10, aggregate_panels="median"
    ).fit(problem.X[:1000], problem.y[:1000])
    works = {"bare loop, 2 repetitions": partial(peers.bare_loop, problem)}
    for n_repeats in (1, 10):
        works[f"keep_models=False, n_repeats={n_repeats}"] = partial(
            peers.ours, replace(problem, n_repeats=n_repeats), keep_models=False
        )
    works["models kept, n_repeats=2"] = partial(peers.ours, problem)
    works["predict, median over 50 panels"] = partial(ensemble.predict, problem.X)
    print("\nPeak memory above the data, n = 1,000,000, p = 20, in sizes of X")
    for name, work in works.items():
        print(f"  {name:<36}{peak_bytes(work) / problem.X.nbytes:6.2f}", flush=True)


def scaling(options: argparse.Namespace) -> None:
    base, tall = linear_problem(10**5, 20), linear_problem(10**6, 20)

    def batch(n_methods: int) -> None:
        models = [Ridge(alpha) for alpha in range(1, n_methods + 1)]
        methods = {model.alpha: PartiallyLinear(model, model) for model in models}
        crossfit_multi(methods, base.X, base.y, treatment=base.treatment)

    contenders = {
        "n = 100,000": lambda _: peers.ours(base),
        "10 times the rows": lambda _: peers.ours(tall),
        "10 repetitions": lambda _: peers.ours(replace(base, n_repeats=10)),
        "10 methods": lambda _: batch(10),
    }
    report("Scaling", interleaved(contenders, [None], options.rounds, options.clock))
    loops = {
        "n = 100,000": lambda _: peers.bare_loop(base),
        "10 times the rows": lambda _: peers.bare_loop(tall),
    }
    report(
        "Scaling of the bare loop",
        interleaved(loops, [None], options.rounds, options.clock),
    )


def chain(length: int, **settings: Any) -> CrossFitEstimator:
    names = [*(f"n{i}" for i in range(length - 1)), "last"]
    nuisances = {
        name: Nuisance(Ridge(), inputs=names[max(i - 1, 0) : i])
        for i, name in enumerate(names)
    }
    return CrossFitEstimator(lambda last: 0, nuisances, **settings)


def plans(options: argparse.Namespace) -> None:
    print("\nPlans, each built once")
    for name, estimator in {
        "K = 100, nested pair": chain(2, n_folds=100),
        "50 nodes, disjoint": chain(50, n_folds="min", fold_allocation="disjoint"),
        "K = 100, nested chain of 3": chain(3, n_folds=100),
        "50 nodes, nested": chain(50, n_folds="min"),
    }.items():
        start = perf_counter()
        try:
            outcome = f"{estimator.plan().n_fits:,} fits"
        except ValueError:
            outcome = "refused"
        print(f"  {name:<36}{perf_counter() - start:8.3f} s  {outcome}")


SECTIONS = (small, logistic, forests, large, sharing, nesting, memory, scaling, plans)
NEED_PENSION = (forests, sharing, nesting)


def main() -> None:
    sections = {section.__name__: section for section in SECTIONS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--pension", help="path of pension.csv")
    add_timing_options(parser)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    os.environ.setdefault("RAYON_NUM_THREADS", "1")  # or dml-rs would take every core
    warnings.simplefilter("ignore")  # the peers' remarks would break up the tables
    for name in options.sections or sections:
        if sections[name] in NEED_PENSION and options.pension is None:
            print(f"\nSkipping {name}: it needs --pension")
        else:
            sections[name](options)


if __name__ == "__main__":
    main()
