"""How a ready-made estimator has read its variables, and recoding rows to match."""

from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._messages import counted
from .dataset import Dataset
from .variables import is_numeric, level_codes


@dataclass(frozen=True)
class Exposure:
    """A treatment or an instrument. Arms are coded 0 (the control), 1, ..."""

    arms: list[Any] | None  # None for doses
    names: list[Any]  # of its effects
    nuisance: str | None = None  # that models it, or that known values replace
    is_binary: bool = False  # whether it is several columns of 0 and 1
    known_numbers: list[float] | None = None  # stated probabilities, by arm
    known_columns: list[int] | None = None  # or the column that holds each
    floors: list[float] | None = None  # each arm's probability is clipped to this

    @property
    def n_arms(self) -> int | None:
        return None if self.arms is None else len(self.arms)

    @property
    def is_known(self) -> bool:
        return self.known_numbers is not None or self.known_columns is not None


@dataclass(frozen=True)
class Coding:
    """Empty for a graph of the user's own, which gets its variables as they are."""

    exposures: dict[str, Exposure] = field(default_factory=dict)
    classes: list[Any] | None = None  # of a binary outcome
    # For each side of an instrument, the treatment that all take there, if any.
    certain: list[int | None] | None = None
    outcomes: list[Any] | None = None  # their names, if there are several
    has_features: bool = True
    has_missing: bool = False  # outcomes
    estimand: str | None = None  # "ate" or "att", where there is that choice
    trim: float = 0.0
    names: list[Any] | None = None  # of the parameters, unless they are the effects
    details: dict[str, Any] = field(default_factory=dict)  # an estimator's own; plain

    @property
    def treatment(self) -> Exposure:
        return self.exposures["treatment"]

    @property
    def instrument(self) -> Exposure:
        return self.exposures["instrument"]

    @property
    def parameter_names(self) -> list[Any] | None:
        if self.names or not self.exposures:
            return self.names
        if self.outcomes is None:
            return self.treatment.names
        return list(product(self.outcomes, self.treatment.names))

    @classmethod
    def from_stored(cls, stored: dict[str, Any]) -> "Coding":
        exposures = {name: Exposure(**e) for name, e in stored["exposures"].items()}
        return replace(cls(**stored), exposures=exposures)


def encode(data: Dataset, coding: Coding) -> Dataset:
    """Put the variables that are present in the form that formulas expect."""
    if not coding.exposures:
        return data
    variables, level_names = dict(data.variables), {}
    if coding.has_missing and "y" in variables:
        observed = ~pd.isna(variables["y"])
        variables["observed"] = observed.astype(np.int64)
        # Those rows get no weight, so any value within the outcome's own range will do.
        first = np.take_along_axis(variables["y"], observed.argmax(axis=0)[None], 0)
        filler = np.where(observed.any(axis=0), first, 0)
        variables["y"] = np.where(observed, variables["y"], filler)
    if "sample_weight" in variables:
        # A learner's penalty is relative to the total weight.
        scaled = variables["sample_weight"] / variables["sample_weight"].max()
        variables["sample_weight"] = scaled / scaled.mean()
    arms = {name: exposure.arms for name, exposure in coding.exposures.items()}
    for name, levels in {"y": coding.classes, **arms}.items():
        if name in variables and levels is None:
            variables[name] = variables[name].astype(float, copy=False)
        elif name in variables and levels is not None:
            codes = level_codes(name, variables[name].ravel(), levels)
            variables[name] = codes.reshape(variables[name].shape)
            level_names[name] = levels
    for exposure in coding.exposures.values():
        name = str(exposure.nuisance)
        if exposure.known_numbers or (exposure.is_known and name in variables):
            variables[name] = _known(exposure, variables.get(name), data.n_rows)
    if coding.certain and None not in coding.certain:
        variables["uptake"] = np.empty((data.n_rows, 0))
    elif coding.certain and "instrument" in variables:
        variables["has_choice"] = variables["instrument"] == coding.certain.index(None)
    events = {"y", "observed"} | ({"treatment"} if coding.certain else set())
    return replace(
        data, variables=variables, level_names=level_names, events=frozenset(events)
    )


def _known(exposure: Exposure, columns: np.ndarray | None, n_rows: int) -> np.ndarray:
    """Return what a classifier would: shape (n,) for two arms, else (n, n_arms)."""
    if exposure.known_numbers:
        table = np.tile(exposure.known_numbers, (n_rows, 1))
    elif columns is None or not is_numeric(columns):
        raise ValueError("The column of known probabilities must be numeric.")
    else:
        table = columns.reshape(n_rows, -1)[:, exposure.known_columns].astype(float)
    n_bad = int((~((table >= 0) & (table <= 1))).any(axis=1).sum())
    if n_bad:
        raise ValueError(
            f"The known propensity is missing or outside 0 to 1 in "
            f"{counted(n_bad, 'row')}. It must be a probability in every row."
        )
    if table.shape[1] > 1 and np.abs(table.sum(axis=1) - 1).max() > 0.011:
        raise ValueError("The known probabilities of the arms must add up to 1.")
    return table[:, -1].copy() if table.shape[1] <= 2 else table
