"""What every estimator of a finite set of parameters offers after its fit."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils.metaestimators import available_if

from .._inference.aggregation import as_numbers
from .._inference.pooling import interval, summary_table
from .base import BaseCrossFit


def in_mode(mode: str) -> Callable[[Any], bool]:
    def check(estimator: Any) -> bool:
        own = getattr(estimator, "mode", estimator._mode)
        if not (isinstance(own, str) and own == mode):
            raise AttributeError(f"This method needs mode={mode!r}.")
        return True

    return check


class Inference(BaseCrossFit):
    estimate_: Any
    stderr_: Any

    @available_if(in_mode("estimate"))
    def confint(self, level: float = 0.95) -> Any:
        """Return the confidence interval.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        tuple or DataFrame
            ``(low, high)``, or a row for each of several parameters.
        """
        self._fitted_state()
        if not hasattr(self, "stderr_"):
            raise ValueError(
                "An interval needs a standard error. Have the target return a "
                "LinearScore, and fit again."
            )
        low, high = interval(self.estimate_, self.stderr_, level)
        if isinstance(low, pd.Series):
            return pd.DataFrame({"ci_low": low, "ci_high": high})
        return low, high

    @available_if(in_mode("estimate"))
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            A row per parameter: ``estimate``, ``stderr``, ``z``, ``p_value``,
            ``ci_low`` and ``ci_high``. Without a score, all but the estimate is NaN.
        """
        self._fitted_state()
        names = self._estimate_names()
        if names is None:
            raise ValueError("The estimate is not made of numbers; read estimate_.")
        estimate = np.ravel(as_numbers(self.estimate_))
        stderr = np.ravel(getattr(self, "stderr_", np.full(len(names), np.nan)))
        index = pd.Index(names, name="parameter", tupleize_cols=False)
        return summary_table(index, estimate, stderr, level)

    def _estimate_names(self) -> list[Any] | None:
        """Name each number in the estimate; None if it is not made of numbers."""
        numbers = as_numbers(self.estimate_)
        if isinstance(numbers, pd.Series):
            return list(numbers.index)
        if isinstance(numbers, float):
            return list(self._state["names"] or ["estimate"])
        if numbers is None:
            return None
        if isinstance(numbers, pd.DataFrame):
            return [
                (row, column) for row in numbers.index for column in numbers.columns
            ]
        return [i[0] if len(i) == 1 else i for i in np.ndindex(numbers.shape)]
