"""What the four estimators of a finite set of effects share."""

from typing import Any, ClassVar

import pandas as pd

from .._batch.declaration import Coding
from .._data.dataset import Dataset
from .._estimators.base import DEFAULT_REQUESTS
from .._estimators.estimating import Estimating
from .._execution.jobs import Job
from .._spec.method import Method
from .base import ReadyMade
from .diagnostics import check_not_collinear


class EffectEstimator(ReadyMade, Estimating):
    __metadata_request__score: ClassVar = DEFAULT_REQUESTS

    def _learn_coding(self, data: Dataset) -> Coding:
        coding = super()._learn_coding(data)
        for variable in self._exposures:
            if data.variables[variable].ndim > 1:
                check_not_collinear(data, variable, coding[variable]["names"])
        return coding

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        super()._store(job, method, coding)
        self._store_estimate(job, method)

    def _parameter_names(self, job: Job) -> list[Any]:
        return list(self._state["coding"]["treatment"]["names"])

    def confint(self, level: float = 0.95) -> Any:
        """Return the confidence interval.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        tuple or DataFrame
            ``(low, high)``, or a row for each of several effects.
        """
        return self._confint(level)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """Return the estimates with their standard errors, tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            The confidence level.

        Returns
        -------
        DataFrame
            A row per effect: ``estimate``, ``stderr``, ``z``, ``p_value``, ``ci_low``
            and ``ci_high``.
        """
        return self._summary(level)

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        instrument: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the nuisances' mean R² on the given rows.

        Probabilities count with their Brier skill. This rates the learners, and says
        nothing about whether the estimate is right.

        Parameters
        ----------
        X, y, treatment, instrument, groups, sample_weight
            As in ``fit``.

        Returns
        -------
        float
        """
        given = {"y": y, "treatment": treatment, "instrument": instrument}
        return self._nuisance_score(X, {**given, "sample_weight": sample_weight})
