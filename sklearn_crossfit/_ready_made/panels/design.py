"""Which cells a panel has, which models they get, and the data for those models."""

import re
from collections.abc import Hashable
from dataclasses import replace
from typing import TypedDict

import numpy as np
import pandas as pd

from ..._data.containers import n_columns
from ..._data.dataset import Dataset
from ..._data.variables import MAX_NUMERIC_LEVELS
from ..._messages import counted, listing, warn
from .cells import FEW, Cell, Sample, after_adoption
from .features import FeaturesByPeriod, warn_if_outcome_is_a_feature, without_columns
from .units import Units, check_table_size, read_units

# With fewer clusters, a training window may hold none.
_CLUSTERS_FOR_A_MODEL = 3


class Design(TypedDict):
    """What a fit learns of the panel. Plain, because it is pickled."""

    columns: list[int]  # of the unit and the time, among those that hold no variable
    units: pd.Index
    periods: pd.Index
    unit_of_row: np.ndarray
    index: pd.Index | None  # of the panel's rows
    clip: float
    cells: list[Cell]
    models: dict[str, Cell]  # for each nuisance, the first cell that uses it
    n_always_treated: int
    n_absent: int
    facts: dict[str, str]  # for the report


# Without data, a plan shows the models of one cell.
_PRESUMED = Cell(
    cohort=1,
    period=1,
    untreated_until=2,
    outcome="outcome",
    propensity="propensity",
    treated=0,
    comparison=0,
    absent=0,
)
PRESUMED_MODELS = {"outcome": _PRESUMED, "propensity": _PRESUMED}


def read_design(
    data: Dataset, columns: list[int], comparison: str, clip: float
) -> Design:
    units, has_features = read_units(data, columns), n_columns(data.X) != len(columns)
    sample, n_periods = units.sample, len(units.periods)
    cohorts = np.setdiff1d(units.adoption, n_periods).tolist()
    check_table_size(len(units.labels), len(cohorts) * (n_periods - 1), "cell")
    cells, models = [], dict[str, Cell]()
    propensities: dict[Hashable, str] = {}
    absent, labels = np.zeros(len(units.labels), dtype=bool), _names(units.periods)
    for cohort in cohorts:
        for period in (p for p in range(n_periods) if p != cohort - 1):
            until = n_periods if comparison == "never" else max(cohort, period) + 1
            cell = Cell(
                cohort=cohort,
                period=period,
                untreated_until=until,
                outcome=None,
                propensity=None,
                treated=0,
                comparison=0,
                absent=0,
            )
            treated, compared = sample.sides(cell)
            missed = np.logical_or(*sample.eligible(cell)) & ~(treated | compared)
            absent |= missed
            cell["treated"], cell["comparison"] = (
                int(treated.sum()),
                int(compared.sum()),
            )
            cell["absent"] = int(missed.sum())
            cells.append(cell)
            if not (has_features and treated.any() and _can_learn(sample, compared)):
                continue
            suffix = f"{labels[cohort]}_{labels[period]}"
            cell["outcome"] = outcome = f"outcome_{suffix}"
            models[outcome] = cell
            if _can_learn(sample, treated):
                # Cells with the same units and features have the same propensity.
                key = cohort, np.packbits([treated, compared]).tobytes()
                name = propensities.setdefault(key, f"propensity_{suffix}")
                cell["propensity"] = name
                models.setdefault(name, cell)
    usable = [cell for cell in cells if cell["treated"] and cell["comparison"]]
    _check_identified(usable, cohorts, units, comparison)
    design = Design(
        columns=columns,
        units=units.labels,
        periods=units.periods,
        unit_of_row=units.unit_of_row,
        index=data.index,
        clip=clip,
        cells=usable,
        models=models,
        n_always_treated=len(units.always_treated),
        n_absent=int(absent.sum()),
        facts=_facts(data, units, usable, int(absent.sum()), comparison),
    )
    warn_if_outcome_is_a_feature(data, without_columns(data.X, columns))
    _warn_of_what_is_left_out(units, cells, absent)
    _warn_of_small_cells(sample, usable, units.periods, has_features)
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
    # As the treatment, the cohorts stratify the folds; many numbers would be a dose.
    is_few = len(np.unique(units.adoption)) <= MAX_NUMERIC_LEVELS
    variables = {
        **units.variables,
        "unit": units.labels.to_numpy(),
        "y": units.outcomes,
        "treatment": units.adoption.astype(int if is_few else object),
    }
    if not design["models"]:
        variables["level"] = np.nanmean(units.outcomes, axis=1)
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
        X=FeaturesByPeriod.of(features, units.rows)
        if design["models"]
        else np.empty((n, 0)),
        variables=variables,
        n_rows=n,
        events=frozenset(events),
        index=units.labels,
        derivation=("units", *design["columns"]),
        unit_of_row=units.unit_of_row,
    )


def _can_learn(sample: Sample, mask: np.ndarray) -> bool:
    return mask.sum() >= FEW and sample.count_clusters(mask) >= _CLUSTERS_FOR_A_MODEL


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


def _check_identified(
    cells: list[Cell], cohorts: list[int], units: Units, comparison: str
) -> None:
    if after_adoption(cells):
        return
    if not cohorts:
        cause = (
            "No unit goes from untreated to treated. Check how the treatment is coded."
        )
    elif comparison == "never" and units.adoption.max() < len(units.periods):
        cause = (
            "Every unit is treated at some time, so comparison='never' has nobody to "
            "compare with. Use comparison='not_yet'."
        )
    else:
        cause = (
            "It takes a unit that is observed just before its adoption and after it, "
            "and another that is untreated in those same two periods. Check that not "
            "all units adopt at once, and that they share their periods."
        )
    raise ValueError(f"There is no effect to estimate. {cause}")


def _warn_of_what_is_left_out(
    units: Units, cells: list[Cell], absent: np.ndarray
) -> None:
    if len(always := units.always_treated):
        warn(
            f"Left out, because always treated when observed: "
            f"{counted(len(always), 'unit')} ({listing(always, 5)}). The estimate is "
            "the effect on those that adopt later."
        )
    if absent.any():
        warn(
            f"The panel is unbalanced: {counted(absent.sum(), 'unit')} "
            f"({listing(units.labels[absent], 5)}) of {len(absent):,} are left out of "
            "the cells in whose periods they are absent; see cell_sizes_. That is "
            "harmless only if absence is unrelated to the outcome's changes."
        )
    alone = [c for c in after_adoption(cells) if c["treated"] and not c["comparison"]]
    if alone:
        periods = units.periods[sorted({cell["period"] for cell in alone})]
        warn(
            f"Left out, for lack of an untreated comparison unit: "
            f"{counted(len(alone), 'treated cell')}, in the periods "
            f"{listing(periods)}. The estimate says nothing about those."
        )
    if units.n_with_varying_weight:
        warn(
            f"sample_weight changes over time in "
            f"{counted(units.n_with_varying_weight, 'unit')}. Each unit gets its mean "
            "weight; to choose otherwise, give it one weight in all its periods."
        )


def _warn_of_small_cells(
    sample: Sample, cells: list[Cell], periods: pd.Index, has_features: bool
) -> None:
    def cohorts(chosen: list[Cell]) -> str:
        return listing(periods[sorted({cell["cohort"] for cell in chosen})], 30)

    if bare := [c for c in cells if has_features and not c["outcome"]]:
        warn(
            f"Too few comparison units for any model (under {FEW}, or in under "
            f"{_CLUSTERS_FOR_A_MODEL} groups): {counted(len(bare), 'cell')} of the "
            f"cohorts {cohorts(bare)} adjust for no feature; see cell_sizes_."
        )
    if small := [c for c in cells if c["outcome"] and not c["propensity"]]:
        warn(
            f"Too small for a propensity (under {FEW} units, or in under "
            f"{_CLUSTERS_FOR_A_MODEL} groups): the cohorts {cohorts(small)}. Their "
            "cells use the outcome model alone; see cell_sizes_."
        )
    few = [c for c in cells if min(map(sample.count_clusters, sample.sides(c))) < FEW]
    if few:
        warn(
            f"Cells of the cohorts {cohorts(few)} have under {FEW} units (or groups) "
            "on one side. A standard error that rests on so few borrows the other "
            "side's variance, and is rough; see cell_sizes_."
        )
