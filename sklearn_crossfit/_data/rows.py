"""Some rows of a data set, as user functions see them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import containers
from .dataset import Dataset
from .isolation import private_copy


class Rows:
    """The namespace that user functions draw on, for some rows of a data set.

    Every lookup is a copy, so a function that writes to its argument harms nothing.
    """

    def __init__(
        self,
        data: Dataset,
        positions: np.ndarray,
        predictions: Mapping[str, Any] | None = None,
    ) -> None:
        self.data = data
        self.positions = positions
        self.predictions = predictions or {}

    def __len__(self) -> int:
        return len(self.positions)

    def has_variable(self, name: str) -> bool:
        return name == "X" or name in self.data.variables

    def __getitem__(self, name: str) -> Any:
        if name in self.predictions:
            return private_copy(self.predictions[name])
        values = self.data.X if name == "X" else self.data.variables[name]
        return containers.take_rows(values, self.positions)

    def where(self, mask: np.ndarray) -> "Rows":
        kept = mask.ravel().nonzero()[0]
        predictions = {name: values[kept] for name, values in self.predictions.items()}
        return Rows(self.data, self.positions[kept], predictions)
