"""The estimator for a graph of your own."""

from collections.abc import Callable, Mapping
from typing import Any

from sklearn.utils import Tags

from .._engine.spec.settings import Aggregator
from .._learners import tags_of
from .._parameters import documented, keep_parameters
from .user_graph import UserGraph


@documented
class CrossFitEstimator(UserGraph):
    """Cross-fit a graph of nuisances, and compute a target from their predictions.

    No prediction for a row comes from a fit that saw that row, at any depth of the
    graph. ``plan()`` shows the schedule, and marks the exceptions that you chose.

    Parameters
    ----------
    target : callable, default=None
        Asks by argument name for ``X``, variables and nuisances, and gets them for
        held-out rows. In estimate mode it returns a number, an array, a dict of
        numbers or a ``LinearScore``. In predict mode it returns one value or row for
        each row, from that row alone; None then stands for the only nuisance.
    %(graph)s
    mode : {"estimate", "predict"}, default="estimate"
        Whether the result is ``estimate_`` or a predictor.
    %(folds)s
    %(eval_folds)s
    %(nested)s
    %(aggregate_panels)s
    %(aggregate_repeats)s
    %(variables)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float, ndarray or Series
        The result in estimate mode.
    %(inference_attributes)s
    %(attributes)s

    See Also
    --------
    BaseCrossFit : To make a graph into a class with its own parameters.
    LinearScore : What a target returns to get standard errors.

    References
    ----------
    Peyrot and Petit, "crossfit: A Graph-Based Cross-Fitting Engine for Double/Debiased
    Machine Learning and Meta-Learners in R", arXiv:2605.15856.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import CrossFitEstimator, LinearScore, Nuisance
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> d = X[:, 0] + rng.normal(size=2000)
    >>> y = 2 * d + X[:, 0] + rng.normal(size=2000)
    >>> def partialling_out(y, treatment, g, m):
    ...     return LinearScore(-((treatment - m) ** 2), (treatment - m) * (y - g))
    >>> nuisances = {"g": Ridge(), "m": Nuisance(Ridge(), response="treatment")}
    >>> estimator = CrossFitEstimator(partialling_out, nuisances, random_state=0)
    >>> round(estimator.fit(X, y, treatment=d).estimate_, 1)
    2.0
    """

    def __init__(
        self,
        target: Callable[..., Any] | None = None,
        nuisances: Mapping[str, Any] | None = None,
        *,
        mode: str = "estimate",
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        eval_folds: int | None = None,
        fold_allocation: str = "overlap",
        nested: bool = True,
        aggregate_panels: Aggregator = "mean",
        aggregate_repeats: Aggregator = "median",
        variables: Mapping[str, Any] | None = None,
        max_fail: int | None = None,
        keep_models: bool = True,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        keep_parameters(locals())

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        learners = [tags_of(learner) for learner in self._named_learners().values()]
        tags.target_tags.multi_output = bool(learners) and all(
            own is not None and own.target_tags.multi_output for own in learners
        )
        return tags
