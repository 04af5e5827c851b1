"""What an estimator's checks see of a repetition, and what they make of it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._data.coding import Coding
from ..._data.dataset import Dataset

# Combines the values that the repetitions keep under one name.
Pooling = Callable[[list[Any]], Any]


@dataclass(frozen=True)
class Evidence:
    data: Dataset
    coding: Coding
    oof: dict[str, Any]  # out-of-fold predictions, by nuisance
    # Yields the row positions and values of each prediction that was put to use.
    uses: Callable[[str], Iterator[tuple[np.ndarray, Any]]]
    whose: str  # names the method in a message, if there are several
    kept: dict[str, tuple[Any, Pooling]] = field(default_factory=dict)

    def __getitem__(self, name: str) -> np.ndarray:
        """Return a variable, which may be a known probability, or else a nuisance."""
        variables = self.data.variables
        return np.asarray(variables[name] if name in variables else self.oof[name])

    def keep(self, name: str, value: Any, pooling: Pooling) -> None:
        """Keep a measure in the fitted state; as an attribute if it ends in "_"."""
        self.kept[name] = value, pooling


# Returns a warning, which is shown if at least half of the repetitions give one.
# An exception fails the repetition.
Check = Callable[[Evidence], str | None]
