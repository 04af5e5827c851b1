"""Reading a search's candidate: its last step, its arms, and its variables in X."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.metadata_routing import get_routing_for_object

from ..._data import containers
from ..._data.copies import copies_of
from ..._data.dataset import Dataset, new_data, training_data
from ..._data.variables import is_numeric, level_codes
from ..._estimators.base import BaseCrossFit
from ..._estimators.new_rows import absence, missing_variable
from .. import reading
from ..base import ReadyMade


def final_learner(estimator: Any, X: Any, given: Mapping[str, Any]) -> tuple[Any, Any]:
    """Return the learner inside searches and pipelines, and X as it gets it."""
    while True:
        if hasattr(estimator, "best_estimator_"):
            estimator = estimator.best_estimator_
        elif isinstance(estimator, Pipeline):
            # estimator[:-1] would count as unfitted if it ended in a stateless step.
            for _, step in estimator.steps[:-1]:
                if hasattr(step, "transform"):
                    X = step.transform(X, **_requested(step, given))
            estimator = estimator[-1]
        else:
            return estimator, X


def _requested(step: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    if not get_config()["enable_metadata_routing"]:
        return {}
    names = [name for name, values in given.items() if values is not None]
    wanted = get_routing_for_object(step).consumes("transform", names)
    return {name: given[name] for name in wanted}


def validation_data(
    learner: Any, X: Any, prepared: Any, given: Mapping[str, Any]
) -> tuple[Dataset, list[Any] | None]:
    """Return the rows, with the treatment out of X and not yet coded; and its arms."""
    if isinstance(learner, BaseCrossFit):
        in_columns = (
            learner._fitted_state()["schema"]["variables"].keys() & given.keys()
        )
        if in_columns:
            schema, owner = learner._state["schema"], type(learner).__name__
            inner = new_data(prepared, given, schema, owner, given.keys())
            given = inner.variables
            X = without_copies(
                X, [given[name] for name in in_columns & given.keys()], inner.X
            )
    data = training_data(X, given, {})
    for name in ("y", "treatment"):
        if name not in data.variables:
            raise ValueError(
                absence(learner, name, "score")
                if isinstance(learner, BaseCrossFit)
                else missing_variable("score", name, "treatment_column=...")
            )
    if not isinstance(learner, ReadyMade):
        several = np.shape(learner.predict(prepared))[1:] not in [(), (1,)]
        return data, _presumed_arms(data.variables["treatment"], several)
    coding = learner._coding
    if coding.classes is not None:
        data = data.with_variables(
            y=level_codes("y", data.variables["y"], coding.classes)
        )
    return data, coding.treatment.arms


def _presumed_arms(treatment: np.ndarray, several_effects: bool) -> list[Any] | None:
    if not is_numeric(treatment):
        raise ValueError(
            "This candidate does not say which arm is its control. Code the treatment "
            "as numbers, with the lowest for the control."
        )
    if treatment.ndim > 1 or not (
        several_effects or reading.unless_a_dose(treatment, None)
    ):
        return None
    return reading.order_arms("treatment", treatment, None)


def without_copies(X: Any, variables: list[np.ndarray], fallback: Any) -> Any:
    """Drop variables from the raw X, where they may have another name or scale."""
    X = containers.as_table(X)
    found = [copies_of(values, X) for values in variables]
    if not found or not all(found):
        return fallback
    kept = set(range(containers.n_columns(X) or 0)).difference(*found)
    return containers.take_columns(X, sorted(kept))
