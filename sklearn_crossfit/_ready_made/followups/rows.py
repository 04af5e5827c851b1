"""The training rows as a fit left them, one repetition at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._data.coding import Coding
from ..._estimators.inference import kept


def repetitions(self: Any) -> Iterator[dict[str, np.ndarray]]:
    """Yield the coded variables with each repetition's out-of-fold predictions."""
    variables = kept(self, "variables")
    predictions = self.oof_predictions_ | self._state["kept"].get("predictions", {})
    for r in range(self.n_repeats_done_):
        yield {name: values[r] for name, values in predictions.items()} | variables


def refuse_fixed_effects(coding: Coding, question: str) -> None:
    if "inflation" in coding.details:
        raise ValueError(
            f"{question} is not available with fixed_effects, where the models predict "
            "deviations from each level's mean. Fit without fixed_effects to use it."
        )
