"""Which cells a panel has, which models they get, and the data for those models."""

import re
from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import TypedDict

import numpy as np
import pandas as pd

from ..._data.containers import n_columns
from ..._data.dataset import Dataset
from ..._messages import counted
from . import doubts
from .cells import Cell, Sample
from .extrapolation import measure_distances
from .features import FeaturesByPeriod, warn_if_outcome_is_a_feature, without_columns
from .units import Units, check_table_size, read_units


class Design(TypedDict):
    """What a fit learns of the panel. Plain, because it is pickled."""

    columns: list[int]  # of the unit and the time, among those that hold no variable
    units: pd.Index
    periods: pd.Index
    rows: np.ndarray  # (units, periods): positions in the panel, or -1
    unit_of_row: np.ndarray
    index: pd.Index | None  # of the panel's rows
    clip: float
    cells: list[Cell]
    models: dict[str, Cell]  # for each nuisance, the first cell that uses it
    n_always_treated: int
    n_absent: int
    facts: dict[str, str]  # for the report


def _cell(cohort: int, period: int, untreated_until: int) -> Cell:
    return Cell(
        cohort=cohort,
        period=period,
        untreated_until=untreated_until,
        outcome=None,
        propensity=None,
        treated=0,
        comparison=0,
        absent=0,
        distance=0.0,
    )


def presumed_models() -> dict[str, Cell]:
    """Without data, a plan shows the models of one cell."""
    cell = _cell(1, 1, 2)
    cell["outcome"], cell["propensity"] = "outcome", "propensity"
    return {"outcome": cell, "propensity": cell}


def read_design(
    data: Dataset, columns: list[int], comparison: str, clip: float
) -> Design:
    units, has_features = read_units(data, columns), n_columns(data.X) != len(columns)
    sample, n_periods = units.sample, len(units.periods)
    cohorts = np.setdiff1d(units.adoption, n_periods).tolist()
    check_table_size(len(units.labels), len(cohorts) * (n_periods - 1), "cell")
    cells, absent = [], np.zeros(len(units.labels), dtype=bool)
    for cohort, period in product(cohorts, range(n_periods)):
        if period == cohort - 1:
            continue
        until = n_periods if comparison == "never" else max(cohort, period) + 1
        cells.append(cell := _cell(cohort, period, until))
        treated, compared = sample.sides(cell)
        missed = np.logical_or(*sample.eligible(cell)) & ~(treated | compared)
        sizes = np.count_nonzero([treated, compared, missed], axis=1).tolist()
        cell["treated"], cell["comparison"], cell["absent"] = sizes
        absent |= missed
    usable = [cell for cell in cells if cell["treated"] and cell["comparison"]]
    doubts.check_identified(usable, cohorts, units, comparison)
    design = Design(
        columns=columns,
        units=units.labels,
        periods=units.periods,
        rows=units.rows,
        unit_of_row=units.unit_of_row,
        index=data.index,
        clip=clip,
        cells=usable,
        models=_give_models(usable, sample, units.periods) if has_features else {},
        n_always_treated=len(units.always_treated),
        n_absent=int(absent.sum()),
        facts=_facts(data, units, usable, int(absent.sum()), comparison),
    )
    features = without_columns(data.X, columns)
    measure_distances(usable, sample, FeaturesByPeriod.of(features, units.rows))
    warn_if_outcome_is_a_feature(data, features)
    doubts.warn_of_what_is_left_out(units, cells, absent)
    doubts.warn_of_small_cells(sample, usable, units.periods, has_features)
    return design


def variable_names(cell: Cell, nuisance: str) -> tuple[str, str]:
    """Name a model's response and its rows. Seeds follow these, not periods' labels."""
    place = f"{cell['cohort']}_{cell['period']}"
    if nuisance == cell["outcome"]:
        return f"change_{place}", f"compared_{place}"
    return f"adopts_{cell['cohort']}", f"either_{place}"


def by_unit(data: Dataset, design: Design) -> Dataset:
    """Return the data set that the engine sees, with a row for each unit."""
    units = read_units(data, design["columns"], design["periods"])
    sample, n = units.sample, len(units.labels)
    variables = {
        **units.variables,
        "unit": units.labels.to_numpy(),
        "y": units.outcomes,
        "treatment": units.adoption.astype(int),
    }
    events = set()
    for nuisance, cell in design["models"].items():
        treated, compared = sample.sides(cell)
        response, rows = variable_names(cell, nuisance)
        if nuisance == cell["outcome"]:
            variables |= {response: np.nan_to_num(sample.change(cell)), rows: compared}
        else:
            adopts = sample.eligible(cell)[0].astype(np.int8)
            variables |= {response: adopts, rows: treated | compared}
            events.add(response)
    features = without_columns(data.X, design["columns"])
    return replace(
        data,
        X=FeaturesByPeriod.of(features, units.rows),
        variables=variables,
        n_rows=n,
        events=frozenset(events),
        index=units.labels,
        strata=units.adoption,
        unit_of_row=units.unit_of_row,
    )


def _give_models(
    cells: list[Cell], sample: Sample, periods: pd.Index
) -> dict[str, Cell]:
    """Name, in each cell, the nuisances that it has enough units for."""
    models, propensities, labels = {}, dict[Hashable, str](), _names(periods)
    for cell in cells:
        treated, compared = sample.sides(cell)
        if not sample.can_learn(compared):
            continue
        suffix = f"{labels[cell['cohort']]}_{labels[cell['period']]}"
        cell["outcome"] = name = f"outcome_{suffix}"
        models[name] = cell
        if sample.can_learn(treated):
            # Cells with the same units and features have the same propensity.
            key = cell["cohort"], np.packbits([treated, compared]).tobytes()
            name = propensities.setdefault(key, f"propensity_{suffix}")
            cell["propensity"] = name
            models.setdefault(name, cell)
    return models


def _names(periods: pd.Index) -> list[str]:
    """Return the periods as they can stand in a nuisance's name."""
    names = [re.sub(r"[/_]", "-", text) or "-" for text in periods.astype(str)]
    return names if len(set(names)) == len(names) else list(map(str, range(len(names))))


def _facts(
    data: Dataset, units: Units, cells: list[Cell], n_absent: int, comparison: str
) -> dict[str, str]:
    name = data.labels.get("treatment", ["treatment"])[0]
    cohorts = units.periods[sorted({cell["cohort"] for cell in cells})]
    return {
        "Treatment": f"{name}, adopted in {', '.join(cohorts.astype(str))}",
        "Comparison": f"the {comparison.replace('_', ' ')} treated",
        "Panel": f"{counted(len(units.labels), 'unit')} in "
        f"{counted(len(units.periods), 'period')}; each unit counts as one row",
        "Left out": f"{counted(len(units.always_treated), 'unit')} as always treated, "
        f"and {n_absent:,} from the cells in which they are absent",
    }
