"""What the ready-made estimators share: reading their variables and their models."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._batch.declaration import Coding
from .._data.dataset import Dataset
from .._data.variables import is_numeric, level_codes, sorted_levels
from .._estimators.base import BaseCrossFit, missing_variable
from .._execution.jobs import Job
from .._spec.learners import is_classifier, is_estimator
from .._spec.method import Method
from .._spec.nuisance import ColumnwiseNuisance, Nuisance
from . import coding as codes
from .default_models import default_classifier, default_regressor
from .formulas import doses


class ReadyMade(BaseCrossFit):
    """An estimator that writes its own graph.

    Its coding has an entry for "y" and for each of `_exposures`, with "arms" (None
    for doses), "names" of the effects, and "known" probabilities if any.
    """

    outcome_model: Any
    control: Any

    # The variables besides y, and for each the nuisance that known values may replace.
    _exposures: Mapping[str, str | None] = {"treatment": "propensity"}
    _takes_doses = False

    def _model(self, variable: str) -> Any:
        return getattr(self, f"{variable}_model", None)

    def _column_form(self, variable: str) -> str:
        return f"{variable}_column=..."

    def _variable_columns(self) -> dict[str, Any]:
        columns = {}
        for variable, nuisance in self._exposures.items():
            if (column := getattr(self, f"{variable}_column")) is not None:
                columns[variable] = column
            if nuisance and (known := codes.known_columns(self._model(variable))):
                columns[nuisance] = known
        return columns

    def _own_keywords(self, given: Mapping[str, Any]) -> Mapping[str, Any]:
        own = ("y", *self._exposures, "groups", "sample_weight")
        return {name: given[name] for name in own if name in given}

    def _learn_coding(self, data: Dataset) -> Coding:
        owner = type(self).__name__
        if "y" not in data.variables:
            raise ValueError(
                f"{owner} requires y to be passed, but the target y is None."
            )
        classifies = is_estimator(self.outcome_model) and is_classifier(
            self.outcome_model
        )
        coding: Coding = {"y": codes.outcome_classes(data.variables["y"], classifies)}
        for variable in self._exposures:
            if variable not in data.variables:
                form = self._column_form(variable)
                raise ValueError(missing_variable(f"{owner}.fit", variable, form))
            weights = data.variables.get("sample_weight")
            codes.check_varies(variable, data.variables[variable], weights)
            coding[variable] = self._learn_exposure(variable, data)
        return coding

    def _is_dose(self, values: np.ndarray, model: Any) -> bool:
        wants_arms = isinstance(model, Mapping) or (
            is_estimator(model) and is_classifier(model)
        )
        return self._takes_doses and not codes.has_arms(values, wants_arms)

    def _learn_exposure(self, variable: str, data: Dataset) -> dict[str, Any]:
        values, model = data.variables[variable], self._model(variable)
        control = self.control if variable == "treatment" else None
        classifies = is_estimator(model) and is_classifier(model)
        entry: dict[str, Any] = {"arms": None, "known": None, "binary": None}
        if not self._is_dose(values, model):
            if variable != "treatment" and not is_numeric(values):
                if codes.is_known(model) and not isinstance(model, Mapping):
                    raise ValueError(
                        f"With text levels, a known {variable}_model must be a dict "
                        "from each level to its probability."
                    )
                control = sorted_levels(variable, values)[0]  # no effect depends on it
            entry["arms"] = codes.order_arms(variable, values, control)
            entry["names"] = codes.contrast_names(entry["arms"])
        elif control is not None:
            raise ValueError(
                f"control={control!r} is set, but the treatment is read as a dose. To "
                "compare arms, pass a classifier as treatment_model."
            )
        else:
            entry["names"] = codes.dose_names(variable, data)
            entry["binary"] = values.ndim > 1 and bool(np.isin(values, (0, 1)).all())
            if classifies and not entry["binary"]:
                raise ValueError(
                    f"A classifier as {variable}_model needs every column of "
                    f"{variable} coded 0 and 1. Use a regressor."
                )
        if codes.is_known(model) and self._exposures[variable]:
            entry["known"] = codes.read_known(f"{variable}_model", model, entry["arms"])
        return entry

    def _encode(self, data: Dataset, coding: Coding) -> Dataset:
        variables, level_names = dict(data.variables), {}
        levels = {"y": coding["y"]} | {v: coding[v]["arms"] for v in self._exposures}
        for name in levels.keys() & variables.keys():
            if levels[name] is None:
                variables[name] = variables[name].astype(float, copy=False)
            else:
                variables[name] = level_codes(name, variables[name], levels[name])
                level_names[name] = levels[name]
        for variable, nuisance in self._exposures.items():
            if nuisance and (known := coding[variable]["known"]):
                stated = variables.get(nuisance)
                values = codes.known_probabilities(known, stated, data.n_rows)
                if values is not None:
                    variables[nuisance] = values
        return replace(data, variables=variables, level_names=level_names)

    def _learner(self, parameter: str, default: Callable[[], Any]) -> Any:
        model = getattr(self, parameter)
        if model is not None and not (is_estimator(model) and hasattr(model, "fit")):
            raise TypeError(
                f"{parameter} must be None or a scikit-learn estimator; got {model!r}."
            )
        return default() if model is None else model

    def _outcome(self, **options: Any) -> Nuisance:
        return Nuisance(self._learner("outcome_model", default_regressor), **options)

    def _classifier(self, variable: str) -> Any:
        model = self._learner(f"{variable}_model", default_classifier)
        if not is_classifier(model):
            raise ValueError(
                f"{variable}_model must be a classifier, to give probabilities; got "
                f"{type(model).__name__}."
            )
        return model

    def _propensity(self, variable: str = "treatment") -> dict[str, Nuisance]:
        """Return the propensity's node; none if it is known, and so a variable."""
        if codes.is_known(self._model(variable)):
            return {}
        return {"propensity": Nuisance(self._classifier(variable), response=variable)}

    def _conditional_mean(
        self, variable: str, coding: Coding | None
    ) -> dict[str, Nuisance]:
        """Return the node for E[variable | X], be it arms, a dose or several."""
        if codes.is_known(self._model(variable)):
            return {}
        entry: dict[str, Any] = {"arms": None, "binary": None, "names": [variable]}
        if coding is not None:
            entry = coding[variable]
        discrete = entry["arms"] or entry["binary"]
        default = default_classifier if discrete else default_regressor
        model = self._learner(f"{variable}_model", default)
        node = Nuisance(model, response=variable)
        if entry["arms"] is None and len(entry["names"]) > 1:
            node = ColumnwiseNuisance(model, response=variable)
        elif len(entry["names"]) > 1 and not is_classifier(model):
            columns = partial(_ARM_COLUMNS[variable], n_arms=len(entry["arms"]))
            node = ColumnwiseNuisance(model, response=columns)
        return {str(self._exposures[variable]): node}

    def _requested_variables(self) -> set[str]:
        return {"y", *self._exposures}

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        super()._store(job, method, coding)
        arms = coding["treatment"]["arms"]
        self.arms_ = None if arms is None else list(arms)


def _treatment_columns(treatment: np.ndarray, n_arms: int) -> np.ndarray:
    return doses(treatment, n_arms)


def _instrument_columns(instrument: np.ndarray, n_arms: int) -> np.ndarray:
    return doses(instrument, n_arms)


_ARM_COLUMNS = {"treatment": _treatment_columns, "instrument": _instrument_columns}


def count_arms(coding: Coding | None, variable: str = "treatment") -> int | None:
    """Return the number of arms: None for doses, and two before any data."""
    if coding is None:
        return 2
    arms = coding[variable]["arms"]
    return None if arms is None else len(arms)


def whose(job: Job) -> str:
    return "" if job.name is None else f" in method {job.name!r}"
