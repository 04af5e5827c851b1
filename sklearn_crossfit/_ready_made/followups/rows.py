"""The training rows as a fit left them, one repetition at a time."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._estimators.inference import kept


def repetitions(self: Any) -> Iterator[dict[str, np.ndarray]]:
    """Yield the coded variables with each repetition's out-of-fold predictions."""
    variables = kept(self, "variables")
    predictions = self.oof_predictions_ | self._state["kept"].get("predictions", {})
    for r in range(self.n_repeats_done_):
        yield {name: values[r] for name, values in predictions.items()} | variables


def is_among_the_treated(self: Any) -> bool:
    """Tell the ATT by its score, since `estimand` may have been set after the fit."""
    stored = self._state["kept"]
    if "scores" not in stored or "instrument" in stored["variables"]:
        return False
    a, treatment = stored["scores"]["terms"][0]["a"], stored["variables"]["treatment"]
    return len(a) > 1 and not a[treatment == 0].any()
