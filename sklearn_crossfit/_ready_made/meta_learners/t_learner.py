"""The T-learner."""

from typing import Any

from ..._data.coding import Coding
from ..._estimators.docstrings import documented
from ..._spec.nuisance import Nuisance
from ..._spec.settings import Aggregator
from .. import nuisances
from .base import MetaLearner, outcome_contrasts, predict_outcomes


@documented
class TLearner(MetaLearner):
    """Conditional effects as the difference between one outcome model per arm.

    The models' errors do not cancel, so with a small arm the effect is noisy.

    Parameters
    ----------
    %(outcome_model)s
    %(treatment)s
    %(folds)s
    %(aggregate_panels)s
    %(aggregate_repeats)s
    %(execution)s

    Attributes
    ----------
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

    def __init__(
        self,
        outcome_model: Any = None,
        *,
        treatment_column: Any = None,
        control: Any = None,
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        fold_allocation: str = "overlap",
        aggregate_panels: Aggregator = "mean",
        aggregate_repeats: Aggregator = "median",
        max_fail: int | None = None,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self.outcome_model = outcome_model
        self.treatment_column = treatment_column
        self.control = control
        self.n_folds = n_folds
        self.n_repeats = n_repeats
        self.cv = cv
        self.fold_allocation = fold_allocation
        self.aggregate_panels = aggregate_panels
        self.aggregate_repeats = aggregate_repeats
        self.max_fail = max_fail
        self.memory = memory
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.verbose = verbose

    predict_outcomes = predict_outcomes

    def _target(self, coding: Coding) -> Any:
        return outcome_contrasts

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        return {
            "outcome": nuisances.outcome(self.outcome_model, coding, by="treatment")
        }
