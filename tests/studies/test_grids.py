"""Cells and scenarios share nothing that can change, and truth goes by name."""

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from numpy.testing import assert_array_equal
from scipy import stats
from sklearn.linear_model import Ridge

from sklearn_crossfit import PartiallyLinear, TLearner
from tests.studies.designs import LINEAR, arms, dose, run


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
def test_each_cell_has_its_own_value_of_a_boosters_parameter():
    def method(**options):
        booster = LGBMRegressor(min_child_samples=3, verbose=-1, n_jobs=1, **options)
        return PartiallyLinear(booster, Ridge(), n_folds=2)

    own = method()
    grid = run(own, n_datasets=1, param_grid={"outcome_model__n_estimators": [1, 9]})
    alone = [
        run(method(n_estimators=n), n_datasets=1).runs["estimate"][0] for n in (1, 9)
    ]
    assert_array_equal(grid.runs["estimate"], alone)
    assert own.outcome_model.get_params()["n_estimators"] == 100


def test_a_design_may_write_to_the_values_of_its_scenario():
    def design(rng, effects):
        effects += 1
        return dose(rng, effect=effects[0])

    effects = np.zeros(1)
    runs = run(design=design, scenarios={"effects": [effects]}).runs
    assert (list(runs["truth"]), effects[0]) == ([1, 1, 1], 0)


def test_a_distribution_is_labelled_by_its_name_and_arguments():
    scenarios = {"noise": [stats.t(3), stats.norm(scale=2)]}
    runs = run(design=lambda rng, noise: dose(rng), scenarios=scenarios).runs
    assert list(runs["noise"].unique()) == ["t(3)", "norm(scale=2)"]


@pytest.mark.parametrize("form", [dict, pd.DataFrame, lambda truth: {"T": truth}])
def test_a_predictors_truth_is_matched_by_the_names_of_its_effects(form):
    def design(rng):
        data = arms(rng, 3)
        effect = 1 + data["X"][:, 1]
        truth = {"2 vs 0": 2 * effect, "1 vs 0": effect}
        return data | {"X_test": data["X"], "truth": form(truth)}

    def in_order(rng):
        data = design(rng)
        return data | {"truth": np.outer(1 + data["X"][:, 1], [1, 2])}

    named, plain = (
        run({"T": TLearner(Ridge())}, d).summary() for d in (design, in_order)
    )
    assert_array_equal(named["rmse"], plain["rmse"])


def test_a_method_may_have_the_name_of_one_of_its_parameters():
    def design(rng):
        data = dose(rng)
        doses = pd.DataFrame({"d": data["treatment"], "e": rng.normal(size=60)})
        return data | {"treatment": doses, "truth": {"d": 1, "e": 0}}

    assert list(run({"d": LINEAR}, design, n_datasets=1).runs["truth"]) == [1, 0]
