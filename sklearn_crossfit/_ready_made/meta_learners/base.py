"""What the five meta-learners share."""

from typing import Any, ClassVar

import numpy as np
from sklearn.frozen import FrozenEstimator

from ..._batch.declaration import Coding
from ..._data import containers
from ..._data.copies import copies_of
from ..._data.dataset import Dataset
from ..._estimators.base import DEFAULT_REQUESTS
from ..._estimators.predicting import Predicting
from ..._execution.jobs import Job
from ..._messages import quote, warn
from ..._spec.learners import is_classifier
from ..._spec.method import Method
from ..._spec.nuisance import ColumnwiseNuisance, Nuisance
from ..._spec.signatures import Call, as_call
from ..base import ReadyMade
from ..default_models import default_effect_model
from ..formulas import against_control, squeezed
from .scorer import EffectScorer

_FEWEST_ROWS_TO_SEARCH = 32  # in fewer, a column may match the treatment by chance


def outcome_contrasts(outcome: np.ndarray) -> np.ndarray:
    return squeezed(against_control(outcome))


def the_effect(effect: np.ndarray) -> np.ndarray:
    return effect


def _warn_if_treatment_is_a_feature(data: Dataset) -> None:
    """A model that has the treatment twice gives part of the effect to the copy."""
    if data.n_rows < _FEWEST_ROWS_TO_SEARCH:
        return
    labels = containers.column_labels(data.X)
    for position in copies_of(data.variables["treatment"], data.X):
        warn(
            f"Column {quote(labels[position] if labels else position)} of X splits the "
            "rows exactly as the treatment does, so the effect cannot be told from "
            "that column's. Drop it, or name it as treatment_column."
        )


class MetaLearner(ReadyMade, Predicting):
    __metadata_request__score: ClassVar = DEFAULT_REQUESTS

    _mode = "predict"

    def _target(self, coding: Coding | None) -> Any:
        raise NotImplementedError

    def _nuisances(self, coding: Coding | None) -> dict[str, Nuisance]:
        raise NotImplementedError

    def _declare(self, coding: Coding | None) -> tuple[Any, Any]:
        return self._target(coding), self._nuisances(coding)

    def _learn_coding(self, data: Dataset) -> Coding:
        if data.schema["n_columns"] == 0:
            raise ValueError(
                f"X has 0 feature(s) (shape=({data.n_rows}, 0)) while a minimum of 1 "
                "is required for an effect to depend on."
            )
        coding = super()._learn_coding(data)
        if not hasattr(self, "treatment_model"):  # whose perfect fit would show it
            _warn_if_treatment_is_a_feature(data)
        return coding

    def _fitted_target(self) -> Call:
        # Built anew, so that a pickle holds none of this package's functions.
        return as_call(self._target(self._state["coding"]), "The target")

    def _effect(self, n_columns: int, **options: Any) -> Nuisance:
        learner = self._learner("effect_model", default_effect_model)
        if is_classifier(learner):
            raise ValueError(
                "effect_model must be a regressor, also for a binary outcome; got "
                f"{type(learner).__name__}."
            )
        if isinstance(learner, FrozenEstimator):
            raise ValueError(
                "effect_model is what this learner trains, so it cannot be frozen."
            )
        return (Nuisance if n_columns == 1 else ColumnwiseNuisance)(learner, **options)

    def _store(self, job: Job, method: Method, coding: Coding) -> None:
        super()._store(job, method, coding)
        self._store_predictor(job, method)
        self.effect_names_ = list(coding["treatment"]["names"])

    def predict(self, X: Any, *, treatment: Any = None) -> np.ndarray:
        """Predict the effect for new rows.

        Parameters
        ----------
        X : array, data frame, sparse matrix or list
            A frame's columns are matched by name, and it may lack the treatment.
        treatment : ignored
            An effect does not depend on the treatment that a row got.

        Returns
        -------
        ndarray of shape (n,) or (n, n_arms - 1)
            Each arm against the control, in the order of ``effect_names_``.
        """
        return self._predict(X, {})

    def fit_predict(self, X: Any, y: Any = None, **variables: Any) -> np.ndarray:
        """Fit, and predict each row's effect from models that never saw that row.

        Parameters
        ----------
        X, y, **variables
            As in ``fit``.

        Returns
        -------
        ndarray of shape (n,) or (n, n_arms - 1)
        """
        return self._fit_predict(X, {"y": y, **variables})

    def score(
        self,
        X: Any,
        y: Any = None,
        *,
        treatment: Any = None,
        groups: Any = None,
        sample_weight: Any = None,
    ) -> float:
        """Return minus the R-loss, as the default :class:`EffectScorer` does.

        Parameters
        ----------
        X, y, treatment, groups, sample_weight
            As in ``fit``.

        Returns
        -------
        float
        """
        self._fitted_panels()
        return EffectScorer()(
            self, X, y, treatment=treatment, groups=groups, sample_weight=sample_weight
        )


class PredictsOutcomes(MetaLearner):
    def predict_outcomes(self, X: Any) -> np.ndarray:
        """Predict the outcome under each arm, from the outcome models.

        Parameters
        ----------
        X : array, data frame, sparse matrix or list
            As in ``predict``.

        Returns
        -------
        ndarray of shape (n, n_arms)
            In the order of ``arms_``; probabilities for a binary outcome.
        """
        target = as_call("outcome", "")
        return self._run_ensemble(self._data_to_predict(X, {}, target), target)
