"""What the five meta-learners share."""

from dataclasses import replace
from typing import Any

import numpy as np
from sklearn.utils import RegressorTags, Tags

from ..._data import containers
from ..._data.coding import Coding
from ..._data.copies import FEWEST_ROWS, copies_of
from ..._data.dataset import Dataset
from ..._engine.spec.method import Method, read_method
from ..._engine.spec.settings import Aggregator, Settings
from ..._engine.spec.signatures import as_call
from ..._estimators import new_rows
from ..._estimators.refitted import predict_refitted, refitted
from ..._messages import quote, warn
from ..base import ReadyMade
from ..formulas import against_control, squeezed
from .scorer import EffectScorer
from .seen_rows import marks_of


def outcome_contrasts(outcome: np.ndarray) -> np.ndarray:
    return squeezed(against_control(outcome))


def the_effect(effect: np.ndarray) -> np.ndarray:
    return effect


def _warn_if_treatment_is_a_feature(data: Dataset) -> None:
    """A model that has the treatment twice gives part of the effect to the copy."""
    if data.n_rows < FEWEST_ROWS:
        return
    labels = containers.column_labels(data.X)
    for position in copies_of(data.variables["treatment"], data.X):
        warn(
            f"Column {quote(labels[position] if labels else position)} of X splits the "
            "rows exactly as the treatment does, so the effect cannot be told from "
            "that column's. Drop it, or name it as treatment_column."
        )


class MetaLearner(ReadyMade):
    _mode = "predict"
    refit: bool

    def __init__(
        self,
        outcome_model: Any = None,
        *,
        refit: bool = False,
        outcome_column: Any = None,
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
        self._keep_parameters(locals())

    @property
    def effect_names_(self) -> list[Any]:
        """What each column of ``predict`` compares."""
        return list(self._coding.treatment.names)

    def _read(self, data: Dataset | None) -> Coding:
        if data and data.schema["n_columns"] == 0 and data.schema["labels"] is None:
            raise ValueError(
                f"X has 0 feature(s) (shape=({data.n_rows}, 0)) while a minimum of 1 "
                "is required for an effect to depend on. Use AverageTreatmentEffect."
            )
        coding = super()._read(data)
        if data and not hasattr(self, "treatment_model"):  # whose fit would show it
            _warn_if_treatment_is_a_feature(data)
        if data is None:
            return coding
        return replace(coding, details=coding.details | {"marks": marks_of(data)})

    def _method(self, coding: Coding, settings: Settings) -> Method:
        if not isinstance(self.refit, bool | np.bool_):
            raise ValueError(f"refit must be True or False; got {self.refit!r}.")
        target, nuisances = self._target(coding), self._nuisances(coding)
        if not self.refit:
            return read_method(target, nuisances, settings)
        if "effect" not in nuisances:
            return read_method(target, nuisances, settings, refit="outcome")
        # The panels then end at the pseudo-outcome.
        return read_method(nuisances["effect"].response, nuisances, settings, "effect")

    def _refitted_model(self, nuisance: str) -> Any:
        name, model = refitted(self)
        if name != nuisance:
            raise AttributeError(
                f"{nuisance}_model_ needs a fit with refit=True. Without it each panel "
                f"has its own model, in models_[{nuisance!r}]."
            )
        return list(model.values()) if isinstance(model, dict) else model

    def _estimand(self, coding: Coding) -> str:
        return "the effect of the treatment for each row, given its features"

    def __sklearn_tags__(self) -> Tags:
        # sklearn.inspection takes only regressors and classifiers.
        tags = super().__sklearn_tags__()
        tags.estimator_type = "regressor"
        tags.regressor_tags = RegressorTags(poor_score=True)  # score is no R²
        tags.no_validation = True  # X is for the learners to judge
        return tags

    def predict(self, X: Any, *, treatment: Any = None) -> np.ndarray:
        """Predict the effect for new rows.

        Parameters
        ----------
        X : array, data frame, sparse matrix or list
            A frame's columns are matched by name, and it may lack the treatment.
            With ``refit=True`` it needs only the ``effect_features``.
        treatment : ignored
            An effect does not depend on the treatment that a row got.

        Returns
        -------
        ndarray of shape (n,) or (n, n_arms - 1)
            Each arm against the control, in the order of ``effect_names_``.
        """
        if (name := refitted(self)[0]) is not None:
            values = predict_refitted(self, X).astype(float, copy=False)
            return values if name == "effect" else outcome_contrasts(values)
        # Built anew, so that a pickle holds none of this package's functions.
        target = as_call(self._target(self._coding), "The target")
        return new_rows.predict(self, target, X, {})

    def fit_predict(self, X: Any, y: Any = None, **variables: Any) -> np.ndarray:
        """Fit, and predict each row's effect from models that never saw that row.

        Do not test these values, or compare groups that they define: each was trained
        on the other rows' outcomes, which invents differences. Use
        :func:`evaluate_effects` for that.

        Parameters
        ----------
        X, y, **variables
            As in ``fit``.

        Returns
        -------
        ndarray of shape (n,) or (n, n_arms - 1)
        """
        if self.refit and hasattr(self, "effect_model"):
            raise ValueError(
                "fit_predict gives out-of-fold effects, but with refit=True the one "
                "effect model trains on every row. Set refit=False."
            )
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
        new_rows.fitted_panels(self)
        return EffectScorer()(
            self, X, y, treatment=treatment, groups=groups, sample_weight=sample_weight
        )


def predict_outcomes(self: MetaLearner, X: Any) -> np.ndarray:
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
    if refitted(self)[0] == "outcome":
        return predict_refitted(self, X).astype(float, copy=False)
    return new_rows.predict(self, as_call("outcome", ""), X, {})


def outcome_model_(self: MetaLearner) -> Any:
    """With ``refit=True``, the outcome model that was trained on all rows."""
    return self._refitted_model("outcome")
