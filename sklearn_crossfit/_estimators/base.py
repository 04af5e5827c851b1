"""What all estimators of this package share."""

import copy
from collections.abc import Collection, Iterator, Mapping
from typing import Any, ClassVar, Self

from sklearn.base import BaseEstimator
from sklearn.utils import Tags

from .._batch.batch import Batch
from .._batch.counts import folds_before_data
from .._batch.data_checks import check_all_used
from .._batch.declaration import Coding, Declaration, design_of
from .._compat import DiagramMixin
from .._data.dataset import Dataset, new_data
from .._execution.jobs import Job
from .._messages import listing
from .._plan import Plan, make_plan
from .._schedule.folds import function_variables
from .._spec.learners import is_estimator, tags_of
from .._spec.method import Method, check_coverage
from .._spec.nuisance import Nuisance
from .._stored import check_format
from .fitted import FittedAttributes

DEFAULT_REQUESTS = {"treatment": True, "groups": True, "sample_weight": True}


class BaseCrossFit(Declaration, FittedAttributes, DiagramMixin, BaseEstimator):
    __metadata_request__fit: ClassVar = DEFAULT_REQUESTS

    random_state: Any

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
        batch = Batch({None: self}, X, given)
        settings = batch.entries[0].method.settings
        batch.run(settings.n_jobs, settings.verbose, keep_rows)
        (job,) = batch.jobs
        if job.first_error is not None:
            if settings.max_fail is None:
                raise job.first_error
            if not job.finished:
                job.first_error.add_note(
                    f"No repetition finished: {len(job.failures)} failed, and the fit "
                    f"stopped because {job.stop_reason}."
                )
                raise job.first_error
        batch.store({None: self})
        return job

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        self._store_common(job, method, coding)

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
            (plan,) = Batch({None: twin}, X, {"y": y, **variables}).plans.values()
            return plan
        method = self._method(None, settings)
        check_coverage(method, None)
        design = design_of(method)
        return make_plan(design, folds_before_data(method.settings, design))

    def _raw_data(
        self, X: Any, given: Mapping[str, Any], wanted: Collection[str]
    ) -> Dataset:
        schema = self._fitted_state()["schema"]
        return new_data(X, given, schema, type(self).__name__, wanted)

    def _new_data(
        self,
        X: Any,
        given: Mapping[str, Any],
        needed: Collection[str],
        optional: Collection[str],
        action: str,
    ) -> Dataset:
        """Gather and encode the arguments of `action`, which is predict or score."""
        state = self._fitted_state()
        names = [name for name, values in given.items() if values is not None]
        check_all_used(names, [*state["variable_names"], *needed])
        data = self._raw_data(X, given, {*needed, *optional})
        data = self._encode(data, state["coding"])
        absent = sorted(set(needed) - data.variables.keys())
        if absent:
            raise ValueError(self._absence(absent, action))
        return data

    def _absence(self, absent: list[str], action: str) -> str:
        name, schema = absent[0], self._state["schema"]
        if name in schema["variables"] and schema["labels"]:
            columns = [schema["labels"][p] for p in schema["variables"][name]]
            return f"{action} needs {name}, but X has no column {listing(columns)}."
        if name == "y":
            return f"{action} requires y to be passed, but the target y is None."
        return missing_variable(action, name, self._column_form(name))

    def _column_form(self, variable: str) -> str:
        return f"variables={{{variable!r}: column}}"

    def _named_learners(self) -> dict[str, Any]:
        try:
            nuisances = self._declare(None)[1]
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
            names = self._method(None, settings).variable_names()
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
        tags.target_tags.required = "y" in self._requested_variables()
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_state" in state:
            check_format(state["_state"]["format"])
        super().__setstate__(state)


def missing_variable(action: str, name: str, column_form: str) -> str:
    return (
        f"{action} needs the variable {name!r}, and did not get it. Pass it as a "
        "keyword. "
        "In a search or a Pipeline, which do not hand it on by default, either take it "
        f"from a column of X ({column_form}), or turn metadata routing on with "
        "sklearn.set_config(enable_metadata_routing=True)."
    )
