"""What all estimators of this package share."""

import copy
import inspect
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags

from .._compat import DiagramMixin
from .._data.coding import Coding, encode
from .._data.dataset import Dataset
from .._engine.batch import batch
from .._engine.batch.counts import folds_before_data
from .._engine.execution.jobs import Failure, Job
from .._engine.results.evidence import Check
from .._engine.results.migration import migrate
from .._engine.results.panels import combine_rows
from .._engine.results.state import State
from .._engine.schedule.folds import function_variables
from .._engine.schedule.graph import build_graph
from .._engine.schedule.plan import Plan, make_plan
from .._engine.spec.learners import is_estimator, tags_of
from .._engine.spec.method import Method, check_coverage, read_method
from .._engine.spec.nuisance import Nuisance
from .._engine.spec.settings import Settings
from .fitting import raise_if_failed, read_jobs, store
from .reporting import report

DEFAULT_REQUESTS = {"treatment": True, "groups": True, "sample_weight": True}

_SETTINGS = tuple(field.name for field in fields(Settings))


class BaseCrossFit(BaseEstimator):
    """A subclass declares `_nuisances`, `_target` and `_checks`."""

    __metadata_request__fit: ClassVar = DEFAULT_REQUESTS
    _sk_visual_block_ = DiagramMixin._sk_visual_block_

    _mode = "estimate"  # unless `mode` is a parameter
    _accepts_missing_y = False
    _state: State
    random_state: Any
    failures_: list[Failure]
    plan_: Plan

    def _keep_parameters(self, arguments: dict[str, Any]) -> None:
        """Store a constructor's arguments unchanged, as scikit-learn requires."""
        for name, value in arguments.items():
            if name != "self":
                setattr(self, name, value)

    def _nuisances(self, coding: Coding) -> Any:
        raise NotImplementedError

    def _target(self, coding: Coding) -> Any:
        raise NotImplementedError

    def _checks(self, coding: Coding) -> Sequence[Check]:
        return ()

    def _variable_columns(self) -> dict[str, Any]:
        raise NotImplementedError

    def _column_form(self, variable: str) -> str:
        return f"variables={{{variable!r}: column}}"

    def _takes(self, keyword: str) -> bool:
        """Tell whether a keyword of fit may be meant for this estimator."""
        return True

    def _read(self, data: Dataset | None) -> Coding:
        """Learn how the variables are coded; without data, presume it."""
        return Coding()

    def _encode(self, data: Dataset, coding: Coding) -> Dataset:
        return encode(data, coding)

    def _estimand(self, coding: Coding) -> str:
        """Say what is estimated, for the report."""
        raise NotImplementedError

    def _settings(self) -> Settings:
        own = {name: getattr(self, name) for name in _SETTINGS if hasattr(self, name)}
        return Settings(**{"mode": self._mode, **own})

    def _method(self, coding: Coding, settings: Settings) -> Method:
        return read_method(self._target(coding), self._nuisances(coding), settings)

    def fit(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        instrument: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        **variables: Any,
    ) -> Self:
        """Run the plan.

        Everything goes by position, never by a pandas index.

        Parameters
        ----------
        X : array, data frame, sparse matrix or list, with n rows
            The features. Learners get them in this container, unchanged.
        y : array-like of shape (n,), default=None
            The outcome.
        treatment, instrument : array-like of shape (n,) or (n, k), default=None
            Unless they are columns of ``X``. A discrete treatment stratifies the folds.
        groups : array-like of shape (n,), default=None
            Clusters. Folds keep them whole, and standard errors allow for them.
        sample_weight : array-like of shape (n,), default=None
            Non-negative weights, for every learner and for a ``LinearScore``.
        **variables : array-like with n rows
            Any other values that the target or a nuisance asks for by name.

        Returns
        -------
        self
        """
        variables.update(
            y=y,
            treatment=treatment,
            instrument=instrument,
            groups=groups,
            sample_weight=sample_weight,
        )
        self._fit(X, variables)
        return self

    def _fit(self, X: Any, given: Mapping[str, Any], keep_rows: bool = False) -> Job:
        (job,) = jobs = read_jobs({None: self}, X, given, keep_rows=keep_rows)
        settings = job.method.settings
        batch.run(jobs, settings.n_jobs, settings.verbose, needs_held_out=keep_rows)
        raise_if_failed(job)
        store(jobs, {None: self})
        return job

    def _fit_predict(self, X: Any, given: Mapping[str, Any]) -> np.ndarray:
        done = self._fit(X, given, keep_rows=True).finished
        return combine_rows(self._state["aggregators"][1], [r.value for r in done])

    report = report

    def plan(self, X: Any = None, y: Any = None, **variables: Any) -> Plan:
        """Return the schedule that ``fit`` would run, without fitting anything.

        Parameters
        ----------
        X, y, **variables : optional
            As in ``fit``. Needed only if the number of folds of ``cv`` depends on them.

        Returns
        -------
        Plan
        """
        settings = self._settings()
        if isinstance(settings.cv, Iterator):
            raise ValueError(
                "cv is a generator, which plan would use up before fit. Pass a list."
            )
        if X is not None:
            # On a copy, so that fit finds a random generator where it was.
            twin = copy.copy(self)
            twin.random_state = copy.deepcopy(settings.random_state)
            jobs = read_jobs({None: twin}, X, {"y": y, **variables})
            batch.schedule(jobs)
            return jobs[0].plan
        method = self._method(self._read(None), settings)
        check_coverage(method, None)
        graph = build_graph(method)
        return make_plan(graph, folds_before_data(method.settings, graph))

    def __sklearn_is_fitted__(self) -> bool:
        return "_state" in vars(self)

    def _fitted_state(self) -> State:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(
                f"This {type(self).__name__} instance is not fitted yet. Call 'fit' "
                "with appropriate arguments before using this estimator."
            )
        return self._state

    @property
    def _coding(self) -> Coding:
        return Coding.from_stored(self._fitted_state()["coding"])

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

    def _named_learners(self) -> dict[str, Any]:
        try:
            nuisances = self._nuisances(self._read(None))
        except (TypeError, ValueError):  # junk parameters are for fit to report
            return {}
        if not isinstance(nuisances, Mapping):
            return {}
        learners = {
            str(name): value.estimator if isinstance(value, Nuisance) else value
            for name, value in nuisances.items()
        }
        return {name: value for name, value in learners.items() if is_estimator(value)}

    def _requested_variables(self) -> set[str]:
        try:
            settings = self._settings()
            names = self._method(self._read(None), settings).variable_names()
            return names | function_variables(settings.cv)
        except (TypeError, ValueError):  # junk parameters are for fit to report
            return set()

    def get_metadata_routing(self) -> Any:
        """Return what this estimator asks for when metadata routing is on.

        It requests ``treatment``, ``groups``, ``sample_weight`` and every variable
        that its graph uses, unless ``set_fit_request`` or its like says otherwise.

        Returns
        -------
        MetadataRequest
        """
        request = super().get_metadata_routing()
        variables = self._requested_variables() - {"y"}
        for method in ("fit", "score", "predict", "transform"):
            if hasattr(self, method):
                own = getattr(request, method)
                for name in variables:
                    if own.requests.get(name) is None:
                        alias = request.fit.requests.get(name)
                        follows_fit = method in ("predict", "transform")
                        own.add_request(
                            param=name, alias=alias if follows_fit else True
                        )
        return request

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        learners = [tags_of(learner) for learner in self._named_learners().values()]
        known = [own for own in learners if own is not None]
        for name in ("allow_nan", "sparse", "string", "categorical"):
            accepts = bool(known) and all(
                getattr(own.input_tags, name) for own in known
            )
            setattr(tags.input_tags, name, accepts)
        tags.input_tags.positive_only = any(o.input_tags.positive_only for o in known)
        tags.non_deterministic = any(own.non_deterministic for own in known)
        tags.target_tags.required = (
            "y" in self._requested_variables()
            and getattr(self, "outcome_column", None) is None
        )
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        if "_state" in state:
            migrate(state)
        # A parameter that came after the pickle has its default.
        for name, parameter in inspect.signature(type(self)).parameters.items():
            if parameter.default is not parameter.empty:
                state.setdefault(name, parameter.default)
        super().__setstate__(state)


def _by_nuisance(records: dict[str, Any], columns: list[str]) -> pd.DataFrame:
    index = pd.Index(list(records), name="nuisance")
    return pd.DataFrame(list(records.values()), index=index, columns=columns)
