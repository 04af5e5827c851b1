"""What every estimator of a finite set of parameters offers after its fit."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError
from sklearn.utils.metaestimators import available_if

from .._inference import projection, subgroups
from .._inference.aggregation import as_numbers
from .._inference.estimates import Estimates
from .._inference.names import as_index
from .._inference.pooling import interval, summary_table
from .._inference.row_scores import Exposures, RowScores, parameters
from .base import BaseCrossFit

_RETURN_A_SCORE = "Have the target return a LinearScore or a Score, and fit again."


def kept(estimator: BaseCrossFit, name: str) -> Any:
    """Return what the fit kept of the training rows, or say why there is nothing."""
    stored = estimator._fitted_state()["kept"]
    if name in stored:
        return stored[name]
    if not estimator.n_repeats_done_:
        raise ValueError(
            "Every repetition failed, so there is no result. See failures_."
        )
    raise ValueError(
        "This estimator was saved by an earlier release, which did not keep the values "
        "of each row that this needs. To get them, fit again."
    )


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
    def confint(self, level: float = 0.95, joint: bool = False) -> Any:
        """Return the confidence interval.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        joint : bool, default=False
            If true, several parameters' intervals all hold at once with that
            probability, as in :meth:`Estimates.summary`.

        Returns
        -------
        tuple or DataFrame
            ``(low, high)``, or a row for each of several parameters.
        """
        self._fitted_state()
        if not hasattr(self, "stderr_"):
            raise ValueError(f"An interval needs a standard error. {_RETURN_A_SCORE}")
        if joint and np.ndim(self.estimate_):
            return self.summary(level, joint)[["ci_low", "ci_high"]]
        low, high = interval(self.estimate_, self.stderr_, level)
        if isinstance(low, pd.Series):
            return pd.DataFrame({"ci_low": low, "ci_high": high})
        return low, high

    @available_if(in_mode("estimate"))
    def summary(self, level: float = 0.95, joint: bool = False) -> pd.DataFrame:
        """Return the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.
        joint : bool, default=False
            If true, several parameters' intervals all hold at once with that
            probability, as in :meth:`Estimates.summary`.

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
        if joint and len(names) > 1 and not np.isnan(stderr).all():
            return parameters(self._scores()).summary(level, joint)
        index = self.estimate_.index if self._state["coding"].get("outcomes") else names
        table = summary_table(as_index(index), estimate, stderr, level)
        table.columns.name = self._state["kept"].get("scores", {}).get("note")
        return table

    @property
    def result_(self) -> Estimates:
        """The parameters as :class:`Estimates`, to compare and combine them."""
        try:
            return parameters(self._scores())
        except ValueError as error:
            # Both an AttributeError and a ValueError, so that hasattr works.
            raise NotFittedError(*error.args) from None

    @available_if(in_mode("estimate"))
    def effects_by(self, labels: Any) -> Estimates:
        """Estimate the effect within each subgroup, without fitting a model again.

        The subgroups should depend only on the features, and be chosen before looking
        at the outcome. Each needs at least 10 rows, or 10 clusters, and every arm.

        Parameters
        ----------
        labels : array-like or data frame, with a row for each training row
            The subgroups: a vector's levels, or a frame's combinations of levels.

        Returns
        -------
        Estimates
            Named by the sorted levels, and with several parameters (level, parameter).
        """
        scores, y = self._scores(), self._state["kept"].get("variables", {}).get("y")
        return subgroups.effects_by(scores, labels, self._exposed(), y)

    @available_if(in_mode("estimate"))
    def project(self, basis: Any, intercept: bool = True) -> Estimates:
        """Approximate the effect by a linear function of some columns.

        For the average treatment effect this is the best linear projection of each
        row's effect. No model is fitted again. :meth:`Estimates.at` evaluates the
        result at new rows.

        Parameters
        ----------
        basis : array-like or data frame, with a row for each training row
            Numeric columns that depend only on the features, such as a spline.
        intercept : bool, default=True
            Whether to put a constant before the columns.

        Returns
        -------
        Estimates
            Named by the columns, and with several parameters (column, parameter).
        """
        return projection.project(self._scores(), basis, intercept, self._exposed())

    def _scores(self) -> RowScores:
        self._fitted_state()
        if not hasattr(self, "stderr_"):
            raise ValueError(f"This needs each row's score. {_RETURN_A_SCORE}")
        return cast(RowScores, kept(self, "scores"))

    def _exposed(self) -> Exposures:
        variables, exposures = kept(self, "variables"), self._coding.exposures
        return {
            n: (variables[n], e.arms) for n, e in exposures.items() if n in variables
        }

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
