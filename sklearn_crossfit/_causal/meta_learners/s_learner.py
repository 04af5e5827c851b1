"""The S-learner."""

from typing import Any

from ..._data.coding import Coding
from ..._engine.spec.nuisance import Nuisance
from ..._estimators.docstrings import documented
from .. import nuisances
from .base import MetaLearner, outcome_contrasts, outcome_model_, predict_outcomes


@documented
class SLearner(MetaLearner):
    """Conditional effects from a single model that has the treatment as a feature.

    The model gets a last column ``treatment``, 0 for the control and 1 otherwise; with
    more than two arms, a column ``treatment_<arm>`` for each. A regularised model
    shrinks the effect towards zero, and a linear one makes it constant.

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
    outcome_model_ : estimator
        With ``refit=True``, the fit on all rows.
    %(effect_names_)s
    %(arms_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import SLearner
    >>> rng = np.random.default_rng(0)
    >>> X, d = rng.normal(size=(4000, 2)), rng.integers(2, size=4000)
    >>> y = 2 * d + X[:, 0] + rng.normal(size=4000)
    >>> learner = SLearner(Ridge(), random_state=0)
    >>> learner.fit(X, y, treatment=d).predict([[0, 0], [1, 0]]).round()
    array([2., 2.])
    """

    predict_outcomes = predict_outcomes
    outcome_model_ = property(outcome_model_)

    def _target(self, coding: Coding) -> Any:
        return outcome_contrasts

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        # With no feature the model is a mean, and that of each arm is its own.
        role = {"vary" if coding.has_features else "by": "treatment"}
        return {"outcome": nuisances.outcome(self.outcome_model, coding, **role)}
