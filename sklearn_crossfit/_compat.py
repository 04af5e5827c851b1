"""Optional dependencies, and every use of scikit-learn's private interface."""

from importlib import import_module
from types import ModuleType
from typing import Any


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional module, or name the extra that provides it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"This needs {package}, which comes with the {extra!r} extra of "
            f'sklearn_crossfit. In its source folder, run pip install ".[{extra}]"; '
            f"or run pip install {package}."
        ) from error


def declared_outside_parameters(estimator: Any) -> dict[str, Any]:
    """Return what `clone` copies besides parameters: requests, output, callbacks."""
    own = getattr(estimator, "__dict__", {})
    declared = {name: own[name] for name in own if name.startswith("_skl")}
    if "_metadata_request" in own:
        declared["requests"] = str(own["_metadata_request"])
    return declared


def untagged_estimator_type(estimator: Any) -> str | None:
    """Return the kind of an estimator that declares it as was usual before tags."""
    return getattr(estimator, "_estimator_type", None)


def has_valid_parameters(estimator: Any) -> bool:
    """Run the check with which scikit-learn's `fit` starts."""
    try:
        estimator._validate_params()
    except Exception:
        return False
    return True


class WeightedScorerMixin:
    """With routing off, a search asks each of several scorers if it takes weights."""

    def _accept_sample_weight(self) -> bool:
        return True


class DiagramMixin:
    """Draw the learners of `_named_learners` side by side in a notebook."""

    def _named_learners(self) -> dict[str, Any]:
        raise NotImplementedError

    def _sk_visual_block_(self) -> Any:
        from sklearn.utils._repr_html.estimator import _VisualBlock

        learners = self._named_learners()
        if not learners:
            name = type(self).__name__
            return _VisualBlock("single", self, names=name, name_details=str(self))
        return _VisualBlock(
            "parallel",
            list(learners.values()),
            names=list(learners),
            name_details=[str(learner) for learner in learners.values()],
        )
