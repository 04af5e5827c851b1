"""Average treatment effects, by augmented inverse propensity weighting."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._data.coding import Coding
from .._estimators.docstrings import documented
from .._inference.linear_score import LinearScore
from .._messages import check_choice
from .._results.evidence import Check
from .._spec.nuisance import Nuisance
from .._spec.settings import Aggregator
from . import nuisances
from .checks.overlap import overlap, plot_overlap
from .checks.variation import treatment_varies
from .effect_estimator import EffectEstimator
from .formulas import (
    against_control,
    divisor,
    doubly_robust,
    indicators,
    per_arm,
)


def ate_score(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    propensity: np.ndarray,
    floors: list[float] | None,
) -> LinearScore:
    """The contrasts with the control, then every arm's mean."""
    means = doubly_robust(y, treatment, outcome, per_arm(propensity, floors))
    return LinearScore(-1, np.hstack([against_control(means), means]))


def att_score(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    propensity: np.ndarray,
    floors: list[float] | None,
) -> LinearScore:
    """Among each arm's rows: its contrast, its mean under control, its own mean."""
    chances = per_arm(propensity, floors)
    in_arm = indicators(treatment, outcome.shape[1])
    treated, controls = in_arm[:, 1:], treatment == 0
    odds = np.zeros(treated.shape)
    odds[controls] = chances[controls, 1:] / divisor(chances[controls, :1])
    y, baseline = y[:, None], outcome[:, :1]
    untreated = treated * baseline + odds * (y - baseline)
    terms = np.hstack([treated * y - untreated, untreated, treated * y])
    return LinearScore(-np.tile(treated, 3), terms)


@documented
class AverageTreatmentEffect(EffectEstimator):
    """The average effect of each arm against the control, estimated by AIPW.

    It needs no confounding beyond ``X``, and every arm to be possible for every row.
    The estimate is consistent if either the outcome model or the propensity is.

    Parameters
    ----------
    %(outcome_model)s
    %(propensity_model)s
    estimand : {"ate", "att"}, default="ate"
        The effect on everyone, or of each arm on those who got it.
    %(treatment)s
    %(clip)s
    %(folds)s
    %(eval_folds)s
    %(aggregate_repeats)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float or Series
        The effect; with more than two arms, one for each, named as in "b vs a".
    %(inference_attributes)s
    arm_means_, arm_stderrs_ : Series
        The mean outcome under each arm, and its standard error. For "att" it is the
        mean among the treated; with more than two arms the index then also says
        ``among`` whom.
    %(arms_)s
    %(n_clipped_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import LogisticRegression, Ridge
    >>> from sklearn_crossfit import AverageTreatmentEffect
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(20000, 3))
    >>> treated = rng.random(20000) < 1 / (1 + np.exp(-X[:, 0]))
    >>> y = 2 * treated + X[:, 0] + rng.normal(size=20000)
    >>> model = AverageTreatmentEffect(Ridge(), LogisticRegression(), random_state=0)
    >>> round(model.fit(X, y, treatment=treated).estimate_, 1)
    2.0
    """

    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        *,
        estimand: str = "ate",
        treatment_column: Any = None,
        control: Any = None,
        clip: float = 0.01,
        n_folds: int | str | None = None,
        n_repeats: int | None = None,
        cv: Any = None,
        eval_folds: int | None = None,
        fold_allocation: str = "overlap",
        aggregate_repeats: Aggregator = "median",
        max_fail: int | None = None,
        keep_models: bool = True,
        memory: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        verbose: int = 0,
    ) -> None:
        self._keep_parameters(locals())

    plot_overlap = plot_overlap

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        return {
            "outcome": nuisances.outcome(self.outcome_model, coding, by="treatment"),
            **nuisances.propensity(self.treatment_model, coding),
        }

    def _target(self, coding: Coding) -> Any:
        check_choice("estimand", self.estimand, ["ate", "att"])
        score = ate_score if self.estimand == "ate" else att_score
        return partial(score, floors=coding.treatment.floors)

    def _checks(self, coding: Coding) -> list[Check]:
        return [treatment_varies, overlap]

    @property
    def arm_means_(self) -> pd.Series:
        """The mean outcome under each arm."""
        return self._by_arm(0)

    @property
    def arm_stderrs_(self) -> pd.Series:
        """The standard errors of ``arm_means_``."""
        return self._by_arm(1)

    def _by_arm(self, row: int) -> pd.Series:
        arms = self.arms_ or []
        values = self._state["kept"].get("unreported", [np.nan] * 2)[row]
        if np.size(values) <= len(arms):
            return pd.Series(values, pd.Index(arms, name="arm"))
        pairs = [(b, arms[0]) for b in arms[1:]] + [(b, b) for b in arms[1:]]
        index = pd.MultiIndex.from_tuples(pairs, names=["among", "arm"])
        return pd.Series(values, index)
