"""The T-learner."""

from typing import Any

from ..._data.coding import Coding
from ..._engine.spec.nuisance import Nuisance
from ..._estimators.docstrings import documented
from .. import nuisances
from .base import MetaLearner, outcome_contrasts, outcome_model_, predict_outcomes


@documented
class TLearner(MetaLearner):
    """Conditional effects as the difference between one outcome model per arm.

    The models' errors do not cancel, so with a small arm the effect is noisy.

    Parameters
    ----------
    %(outcome_model)s
    %(outcome_refit)s
    %(outcome_column)s
    %(treatment)s
    %(folds)s
    %(aggregate_panels)s
    %(aggregate_repeats)s
    %(execution)s

    Attributes
    ----------
    outcome_model_ : list of estimators
        With ``refit=True``, the fit on all rows of each of ``arms_``.
    %(effect_names_)s
    %(arms_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import TLearner
    >>> rng = np.random.default_rng(0)
    >>> X, d = rng.normal(size=(4000, 2)), rng.integers(2, size=4000)
    >>> y = d * (1 + X[:, 0]) + rng.normal(size=4000)
    >>> learner = TLearner(Ridge(), random_state=0)
    >>> learner.fit(X, y, treatment=d).predict([[0, 0], [1, 0]]).round()
    array([1., 2.])
    """

    predict_outcomes = predict_outcomes
    outcome_model_ = property(outcome_model_)

    def _target(self, coding: Coding) -> Any:
        return outcome_contrasts

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        return {
            "outcome": nuisances.outcome(self.outcome_model, coding, by="treatment")
        }
