"""The partially linear model with the settings of Peyrot and Petit's paper.

The data is `pension` from the R package hdm, saved as a CSV file: 9,915 households of
the 1991 Survey of Income and Program Participation. The question is how taking part in
a 401(k) plan (p401) changes total wealth (tw).
"""

import argparse

import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_crossfit import CrossFitEstimator, Nuisance, crossfit_multi

FEATURES = [
    *("i2", "i3", "i4", "i5", "i6", "i7", "a2", "a3", "a4", "a5", "fsize"),
    *("hs", "smcol", "col", "marr", "twoearn", "db", "pira", "hown"),
]


def partialling_out(y, treatment, g, m):
    residual = treatment - m
    return residual @ (y - g) / (residual @ residual)


def partially_linear(allocation):
    g = RandomForestRegressor(20, max_features="sqrt", min_samples_split=6)
    m = RandomForestClassifier(20, max_features="sqrt", min_samples_split=11)
    graph = {
        "g": Nuisance(g, train_folds=1),
        "m": Nuisance(m, response="treatment", train_folds=1),
    }
    return CrossFitEstimator(
        partialling_out, graph, n_folds=5, n_repeats=2, fold_allocation=allocation
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="path of pension.csv")
    parser.add_argument("--seeds", type=int, default=20, help="how many to run")
    arguments = parser.parse_args()
    data = pd.read_csv(arguments.path)
    methods = {name: partially_linear(name) for name in ("overlap", "disjoint")}
    results = (
        crossfit_multi(
            methods, data[FEATURES], data["tw"], treatment=data["p401"], random_state=i
        )
        for i in range(arguments.seeds)
    )
    estimates = pd.DataFrame([result.summary()["estimate"] for result in results])
    print(estimates.agg(["mean", "std"]).T.round())


if __name__ == "__main__":
    main()
