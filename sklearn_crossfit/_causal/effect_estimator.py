"""What the four estimators of a finite set of effects share."""

from typing import Any

from .._estimators.inference import Inference
from .._estimators.new_rows import nuisance_score
from .base import ReadyMade


class EffectEstimator(ReadyMade, Inference):
    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        instrument: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return the nuisances' mean R² on the given rows.

        Probabilities count with their Brier skill. This rates the learners, and says
        nothing about whether the estimate is right.

        Parameters
        ----------
        X, y, treatment, instrument, groups, sample_weight
            As in ``fit``.

        Returns
        -------
        float
        """
        given = {"y": y, "treatment": treatment, "instrument": instrument}
        return nuisance_score(self, X, {**given, "sample_weight": sample_weight})
