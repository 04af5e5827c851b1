"""The estimator for a graph of your own."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import r2_score
from sklearn.utils import RegressorTags, Tags
from sklearn.utils.metaestimators import available_if

from .._data.rows import Rows
from .._engine.results.quality import names_to_score, nuisance_quality
from .._engine.spec.learners import tags_of
from .._engine.spec.settings import Aggregator
from .._engine.spec.signatures import Call
from .._engine.training.readout import Readout
from .._messages import warn
from . import new_rows
from .base import DEFAULT_REQUESTS
from .docstrings import documented
from .inference import Inference, in_mode
from .user_graph import UserGraph


@documented
class CrossFitEstimator(UserGraph, Inference):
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

    __metadata_request__score: ClassVar = DEFAULT_REQUESTS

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
        self._keep_parameters(locals())

    @available_if(in_mode("predict"))
    def predict(self, X: Any, **variables: Any) -> np.ndarray:
        """Predict for new rows, aggregating over all panels and repetitions.

        Parameters
        ----------
        X : array, data frame, sparse matrix or list
            A frame's columns are matched by name, in any order.
        **variables : array-like
            Those that the target or the nuisances need to predict.

        Returns
        -------
        ndarray of shape (n, ...)
        """
        return new_rows.predict(self, self._fitted_target(), X, variables)

    @available_if(in_mode("predict"))
    def fit_predict(self, X: Any, y: Any = None, **variables: Any) -> np.ndarray:
        """Fit, and predict each row from only the panels that never trained on it.

        Parameters
        ----------
        X, y, **variables
            As in ``fit``.

        Returns
        -------
        ndarray of shape (n, ...)
        """
        return self._fit_predict(X, {"y": y, **variables})

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        instrument: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
        **variables: Any,
    ) -> float:
        """Return R² on the given rows.

        In predict mode it is that of ``predict``, against ``y`` or, with
        ``target=None``, against the nuisance's own response. In estimate mode it is the
        panel models' mean over the nuisances whose response is a variable: it rates the
        nuisances, never the estimate. Probabilities count with their Brier skill.

        Parameters
        ----------
        X, y, treatment, instrument, groups, sample_weight, **variables
            As in ``fit``.

        Returns
        -------
        float
        """
        variables.update(
            y=y,
            treatment=treatment,
            instrument=instrument,
            groups=groups,
            sample_weight=sample_weight,
        )
        if self._fitted_state()["mode"] == "estimate":
            return new_rows.nuisance_score(self, X, variables)
        return self._prediction_score(X, variables)

    def _prediction_score(self, X: Any, given: Mapping[str, Any]) -> float:
        target = self._fitted_target()
        sole = self._sole_readout(target, given)
        needed = names_to_score(sole) if sole else ["y"]
        names, optional = (*target.names, *needed), (*target.optional, "sample_weight")
        data = new_rows.gather(self, X, given, names, optional, "score")
        predicted = new_rows.run_ensemble(self, target, data)
        if sole and (sole["classes"] or sole["levels"]):
            rows = Rows(data, np.arange(data.n_rows))
            return nuisance_quality(sole, predicted, rows).score
        observed, weights = (
            data.variables[needed[0]],
            data.variables.get("sample_weight"),
        )
        return float(r2_score(observed, predicted, sample_weight=weights))

    def _sole_readout(self, target: Call, given: Mapping[str, Any]) -> Readout | None:
        """Return the nuisance that `predict` passes on, if it has a response."""
        sole = None if target.function else self._state["readouts"][target.names[0]]
        if sole is None or (response := sole["response"]) is None:
            return None
        in_X = response in self._state["schema"]["variables"]
        if not in_X and given.get(response) is None and given["y"] is not None:
            warn(
                new_rows.missing_variable(
                    "score", response, self._column_form(response)
                )
                + f" For now, y is taken to hold the values of {response}."
            )
            response = "y"
        return {**sole, "response": response, "rows": None}

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        if isinstance(self.mode, str) and self.mode == "predict":
            tags.estimator_type = "regressor"
            tags.regressor_tags = RegressorTags()
        learners = [tags_of(learner) for learner in self._named_learners().values()]
        tags.target_tags.multi_output = bool(learners) and all(
            own is not None and own.target_tags.multi_output for own in learners
        )
        return tags
