"""Quantile effects, weak-instrument sets and sensitivity benchmarks.

    python -m benchmarks.further_designs quantiles|instruments|benchmarks [data sets]
    python -m benchmarks.further_designs pension path/to/pension.csv

The last needs DoubleML.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.ensemble import RandomForestClassifier
from sklearn.linear_model import LinearRegression, LogisticRegression

import sklearn_crossfit as cf

QUANTILES = [0.1, 0.25, 0.5, 0.75, 0.9]
# By design: the rows, and the outcome as a function of a latent one.
QUANTILE_DESIGNS = {
    "skewed": (1000, lambda latent: np.exp(latent / 2)),
    "mass at zero": (1000, lambda latent: np.maximum(latent, 0)),
    "counts": (1000, lambda latent: np.floor(np.exp(latent / 2))),
    "skewed weights": (1000, lambda latent: latent),
    "30 clusters": (1500, lambda latent: latent),
    "rare arm": (2000, lambda latent: latent),
}


def quantile_data(design, rng, n=None):
    """Return X, both potential outcomes, and the keywords of fit."""
    size, shape = QUANTILE_DESIGNS[design]
    n = n or size
    X, noise, given = rng.normal(size=(n, 3)), rng.normal(size=n), {}
    odds = 0.7 * X[:, 0] - 3.2 * (design == "rare arm")
    treated = rng.random(n) < expit(odds)
    if design == "skewed weights":
        given["sample_weight"] = np.exp(0.3 * X[:, 1] + rng.normal(size=n))
    if design == "30 clusters":  # of unequal sizes, and treated as wholes
        sizes = np.linspace(1, 5, n // 50)
        given["groups"] = groups = rng.choice(len(sizes), n, p=sizes / sizes.sum())
        noise += 0.5 * rng.normal(size=len(sizes))[groups]
        treated = (rng.permutation(len(sizes)) % 2)[groups]
    latent = X[:, 0] + 0.5 * X[:, 1] + noise
    outcomes = shape(np.column_stack([latent, 1 + 1.3 * latent]))
    return X, outcomes, given | {"treatment": treated.astype(int)}


def true_quantile_effects(design):
    _, outcomes, given = quantile_data(design, np.random.default_rng(0), 2_000_000)
    weights = given.get("sample_weight", np.ones(len(outcomes)))
    control, treated = (
        y[order][
            weights[order].cumsum().searchsorted(weights.sum() * np.array(QUANTILES))
        ]
        for y, order in zip(outcomes.T, outcomes.T.argsort(), strict=True)
    )
    return treated - control


def covers(table, truth):
    """Allow for rounding, since an interval on a tied value may have no width."""
    return (table["ci_low"] - 1e-9 <= truth) & (truth <= table["ci_high"] + 1e-9)


def quantiles(n_sets=400):
    for design in QUANTILE_DESIGNS:
        truth, rows = true_quantile_effects(design), []
        for seed in range(1000, 1000 + int(n_sets)):
            X, outcomes, given = quantile_data(design, np.random.default_rng(seed))
            y = outcomes[np.arange(len(X)), given["treatment"]]
            model = cf.QuantileTreatmentEffect(
                LogisticRegression(),
                LogisticRegression(),
                quantiles=QUANTILES,
                random_state=seed,
            ).fit(X, y, **given)
            band = covers(model.summary(joint=True), truth).all()
            warned = any("Extreme" in text for text in model.warnings_)
            table = model.summary()
            rows.append(
                table.assign(covers=covers(table, truth), band=band, warned=warned)
            )
        found = pd.concat(rows).groupby(level=0)
        result = found[["covers", "band", "warned", "stderr"]].mean()
        result["sd"] = found["estimate"].std()
        result["bias"] = found["estimate"].mean() - truth
        print(f"\n{design}\n{result.T.round(3)}", flush=True)


def instrument_data(design, rng, n=1000):
    """The effect is 1. A hidden variable drives both the treatment and the outcome."""
    n_instruments = 10 if design == "ten weak" else 1
    X, z = rng.normal(size=(n, 3)), rng.normal(size=(n, n_instruments))
    hidden, given = rng.normal(size=n), {}
    if design == "20 clusters":
        sizes = np.linspace(1, 5, 20)
        given["groups"] = groups = rng.choice(20, n, p=sizes / sizes.sum())
        z, hidden = z[:20][groups], 0.9 * hidden + 0.4 * rng.normal(size=20)[groups]
    if design == "skewed weights":
        given["sample_weight"] = np.exp(1.2 * rng.normal(size=n))
    d = {"irrelevant": 0, "strong": 1}.get(design, 0.04) * z[:, 0] + X[:, 0] + hidden
    noise = (hidden + 0.3 * rng.normal(size=n)) * np.sqrt(0.5 + z[:, 0] ** 2 / 2)
    z = z + 0.5 * X[:, :1]
    if design == "few compliers":
        z = 1 * (z[:, 0] > 0)
        d = 1 * (hidden + 0.1 * z > 0)
    return X, d + X[:, 0] + noise, given | {"treatment": d, "instrument": z}


def instruments(n_sets=500):
    designs = ["strong", "weak", "irrelevant", "ten weak", "20 clusters"]
    rows, linear, logistic = [], LinearRegression(), LogisticRegression()
    for design in [*designs, "skewed weights", "three repetitions", "few compliers"]:
        model = cf.PartiallyLinearIV(linear, linear, linear)
        if design == "few compliers":
            model = cf.LocalAverageTreatmentEffect(linear, logistic, logistic)
        model.set_params(n_repeats=3 if design == "three repetitions" else 1)
        for seed in range(int(n_sets)):
            X, y, given = instrument_data(design, np.random.default_rng(seed))
            low, high = model.set_params(random_state=seed).fit(X, y, **given).confint()
            pieces = model.weak_instrument_set()
            rows.append(
                {
                    "design": design,
                    "F": model.first_stage_f_,
                    "interval": low <= 1 <= high,
                    "set": any(low <= 1 <= high for low, high in pieces),
                    "unbounded": np.isinf(pieces).any(),
                }
            )
    print(pd.DataFrame(rows).groupby("design", sort=False).mean().round(3))


def benchmarks(n_sets=200, n=2000):
    """Hide a twin of the first feature, and bound the effect of 1 by that feature."""
    rows, linear = [], LinearRegression()
    for design in ("dose", "dose, clusters and weights", "arms"):
        for seed in range(int(n_sets)):
            rng, given = np.random.default_rng(seed), {}
            X, (twin, noise) = rng.normal(size=(n, 3)), rng.normal(size=(2, n))
            if "clusters" in design:
                given["groups"] = groups = rng.integers(40, size=n)
                given["sample_weight"] = np.exp(0.7 * rng.normal(size=n))
                noise = noise + 0.5 * rng.normal(size=40)[groups]
            both = 0.5 * (X[:, 0] + twin)
            d, model = both + rng.normal(size=n), cf.PartiallyLinear(linear, linear)
            if design == "arms":
                d = both > rng.logistic(size=n)
                model = cf.AverageTreatmentEffect(linear, LogisticRegression())
            y = d + both + X[:, 1] + noise
            model.set_params(random_state=seed).fit(X, y, treatment=d, **given)
            found = model.sensitivity_benchmark(0, X, y, treatment=d, **given).iloc[0]
            outcome, treatment = found[["outcome_share", "treatment_share"]]
            bounds = model.sensitivity(outcome, treatment)
            raised = outcome * (1 + treatment) / (1 - treatment)
            checks = {"interval": model.summary(), "bounds": bounds}
            checks["raised"] = model.sensitivity(raised, treatment)
            covered = {name: covers(table, 1).item() for name, table in checks.items()}
            rows.append(
                {"design": design, **found, "lower": bounds["lower"].item(), **covered}
            )
    print(pd.DataFrame(rows).groupby("design", sort=False).mean().round(3).to_string())


def pension(path):
    """The effect of eligibility for a 401(k) plan on net financial assets."""
    import doubleml

    table = pd.read_csv(path)
    features = ["age", "inc", "educ", "fsize", "marr", "twoearn", "db", "pira", "hown"]
    forest = RandomForestClassifier(30, min_samples_leaf=20, random_state=0)
    ours = cf.QuantileTreatmentEffect(
        forest, forest, quantiles=QUANTILES, random_state=0
    )
    ours.fit(table[features], table["net_tfa"], treatment=table["e401"])
    np.random.seed(0)
    data = doubleml.DoubleMLData(table, "net_tfa", "e401", features)
    theirs = doubleml.DoubleMLQTE(data, forest, forest, quantiles=QUANTILES).fit()
    both = ours.summary()[["estimate", "stderr"]]
    print(both.assign(doubleml=theirs.coef, its_stderr=theirs.se).round())


if __name__ == "__main__":
    warnings.simplefilter("ignore", cf.CrossFitWarning)
    study = {f.__name__: f for f in (quantiles, instruments, benchmarks, pension)}
    study[sys.argv[1]](*sys.argv[2:])
