"""Average treatment effects, by weighting and regression together."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._data.coding import Coding
from ..._data.dataset import Dataset
from ..._engine.results.evidence import Check
from ..._engine.spec.nuisance import Nuisance
from ..._engine.spec.settings import Aggregator
from ..._estimators.docstrings import documented
from ..._inference.linear_score import LinearScore, OnAllRows
from ..._messages import check_choice
from .. import nuisances
from ..effect_estimator import EffectEstimator
from ..formulas import as_columns
from ..overlap.balance import balance, effective_sizes_
from ..overlap.checks import observability, overlap, plot_overlap, trimming
from ..overlap.variation import treatment_varies
from ..propensities import checked_bound
from ..sensitivity.methods import plot_sensitivity, sensitivity
from .contrast import contrast
from .weighting import METHODS, means_to_estimate, observation_weights, terms_of


def average_effects(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    propensity: np.ndarray,
    observed: np.ndarray | None,
    observation: np.ndarray | None,
    coding: Coding,
    sample_weight: np.ndarray | None = None,
) -> LinearScore:
    """Each outcome's contrasts with the control, and then the means behind them."""
    y, method = as_columns(y), coding.details["method"]
    weights = np.ones(len(y)) if sample_weight is None else sample_weight
    means = means_to_estimate(treatment, propensity, coding)
    boost = np.ones(y.shape)
    if observed is not None and observation is not None:
        boost = observation_weights(observed, observation, treatment, coding)
    terms, among = np.empty((2, *y.shape, len(means)))  # by row, outcome and mean
    for j, k in np.ndindex(terms.shape[1:]):
        mean = means[k]._replace(inverse=means[k].inverse * boost[:, j])
        predicted = outcome.reshape(*y.shape, -1)[:, j, mean.arm]
        terms[:, j, k] = terms_of(mean, y[:, j], predicted, method, weights)
        among[:, j, k] = mean.among
    k = len(coding.treatment.names)

    def joined(*parts: np.ndarray) -> np.ndarray:
        return np.hstack([part.reshape(len(y), -1) for part in parts])

    b = joined(terms[..., -k:] - terms[..., :-k], terms)
    is_everyone = coding.estimand == "ate" and not coding.trim
    return LinearScore(-1 if is_everyone else -joined(among[..., -k:], among), b)


@documented
class AverageTreatmentEffect(EffectEstimator):
    """The average effect of each arm against the control.

    It needs no confounding beyond ``X``, and every arm to be possible for every row.
    The estimate is consistent if either the outcome model or the propensity is.
    Several columns of ``y`` are several outcomes, which share the propensity;
    parameters are then named (outcome, effect).

    Parameters
    ----------
    %(outcome_model)s
    %(propensity_model)s
    estimand : {"ate", "att"}, default="ate"
        The effect on everyone, or of each arm on those who got it.
    method : {"aipw", "normalized", "tmle"}, default="aipw"
        Augmented inverse propensity weighting; the same with each arm's weights scaled
        to mean 1; or cross-validated targeted maximum likelihood, whose arm means stay
        within the range of the outcome.
    trim : float, default=0.0
        Rows leave the estimate if a probability that it divides by is below this: any
        arm's for "ate", the control's for "att". That changes the population.
    missing : {"error", "weight"} or classifier, default="error"
        "weight" takes NaN in ``y`` as missing at random given ``X`` and the arm, and
        weights by a default model of being observed. A classifier replaces that model.
    outcome_column : str, int or list, default=None
        The columns of ``X`` that hold the outcome, unless it is passed to ``fit``.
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
    n_trimmed_ : int
        The number of rows that ``trim`` left out, in any repetition.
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
        method: str = "aipw",
        trim: float = 0.0,
        missing: Any = "error",
        outcome_column: Any = None,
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
    balance = balance
    effective_sizes_ = effective_sizes_
    sensitivity = sensitivity
    plot_sensitivity = plot_sensitivity
    contrast = contrast
    _takes_several_outcomes = True

    @property
    def _accepts_missing_y(self) -> bool:  # type: ignore[override]
        if isinstance(self.missing, str):
            check_choice("missing", self.missing, ["error", "weight"])
        return bool(self.missing != "error")

    def _divisors(self, n_arms: int) -> Collection[int]:
        return [0] if self.estimand == "att" else range(n_arms)

    def _read(self, data: Dataset | None) -> Coding:
        check_choice("estimand", self.estimand, ["ate", "att"])
        check_choice("method", self.method, METHODS)
        coding = super()._read(data)
        return replace(
            coding,
            estimand=self.estimand,
            trim=checked_bound("trim", self.trim, coding.treatment),
            has_missing=coding.has_missing if data else self._accepts_missing_y,
            details={"method": self.method, "least_observation": self.clip},
        )

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        return {
            "outcome": nuisances.outcome(self.outcome_model, coding, by="treatment"),
            **nuisances.propensity(self.treatment_model, coding),
            **nuisances.observation(self.missing, coding),
        }

    def _target(self, coding: Coding) -> Any:
        # AIPW is the same either way if each row is in one panel, and once is faster.
        by_panel = self.method == "aipw" and self.eval_folds not in (None, 1)
        kind = partial if by_panel else OnAllRows
        absent: dict[str, Any] = (
            {} if coding.has_missing else {"observed": None, "observation": None}
        )
        return kind(average_effects, coding=coding, **absent)

    def _checks(self, coding: Coding) -> list[Check]:
        return [treatment_varies, trimming, overlap, observability]

    def _estimand(self, coding: Coding) -> str:
        whom = " on the treated" * (coding.estimand == "att")
        return f"the average treatment effect{whom}, by {METHODS[self.method]}"

    @property
    def n_trimmed_(self) -> int:
        """The number of rows that ``trim`` left out, in any repetition."""
        return int(self._fitted_state()["kept"].get("n_trimmed", 0))

    @property
    def arm_means_(self) -> pd.Series:
        """The mean outcome under each arm."""
        return self._by_arm(0)

    @property
    def arm_stderrs_(self) -> pd.Series:
        """The standard errors of ``arm_means_``."""
        return self._by_arm(1)

    def _by_arm(self, row: int) -> pd.Series:
        coding, arms = self._coding, self.arms_ or []
        index = pd.DataFrame({"arm": arms})
        if coding.estimand == "att" and len(arms) > 2:
            pairs = [(b, arms[0]) for b in arms[1:]] + [(b, b) for b in arms[1:]]
            index = pd.DataFrame(pairs, columns=["among", "arm"])
        if coding.outcomes:
            index = pd.DataFrame({"outcome": coding.outcomes}).merge(index, "cross")
        values = self._state["kept"].get("unreported", [np.nan] * 2)[row]
        if index.shape[1] == 1:
            return pd.Series(values, pd.Index(arms, name="arm"))
        return pd.Series(values, pd.MultiIndex.from_frame(index))
