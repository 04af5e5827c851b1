"""The training rows as a fit left them, one repetition at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from .._estimators.inference import kept


def repetitions(self: Any) -> Iterator[dict[str, np.ndarray]]:
    """Yield the coded variables with each repetition's out-of-fold predictions."""
    variables = kept(self, "variables")
    predictions = self.oof_predictions_ | self._state["kept"].get("predictions", {})
    for r in range(self.n_repeats_done_):
        yield {name: values[r] for name, values in predictions.items()} | variables
