"""The learners used when the caller names none.

Each is a penalised model of lines, curves and pairwise products, plus the few
surfaces and steps its residuals call for. That has little bias in small samples,
where trees alone leave confounding behind. Boosted trees then look for deeper
interactions in what is left, and are kept only if they help on held-out rows.
"""

from .learners import default_classifier, default_effect_model, default_regressor

__all__ = ["default_classifier", "default_effect_model", "default_regressor"]
