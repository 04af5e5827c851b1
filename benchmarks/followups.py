"""Coverage and speed of the questions that follow a fit.

python -m benchmarks.followups [--datasets N] [SECTION ...]

Every learner is linear or logistic, and well specified.
"""

import argparse
import warnings
from collections.abc import Callable
from time import process_time

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.preprocessing import SplineTransformer

from sklearn_crossfit import (
    AverageTreatmentEffect,
    Estimates,
    PartiallyLinear,
    crossfit_multi,
)

SEED = 51_120
N_ROWS = 2000
LINEAR = LinearRegression()
LOGISTIC = LogisticRegression(C=1e6, solver="newton-cholesky")
# For expectations over a standard normal variable.
NODES, MASSES = np.polynomial.hermite_e.hermegauss(60)
MASSES = MASSES / MASSES.sum()

Hits = dict[str, float]  # whether, or in what share of cases, the truth was covered


def holds(result: Estimates, truth: np.ndarray | float, joint: bool = False) -> bool:
    low, high = result.confint(joint=joint).to_numpy().T
    return bool(np.all((low <= truth) & (truth <= high)))


def confounded(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return features, a treatment, and the outcome without the treatment."""
    X = rng.standard_normal((N_ROWS, 4))
    treatment = rng.binomial(1, expit(0.5 * X[:, 0] - 0.4 * X[:, 1]))
    return X, treatment, X[:, 0] + 0.5 * X[:, 2] + rng.standard_normal(N_ROWS)


def subgroups(rng: np.random.Generator) -> Hits:
    X, treatment, baseline = confounded(rng)
    labels, effects = rng.integers(8, size=N_ROWS), np.linspace(0, 2, 8)
    y = baseline + effects[labels] * treatment
    model = AverageTreatmentEffect(LINEAR, LOGISTIC, n_repeats=2, random_state=rng)
    model.fit(np.column_stack([X, labels]), y, treatment=treatment)
    result = model.effects_by(labels)
    steps = result.derive(lambda effect: np.diff(effect - effects))
    return {
        "eight subgroups, joint intervals": holds(result, effects, joint=True),
        "  the same, pointwise intervals all at once": holds(result, effects),
        "  Wald test of their true differences": steps.wald_test()["p_value"] > 0.05,
    }


def band(rng: np.random.Generator) -> Hits:
    X, treatment, baseline = confounded(rng)
    feature, grid = rng.random((N_ROWS, 1)), np.linspace(0, 1, 100)[:, None]
    spline = SplineTransformer(n_knots=4, include_bias=False).fit(grid)
    basis, heights = spline.transform(feature), np.array([0, 2, -1, 1, 2.0])
    y = baseline + (1 + basis @ heights) * treatment
    model = AverageTreatmentEffect(LINEAR, LOGISTIC, random_state=rng)
    model.fit(np.hstack([X, basis]), y, treatment=treatment)
    curve = model.project(basis).at(spline.transform(grid))
    truth = 1 + spline.transform(grid) @ heights
    return {"uniform band for a spline": holds(curve, truth, joint=True)}


def ratios(rng: np.random.Generator) -> Hits:
    X, treatment, _ = confounded(rng)
    y = rng.binomial(1, expit(-1.5 + 0.7 * treatment + 0.8 * X[:, 0]))
    risks = np.array([MASSES @ expit(-1.5 + 0.7 * d + 0.8 * NODES) for d in (0, 1)])
    odds = risks / (1 - risks)
    model = AverageTreatmentEffect(LOGISTIC, LOGISTIC, random_state=rng)
    model.fit(X, y, treatment=treatment)
    return {
        "risk ratio": holds(model.contrast("ratio"), risks[1] / risks[0]),
        "odds ratio": holds(model.contrast("odds_ratio"), odds[1] / odds[0]),
    }


def methods(rng: np.random.Generator) -> Hits:
    X, treatment, baseline = confounded(rng)
    y = baseline + (1 + 0.5 * X[:, 0] - 0.4 * X[:, 1]) * treatment
    index = np.hypot(0.5, 0.4) * NODES
    truth = MASSES @ (index * expit(index)) / (MASSES @ expit(index))
    both = {
        name: AverageTreatmentEffect(LINEAR, LOGISTIC, estimand=name)
        for name in ("ate", "att")
    }
    result = crossfit_multi(both, X, y, treatment=treatment, random_state=rng)
    gap = result.estimates().derive(lambda e: e["att"].item() - e["ate"].item())
    return {"ATT minus ATE in one crossfit_multi": holds(gap, truth)}


def clusters(rng: np.random.Generator) -> Hits:
    return _clustered(rng, 100) | _clustered(rng, 400)


def _clustered(rng: np.random.Generator, per_subgroup: int) -> Hits:
    """Four subgroups. Clusters of about five rows have shocks to dose and outcome."""
    n_clusters, effects = 4 * per_subgroup, np.array([0, 0.5, 1, 1.5])
    n = 5 * n_clusters
    groups = rng.integers(n_clusters, size=n)
    X, labels = rng.standard_normal((n, 4)), groups % 4
    shocks = rng.standard_normal((2, n_clusters))[:, groups] + rng.standard_normal(
        (2, n)
    )
    dose = X[:, 0] + shocks[0]
    y = effects[labels] * dose + X[:, 0] + shocks[1]
    X = np.column_stack([X, labels * X[:, 0]])
    model = PartiallyLinear(LINEAR, LINEAR, random_state=rng)
    result = model.fit(X, y, treatment=dose, groups=groups).effects_by(labels)
    low, high = result.confint().to_numpy().T
    title = f"subgroups of {per_subgroup} clusters"
    return {
        f"{title}, one at a time": np.mean((low <= effects) & (effects <= high)),
        f"{title}, joint intervals": holds(result, effects, joint=True),
    }


def hidden_confounder(rng: np.random.Generator) -> Hits:
    """A normal confounder explains 20% of both residuals, which is the worst case.

    The effect is 1 and the estimate tends to 1.22, so the true lower bound is 1.
    """
    X, (hidden, *noise) = rng.standard_normal((N_ROWS, 4)), rng.normal(size=(3, N_ROWS))
    dose = X[:, 0] + 0.5 * hidden + noise[0]
    y = dose + X[:, 0] + np.sqrt(0.25 / 0.8) * hidden + noise[1]
    model = PartiallyLinear(LINEAR, LINEAR, random_state=rng).fit(X, y, treatment=dose)
    return _bounds_hold("dose", model, 0.2, 0.2)


def hidden_confounder_of_arms(rng: np.random.Generator) -> Hits:
    """A hidden coin moves the propensity from 0.25 to 0.75, and the outcome by 1."""
    X, hidden = rng.standard_normal((N_ROWS, 4)), rng.binomial(1, 0.5, N_ROWS)
    treatment = rng.binomial(1, 0.25 + 0.5 * hidden)
    y = treatment + X[:, 0] + hidden + rng.standard_normal(N_ROWS)
    model = AverageTreatmentEffect(LINEAR, LOGISTIC, random_state=rng)
    model.fit(X, y, treatment=treatment)
    # Given the arm, the coin's variance is 3/16. The weights' mean square is 16/3 with
    # the coin and 4 without it. The bias of 0.5 is the largest that those allow.
    return _bounds_hold("arms", model, 3 / 19, 1 / 4)


def _bounds_hold(
    name: str,
    model: PartiallyLinear | AverageTreatmentEffect,
    outcome: float,
    treatment: float,
) -> Hits:
    hits = {}
    for part, strength in ((1, "true"), (0.5, "half the")):
        row = model.sensitivity(part * outcome, part * treatment).iloc[0]
        title = f"sensitivity, {name}, {strength} shares"
        hits[f"{title}: interval"] = row["ci_low"] <= 1 <= row["ci_high"]
        hits[f"{title}: bounds"] = row["lower"] <= 1 <= row["upper"]
    return hits


DESIGNS = [subgroups, band, ratios, methods, clusters]
DESIGNS += [hidden_confounder, hidden_confounder_of_arms]


def coverage(options: argparse.Namespace) -> None:
    print(f"\nPercent of {options.datasets} data sets in which the truth is covered")
    for number, design in enumerate(DESIGNS):
        runs, n_warned = [], 0
        for dataset in range(options.datasets):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                runs.append(design(np.random.default_rng([SEED, number, dataset])))
            n_warned += bool(caught)
        for name, hits in pd.DataFrame(runs, dtype=float).items():
            share, error = hits.mean(), hits.sem()
            figures = f"{100 * share:5.1f} ± {100 * error:.1f}, {n_warned} warned"
            print(f"  {name:<48}{figures}", flush=True)


def speed(options: argparse.Namespace) -> None:
    rng, n = np.random.default_rng(SEED), 10**6
    X, labels = rng.standard_normal((n, 20)), rng.integers(10, size=n)
    treatment = rng.binomial(1, expit(0.5 * X[:, 0]))
    y = 5 + treatment + X[:, 0] + rng.standard_normal(n)
    sampling = {"groups": rng.integers(n // 10, size=n), "sample_weight": rng.random(n)}
    seconds = {}
    for title, variables in (("plain", {}), ("weights and clusters", sampling)):
        model = AverageTreatmentEffect(LINEAR, LOGISTIC, n_repeats=2, keep_models=False)
        # Two columns are enough for the learners, whose time is not the subject here.
        model.fit(X[:, :2], y, treatment=treatment, **variables)
        questions = _questions(model, X, labels)
        seconds[title] = {name: _time(work) for name, work in questions.items()}
    print("\nSeconds of CPU, n = 1,000,000, 2 repetitions; the median of three")
    print(pd.DataFrame(seconds).round(2))


def _questions(
    model: AverageTreatmentEffect, X: np.ndarray, labels: np.ndarray
) -> dict[str, Callable[[], object]]:
    return {
        "result_": lambda: model.result_.summary(),
        "effects_by, 10 groups, joint": lambda: model.effects_by(labels).summary(
            joint=True
        ),
        "project, 10 columns, and a band": lambda: (
            model.project(X[:, :10]).at(X[:100, :10]).confint(joint=True)
        ),
        "contrast": lambda: model.contrast("ratio").summary(),
        "sensitivity": model.sensitivity,
        "balance, 20 columns": lambda: model.balance(X),
        "effective_sizes_": lambda: model.effective_sizes_,
    }


def _time(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        start = process_time()
        work()
        times.append(process_time() - start)
    return float(np.median(times))


def main() -> None:
    sections = {"coverage": coverage, "speed": speed}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}")
    parser.add_argument("--datasets", type=int, default=1000)
    options = parser.parse_args()
    if unknown := set(options.sections) - set(sections):
        parser.error(f"no section {unknown.pop()!r}; choose from {', '.join(sections)}")
    for name in options.sections or sections:
        sections[name](options)


if __name__ == "__main__":
    main()
