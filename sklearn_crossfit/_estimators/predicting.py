"""Predict mode: the ensemble of panels, and its out-of-fold counterpart."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from .._data.dataset import Dataset
from .._execution.jobs import Job
from .._messages import warn
from .._results.panels import combine_rows, ensemble_predict, steps_behind
from .._spec.method import Method
from .._spec.signatures import Call
from .._training.readout import names_to_predict
from .base import BaseCrossFit


class Predicting(BaseCrossFit):
    def _fitted_target(self) -> Call:
        raise NotImplementedError

    def _store_predictor(self, job: Job, method: Method) -> None:
        settings = method.settings
        self._state["extra"].update(
            aggregators=(settings.aggregate_panels, settings.aggregate_repeats),
            column_names=job.finished[0].names if job.finished else None,
            n_columns=job.finished[0].n_columns if job.finished else None,
        )
        if getattr(self, "target", True) is None:
            for name in method.outputs:
                if (
                    method.recipes[name].is_transformer
                    and not method.recipes[name].is_frozen
                ):
                    warn(
                        f"Nuisance {name!r} is a transformer, and its columns are "
                        "averaged over fits. That is meaningless unless they are "
                        "comparable between fits, which principal components are not."
                    )

    def _data_to_predict(
        self,
        X: Any,
        given: Mapping[str, Any],
        target: Call,
        action: str = "predict",
        also: tuple[str, ...] = (),
    ) -> Dataset:
        first = self._fitted_panels()[0][0]
        state = self._state
        if state["mode"] != "predict":
            raise ValueError("This was fitted in estimate mode. Fit it again.")
        readouts, paths = state["readouts"], state["representatives"]
        outputs = [first["instances"][paths[n]] for n in target.names if n in paths]
        needed, optional = {*target.names, *also}, set(target.optional)
        for step in steps_behind(first, outputs):
            readout = readouts[first["steps"][step][0]]
            needed.update(names_to_predict(readout))
            optional.update(
                readout["predict"]["optional"] if readout["predict"] else ()
            )
        if action == "score":
            optional.add("sample_weight")
        return self._new_data(X, given, needed - {"X", *readouts}, optional, action)

    def _run_ensemble(self, data: Dataset, target: Call) -> np.ndarray:
        state = self._state
        paths = state["representatives"]
        return ensemble_predict(
            self._fitted_panels(),
            state["readouts"],
            target,
            {name: paths[name] for name in target.names if name in paths},
            state["extra"]["aggregators"],
            data,
        )

    def _predict(self, X: Any, given: Mapping[str, Any]) -> np.ndarray:
        self._fitted_panels()
        target = self._fitted_target()
        return self._run_ensemble(self._data_to_predict(X, given, target), target)

    def _fit_predict(self, X: Any, given: Mapping[str, Any]) -> np.ndarray:
        job = self._fit(X, given, keep_rows=True)
        aggregator = self._state["extra"]["aggregators"][1]
        return combine_rows(aggregator, [summary.value for summary in job.finished])
