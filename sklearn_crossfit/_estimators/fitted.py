"""The state that every fitted estimator has, and the attributes read from it."""

from typing import Any, TypedDict

import numpy as np
import pandas as pd
from sklearn.exceptions import NotFittedError

from .._batch.declaration import Coding
from .._data.columns import Schema
from .._execution.jobs import Job
from .._messages import warn
from .._results.panels import Panel
from .._spec.method import Method
from .._stored import FORMAT
from .._training.readout import Readout


class State(TypedDict):
    """Plain, because it is pickled. Later changes to parameters do not reach it."""

    format: int
    mode: str
    schema: Schema
    coding: Coding
    variable_names: list[str]  # that some function needs or would accept
    readouts: dict[str, Readout]
    representatives: dict[str, str]  # the instance that stands for each nuisance
    panels: list[list[Panel]] | None  # by repetition; None without keep_models
    quality: dict[str, list[tuple[float, float]]]  # score and RMSE, by repetition
    costs: dict[str, list[float]]
    extra: dict[str, Any]  # whatever the kind of estimator adds


class FittedAttributes:
    _state: State

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def _fitted_state(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' "
                "with appropriate arguments before using this estimator."
            )
        return self._state

    def _fitted_panels(self) -> list[list[Panel]]:
        panels = self._fitted_state()["panels"]
        if panels is None:
            raise ValueError("This needs the models. Fit with keep_models=True.")
        if not panels:
            raise ValueError(
                "Every repetition failed, so there are no models. The first failure: "
                + self.failures_[0]["error"]
            )
        return panels

    def _store_common(self, job: Job, method: Method, coding: Coding) -> None:
        for name in [n for n in vars(self) if n.endswith("_") and n[0] != "_"]:
            delattr(self, name)
        done, layout, schema = job.finished, job.plan._layout, job.data.schema
        self._state = State(
            format=FORMAT,
            mode=method.settings.mode,
            schema=schema,
            coding=coding,
            variable_names=sorted(method.variable_names()),
            readouts={name: bound.readout for name, bound in job.bounds.items()},
            representatives={
                name: layout.instances[position].name
                for name, position in layout.representatives().items()
            },
            panels=[summary.panels for summary in done] if job.keep_models else None,
            quality={
                name: [tuple(s.quality[name]) for s in done if name in s.quality]
                for name in job.bounds
            },
            costs=job.costs,
            extra={},
        )
        self.plan_ = job.plan
        self.n_repeats_done_ = len(done)
        self.failures_ = job.failures
        self.n_fits_ = int(sum(costs[0] for costs in job.costs.values()))
        self.folds_ = np.array([summary.labels for summary in done], dtype=int).reshape(
            len(done), job.data.n_rows
        )
        self.oof_predictions_ = {
            name: _by_repetition([summary.oof.pop(name) for summary in done])
            for name in (list(done[0].oof) if done else ())
        }
        if schema["n_columns"] is not None:
            self.n_features_in_ = schema["n_columns"]
        if schema["labels"] and all(isinstance(n, str) for n in schema["labels"]):
            self.feature_names_in_ = np.array(schema["labels"], dtype=object)
        for name in set.intersection(*(s.unvaried for s in done)) if done else ():
            warn(
                f"The predictions of {job.describe(name)} do not change with "
                f"{job.bounds[name].readout['vary']!r} at all, so its effect comes out "
                "as zero. The learner may have dropped that column (a "
                "ColumnTransformer "
                "needs remainder='passthrough') or regularised it away."
            )

    @property
    def models_(self) -> dict[str, list[list[Any]]]:
        """The fitted learners, as ``models_[nuisance][repetition][panel]``."""
        state = self._fitted_state()
        if state["panels"] is None:
            raise AttributeError("models_ is kept only with keep_models=True.")
        names = {path: name for name, path in state["representatives"].items()}
        return {
            names.get(instance.name, instance.name): [
                [
                    panel["steps"][panel["instances"][instance.name]][1]
                    for panel in panels
                ]
                for panels in state["panels"]
            ]
            for instance in self.plan_._layout.instances
        }

    @property
    def nuisance_scores_(self) -> pd.DataFrame:
        """Out-of-fold ``score`` and ``rmse`` per nuisance; means over repetitions."""
        state = self._fitted_state()
        records = {}
        for name, scores in state["quality"].items():
            if scores:
                metric = "brier_skill" if state["readouts"][name]["classes"] else "r2"
                records[name] = (metric, *np.mean(scores, axis=0))
            else:
                records[name] = ("none", np.nan, np.nan)
        return _by_nuisance(records, ["metric", "score", "rmse"])

    @property
    def fit_times_(self) -> pd.DataFrame:
        """The number of fits, and the seconds that they took, per nuisance."""
        state = self._fitted_state()
        records = {n: state["costs"].get(n, [0, 0.0, 0.0]) for n in state["readouts"]}
        return _by_nuisance(records, ["n_fits", "fit_seconds", "predict_seconds"])


def _by_nuisance(records: dict[str, Any], columns: list[str]) -> pd.DataFrame:
    index = pd.Index(list(records), name="nuisance")
    return pd.DataFrame(list(records.values()), index=index, columns=columns)


def _by_repetition(values: list[Any]) -> Any:
    """Stack arrays. Sparse matrices, and arrays of changing shape, stay a list."""
    if all(isinstance(v, np.ndarray) and v.shape == values[0].shape for v in values):
        return np.stack(values)
    return values
