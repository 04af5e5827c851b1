"""What the estimators share that weigh by a propensity: clipping and overlap."""

from collections.abc import Callable
from functools import reduce
from numbers import Real
from typing import Any

import numpy as np

from .._batch.declaration import Coding
from .._data.dataset import Dataset
from .._display.overlap_plot import plot_overlap
from .._execution.jobs import Job
from .._results.repetition import Evidence
from .._spec.method import Method
from . import diagnostics
from .base import ReadyMade, count_arms, whose


class UsesPropensity(ReadyMade):
    clip: Any

    _assigned = "treatment"  # the variable that the propensity is of

    def plot_overlap(self, ax: Any = None) -> Any:
        """Draw histograms of the out-of-fold propensities, and the clipping bounds.

        With two arms it shows the second arm's probability among the rows of each
        arm; with more, each arm's probability among all rows. Values are unclipped
        and rows unweighted. This needs the ``plot`` extra.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. None makes a figure.

        Returns
        -------
        matplotlib Axes
        """
        state = self._fitted_state()
        coding, counts = state["coding"], state["extra"].get("overlap")
        arms = coding[self._assigned]["arms"]
        if arms is None:
            raise ValueError(
                f"The {self._assigned} is read as a dose, which has no propensity to "
                "plot. To compare arms, pass a classifier as treatment_model."
            )
        if counts is None:
            raise ValueError(
                "Every repetition failed, so there are no propensities. See failures_."
            )
        return plot_overlap(counts, self._assigned, arms, coding["clip"], ax)

    def _learn_coding(self, data: Dataset) -> Coding:
        coding = super()._learn_coding(data)
        n_arms = count_arms(coding, self._assigned) or 2
        if not isinstance(self.clip, Real) or not 0 <= float(self.clip) < 1 / n_arms:
            raise ValueError(
                f"clip must be a number from 0 to below {1 / n_arms:.3g}, such as "
                f"0.01; got {self.clip!r}."
            )
        return coding | {"clip": float(self.clip) if self._divides(coding) else 0.0}

    def _divides(self, coding: Coding) -> bool:
        return True

    def _inspector(self, coding: Coding) -> Callable[[Evidence], Any]:
        return lambda evidence: self._inspect(evidence, coding)

    def _inspect(self, evidence: Evidence, coding: Coding) -> dict[str, Any]:
        assigned = self._assigned
        n_arms = count_arms(coding, assigned)
        found: dict[str, Any] = {
            "predictability": diagnostics.predictability(
                evidence, assigned, "propensity", n_arms
            )
        }
        if n_arms is not None:
            found["overlap"] = diagnostics.measure_overlap(
                evidence, assigned, coding["clip"]
            )
        return found

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        super()._store(job, method, coding)
        self.n_clipped_ = 0
        findings = [summary.findings for summary in job.finished]
        if not findings:
            return
        overlaps = [found["overlap"] for found in findings if "overlap" in found]
        if overlaps:
            self.n_clipped_ = len(reduce(np.union1d, [o.clipped for o in overlaps]))
            self._state["extra"]["overlap"] = np.mean(
                [o.counts for o in overlaps], axis=0
            )
        diagnostics.warn_if_predictable(
            self._assigned, whose(job), findings[0]["predictability"]
        )
        if overlaps:
            diagnostics.warn_if_poor_overlap(
                whose(job), overlaps, self.n_clipped_, job.data.n_rows, coding["clip"]
            )
