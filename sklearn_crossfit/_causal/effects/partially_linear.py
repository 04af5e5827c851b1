"""The partially linear model."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._data.coding import Coding
from ..._data.dataset import Dataset
from ..._engine.results.evidence import Check
from ..._engine.spec.nuisance import Nuisance
from ..._engine.spec.settings import Aggregator
from ..._estimators.docstrings import documented
from ..._inference.linear_score import LinearScore, OnAllRows
from .. import nuisances, reading
from ..effect_estimator import EffectEstimator
from ..fixed_effects import demeaning, interactions, unit_means
from ..fixed_effects import within as fixed_effects
from ..formulas import dose_residuals, residual_score
from ..overlap.balance import balance, effective_sizes_
from ..overlap.variation import treatment_varies
from ..propensities import is_known
from ..sensitivity.methods import plot_sensitivity, sensitivity


def partialling_out(
    y: np.ndarray,
    treatment: np.ndarray,
    outcome: np.ndarray,
    treatment_mean: np.ndarray,
    treatment_twin: np.ndarray | None,
    n_arms: int | None,
) -> LinearScore:
    residuals = twin = dose_residuals(treatment, treatment_mean, n_arms)
    if treatment_twin is not None:
        twin = dose_residuals(treatment, treatment_twin, n_arms)
    return residual_score(y - outcome, twin, residuals)


@documented
class PartiallyLinear(EffectEstimator):
    """The coefficient of a treatment in ``y = theta * treatment + g(X) + noise``.

    It regresses the outcome's residuals on the treatment's (Robinson 1988). If the
    effect varies, this is an average that favours rows whose treatment X predicts
    least.

    A numeric treatment is a dose, and ``theta`` the effect of one unit. With two
    values, with text or categories, or with a classifier as ``treatment_model``, it
    consists of arms, each compared with the control. Several columns are several
    treatments. Several columns of ``y`` are several outcomes, and parameters are then
    named (outcome, effect).

    With separate windows the treatment is modelled twice, the second time on the
    outcome model's window, under the name ``treatment_twin``. That keeps the models'
    errors from shrinking the coefficient.

    For a panel, ``fixed_effects`` gives each unit, or each period, a level of its own.

    Parameters
    ----------
    %(outcome_model)s
    treatment_model : estimator, float, str or dict, default=None
        Predicts the treatment; None is a default. For arms it may be the known
        probability: a number or a column's name, or a dict from each arm to either.
    outcome_column : str, int or list, default=None
        The columns of ``X`` that hold the outcome, unless it is passed to ``fit``.
    treatment_column : str, int or list, default=None
        The columns of ``X`` that hold the treatment, unless it is passed to ``fit``.
    control : scalar, default=None
        The reference arm. None is the lowest number, or False; text arms need one.
    fixed_effects : str, int or list, default=None
        Columns of ``X`` whose levels are absorbed, such as the unit and the period.
        They are no features. The models then learn demeaned values, from the features
        and their unit means, which are appended to ``X``. Pass the unit as ``groups``
        too, unless its errors are independent over time.
    %(folds)s
    %(eval_folds)s
    %(aggregate_repeats)s
    %(keep_models)s
    %(execution)s

    Attributes
    ----------
    estimate_ : float or Series
        The coefficient, or one for each treatment or arm.
    %(inference_attributes)s
    %(arms_)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn_crossfit import PartiallyLinear
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(2000, 3))
    >>> d = X[:, 0] + rng.normal(size=2000)
    >>> y = 2 * d + X[:, 0] + rng.normal(size=2000)
    >>> model = PartiallyLinear(Ridge(), Ridge(), random_state=0).fit(X, y, treatment=d)
    >>> round(model.estimate_, 1), round(model.stderr_, 2)
    (2.0, 0.02)
    """

    _exposures: Mapping[str, str | None] = {"treatment": "treatment_mean"}
    _has_arms = staticmethod(reading.unless_a_dose)
    _takes_several_outcomes = True

    def __init__(
        self,
        outcome_model: Any = None,
        treatment_model: Any = None,
        *,
        outcome_column: Any = None,
        treatment_column: Any = None,
        control: Any = None,
        fixed_effects: Any = None,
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

    sensitivity = sensitivity
    plot_sensitivity = plot_sensitivity
    balance = balance
    effective_sizes_ = effective_sizes_
    effects_by = interactions.effects_by
    project = interactions.project

    def _read(self, data: Dataset | None) -> Coding:
        models = {"y": self.outcome_model, "treatment": self.treatment_model}
        as_classes = [n for n, model in models.items() if reading.classifies(model)]
        keys = self.fixed_effects
        coding = demeaning.read_effects(data, super()._read(data), keys, as_classes)
        if coding.details.get("means"):
            unit_means.check_models(self.outcome_model, self.treatment_model)
        return coding

    def _encode(self, data: Dataset, coding: Coding) -> Dataset:
        data = super()._encode(data, coding)
        return demeaning.demeaned(data, coding) if coding.details else data

    def _nuisances(self, coding: Coding) -> dict[str, Nuisance]:
        model = self.treatment_model
        if coding.details and not reading.classifies(model):
            coding = fixed_effects.as_doses(coding)
        graph = {
            "outcome": nuisances.outcome(self.outcome_model, coding),
            **nuisances.mean_of("treatment", model, coding),
        }
        if shared := self._twin_window():
            (twin,) = nuisances.mean_of("treatment", model, coding, **shared).values()
            graph["treatment_twin"] = twin
        return fixed_effects.on_demeaned(graph, coding) if coding.details else graph

    def _twin_window(self) -> dict[str, Any]:
        """With separate windows, the treatment model's squared error would shrink the
        coefficient. A twin on the outcome's window cancels it (Newey and Robins 2018).
        """
        model = self.treatment_model
        if self.fold_allocation == "overlap" or is_known(model):
            return {}
        return nuisances.on_window_of("outcome", self.outcome_model, model)

    def _target(self, coding: Coding) -> Any:
        score = partial(partialling_out, n_arms=coding.treatment.n_arms)
        if coding.details:
            score = OnAllRows(fixed_effects.within_score, coding=coding)
        return score if self._twin_window() else type(score)(score, treatment_twin=None)

    def _estimand(self, coding: Coding) -> str:
        return "the coefficient of the treatment in a partially linear model"

    def _checks(self, coding: Coding) -> list[Check]:
        if not coding.details:
            return [treatment_varies]
        return [
            fixed_effects.varies_within,
            fixed_effects.errors_are_independent,
            fixed_effects.enough_clusters_switch,
        ]
