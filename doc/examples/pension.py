"""The data and the settings that the five recipes share.

The data is `pension` from the R package hdm, saved as a CSV file: 9,915 households of
the 1991 Survey of Income and Program Participation. The recipes ask how taking part
in a 401(k) plan (p401) changes total wealth (tw).
"""

import argparse

import pandas as pd
from sklearn.ensemble import RandomForestClassifier, RandomForestRegressor

from sklearn_crossfit import CrossFitEstimator, Nuisance

FEATURES = [
    *("i2", "i3", "i4", "i5", "i6", "i7", "a2", "a3", "a4", "a5", "fsize"),
    *("hs", "smcol", "col", "marr", "twoearn", "db", "pira", "hown"),
]


def command_line(description):
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("path", help="path of pension.csv")
    return parser


def load(path):
    data = pd.read_csv(path)
    return data[FEATURES], data["tw"], data["p401"]


def outcome_forest(**options):
    forest = RandomForestRegressor(20, max_features="sqrt", min_samples_split=6)
    return Nuisance(forest, train_folds=1, **options)


def propensity_forest():
    forest = RandomForestClassifier(20, max_features="sqrt", min_samples_split=11)
    return Nuisance(forest, response="treatment", train_folds=1)


def partialling_out(y, treatment, g, m):
    residual = treatment - m
    return residual @ (y - g) / (residual @ residual)


def partially_linear(g, m, **options):
    nuisances = {"g": g, "m": m}
    return CrossFitEstimator(
        partialling_out, nuisances, n_folds=5, n_repeats=2, **options
    )
