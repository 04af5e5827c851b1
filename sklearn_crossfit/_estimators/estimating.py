"""Estimate mode: the estimate, its standard error, and the nuisances' score."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._batch.stderr_checks import warn_if_unreliable
from .._data.rows import Rows
from .._execution.jobs import Job
from .._inference.aggregation import aggregate, as_numbers, labelled, present, tabulate
from .._inference.linear_score import Solution
from .._inference.pooling import interval, pool, summary_table
from .._messages import warn
from .._results.panels import run_panel, steps_behind
from .._results.quality import names_to_score, nuisance_quality
from .._spec.method import Method
from .._training.readout import names_to_predict
from .base import BaseCrossFit


class Estimating(BaseCrossFit):
    def _store_estimate(self, job: Job, method: Method) -> None:
        done = job.finished
        shape = (len(done), job.plan.n_folds)
        aggregator = method.settings.aggregate_repeats
        values = [summary.value for summary in done]
        names = self._state["extra"]["parameter_names"] = self._parameter_names(job)
        if not done:
            several = names is not None and len(names) > 1
            self.estimate_: Any = pd.Series(np.nan, names) if several else np.nan
            self.stderr_: Any = self.estimate_ * np.nan
            self.repeat_estimates_: Any = np.empty(0)
            self.repeat_stderrs_: Any = np.empty(0)
            self.panel_estimates_: Any = np.empty(shape)
        elif isinstance(values[0], Solution):
            self._store_solutions(job, pool(values, aggregator))
        else:
            self.estimate_ = present(aggregate("aggregate_repeats", aggregator, values))
            self.repeat_estimates_ = tabulate(values, shape[:1])
            panels = [value for summary in done for value in summary.panel_values]
            self.panel_estimates_ = tabulate(panels, shape)
            asked = (*method.target.names, *method.target.optional)
            if "sample_weight" in job.data.variables and "sample_weight" not in asked:
                warn(
                    "sample_weight reached the learners, but the target has no such "
                    "argument, so the estimate is not weighted. Add the argument, or "
                    "return a LinearScore, which is weighted for you."
                )

    def _parameter_names(self, job: Job) -> list[Any] | None:
        """Name the parameters to report, which are the first of the score's."""
        return job.finished[0].names if job.finished else None

    def _store_solutions(self, job: Job, pooled: Solution) -> None:
        done = job.finished
        names = list(self._parameter_names(job) or range(len(pooled.estimate)))
        chosen = slice(len(names))
        shape = (len(done), job.plan.n_folds)

        def arrange(values: Any, shape: tuple[int, ...] = ()) -> Any:
            values = np.asarray(values)[..., chosen]
            if len(names) == 1:
                return values.reshape(shape) if shape else float(values[0])
            return labelled(values, shape, names) if shape else pd.Series(values, names)

        self.estimate_, self.stderr_ = arrange(pooled.estimate), arrange(pooled.stderr)
        self.repeat_estimates_ = arrange([s.value.estimate for s in done], shape[:1])
        self.repeat_stderrs_ = arrange([s.value.stderr for s in done], shape[:1])
        self.panel_estimates_ = arrange([s.panel_values for s in done], shape)
        warn_if_unreliable(
            job,
            Solution(pooled.estimate[chosen], pooled.stderr[chosen], pooled.leverage),
        )

    def _confint(self, level: float) -> Any:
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

    def _estimate_names(self) -> list[Any] | None:
        """Name each number in the estimate; None if it is not made of numbers."""
        numbers = as_numbers(self.estimate_)
        if isinstance(numbers, pd.Series):
            return list(numbers.index)
        if isinstance(numbers, float):
            return list(self._state["extra"]["parameter_names"] or ["estimate"])
        if numbers is None:
            return None
        if isinstance(numbers, pd.DataFrame):
            return [
                (row, column) for row in numbers.index for column in numbers.columns
            ]
        return [i[0] if len(i) == 1 else i for i in np.ndindex(numbers.shape)]

    def _summary(self, level: float) -> pd.DataFrame:
        self._fitted_state()
        names = self._estimate_names()
        if names is None:
            raise ValueError("The estimate is not made of numbers; read estimate_.")
        estimate = np.ravel(as_numbers(self.estimate_))
        stderr = np.ravel(getattr(self, "stderr_", np.full(len(names), np.nan)))
        index = pd.Index(names, name="parameter", tupleize_cols=False)
        return summary_table(index, estimate, stderr, level)

    def _nuisance_score(self, X: Any, given: Mapping[str, Any]) -> float:
        repetitions = self._fitted_panels()
        readouts, paths = self._state["readouts"], self._state["representatives"]
        scored = [name for name, readout in readouts.items() if readout["response"]]
        if not scored:
            raise ValueError(
                "score rates the nuisances whose response is a variable, and there are "
                "none. Pass a function as scoring instead."
            )
        first = repetitions[0][0]
        steps = steps_behind(first, [first["instances"][paths[n]] for n in scored])
        needed = {n for name in scored for n in names_to_score(readouts[name])}
        for step in steps:
            needed.update(names_to_predict(readouts[first["steps"][step][0]]))
        optional = [*self._state["variable_names"], "sample_weight"]
        data = self._new_data(X, given, needed - {"X", *readouts}, optional, "score")
        rows = Rows(data, np.arange(data.n_rows))
        scores = []
        for panel in (panel for panels in repetitions for panel in panels):
            wanted = {name: panel["instances"][paths[name]] for name in scored}
            values = run_panel(panel, wanted.values(), readouts, rows)
            scores += [
                nuisance_quality(readouts[name], values[step], rows).score
                for name, step in wanted.items()
            ]
        if np.isnan(scores).all():
            raise ValueError("score found no rows here that a nuisance applies to.")
        return float(np.nanmean(scores))
