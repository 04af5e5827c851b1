"""Telling what kind of scikit-learn object a user has passed."""

from typing import Any

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Tags, get_tags

from ._compat import untagged_estimator_type


def is_estimator(value: Any) -> bool:
    return hasattr(value, "get_params") and not isinstance(value, type)


def is_splitter(value: Any) -> bool:
    return hasattr(value, "split") and hasattr(value, "get_n_splits")


def is_search(learner: Any) -> bool:
    """Tell whether a learner tunes another, as `GridSearchCV` does."""
    return all(hasattr(learner, name) for name in ("estimator", "cv", "refit"))


def tags_of(learner: Any) -> Tags | None:
    """Return the tags, or None for a learner that has none or is misconfigured."""
    try:
        return get_tags(learner)
    except (AttributeError, TypeError, ValueError, IndexError):
        return None


def is_classifier(learner: Any) -> bool:
    """Like scikit-learn's function, but also for a learner that lacks tags."""
    tags = tags_of(learner)
    if kind := (tags and tags.estimator_type) or untagged_estimator_type(learner):
        return bool(kind == "classifier")
    if isinstance(learner, ClassifierMixin | RegressorMixin):  # after BaseEstimator
        return isinstance(learner, ClassifierMixin)
    if isinstance(learner, Pipeline) and tags is not None and learner.steps:
        return is_classifier(learner.steps[-1][1])
    if is_search(learner) or isinstance(learner, FrozenEstimator):
        return is_classifier(learner.estimator)
    return hasattr(learner, "predict_proba")


def final_estimator(learner: Any) -> Any:
    """Return the estimator that pipelines, searches and frozen wrappers end in."""
    if isinstance(learner, Pipeline) and learner.steps:
        return final_estimator(learner.steps[-1][1])
    if isinstance(learner, FrozenEstimator) or is_search(learner):
        return final_estimator(learner.estimator)
    return learner


def no_method(what: str, learner: Any, method: str) -> str:
    """Say that a learner lacks a method, and name the estimator inside any wrapper."""
    inner = final_estimator(learner)
    name = type(inner).__name__
    name += "" if inner is learner else f" in a {type(learner).__name__}"
    return f"{what}, {name}, has no {method}."


def set_parameter(part: Any, name: str, value: Any) -> None:
    """Set a parameter of a learner or a splitter."""
    own = getattr(type(part), "set_params", BaseEstimator.set_params)
    if own is BaseEstimator.set_params:
        setattr(part, name, value)  # all that it would do, without reading signatures
    else:
        part.set_params(**{name: value})
