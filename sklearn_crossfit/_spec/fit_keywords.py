"""How weights and groups reach a learner, with metadata routing off."""

import inspect
from typing import Any

from sklearn.compose import TransformedTargetRegressor
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from .learners import Path, is_estimator, is_splitter


def _is_search(learner: Any) -> bool:
    return all(hasattr(learner, name) for name in ("estimator", "cv", "refit"))


def weight_keyword(learner: Any) -> str | None:
    """Return the keyword of `fit` that carries weights, or None if there is none."""
    if isinstance(learner, Pipeline):
        name, last = learner.steps[-1]
        inner = weight_keyword(last) if is_estimator(last) else None
        return inner and f"{name}__{inner}"
    if _is_search(learner):
        return weight_keyword(learner.estimator)
    if isinstance(learner, TransformedTargetRegressor):
        if learner.regressor is None:
            return "sample_weight"
        return weight_keyword(learner.regressor)
    members = _members(learner)
    if any(weight_keyword(member) != "sample_weight" for member in members):
        # Some wrappers accept weights and then fit such a member without them.
        return None
    if has_fit_parameter(learner, "sample_weight"):
        return "sample_weight"
    parameters = inspect.signature(learner.fit).parameters.values()
    forwards = any(p.kind is p.VAR_KEYWORD for p in parameters)
    return "sample_weight" if forwards and members else None


def _members(learner: Any) -> list[Any]:
    """Return the learners that one of scikit-learn's meta-estimators wraps."""
    if not type(learner).__module__.startswith("sklearn."):
        return []
    if hasattr(learner, "max_samples"):  # bagging turns weights into draws
        return []
    parameters = learner.get_params(deep=False)
    members = [parameters.get("estimator"), parameters.get("final_estimator")]
    members += [member for _, member in parameters.get("estimators", ())]
    return [member for member in members if is_estimator(member)]


def wants_groups(cv: Any) -> bool:
    if not is_splitter(cv):
        return False
    if not type(cv).__module__.startswith("sklearn."):
        return True
    return bool(cv.get_metadata_routing().consumes("split", ["groups"]))


def group_routes(
    learner: Any, prefix: str = "", path: Path = ()
) -> tuple[list[str], list[Path]]:
    """Return the keywords of `fit` that take groups, and the parts of the learner
    that have a group splitter but no such keyword, and so need their splits made.
    """
    if isinstance(learner, Pipeline):
        routes = [
            group_routes(step, f"{prefix}{name}__", (*path, "steps", index, 1))
            for index, (name, step) in enumerate(learner.steps)
            if is_estimator(step)
        ]
        return (
            [keyword for keywords, _ in routes for keyword in keywords],
            [part for _, parts in routes for part in parts],
        )
    if isinstance(learner, TransformedTargetRegressor):
        if learner.regressor is None:
            return [], []
        return group_routes(learner.regressor, prefix, (*path, "regressor"))
    splits_by_group = wants_groups(getattr(learner, "cv", None))
    if _is_search(learner):
        return ([prefix + "groups"] if splits_by_group else []), []
    if has_fit_parameter(learner, "groups"):
        return [prefix + "groups"], []
    return [], ([path] if splits_by_group else [])
