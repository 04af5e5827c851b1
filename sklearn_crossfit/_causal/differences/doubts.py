"""What difference in differences refuses, leaves out or doubts, and says so."""

from typing import Any

import numpy as np
import pandas as pd

from ..._messages import counted, listing, warn
from ..overlap.checks import EXTREME, NOTABLE_SHARE
from .cells import CLUSTERS_FOR_A_MODEL, FEW, Cell, Sample, after_adoption, floor_of
from .units import Units

_LITTLE_VARIATION = 0.1  # of the cohort's indicator, left unexplained


def check_identified(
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


def warn_of_what_is_left_out(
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
    adopting = set(units.adoption[units.adoption < len(units.periods)].tolist())
    if lost := sorted(
        adopting - {c["cohort"] for c in after_adoption(cells) if c["treated"]}
    ):
        before = [cohort - 1 for cohort in lost]
        warn(
            f"Left out, because none of their units is observed in the period before: "
            f"the cohorts {listing(units.periods[lost])}. The estimate says nothing "
            f"about those. Check the periods {listing(units.periods[before])}, which "
            f"hold {counted(int((units.rows[:, before] >= 0).sum()), 'row')}."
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


def warn_of_small_cells(
    sample: Sample, cells: list[Cell], periods: pd.Index, has_features: bool
) -> None:
    def cohorts(chosen: list[Cell]) -> str:
        return listing(periods[sorted({cell["cohort"] for cell in chosen})], 30)

    if bare := [c for c in cells if has_features and not c["outcome"]]:
        warn(
            f"Too few comparison units for any model (under {FEW}, or in under "
            f"{CLUSTERS_FOR_A_MODEL} groups): {counted(len(bare), 'cell')} of the "
            f"cohorts {cohorts(bare)} adjust for no feature; see cell_sizes_."
        )
    if small := [c for c in cells if c["outcome"] and not c["propensity"]]:
        warn(
            f"Too small for a propensity (under {FEW} units, or in under "
            f"{CLUSTERS_FOR_A_MODEL} groups): the cohorts {cohorts(small)}. Their "
            "cells use the outcome model alone, and are biased if it is wrong; see "
            "cell_sizes_."
        )
    few = [c for c in cells if min(map(sample.count_clusters, sample.sides(c))) < FEW]
    if few:
        warn(
            f"Cells of the cohorts {cohorts(few)} have under {FEW} units (or groups) "
            "on one side. A standard error that rests on so few borrows the other "
            "side's variance, and is rough; see cell_sizes_."
        )


def clipped_units(
    design: Any, y: np.ndarray, treatment: np.ndarray, **predicted: np.ndarray
) -> np.ndarray:
    sample, clipped = Sample.of(y, treatment, None, None), np.zeros(len(y), dtype=bool)
    for name, cell in design["models"].items():
        if name == cell["propensity"]:
            floor = floor_of(cell, design["clip"])
            clipped |= sample.sides(cell)[1] & (1 - predicted[name] < floor)
    return np.flatnonzero(clipped)


def cohorts_overlap(
    design: Any, y: np.ndarray, treatment: np.ndarray, **predicted: np.ndarray
) -> str | None:
    sample, clip, poor = Sample.of(y, treatment, None, None), design["clip"], set()
    for name, cell in design["models"].items():
        if name != cell["propensity"]:
            continue
        (treated, compared), chance = sample.sides(cell), predicted[name]
        extreme = 1 - chance[treated] < floor_of(cell, max(clip, EXTREME))
        either = treated | compared
        unexplained = np.mean((treated - chance)[either] ** 2) / treated[either].var()
        if (
            extreme.sum() > NOTABLE_SHARE * either.sum()
            or unexplained < _LITTLE_VARIATION
            or not chance[compared].any()
        ):
            poor.add(cell["cohort"])
    if not poor:
        return None
    return (
        f"Poor overlap: the features all but single out units of the "
        f"cohorts {listing(design['periods'][sorted(poor)])}, so those have no "
        "comparison units like them, and the result leans on extrapolation. Look in X "
        "for the date of adoption or what determines it, or use a smoother "
        "treatment_model."
    )
