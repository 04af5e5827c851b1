"""Reshaping a long panel to a row for each unit, and the checks of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._data import containers
from ..._data.columns import select_features
from ..._data.dataset import Dataset, per_unit
from ..._data.variables import check_complete, is_numeric
from ..._messages import counted, listing, quote
from .cells import Sample
from .periods import factorise, periods_in_order

# Of units times periods, and of units times cells: each number takes some 20 bytes.
MAX_TABLE_SIZE = 200_000_000


@dataclass(frozen=True, eq=False)
class Units:
    """The units in sorted order, without those that are never seen untreated."""

    labels: pd.Index
    periods: pd.Index
    rows: np.ndarray  # (units, periods): positions in the panel, or -1
    outcomes: np.ndarray  # the same shape, NaN where absent
    adoption: np.ndarray  # the first period seen treated; for never, len(periods)
    variables: dict[str, np.ndarray]  # the others, such as groups
    unit_of_row: np.ndarray  # -1 for a row that is left out
    always_treated: pd.Index
    n_with_varying_weight: int

    @property
    def sample(self) -> Sample:
        weights, groups = map(self.variables.get, ["sample_weight", "groups"])
        return Sample.of(self.outcomes, self.adoption, weights, groups)


def find_columns(data: Dataset, unit: Any, time: Any) -> list[int]:
    """Return their positions among the columns that hold no variable."""
    columns = [
        position
        for name, key in {"unit_column": unit, "time_column": time}.items()
        for position in select_features(data.schema, data.X, [key], name) or ()
    ]
    if len(set(columns)) != 2:
        raise ValueError(
            "unit_column and time_column must be two different columns of X; got "
            f"{listing([unit, time])}."
        )
    return columns


def read_units(
    data: Dataset, columns: Sequence[int], periods: pd.Index | None = None
) -> Units:
    """`columns` hold the unit and the time. A row without weight counts as absent."""
    given = dict(data.variables)
    check_complete("y", given["y"])
    y, treated = given.pop("y"), _as_switch(given.pop("treatment"))
    weights = given.pop("sample_weight", None)
    unit_column, time_column = (containers.get_column(data.X, p) for p in columns)
    used = np.arange(data.n_rows) if weights is None else np.flatnonzero(weights)
    unit, labels = _sorted_units(unit_column)
    period, periods = _period_numbers(time_column, used, periods)
    rows = _row_table(used, unit[used], period, labels, periods)
    present = rows >= 0
    is_on = treated[rows] & present
    adoption = np.where(is_on.any(axis=1), is_on.argmax(axis=1), len(periods))
    is_off = present & ~is_on
    _check_stays_on(is_off, adoption, labels, periods)
    kept = is_off.any(axis=1)
    always_treated = labels[~kept & present.any(axis=1)]
    if not kept.any():
        raise ValueError(
            "Every unit is treated whenever it is observed, so none has a change to "
            "compare. The treatment must be 0 in the periods before adoption."
        )
    rows, present, labels = rows[kept], present[kept], labels[kept]
    unit_of_row = np.where(kept, np.cumsum(kept) - 1, -1)[unit]
    variables = {n: per_unit(n, v, unit_of_row, labels) for n, v in given.items()}
    n_varying = 0
    if weights is not None:
        table = np.where(present, weights[rows], np.nan)
        means = np.nanmean(table, axis=1)
        n_varying = int((np.nanmax(table, axis=1) > means * (1 + 1e-9)).sum())
        variables["sample_weight"] = means / means.mean()
    return Units(
        labels,
        periods,
        rows,
        np.where(present, y[rows].astype(float), np.nan),
        adoption[kept],
        variables,
        unit_of_row,
        always_treated,
        n_varying,
    )


def check_table_size(n_units: int, n_columns: int, noun: str) -> None:
    if n_units * n_columns > MAX_TABLE_SIZE:
        raise ValueError(
            f"The panel has {counted(n_units, 'unit')} and {counted(n_columns, noun)}, "
            f"and the limit for their product is {MAX_TABLE_SIZE:,}. Use longer "
            "periods, such as quarters instead of days."
        )


def _as_switch(treatment: np.ndarray) -> np.ndarray:
    is_flat = treatment.ndim == 1
    if not (is_flat and is_numeric(treatment) and np.isin(treatment, (0, 1)).all()):
        found = listing(pd.unique(treatment), 6) if is_flat else "several columns"
        raise ValueError(
            "The treatment must be 0 in a unit's periods before adoption and 1 from "
            f"then on; got {found}. From a column of adoption dates, make it with "
            "period >= adopted. For a dose, use PartiallyLinear(fixed_effects=...)."
        )
    return treatment.astype(bool)


def _sorted_units(column: Any) -> tuple[np.ndarray, pd.Index]:
    """Sort, so that the folds do not depend on the order of the rows."""
    codes, labels = factorise(column, "unit_column")
    try:
        order = labels.argsort()
    except TypeError:
        raise ValueError(
            f"unit_column mixes types: {listing(labels, 6)}. Convert them to one type."
        ) from None
    return np.argsort(order)[codes], labels[order].rename("unit")


def _period_numbers(
    column: Any, used: np.ndarray, periods: pd.Index | None
) -> tuple[np.ndarray, pd.Index]:
    codes, levels = factorise(column, "time_column")
    found = levels[np.bincount(codes[used], minlength=len(levels)) > 0]
    if periods is None:
        periods = periods_in_order(column)
        periods = periods[periods.isin(found)]
    if len(unknown := found[~found.isin(periods)]):
        raise ValueError(
            f"time_column has periods that it did not have in fit: {listing(unknown)}. "
            "In a search, split by unit, with cv=GroupKFold() and groups."
        )
    return periods.get_indexer(levels)[codes[used]], periods


def _row_table(
    used: np.ndarray,
    unit: np.ndarray,
    period: np.ndarray,
    labels: pd.Index,
    periods: pd.Index,
) -> np.ndarray:
    check_table_size(len(labels), len(periods), "period")
    rows = np.full((len(labels), len(periods)), -1)
    rows[unit, period] = used
    if (repeated := np.flatnonzero(rows[unit, period] != used)).size:
        first = repeated[0]
        raise ValueError(
            f"The unit {quote(labels[unit[first]])} has more than one row for the "
            f"period {quote(periods[period[first]])}; {counted(len(repeated), 'row')} "
            "in all repeat a unit and period. Drop the duplicates, or average them."
        )
    return rows


def _check_stays_on(
    is_off: np.ndarray, adoption: np.ndarray, labels: pd.Index, periods: pd.Index
) -> None:
    again = is_off & (np.arange(len(periods)) > adoption[:, None])
    for unit, period in np.argwhere(again)[:1]:
        raise ValueError(
            f"The treatment turns off in {counted(again.any(axis=1).sum(), 'unit')}: "
            f"the unit {quote(labels[unit])} is treated in the period "
            f"{quote(periods[adoption[unit]])} and untreated in "
            f"{quote(periods[period])}. Once on, it must stay on. Code it as 'ever "
            "treated so far', or use PartiallyLinear(fixed_effects=...)."
        )
