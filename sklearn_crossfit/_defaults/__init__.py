"""The learners used when the caller names none; see doc/default_models.rst."""

from .learners import default_classifier, default_effect_model, default_regressor

__all__ = ["default_classifier", "default_effect_model", "default_regressor"]
